"""transformers loads our exports, and `load_model` our stores, with the perplexity of `nowag eval`."""

import math
import re

import numpy as np
import pytest
import synthetic
import torch
import transformers
from stores import ROOT, package

LLAMA = synthetic.TINY_LLAMA
GPT2 = {"model_type": "gpt2", "n_embd": 32, "n_head": 2, "n_layer": 2, "n_positions": 64, "vocab_size": 260}
CONFIGS = {
    "llama": LLAMA,
    "qwen2": LLAMA
    | {"model_type": "qwen2", "architectures": ["Qwen2ForCausalLM"], "tie_word_embeddings": True},
    "gpt2": GPT2 | {"bos_token_id": 256, "eos_token_id": 257},
}
METHODS = {"vq": ["--dim", 3, "--bits", 3], "2:4": ["--method", "prune", "--sparsity", "2:4"]}
WINDOWS, LENGTH = 4, 64


def perplexity(model, ids):
    windows = torch.tensor(ids[: WINDOWS * LENGTH]).view(WINDOWS, LENGTH)
    with torch.no_grad():
        return math.exp(model(windows, labels=windows).loss)


def write_old_checkpoint(folder, family):
    """With the buffers that old versions saved and, for GPT-2, no prefix on the names."""
    tensors = synthetic.read_safetensors(synthetic.write_model(folder, CONFIGS[family]))
    if family == "gpt2":
        tensors = {name.removeprefix("transformer."): array for name, array in tensors.items()}
        tensors |= {"h.0.attn.bias": np.tri(64)[None, None], "h.0.attn.masked_bias": np.array(-1e4)}
    else:
        tensors["model.layers.0.self_attn.rotary_emb.inv_freq"] = np.ones(8)
    synthetic.write_safetensors(folder / "model.safetensors", tensors, "bf16")
    return folder


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", CONFIGS)
def test_both_routes_give_our_perplexity(nowag, text, tmp_path, monkeypatch, family, method):
    source, store = write_old_checkpoint(tmp_path / "model", family), tmp_path / "store"
    nowag("compress", source, store, "--calib", text, "--samples", 4, *METHODS[method])
    ours = nowag.json("eval", store, "--text", text, "--windows", WINDOWS, "--seq-len", LENGTH)["perplexity"]
    ids = nowag.json("tokenize", store, "--text", text)

    nowag("export", store, tmp_path / "out", env={"NOWAG_EXPORT_FILE_BYTES": 100000})
    exported, report = transformers.AutoModelForCausalLM.from_pretrained(
        tmp_path / "out", dtype=torch.float32, output_loading_info=True
    )
    assert not any(report.values()), report
    assert perplexity(exported, ids) == pytest.approx(ours, rel=1e-3)

    packed = package.load_model(store)
    monkeypatch.setattr(package.layers, "PANEL_WEIGHTS", 1000)
    assert perplexity(packed, ids) == pytest.approx(ours, rel=1e-5)
    layers = [layer for layer in packed.modules() if isinstance(layer, package.layers.PackedLinear)]
    assert len(layers) == len(nowag.json("info", store)["tensors"])
    assert packed.get_memory_footprint() < 0.8 * exported.get_memory_footprint()
    prompt = package.load_tokenizer(store)("Bada", return_tensors="pt").input_ids
    assert packed.generate(prompt, min_new_tokens=3, max_new_tokens=3).shape[1] == prompt.shape[1] + 3


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("llama", ["--type", "Q4_0", "--embeddings", "Q5_0", "--head", "Q8_0"]),
        ("llama", ["--method", "int", "--bits", 8, "--group", 32, "--head", "IQ4_NL"]),
        ("qwen2", ["--method", "int", "--group", 16, "--head", "Q4_0"]),
        ("gpt2", ["--type", "IQ4_NL", "--head", "Q5_1"]),
        ("gpt2", ["--method", "int", "--group", 8]),
    ],
)
def test_blocks_integers_and_tables_stay_packed(nowag, text, tmp_path, monkeypatch, family, options):
    source, store = write_old_checkpoint(tmp_path / "model", family), tmp_path / "store"
    listed = nowag.json("compress", source, store, "--calib", text, "--samples", 4, *options)["tensors"]
    ours = nowag.json("eval", store, "--text", text, "--windows", WINDOWS, "--seq-len", LENGTH)["perplexity"]
    ids, packed = nowag.json("tokenize", store, "--text", text), package.load_model(store)
    monkeypatch.setattr(package.layers, "PANEL_WEIGHTS", 1000)
    assert perplexity(packed, ids) == pytest.approx(ours, rel=1e-5)
    assert sum(isinstance(layer, package.layers.PackedLinear) for layer in packed.modules()) == len(listed)
    packed.tie_weights()
    assert packed.generate(torch.tensor([ids[:4]]), min_new_tokens=3, max_new_tokens=3).shape == (1, 7)
    assert perplexity(package.load_model(store, torch.bfloat16), ids) == pytest.approx(ours, rel=0.02)


def test_a_tied_table_may_be_stored_as_the_head(nowag, text, tmp_path):
    source, store = synthetic.write_model(tmp_path / "model", CONFIGS["qwen2"]), tmp_path / "store"
    tensors = synthetic.read_safetensors(source)
    tensors["lm_head.weight"] = tensors.pop("model.embed_tokens.weight")
    synthetic.write_safetensors(source / "model.safetensors", tensors, "bf16")
    nowag("compress", source, store, "--calib", text, "--samples", 4, "--type", "Q8_0", "--head", "Q4_0")
    ours = nowag.json("eval", store, "--text", text, "--windows", WINDOWS, "--seq-len", LENGTH)["perplexity"]
    ids = nowag.json("tokenize", store, "--text", text)
    assert perplexity(package.load_model(store), ids) == pytest.approx(ours, rel=1e-5)


@pytest.mark.parametrize("family", ["llama", "qwen3", "mistral"])
def test_a_tuned_store_loads_with_its_new_biases(nowag, text, tmp_path, family):
    config = {key: value for key, value in LLAMA.items() if key != "architectures"}
    source = synthetic.write_model(tmp_path / "model", config | {"model_type": family, "head_dim": 16})
    store, tuned, calibration = tmp_path / "store", tmp_path / "tuned", ["--calib", text, "--samples", 8]
    nowag("compress", source, store, *calibration, "--dim", 2)
    nowag("finetune", store, tuned, "--dense", source, *calibration)
    ours = nowag.json("eval", tuned, "--text", text, "--windows", WINDOWS, "--seq-len", LENGTH)["perplexity"]
    ids = nowag.json("tokenize", tuned, "--text", text)
    nowag("export", tuned, tmp_path / "out", "--dtype", "f32")
    exported, report = transformers.AutoModelForCausalLM.from_pretrained(
        tmp_path / "out", dtype=torch.float32, output_loading_info=True
    )
    assert not any(report.values()), report
    assert perplexity(exported, ids) == pytest.approx(ours, rel=1e-5)
    assert perplexity(package.load_model(tuned), ids) == pytest.approx(ours, rel=1e-5)


@pytest.mark.parametrize("head", [[], ["--head", "Q8_0"]])
def test_the_examples_of_the_manual_run(nowag, text, tmp_path, monkeypatch, capsys, head):
    source = write_old_checkpoint(tmp_path / "model", "gpt2")
    nowag("compress", source, tmp_path / "gpt2-vq", "--calib", text, "--samples", 4, "--dim", 2, *head)
    nowag("export", tmp_path / "gpt2-vq", tmp_path / "gpt2-2bit", "--format", "nowag")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL):
        exec(example, names)
    assert "The river" in capsys.readouterr().out
    ids = nowag.json("tokenize", source, "--text", text)[:LENGTH]
    ours = nowag.json("eval", "gpt2-vq", "--text", text, "--windows", 1, "--seq-len", LENGTH)["perplexity"]
    ((log_likelihood, _),) = names["harness"]._loglikelihood_tokens([(None, ids[:1], ids[1:])])
    assert math.exp(-log_likelihood / (LENGTH - 1)) == pytest.approx(ours, rel=1e-4)
