"""The tokenizer in a GGUF: llama.cpp's ids, the special tokens, and the chat templates."""

import itertools
import json
import re
import shutil
import subprocess
import sys
import unicodedata

import gguf_files
import pytest
import synthetic
import tokenizer_files
import transformers
from gguf_files import change_json
from stores import assert_refused, package
from tokenizer_files import LLAMA3_WORDS, QWEN_WORDS, byte_level_after, hard_text
from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers

THIN = synthetic.TINY_LLAMA | {
    "hidden_size": 8,
    "intermediate_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "bos_token_id": None,
    "eos_token_id": None,
}
UPPER, LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
LEAD, SHORT = r"[^\r\n\p{L}\p{N}]?", r"(?i:'s|'t|'re|'ve|'m|'ll|'d)?"
REST = r"| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+"
BLOOM_WORDS = " ?[^(\\s|.,!?\u2026\u3002\uff0c\u3001\u0964\u06d4\u060c)]+"
PATTERNS = {
    "tekken": [rf"{LEAD}{UPPER}*{LOWER}+|{LEAD}{UPPER}+{LOWER}*|\p{{N}}{REST}"],
    "gpt-4o": [rf"{LEAD}{UPPER}*{LOWER}+{SHORT}|{LEAD}{UPPER}+{LOWER}*{SHORT}|\p{{N}}{{1,3}}{REST}"],
    "dbrx": [LLAMA3_WORDS],
    "poro-chat": [BLOOM_WORDS],
    "viking": [BLOOM_WORDS, r"\p{N}"],
    "qwen35": [tokenizer_files.QWEN35_WORDS],
    "kimi-k2": [tokenizer_files.KIMI_WORDS],
    "seed-coder": [QWEN_WORDS.replace(r"|\p{N}|", r"|\p{N}{1}|").replace(r"]+[\r\n]*", r"\r\n]+")],
    "deepseek-coder": [
        "[\r\n]",
        r"\s?\p{L}+",
        r"\s?\p{P}+",
        "[\u4e00-\u9fa5\u0800-\u4e00\uac00-\ud7ff]+",
        r"\p{N}",
    ],
    "deepseek-v3": [
        r"\p{N}{1,3}",
        "[\u4e00-\u9fa5\u3040-\u309f\u30a0-\u30ff]+",
        "[!\"#$%&'()*+,\\-./:;<=>?@\\[\\\\\\]^_`{|}~][A-Za-z]+|[^\r\n\\p{L}\\p{P}\\p{S}]?[\\p{L}\\p{M}]+"
        "| ?[\\p{P}\\p{S}]+[\r\n]*|\\s*[\r\n]+|\\s+(?!\\S)|\\s+",
    ],
}
SHOWN = r'the text (".*") is (\[.*\]) to the model.s tokenizer, and (\[.*\]) to llama.cpp'
PROSE = (
    "It's 1234567 o'clock, isn't it?\n\n\tif (x/y) {\r\n  HTTPServer  = 3.14; }   Grüße, привет 中文の😀. "
)


def thin_model(folder, vocabulary=320):
    return synthetic.write_model(folder, THIN | {"vocab_size": vocabulary})


def llama_ids(llama_cpp, model, text):
    (model / "text.txt").write_bytes(text.encode())
    return llama_cpp.tokenize(model / "m.gguf", model / "text.txt")


def assert_warned_truly(nowag, llama_cpp, model, causes):
    """One warning for each cause, whose text has the ids that it shows, in the library and in llama.cpp."""
    lines = nowag("export", model, model / "m.gguf", "--quiet").stderr.splitlines()
    assert len(lines) == len(causes) and all(map(str.__contains__, lines, causes)), lines
    for line in lines:
        text, ours, theirs = map(json.loads, re.search(SHOWN, line).groups())
        library = Tokenizer.from_file(str(model / "tokenizer.json")).encode(text).ids
        bos = library[: len(library) > len(ours)]
        assert ours != theirs and library == bos + ours and llama_ids(llama_cpp, model, text) == bos + theirs


def assert_same_ids(nowag, llama_cpp, model, text, causes=()):
    """Our text goes in a JSON record, where it keeps its carriage returns."""
    assert_warned_truly(nowag, llama_cpp, model, causes)
    (model / "text.json").write_text(json.dumps({"text": text}))
    ours = nowag.json("tokenize", model, "--text", model / "text.json")
    assert llama_ids(llama_cpp, model, text) == ours


def exported_keys(nowag, model):
    nowag("export", model, model / "m.gguf", "--overwrite")
    return gguf_files.keys(model / "m.gguf")


@pytest.mark.parametrize(
    "name", ["llama2", "llama2 by merges", "mistral", "smollm2", "llama3", "qwen2", "gpt2"]
)
def test_real_tokenizers(request, nowag, llama_cpp, shared, tmp_path, name):
    folder = request.getfixturevalue("gpt2") if name == "gpt2" else shared / "tokenizers" / name.split()[0]
    sizes = {"smollm2": 49152, "llama3": 128256, "qwen2": 151936, "gpt2": 50304}
    model = thin_model(tmp_path, sizes.get(name, 32000))
    (model / "tokenizer_config.json").unlink()
    for path in folder.glob("tokenizer*.json" if "merges" in name else "tokenizer*"):
        shutil.copyfile(path, model / path.name)
    if name in ("llama3", "qwen2"):
        getattr(tokenizer_files, name)(shared).save(str(model / "tokenizer.json"), pretty=False)
    samples = [path.read_text() for path in sorted((shared / "text" / "exllamav3_mix").iterdir())]
    text = "".join(sample[start : start + 1000] for sample in samples for start in range(0, 150000, 50000))
    text += PROSE + hard_text(3000).replace("\0", "") + "".join("x" + " " * run for run in range(40)) + "."
    causes = {"qwen2": ["control tokens", "NFC"], "smollm2": ["lacks a byte"]}.get(name, [])
    if name == "qwen2":
        text = unicodedata.normalize("NFC", text).replace("</s>", "</p>")
    if name == "smollm2":
        text = text.replace("\x04", "").replace("\U0010ffff", "")
    assert_same_ids(nowag, llama_cpp, model, text, causes)
    if name.startswith("llama2"):
        last = gguf_files.keys(model / "m.gguf")["tokenizer.ggml.scores"][-1]
        assert last == (-1e9 if "merges" in name else -31740)


@pytest.mark.parametrize("name", PATTERNS)
def test_pre_tokenizers_are_told_by_their_patterns(nowag, llama_cpp, tmp_path, name):
    """The vocabulary is learnt without any cuts, so that every cut shows in the ids."""
    whole = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    tokenizer = Tokenizer(models.BPE(ignore_merges=name == "tekken"))
    tokenizer.pre_tokenizer = whole
    trainer = trainers.BpeTrainer(
        initial_alphabet=whole.alphabet(), special_tokens=["</s>"], show_progress=False
    )
    tokenizer.train_from_iterator([PROSE[at : at + 2] for at in range(len(PROSE))], trainer)
    splits = [pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in PATTERNS[name]]
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence([*splits, whole])
    model = thin_model(tmp_path, 512)
    tokenizer.save(str(model / "tokenizer.json"))
    assert_same_ids(nowag, llama_cpp, model, PROSE)
    assert gguf_files.keys(model / "m.gguf")["tokenizer.ggml.pre"] == name


def marked_model(folder, step):
    """SentencePiece's scheme, with a normalizer or a pre-tokenizer as the step that marks spaces."""
    pieces = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256)), "▁", "a", "b", "ab", "▁a"]
    ids = {piece: place for place, piece in enumerate(pieces)}
    tokenizer = Tokenizer(models.BPE(ids, [("a", "b"), ("▁", "a")], unk_token="<unk>", byte_fallback=True))
    setattr(tokenizer, "normalizer" if isinstance(step, normalizers.Normalizer) else "pre_tokenizer", step)
    tokenizer.decoder = decoders.ByteFallback()
    tokenizer.save(str(thin_model(folder) / "tokenizer.json"))
    return folder


@pytest.mark.parametrize(
    "step", [normalizers.Replace(" ", "▁"), pre_tokenizers.Metaspace(prepend_scheme="never")]
)
def test_sentencepiece_without_a_prefix_or_bos(nowag, llama_cpp, tmp_path, step):
    assert_same_ids(nowag, llama_cpp, marked_model(tmp_path, step), "ab a  ab é")


def test_slight_differences_are_warned_of(nowag, tmp_path):
    model = marked_model(tmp_path, pre_tokenizers.Metaspace(prepend_scheme="first", split=False))
    (model / "tokenizer.model").write_bytes(b"\x0a\xff\xff\xff\xff\x0f")
    change_json(model / "generation_config.json", eos_token_id="2", top_p="0.9")
    added = [{"id": 0, "content": f"<{number}>", "rstrip": True} for number in range(60)]
    change_json(model / "tokenizer.json", added_tokens=added)
    warnings = nowag("export", model, tmp_path / "m.gguf", "--quiet").stderr
    assert all(cause in warnings for cause in ("Metaspace", "tokenizer.model", "rstrip", "last 4 added"))
    assert all(key in warnings for key in ("value of eos_token_id", "top_p"))
    keys = gguf_files.keys(tmp_path / "m.gguf")
    assert keys["tokenizer.ggml.scores"][262:264] == [0, -1]
    assert keys["tokenizer.ggml.add_space_prefix"]


def test_each_warning_shows_a_text_that_differs(nowag, llama_cpp, tmp_path):
    model = marked_model(tmp_path / "sparing", pre_tokenizers.Metaspace(prepend_scheme="first", split=False))
    tokenizer = json.loads((model / "tokenizer.json").read_text())
    tokenizer["model"]["vocab"]["ba"] = 264  # which no merge makes
    (model / "tokenizer.json").write_text(json.dumps(tokenizer))
    tokenizer = Tokenizer.from_file(str(model / "tokenizer.json"))
    tokenizer.add_special_tokens(["<unk>", "<s>", "</s>"])
    tokenizer.save(str(model / "tokenizer.json"))
    assert_warned_truly(nowag, llama_cpp, model, ["before a text", "after each added token", "scores"])

    model = thin_model(tmp_path / "bytes")
    tokenizer = json.loads((model / "tokenizer.json").read_text())
    tokenizer["added_tokens"][1]["lstrip"] = True
    tokenizer["model"]["vocab"] |= {"<s>": 256, "</s>": 257, "ab": 258}
    tokenizer["model"]["ignore_merges"] = True
    tokenizer["post_processor"]["single"].append({"SpecialToken": {"id": "<s>", "type_id": 0}})
    (model / "tokenizer.json").write_text(json.dumps(tokenizer))
    warnings = nowag("export", model, model / "m.gguf").stderr
    assert '"a" is [97, 256] to the model\'s tokenizer, and [97] to llama.cpp' in warnings
    tokenizer["post_processor"]["single"].pop()
    (model / "tokenizer.json").write_text(json.dumps(tokenizer))
    assert_warned_truly(nowag, llama_cpp, model, ["lstrip", "ignore_merges"])

    model = thin_model(tmp_path / "overlap")
    tokenizer = Tokenizer.from_file(str(model / "tokenizer.json"))
    tokenizer.add_tokens(["xy", "yzz"])
    tokenizer.save(str(model / "tokenizer.json"))
    assert_warned_truly(nowag, llama_cpp, model, ["overlap"])


@pytest.mark.parametrize("name", ["tab-for-its-byte", "tokens-in-config-only", "end-token-appended"])
def test_unusual_folders_have_the_ids_of_transformers(nowag, llama_cpp, shared, tmp_path, name):
    model, text = shared / "faults" / name, "<|turn|>A\tkite<|done|> é"
    assert "the text" not in nowag("export", model, tmp_path / "m.gguf").stderr
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    assert llama_ids(llama_cpp, tmp_path, text) == tokenizer(text)["input_ids"]
    assert gguf_files.keys(tmp_path / "m.gguf")["tokenizer.ggml.eos_token_id"] == tokenizer.eos_token_id


def test_the_byte_of_tokenizer_model_matches_a_tab(nowag, shared, tmp_path):
    model = thin_model(tmp_path, 32000)
    shutil.copyfile(shared / "tokenizers" / "llama2" / "tokenizer.model", model / "tokenizer.model")
    text = (shared / "tokenizers" / "llama2" / "tokenizer.json").read_text()
    (model / "tokenizer.json").write_text(text.replace('"<0x09>"', '"\\t"'))
    assert not nowag("export", model, model / "m.gguf", "--quiet").stderr


@pytest.mark.parametrize(
    "files",
    [
        {
            "tokenizer_config.json": {
                "added_tokens_decoder": {"900": {"content": "<b>"}, "88": {"content": "<a>"}}
            }
        },
        {"tokenizer_config.json": {"added_tokens_decoder": {"257": {"content": "</s>", "lstrip": True}}}},
        {
            "tokenizer_config.json": {
                "additional_special_tokens": ["<a>"],
                "pad_token": "<b>",
                "my_token": "x",
            }
        },
        {"added_tokens.json": {"<b>": 259, "<a>": 258}},
        {"special_tokens_map.json": {"eos_token": {"content": "<b>", "rstrip": True}}},
        {"tokenizer_config.json": {"added_tokens_decoder": {}}, "added_tokens.json": {"<a>": 258}},
    ],
)
def test_added_tokens_from_every_place(nowag, tmp_path, files):
    synthetic.write_tokenizer(tmp_path)
    for name, keys in files.items():
        change_json(tmp_path / name, **keys)
    (tmp_path / "text.txt").write_text(text := "x<a> y </s><b> z")
    expected = transformers.AutoTokenizer.from_pretrained(tmp_path)(text)["input_ids"]
    assert nowag.json("tokenize", tmp_path, "--text", tmp_path / "text.txt") == expected


@pytest.mark.parametrize("sign", ["tekken.json", "flag", "control tokens", "flag on a Llama", "none"])
def test_mistrals_mistaken_pattern_is_mended(nowag, llama_cpp, tmp_path, sign):
    first = ["<unk>", "<s>", "</s>", "[INST]" if sign == "control tokens" else "[OTHER]"]
    pieces = [*first, *sorted(pre_tokenizers.ByteLevel.alphabet()), "aB"]
    tokenizer = Tokenizer(
        models.BPE({piece: at for at, piece in enumerate(pieces)}, [("a", "B")], ignore_merges=True)
    )
    tokenizer.pre_tokenizer = byte_level_after(LLAMA3_WORDS)
    tokenizer.add_special_tokens(first)
    model = thin_model(tmp_path)
    tokenizer.save(str(model / "tokenizer.json"))
    change_json(
        model / "config.json", model_type="llama" if "Llama" in sign else "mistral", architectures=None
    )
    change_json(model / "tokenizer_config.json", fix_mistral_regex=True if "flag" in sign else None)
    if sign == "tekken.json":
        (model / sign).write_text("{}")
    is_mended = sign in ("tekken.json", "flag", "control tokens")
    assert ("Tekken" in nowag("export", model, model / "m.gguf").stderr) == is_mended
    ids = llama_ids(llama_cpp, model, "aB")
    process = nowag("tokenize", model, "--text", model / "text.txt")
    assert (json.loads(process.stdout), len(ids), "Tekken" in process.stderr) == (
        ids,
        1 + is_mended,
        is_mended,
    )


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (byte_level_after(r"\w+|\W"), r"\w+|\W"),
        (byte_level_after(LLAMA3_WORDS, "merged_with_next"), "Isolated"),
        (pre_tokenizers.ByteLevel(add_prefix_space=True), "add_prefix_space"),
        (pre_tokenizers.Metaspace(), "byte_fallback"),
    ],
)
def test_a_tokenizer_that_llama_cpp_lacks_is_refused(nowag, tmp_path, step, cause):
    model = thin_model(tmp_path / "model")
    change_json(model / "tokenizer.json", pre_tokenizer=json.loads(step.__getstate__()))
    assert_refused(nowag, "export", model, tmp_path / "m.gguf", saying=["tokenizer.json", cause])


def test_a_missing_or_foreign_tokenizer_is_refused(nowag, tmp_path):
    model = thin_model(tmp_path / "model", 200)
    assert_refused(nowag, "export", model, tmp_path / "m.gguf", saying=["258 tokens", "vocab_size"])
    (model / "tokenizer.json").unlink()
    assert_refused(nowag, "export", model, tmp_path / "m.gguf", saying=["no tokenizer.json"])


@pytest.mark.sanitize
def test_special_tokens_and_padding(nowag, tmp_path):
    model = thin_model(tmp_path)
    added = json.loads((model / "tokenizer.json").read_text())["added_tokens"]
    added += [{"id": 0, "content": content} for content in ("<|im_end|>", "<think>", "[PAD300]")]
    change_json(model / "tokenizer.json", added_tokens=added)
    change_json(model / "tokenizer_config.json", add_bos_token=False)
    change_json(model / "special_tokens_map.json", pad_token={"content": "<think>"})
    change_json(model / "generation_config.json", eos_token_id=[258, 257, 7, 8, 9, 999], top_k=20)
    assert "EOS token 9," in nowag("export", model, model / "m.gguf", "--quiet").stderr
    keys = gguf_files.keys(model / "m.gguf")
    ids = {key.split(".")[2][:-9]: value for key, value in keys.items() if key.endswith("_token_id")}
    assert ids == {"bos": 256, "eos": 257, "eot": 7, "eom": 8, "padding": 259}
    assert not keys["tokenizer.ggml.add_bos_token"]
    assert keys["tokenizer.ggml.token_type"][255:262] == [1, 3, 3, 3, 4, 4, 5]
    assert len(set(keys["tokenizer.ggml.tokens"])) == 320
    assert keys["general.sampling.top_k"] == 20


@pytest.mark.sanitize
def test_chat_templates_from_every_place(nowag, tmp_path):
    def templates():
        prefix = "tokenizer.chat_template"
        keys = exported_keys(nowag, model).items()
        return {key.removeprefix(prefix): value for key, value in keys if key.startswith(prefix)}

    model = thin_model(tmp_path)
    assert templates() == {}
    change_json(model / "chat_template.json", chat_template="oldest")
    assert templates() == {"": "oldest"}
    named = [{"name": "default", "template": "old"}, {"name": "tool use", "template": "tools"}]
    change_json(model / "tokenizer_config.json", chat_template=named)
    assert templates() == {"": "old", ".tool_use": "tools", "s": ["tool_use"]}
    (model / "chat_template.jinja").write_bytes("\ufeffnew\r\né".encode())
    (model / "additional_chat_templates").mkdir()
    (model / "additional_chat_templates" / "rag.jinja").write_text("sources")
    assert templates() == {"": "new\né", ".tool_use": "tools", ".rag": "sources", "s": ["tool_use", "rag"]}


def test_named_templates_travel_through_a_store(nowag, tmp_path):
    model, store, name = (
        thin_model(tmp_path / "model"),
        tmp_path / "store",
        "additional_chat_templates/rag.jinja",
    )
    (model / "chat_template.jinja").write_text("plain")
    (model / name).parent.mkdir()
    (model / name).write_text("sources")
    assert "left behind" not in nowag("import", model, store).stderr
    assert package.load_tokenizer(store).chat_template == {"default": "plain", "rag": "sources"}
    nowag("export", store, tmp_path / "m.gguf")
    assert gguf_files.keys(tmp_path / "m.gguf")["tokenizer.chat_template.rag"] == "sources"
    for _ in range(2):
        nowag("export", store, tmp_path / "out")
        assert (tmp_path / "out" / name).read_text() == "sources"
    nowag("export", thin_model(tmp_path / "other"), tmp_path / "out", "--overwrite")
    assert not (tmp_path / "out" / name).parent.exists()


def test_a_large_vocabulary_takes_the_memory_that_the_manual_gives(nowag, tmp_path):
    letters = "▁abcdefghijklmnopqrstuvwxyz"
    words = ("".join(word) for length in range(1, 5) for word in itertools.product(letters, repeat=length))
    pieces = [*(f"<0x{byte:02X}>" for byte in range(256)), *itertools.islice(words, 262142 - 256)]
    merges = [[word[:at], word[at:]] for word in pieces[256:] for at in range(1, min(len(word), 3))]
    model = marked_model(tmp_path, normalizers.Replace(" ", "▁"))
    bpe = {"byte_fallback": True, "vocab": {piece: at for at, piece in enumerate(pieces)}, "merges": merges}
    tokenizer = json.loads((model / "tokenizer.json").read_text()) | {"model": bpe}
    thin_model(model, 262144)
    (model / "tokenizer.json").write_text(json.dumps(tokenizer))
    # A small parent, since a child's peak starts from the size of the process that made it.
    measure = (
        "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL);"
        "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = nowag.command("export", model, tmp_path / "m.gguf", "--memory=64M")
    run = subprocess.run(
        [sys.executable, "-c", measure, *command], capture_output=True, text=True, check=True
    )
    assert "up to 100" in run.stderr and int(run.stdout) < 100 << 10


@pytest.mark.sanitize
@pytest.mark.parametrize("fault", [("]]", "],]"), ('"c": 99', '"c" 99'), ('["a", "b"]]', '["a", "b"]}')])
def test_a_fault_deep_in_a_tokenizer_is_given_its_line(nowag, tmp_path, fault):
    vocabulary = json.dumps(
        {f"t{at}": 100 + at for at in range(9000)} | {"a": 0, "b": 1, "ab": 2, "c": 99}, indent=0
    )
    text = '{"model": {"vocab": ' + vocabulary + ', "merges": [' + ", ".join(['["a", "b"]'] * 9000) + "]}}"
    (tmp_path / "text.txt").write_text("abc")
    (tmp_path / "tokenizer.json").write_text(text)
    assert nowag.json("tokenize", tmp_path, "--text", tmp_path / "text.txt") == [2, 99]
    (tmp_path / "tokenizer.json").write_text(text.replace(*fault))
    assert_refused(nowag, "tokenize", tmp_path, "--text", tmp_path / "text.txt", saying=["line 900"])
