"""The same bytes and scores however a job is spread, and within its memory budget."""

import re
import subprocess

import numpy as np
import pytest
import runs
import stores
import synthetic
from runs import WINDOWS


@runs.each(runs.RECIPES)
def test_ranks_and_threads_do_not_change_a_byte(nowag, text, tmp_path, recipe):
    model = synthetic.write_model(tmp_path / "model", runs.WIDE_LLAMA)
    results = []
    for ranks, threads in ((1, 1), (1, 2), (2, 1), (3, 2)):
        store = tmp_path / f"{ranks}x{threads}"
        nowag("compress", model, store, "--calib", text, *WINDOWS, *recipe, "--threads", threads, ranks=ranks)
        results.append(stores.contents(store))
    assert all(result == results[0] for result in results)


@pytest.mark.parametrize("tier", ["reference", "avx2"])
def test_lower_tiers_keep_their_bytes_too(nowag, text, tmp_path, tier):
    model = synthetic.write_model(tmp_path / "model", runs.TINY_GPT2, "f16")
    for ranks in (1, 3):
        options = ["--calib", text, *WINDOWS, *runs.RECIPES["refined-vq"]]
        nowag("compress", model, tmp_path / str(ranks), *options, ranks=ranks, env={"NOWAG_KERNELS": tier})
    assert stores.contents(tmp_path / "1") == stores.contents(tmp_path / "3")


@runs.each(["pruned", "refined-vq"])
def test_more_ranks_than_windows_or_rows(nowag, text, tmp_path, recipe):
    config = {**synthetic.TINY_LLAMA, "num_key_value_heads": 1, "head_dim": 2, "num_hidden_layers": 2}
    model = synthetic.write_model(tmp_path / "model", config)
    for ranks in (1, 4):
        nowag("compress", model, tmp_path / str(ranks), "--calib", text, "--samples", 1, *recipe, ranks=ranks)
    assert stores.contents(tmp_path / "1") == stores.contents(tmp_path / "4")


def test_another_seed_gives_other_bytes(nowag, tiny, text, tmp_path):
    for seed in (0, 1):
        nowag(
            "compress",
            tiny,
            tmp_path / str(seed),
            "--calib",
            text,
            *WINDOWS,
            "--pick",
            "first",
            "--dim",
            2,
            "--seed",
            seed,
        )
    assert (tmp_path / "0/block-0000.h5").read_bytes() != (tmp_path / "1/block-0000.h5").read_bytes()


def test_messages_over_2_gib(nowag):
    command = nowag.command(ranks=2)
    command[-1] = nowag.path.parent / "tests" / "unit" / "large_messages"
    process = subprocess.run(command, env=nowag.environment(), capture_output=True, text=True, check=True)
    assert process.stdout.split() == ["whole", "whole"]


def logits_of_empty_blocks(tensors, ids):
    states = tensors["model.embed_tokens.weight"][ids].astype(np.float64)
    states = states / np.sqrt((states**2).mean(axis=-1, keepdims=True) + 1e-5) * tensors["model.norm.weight"]
    logits = states @ tensors["lm_head.weight"].T
    return logits - np.log(np.exp(logits).sum(axis=-1, keepdims=True))


def empty_blocks(tensors):
    for name, tensor in tensors.items():
        if name.endswith(("o_proj.weight", "down_proj.weight")):
            tensor.fill(0)


def test_scores_over_a_sliced_head_are_those_of_numpy(nowag, text, tmp_path):
    config = {**synthetic.TINY_LLAMA, "vocab_size": 5000, "num_hidden_layers": 1}
    first = runs.edited(synthetic.write_model(tmp_path / "drawn", config), tmp_path / "first", empty_blocks)
    noise = np.random.default_rng(0).normal(0, 0.03, (5000, 64)).astype(np.float32)
    second = runs.edited(
        first, tmp_path / "second", lambda tensors: tensors["lm_head.weight"].__iadd__(noise)
    )
    ids = np.array([256, *text.read_bytes()[:159]]).reshape(5, 32)
    own, other = (
        logits_of_empty_blocks(synthetic.read_safetensors(model), ids[:, :-1]) for model in (first, second)
    )
    options = ["eval", first, "--text", text, "--seq-len", 32, "--windows", 5, "--against", second]
    result = nowag.json(*options)
    assert result["perplexity"] == pytest.approx(
        np.exp(-np.take_along_axis(own, ids[:, 1:, None], 2).mean()), rel=1e-5
    )
    divergences = (np.exp(other) * (other - own)).sum(axis=2)
    windows = divergences.mean(axis=1)
    assert result["kl"] == pytest.approx(divergences.mean(), rel=1e-3)
    assert result["kl_stderr"] == pytest.approx(windows.std(ddof=1) / np.sqrt(5), rel=1e-2)
    assert result["kl_median_window"] == pytest.approx(np.median(windows), rel=1e-4)
    assert result["kl_worst_window"] == pytest.approx(windows.max(), rel=1e-4)
    assert result["kl_p99"] == pytest.approx(np.percentile(divergences, 99), rel=1e-4)
    assert result["top1_agreement"] == pytest.approx((own.argmax(axis=2) == other.argmax(axis=2)).mean())
    assert nowag.json(*options, ranks=3) == result
    options[options.index("--windows") + 1] = 4
    assert nowag.json(*options)["kl_median_window"] == pytest.approx(np.median(windows[:4]), rel=1e-4)
    options[options.index("--windows") + 1] = 1
    alone = nowag.json(*options)
    assert "kl_stderr" not in alone
    assert alone["kl_median_window"] == alone["kl_worst_window"] == pytest.approx(windows[0], rel=1e-4)


@runs.each(["pruned", "refined-2:4"])
def test_the_smallest_budget_spills_and_gives_the_same_bytes(nowag, text, tmp_path, recipe):
    config = {**synthetic.TINY_LLAMA, "hidden_size": 256, "intermediate_size": 64, "num_hidden_layers": 2}
    model = synthetic.write_model(tmp_path / "model", config)
    options = ["--calib", text, "--samples", 100, *recipe, "--scratch", tmp_path / "scratch", "--threads", 2]
    refusal = nowag("compress", model, tmp_path / "tight", *options, "--memory", "1M", status=2).stderr
    assert not (tmp_path / "tight").exists()
    smallest = int(re.search(r"--memory (\d+)M", refusal)[1])
    nowag("compress", model, tmp_path / "tight", *options, "--memory", f"{smallest - 1}M", status=2)
    process = nowag("compress", model, tmp_path / "tight", *options, "--memory", f"{smallest}M")
    assert "spill to scratch" in process.stderr
    assert not list((tmp_path / "scratch").iterdir())
    assert "spill to scratch" not in nowag("compress", model, tmp_path / "roomy", *options).stderr
    assert stores.contents(tmp_path / "tight") == stores.contents(tmp_path / "roomy")


@pytest.mark.parametrize(
    "limit", [{"SLURM_MEM_PER_NODE": 10}, {"SLURM_MEM_PER_CPU": 5, "SLURM_CPUS_PER_TASK": 2}]
)
def test_the_budget_comes_from_slurm(nowag, tiny, text, tmp_path, limit):
    process = nowag("compress", tiny, tmp_path / "store", "--calib", text, "--dim", 2, env=limit, status=2)
    assert "budget of 9.00 MiB" in process.stderr


def test_the_plan_for_the_papers_70b_job(nowag, shared):
    plan = nowag.json(
        "plan", shared / "configs" / "Llama-2-70b-hf.json", "--ranks", 16, "--dim", 7, "--threads", 8
    )
    assert 2 * 1.7e9 < plan["peak_bytes_per_rank"] <= 8 << 30
    assert plan["bits_per_weight"] == pytest.approx(2.02, abs=0.01)
    assert plan["output_bytes"] == pytest.approx(68.45e9 * 2.02 / 8 + 2 * 2 * 32000 * 8192, rel=0.01)
