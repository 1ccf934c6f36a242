"""compressed-tensors and MLX decode our exports to our values, and transformers and mlx-lm give our
perplexity."""

import json
import math

import families
import mlx.core as mx
import mlx_lm.utils
import numpy as np
import pytest
import safetensors.torch
import stores
import synthetic
import torch
import transformers
from compressed_tensors.compressors import BaseCompressor
from compressed_tensors.quantization import QuantizationConfig, preset_name_to_scheme

FOR_SERVERS = ["W4A16", "W8A16", "W8A8", "FP8_DYNAMIC", "FP8_BLOCK", "NVFP4", "NVFP4A16", "MXFP4A16"]
ROUNDING_INPUTS = ["W8A8", "FP8_DYNAMIC", "FP8_BLOCK", "NVFP4"]
SIDES = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 2}
CONFIGS = {"dense": synthetic.TINY_LLAMA | SIDES, "experts": synthetic.TINY_MIXTRAL | SIDES}
WINDOWS, LENGTH = 4, 64
# transformers 5.27 unpacks experts by code of its own, which has no global scale and knows few formats.
EXPERTS_IN_TRANSFORMERS = ["W4A16", "W8A16", "FP8_DYNAMIC", "MXFP4A16"]


def make(nowag, model, text, tmp_path, form, *options):
    """The folder, our perplexity, and the windows that it is of."""
    store, folder = tmp_path / "store", tmp_path / "folder"
    nowag("compress", model, store, "--calib", text, "--samples=4", "--seq-len=64", "--threads=1", *options)
    nowag("export", store, folder, "--format", form, "--dtype=f32")
    score = nowag.json(
        "eval", store, "--text", text, "--windows", WINDOWS, "--seq-len", LENGTH, "--threads=1"
    )
    ids = nowag.json("tokenize", store, "--text", text)[: WINDOWS * LENGTH]
    return folder, score["perplexity"], np.reshape(ids, (WINDOWS, LENGTH))


def perplexity(logits, windows):
    logits, windows = torch.as_tensor(np.array(logits)), torch.as_tensor(windows)
    return math.exp(torch.nn.functional.cross_entropy(logits[:, :-1].flatten(0, 1), windows[:, 1:].flatten()))


def in_transformers(folder, windows, dtype=torch.float32):
    is_causal = (
        type(transformers.AutoConfig.from_pretrained(folder)) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
    )
    loader = transformers.AutoModelForCausalLM if is_causal else transformers.AutoModelForImageTextToText
    model, report = loader.from_pretrained(folder, dtype=dtype, output_loading_info=True)
    assert not [key for key in report["missing_keys"] if "vision" not in key and "projector" not in key]
    with torch.no_grad():
        return perplexity(model(torch.as_tensor(windows)).logits.float().numpy(), windows)


def in_mlx(folder, windows):
    config = json.loads((folder / "config.json").read_text())
    # For Gemma 4 it assumes the published vocabulary.
    model, _ = mlx_lm.utils.load_model(
        folder, model_config={"vocab_size": config.get("text_config", config)["vocab_size"]}
    )
    return perplexity(model(mx.array(windows)).astype(mx.float32), windows)


@pytest.mark.parametrize("kind", CONFIGS)
@pytest.mark.parametrize("scheme", FOR_SERVERS)
def test_compressed_tensors(nowag, text, tmp_path, scheme, kind):
    model = synthetic.write_model(tmp_path / "model", CONFIGS[kind])
    folder, ours, windows = make(nowag, model, text, tmp_path, "compressed-tensors", "--scheme", scheme)
    config = QuantizationConfig.model_validate(
        json.loads((folder / "config.json").read_text())["quantization_config"]
    )
    (group,), preset = config.config_groups.values(), preset_name_to_scheme(scheme, [])
    for found, wanted in (
        (group.weights, preset.weights),
        (group.input_activations, preset.input_activations),
    ):
        assert (found and found.model_dump(exclude={"observer"})) == (
            wanted and wanted.model_dump(exclude={"observer"})
        )

    tensors, store = (
        safetensors.torch.load_file(folder / "model.safetensors"),
        stores.package.Store(tmp_path / "store"),
    )
    packed = [name for name, record in store.tensors.items() if record["encoding"] != "dense"]
    assert len(packed) >= 14
    for name in packed:
        stem = name.removesuffix("weight")
        state = {key.removeprefix(stem): tensor for key, tensor in tensors.items() if key.startswith(stem)}
        decoded = BaseCompressor.get_value_from_registry(group.format).decompress(state, group)["weight"]
        np.testing.assert_array_equal(decoded.float().numpy(), store.read(name), err_msg=name)

    if kind == "dense" or scheme in EXPERTS_IN_TRANSFORMERS:
        # Its FP4 comes out in bf16, whatever is asked for.
        dtype = torch.bfloat16 if "FP4" in scheme else torch.float32
        tolerance = 0.05 if scheme in ROUNDING_INPUTS else 0.01 if dtype == torch.bfloat16 else 1e-4
        assert in_transformers(folder, windows, dtype) == pytest.approx(ours, rel=tolerance)


@pytest.mark.parametrize("scheme", ROUNDING_INPUTS)
def test_inputs_are_rounded_as_in_transformers(nowag, text, tmp_path, scheme):
    """Perplexity hardly shows that rounding, but the divergence from the dense model does."""
    model = synthetic.write_model(tmp_path / "model", CONFIGS["dense"], "f32")
    folder, _, windows = make(nowag, model, text, tmp_path, "compressed-tensors", "--scheme", scheme)
    ours = nowag.json(
        "eval",
        tmp_path / "store",
        "--against",
        model,
        "--text",
        text,
        "--windows",
        WINDOWS,
        "--seq-len",
        LENGTH,
    )["kl"]
    load, ids = transformers.AutoModelForCausalLM.from_pretrained, torch.as_tensor(windows)
    with torch.no_grad():
        dense, packed = (
            load(path, dtype=dtype)(ids).logits[:, :-1].double().log_softmax(-1)
            for path, dtype in (
                (model, torch.float32),
                (folder, torch.bfloat16 if "FP4" in scheme else torch.float32),
            )
        )
    assert float((dense.exp() * (dense - packed)).sum(-1).mean()) == pytest.approx(ours, rel=0.1)


def test_experts_and_attention_in_different_schemes(nowag, text, tmp_path):
    model = synthetic.write_model(tmp_path / "model", CONFIGS["experts"])
    job = stores.write_job(tmp_path / "job.yaml", {"*.experts.*": {"scheme": "W4A16"}})
    folder, ours, windows = make(
        nowag, model, text, tmp_path, "compressed-tensors", "--scheme=FP8_DYNAMIC", "--job", job
    )
    assert in_transformers(folder, windows) == pytest.approx(ours, rel=0.01)


@pytest.mark.parametrize(("bits", "group"), [(2, 32), (3, 64), (4, 128), (5, 32), (6, 64), (8, 128)])
@pytest.mark.parametrize("kind", CONFIGS)
def test_mlx(nowag, text, tmp_path, kind, bits, group):
    model = synthetic.write_model(
        tmp_path / "model", CONFIGS[kind] | {"tie_word_embeddings": kind == "dense"}
    )
    job = stores.write_job(tmp_path / "job.yaml", {"*.1.*.o_proj.*": {"scheme": "MLX8", "group": 32}})
    folder, ours, windows = make(
        nowag, model, text, tmp_path, "mlx", f"--scheme=MLX{bits}", "--group", group, "--job", job
    )
    tensors, store = mx.load(str(folder / "model.safetensors")), stores.package.Store(tmp_path / "store")
    for module in ("model.embed_tokens", "model.layers.0.self_attn.k_proj"):
        parts = [tensors[f"{module}.{part}"] for part in ("weight", "scales", "biases")]
        np.testing.assert_array_equal(
            np.array(mx.dequantize(*parts, group_size=group, bits=bits)), store.read(f"{module}.weight")
        )
    assert in_mlx(folder, windows) == pytest.approx(ours, rel=1e-4)


# It cannot load the tiny GLM-5, dense or not, whose blocks share an indexer.
@pytest.mark.parametrize("name", [name for name in families.every_name() if name != "glm-dsa"])
def test_each_family_in_mlx(nowag, shared, tmp_path, name):
    model, text = families.folder(shared, name), families.stories(shared, tmp_path / "text.txt")
    if name.startswith(("qwen4", "deepseek-v4", "gemma2", "gemma3")):  # the last two are 72 wide
        assert "would work" in nowag("plan", model, "--scheme=MLX4", "--group=32", status=2).stderr
        return
    folder, ours, windows = make(
        nowag, model, text, tmp_path, "mlx", *families.packing_what_fits(nowag, model, tmp_path, "MLX4", 32)
    )
    if name == "phi3":  # mlx-lm differs from transformers on its dense folder too
        nowag("export", tmp_path / "store", tmp_path / "dense", "--dtype=f32")
        ours = in_mlx(tmp_path / "dense", windows)
    assert in_mlx(folder, windows) == pytest.approx(ours, rel=0.01)


@pytest.mark.parametrize("name", [name for name in families.every_name() if name not in families.NAMES])
def test_each_newer_family_in_transformers(nowag, shared, tmp_path, name):
    model, text = families.folder(shared, name), families.stories(shared, tmp_path / "text.txt")
    if name in ("gpt-oss", "gemma4-moe", "granite-hybrid", "qwen4-moe", "deepseek-v4"):
        assert "would work" in nowag("plan", model, "--scheme=W4A16", "--group=8", status=2).stderr
        return
    folder, ours, windows = make(
        nowag, model, text, tmp_path, "compressed-tensors", "--scheme=W8A16", "--group=8"
    )
    assert in_transformers(folder, windows) == pytest.approx(ours, rel=0.01)


@pytest.mark.parametrize("name", ["gemma4-moe", "granite-hybrid"])
def test_targets_that_serve_vllm_too(nowag, shared, tmp_path, name):
    model, text = families.folder(shared, name), families.stories(shared, tmp_path / "text.txt")
    job = stores.write_job(tmp_path / "job.yaml", {"*.experts.*": {"method": "dense"}})
    options = ["--scheme=W8A16", "--group=8", "--job", job]
    folder, ours, windows = make(nowag, model, text, tmp_path, "compressed-tensors", *options)
    assert in_transformers(folder, windows) == pytest.approx(ours, rel=0.01)
