"""vLLM's own config parser and weight loader take our compressed-tensors folders. Nothing is served.

vLLM pins another PyTorch and much that only a GPU needs, so it comes from a folder of its own, $NOWAG_VLLM,
which is otherwise installed into the user's cache.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import families
import numpy as np
import pytest
import safetensors.torch
import stores
import synthetic
import torch
from compressed_tensors.compressors import BaseCompressor
from compressed_tensors.quantization import QuantizationConfig

FOR_SERVERS = ["W4A16", "W8A16", "W8A8", "FP8_DYNAMIC", "FP8_BLOCK", "NVFP4", "NVFP4A16", "MXFP4A16"]
SIDES = {"hidden_size": 256, "intermediate_size": 512, "num_hidden_layers": 2}
CONFIGS = {"dense": synthetic.TINY_LLAMA | SIDES, "experts": synthetic.TINY_MIXTRAL | SIDES}
NOTHING = "^$"
WITHOUT_DEPENDENCIES = [
    "torchvision",
    "opencv-python-headless",
    "vllm==0.36.0",
    "xgrammar==0.2.9",
    "apache-tvm-ffi",
]
IMPORTED_BY_VLLM = [
    *["blake3", "cachetools", "cbor2", "einops", "fastapi", "ijson", "jsonschema", "llguidance"],
    *["mistral_common", "msgspec", "openai", "oss-harmony", "partial-json-parser", "pillow", "py-cpuinfo"],
    *["prometheus_client", "pybase64", "python-json-logger", "pyzmq", "tiktoken", "uvloop", "meteorjson"],
]


def install(folder):
    if not (folder / "installed").exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--upgrade", "--target", folder]
        subprocess.run([*pip, *IMPORTED_BY_VLLM], check=True)
        subprocess.run([*pip, "--no-deps", *WITHOUT_DEPENDENCIES], check=True)
        (folder / "installed").touch()
    return str(folder)


@pytest.fixture(scope="module")
def load_in_vllm(tmp_path_factory):
    """Gives the parameters of vLLM's model for a folder."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "nowag" / "vllm"
    environment = os.environ | {"PYTHONPATH": os.environ.get("NOWAG_VLLM") or install(cache)}
    environment |= {"VLLM_CACHE_ROOT": str(tmp_path_factory.mktemp("vllm")), "HF_HUB_OFFLINE": "1"}
    command = [sys.executable, Path(stores.__file__).with_name("vllm_loader.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as loader:

        def load(folder, excused=NOTHING):
            print(folder, file=loader.stdin, flush=True)
            answer = json.loads(loader.stdout.readline() or '"it has ended"')
            if isinstance(answer, str):
                raise RuntimeError(answer)
            assert [name for name in answer if not re.search(excused, name)] == [], "not loaded"
            return safetensors.torch.load_file(f"{folder}.loaded")

        yield load


def make(nowag, model, text, tmp_path, *options):
    store, folder = tmp_path / "store", tmp_path / "folder"
    nowag("compress", model, store, "--calib", text, "--samples=2", "--seq-len=64", "--threads=1", *options)
    nowag("export", store, folder, "--format=compressed-tensors", "--dtype=bf16")
    return folder


def packed_layers(parameters):
    """The name and the parameters of each, with a stack of experts taken apart."""
    for stem in [name.removesuffix("weight_scale") for name in parameters if name.endswith("weight_scale")]:
        state = {
            name.removeprefix(stem): value for name, value in parameters.items() if name.startswith(stem)
        }
        if not stem.endswith("_"):
            yield stem, state
            continue
        for expert in range(len(state["weight_scale"])):
            yield f"{stem}{expert}", {name: value[expert] for name, value in state.items()}


def decode(state, groups):
    """By compressed-tensors, under the config group whose form the parameters have."""
    codes = state.get("weight_packed", state.get("weight"))
    formats = {torch.int32: "pack-", torch.int8: "int-", torch.float8_e4m3fn: "float-"}
    start = formats.get(codes.dtype, "nvfp4-" if "weight_global_scale" in state else "mxfp4-")
    (group,) = (group for group in groups if group.format.startswith(start))
    state = {name: value for name, value in state.items() if name.startswith("weight")}
    if "weight_global_scale" in state:
        # vLLM's kernels take one for a joined layer.
        (shared,) = state["weight_global_scale"].unique()
        state["weight_global_scale"] = shared[None]
    elif codes.dtype != torch.uint8:
        state["weight_scale"] = state["weight_scale"].float()
    if "weight_shape" in state:  # of which vLLM keeps only the last part's
        state["weight_shape"] = torch.tensor([len(codes), codes.shape[1] * 32 // group.weights.num_bits])
    return (
        BaseCompressor.get_value_from_registry(group.format)
        .decompress(state, group)["weight"]
        .float()
        .numpy()
    )


def loaded_weights(load_in_vllm, folder, excused):
    parameters = load_in_vllm(folder, excused)
    config = json.loads((folder / "config.json").read_text())["quantization_config"]
    groups = QuantizationConfig.model_validate(config).config_groups.values()
    return {name: decode(state, groups) for name, state in packed_layers(parameters)}


def check_tiny_model(load_in_vllm, folder, kind, excused=NOTHING):
    """Each of vLLM's layers holds our matrices, in its order."""
    layers = {"qkv_proj.": ["q_proj", "k_proj", "v_proj"], "o_proj.": ["o_proj"]}
    if kind == "dense":
        layers |= {"gate_up_proj.": ["gate_proj", "up_proj"], "down_proj.": ["down_proj"]}
    for expert in range(CONFIGS[kind].get("num_local_experts", 0)):
        layers |= {f"w13_{expert}": [f"{expert}.w1", f"{expert}.w3"], f"w2_{expert}": [f"{expert}.w2"]}
    loaded = loaded_weights(load_in_vllm, folder, excused)
    store = stores.package.Store(folder.with_name("store"))
    assert len(loaded) == len(layers) * SIDES["num_hidden_layers"]
    for name, found in loaded.items():
        block = re.match(r"model\.layers\.\d+\.", name)[0]
        (parts,) = (parts for ending, parts in layers.items() if name.endswith(f".{ending}"))
        ours = [
            store.read(each)
            for part in parts
            for each in store.tensors
            if each.startswith(block) and each.endswith(f".{part}.weight")
        ]
        np.testing.assert_array_equal(found, np.concatenate(ours), err_msg=name)


@pytest.mark.parametrize("kind", CONFIGS)
@pytest.mark.parametrize("scheme", FOR_SERVERS)
def test_each_scheme(nowag, load_in_vllm, text, tmp_path, scheme, kind):
    model = synthetic.write_model(tmp_path / "model", CONFIGS[kind])
    # vLLM gives NVFP4 experts the scales of inputs even if those are not rounded.
    excused = r"w\d+_input_global_scale" if scheme == "NVFP4A16" else NOTHING
    check_tiny_model(load_in_vllm, make(nowag, model, text, tmp_path, "--scheme", scheme), kind, excused)


def test_experts_and_attention_in_different_schemes(nowag, load_in_vllm, text, tmp_path):
    model = synthetic.write_model(tmp_path / "model", CONFIGS["experts"])
    job = stores.write_job(tmp_path / "job.yaml", {"*.experts.*": {"scheme": "NVFP4"}})
    folder = make(nowag, model, text, tmp_path, "--scheme=FP8_DYNAMIC", "--job", job)
    check_tiny_model(load_in_vllm, folder, "experts")


def test_a_missing_scale_is_noticed(nowag, load_in_vllm, text, tmp_path):
    model = synthetic.write_model(tmp_path / "model", CONFIGS["dense"])
    folder = make(nowag, model, text, tmp_path, "--scheme=NVFP4")
    tensors = safetensors.torch.load_file(folder / "model.safetensors")
    del tensors["model.layers.1.mlp.down_proj.input_global_scale"]
    safetensors.torch.save_file(tensors, folder / "model.safetensors")
    with pytest.raises(AssertionError, match=r"(?s)not loaded.*input_global_scale"):
        load_in_vllm(folder)


# We refuse the first two. vLLM wants an image processor for the third, and a GPU to build the fourth.
LEFT_OUT = ["qwen4-moe", "deepseek-v4", "qwen4", "glm-dsa"]
WITH_DENSE_EXPERTS = ["gpt-oss", "gemma4-moe", "granite-moe", "granite-hybrid"]


@pytest.mark.parametrize("scheme", ["FP8_DYNAMIC", "NVFP4"])
@pytest.mark.parametrize("name", [name for name in families.every_name() if name not in LEFT_OUT])
def test_each_family(nowag, load_in_vllm, shared, tmp_path, name, scheme):
    """vLLM joins and renames matrices in each family's own way, so their rows are compared in any order."""
    model, text = families.folder(shared, name), families.stories(shared, tmp_path / "text.txt")
    if scheme == "NVFP4" and name in ("gemma2", "gemma3", "deepseek-v3", "qwen2-moe"):
        pytest.skip("groups of 16 do not divide its widths")
    # With a second scheme, the config must name each layer as vLLM does.
    matrices = {"*layers.0.*": {"scheme": "W8A8"}} if scheme == "FP8_DYNAMIC" else {}
    if name in WITH_DENSE_EXPERTS:
        matrices = {"*layers.0.self_attn.*": {"scheme": "W8A8"}} if name != "granite-hybrid" else {}
        matrices["*.experts.*"] = {"method": "dense"}
    job = ["--job", stores.write_job(tmp_path / "job.yaml", matrices)] if matrices else []
    options = ["--scheme", scheme, *job]
    # Its check misses what was loaded under another name, as Qwen2's shared experts are.
    loaded = loaded_weights(
        load_in_vllm, make(nowag, model, text, tmp_path, *options), r"\._shared_experts\."
    )
    store = stores.package.Store(tmp_path / "store")
    found = {row.tobytes() for matrix in loaded.values() for row in matrix + 0.0}
    packed = [
        name for name, record in store.tensors.items() if record["encoding"] not in ("dense", "raw", "mxfp4")
    ]
    assert len(packed) >= 4
    assert [name for name in packed if not {row.tobytes() for row in store.read(name) + 0.0} <= found] == []
