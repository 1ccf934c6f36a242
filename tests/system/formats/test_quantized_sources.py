"""Sources that are quantized already. tests/quantized has one, with the answers of compressed-tensors."""

import json
import shutil
import struct

import gguf
import gguf_files
import numpy as np
import pytest
import runs
import stores
import synthetic

FOLDER = stores.ROOT / "tests" / "quantized"
MODEL = FOLDER / "model"
MXFP4, NVFP4 = "model.layers.1.mlp.gate_proj", "model.layers.1.mlp.up_proj"
INT4, FP8_BY_TENSOR = "model.layers.0.self_attn.q_proj", "model.layers.1.self_attn.k_proj"


def read_raw(folder):
    """Each tensor as (dtype, shape, bytes)."""
    data = (folder / "model.safetensors").read_bytes()
    start = 8 + struct.unpack("<Q", data[:8])[0]
    return {
        name: (entry["dtype"], entry["shape"], data[start:][slice(*entry["data_offsets"])])
        for name, entry in json.loads(data[8:start]).items()
        if name != "__metadata__"
    }


def write_raw(folder, tensors):
    header, data = {}, b""
    for name, (dtype, shape, stored) in tensors.items():
        header[name] = {"dtype": dtype, "shape": shape, "data_offsets": [len(data), len(data) + len(stored)]}
        data += stored
    encoded = json.dumps(header).encode()
    (folder / "model.safetensors").write_bytes(struct.pack("<Q", len(encoded)) + encoded + data)


def exported(nowag, model, tmp_path):
    nowag("import", model, tmp_path / "store")
    nowag("export", tmp_path / "store", tmp_path / "out", "--dtype=f32")
    return synthetic.read_safetensors(tmp_path / "out")


def assert_are_the_answers(tensors, names=None):
    answers = synthetic.read_safetensors(FOLDER / "weights.safetensors")
    for name in names or answers:
        # We multiply by the reciprocal of NVFP4's last factor.
        np.testing.assert_allclose(tensors[name], answers[name], rtol=3e-7 * (NVFP4 in name), err_msg=name)


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(MODEL, tmp_path / "model")


@pytest.mark.sanitize
def test_every_scheme_gives_the_weights_of_compressed_tensors(nowag, text, tmp_path):
    tensors = exported(nowag, MODEL, tmp_path)
    assert_are_the_answers(tensors)
    assert all(name.endswith(".weight") for name in tensors)
    assert "quantization_config" not in json.loads((tmp_path / "out" / "config.json").read_text())
    store = stores.package.Store(tmp_path / "store")
    assert_are_the_answers({name: store.read(name) for name in store.tensors})
    scores = [runs.perplexity(nowag, model, text) for model in (MODEL, tmp_path / "store", tmp_path / "out")]
    assert scores[0] == scores[1] == pytest.approx(scores[2], rel=1e-6)
    prompt = ["--prompt", "abc", "--tokens=8", "--temperature=0"]
    assert nowag("generate", MODEL, *prompt).stdout == nowag("generate", tmp_path / "out", *prompt).stdout


@pytest.mark.parametrize("recipe", [["--dim", 2, "--refine"], ["--method", "prune"], ["--method", "dense"]])
def test_a_folder_and_its_import_give_one_store(nowag, text, tmp_path, recipe):
    nowag("import", MODEL, tmp_path / "imported")
    hashes = []
    for source, ranks in [(MODEL, 2 if "prune" in recipe else 1), (tmp_path / "imported", 1)]:
        store = tmp_path / f"from-{source.name}"
        nowag("compress", source, store, "--calib", text, *runs.WINDOWS, *recipe, ranks=ranks)
        hashes.append([shard["hash"] for shard in stores.read_manifest(store)["shards"]])
    assert hashes[0] == hashes[1]


def test_a_config_is_planned_as_its_folder(nowag):
    options = ["--typical-core", "--ranks", 2, "--method", "dense"]
    plans = [nowag.json("plan", path, *options) for path in (MODEL, MODEL / "config.json")]
    for key in ("sent_bytes", "bits_per_weight"):
        assert plans[0][key] == plans[1][key], key


@pytest.mark.parametrize("in_config", [False, True])
def test_modelopts_names_and_factor(nowag, copy, tmp_path, in_config):
    tensors, answers = read_raw(MODEL), read_raw(synthetic.write_model(tmp_path / "dense", dense_config()))
    kept = {name: value for name, value in tensors.items() if name.startswith((NVFP4, FP8_BY_TENSOR))}
    kept[f"{NVFP4}.weight"] = kept.pop(f"{NVFP4}.weight_packed")
    factor = 1 / np.frombuffer(kept.pop(f"{NVFP4}.weight_global_scale")[2], "<f4")
    for name in (f"{NVFP4}.weight_scale_2", f"{NVFP4}.input_scale", f"{FP8_BY_TENSOR}.k_scale"):
        kept[name] = ("F32", [], factor.tobytes())
    write_raw(copy, answers | kept)
    settings = {"quant_algo": "MIXED_PRECISION", "group_size": 16, "exclude_modules": ["lm_head"]}
    quantization = {"quantization_config": settings | {"quant_method": "modelopt"}} if in_config else {}
    (copy / "config.json").write_text(json.dumps(dense_config() | quantization))
    (copy / "hf_quant_config.json").write_text(json.dumps({"quantization": settings}))
    found = exported(nowag, copy, tmp_path)
    assert_are_the_answers(found, [f"{NVFP4}.weight", f"{FP8_BY_TENSOR}.weight"])
    assert found.keys() == answers.keys()
    assert not (tmp_path / "out" / "hf_quant_config.json").exists()


def dense_config():
    config = json.loads((MODEL / "config.json").read_text())
    del config["quantization_config"]
    return config


@pytest.mark.parametrize(
    ("place", "change", "saying"),
    [
        ("top", {"quant_method": "bitsandbytes"}, "bitsandbytes"),
        ("top", {"transform_config": {"config_groups": {"R1": {"type": "hadamard"}}}}, "transform_config"),
        ("top", {"sparsity_config": {"format": "sparse-24-bitmask"}}, "sparsity_config"),
        ("top", {"novelty": 3}, "novelty"),
        ("group", {"format": "marlin-24"}, "marlin-24"),
        ("weights", {"actorder": "group"}, "actorder"),
        ("weights", {"num_bits": 3}, "num_bits"),
        ("weights", {"type": "codebook"}, "codebook"),
        ("weights", {"strategy": "token"}, "strategy"),
        ("weights", {"dynamic": True}, "dynamic"),
        ("weights", {"group_size": 4}, f"{INT4}.weight_scale"),
    ],
)
def test_a_setting_that_we_do_not_read_is_refused_by_name(nowag, copy, tmp_path, place, change, saying):
    config = json.loads((copy / "config.json").read_text())
    top = config["quantization_config"]
    group = top["config_groups"]["group_0"]
    {"top": top, "group": group, "weights": group["weights"]}[place].update(change)
    (copy / "config.json").write_text(json.dumps(config))
    stores.assert_refused(nowag, "import", copy, tmp_path / "store", saying=[saying])


@pytest.mark.sanitize
@pytest.mark.parametrize(
    ("name", "value", "saying"),
    [
        (f"{INT4}.weight_g_idx", ("I32", [32], bytes(128)), "weight_g_idx"),
        (f"{INT4}.weight_scale", None, "scales"),
        (f"{INT4}.weight_shape", ("I64", [2], struct.pack("<qq", 32, 1 << 40)), "weight_shape"),
        (f"{MXFP4}.weight_scale", ("U8", [44, 1], b"\xff" * 44), "not finite"),
        (f"{NVFP4}.weight_global_scale", ("F32", [1], bytes(4)), "not finite"),
        (f"{NVFP4}.weight_scale", ("F8_E4M3", [44, 2], b"\x7f" * 88), "not finite"),
    ],
)
def test_a_faulty_tensor_is_refused(nowag, copy, tmp_path, name, value, saying):
    write_raw(copy, {key: tensor for key, tensor in (read_raw(MODEL) | {name: value}).items() if tensor})
    stores.assert_refused(nowag, "import", copy, tmp_path / "store", saying=[name.rpartition(".")[0], saying])


@pytest.mark.parametrize(
    "setting",
    [[], ["--mix", "Q8_0"], ["--type", "Q4_0", "--refine"], ["--target-bits", 9]],
)
def test_mxfp4_reaches_a_gguf_unchanged(nowag, text, tmp_path, setting):
    if setting:
        nowag(
            "compress", MODEL, tmp_path / "store", "--calib", text, *runs.WINDOWS, "--method=gguf", *setting
        )
    else:
        nowag("import", MODEL, tmp_path / "store")
    nowag("export", tmp_path / "store", tmp_path / "model.gguf")
    tensor = gguf_files.tensors(tmp_path / "model.gguf")["blk.1.ffn_gate.weight"]
    assert tensor.tensor_type == gguf.GGMLQuantizationType.MXFP4
    assert_are_the_answers({f"{MXFP4}.weight": gguf_files.values(tensor)}, [f"{MXFP4}.weight"])


def test_a_setting_larger_than_the_source_gets_a_warning(nowag):
    def log(*setting):
        return nowag("plan", MODEL, "--typical-core", *setting).stderr

    assert "larger than in the source" in log("--mix", "Q8_0")
    assert "larger than in the source" in log("--method=prune")
    assert "larger than in the source" not in log("--dim=1", "--bits=1")


def test_a_smaller_type_replaces_mxfp4(nowag, text, tmp_path):
    """Only blocks of 256 are smaller, so the matrix is repeated to that width."""
    model = synthetic.write_model(tmp_path / "model", dense_config() | {"hidden_size": 256, "head_dim": 16})
    tensors = read_raw(model)
    del tensors[f"{MXFP4}.weight"]
    for part in ("weight_packed", "weight_scale"):
        dtype, (rows, columns), data = read_raw(MODEL)[f"{MXFP4}.{part}"]
        tensors[f"{MXFP4}.{part}"] = (dtype, [rows, 8 * columns], data * 8)
    write_raw(model, tensors)
    quantization = json.loads((MODEL / "config.json").read_text())["quantization_config"]
    gguf_files.change_json(model / "config.json", quantization_config=quantization)
    for asked, expected in {"IQ4_XS": "MXFP4", "Q3_K": "Q3_K"}.items():
        nowag(
            "compress",
            model,
            tmp_path / asked,
            "--calib",
            text,
            *runs.WINDOWS,
            "--method=gguf",
            "--type",
            asked,
        )
        nowag("export", tmp_path / asked, tmp_path / f"{asked}.gguf")
        assert gguf_files.types(tmp_path / f"{asked}.gguf")["blk.1.ffn_gate.weight"] == expected


def test_finetuning_leaves_a_kept_matrix_alone(nowag, text, tmp_path):
    job = stores.write_job(tmp_path / "job.yaml", {"*.gate_proj.weight": {"method": "dense"}})
    calibration = ["--calib", text, *runs.WINDOWS]
    nowag("compress", MODEL, tmp_path / "store", *calibration, "--dim=2", "--job", job)
    nowag("finetune", tmp_path / "store", tmp_path / "tuned", "--dense", MODEL, *calibration, "--epochs=1")
    tuned, name = stores.package.Store(tmp_path / "tuned"), f"{MXFP4}.weight"
    assert tuned.tensors[name]["encoding"] == "mxfp4"
    assert_are_the_answers({name: tuned.read(name)}, [name])


def test_a_quantized_router_and_head(nowag, text, tmp_path):
    dense = synthetic.write_model(
        tmp_path / "dense", synthetic.TINY_MIXTRAL | {"tie_word_embeddings": False}, "f32"
    )
    model, plain = shutil.copytree(dense, tmp_path / "model"), read_raw(dense)
    packed = dict(plain)
    for name, values in synthetic.read_safetensors(dense).items():
        if name.endswith((".gate.weight", "lm_head.weight")):
            scales = np.abs(values).max(axis=1, keepdims=True) / np.float32(127)
            codes = np.rint(values / scales).astype("i1")
            plain[name] = ("F32", list(values.shape), (codes * scales).tobytes())
            packed[name] = ("I8", list(values.shape), codes.tobytes())
            packed[f"{name}_scale"] = ("F32", list(scales.shape), scales.tobytes())
    write_raw(dense, plain)
    write_raw(model, packed)
    group = {"targets": ["Linear"], "weights": {"num_bits": 8, "type": "int", "strategy": "channel"}}
    quantization = {
        "quant_method": "compressed-tensors",
        "format": "int-quantized",
        "config_groups": {"0": group},
    }
    gguf_files.change_json(model / "config.json", quantization_config=quantization)
    scores = []
    for source in (dense, model):
        store, recipe = tmp_path / f"from-{source.name}", ["--mix=Q8_0", "--head=Q8_0", "--refine"]
        nowag("compress", source, store, "--calib", text, *runs.WINDOWS, *recipe)
        nowag("export", store, store.with_suffix(".gguf"))
        routers = gguf_files.tensors(store.with_suffix(".gguf"))["blk.0.ffn_gate_inp.weight"].data.tobytes()
        scores.append([runs.perplexity(nowag, source, text), runs.perplexity(nowag, store, text), routers])
    assert scores[0] == scores[1]
