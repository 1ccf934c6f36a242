"""Exports of the schemes, decoded as their makers describe them. The opt-in tests use the makers' own
packages."""

import json
import re

import families
import numpy as np
import pytest
import stores
import synthetic

SIDES = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 1}
E2M1 = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6, -0.0, -0.5, -1, -1.5, -2, -3, -4, -6])
TYPES = {"F32": "<f4", "U8": "u1", "F8_E4M3": "u1", "I8": "i1", "U32": "u1", "I32": "<i4", "I64": "<i8"}


def e4m3(codes):
    exponent, mantissa = (codes >> 3 & 15).astype(int), codes & 7
    return (
        np.where(codes < 128, 1, -1) * np.where(exponent, 8 + mantissa, 2 * mantissa) * 2.0 ** (exponent - 10)
    )


def read_tensors(folder):
    tensors = {}
    for path in folder.glob("*.safetensors"):
        data = path.read_bytes()
        start = 8 + int.from_bytes(data[:8], "little")
        for name, header in json.loads(data[8:start]).items():
            if name != "__metadata__":
                array = np.frombuffer(
                    data[slice(*(start + end for end in header["data_offsets"]))], TYPES[header["dtype"]]
                )
                array = array.reshape(*header["shape"][:-1], -1)
                tensors[name] = e4m3(array) if header["dtype"] == "F8_E4M3" else array
    return tensors


def spread(scales, like):
    """Over the weights that share each."""
    rows = 128 if len(scales) < len(like) else 1
    return scales.repeat(rows, 0)[: len(like)].repeat(like.shape[1] // scales.shape[1], 1)


def decode_for_servers(tensors, module):
    scales = tensors[f"{module}.weight_scale"]
    if f"{module}.weight" in tensors:
        return tensors[f"{module}.weight"] * spread(scales, tensors[f"{module}.weight"])
    packed = tensors[f"{module}.weight_packed"]
    values = E2M1[np.stack([packed & 15, packed >> 4], -1).reshape(len(packed), -1)]
    scales = (
        2.0 ** (scales - 127.0)
        if scales.dtype == np.uint8
        else scales / tensors[f"{module}.weight_global_scale"]
    )
    return values * spread(scales, values)


def decode_for_mlx(tensors, module, settings):
    bits = np.unpackbits(tensors[f"{module}.weight"], axis=-1, bitorder="little")
    codes = bits.reshape(*bits.shape[:-1], -1, settings["bits"]) @ 2 ** np.arange(settings["bits"])
    scales, biases = (
        tensors[f"{module}.{part}"].repeat(settings["group_size"], -1) for part in ("scales", "biases")
    )
    return codes * scales + biases


def export(nowag, text, tmp_path, config, form, scheme, matrices):
    model, job = (
        synthetic.write_model(tmp_path / "model", config | SIDES),
        stores.write_job(tmp_path / "job.yaml", matrices),
    )
    nowag(
        "compress",
        model,
        tmp_path / "store",
        "--calib",
        text,
        "--samples=2",
        "--scheme",
        scheme,
        "--job",
        job,
    )
    result = nowag.json(
        "export",
        tmp_path / "store",
        tmp_path / "out",
        "--format",
        form,
        "--dtype=f32",
        env={"NOWAG_EXPORT_FILE_BYTES": 50000},
    )
    tensors = read_tensors(tmp_path / "out")
    assert result["tensors"] == len(tensors)
    return (
        stores.package.Store(tmp_path / "store"),
        tensors,
        json.loads((tmp_path / "out" / "config.json").read_text()),
    )


@pytest.mark.sanitize
@pytest.mark.parametrize(
    ("usual", "of_experts"), [("FP8_BLOCK", "NVFP4"), ("W8A8", "MXFP4A16"), ("NVFP4A16", "FP8_DYNAMIC")]
)
def test_a_mixture_for_servers(nowag, text, tmp_path, usual, of_experts):
    rules = {"*.experts.*": {"scheme": of_experts}}
    store, tensors, config = export(
        nowag, text, tmp_path, synthetic.TINY_MIXTRAL, "compressed-tensors", usual, rules
    )
    packed = [name for name, record in store.tensors.items() if record["encoding"] == "scheme"]
    assert len(packed) == 4 + 3 * config["num_local_experts"]
    for name in packed:
        np.testing.assert_array_equal(
            decode_for_servers(tensors, name.removesuffix(".weight")).astype("f4"), store.read(name)
        )
    assert sum(name.endswith("input_global_scale") for name in tensors) == (len(packed) - 4) * (
        of_experts == "NVFP4"
    )
    settings = config["quantization_config"]
    assert (settings["format"], list(settings["config_groups"])) == ("mixed-precision", [usual, of_experts])
    assert settings["ignore"] == ["lm_head", "model.layers.0.block_sparse_moe.gate"]
    # We read such folders as sources, by code that other tests hold to published ones.
    nowag("export", tmp_path / "out", tmp_path / "again", "--dtype=f32")
    again = synthetic.read_safetensors(tmp_path / "again")
    assert all(np.array_equal(again[name], store.read(name)) for name in packed)


@pytest.mark.sanitize
def test_a_mixture_for_mlx(nowag, text, tmp_path):
    rules = {"*.w2.*": {"scheme": "MLX5", "group": 128}, "*.w3.*": {"method": "dense"}}
    store, tensors, config = export(nowag, text, tmp_path, synthetic.TINY_MIXTRAL, "mlx", "MLX3", rules)
    settings, block = config["quantization"], "model.layers.0.block_sparse_moe"

    def decoded(module):
        return decode_for_mlx(tensors, module, settings.get(module, settings)).astype("f4")

    def stack(matrix):
        return [
            store.read(f"{block}.experts.{expert}.{matrix}.weight")
            for expert in range(config["num_local_experts"])
        ]

    for module in ("model.embed_tokens", "lm_head", "model.layers.0.self_attn.q_proj"):
        np.testing.assert_array_equal(decoded(module), store.read(f"{module}.weight"))
    np.testing.assert_array_equal(decoded(f"{block}.switch_mlp.gate_proj"), stack("w1"))
    np.testing.assert_array_equal(decoded(f"{block}.switch_mlp.down_proj"), stack("w2"))
    np.testing.assert_array_equal(tensors[f"{block}.switch_mlp.up_proj.weight"], stack("w3"))
    assert not [name for name in tensors if ".experts." in name]


def test_a_target_chooses_the_bits_of_mlx(nowag, text, tmp_path):
    model = synthetic.write_model(
        tmp_path / "model", synthetic.TINY_LLAMA | SIDES | {"intermediate_size": 2048, "num_hidden_layers": 2}
    )
    calibration, target = ["--calib", text, "--samples=4", "--seq-len=32"], 900_000
    chosen = nowag.json(
        "compress",
        model,
        tmp_path / "store",
        *calibration,
        "--scheme=MLX4",
        "--group=32",
        "--target-size",
        target,
    )
    assert len({tensor["scheme"] for tensor in chosen["tensors"]}) > 1
    assert (
        0.85 * target
        < nowag.json("export", tmp_path / "store", tmp_path / "out", "--format=mlx")["bytes"]
        <= target
    )
    nowag("info", tmp_path / "store", "--write-job", tmp_path / "job.yaml")
    again = nowag.json("compress", model, tmp_path / "again", *calibration, "--job", tmp_path / "job.yaml")
    assert again["tensors"] == chosen["tensors"]
    assert "an MLX --scheme" in nowag("plan", model, "--scheme=NVFP4", "--target-bits=5", status=2).stderr


def test_what_a_loader_cannot_take_is_refused_before_any_work(nowag, text, tmp_path):
    gpt2 = {
        "model_type": "gpt2",
        "n_embd": 128,
        "n_head": 2,
        "n_layer": 1,
        "n_positions": 32,
        "vocab_size": 258,
    }
    job = stores.write_job(tmp_path / "job.yaml", {"*.experts.1.*": {"method": "dense"}})
    for number, (config, options, saying) in enumerate(
        [
            (gpt2, ["W4A16"], "--method gguf"),
            (gpt2, ["MLX4"], "would work"),
            (synthetic.TINY_MIXTRAL | SIDES, ["NVFP4A16", "--job", job], "the same settings"),
            (synthetic.TINY_MIXTRAL | SIDES, ["MLX4", "--job", job], "the same settings"),
        ]
    ):
        model = synthetic.write_model(tmp_path / str(number), config)
        for command in (["plan", model], ["compress", model, tmp_path / "store", "--calib", text]):
            assert saying in nowag(*command, "--scheme", *options, status=2).stderr
    assert not (tmp_path / "store").exists()
    for form, saying in (("compressed-tensors", "--format mlx"), ("mlx", "cannot hold")):
        stores.assert_refused(
            nowag, "export", stores.GOLDEN / "schemes", tmp_path / "out", "--format", form, saying=[saying]
        )


@pytest.mark.parametrize(
    ("name", "modules"),
    [
        ("granite-hybrid", ["model.layers.0.mamba.in_proj", "model.layers.0.mixer.in_proj"]),
        ("gemma4-moe", [f"language_model.model.layers.{block}.self_attn.v_proj" for block in range(6)]),
    ],
)
def test_targets_cover_the_names_in_vllm(nowag, shared, tmp_path, name, modules):
    """It renames Granite's Mamba layers, and has a v_proj even where keys serve as values."""
    text = families.stories(shared, tmp_path / "text.txt")
    job = stores.write_job(tmp_path / "job.yaml", {"*.experts.*": {"method": "dense"}})
    options = ["--scheme=FP8_DYNAMIC", "--job", job, "--calib", text, "--samples=1", "--seq-len=16"]
    nowag("compress", families.folder(shared, name), tmp_path / "store", *options, "--threads=1")
    nowag("export", tmp_path / "store", tmp_path / "folder", "--format=compressed-tensors")
    config = json.loads((tmp_path / "folder" / "config.json").read_text())["quantization_config"]
    (group,) = config["config_groups"].values()
    patterns = [target.removeprefix("re:") for target in group["targets"]]
    assert [module for module in modules if not any(re.fullmatch(each, module) for each in patterns)] == []
