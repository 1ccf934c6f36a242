"""The bytes of the second release, by every method and for every family that it has.

`--refine` has since become better, and so gives other bytes.
"""

import functools

import families
import faults
import pytest
import releases
import runs
from conftest import ROOT, Program
from releases import shard_hashes

RECIPES = {name: options for name, options in runs.RECIPES.items() if "--refine" not in options} | {
    "Q8_0": ["--type", "Q8_0"],
    "int8": ["--type", "Q4_0", "--precision", "int8"],
    "gguf-target": ["--method", "gguf", "--target-bits", 14],
    "allocated-pruning": ["--method", "prune", "--allocate"],
}
MODELS = [f"models/tiny-{name}" for name in ("llama3", "qwen2", "qwen3", "gpt2")]
MODELS += [f"families/tiny-{name}" for name in families.NAMES]
# The release's finetune gave these biases that no GGUF can hold, which was a fault.
GIVEN_UNFIT_BIASES = ["qwen3", "fp8", "deepseek", "gemma"]


@pytest.fixture(scope="session")
def release():
    return Program(releases.program_path(ROOT, "c4f9f02"))


@pytest.fixture
def same_store(nowag, release, tmp_path):
    return functools.partial(releases.make_same_store, nowag, release, tmp_path)


@pytest.fixture
def calibration(text):
    return ["--calib", text, *runs.WINDOWS, "--threads", 1]


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("name", MODELS)
def test_every_method_and_its_tuning(same_store, shared, calibration, name, recipe):
    store = same_store("compress", shared / name, *calibration, *RECIPES[recipe])
    if recipe in ("vq", "wanda-2:4") and not any(family in name for family in GIVEN_UNFIT_BIASES):
        same_store("finetune", store, "--dense", shared / name, *calibration, "--epochs", 1)


@pytest.mark.parametrize("name", ["models/tiny-qwen3", "families/tiny-qwen2-moe"])
def test_statistics_and_sensitivity(release, same_store, shared, calibration, tmp_path, name):
    model, target = shared / name, RECIPES["gguf-target"]
    statistics, sensitivity = tmp_path / "stats.gguf", tmp_path / "sensitivity.json"
    release("stats", model, statistics, *calibration)
    release("compress", model, tmp_path / "first", *calibration, *target, "--sensitivity", sensitivity)
    same_store("compress", model, "--stats", statistics, *target, "--sensitivity", sensitivity)


@pytest.mark.parametrize("recipe", ["vq", "refined-mix", "allocated-pruning"])
@pytest.mark.parametrize("name", ["models/tiny-llama3", "families/tiny-mixtral"])
def test_a_half_done_job_is_finished(nowag, release, fault, shared, calibration, tmp_path, name, recipe):
    whole, store = tmp_path / "whole", tmp_path / "store"
    options = RECIPES.get(recipe, ["--mix", "Q2_K", "--refine", "--refine-samples", 3])
    release("compress", shared / name, whole, *calibration, *options)
    arguments = ["compress", shared / name, store, *calibration, *options]
    faults.kill_in_mid_block(release, fault, arguments, store)
    finished = (store / "block-0000.h5").stat().st_mtime_ns

    log = nowag(*arguments).stderr
    assert ("is redone" in log) != ("resuming from the checkpoint" in log), log
    assert (store / "block-0000.h5").stat().st_mtime_ns == finished
    if recipe in RECIPES:
        assert shard_hashes(store) == shard_hashes(whole)
    assert nowag.json("info", store, "--verify")["complete"]


def test_a_half_done_tuning_keeps_the_biases_that_it_began_with(
    nowag, release, fault, shared, calibration, tmp_path
):
    model, store = shared / "models" / "tiny-qwen3", tmp_path / "store"
    release("compress", model, store, *calibration, "--method", "prune")
    options = ["--dense", model, *calibration, "--epochs", 1]
    release("finetune", store, tmp_path / "whole", *options)
    faults.kill_in_mid_block(
        release, fault, ["finetune", store, tmp_path / "tuned", *options], tmp_path / "tuned"
    )
    nowag("finetune", store, tmp_path / "tuned", *options)
    assert shard_hashes(tmp_path / "tuned") == shard_hashes(tmp_path / "whole")
