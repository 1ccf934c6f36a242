"""A dense export has the tensors of a family as it is published, however a store holds them."""

import json

import families
import gguf
import numpy as np
import pytest
import runs
import synthetic
from safetensors import deserialize

EXPERTS = "model.layers.1.mlp.experts."


def round_trip(nowag, model, tmp_path):
    nowag("import", model, tmp_path / "store")
    nowag("export", tmp_path / "store", tmp_path / "out")
    return tmp_path / "out"


@pytest.mark.parametrize(
    "name", ["granite-hybrid", "qwen3-5-moe", "gemma4", "gemma4-moe", "nemotron-h", "qwen4-moe"]
)
def test_every_tensor_comes_back(nowag, shared, tmp_path, name):
    model = families.folder(shared, name)
    given, found = map(synthetic.read_safetensors, (model, round_trip(nowag, model, tmp_path)))
    assert found.keys() == given.keys()
    for key, values in given.items():
        np.testing.assert_array_equal(found[key], values, err_msg=key, strict=True)


@pytest.mark.parametrize("name", ["gpt-oss", "kimi-k2-5", "deepseek-v4"])
def test_a_quantized_family_is_exported_dense(nowag, shared, tmp_path, name):
    model = families.folder(shared, name)
    out = round_trip(nowag, model, tmp_path)
    assert "quantization_config" not in (out / "config.json").read_text()
    assert not [
        key for key in synthetic.read_safetensors(out) if key.endswith(("_scales", "_packed", ".scale"))
    ]
    nowag("export", tmp_path / "store", tmp_path / "exact", "--dtype=f32")
    text = families.stories(shared, tmp_path / "text.txt")
    expected = json.loads((model / "reference.json").read_text())["perplexity"]
    assert runs.perplexity(nowag, tmp_path / "exact", text, 128, 8) == pytest.approx(expected, rel=1e-4)


@pytest.mark.sanitize
def test_gpt_oss_has_the_same_experts_in_either_form(nowag, shared, tmp_path):
    """The answers are those of the gguf package, on blocks that are rearranged here."""
    model = families.folder(shared, "gpt-oss")
    stored = dict(deserialize((model / "model.safetensors").read_bytes()))
    dense = round_trip(nowag, model, tmp_path)
    found = synthetic.read_safetensors(dense)
    for stack in ("gate_up_proj", "down_proj"):
        codes, scales = (
            np.frombuffer(part["data"], "u1").reshape(part["shape"])
            for part in (stored[f"{EXPERTS}{stack}_blocks"], stored[f"{EXPERTS}{stack}_scales"])
        )
        codes = np.stack([codes & 15, codes >> 4], -1).reshape(*scales.shape, 32)
        blocks = np.concatenate([scales[..., None], codes[..., :16] | codes[..., 16:] << 4], -1)
        expected = gguf.dequantize(blocks.reshape(*scales.shape[:2], -1), gguf.GGMLQuantizationType.MXFP4)
        np.testing.assert_array_equal(found[EXPERTS + stack], expected.swapaxes(1, 2))
        assert found[f"{EXPERTS}{stack}_bias"].shape == scales.shape[:2]
    again = synthetic.read_safetensors(round_trip(nowag, dense, tmp_path / "again"))
    assert all(np.array_equal(again[key], values) for key, values in found.items())
