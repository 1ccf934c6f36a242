"""Stock llama.cpp runs the newer families as we do."""

import json

import families
import gguf_files
import numpy as np
import pytest
import stores
import synthetic
from gguf_files import second_half_perplexity

YARN = {"type": "yarn", "factor": 40, "original_max_position_embeddings": 128}
ROUNDED_YARN = {"rope_type": "yarn", "factor": 32, "original_max_position_embeddings": 4096}
OF_2026 = [
    *["smollm3", "granite-hybrid", "qwen3-5", "qwen3-5-moe", "gemma4", "gemma4-moe", "gpt-oss"],
    *["glm4-moe", "glm-dsa", "kimi-k2-5", "nemotron-h", "minimax-m2", "mistral3"],
]
SETTINGS = [
    *[(name, {}) for name in OF_2026 if name != "gpt-oss"],
    ("gemma4", {"final_logit_softcapping": None}),
    ("granite-hybrid", {"position_embedding_type": "rope"}),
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


@pytest.mark.parametrize("name", OF_2026)
def test_a_refined_file_runs_as_planned_and_scored(nowag, llama_cpp, shared, stories, tmp_path, name):
    model, store, path = families.folder(shared, name), tmp_path / "store", tmp_path / "m.gguf"
    options = ["--mix=Q8_0", "--refine", "--calib", stories, *CALIBRATION]
    nowag("compress", model, store, *options)
    nowag("export", store, path)
    assert nowag.json("plan", model, *options)["gguf_bytes"] == path.stat().st_size
    ours = second_half_perplexity(nowag, store, stories, 256)
    theirs = llama_cpp.perplexity(path, stories, 256)
    # llama.cpp rounds its activations to 8 bits. That sends tokens to other experts, which alone moves this
    # one family by 2%. It does not round them over wide weights.
    assert name == "glm-dsa" or theirs == pytest.approx(ours, rel=2e-2)
    llama_cpp("quantize", "--allow-requantize", path, tmp_path / "wide.gguf", "F32", 1)
    wide = llama_cpp.perplexity(tmp_path / "wide.gguf", stories, 256)
    assert wide == pytest.approx(ours, rel=2e-2)
    if name != "gpt-oss":  # whose YaRN llama.cpp rounds
        of_the_file = second_half_perplexity(nowag, path, stories, 256, "--against", model)
        assert wide == pytest.approx(of_the_file, rel=1e-3)


def test_gpt_oss_keeps_its_blocks_and_is_warned_of_yarns_rounding(
    nowag, llama_cpp, shared, stories, tmp_path
):
    path, wide = tmp_path / "m.gguf", tmp_path / "wide.gguf"
    process = nowag("export", families.folder(shared, "gpt-oss"), path, "--dtype=f32")
    assert "rounds the ends of yarn's ramp" in process.stderr
    assert gguf_files.types(path)["blk.0.ffn_down_exps.weight"] == "MXFP4"
    llama_cpp("quantize", "--allow-requantize", path, wide, "F32", 1)
    rounded = families.changed(shared, "gpt-oss", tmp_path / "model", rope_scaling=ROUNDED_YARN)
    ours = second_half_perplexity(nowag, rounded, stories, 256)
    assert llama_cpp.perplexity(wide, stories, 256) == pytest.approx(ours, rel=3e-4)


def rewrite_tensors(model, change):
    synthetic.write_safetensors(model / "model.safetensors", change(synthetic.read_safetensors(model)))


def granite_without_experts(tensors):
    return {name: values for name, values in tensors.items() if "block_sparse_moe" not in name}


def granites_attention_block(tensors):
    kept = [name for name in tensors if ".2." in name or "layers" not in name]
    return {name.replace(".2.", ".0."): tensors[name] for name in kept}


def granites_attention_alone(tensors):
    return granite_without_experts(granites_attention_block(tensors))


def nemotron_without_experts(tensors):
    routed = [".experts.", ".gate.", "latent_proj", "mtp."]
    kept = [name for name in tensors if not any(part in name for part in routed)]
    return {name.replace(".shared_experts", ""): tensors[name] for name in kept}


ATTENTION_ALONE = {"num_local_experts": 0, "num_hidden_layers": 1, "layer_types": ["attention"]}
PLAIN_BLOCKS = ["mamba", "mlp", "mamba", "mlp", "mamba", "attention", "mlp"]


@pytest.mark.parametrize(
    ("name", "changes", "change_tensors", "architecture"),
    [
        ("granite-hybrid", {"num_local_experts": 0}, granite_without_experts, "granitehybrid"),
        (
            "granite-hybrid",
            ATTENTION_ALONE | {"num_local_experts": 8},
            granites_attention_block,
            "granitemoe",
        ),
        ("granite-hybrid", ATTENTION_ALONE, granites_attention_alone, "granite"),
        (
            "granite-hybrid",
            ATTENTION_ALONE | {"position_embedding_type": "rope"},
            granites_attention_alone,
            "granite",
        ),
        (
            "nemotron-h",
            {"layers_block_type": PLAIN_BLOCKS, "intermediate_size": 128},
            nemotron_without_experts,
            "nemotron_h",
        ),
    ],
)
def test_the_kinds_without_experts_or_mamba(
    nowag, llama_cpp, shared, stories, tmp_path, name, changes, change_tensors, architecture
):
    model, path = families.changed(shared, name, tmp_path / "model", **changes), tmp_path / "m.gguf"
    rewrite_tensors(model, change_tensors)
    nowag("export", model, path, "--dtype=f32")
    assert gguf_files.keys(path)["general.architecture"] == architecture
    ours = second_half_perplexity(nowag, model, stories, 256)
    assert llama_cpp.perplexity(path, stories, 256) == pytest.approx(ours, rel=3e-4)


def with_heads_four_times_as_wide(tensors):
    """Four value heads of 64 make 256 columns, which a K type's block fills but cannot be moved in."""
    random = np.random.default_rng(0)
    for name, values in tensors.items():
        if "linear_attn" in name and any(
            part in name for part in ["conv1d", "qkv", "proj_z", "norm", "out_proj"]
        ):
            shape = list(values.shape)
            shape["out_proj" in name] *= 4
            tensors[name] = random.choice(values.ravel(), shape)
    return tensors


@pytest.mark.parametrize("refine", [[], ["--refine"]])
def test_deltanets_output_is_rounded_in_llama_cpps_order(nowag, llama_cpp, shared, stories, tmp_path, refine):
    widths = {"linear_key_head_dim": 64, "linear_value_head_dim": 64}
    model = families.changed(shared, "qwen3-5-moe", tmp_path / "model", **widths)
    rewrite_tensors(model, with_heads_four_times_as_wide)
    store, path, calibration = tmp_path / "store", tmp_path / "m.gguf", ["--calib", stories, *CALIBRATION]
    nowag("compress", model, store, "--type=Q4_K", *refine, *calibration)
    nowag("export", store, path)
    assert gguf_files.types(path)["blk.0.ssm_out.weight"] == "Q4_K"
    assert nowag.json("plan", model, "--type=Q4_K", *calibration)["gguf_bytes"] == path.stat().st_size
    nowag("import", model, tmp_path / "dense")
    both = [stores.package.Store(folder) for folder in (store, tmp_path / "dense")]
    name = next(name for name in both[0].tensors if name.endswith("layers.0.linear_attn.out_proj.weight"))
    rounded, exact = (each.read(name) for each in both)
    assert np.linalg.norm(rounded - exact) < 0.3 * np.linalg.norm(exact)
    llama_cpp("quantize", "--allow-requantize", path, tmp_path / "wide.gguf", "F32", 1)
    ours = second_half_perplexity(nowag, store, stories, 256)
    assert llama_cpp.perplexity(tmp_path / "wide.gguf", stories, 256) == pytest.approx(ours, rel=1e-3)
    nowag("compress", model, tmp_path / "small", "--method=gguf", "--target-bits=6", *calibration)
    nowag("export", tmp_path / "small", tmp_path / "small.gguf")


@pytest.mark.parametrize("name", ["qwen4", "qwen4-moe", "deepseek-v4"])
def test_a_family_that_llama_cpp_lacks_is_refused_at_the_start(nowag, shared, stories, tmp_path, name):
    model, options = families.folder(shared, name), ["--mix=Q8_0", "--calib", stories, *CALIBRATION]
    for command in [
        ["plan", model, *options],
        ["compress", model, tmp_path / "out", *options],
        ["export", model, tmp_path / "out.gguf"],
    ]:
        assert f"lacks the family {name.replace('-', '_')}" in nowag(*command, status=2).stderr
    assert not list(tmp_path.glob("out*"))


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("smollm3", {"no_rope_layers": [1, 0, 1, 0]}, "no_rope_layers"),
        ("granite-hybrid", {"time_step_limit": [0.0, 0.5]}, "time_step_limit"),
        (
            "gemma4",
            {"rope_parameters": {"full_attention": {"rope_type": "linear", "factor": 2}}},
            "rope_parameters",
        ),
        ("gpt-oss", {"swiglu_limit": 5.0}, "swiglu_limit"),
        ("gpt-oss", {"rope_scaling": ROUNDED_YARN | {"truncate": False, "beta_fast": 16}}, "beta_fast"),
        ("glm-dsa", {"index_topk": 16}, "index_topk"),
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
