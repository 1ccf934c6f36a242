"""FP8 sources travel packed, and count as the f32 matrices that they stand for."""

import json
import struct

import families
import numpy as np
import pytest
import runs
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


@pytest.mark.parametrize("recipe", [["--dim", 2], ["--method", "prune"], ["--method", "dense"]])
def test_packed_and_widened_sources_give_one_store(nowag, shared, text, tmp_path, recipe):
    model = families.folder(shared, "fp8")
    nowag("import", model, tmp_path / "widened")
    manifests = []
    for source, ranks in [(model, 2 if "prune" in recipe else 1), (tmp_path / "widened", 1)]:
        store = tmp_path / f"from-{source.name}"
        nowag("compress", source, store, "--calib", text, *runs.WINDOWS, *recipe, ranks=ranks)
        manifests.append(stores.read_manifest(store))
    packed, widened = ([shard["hash"] for shard in manifest["shards"]] for manifest in manifests)
    assert packed == widened
    assert {manifest["settings"]["origin"] for manifest in manifests} == {
        "5a288395031fc6c0"
    }  # as c4f9f02 has it


def test_a_config_is_planned_as_its_folder(nowag, shared, tmp_path):
    model = families.folder(shared, "fp8")
    (tmp_path / "config.json").write_bytes((model / "config.json").read_bytes())
    options = ["--typical-core", "--ranks", 2, "--method", "prune"]
    plans = [nowag.json("plan", path, *options) for path in (model, model / "config.json", tmp_path)]
    for key in ("peak_bytes_per_rank", "sent_bytes", "bits_per_weight"):
        assert len({plan[key] for plan in plans}) == 1, key


def test_integer_scales_have_the_type_of_the_config(nowag, shared, text, tmp_path):
    model, recipe = families.folder(shared, "fp8"), ["--method", "int", "--group", 16]
    store = nowag.json("compress", model, tmp_path / "store", "--calib", text, *runs.WINDOWS, *recipe)
    plan = nowag.json("plan", model / "config.json", "--typical-core", *recipe)
    assert store["bits_per_weight"] == plan["bits_per_weight"] == 5


def test_a_nan_code_is_refused(nowag, shared, text, tmp_path):
    model = families.changed(shared, "fp8", tmp_path / "model")
    data = bytearray((model / "model.safetensors").read_bytes())
    start = 8 + struct.unpack("<Q", data[:8])[0]
    data[start + json.loads(data[8:start])[NAME]["data_offsets"][1] - 1] = 0xFF
    (model / "model.safetensors").write_bytes(data)
    stores.assert_refused(nowag, "eval", model, "--text", text, "--windows=1", saying=[NAME, "NaN"])
