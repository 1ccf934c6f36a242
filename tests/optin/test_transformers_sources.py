"""Quantized sources and the families of 2026, in transformers and in compressed-tensors."""

import subprocess
import sys

import families
import numpy as np
import pytest
import synthetic
import torch
import transformers
from optin.test_transformers_families import compress, perplexity
from stores import ROOT, package

WITHOUT_EXPERTS = ["smollm3", "qwen3-5", "gemma4", "mistral3"]
NAMES = [
    *WITHOUT_EXPERTS,
    *["granite-hybrid", "qwen3-5-moe", "gemma4-moe", "gpt-oss", "glm4-moe", "glm-dsa", "kimi-k2-5"],
    *["nemotron-h", "minimax-m2", "qwen4", "qwen4-moe", "deepseek-v4"],
]
QUANTIZED = ROOT / "tests" / "quantized"


def load_whole(folder):
    """Prediction blocks are the only tensors that transformers may have no use for."""
    config = transformers.AutoConfig.from_pretrained(folder)
    is_causal = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
    loader = transformers.AutoModelForCausalLM if is_causal else transformers.AutoModelForImageTextToText
    model, report = loader.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
    spare = ("mtp.", f"layers.{config.get_text_config().num_hidden_layers}.")
    assert not [name for names in report.values() for name in names if not any(map(name.__contains__, spare))]
    return model


def test_the_kept_answers_are_still_those_of_compressed_tensors(tmp_path):
    environment = {"PYTHONPATH": ":".join(sys.path)}
    subprocess.run([sys.executable, "-B", QUANTIZED / "make.py", tmp_path], env=environment, check=True)
    made, kept = (
        synthetic.read_safetensors(folder / "weights.safetensors") for folder in (tmp_path, QUANTIZED)
    )
    assert made.keys() == kept.keys()
    assert all(np.array_equal(made[name], kept[name]) for name in kept)


def test_the_package_runs_a_sources_matrices_packed(nowag, text, tmp_path):
    nowag("import", QUANTIZED / "model", tmp_path / "store")
    ours = nowag.json("eval", tmp_path / "store", "--text", text, "--windows=4", "--seq-len=128")[
        "perplexity"
    ]
    model = package.load_model(tmp_path / "store")
    assert sum(isinstance(layer, package.layers.PackedLinear) for layer in model.modules()) == 13
    assert perplexity(model, nowag.json("tokenize", tmp_path / "store", "--text", text)) == pytest.approx(
        ours, rel=1e-4
    )


@pytest.mark.parametrize("name", NAMES)
def test_both_routes_give_our_perplexity(nowag, shared, tmp_path, name):
    store, ours, ids = compress(
        nowag, shared, tmp_path, name, "--method=prune", "--head=Q8_0", "--embeddings=Q8_0"
    )
    nowag("export", store, tmp_path / "out", "--dtype=f32")
    assert perplexity(load_whole(tmp_path / "out"), ids) == pytest.approx(ours, rel=1e-4)
    assert perplexity(package.load_model(store), ids) == pytest.approx(ours, rel=1e-4)


@pytest.mark.parametrize("name", [*WITHOUT_EXPERTS, "granite-hybrid"])
def test_compressed_tensors_load(nowag, shared, tmp_path, name):
    if name == "granite-hybrid":
        model = families.changed(
            shared, name, tmp_path / "families" / f"tiny-{name}", num_local_experts=0, num_experts_per_tok=0
        )
        tensors = synthetic.read_safetensors(model)
        synthetic.write_safetensors(
            model / "model.safetensors", {key: tensors[key] for key in tensors if "moe" not in key}
        )
        (tmp_path / "text").symlink_to(shared / "text")
        shared = tmp_path
    store, ours, ids = compress(nowag, shared, tmp_path, name, "--method=int", "--group=8")
    nowag("export", store, tmp_path / "out", "--format=compressed-tensors", "--dtype=f32")
    assert perplexity(load_whole(tmp_path / "out"), ids) == pytest.approx(ours, rel=1e-4)
