"""The golden stores, and the Python reader against `nowag export`."""

import json
import shutil
import subprocess
import sys

import h5py
import hdf5plugin
import pytest
import synthetic
from stores import GOLDEN, GOLDEN_ENCODINGS, GOLDEN_STORES, PACKAGE, digests, package


def read_all(path):
    store = package.Store(path)
    return {name: store.read(name) for name in store.tensors}


@pytest.mark.sanitize
@pytest.mark.parametrize("store", GOLDEN_STORES, ids=lambda store: store.name)
def test_a_golden_store_still_has_its_recorded_values(nowag, store, tmp_path):
    expected = json.loads(store.with_suffix(".json").read_text())
    info = nowag.json("info", store, "--verify")
    assert {tensor["encoding"] for tensor in info["tensors"]} == GOLDEN_ENCODINGS[store.name]
    nowag("export", store, tmp_path, "--dtype", "f32")
    assert digests(synthetic.read_safetensors(tmp_path)) == expected["tensors"]
    assert digests(read_all(store)) == expected["tensors"]
    perplexity = nowag.json("eval", store, "--text", GOLDEN / "text.txt")["perplexity"]
    assert perplexity == pytest.approx(expected["perplexity"], rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        ["--dim", 6, "--bits", 2],
        ["--dim", 3, "--bits", 1],
        ["--method", "prune", "--sparsity", 0.3],
        ["--method", "wanda", "--sparsity", "3:7"],
    ],
)
def test_the_reader_agrees_with_export(nowag, tiny, text, tmp_path, options):
    store = tmp_path / "store"
    nowag("compress", tiny, store, "--calib", text, "--samples", 2, "--iterations", 2, *options)
    nowag("export", store, tmp_path / "out", "--dtype", "f32")
    assert digests(read_all(store)) == digests(synthetic.read_safetensors(tmp_path / "out"))
    for path in store.glob("*.h5"):
        with h5py.File(path) as file:
            for dataset in file.values():
                assert dataset.id.get_create_plist().get_filter(0)[0] == hdf5plugin.ZSTD_ID
                assert dataset[:].any()


@pytest.mark.parametrize("has_compiler", [True, False])
def test_the_package_installs_from_a_wheel(tmp_path, monkeypatch, has_compiler):
    source = shutil.copytree(PACKAGE.parent, tmp_path / "source") / PACKAGE.name
    monkeypatch.setenv("CC", "cc" if has_compiler else "false")
    monkeypatch.setenv("CFLAGS", "-O0")
    pip, offline = [sys.executable, "-m", "pip", "--quiet"], ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "-w", tmp_path, source], check=True)
    site = tmp_path / "site"
    subprocess.run([*pip, "install", *offline, "--target", site, *tmp_path.glob("*.whl")], check=True)
    assert (site / "nowag" / "py.typed").exists()
    library = site / "nowag" / "libnowag_layers.so"
    assert library.exists() == has_compiler
    if has_compiler:
        needed = subprocess.check_output(["ldd", library], text=True)
        assert "libgomp" in needed
        assert not any(name in needed for name in ("mpi", "hdf5", "blis"))
    script = (
        "import sys, nowag; store = nowag.Store(sys.argv[1]);"
        "print(store.read('transformer.h.0.mlp.c_fc.weight').shape, 'torch' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, GOLDEN / "vq"], cwd=site, text=True)
    assert output == "(12, 48) False\n"
