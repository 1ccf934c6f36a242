"""Perplexity beside transformers, and gradients beside autograd, over many settings of each architecture."""

import json
import subprocess

import numpy as np
import pytest
import synthetic
import torch
from tokenizers import Tokenizer
from transformers import AutoModelForCausalLM

LENGTH, WINDOWS = 100, 3
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 32}
LLAMA3 = YARN | {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0}
WINDOWED = {"use_sliding_window": True, "sliding_window": 9}
LAYER_TYPES = {"layer_types": ["sliding_attention", "full_attention", "sliding_attention"]}
VARIATIONS = [
    ("llama", {"attention_bias": True, "mlp_bias": True, "head_dim": 24}),
    ("llama", {"tie_word_embeddings": True, "num_key_value_heads": None, "hidden_act": "gelu"}),
    ("llama", {"num_key_value_heads": 1, "rope_scaling": {"type": "linear", "factor": 3.0}}),
    ("llama", {"rope_theta": 500.0, "rope_scaling": LLAMA3}),
    ("llama", {"rope_parameters": LLAMA3 | {"rope_theta": 300.0}, "sliding_window": 4}),
    ("llama", {"rope_scaling": YARN}),
    ("llama", {"rope_scaling": {"type": "yarn", "factor": 2.0}, "rms_norm_eps": 0.1}),
    ("llama", {"rope_parameters": YARN | {"truncate": False, "beta_fast": 4, "beta_slow": 0.5}}),
    ("llama", {"rope_parameters": YARN | {"mscale": 2.0, "mscale_all_dim": 0.5}}),
    ("llama", {"rope_parameters": YARN | {"attention_factor": 0.7}}),
    ("mistral", {"sliding_window": 33, "head_dim": 8}),
    ("mistral", {"sliding_window": None, "hidden_act": "gelu_pytorch_tanh"}),
    ("mistral", {"sliding_window": 2, "head_dim": 16, **LAYER_TYPES}),
    ("qwen2", {"sliding_window": 9, "max_window_layers": 0}),
    ("qwen2", WINDOWED | {"max_window_layers": 2, "rope_scaling": YARN}),
    ("qwen2", WINDOWED | LAYER_TYPES | {"head_dim": 32}),
    ("qwen3", {"tie_word_embeddings": True}),
    ("qwen3", WINDOWED | LAYER_TYPES | {"head_dim": 20, "attention_bias": True}),
    ("gpt2", {}),
    ("gpt2", {"scale_attn_weights": False, "activation_function": "relu"}),
    ("gpt2", {"scale_attn_by_inverse_layer_idx": True, "n_inner": 50, "activation_function": "gelu"}),
    ("gpt2", {"reorder_and_upcast_attn": True, "activation_function": "quick_gelu"}),
    ("gpt2", {"layer_norm_epsilon": 0.1, "activation_function": "gelu_fast"}),
]


@pytest.fixture(scope="module", params=VARIATIONS, ids=json.dumps)
def models(request, tmp_path_factory):
    """A folder, and the same model in transformers."""
    family, changes = request.param
    gpt2 = {"n_embd": 48, "n_head": 4, "n_layer": 3, "n_positions": 128, "vocab_size": 320}
    config = (gpt2 if family == "gpt2" else synthetic.TINY_LLAMA) | changes | {"model_type": family}
    config.pop("architectures", None)
    dtype = ("f32", "f16", "bf16")[request.param_index % 3]
    folder = synthetic.write_model(tmp_path_factory.mktemp(family), config, dtype)
    return folder, AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).eval()


def test_perplexity(nowag, models, text):
    folder, peer = models
    ids = Tokenizer.from_file(str(folder / "tokenizer.json")).encode(text.read_text()[:2000]).ids
    windows = torch.tensor(ids[: LENGTH * WINDOWS]).view(WINDOWS, LENGTH)
    expected = peer(windows, labels=windows, use_cache=False).loss.exp().item()
    result = nowag.json("eval", folder, "--text", text, "--seq-len", LENGTH, "--windows", WINDOWS)
    assert result["perplexity"] == pytest.approx(expected, rel=1e-5)


def test_gradients(nowag, models, tmp_path):
    folder, peer = models
    is_gpt2 = peer.config.model_type == "gpt2"
    prefix = "transformer.h.2" if is_gpt2 else "model.layers.2"
    block, seen = peer.get_submodule(prefix), {}
    hook = block.register_forward_hook(lambda _, inputs, output: seen.update(input=inputs[0], output=output))
    torch.manual_seed(0)
    peer(torch.randint(256, (1, LENGTH)), use_cache=False)
    hook.remove()
    seen["output_gradient"] = torch.randn_like(seen["output"])
    parameters = dict(block.named_parameters(prefix))
    gradients = torch.autograd.grad(seen["output"], list(parameters.values()), seen["output_gradient"])
    for name in ("input", "output_gradient"):
        seen[name].detach().numpy().tofile(tmp_path / name)
    program = nowag.path.parent / "tests" / "unit" / "block_gradients"
    subprocess.run([program, folder, "2", tmp_path], check=True)
    for name, tensor in [("output", seen["output"]), *zip(parameters, gradients, strict=True)]:
        expected = (tensor.T if is_gpt2 and tensor.ndim == 2 else tensor).detach().numpy().ravel()
        found = np.fromfile(tmp_path / name, "<f4")
        assert np.linalg.norm(found - expected) <= 1e-4 * np.linalg.norm(expected) + 1e-5, name
