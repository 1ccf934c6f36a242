"""Stock llama.cpp runs the newer families as we do."""

import json

import families
import gguf_files
import pytest
import stores
from gguf_files import second_half_perplexity

YARN = {"type": "yarn", "factor": 40, "original_max_position_embeddings": 128}
SETTINGS = [
    *[(name, {}) for name in families.NAMES],
    ("mixtral", {"num_experts_per_tok": 3}),
    ("deepseek-v3", {"rope_scaling": YARN | {"mscale": 1.0, "mscale_all_dim": 0.5}, "norm_topk_prob": False}),
    ("deepseek-v3", {"rope_scaling": YARN, "topk_group": 4}),
    ("gemma2", {"attn_logit_softcapping": None, "final_logit_softcapping": None}),
    ("gemma3", {"sliding_window_pattern": 2, "rope_local_base_freq": 100.0}),
    ("phi3", {"original_max_position_embeddings": 256}),
]
CALIBRATION = ["--samples=2", "--seq-len=64", "--threads=1"]


@pytest.fixture
def stories(shared, tmp_path):
    return families.stories(shared, tmp_path / "stories.txt")


@pytest.mark.parametrize(("name", "changes"), SETTINGS, ids=str)
def test_a_dense_file_gives_our_perplexity(nowag, llama_cpp, shared, stories, tmp_path, name, changes):
    model = families.changed(shared, name, tmp_path / "model", **changes)
    nowag("export", model, tmp_path / "m.gguf", "--dtype=f32")
    ours = second_half_perplexity(nowag, model, stories, 256)
    assert llama_cpp.perplexity(tmp_path / "m.gguf", stories, 256) == pytest.approx(ours, rel=3e-4)


@pytest.mark.parametrize("name", ["granite-moe", "qwen2-moe", "deepseek-v3"])
def test_a_mix_runs_as_planned_and_scored(nowag, llama_cpp, shared, stories, tmp_path, name):
    model, store, path = families.folder(shared, name), tmp_path / "store", tmp_path / "m.gguf"
    options = ["--mix=Q4_K_M", "--calib", stories, *CALIBRATION]
    nowag("compress", model, store, *options)
    nowag("export", store, path)
    assert nowag.json("plan", model, *options)["gguf_bytes"] == path.stat().st_size
    assert all(kind == "F32" for name, kind in gguf_files.types(path).items() if "gate_inp" in name)
    ours = second_half_perplexity(nowag, store, stories, 256)
    assert llama_cpp.perplexity(path, stories, 256) == pytest.approx(ours, rel=2e-2)
    # Over blocks, llama.cpp rounds its activations to 8 bits, which can send a token to another expert.
    llama_cpp("quantize", "--allow-requantize", path, tmp_path / "wide.gguf", "F32", 1)
    assert llama_cpp.perplexity(tmp_path / "wide.gguf", stories, 256) == pytest.approx(ours, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("qwen2-moe", {"norm_topk_prob": True}, "norm_topk_prob"),
        ("qwen3-moe", {"norm_topk_prob": False}, "norm_topk_prob"),
        ("deepseek-v3", {"rope_interleave": False}, "rope_interleave"),
        ("gemma3", {"layer_types": ["full_attention", "sliding_attention", "full_attention"]}, "layer_types"),
    ],
)
def test_what_llama_cpp_would_run_otherwise_is_refused(nowag, shared, tmp_path, name, changes, cause):
    model = families.changed(shared, name, tmp_path / "model", **changes)
    stores.assert_refused(nowag, "export", model, tmp_path / "m.gguf", saying=[cause, "llama.cpp"])


def test_experts_of_two_types_are_refused_before_any_work(nowag, shared, stories, tmp_path):
    job = stores.write_job(tmp_path / "job.json", {"*.experts.2.w1.weight": {"type": "Q8_0"}})
    arguments = [families.folder(shared, "mixtral"), tmp_path / "store", "--type=Q4_0", "--job", job]
    process = nowag("compress", *arguments, "--calib", stories, *CALIBRATION, status=2)
    assert "experts.2.w1.weight is Q8_0" in process.stderr
    assert not (tmp_path / "store").exists()


def test_gemmas_way_of_cutting_text(nowag, llama_cpp, shared, stories, tmp_path):
    model = families.changed(shared, "gemma2", tmp_path / "model")
    space = {"pattern": {"String": " "}}
    gguf_files.change_json(
        model / "tokenizer.json",
        normalizer={"type": "Replace", "content": "\u2581", **space},
        pre_tokenizer={"type": "Split", "behavior": "MergedWithPrevious", "invert": False, **space},
    )
    nowag("export", model, tmp_path / "m.gguf")
    assert llama_cpp.tokenize(tmp_path / "m.gguf", stories) == nowag.json(
        "tokenize", model, "--text", stories
    )


def test_phi3_drops_the_spaces_after_its_special_tokens(nowag, llama_cpp, shared, tmp_path):
    model, text = families.changed(shared, "phi3", tmp_path / "model"), tmp_path / "text.txt"
    tokenizer = json.loads((model / "tokenizer.json").read_text())
    vocabulary = tokenizer["model"]["vocab"]
    last = sorted(vocabulary, key=vocabulary.get)[-2:]
    for old, new in zip(last, ["<|endoftext|>", "<|user|>"], strict=True):
        vocabulary[new] = vocabulary.pop(old)
        added = {"id": vocabulary[new], "content": new, "rstrip": new == "<|user|>"}
        tokenizer["added_tokens"].append(tokenizer["added_tokens"][0] | added)
    (model / "tokenizer.json").write_text(json.dumps(tokenizer))
    text.write_text("<|user|>\n  Once upon a time<|endoftext|>\nthere")
    nowag("export", model, tmp_path / "m.gguf")
    assert llama_cpp.tokenize(tmp_path / "m.gguf", text) == nowag.json("tokenize", model, "--text", text)
