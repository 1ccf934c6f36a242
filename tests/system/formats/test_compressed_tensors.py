"""`export --format compressed-tensors`. The opt-in tests load its checkpoints in transformers."""

import json

import numpy as np
import pytest
import synthetic
from stores import GOLDEN, assert_refused, contents, write_job

PACKED = ["--format", "compressed-tensors"]
LLAMA = synthetic.TINY_LLAMA | {"num_hidden_layers": 2}
WIDE = LLAMA | {"hidden_size": 128, "intermediate_size": 256}


@pytest.fixture
def make(nowag, text, tmp_path):
    def make_store(config, *options, matrices=None):
        model, store = synthetic.write_model(tmp_path / "model", config), tmp_path / "store"
        job = ["--job", write_job(tmp_path / "job.yaml", matrices)] if matrices else []
        nowag("compress", model, store, "--calib", text, "--samples", 1, "--method", "int", *options, *job)
        return store

    return make_store


def scheme_of(folder):
    return json.loads((folder / "config.json").read_text())["quantization_config"]


def unpack(folder):
    """The weights of a checkpoint, as its config says to read them."""
    tensors, scheme = synthetic.read_safetensors(folder), scheme_of(folder)
    groups = {name: group for group in scheme["config_groups"].values() for name in group["targets"]}
    for module in [name.removesuffix(".weight_packed") for name in tensors if name.endswith("_packed")]:
        assert module not in scheme["ignore"]
        settings = (groups.get(module) or groups["Linear"])["weights"]
        words, scales, shape = (
            tensors.pop(f"{module}.weight_{part}") for part in ("packed", "scale", "shape")
        )
        bits, (rows, columns) = settings["num_bits"], shape
        assert (words.dtype, shape.dtype, words.shape) == ("<i4", "<i8", (rows, -(-columns * bits // 32)))
        codes = (words[:, :, None] >> np.arange(0, 32, bits) & (1 << bits) - 1).reshape(rows, -1)
        assert not codes[:, columns:].any()
        integers = (codes[:, :columns] - (1 << bits - 1)).astype(np.float32)
        tensors[f"{module}.weight"] = integers * scales.repeat(settings["group_size"], axis=1)
    return tensors


def assert_holds_the_store(nowag, folder, store, tolerance=0.0):
    nowag("export", store, store.with_name("dense"), "--dtype", "f32")
    expected, found = synthetic.read_safetensors(store.with_name("dense")), unpack(folder)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=tolerance, atol=tolerance / 1000, err_msg=name)


@pytest.mark.sanitize
@pytest.mark.parametrize("bits", [4, 8])
def test_rows_that_end_inside_a_word(nowag, make, tmp_path, bits):
    store = make(
        LLAMA | {"hidden_size": 60, "head_dim": 10, "intermediate_size": 35}, "--bits", bits, "--group", 5
    )
    nowag("export", store, tmp_path / "out", *PACKED)
    assert_holds_the_store(nowag, tmp_path / "out", store)


def test_the_defaults_are_what_vllm_takes(nowag, make, tmp_path):
    store, out = make(WIDE), tmp_path / "out"
    assert nowag("export", store, out, *PACKED, "--quiet").stderr == ""
    assert_holds_the_store(nowag, out, store)
    scheme = scheme_of(out)
    (group,) = scheme["config_groups"].values()
    assert (scheme["quant_method"], scheme["format"]) == ("compressed-tensors", "pack-quantized")
    assert (group["targets"], scheme["ignore"]) == (["Linear"], ["lm_head"])
    assert (group["weights"]["num_bits"], group["weights"]["group_size"]) == (4, 128)
    assert (out / "tokenizer.json").read_bytes() == (tmp_path / "model" / "tokenizer.json").read_bytes()


@pytest.mark.sanitize
def test_mixed_settings_name_their_modules(nowag, make, tmp_path):
    matrices = {"*.down_proj.*": {"bits": 8, "group": 64}, "*.1.*.o_proj.*": {"method": "dense"}}
    store, out = make(WIDE, matrices=matrices), tmp_path / "out"
    process = nowag("export", store, out, *PACKED, "--quiet", env={"NOWAG_EXPORT_FILE_BYTES": 20000})
    assert process.stderr == ""
    assert_holds_the_store(nowag, out, store)
    assert scheme_of(out)["ignore"] == ["lm_head", "model.layers.1.self_attn.o_proj"]
    assert [len(group["targets"]) for group in scheme_of(out)["config_groups"].values()] == [11, 2]
    files = json.loads((out / "model.safetensors.index.json").read_text())["weight_map"]
    for name, file in files.items():
        assert name in synthetic.read_safetensors(out / file)
        assert files[name.replace("_scale", "_packed").replace("_shape", "_packed")] == file


@pytest.mark.parametrize(("tied", "dtype"), [(True, "f32"), (False, "f16")])
def test_packed_tables_are_widened(nowag, make, tmp_path, tied, dtype):
    store = make(
        LLAMA | {"tie_word_embeddings": tied}, "--group", 32, "--embeddings", "Q4_0", "--head", "Q4_0"
    )
    out = tmp_path / "out"
    lines = nowag("export", store, out, *PACKED, "--dtype", dtype).stderr.splitlines()
    assert sum("Q4_0" in line and "written dense" in line for line in lines) == (1 if tied else 2)
    assert_holds_the_store(nowag, out, store, tolerance=0 if dtype == "f32" else 1e-3)
    types = {array.dtype for array in synthetic.read_safetensors(out).values() if array.dtype.kind == "f"}
    assert types == {np.dtype(synthetic.STORED_TYPES[dtype])}
    assert json.loads((out / "config.json").read_text())["torch_dtype"] == synthetic.TORCH_NAMES[dtype]


@pytest.mark.parametrize(
    ("config", "group", "matrices", "cause"),
    [
        (WIDE, 128, {"*.v_proj.*": {"bits": 8}}, "v_proj.weight (int8, group 128)"),
        (WIDE, 128, {"*.gate_proj.*": {"method": "dense"}}, "the same settings"),
    ],
)
def test_one_warning_of_what_vllm_does_not_take(nowag, make, tmp_path, config, group, matrices, cause):
    store = make(config, "--group", group, matrices=matrices)
    (line,) = nowag("export", store, tmp_path / "out", *PACKED, "--quiet").stderr.splitlines()
    assert "vLLM" in line and cause in line


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("dense", ["no integer matrices", "--method int"]),
        ("two-of-four", ["q_proj", "sparse", "--method int"]),
        ("blocks", ["q_proj", ".gguf"]),
    ],
)
def test_other_stores_are_refused(nowag, tmp_path, name, words):
    assert_refused(nowag, "export", GOLDEN / name, tmp_path / "out", *PACKED, saying=words)
    assert not (tmp_path / "out").exists()


def test_gpt2_is_refused_by_name(nowag, make, tmp_path):
    config = {"model_type": "gpt2", "n_embd": 32, "n_head": 2, "n_layer": 1, "n_positions": 32}
    store = make(config | {"vocab_size": 258}, "--group", 32)
    assert_refused(nowag, "export", store, tmp_path / "out", *PACKED, saying=["c_attn", "Conv1D", "gguf"])


def test_a_rerun_resumes_and_another_format_needs_overwrite(nowag, make, tmp_path):
    store, out, small_files = make(WIDE), tmp_path / "out", {"NOWAG_EXPORT_FILE_BYTES": 100000}
    nowag("export", store, out, *PACKED, env=small_files)
    finished, (kept, *_, lost) = contents(out), sorted(out.glob("*.safetensors"))
    inode = kept.stat().st_ino
    lost.rename(f"{lost}.partial")
    (out / "config.json").unlink()
    nowag("export", store, out, *PACKED, env=small_files)
    assert contents(out) == finished and kept.stat().st_ino == inode

    assert_refused(nowag, "export", store, out, saying=["format", "--overwrite"])
    nowag("export", store, out, "--format", "dense", "--overwrite")
    nowag("export", store, tmp_path / "default")
    assert contents(out) == contents(tmp_path / "default")
