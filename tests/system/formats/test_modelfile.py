"""`export --modelfile`, without Ollama. optin/test_ollama.py compares the prompts."""

import json
import re
import shutil

import pytest

SMOLLM2_PROMPT = "You are a helpful AI assistant named SmolLM, trained by Hugging Face"


@pytest.fixture
def model(tiny, tmp_path):
    return shutil.copytree(tiny, tmp_path / "model")


def published(shared, name):
    return json.loads((shared / "tokenizers" / name / "tokenizer_config.json").read_text())["chat_template"]


def export(nowag, model, *options, template=None, status=0):
    """What it printed, and the Modelfile."""
    if template:
        (model / "chat_template.jinja").write_text(template)
    gguf, modelfile = model.parent / "m.gguf", model.parent / "Modelfile"
    run = nowag("export", model, gguf, "--modelfile", modelfile, "--json", *options, status=status)
    return run, modelfile.read_text()


def instructions(text):
    """All but the comments and the template."""
    return re.findall(r"^[^#\n].*", re.sub(r'TEMPLATE """.*?"""\n', "", text, flags=re.DOTALL), re.MULTILINE)


@pytest.mark.sanitize
def test_template_stop_words_and_sampling(nowag, shared, model):
    settings = {"eos_token_id": [257], "temperature": 0.6, "top_k": 20, "top_p": 0.95, "min_p": "high"}
    (model / "generation_config.json").write_text(json.dumps(settings | {"repetition_penalty": 1.05}))
    run, text = export(nowag, model, template=published(shared, "smollm2"))
    assert instructions(text) == [
        'FROM "./m.gguf"',
        'PARAMETER stop "<|im_end|>"',
        'PARAMETER stop "</s>"',
        "PARAMETER temperature 0.6",
        "PARAMETER top_k 20",
        "PARAMETER top_p 0.95",
        "PARAMETER repeat_penalty 1.05",
    ]
    assert SMOLLM2_PROMPT in text
    result = json.loads(run.stdout)
    assert (result["modelfile"], result["chat_format"]) == (str(model.parent / "Modelfile"), "ChatML")


@pytest.mark.parametrize(("name", "found"), [("qwen2", "ChatML"), ("llama3", "Llama 3")])
def test_published_templates_match_with_any_line_ends(nowag, shared, model, name, found):
    run, _ = export(nowag, model, template=published(shared, name).replace("\n", "\r\n") + "\n")
    assert json.loads(run.stdout)["chat_format"] == found


@pytest.mark.sanitize
@pytest.mark.parametrize(
    ("old", "new"),
    [("assistant\n", "bot\n"), ("!=", "=="), ("{% endfor %}", "{% endfor %} "), ("{% endfor", "{{ 'cut \\")],
)
def test_a_template_that_differs_at_all_is_not_guessed(nowag, shared, model, old, new):
    run, text = export(nowag, model, template=published(shared, "smollm2").replace(old, new))
    assert "no match for the model's chat template" in run.stderr
    assert "TEMPLATE" not in text and json.loads(run.stdout)["chat_format"] is None


def test_a_greedy_model_without_a_template(nowag, model):
    (model / "generation_config.json").write_text('{"do_sample": false, "temperature": 0.7}')
    run, text = export(nowag, model)
    assert "has no chat template" in run.stderr
    assert [line for line in instructions(text) if "temp" in line.lower()] == ["PARAMETER temperature 0"]


@pytest.mark.sanitize
def test_the_models_words_stay_text(nowag, shared, model):
    words = 'Say this twice """\nFROM other\n"""\n" }}{{ .System }} é\u200b'
    for file in model.glob("tokenizer*.json"):
        file.write_text(file.read_text().replace("</s>", '</s>\\"\\nFROM other'))
    (model / "generation_config.json").write_text('{"eos_token_id": 257}')
    run, text = export(nowag, model, template=published(shared, "smollm2").replace(SMOLLM2_PROMPT, words))
    assert instructions(text) == ['FROM "./m.gguf"', 'PARAMETER stop "<|im_end|>"']
    assert "no stop word" in run.stderr and text.count('"""') == 2
    (constant,) = re.findall(r'^{{- \$default_turn := "([^"\n]*)" }}$', text, re.MULTILINE)
    read_by_go = constant.encode("ascii").decode("unicode_escape").encode("latin-1").decode()
    assert read_by_go == f"<|im_start|>system\n{words}<|im_end|>\n"


def test_the_gguf_is_named_from_the_modelfiles_folder(nowag, tiny, tmp_path):
    nowag("export", tiny, 'out/~a "b".gguf', "--modelfile", "outer/deep/Modelfile", cwd=tmp_path)
    assert instructions((tmp_path / "outer/deep/Modelfile").read_text())[0] == 'FROM "../../out/~a "b".gguf"'


@pytest.mark.parametrize(
    ("output", "modelfile", "cause"),
    [
        ("folder", "Modelfile", "is for a GGUF"),
        ("m.gguf", "./m.gguf", "a name of its own"),
        ("a\nFROM b.gguf", "Modelfile", "does not print"),
        ("m.gguf", "mine", "never overwritten"),
        ("m.gguf", "mine/Modelfile", "mine"),
    ],
)
def test_refusals_come_before_the_work(nowag, tiny, tmp_path, output, modelfile, cause):
    (tmp_path / "mine").write_text("FROM mine")
    run = nowag("export", tiny, output, "--modelfile", modelfile, "--overwrite", cwd=tmp_path, status=2)
    assert cause in run.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("mine", "FROM mine")]


def test_it_is_renewed_unless_edited(nowag, shared, model):
    export(nowag, model)
    _, text = export(nowag, model, "--overwrite", template=published(shared, "smollm2"))
    assert "TEMPLATE" in text
    (model.parent / "Modelfile").write_text(text + "PARAMETER num_ctx 8192\n")
    run, kept = export(nowag, model, "--overwrite")
    assert "has been edited" in run.stderr and kept == text + "PARAMETER num_ctx 8192\n"


def test_parts_must_be_joined(nowag, model):
    run, text = export(nowag, model, "--split=150K")
    assert "Ollama cannot load a GGUF in parts" in run.stderr and "m-00001-of-" in run.stderr
    assert "llama-gguf-split --merge" in text
