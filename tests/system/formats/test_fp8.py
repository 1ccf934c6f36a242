"""FP8 sources are widened as they are read."""

import json
import struct

import families
import numpy as np
import pytest
import stores
import synthetic

NAME = "model.layers.1.mlp.down_proj.weight"


def widened(path):
    data = path.read_bytes()
    start = 8 + struct.unpack("<Q", data[:8])[0]
    header = json.loads(data[8:start])

    def array(name, dtype):
        first, end = header[name]["data_offsets"]
        return np.frombuffer(data[start + first : start + end], dtype).reshape(header[name]["shape"])

    codes = array(NAME, "u1")
    # e4m3 is the top of an f16, but for the exponent's width and bias.
    values = ((codes & 127).astype("<u2") << 7 | (codes >> 7).astype("<u2") << 15).view("<f2").astype(
        "f4"
    ) * 256
    scales = array(NAME + "_scale_inv", "<f4").repeat(128, 0).repeat(128, 1)
    return values * scales[: len(codes), : codes.shape[1]]


def test_perplexity(nowag, shared, tmp_path):
    model, text = families.folder(shared, "fp8"), families.stories(shared, tmp_path / "text.txt")
    ours = nowag.json("eval", model, "--text", text, "--seq-len=128", "--windows=8")["perplexity"]
    assert ours == pytest.approx(json.loads((model / "reference.json").read_text())["perplexity"], rel=1e-5)


def test_a_store_and_its_export_are_plain(nowag, shared, tmp_path):
    model = families.folder(shared, "fp8")
    nowag("import", model, tmp_path / "store")
    nowag("export", tmp_path / "store", tmp_path / "out")
    tensors = synthetic.read_safetensors(tmp_path / "out")
    assert np.array_equal(tensors[NAME], widened(model / "model.safetensors"))
    assert not [name for name in tensors if "scale" in name]
    assert "quantization_config" not in json.loads((tmp_path / "out" / "config.json").read_text())


@pytest.mark.parametrize("sides", [[64, 128], [128], [0, 128], None])
def test_a_wrong_block_size_is_refused(nowag, shared, tmp_path, sides):
    quantization = {"quant_method": "fp8", "weight_block_size": sides}
    model = families.changed(shared, "fp8", tmp_path / "model", quantization_config=quantization)
    stores.assert_refused(nowag, "import", model, tmp_path / "store", saying=["weight_block_size"])
