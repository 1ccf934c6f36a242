"""Models as people have them: reference perplexities, other spellings, and refusals."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import synthetic

MODELS = ["stories260K", "tiny-gpt2", "tiny-llama3", "tiny-mistral", "tiny-qwen2", "tiny-qwen3"]
TINY_GPT2 = {
    "model_type": "gpt2",
    "n_embd": 32,
    "n_head": 2,
    "n_layer": 1,
    "n_positions": 64,
    "vocab_size": 260,
}


def evaluate(nowag, model, text, **options):
    return nowag("eval", model, "--text", text, "--seq-len", 64, "--windows", 2, "--json", **options)


def perplexity(nowag, model, text):
    return json.loads(evaluate(nowag, model, text).stdout)["perplexity"]


def edited(model, folder, config=None, tensors=None):
    """A copy with some keys changed, and with its tensors passed through a function."""
    shutil.copytree(model, folder)
    settings = json.loads((model / "config.json").read_text()) | (config or {})
    (folder / "config.json").write_text(json.dumps(settings))
    if tensors:
        synthetic.write_safetensors(folder / "model.safetensors", tensors(synthetic.read_safetensors(model)))
    return folder


def without(name):
    return lambda tensors: {key: array for key, array in tensors.items() if key != name}


def renamed(old, new):
    return lambda tensors: {key.replace(old, new): array for key, array in tensors.items()}


@pytest.mark.parametrize("name", MODELS)
def test_perplexity_is_that_of_transformers_on_every_tier(nowag, shared, name):
    model, text = shared / "models" / name, shared / "text" / "tinystories" / "tinystories_sample.txt"
    expected = json.loads((model / "reference.json").read_text())["perplexity"]
    for tier in ("avx512", "avx2", "reference"):
        arguments = ("eval", model, "--text", text, "--seq-len", 128, "--windows", 8)
        result = nowag.json(*arguments, env={"NOWAG_KERNELS": tier})
        assert result["perplexity"] == pytest.approx(expected, rel=1e-4), tier


def test_a_config_saved_by_any_editor_means_the_same(nowag, tiny, text, tmp_path):
    expected = perplexity(nowag, tiny, text)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be"):
        copy = edited(tiny, tmp_path / encoding)
        (copy / "config.json").write_text((tiny / "config.json").read_text(), encoding, newline="\r\n")
        assert perplexity(nowag, copy, text) == expected, encoding


@pytest.mark.sanitize
def test_a_tied_model_may_keep_either_table_or_both(nowag, tiny, text, tmp_path):
    embedding, head = "model.embed_tokens.weight", "lm_head.weight"
    untied = edited(tiny, tmp_path / "untied", tensors=lambda tensors: tensors | {head: tensors[embedding]})
    expected = perplexity(nowag, untied, text)
    for dropped in (embedding, head, "neither"):
        tied = edited(untied, tmp_path / dropped, {"tie_word_embeddings": True}, without(dropped))
        assert perplexity(nowag, tied, text) == expected, dropped


@pytest.mark.sanitize
def test_gpt2_needs_no_prefix_and_may_have_mask_buffers(nowag, text, tmp_path):
    model = synthetic.write_model(tmp_path / "model", TINY_GPT2)
    buffers = {"h.0.attn.bias": np.ones((1, 1, 64, 64)), "h.0.attn.masked_bias": np.array(-1e4)}
    bare = edited(
        model, tmp_path / "bare", tensors=lambda found: renamed("transformer.", "")(found) | buffers
    )
    assert perplexity(nowag, bare, text) == perplexity(nowag, model, text)


def test_other_architectures_are_refused_by_name(nowag, tiny, text, tmp_path):
    family = "mamba"
    message = evaluate(nowag, edited(tiny, tmp_path / "model", {"model_type": family}), text, status=2).stderr
    assert all(word in message for word in ("config.json", family, "nearest", "llama", "qwen3", "gpt2"))


@pytest.mark.parametrize(
    ("config", "tensors", "words"),
    [
        ({"rope_scaling": {"rope_type": "longrope"}}, None, ["longrope", "yarn"]),
        ({"hidden_act": "mish"}, None, ["mish", "silu"]),
        ({"quantization_config": {"quant_method": "gptq"}}, None, ["already quantized", "gptq"]),
        (None, renamed("q_proj.weight", "q_proj.qweight"), ["already quantized", "q_proj.qweight"]),
        ({"intermediate_size": 128}, None, ["mlp.gate_proj.weight", "[160, 64]", "[128, 64]"]),
        ({"num_hidden_layers": 4}, None, ["model.layers.3.self_attn.q_proj.weight", "missing"]),
        ({"attention_bias": True}, None, ["q_proj.bias", "missing"]),
        (None, without("lm_head.weight"), ["lm_head.weight", "tie_word_embeddings"]),
    ],
)
def test_a_model_that_we_cannot_run_is_refused(nowag, tiny, text, tmp_path, config, tensors, words):
    message = evaluate(nowag, edited(tiny, tmp_path / "model", config, tensors), text, status=2).stderr
    assert all(word in message for word in words), message


@pytest.mark.parametrize("tier", ["avx2", "avx512"])
def test_blis_runs_the_vector_kernels_of_our_tier(nowag, tiny, text, tier):
    log = nowag("eval", tiny, "--text", text, "--windows", 1, env={"NOWAG_KERNELS": tier}).stderr
    used = re.search(r"(\w+) kernels", log)[1]
    headers = [path.read_text() for path in Path("/usr/include").glob("*/blis.h")]
    if used == "reference" or any("l3_nat_ukr_dt" in header for header in headers):
        assert {"reference": "BLIS", "avx2": "(haswell)", "avx512": "(skx)"}[used] in log
    else:
        assert "BLIS" in log or "built-in register tiles" in log
