"""Import, export and info: what they keep, what they survive and what they refuse."""

import itertools
import json
import os
import shutil
import signal
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import safetensors.numpy
import synthetic
from stores import GOLDEN, assert_refused, contents, flip, forge, package, read_manifest

ONE_BLOCK = {**synthetic.TINY_LLAMA, "num_hidden_layers": 1}
GPT2 = {"model_type": "gpt2", "n_embd": 24, "n_head": 2, "n_layer": 1, "n_positions": 32, "vocab_size": 260}
UP = "model.layers.0.mlp.up_proj.weight"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return synthetic.write_model(tmp_path_factory.mktemp("model"), ONE_BLOCK)


@pytest.fixture(scope="module")
def finished(nowag, model, tmp_path_factory):
    """The outputs of undisturbed runs, by command."""
    folder = tmp_path_factory.mktemp("finished")
    nowag("import", model, folder / "import")
    nowag("export", folder / "import", folder / "export")
    return {command: folder / command for command in ("import", "export")}


@pytest.fixture
def store(finished, tmp_path):
    return shutil.copytree(finished["import"], tmp_path / "store")


@pytest.fixture(params=["import", "export"])
def job(request, model, finished, tmp_path):
    """A command, its input, and a new output."""
    return request.param, model if request.param == "import" else finished["import"], tmp_path / "out"


def assert_same_tensors(found, expected):
    assert found.keys() == expected.keys()
    for name, array in expected.items():
        assert found[name].dtype == array.dtype and np.array_equal(found[name], array), name


@pytest.mark.sanitize
@pytest.mark.parametrize("dtype", ["f32", "f16", "bf16"])
def test_import_and_export_lose_nothing(nowag, tmp_path, dtype):
    model = synthetic.write_model(tmp_path / "model", {**ONE_BLOCK, "vocab_size": 20001}, dtype)
    for name, text in {"generation_config.json": "{}", "LICENSE.txt": "", "chat_template.jinja": "é"}.items():
        (model / name).write_text(text)
    tensors, side_files = synthetic.read_safetensors(model), contents(model)
    del side_files["model.safetensors"]
    (model / "pytorch_model.bin").write_text("other weights")

    info = nowag.json("import", model, tmp_path / "store", "--threads", 2)
    assert (info["complete"], info["blocks_done"], len(info["tensors"])) == (True, 1, 7)
    assert info["bits_per_weight"] == (32 if dtype == "f32" else 16)
    assert info["bytes"] == sum(map(len, contents(tmp_path / "store").values()))
    nowag("import", model, tmp_path / "again", "--threads", 1)
    assert contents(tmp_path / "again") == contents(tmp_path / "store")

    datasets = {}
    for path in (tmp_path / "store").glob("*.h5"):
        with h5py.File(path) as file:
            datasets |= {name: dataset[:] for name, dataset in file.items()}
    assert datasets["config.json.file"].tobytes() == side_files["config.json"]
    assert_same_tensors({name: datasets[f"{name}.values"] for name in tensors}, tensors)

    result = nowag.json("export", tmp_path / "store", tmp_path / "out")
    exported = contents(tmp_path / "out")
    assert result == {"bytes": sum(map(len, exported.values())), "tensors": 12, "files": len(exported)}
    assert_same_tensors(synthetic.read_safetensors(tmp_path / "out"), tensors)
    del exported["model.safetensors"]
    assert exported == side_files


def test_other_tensors_travel_unchanged(nowag, tmp_path):
    model = synthetic.write_model(tmp_path / "model", GPT2, "f32")
    tensors = synthetic.read_safetensors(model) | {
        "transformer.h.0.attn.bias": np.tri(32, dtype=bool)[None, None],
        "odd/name%2F": np.arange(3),
        "zeros": np.zeros((2049, 4096), "f2"),
        "empty": np.zeros((0, 3), "f4"),
    }
    obsolete = {"transformer.h.0.attn.masked_bias": np.array(-1e4, "f4")}
    safetensors.numpy.save_file(tensors | obsolete, model / "model.safetensors")
    nowag("import", model, tmp_path / "store")
    nowag("export", tmp_path / "store", tmp_path / "out")
    assert_same_tensors(safetensors.numpy.load_file(tmp_path / "out" / "model.safetensors"), tensors)
    reader = package.Store(tmp_path / "store")
    for name, array in tensors.items():
        assert np.array_equal(reader.read(name), array), name


def test_a_large_export_has_an_index_and_the_dtype_asked_for(nowag, model, store, tmp_path):
    out = tmp_path / "out"
    nowag("export", store, out, "--dtype", "f16", env={"NOWAG_EXPORT_FILE_BYTES": 60000})
    index, tensors = json.loads((out / "model.safetensors.index.json").read_text()), {}
    for path in out.glob("model-*.safetensors"):
        part = safetensors.numpy.load_file(path)
        assert {index["weight_map"][name] for name in part} == {path.name}
        tensors |= part
    assert len(set(index["weight_map"].values())) > 2
    assert index["metadata"]["total_size"] == sum(array.nbytes for array in tensors.values())
    assert_same_tensors(
        tensors, {name: x.astype("f2") for name, x in synthetic.read_safetensors(model).items()}
    )
    config = json.loads((model / "config.json").read_text())
    assert json.loads((out / "config.json").read_text()) == config | {"torch_dtype": "float16"}

    assert_refused(nowag, "export", store, out, saying=["--overwrite"])
    nowag("export", store, out, "--overwrite")
    assert contents(out).keys() == contents(model).keys()


def test_a_value_too_large_for_f16_is_named(nowag, model, tmp_path):
    large = shutil.copytree(model, tmp_path / "large")
    tensors = synthetic.read_safetensors(large)
    tensors[UP][3, 4] = -65520
    synthetic.write_safetensors(large / "model.safetensors", tensors)
    nowag("import", large, tmp_path / "store")
    assert_refused(
        nowag, "export", tmp_path / "store", tmp_path / "out", "--dtype", "f16", saying=[UP, "f16"]
    )
    assert contents(tmp_path / "out") == {}


def test_a_kill_at_any_step_is_taken_up(nowag, job, finished, fault):
    command, _, out = job
    expected = contents(finished[command])
    for step in itertools.count(1):
        shutil.rmtree(out, ignore_errors=True)
        if nowag(*job, env=fault("kill", step, out), status=None).returncode != -signal.SIGKILL:
            break
        if (out / "config.json").exists():
            assert contents(out).items() >= expected.items()
        nowag(*job)
        assert contents(out) == expected, step
    assert step > 8


def test_a_kill_while_overwriting_is_taken_up(nowag, job, finished, fault):
    command, _, out = job
    # Once the old files are gone, the steps are those of a new output.
    for step in range(1, 6):
        shutil.rmtree(out, ignore_errors=True)
        if command == "import":
            shutil.copytree(GOLDEN / "vq", out)
        else:
            nowag("export", GOLDEN / "vq", out)
        nowag(*job, "--overwrite", env=fault("kill", step, out), status=-signal.SIGKILL)
        nowag(*job, "--overwrite")
        assert contents(out) == contents(finished[command]), step


def test_a_full_disk_is_reported_and_survived(nowag, job, finished, fault):
    command, _, out = job
    for step in itertools.count(1, 5):
        shutil.rmtree(out, ignore_errors=True)
        process = nowag(*job, "--quiet", env=fault("full", step, out), status=None)
        if process.returncode == 0:
            break
        assert (process.returncode, len(process.stderr.splitlines())) == (1, 1), process.stderr
        assert "No space left" in process.stderr and str(out) in process.stderr
        assert not list(out.glob("*.partial"))
        nowag(*job)
        assert contents(out) == contents(finished[command]), step
    assert step > 10


@pytest.mark.parametrize(
    "name", ["notes.txt", "manifest.json", "rest.h5", "config.json", "model.safetensors"]
)
def test_a_folder_with_someones_file_is_refused(nowag, job, name):
    out = job[2]
    out.mkdir()
    (out / name).write_text('{"mine": 1}')
    assert_refused(nowag, *job, "--overwrite", saying=[name])
    assert contents(out) == {name: b'{"mine": 1}'}


def test_overwriting_spares_the_input_and_what_the_user_added(nowag, job, finished, tmp_path):
    command, source, out = job
    (tmp_path / "alias").symlink_to(source)
    assert_refused(nowag, command, source, tmp_path / "alias", "--overwrite", saying=["also the input"])
    shutil.copytree(finished[command], out)
    (out / "tokenizer.json").write_text("mine")
    before = contents(out)
    assert_refused(nowag, *job, "--overwrite", saying=["tokenizer.json"])
    assert contents(out) == before


def test_one_changed_weight_makes_another_model(nowag, model, store, tmp_path):
    other = shutil.copytree(model, tmp_path / "other")
    flip(other / "model.safetensors", -5000)
    assert_refused(nowag, "import", other, store, saying=["model was", "--overwrite"])


@pytest.mark.parametrize("name", ["block-0000.h5", "rest.h5", "manifest.json"])
@pytest.mark.parametrize(
    "spoil", [lambda path: flip(path, 9), lambda path: os.truncate(path, 0), Path.unlink]
)
def test_damage_is_refused_by_readers_and_mended_by_a_rerun(nowag, model, store, finished, name, spoil):
    spoil(store / name)
    assert_refused(nowag, "info", store, "--verify", saying=[name])
    assert_refused(nowag, "export", store, store.with_name("out"), saying=[name])
    with pytest.raises(package.StoreError, match=name):
        reader = package.Store(store)
        [reader.read(tensor) for tensor in reader.tensors]
    (store / "job.log").write_text("mine")
    nowag("import", model, store)
    assert contents(store) == contents(finished["import"]) | {"job.log": b"mine"}


def virtual(file, name, shape):
    layout = h5py.VirtualLayout(shape, "f4")
    layout[:] = h5py.VirtualSource("other.h5", "data", shape)
    file.create_virtual_dataset(name, layout)


def zstd(file, name, shape, **options):
    return file.create_dataset(name, shape, "f4", **{"chunks": shape, **hdf5plugin.Zstd(), **options})


def bomb(file, name, shape):
    """A frame of 4 GiB of zeros, in 128 KiB, cut to what a chunk may hold."""
    frame = b"\x28\xb5\x2f\xfd\xc0\x50" + (1 << 32).to_bytes(8, "little") + b"\x02\x00\x10\x00" * 32768
    zstd(file, name, shape).id.write_direct_chunk((0, 0), frame[:40000])


FORGERIES = {
    "external link": lambda file, name, _: file.__setitem__(name, h5py.ExternalLink("other.h5", "data")),
    "soft": lambda file, name, _: file.__setitem__(name, h5py.SoftLink("/nowhere")),
    "external storage": lambda file, name, shape: file.create_dataset(
        name, shape, "f4", external="other.bin"
    ),
    "virtual": virtual,
    "filter": lambda file, name, shape: file.create_dataset(
        name, shape, "f4", compression=32999, allow_unknown_filter=True
    ),
    "chunk that is missing": zstd,
    "type or shape": lambda file, name, shape: zstd(file, name, (shape[0] + 1, shape[1])),
    "16 MiB": lambda file, name, shape: zstd(file, name, shape, chunks=(1 << 22, 64), maxshape=(None, 64)),
    "wrong size": bomb,
}


@pytest.mark.parametrize("cause", FORGERIES)
def test_a_forged_shard_is_refused(nowag, store, cause):
    manifest = read_manifest(store)
    record = next(record for record in manifest["shards"][0]["tensors"] if record["name"] == UP)
    record["dtype"] = "F32"
    with h5py.File(store / "block-0000.h5", "r+") as file:
        del file[f"{UP}.values"]
        FORGERIES[cause](file, f"{UP}.values", tuple(record["shape"]))
    forge(store, manifest)
    assert_refused(nowag, "info", store, "--verify", saying=["block-0000.h5", UP, cause])
    with pytest.raises(package.StoreError, match=UP):
        package.Store(store).read(UP)


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("version 5", lambda manifest: manifest.update(format_version=5)),
        ("9999", lambda manifest: manifest.update(blocks=1 << 40)),
        ("lacks shards", lambda manifest: manifest["shards"].pop()),
        ("no shard", lambda manifest: manifest["shards"][0].update(file="../block-0000.h5")),
        (
            "not allowed",
            lambda manifest: manifest["shards"][1]["side_files"][0].update(name="../config.json"),
        ),
        ("1024 times", lambda manifest: manifest["shards"][0]["tensors"][0].update(shape=[1 << 20, 1 << 20])),
        ("lattice", lambda manifest: manifest["shards"][0]["tensors"][0].update(encoding="lattice")),
        ("impossible", lambda manifest: manifest["shards"][0]["tensors"][0].update(encoding="vq", dim=0)),
    ],
)
def test_a_forged_manifest_is_refused(nowag, store, cause, change):
    manifest = read_manifest(store)
    change(manifest)
    forge(store, manifest)
    assert_refused(nowag, "info", store, saying=["manifest.json", cause])
