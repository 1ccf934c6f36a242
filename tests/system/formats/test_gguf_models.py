"""Stock llama.cpp runs each family and setting as we do, or the export says why it would not."""

import gguf_files
import pytest
import synthetic
from gguf_files import second_half_perplexity
from runs import TINY_GPT2
from stores import assert_refused

LLAMA = synthetic.TINY_LLAMA | {"num_hidden_layers": 2}
QWEN2 = LLAMA | {"model_type": "qwen2", "tie_word_embeddings": True}
QWEN3 = LLAMA | {"model_type": "qwen3", "head_dim": 32}
GPT2 = TINY_GPT2 | {"n_positions": 128}
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 32}
LLAMA3 = YARN | {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0}

SETTINGS = {
    "llama with biases": LLAMA | {"attention_bias": True, "mlp_bias": True, "head_dim": 24},
    "linear": LLAMA | {"rope_scaling": {"type": "linear", "factor": 3.0}, "tie_word_embeddings": True},
    "llama3": LLAMA | {"rope_scaling": LLAMA3, "rope_theta": 500000.0},
    "yarn with its own ramp": LLAMA | {"rope_scaling": YARN | {"beta_fast": 2, "truncate": False}},
    "mistral": LLAMA | {"model_type": "mistral", "sliding_window": None, "rms_norm_eps": 0.01},
    "qwen2 with yarn": QWEN2 | {"rope_scaling": YARN},
    "qwen3 with yarn's magnitude": QWEN3 | {"rope_scaling": YARN | {"attention_factor": 1.5}},
    "gpt2 untied": GPT2 | {"n_inner": 80},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_settings_give_our_perplexity(nowag, llama_cpp, text, tmp_path, name):
    model = synthetic.write_model(tmp_path / "model", SETTINGS[name])
    if name == "gpt2 untied":
        tensors = synthetic.read_safetensors(model)
        tensors["lm_head.weight"] = tensors["transformer.wte.weight"][::-1]
        synthetic.write_safetensors(model / "model.safetensors", tensors)
    assert not nowag("export", model, tmp_path / "m.gguf", "--dtype=f32", "--quiet").stderr
    ours = second_half_perplexity(nowag, model, text, 128)
    assert llama_cpp.perplexity(tmp_path / "m.gguf", text, 128) == pytest.approx(ours, rel=2e-4)


@pytest.mark.parametrize(
    ("name", "length"),
    [
        ("stories260K", 512),
        ("tiny-gpt2", 128),
        ("tiny-llama3", 256),
        ("tiny-mistral", 24),
        ("tiny-qwen2", 256),
        ("tiny-qwen3", 256),
    ],
)
def test_folders_from_transformers_in_their_own_types(nowag, llama_cpp, shared, tmp_path, name, length):
    model, text = shared / "models" / name, tmp_path / "stories.txt"
    text.write_text((shared / "text" / "tinystories" / "tinystories_sample.txt").read_text()[:5000])
    nowag("export", model, tmp_path / "m.gguf")
    ours = second_half_perplexity(nowag, model, text, length)
    assert llama_cpp.perplexity(tmp_path / "m.gguf", text, length) == pytest.approx(ours, rel=5e-3)


@pytest.mark.parametrize(
    ("config", "method"),
    [(LLAMA, ["--dim=2", "--iterations=2"]), (GPT2, ["--method=prune"])],
    ids=["vq", "pruned"],
)
def test_other_encodings_are_expanded_with_a_warning(nowag, llama_cpp, text, tmp_path, config, method):
    model, store = synthetic.write_model(tmp_path / "model", config), tmp_path / "store"
    nowag("compress", model, store, "--calib", text, "--samples=2", "--seq-len=32", "--threads=1", *method)
    warning = nowag("export", store, tmp_path / "m.gguf", "--dtype=f16", "--quiet").stderr
    assert "written dense, as f16, and their size goes from" in warning
    ours = second_half_perplexity(nowag, store, text, 128)
    assert llama_cpp.perplexity(tmp_path / "m.gguf", text, 128) == pytest.approx(ours, rel=1e-3)


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (LLAMA | {"hidden_act": "gelu"}, "activation"),
        (GPT2 | {"activation_function": "relu"}, "activation"),
        (GPT2 | {"scale_attn_weights": False}, "scale_attn_weights"),
        (GPT2 | {"scale_attn_by_inverse_layer_idx": True}, "scale_attn_by_inverse_layer_idx"),
        (QWEN2 | {"head_dim": 8}, "head_dim"),
        (QWEN2 | {"rope_scaling": LLAMA3}, "llama3"),
        (QWEN3 | {"rope_scaling": YARN | {"beta_slow": 2}}, "beta_slow"),
        (QWEN3 | {"attention_bias": True}, "o_proj.bias"),
    ],
)
def test_what_llama_cpp_would_run_otherwise_is_refused(nowag, tmp_path, config, cause):
    model = synthetic.write_model(tmp_path / "model", config)
    assert_refused(nowag, "export", model, tmp_path / "m.gguf", saying=[cause, "llama.cpp"])
    assert list(tmp_path.iterdir()) == [model]


def test_a_sliding_window_becomes_the_context(nowag, tmp_path):
    model = synthetic.write_model(tmp_path / "model", LLAMA | {"model_type": "mistral", "sliding_window": 48})
    assert "sliding_window" in nowag("export", model, tmp_path / "m.gguf", "--quiet").stderr
    assert gguf_files.keys(tmp_path / "m.gguf")["llama.context_length"] == 48


def test_the_exact_gelu_is_warned_of(nowag, tmp_path):
    model = synthetic.write_model(tmp_path / "model", GPT2 | {"activation_function": "gelu"})
    assert "gelu_new" in nowag("export", model, tmp_path / "m.gguf", "--quiet").stderr
