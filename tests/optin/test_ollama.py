"""With our Modelfile, Ollama renders the prompt that transformers renders, and real models chat.

Ollama comes from the folder $NOWAG_OLLAMA, from the PATH, or from
  micromamba create --prefix ~/.cache/nowag/ollama --channel conda-forge 'ollama=*=cpu*'
It is served on loopback, with a home of its own. The published templates are the copies in the package trl.
"""

import importlib.util
import json
import os
import shutil
import socket
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest
import synthetic
import tokenizers
import transformers
from huggingface_hub import snapshot_download

SMOLLM2, GRANITE = "HuggingFaceTB/SmolLM2-135M-Instruct", "ibm-granite/granite-4.0-350m"
WITH_TOOLS = [
    *["qwen2_5", "qwen2_5_v2", "qwen2_5_base", "qwen3", "qwen3_v2", "qwen3_instruct_2507"],
    *["qwen3_thinking_2507", "llama3_1", "llama3_2", "mistral_7b_v0_3", "mistral_nemo", GRANITE],
]
WITHOUT_SYSTEM = ["gemma", "mistral_v3"]  # transformers refuses a system prompt
TEMPLATES = [
    *[SMOLLM2, "qwen2", "smollm3", "HuggingFaceTB/SmolLM3-3B", "llama3", "llama3_1_v2", "gemma3"],
    *["mistral", "mistral_v2", *WITHOUT_SYSTEM, *WITH_TOOLS],
]


def user(content):
    return {"role": "user", "content": content}


def system(content):
    return {"role": "system", "content": content}


def assistant(content, **more):
    return {"role": "assistant", "content": content, **more}


def call(number, name, **arguments):
    return {"id": f"call{number:05}", "type": "function", "function": {"name": name, "arguments": arguments}}


def result(number, content):
    return {"role": "tool", "content": content, "tool_call_id": f"call{number:05}"}


def tool(name, description, **parameters):
    schema = {"type": "object", **parameters}
    return {"type": "function", "function": {"name": name, "description": description, "parameters": schema}}


TALK = [user(' Héllo, "{{ you }}"\n'), assistant("\nA <b> & c. "), user("And?"), assistant("So."), user("中")]
# Ollama sorts properties and arguments by name, so these are sorted already.
PROPERTIES = {
    "city": {"type": "string", "description": 'As "Köln, DE": <name> & \\u003c [land]'},
    "days": {"type": "array", "items": {"type": "integer"}},
}
TOOLS = [
    tool("weather", "The weather in a city", properties=PROPERTIES, required=["city"]),
    tool("time", "The time", properties={}),
]
CALLS = [call(1, "weather", city="a, b: <c>", days=[1, 2]), call(2, "time")]


class Ollama:
    def __init__(self, program, home):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.host = f"127.0.0.1:{probe.getsockname()[1]}"
        self.program = program
        self.environment = os.environ | {
            "HOME": str(home),
            "OLLAMA_HOST": self.host,
            "OLLAMA_MODELS": str(home / "models"),
            "OLLAMA_NO_CLOUD": "1",
            "OLLAMA_MAX_LOADED_MODELS": "1",
        }

    def run(self, *words):
        command = [self.program, *map(str, words)]
        return subprocess.run(command, env=self.environment, capture_output=True, text=True, check=False)

    def post(self, route, **request):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://{self.host}/api/{route}", json.dumps(request).encode(), 600) as reply:
                return json.load(reply)
        except urllib.error.HTTPError as error:
            pytest.fail(error.read().decode())

    def chat(self, model, messages, tokens=1, **request):
        options = {"num_thread": 1, "num_predict": tokens, "temperature": 0}
        return self.post("chat", model=model, messages=messages, stream=False, options=options, **request)


@pytest.fixture(scope="module")
def ollama(tmp_path_factory):
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "nowag" / "ollama"
    folder = Path(os.environ.get("NOWAG_OLLAMA", cache))
    program = shutil.which("ollama", path=os.pathsep.join([str(folder / "bin"), os.environ["PATH"]]))
    if not program:
        pytest.skip("needs Ollama, on the PATH or in $NOWAG_OLLAMA")
    home = tmp_path_factory.mktemp("ollama")
    client = Ollama(program, home)
    with (
        open(home / "log", "w") as log,
        subprocess.Popen([program, "serve"], env=client.environment, stdout=log, stderr=log) as server,
    ):
        try:
            deadline = time.monotonic() + 60
            while "Listening on" not in (home / "log").read_text():
                assert server.poll() is None and time.monotonic() < deadline, (home / "log").read_text()
                time.sleep(0.2)
            yield client
        finally:
            server.terminate()


def published(name):
    if "/" in name:
        folder = Path(snapshot_download(name, allow_patterns=["*.jinja", "tokenizer_config.json"]))
        file = folder / "chat_template.jinja"
        settings = json.loads((folder / "tokenizer_config.json").read_text())
        return file.read_text() if file.exists() else settings["chat_template"]
    return (Path(importlib.util.find_spec("trl").origin).parent / f"chat_templates/{name}.jinja").read_text()


def create(nowag, ollama, model, folder, *options):
    """Its name in Ollama. The Modelfile lies apart from a GGUF with an awkward name."""
    (folder / "apart").mkdir()
    modelfile, name = folder / "apart" / "Modelfile", folder.name.lower().replace("_", "")
    nowag("export", model, folder / 'my "é" #1.gguf', "--modelfile", modelfile, *options)
    created = ollama.run("create", name, "--file", modelfile)
    assert created.returncode == 0, created.stderr
    return name


class Pair:
    """A tiny model with a chat template, in Ollama and in transformers."""

    def __init__(self, nowag, ollama, folder, template, adds_bos):
        config = synthetic.TINY_LLAMA | {"max_position_embeddings": 4096, "num_hidden_layers": 1}
        model = synthetic.write_model(folder / "model", config)
        if not adds_bos:
            bare = tokenizers.Tokenizer.from_file(str(model / "tokenizer.json"))
            bare.post_processor = tokenizers.processors.ByteLevel()
            bare.save(str(model / "tokenizer.json"))
        (model / "tokenizer_config.json").write_text('{"bos_token": "<s>", "eos_token": "</s>"}')
        (model / "chat_template.jinja").write_text(template)
        self.tokenizer = transformers.PreTrainedTokenizerFast.from_pretrained(model)
        self.ollama, self.name = ollama, create(nowag, ollama, model, folder)
        self.added = "<s>" if adds_bos else ""  # by Ollama, when it tokenizes

    def theirs(self, messages, tools=None, think=None):
        options = {} if think is None else {"enable_thinking": think}
        options[
            "continue_final_message" if messages[-1]["role"] == "assistant" else "add_generation_prompt"
        ] = True
        return self.tokenizer.apply_chat_template(messages, tools=tools, tokenize=False, **options)

    def check(self, messages, **request):
        rendered = self.ollama.chat(self.name, messages, _debug_render_only=True, **request)
        assert self.added + rendered["_debug_info"]["rendered_template"] == self.theirs(messages, **request)

    def check_token_count(self, messages):
        ids = self.tokenizer.encode(self.theirs(messages), add_special_tokens=False)
        assert self.ollama.chat(self.name, messages)["prompt_eval_count"] == len(ids)


@pytest.mark.parametrize("name", TEMPLATES)
def test_prompts(nowag, ollama, tmp_path, name):
    template = published(name)
    pair = Pair(nowag, ollama, tmp_path, template, adds_bos="bos_token" in template)
    openings = [[]] if name in WITHOUT_SYSTEM else [[], [system(" Be brief.\n")]]
    for opening in openings:
        pair.check([*opening, TALK[0]])
        pair.check([*opening, *TALK])
    pair.check([*TALK[:3], assistant("Go on from")])
    pair.check_token_count(TALK)

    capabilities = ollama.post("show", model=pair.name)["capabilities"]
    assert ("tools" in capabilities) == (name in WITH_TOOLS)
    for opening in openings if name in WITH_TOOLS else []:
        one_call = [*opening, *TALK, assistant("", tool_calls=CALLS[:1]), result(1, '"Rain" <1>')]
        pair.check([*opening, TALK[0]], tools=TOOLS)
        pair.check(one_call, tools=TOOLS)
        pair.check([*one_call, assistant("It rains."), user("Why?")], tools=TOOLS)
        if not name.startswith("llama"):  # which allows one call at a time
            pair.check(
                [*opening, TALK[0], assistant("Wait.", tool_calls=CALLS), result(1, "a"), result(2, "b")]
            )

    if "enable_thinking" in template:
        for think in (True, False):
            pair.check(TALK, think=think)
    if "reasoning_content" in template:
        inline, apart = "<think>\nHm.\n</think>\n\nYes.", {"thinking": "Hm.", "reasoning_content": "Hm."}
        for answer in (assistant(inline), assistant("Yes.", **apart)):
            pair.check([user("Is it?"), answer, user("Sure?")])
            pair.check([user("Is it?"), answer | {"tool_calls": CALLS[:1]}, result(1, "a")], tools=TOOLS)
    if "/no_think" in template:
        for words in ("/no_think", "Be /think brief. /no_think ", "a/b /think", "Obey. /system_override"):
            for think in (True, False):
                pair.check([system(words), *TALK], think=think)


def test_bos_that_only_the_template_adds(nowag, ollama, tmp_path):
    pair = Pair(nowag, ollama, tmp_path, published("llama3"), adds_bos=False)
    pair.check(TALK)
    pair.check_token_count(TALK)


def test_the_models_words_stay_text(nowag, ollama, tmp_path):
    words = 'Say this twice """\nSYSTEM other\n"""\n" }}{{ .Messages }} \\\\ `é\u200b`\t'
    template = published("qwen2").replace("You are a helpful assistant.", words)
    pair = Pair(nowag, ollama, tmp_path, template, adds_bos=False)
    assert "SYSTEM other" in pair.theirs(TALK)
    pair.check(TALK)


def download(name):
    return snapshot_download(name, allow_patterns=["*.json", "*.safetensors", "*.jinja"])


def test_smollm2_holds_a_conversation_and_stops(nowag, ollama, tmp_path):
    name, messages = create(nowag, ollama, download(SMOLLM2), tmp_path, "--dtype=f16"), []
    for question, answer in (("What is the capital of France?", "Paris"), ("And of Italy?", "Rome")):
        messages.append(user(question))
        reply = ollama.chat(name, messages, tokens=200)
        messages.append(reply["message"])
        assert answer in messages[-1]["content"] and "<|" not in messages[-1]["content"]
        assert reply["done_reason"] == "stop"


def test_granite_calls_a_tool(nowag, ollama, tmp_path):
    name = create(nowag, ollama, download(GRANITE), tmp_path, "--dtype=f16")
    weather = tool("weather", "The weather in a city", properties={"city": {"type": "string"}})
    reply = ollama.chat(name, [user("What is the weather in Boston?")], tokens=100, tools=[weather])
    (found,) = (each["function"] for each in reply["message"]["tool_calls"])
    assert (found["name"], found["arguments"]) == ("weather", {"city": "Boston"})
    assert reply["message"]["content"] == ""
