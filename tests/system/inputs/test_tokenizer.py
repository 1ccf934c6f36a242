"""Token ids, against the tokenizers package and llama.cpp's vectors."""

import json
import shutil

import pytest
import tokenizer_files
from stores import assert_refused
from tokenizer_files import LLAMA3_WORDS, byte_level_after, hard_text
from tokenizers import AddedToken, Regex, Tokenizer, models, normalizers, pre_tokenizers, trainers


@pytest.fixture
def tokenize(nowag, tmp_path):
    """The text goes in a JSON record, where it keeps its carriage returns and NULs."""

    def run(model, text):
        (tmp_path / "text.json").write_text(json.dumps({"text": text}))
        return json.loads(nowag("tokenize", model, "--text", tmp_path / "text.json").stdout)

    return run


def real_folder(name, request, shared, tmp_path):
    if name == "gpt2":
        return request.getfixturevalue("gpt2")
    if name in ("qwen2", "llama3"):
        getattr(tokenizer_files, name)(shared).save(str(tmp_path / "tokenizer.json"), pretty=False)
        shutil.copy(shared / "tokenizers" / name / "tokenizer_config.json", tmp_path)
        return tmp_path
    return shared / ("models" if name == "stories260K" else "tokenizers") / name


@pytest.mark.parametrize(
    ("name", "vectors", "separator"),
    [
        ("gpt2", "gpt-2", "<|endoftext|>"),
        ("llama2", "llama-spm", "</s>"),
        ("llama3", "llama-bpe", "<|end_of_text|>"),
        ("qwen2", "qwen2", "<|endoftext|>"),
        ("mistral", None, None),
        ("smollm2", None, None),
        ("stories260K", None, None),
    ],
)
def test_real_tokenizers(request, tokenize, shared, tmp_path, name, vectors, separator):
    model = real_folder(name, request, shared, tmp_path)
    package = Tokenizer.from_file(str(model / "tokenizer.json"))
    samples = [path.read_text() for path in sorted((shared / "text" / "exllamav3_mix").iterdir())]
    text = "".join(sample[start : start + 2000] for sample in samples for start in range(0, 150000, 25000))
    text += hard_text(10000) + "a" * 3000 + " " * 3000 + "=" * 3000 + "0123456789" * 300
    expected = package.encode(text).ids
    if vectors:
        # A special token starts the text afresh, so that one run serves all the vectors.
        stem = shared / "tokenizers" / "vectors" / f"ggml-vocab-{vectors}.gguf"
        inputs = (
            stem.with_name(stem.name + ".inp").read_bytes().decode().split("\n__ggml_vocab_test__\n")[:-1]
        )
        outputs = stem.with_name(stem.name + ".out").read_text().splitlines()
        for vector, ids in zip(inputs, outputs, strict=True):
            text += separator + vector
            expected += [package.token_to_id(separator), *map(int, ids.split())]
    assert tokenize(model, text) == expected


def test_reference_counts_and_first_windows(nowag, shared, gpt2):
    wiki = shared / "text" / "wikitext2" / "wiki.test.raw"
    assert len(nowag.json("tokenize", gpt2, "--text", wiki)) == 286221
    assert len(nowag.json("tokenize", shared / "tokenizers" / "smollm2", "--text", wiki)) == 303415
    stories = shared / "models" / "stories260K"
    ids = nowag.json(
        "tokenize", stories, "--text", shared / "text" / "tinystories" / "tinystories_sample.txt"
    )
    for reference in (shared / "models").glob("*/reference.json"):
        assert ids[:128] == json.loads(reference.read_text())["first_window_ids"]


SENTENCEPIECE = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
DIGITS = pre_tokenizers.Digits(individual_digits=False)
BEHAVIORS = ["isolated", "removed", "merged_with_previous", "merged_with_next", "contiguous"]
VARIANTS = {
    "fallback": (SENTENCEPIECE, None, {"byte_fallback": True, "unk_token": "<unk>", "fuse_unk": True}),
    "fused unknowns": (SENTENCEPIECE, None, {"unk_token": "<unk>", "fuse_unk": True}),
    "single unknowns": (SENTENCEPIECE, DIGITS, {"unk_token": "<unk>"}),
    "dropped unknowns": (SENTENCEPIECE, None, {}),
    "prefix space": (None, pre_tokenizers.ByteLevel(add_prefix_space=True), {}),
    "prefixed digits": (None, pre_tokenizers.Sequence([DIGITS, pre_tokenizers.ByteLevel()]), {}),
    "no pattern": (None, pre_tokenizers.ByteLevel(use_regex=False), {}),
    "whole words": (normalizers.NFC(), byte_level_after(LLAMA3_WORDS), {"ignore_merges": True}),
    "inverted words": (None, byte_level_after(LLAMA3_WORDS, "removed", invert=True), {}),
    "gemma": (
        normalizers.Replace(" ", "▁"),
        pre_tokenizers.Split(" ", "merged_with_previous"),
        {"byte_fallback": True, "unk_token": "<unk>", "fuse_unk": True},
    ),
    "phi-4-mini": (None, byte_level_after(tokenizer_files.PHI4_MINI_WORDS, "removed", invert=True), {}),
    "qwen3.5": (normalizers.NFC(), byte_level_after(tokenizer_files.QWEN35_WORDS), {}),
    "kimi": (None, byte_level_after(tokenizer_files.KIMI_WORDS), {}),
    "minimax": (
        normalizers.NFC(),
        byte_level_after(tokenizer_files.PHI4_MINI_WORDS, "removed", invert=True),
        {},
    ),
    "deepseek-v3": (
        normalizers.Sequence([]),
        pre_tokenizers.Sequence(
            [
                *(
                    pre_tokenizers.Split(Regex(split), "isolated")
                    for split in tokenizer_files.DEEPSEEK_SPLITS
                ),
                pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
            ]
        ),
        {},
    ),
    "literal": (None, pre_tokenizers.Split(".", "merged_with_previous"), {}),
    **{
        f"metaspace {scheme} {split}": (
            None,
            pre_tokenizers.Metaspace("▁", scheme, split),
            {"byte_fallback": True},
        )
        for scheme in ("always", "first", "never")
        for split in (False, True)
    },
    **{
        f"{behavior} {invert}": (None, pre_tokenizers.Split(Regex(r"[\s.]|\d+"), behavior, invert), {})
        for behavior in BEHAVIORS
        for invert in (False, True)
    },
}


@pytest.mark.sanitize
@pytest.mark.parametrize("name", VARIANTS)
def test_variants(tokenize, tmp_path, name):
    normalizer, pre_tokenizer, options = VARIANTS[name]
    tokenizer = Tokenizer(models.BPE(**options))
    tokenizer.normalizer = normalizer
    tokenizer.pre_tokenizer = pre_tokenizer
    reserved = ["<unk>", *(f"<0x{byte:02X}>" for byte in range(256))]
    trainer = trainers.BpeTrainer(
        vocab_size=700, special_tokens=reserved, limit_alphabet=70, show_progress=False
    )
    tokenizer.train_from_iterator([hard_text(30, seed).replace("<", "") for seed in range(100)], trainer)
    tokenizer = Tokenizer.from_str(json.dumps(json.loads(tokenizer.to_str()) | {"added_tokens": []}))
    tokenizer.add_special_tokens(
        ["</s>", AddedToken("<s>", normalized=True), AddedToken("<m>", lstrip=True, rstrip=True)]
    )
    tokenizer.add_tokens([AddedToken("it", single_word=True), "token", "tokenizer", "\u00e9 "])
    text = hard_text(12000) * 2
    expected = tokenizer.encode(text).ids
    tokenizer.enable_truncation(16)
    tokenizer.enable_padding(length=100000)
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    assert tokenize(tmp_path, text) == expected


def write_small(folder, config=None, **changes):
    template = {
        "type": "TemplateProcessing",
        "single": [{"SpecialToken": {"id": "<s>"}}, {"Sequence": {"id": "A"}}],
        "special_tokens": {"<s>": {"ids": [3]}},
    }
    model = {"type": "BPE", "vocab": {"a": 0, "b": 1, "ab": 2}, "merges": ["a b"]} | changes.pop("model", {})
    added = [{"id": 3, "content": "<s>", "special": True}]
    parts = {"model": model, "added_tokens": added, "post_processor": template} | changes
    (folder / "tokenizer.json").write_text(json.dumps(parts))
    if config:
        (folder / "tokenizer_config.json").write_text(json.dumps(config), encoding="utf-16")
    return folder


def test_there_is_one_bos_and_the_config_decides(tokenize, tmp_path):
    assert tokenize(write_small(tmp_path), "aab") == [3, 0, 2]
    assert tokenize(tmp_path, "<s>aab<s>") == [3, 0, 2, 3]
    assert tokenize(tmp_path, "") == [3]
    assert tokenize(write_small(tmp_path, {"add_bos_token": False}), "aab") == [0, 2]
    wanted = {"add_bos_token": True, "bos_token": {"content": "<s>"}, "model_max_length": 10**30}
    assert tokenize(write_small(tmp_path, wanted, post_processor=None), "aab") == [3, 0, 2]


def split_by(pattern):
    return {"pre_tokenizer": {"type": "Split", "behavior": "Isolated", "pattern": {"Regex": pattern}}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": {"type": "Unigram"}}, "Unigram"),
        ({"model": {"dropout": 0.1}}, "dropout"),
        ({"model": {"end_of_word_suffix": "</w>"}}, "end_of_word_suffix"),
        ({"model": {"merges": ["a b", "b a"]}}, "merge 2"),
        ({"model": {"vocab": {"a": 0, "b": 0}}}, "two tokens have the id 0"),
        ({"model": {"vocab": {"a": 1 << 40}}}, "from 0 to"),
        ({"normalizer": {"type": "Lowercase"}}, "Lowercase"),
        ({"pre_tokenizer": {"type": "Sequence", "pretokenizers": [{"type": "Whitespace"}]}}, "Whitespace"),
        ({"post_processor": {"type": "BertProcessing"}}, "BertProcessing"),
        ({"decoder": {"type": "WordPiece"}}, "WordPiece"),
        ({"extra": json.loads("[" * 70 + "]" * 70)}, "limit of 64"),
        (split_by("(a"), "Split pattern is not supported"),
        (split_by(r"(a|aa)+\d"), "Split pattern gave up"),
    ],
)
def test_unknown_and_broken_parts_are_refused_by_name(nowag, tmp_path, changes, cause):
    (tmp_path / "text").write_text("a" * 100)
    refusal = nowag("tokenize", write_small(tmp_path, **changes), "--text", tmp_path / "text", status=2)
    assert cause in refusal.stderr


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("tokenizer.model", "", "tokenizer.model but no tokenizer.json"),
        ("vocab.json", "{}", "save_pretrained"),
        ("config.json", "{}", "no tokenizer.json"),
        ("tokenizer.json", '{"model": {\n"vocab', "line 2 is not valid JSON"),
        ("tokenizer.json", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_a_folder_without_a_usable_tokenizer_is_refused(nowag, text, tmp_path, name, contents, cause):
    (tmp_path / name).write_text(contents)
    assert cause in nowag("tokenize", tmp_path, "--text", text, status=2).stderr


def kimi_folder(folder, ranks):
    (folder / "tiktoken.model").write_bytes(ranks)
    (folder / "config.json").write_text(json.dumps({"model_type": "kimi_k25"}))
    named = {"128000": "[BOS]", "128003": "<|im_start|>"}
    tokens = {number: {"content": content, "special": True} for number, content in named.items()}
    (folder / "tokenizer_config.json").write_text(json.dumps({"added_tokens_decoder": tokens}))
    return folder


def test_kimis_tiktoken_file(tokenize, shared, tmp_path):
    """Llama 3's ranks are in the same form."""
    folder = kimi_folder(tmp_path, (shared / "tokenizers" / "llama3" / "tokenizer.model").read_bytes())
    reference = Tokenizer(tokenizer_files.llama3(shared).model)
    reference.pre_tokenizer = byte_level_after(tokenizer_files.KIMI_WORDS)
    reference.add_special_tokens(
        ["[BOS]", "<|reserved_token_128001|>", "<|reserved_token_128002|>", "<|im_start|>"]
    )
    # The comma is used with Han and is not of it, where the zero and the radical are.
    text = (
        "[BOS]"
        + "abc\u4e2d\u6587DEF\u3001\u4e8c\u3007\u3007\u516b12\u2e80\u4e00\u3002x " * 20000
        + hard_text(20000)
    )
    assert tokenize(folder, text) == reference.encode(text).ids


@pytest.mark.parametrize("ranks", [b"YQ== 0\nYg== 2\n", b"YQ== 0\nY!== 1\n", b"YQ== 0\n 1", b"YQ== 0\n1"])
def test_a_faulty_tiktoken_file_is_refused(nowag, text, tmp_path, ranks):
    assert_refused(
        nowag, "tokenize", kimi_folder(tmp_path, ranks), "--text", text, saying=["tiktoken.model", "line 2"]
    )
