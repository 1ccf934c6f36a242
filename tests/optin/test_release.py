"""The bytes of version 0.1.0, which is built from the history into build/release.

NOWAG_RELEASE names that program if it is built already. Both must use the same HDF5 and zstd.
Results of --refine are not held to it, but its unfinished jobs must still go on.
"""

import os
import shutil
import subprocess

import faults
import gguf_files
import pytest
import runs
import synthetic
from conftest import ROOT, Program
from stores import contents, read_manifest

COMMIT = "290c1df"
MODELS = ["tiny-llama3", "tiny-mistral", "tiny-qwen2", "tiny-qwen3", "tiny-gpt2", "wide"]
RECIPES = runs.RECIPES | {
    "magnitude": ["--method", "magnitude"],
    "dense": ["--method", "dense"],
}
PLAIN = [name for name, options in RECIPES.items() if "--refine" not in options]


def build_release(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    archive = subprocess.run(["git", "-C", ROOT, "archive", COMMIT], capture_output=True, check=False)
    if archive.returncode != 0:
        pytest.skip(f"needs commit {COMMIT} in the history, or NOWAG_RELEASE")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    subprocess.run(["meson", "setup", "build", "-Dtests=disabled"], cwd=folder, check=True)
    subprocess.run(["ninja", "-C", "build", "nowag"], cwd=folder, check=True)


@pytest.fixture(scope="session")
def release():
    if "NOWAG_RELEASE" in os.environ:
        return Program(os.environ["NOWAG_RELEASE"])
    folder = ROOT / "build" / "release" / COMMIT
    if not (folder / "build" / "nowag").exists():
        build_release(folder)
    return Program(folder / "build" / "nowag")


@pytest.fixture(scope="module", params=MODELS)
def model(request, tmp_path_factory):
    if request.param == "wide":
        return synthetic.write_model(tmp_path_factory.mktemp("wide"), runs.WIDE_LLAMA)
    return request.getfixturevalue("shared") / "models" / request.param


@pytest.fixture
def calibration(text):
    return ["--calib", text, *runs.WINDOWS, "--threads", 1]


def hashes(store):
    return {shard["file"]: shard["hash"] for shard in read_manifest(store)["shards"]}


@pytest.fixture
def same_store(nowag, release, tmp_path):
    """Has both programs make a store, and gives the release's."""

    def make(command, source, *options, **keywords):
        old, new = tmp_path / f"{command}-old", tmp_path / f"{command}-new"
        release(command, source, old, *options, **keywords)
        nowag(command, source, new, *options, **keywords)
        assert hashes(new) == hashes(old)
        return old

    return make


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
    assert hashes(store) == hashes(whole) or job == "refined-vq"
    nowag("info", store, "--verify")
    assert contents(store).keys() == contents(whole).keys()
