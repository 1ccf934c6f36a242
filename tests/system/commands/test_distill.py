"""End-to-end distillation. The unit tests hold its gradients to finite differences."""

import re
import shutil
import signal
import subprocess
import time

import families
import numpy as np
import pytest
import runs
import stores
import synthetic

WINDOWS = ["--samples", 8, "--seq-len", 64, "--pick", "first", "--threads", 1]
BLOCKS_OF_256 = synthetic.TINY_LLAMA | {"hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 2}
RECIPES = {
    "vq": ["--dim", 3],
    "2:4": ["--method", "prune", "--sparsity", "2:4"],
    "int": ["--method", "int", "--group", 16],
    "Q2_K": ["--type", "Q2_K", "--head", "Q4_K"],
}


def distilling(model, text, store, output, *more):
    return ["distill", store, output, "--dense", model, "--calib", text, *WINDOWS, *more]


def compressed(nowag, model, text, store, *recipe):
    nowag("compress", model, store, "--calib", text, *WINDOWS, *recipe)
    return store


def divergence(nowag, store, model, text, windows=8):
    options = ["--text", text, "--seq-len", 64, "--windows", windows, "--threads", 1]
    return nowag.json("eval", store, "--against", model, *options)["kl"]


def fixed_bytes(packed, recipe):
    """All that is not a real number. The last four bytes of a Q2_K block are its two scales."""
    if recipe == "Q2_K":
        return np.asarray(packed.blocks).reshape(-1, 84)[:, :80]
    return getattr(packed, {"vq": "indices", "2:4": "mask", "int": "codes"}[recipe])


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return synthetic.write_model(tmp_path_factory.mktemp("wide"), BLOCKS_OF_256)


@pytest.fixture(scope="module")
def pruned(nowag, tiny, text, tmp_path_factory):
    return compressed(nowag, tiny, text, tmp_path_factory.mktemp("pruned") / "store", *RECIPES["2:4"])


@pytest.mark.parametrize(
    "recipe", [pytest.param(name, marks=[pytest.mark.sanitize] * (name == "Q2_K")) for name in RECIPES]
)
def test_it_helps_on_other_text_and_changes_only_real_numbers(nowag, wide, text, tmp_path, recipe):
    store, output = compressed(nowag, wide, text, tmp_path / "store", *RECIPES[recipe]), tmp_path / "out"
    result = nowag.json(*distilling(wide, text, store, output, "--samples", 24))
    assert result["kl_after"] < result["kl_before"]
    unseen = runs.second_half(text, tmp_path / "unseen.txt")
    assert divergence(nowag, output, wide, unseen) < divergence(nowag, store, wide, unseen)
    old, new = stores.package.Store(store), stores.package.Store(output)
    for before, after in zip(nowag.json("info", store)["tensors"], result["tensors"], strict=True):
        assert (after["name"], after["bytes"]) == (before["name"], before["bytes"])
        pair = [
            fixed_bytes(each.read_packed(before["name"]), recipe)
            for each in (old, new)
            if after["block"] == 0
        ]
        assert not pair or np.array_equal(*pair)


def test_the_divergences_are_those_of_the_two_stores(nowag, tiny, pruned, tmp_path):
    """Every window of this text is the same, and eval leaves out only its last token."""
    text = tmp_path / "same.jsonl"
    ids = np.random.default_rng(0).integers(3, 256, 64).tolist()
    text.write_text(f'{{"input_ids": {ids}}}\n' * 12)
    result = nowag.json(*distilling(tiny, text, pruned, tmp_path / "out"))
    for key, store in (("kl_before", pruned), ("kl_after", tmp_path / "out")):
        assert result[key] == pytest.approx(divergence(nowag, store, tiny, text, windows=1), rel=0.04)
    assert result["kl_after"] < 0.9 * result["kl_before"]


def test_windows_that_the_store_was_fitted_to_give_way_to_variations(nowag, tiny, text, pruned, tmp_path):
    refined = compressed(nowag, tiny, text, tmp_path / "refined", *RECIPES["2:4"], "--refine")
    for name, store, more, varies in [
        ("fitted", refined, [], True),
        ("others", refined, ["--pick", "random"], False),
        ("plain", pruned, [], False),
    ]:
        process = nowag(*distilling(tiny, text, store, tmp_path / name, "--epochs", 1, *more))
        assert ("trains on variations" in process.stderr) == varies
    nowag(*distilling(tiny, text, refined, tmp_path / "two", "--epochs", 1), ranks=2)
    assert stores.contents(tmp_path / "two") == stores.contents(tmp_path / "fitted")


def test_training_that_does_harm_is_dropped(nowag, tiny, text, pruned, tmp_path):
    process = nowag(*distilling(tiny, text, pruned, tmp_path / "out", "--learning-rate", 30))
    assert "stay as they were" in process.stderr
    steps, planned = map(int, re.findall(r"after (\d+) of (\d+) steps", process.stderr)[-1])
    assert steps < planned
    for name, store in (("before", pruned), ("after", tmp_path / "out")):
        nowag("export", store, tmp_path / name)
    before, after = (synthetic.read_safetensors(tmp_path / name) for name in ("before", "after"))
    assert stores.digests(before) == stores.digests(after)


def test_it_exports_like_its_input_and_says_that_it_was_distilled(nowag, wide, text, tmp_path):
    store, output = compressed(nowag, wide, text, tmp_path / "store", "--mix", "Q2_K"), tmp_path / "out"
    result = nowag.json(*distilling(wide, text, store, output))
    for each in (store, output):
        nowag("export", each, each.with_suffix(".gguf"), "--card", each.with_suffix(".md"))
    assert store.with_suffix(".gguf").stat().st_size == output.with_suffix(".gguf").stat().st_size
    assert "Distilled" in output.with_suffix(".md").read_text()
    assert "Distilled" not in store.with_suffix(".md").read_text()
    assert f"{result['kl_after']:.4g}" in re.search("distilled .*", nowag("info", output).stdout)[0]
    settings = result["settings"]
    assert (settings["command"], settings["compress.command"], settings["mix"]) == (
        "distill",
        "compress",
        "Q2_K",
    )
    again = nowag(*distilling(wide, text, store, output, "--json"))
    assert "held-out" not in again.stderr
    assert f'"kl_after": {result["kl_after"]}' in again.stdout


@pytest.mark.parametrize("precision", ["f32", "int8"])
def test_ranks_threads_and_memory_change_no_byte(nowag, text, tmp_path, precision):
    """Three ranks make a round of three windows and one of two, or else one team."""
    config = synthetic.TINY_MIXTRAL | {"vocab_size": 4500, "num_hidden_layers": 3}
    model = synthetic.write_model(tmp_path / "model", config)
    store = compressed(nowag, model, text, tmp_path / "store", *RECIPES["vq"])
    options = ["--samples", 5, "--batch", 5 if precision == "f32" else 1, "--precision", precision]
    result = nowag.json(*distilling(model, text, store, tmp_path / "alone", *options))
    assert result["kl_after"] < result["kl_before"]
    refusal = nowag(*distilling(model, text, store, tmp_path / "tight", *options, "--memory", "1M"), status=2)
    least = re.search(r"--memory (\d+M)", refusal.stderr)[1]
    assert (
        "spill"
        in nowag(*distilling(model, text, store, tmp_path / "tight", *options, "--memory", least)).stderr
    )
    nowag(*distilling(model, text, store, tmp_path / "ranks", *options, "--threads", 2), ranks=3)
    for name in ("tight", "ranks"):
        assert stores.contents(tmp_path / name) == stores.contents(tmp_path / "alone")


def test_a_stopped_killed_or_damaged_run_ends_in_the_same_bytes(nowag, tiny, text, pruned, tmp_path):
    output = tmp_path / "out"
    arguments = distilling(tiny, text, pruned, output, "--samples", 24, "--batch", 2)
    nowag(*arguments)
    expected = stores.contents(output)
    (output / "block-0001.h5").unlink()
    nowag(*arguments)
    assert stores.contents(output) == expected
    shutil.rmtree(output)
    for stop, after, status in (
        (signal.SIGTERM, "held-out windows is", 75),
        (signal.SIGKILL, "steps it is", -9),
    ):
        command = nowag.command(*arguments, "--checkpoint-every", 0)
        with subprocess.Popen(
            command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
        ) as process:
            assert any(after in line for line in process.stderr)
            time.sleep(0.01)
            process.send_signal(stop)
            process.communicate()
        assert process.returncode == status
    log = nowag(*arguments, ranks=2).stderr
    assert "resuming from the checkpoint" in log
    assert "held-out windows is" not in log
    assert stores.contents(output) == expected


@pytest.mark.parametrize(
    "name", ["gemma2", "deepseek-v3", "gemma4", "gpt-oss", "nemotron-h", "qwen4-moe", "deepseek-v4", "fp8"]
)
def test_other_families(nowag, shared, tmp_path, name):
    model, text = families.folder(shared, name), families.stories(shared, tmp_path / "text.txt")
    store = compressed(nowag, model, text, tmp_path / "store", "--method=prune", "--sparsity=0.5")
    result = nowag.json(*distilling(model, text, store, tmp_path / "out"))
    assert result["kl_after"] < result["kl_before"]
    assert divergence(nowag, tmp_path / "out", model, text) < divergence(nowag, store, model, text)


def test_gpt2_with_its_table_compressed(nowag, text, tmp_path):
    model = synthetic.write_model(tmp_path / "model", runs.TINY_GPT2 | {"n_embd": 64})
    store = compressed(nowag, model, text, tmp_path / "store", "--dim", 4, "--head", "Q8_0")
    nowag(*distilling(model, text, store, tmp_path / "out"))
    assert divergence(nowag, tmp_path / "out", model, text) < divergence(nowag, store, model, text)


def test_refusals(nowag, tiny, wide, text, pruned, tmp_path):
    nowag("compress", tiny, tmp_path / "dense", "--calib", text, *WINDOWS, "--method", "dense")
    short = tmp_path / "short.txt"
    short.write_text(text.read_text()[:120])
    for arguments, saying in (
        (distilling(wide, text, pruned, tmp_path / "out"), "is not the source"),
        (distilling(tiny, text, tiny, tmp_path / "out"), "is not a store"),
        (distilling(tiny, text, tmp_path / "dense", tmp_path / "out"), "no compressed matrix"),
        (distilling(tiny, short, pruned, tmp_path / "out", "--samples", 1), "another to judge by"),
    ):
        assert saying in nowag(*arguments, status=2).stderr
    assert not (tmp_path / "out").exists()


def test_the_plan_has_the_jobs_memory_and_its_command(nowag, tiny, text, pruned, tmp_path):
    job = nowag.json(*distilling(tiny, text, pruned, tmp_path / "out"))
    options = ["--command", "distill", "--calib", text, *WINDOWS, "--typical-core"]
    of_store, of_model = (
        nowag.json("plan", *given, *options) for given in ([pruned], [tiny, *RECIPES["2:4"]])
    )
    assert of_store["peak_bytes_per_rank"] >= job["peak_bytes_per_rank"]
    assert of_store["bits_per_weight"] == pytest.approx(job["bits_per_weight"])
    assert of_store["seconds"] == pytest.approx(of_model["seconds"])
    assert f" distill {pruned} OUT --dense MODEL --calib=" in of_store["sbatch"]
    assert "--command" not in of_model["sbatch"]
    assert "--sparsity" not in of_model["sbatch"]


@pytest.mark.parametrize("recipe", [["--type", "Q2_K"], ["--dim", 7]], ids=["Q2_K", "vq"])
def test_70b_is_planned_within_the_refined_jobs_time_and_8_gib(nowag, shared, recipe):
    plan = [
        "plan",
        shared / "configs" / "Meta-Llama-3-70B.json",
        "--ranks=8",
        "--threads=32",
        "--typical-core",
    ]
    distilled = nowag.json(*plan, *recipe, "--command=distill")
    assert distilled["seconds"] < nowag.json(*plan, *recipe, "--refine")["seconds"]
    assert distilled["peak_bytes_per_rank"] <= 8 << 30
