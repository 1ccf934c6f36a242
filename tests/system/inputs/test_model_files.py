"""Model folders as people really have them, and folders that lie."""

import json
import os
import shutil
import struct

import numpy as np
import pytest
import synthetic
from stores import assert_refused, contents

WEIGHTS = "model.safetensors"
INDEX = "model.safetensors.index.json"
PARTS = ["model-00001-of-00002.safetensors", "model-00002-of-00002.safetensors"]
POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 1234\n"


@pytest.fixture
def model(tiny, tmp_path):
    return shutil.copytree(tiny, tmp_path / "my model é")


@pytest.fixture
def sharded(model):
    tensors = synthetic.read_safetensors(model)
    (model / WEIGHTS).unlink()
    weight_map = {name: PARTS[number % 2] for number, name in enumerate(tensors)}
    for part in PARTS:
        own = {name: array for name, array in tensors.items() if weight_map[name] == part}
        synthetic.write_safetensors(model / part, own, "bf16")
    (model / INDEX).write_text(json.dumps({"weight_map": weight_map}))
    return model


@pytest.fixture(scope="module")
def imported(nowag, tiny, tmp_path_factory):
    store = tmp_path_factory.mktemp("imported")
    nowag("import", tiny, store)
    return contents(store)


@pytest.fixture
def refuses(nowag, tmp_path):
    def check(model, *words):
        assert_refused(nowag, "import", model, tmp_path / "store", saying=words)
        assert not (tmp_path / "store").exists()

    return check


@pytest.mark.sanitize
def test_a_sharded_cache_with_stray_files_gives_the_same_store(nowag, sharded, imported, tmp_path):
    cache = tmp_path / "models--some--model"
    snapshot = cache / "snapshots" / "abc123"
    for folder in (snapshot / "original", cache / "snapshots" / "older", cache / "blobs", cache / "refs"):
        folder.mkdir(parents=True)
    (cache / "refs" / "main").write_text("abc123")
    for number, path in enumerate(sharded.iterdir()):
        shutil.copy(path, cache / "blobs" / str(number))
        (snapshot / path.name).symlink_to(f"../../blobs/{number}")
    for name in ("consolidated.safetensors", "pytorch_model.bin", "manifest.json", "._config.json", "a.h5"):
        (snapshot / name).write_text("stray")
    (snapshot / "tokenizer.model").write_text(POINTER)
    os.mkfifo(snapshot / "pipe")
    for path in (snapshot, cache):
        nowag("import", path, tmp_path / "stores" / path.name)
        assert contents(tmp_path / "stores" / path.name) == imported


def test_a_cache_with_no_chosen_snapshot_is_refused(refuses, tmp_path):
    for name in "ab":
        (tmp_path / "cache" / "snapshots" / name).mkdir(parents=True)
    refuses(tmp_path / "cache", "several snapshots")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "missing"),
        (lambda path: os.truncate(path, path.stat().st_size - 1), "cut short"),
        (lambda path: os.truncate(path, 100), "cut short"),
        (lambda path: os.truncate(path, 0), "cut short"),
        (lambda path: os.truncate(path, path.stat().st_size + 1), "too long"),
        (lambda path: path.write_text(POINTER), "git lfs pull"),
        (lambda path: (path.unlink(), path.symlink_to("nowhere")), "broken link"),
        (lambda path: (path.unlink(), os.mkfifo(path)), "no regular file"),
    ],
)
def test_a_bad_shard_is_named(refuses, sharded, spoil, cause):
    spoil(sharded / PARTS[1])
    refuses(sharded, PARTS[1], cause)


@pytest.mark.parametrize("name", ["pytorch_model.bin", "consolidated.00.pth", "model.Q4_K_M.gguf"])
def test_other_weight_formats_get_the_remedy(refuses, model, name):
    (model / WEIGHTS).rename(model / name)
    refuses(model, name, "safetensors", "save_pretrained")
    refuses(model / name, name, "safetensors")


@pytest.mark.parametrize("name", ["../outside.safetensors", "a/../../outside.safetensors", "ABSOLUTE"])
def test_an_index_may_not_leave_the_folder(refuses, sharded, name):
    outside = shutil.copy(sharded / PARTS[0], sharded.parent / "outside.safetensors")
    name = name.replace("ABSOLUTE", str(outside))
    (sharded / INDEX).write_text((sharded / INDEX).read_text().replace(PARTS[0], name))
    refuses(sharded, INDEX, "not a file inside the folder")


def test_an_index_must_be_there_and_be_true(refuses, sharded):
    (sharded / INDEX).write_text(json.dumps({"weight_map": {"absent": PARTS[0]}}))
    refuses(sharded, "absent", PARTS[0], "lacks")
    (sharded / INDEX).unlink()
    refuses(sharded, INDEX)


def tensor(shape=(2,), offsets=(0, 8), dtype="F32"):
    return {"dtype": dtype, "shape": shape, "data_offsets": offsets}


LIES = {
    "overlap": lambda: {"a": tensor(), "b": tensor()},
    "gap": lambda: {"a": tensor([1], [4, 8])},
    "disagree": lambda: {"a": tensor(offsets=[8, 0])},
    "cut short": lambda: {"a": tensor([1 << 20, 1 << 20], [0, 1 << 42])},
    "impossible": lambda: {"a": tensor([-2, -1])},
    "2^46 bytes": lambda: {"a": tensor([1 << 32, 1 << 32], [0, 0])},
    "8 dimensions": lambda: {"a": tensor([1] * 8 + [2])},
    "unknown dtype": lambda: {"a": tensor(dtype="F31")},
    "512 bytes": lambda: {"a" * 513: tensor()},
    "nested deeper": lambda: '{"a":' + "[" * 100000,
    "500000 values": lambda: '{"a":[' + "{}," * 5000000 + "{}]}",
    "duplicate": lambda: json.dumps({"a": tensor(), "b": tensor()}).replace('"b"', '"a"'),
    "not an object": lambda: "[]",
}


@pytest.mark.parametrize("cause", LIES)
def test_a_header_that_lies_is_refused(refuses, model, cause):
    header = LIES[cause]()
    text = (header if isinstance(header, str) else json.dumps(header)).encode()
    (model / WEIGHTS).write_bytes(struct.pack("<Q", len(text)) + text + bytes(8))
    refuses(model, WEIGHTS, cause)


@pytest.mark.parametrize("length", [(16 << 20) + 1, 1 << 32, (1 << 64) - 1])
def test_a_huge_header_is_not_read(refuses, model, length):
    (model / WEIGHTS).write_bytes(struct.pack("<Q", length))
    os.truncate(model / WEIGHTS, 5 << 30)
    refuses(model, WEIGHTS, "limit")


@pytest.mark.parametrize(
    ("name", "value"), [("model.layers.1.mlp.up_proj.weight", np.nan), ("model.embed_tokens.weight", -np.inf)]
)
def test_a_weight_that_is_not_finite_is_named(nowag, model, tmp_path, name, value):
    tensors = synthetic.read_safetensors(model)
    tensors[name][-1, -1] = value
    synthetic.write_safetensors(model / WEIGHTS, tensors)
    assert_refused(nowag, "import", model, tmp_path / "store", saying=[name, "NaN"])
    assert not nowag.json("info", tmp_path / "store", "--verify")["complete"]


def test_tensors_past_4_gib_are_read(nowag, tiny, model, text):
    data = (model / WEIGHTS).read_bytes()
    end = 8 + struct.unpack("<Q", data[:8])[0]
    header, hole = json.loads(data[8:end]), (1 << 32) + 1
    del header["__metadata__"]
    for entry in header.values():
        entry["data_offsets"] = [offset + hole for offset in entry["data_offsets"]]
    encoded = json.dumps({**header, "hole": tensor([hole], [0, hole], "U8")}).encode()
    with open(model / WEIGHTS, "wb") as file:
        file.write(struct.pack("<Q", len(encoded)) + encoded)
        file.seek(hole, os.SEEK_CUR)
        file.write(data[end:])
    far, near = (nowag.json("eval", path, "--text", text, "--windows", 1) for path in (model, tiny))
    assert far["perplexity"] == near["perplexity"]
