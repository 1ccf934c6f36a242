"""`compress` with a pruned store, or its packed folder, as the model."""

import numpy as np
import pytest
import runs
import synthetic
from stores import digests, package

INT = ["--method", "int", "--group", 16]


def compress(nowag, model, store, text, *options, **how):
    return nowag("compress", model, store, "--calib", text, *runs.WINDOWS, *options, **how).stderr


def matrices(store):
    reader = package.Store(store)
    return {name: reader.read(name) for name, record in reader.tensors.items() if "notes" in record}


@pytest.fixture(scope="module")
def pruned(nowag, tiny, text, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pruned")
    compress(nowag, tiny, folder / "store", text, *runs.RECIPES["wanda-2:4"])
    nowag("export", folder / "store", folder / "dense")
    nowag("export", folder / "store", folder / "packed", "--format", "nowag")
    return folder


def assert_keeps_zeros(before, after):
    results = matrices(after)
    for name, weights in matrices(before).items():
        assert (weights == 0).any() and not results[name][weights == 0].any(), name
        assert np.linalg.norm(results[name] - weights) < np.linalg.norm(weights) / 2, name


@pytest.mark.parametrize("refine", [[], ["--refine"]], ids=["plain", "refined"])
@pytest.mark.parametrize("method", [INT, ["--method", "prune", "--sparsity", 0.6]], ids=["int", "prune"])
def test_zeros_stay_and_the_result_is_that_of_the_dense_export(nowag, pruned, text, tmp_path, method, refine):
    for form, ranks in (("store", 1), ("packed", 2 if refine else 1), ("dense", 1)):
        compress(nowag, pruned / form, tmp_path / form, text, *method, *refine, ranks=ranks)
        assert digests(matrices(tmp_path / form)) == digests(matrices(tmp_path / "store")), form
    assert_keeps_zeros(pruned / "store", tmp_path / "store")


def test_even_a_few_zeros_stay_in_turned_matrices(nowag, text, tmp_path):
    model = synthetic.write_model(tmp_path / "model", runs.TINY_GPT2)
    compress(nowag, model, tmp_path / "pruned", text, "--method", "prune", "--sparsity", 0.1)
    compress(nowag, tmp_path / "pruned", tmp_path / "out", text, *INT, "--bits", 8, "--refine")
    assert_keeps_zeros(tmp_path / "pruned", tmp_path / "out")


def test_the_result_is_distilled_from_the_dense_model(nowag, pruned, tiny, text, tmp_path):
    compress(nowag, pruned / "packed", tmp_path / "int", text, *INT)
    training = ["--dense", tiny, "--calib", text, "--samples", 8, "--seq-len", 48]
    nowag("distill", tmp_path / "int", tmp_path / "out", *training)
    assert_keeps_zeros(pruned / "store", tmp_path / "out")


def test_an_encoding_that_cannot_hold_them_is_warned_of(nowag, pruned, text, tmp_path):
    for form in ("store", "dense"):
        assert "cannot hold its zeros" in compress(nowag, pruned / form, tmp_path / form, text, "--dim", 3)
    assert digests(matrices(tmp_path / "store")) == digests(matrices(tmp_path / "dense"))
    assert "cannot hold" not in nowag("plan", pruned / "packed", *INT, "--typical-core").stderr
