"""libnowag as it is installed: the examples, built through pkg-config, and the calls' edges."""

import ctypes
import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
import synthetic
from stores import GOLDEN, package

ROOT = Path(__file__).resolve().parents[3]


def output(*command, **options):
    return subprocess.check_output([str(word) for word in command], text=True, timeout=300, **options)


class Installation:
    def __init__(self, build, folder):
        self.folder = folder
        output("meson", "install", "-C", build, "--no-rebuild", env={**os.environ, "DESTDIR": str(folder)})
        (package,) = folder.rglob("nowag.pc")
        (self.library,) = folder.rglob("libnowag.so")
        (self.header,) = folder.rglob("nowag.h")
        environment = {
            **os.environ,
            "PKG_CONFIG_PATH": str(package.parent),
            "PKG_CONFIG_SYSROOT_DIR": str(folder),
        }
        self.flags = shlex.split(output("pkg-config", "--cflags", "--libs", "nowag", env=environment))

    def build(self, compiler, example):
        program, source = self.folder / example, ROOT / "docs" / "examples" / f"{example}.c"
        strict = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
        output(compiler, *strict, source, *self.flags, f"-Wl,-rpath,{self.library.parent}", "-o", program)
        return program


@pytest.fixture(scope="module")
def installed(nowag, tmp_path_factory):
    return Installation(nowag.path.parent, tmp_path_factory.mktemp("prefix"))


@pytest.fixture(scope="module")
def library(installed):
    library = ctypes.CDLL(str(installed.library))
    library.nowag_message.restype = ctypes.c_char_p
    return library


def words(*items):
    return (ctypes.c_char_p * (len(items) + 1))(*(str(item).encode() for item in items), None)


def compress(library, weights, squares, *options):
    matrix, shape = ctypes.c_void_p(), map(ctypes.c_int64, weights.shape)
    status = library.nowag_matrix_compress(
        weights.ctypes, *shape, squares.ctypes, words(*options), ctypes.byref(matrix)
    )
    return status, matrix


def unpack(library, matrix, shape):
    """Column by column, through products with unit vectors. Frees the matrix."""
    columns = np.empty(shape[::-1], np.float32)
    for unit, column in zip(np.eye(shape[1], dtype=np.float32), columns, strict=True):
        assert library.nowag_matrix_multiply(matrix, unit.ctypes, column.ctypes) == 0
    library.nowag_matrix_free(matrix)
    return columns.T


def test_it_exports_the_header_and_nothing_else(installed):
    symbols = output("nm", "--dynamic", "--defined-only", installed.library)
    exported = set(re.findall(r" [^A] (\w+)", symbols))
    assert exported == set(re.findall(r"(nowag_\w+)\(", installed.header.read_text()))
    assert "[libnowag.so.1]" in output("readelf", "--dynamic", installed.library)


def test_the_examples(nowag, installed, text, tmp_path):
    config = {
        "model_type": "gpt2",
        "n_embd": 32,
        "n_head": 4,
        "n_layer": 2,
        "n_positions": 64,
        "vocab_size": 258,
    }
    model, store = synthetic.write_model(tmp_path / "model", config), tmp_path / "store"
    options = ["--calib", text, "--samples", 4, "--dim", 2, "--iterations", 3, "--threads", 1]
    launcher = nowag.command(ranks=2)[:-1]
    job = installed.build("mpicc", "job")
    result = json.loads(output(*launcher, job, "compress", model, store, *options, env=nowag.environment()))
    direct = nowag.json("compress", model, tmp_path / "direct", *options)
    assert result["complete"] and result["relative_error"] == pytest.approx(direct["relative_error"])
    assert (store / "manifest.json").read_bytes() == (tmp_path / "direct" / "manifest.json").read_bytes()

    layers = installed.build("cc", "layers")
    nowag("export", store, tmp_path / "export", "--dtype", "f32")
    for path, folder in ((store, tmp_path / "export"), (model, model)):
        tensors = synthetic.read_safetensors(folder)
        first, *lines = output(layers, path).splitlines()
        assert first == "pruned: 4300 78" and len(lines) == 8
        for line in lines:
            name, rows, _, columns, *_, value = line.replace(",", "").split()
            assert tensors[name].shape == (int(columns), int(rows))
            assert float(value) == pytest.approx(tensors[name][:, 0].sum(), abs=1e-4)


def test_a_matrix_is_compressed_under_its_statistics(library):
    generator = np.random.default_rng(0)
    weights, squares = generator.standard_normal((96, 40), np.float32), 1 + 100 * generator.random(40) ** 4
    normalized = weights / np.linalg.norm(weights, axis=0)
    scores = (normalized / np.linalg.norm(normalized, axis=1, keepdims=True)) ** 2 * squares
    status, matrix = compress(library, weights, squares, "--method", "prune")
    assert status == 0
    np.testing.assert_array_equal(
        unpack(library, matrix, weights.shape), weights * (scores > np.median(scores))
    )

    status, matrix = compress(library, weights, squares, "--dim=2", "--bits=3", "--seed=1")
    assert status == 0
    assert ((unpack(library, matrix, weights.shape) - weights) ** 2).sum() < 0.06 * (weights**2).sum()


@pytest.mark.parametrize("options", [["--type", "Q4_K"], ["--method", "int", "--group", 32]])
def test_a_matrix_is_rounded_to_four_bits(library, options):
    weights = np.random.default_rng(0).standard_normal((5, 256), np.float32)
    status, matrix = compress(library, weights, np.ones(256), *options)
    assert status == 0
    assert 0.002 < ((unpack(library, matrix, weights.shape) - weights) ** 2).mean() < 0.012


def test_a_group_must_divide_a_matrix(library):
    status, matrix = compress(library, np.ones((4, 40), np.float32), np.ones(40), "--method", "int")
    assert (status, matrix.value) == (2, None) and b"--group" in library.nowag_message()


@pytest.mark.parametrize(("opened", "source"), [("blocks", "blocks"), ("folder", "vq")])
def test_packed_matrices_are_loaded_and_multiplied_by(library, opened, source):
    reader, store = package.Store(GOLDEN / source), ctypes.c_void_p()
    assert library.nowag_store_open(bytes(GOLDEN / opened), ctypes.byref(store)) == 0
    for tensor, record in reader.tensors.items():
        if record["encoding"] != "dense":
            expected, matrix = reader.read_packed(tensor).unpack(), ctypes.c_void_p()
            assert library.nowag_store_load(store, tensor.encode(), ctypes.byref(matrix)) == 0
            np.testing.assert_allclose(unpack(library, matrix, expected.shape), expected, atol=1e-6)
    library.nowag_store_close(store)


@pytest.mark.parametrize(
    ("weight", "square", "options", "cause"),
    [
        (np.nan, 1, [], "weights"),
        (1, -1, [], "squares"),
        (1, 1, ["--sparsty", "0.5"], "--sparsity"),
        (1, 1, ["--refine"], "--refine"),
        (1, 1, ["--calib", "text"], "--calib"),
        (1, 1, ["prune"], "prune"),
        (1, 1, ["--bits", "2.1"], "--bits"),
    ],
)
def test_a_bad_matrix_or_option_is_named(library, weight, square, options, cause):
    status, matrix = compress(
        library, np.full((4, 8), weight, np.float32), np.full(8, square, float), *options
    )
    assert (status, matrix.value) == (2, None)
    assert cause in library.nowag_message().decode()


def test_failures_leave_the_library_usable(library, tiny, text, tmp_path):
    store, matrix, result = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_char_p()
    assert library.nowag_store_open(bytes(tmp_path / "absent"), ctypes.byref(store)) == 2
    assert library.nowag_store_open(bytes(tiny), ctypes.byref(store)) == 0
    assert library.nowag_store_load(store, b"no.such.layer", ctypes.byref(matrix)) == 2
    assert b"no.such.layer" in library.nowag_message()
    library.nowag_store_close(store)

    job = [
        "compress",
        tiny,
        tmp_path / "store",
        "--calib",
        text,
        "--samples",
        2,
        "--method",
        "prune",
        "--quiet",
    ]
    assert library.nowag_run(ctypes.byref(ctypes.c_int(0)), words(*job), None) == 2
    assert b"MPI_Init" in library.nowag_message()
    assert library.nowag_run(None, words(*job, "--peer-timeout", "60"), None) == 2
    assert library.nowag_run(None, words(*job, "--time-limit", "0.000001"), None) == 75
    assert compress(library, np.eye(8, dtype=np.float32), np.ones(8), "--dim", 2)[0] == 0
    assert library.nowag_run(None, words(*job), ctypes.byref(result)) == 0
    assert json.loads(result.value)["complete"]
