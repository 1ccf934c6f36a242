"""The bytes of the first release. Results of --refine are not held to it, but its jobs must still go on."""

import functools

import faults
import gguf_files
import pytest
import releases
import runs
import synthetic
from conftest import ROOT, Program
from releases import shard_hashes
from stores import contents

MODELS = ["tiny-llama3", "tiny-mistral", "tiny-qwen2", "tiny-qwen3", "tiny-gpt2", "wide"]
RECIPES = runs.RECIPES | {
    "magnitude": ["--method", "magnitude"],
    "dense": ["--method", "dense"],
}
PLAIN = [name for name, options in RECIPES.items() if "--refine" not in options]


@pytest.fixture(scope="session")
def release():
    return Program(releases.program_path(ROOT, "290c1df"))


@pytest.fixture(scope="module", params=MODELS)
def model(request, tmp_path_factory):
    if request.param == "wide":
        return synthetic.write_model(tmp_path_factory.mktemp("wide"), runs.WIDE_LLAMA)
    return request.getfixturevalue("shared") / "models" / request.param


@pytest.fixture
def calibration(text):
    return ["--calib", text, *runs.WINDOWS, "--threads", 1]


@pytest.fixture
def same_store(nowag, release, tmp_path):
    return functools.partial(releases.make_same_store, nowag, release, tmp_path)


@pytest.mark.parametrize("recipe", PLAIN)
def test_every_method_and_its_tuning(same_store, model, calibration, recipe):
    store = same_store("compress", model, *calibration, *RECIPES[recipe])
    if recipe in ("vq", "pruned"):
        same_store("finetune", store, "--dense", model, *calibration, "--epochs", 2)


@pytest.mark.parametrize("tier", ["reference", "avx2"])
@runs.each(["vq", "wanda-2:4"])
def test_lower_tiers(same_store, tiny, calibration, tier, recipe):
    same_store("compress", tiny, *calibration, *recipe, env={"NOWAG_KERNELS": tier})


def test_import(same_store, model):
    same_store("import", model)


def test_statistics(nowag, release, same_store, model, calibration, tmp_path):
    release("stats", model, tmp_path / "old.gguf", *calibration)
    nowag("stats", model, tmp_path / "new.gguf", *calibration)
    old, new = (gguf_files.tensors(tmp_path / name) for name in ("old.gguf", "new.gguf"))
    assert old and all(new[name].data.tobytes() == tensor.data.tobytes() for name, tensor in old.items())
    same_store("compress", model, "--stats", tmp_path / "old.gguf", "--dim", 3)


@pytest.mark.parametrize("job", ["vq", "pruned", "refined-vq", "finetune"])
def test_a_half_done_job_is_finished(nowag, release, fault, tiny, calibration, tmp_path, job):
    command, source, options = "compress", tiny, RECIPES.get(job)
    if job == "finetune":
        command, source, options = "finetune", tmp_path / "source", ["--dense", tiny, "--epochs", 2]
        release("compress", tiny, source, *calibration, *RECIPES["vq"])
    whole, store = tmp_path / "whole", tmp_path / "store"
    release(command, source, whole, *calibration, *options)
    arguments = [command, source, store, *calibration, *options]
    faults.kill_in_mid_block(release, fault, arguments, store)
    finished = (store / "block-0000.h5").stat().st_mtime_ns

    log = nowag(*arguments).stderr
    redone = any("warning" in line and "checkpoint" in line for line in log.splitlines())
    assert redone != ("resuming from the checkpoint" in log), log
    assert (store / "block-0000.h5").stat().st_mtime_ns == finished
    assert shard_hashes(store) == shard_hashes(whole) or job == "refined-vq"
    nowag("info", store, "--verify")
    assert contents(store).keys() == contents(whole).keys()
