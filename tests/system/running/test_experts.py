"""Mixtures of experts as jobs: their statistics, and the same bytes however they run."""

import json
import re

import gguf_files
import numpy as np
import pytest
import runs
import stores

RECIPES = {
    "vq": ["--dim=2", "--iterations=3"],
    "refined": ["--method=int", "--group=8", "--refine", "--refine-samples=3", "--head=Q8_0"],
}


@pytest.fixture
def families(shared):
    return shared / "families"


@pytest.fixture
def story(shared):
    return shared / "text" / "tinystories" / "tinystories_sample.txt"


@pytest.fixture
def windows(story):
    return ["--calib", story, "--samples=8", "--seq-len=128", "--pick=first", "--threads=1"]


@pytest.mark.parametrize("family", ["mixtral", "qwen3-moe", "qwen2-moe", "granite-moe", "deepseek-v3"])
def test_each_expert_gets_the_tokens_that_transformers_routes_to_it(
    nowag, families, windows, tmp_path, family
):
    model = families / f"tiny-{family}"
    expected = json.loads((model / "reference.json").read_text())["tokens_per_expert"]
    nowag("stats", model, tmp_path / "stats.gguf", *windows)
    saved = gguf_files.tensors(tmp_path / "stats.gguf")
    direct = nowag.json("compress", model, tmp_path / "direct", *windows, "--method=prune")
    for block, counts in expected.items():
        assert saved[f"blk.{block}.ffn_down_exps.weight.counts"].data.ravel().tolist() == counts
        pattern = rf"layers\.{block}\..*\.experts\.(\d+)\.(up_proj|w3)"
        found = {
            int(m[1]): each["tokens"] for each in direct["tensors"] if (m := re.search(pattern, each["name"]))
        }
        assert found == dict(enumerate(counts))
    nowag(
        "compress", model, tmp_path / "saved", "--stats", tmp_path / "stats.gguf", "--method=prune", ranks=2
    )
    first, second = (stores.contents(tmp_path / name) for name in ("direct", "saved"))
    assert {name for name in first if first[name] != second[name]} <= stores.SETTINGS_FILES


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_an_expert_without_tokens_gets_a_sensible_result(nowag, families, windows, tmp_path, recipe):
    process = nowag(
        "compress", families / "tiny-deepseek-v3", tmp_path / "store", *windows, *recipe, "--json"
    )
    assert re.search(r"\d+ of 17 experts saw fewer than", process.stderr)
    experts = [each for each in json.loads(process.stdout)["tensors"] if "tokens" in each]
    unseen = [each["relative_error"] for each in experts if each["tokens"] == 0]
    assert (
        len(unseen) >= 3
        and min(unseen) > 0
        and max(unseen) < 2 * np.median([each["relative_error"] for each in experts])
    )


@pytest.mark.sanitize
@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_ranks_budgets_and_kills_do_not_change_a_byte(nowag, families, story, tmp_path, recipe):
    """With so many tokens that the busiest experts take several slices."""
    text = tmp_path / "long.txt"
    text.write_text(story.read_text() * 3)

    def run(name, *more, **how):
        job = ["--calib", text, "--samples=40", "--seq-len=200", "--pick=first", "--threads=1"]
        return nowag("compress", families / "tiny-qwen2-moe", tmp_path / name, *job, *recipe, *more, **how)

    run("one")
    least = re.search(r"--memory (\d+M)", run("tight", "--memory=1M", status=2).stderr)[1]
    assert "spill to scratch" in run("tight", "--memory", least).stderr
    for ranks in (2, 3, 4):
        run(str(ranks), ranks=ranks)
    for name in ("tight", "2", "3", "4"):
        assert stores.contents(tmp_path / name) == stores.contents(tmp_path / "one"), name


def test_experts_of_very_unequal_counts_add_their_outputs_in_one_order(nowag, families, story, tmp_path):
    """Their batches are of different lengths, and a token has enough experts for the order to show."""
    text = tmp_path / "long.txt"
    text.write_text(story.read_text() * 8)
    job = ["--calib", text, "--samples=100", "--seq-len=200", "--pick=first", "--threads=1"]
    for ranks in (1, 2, 7):
        nowag("stats", families / "tiny-deepseek-v3", tmp_path / f"{ranks}.gguf", *job, ranks=ranks)
    counts = gguf_files.tensors(tmp_path / "1.gguf")["blk.1.ffn_down_exps.weight.counts"].data.ravel()
    assert counts.max() > 4 * 2048 and np.sum((counts > 2048) & (counts < counts.max() / 2)) > 0
    assert len({(tmp_path / f"{ranks}.gguf").read_bytes() for ranks in (1, 2, 7)}) == 1


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_a_job_goes_on_from_among_the_experts(nowag, families, windows, fault, tmp_path, recipe):
    def run(name, *more, **how):
        return nowag(
            "compress", families / "tiny-qwen2-moe", tmp_path / name, *windows, *recipe, *more, **how
        )

    run("whole")
    expected = stores.contents(tmp_path / "whole")
    killing = fault("published", 5, tmp_path / "killed" / "nowag.checkpoint")
    for turn in range(200):
        ranks = 3 if turn % 4 == 3 else 1
        if run("killed", "--checkpoint-every=0", env=killing, ranks=ranks, status=None).returncode == 0:
            break
    assert turn > 3 and stores.contents(tmp_path / "killed") == expected
    limit = 0.004
    while run("stopped", "--time-limit", limit, status=None).returncode == 75:
        limit *= 1.05
    assert stores.contents(tmp_path / "stopped") == expected
    stores.flip(tmp_path / "whole" / "block-0001.h5", 3000)
    run("whole", ranks=2)
    assert stores.contents(tmp_path / "whole") == expected


@pytest.mark.parametrize("family", ["qwen2-moe", "granite-moe", "deepseek-v3"])
def test_refining_and_tuning_help_and_leave_the_routers_exact(
    nowag, families, story, windows, tmp_path, family
):
    model, unseen = families / f"tiny-{family}", runs.second_half(story, tmp_path / "unseen.txt")
    windows = [*windows, "--samples=48"]
    nowag("compress", model, tmp_path / "plain", *windows, "--method=prune")
    nowag("compress", model, tmp_path / "refined", *windows, "--method=prune", "--refine")
    for ranks in (1, 3):
        options = ["--dense", model, *windows, "--epochs=2", "--learning-rate=1e-3"]
        nowag("finetune", tmp_path / "plain", tmp_path / f"tuned-{ranks}", *options, ranks=ranks)
    assert stores.contents(tmp_path / "tuned-1") == stores.contents(tmp_path / "tuned-3")
    scoring = ["--against", model, "--text", unseen, "--seq-len=128", "--windows=8"]
    plain, refined, tuned = (
        nowag.json("eval", tmp_path / name, *scoring)["kl"] for name in ("plain", "refined", "tuned-1")
    )
    assert refined < 0.9 * plain and tuned < plain
    before, after = (stores.package.Store(tmp_path / name) for name in ("plain", "tuned-1"))
    routers = [name for name in before.tensors if re.search(r"\.gate\.|router|expert_gate", name)]
    assert routers and all(np.array_equal(before.read(name), after.read(name)) for name in routers)


@pytest.mark.parametrize("family", ["qwen2-moe", "granite-moe", "deepseek-v3"])
def test_refined_experts_undo_the_error_of_the_attention_before_them(nowag, families, tmp_path, family):
    """Only the last attention loses anything. Each window repeats one token, so its error can be learnt. The
    windows are too short for lone tokens, and there are no special ones."""
    model = runs.without_special_tokens(families / f"tiny-{family}", tmp_path / "model")
    last = json.loads((model / "config.json").read_text())["num_hidden_layers"] - 1
    entries = [{"match": "*", "method": "dense"}]
    entries += [{"match": f"*.{last}.self_attn.o_proj.*", "method": "prune", "sparsity": 0.4}]
    helping = {"match": f"*.{last}.*expert*.down_proj.*", "bits": 8}
    text = tmp_path / "ids.jsonl"
    text.write_text(json.dumps({"input_ids": np.repeat([10, 20, 30, 40] * 72, 15).tolist()}))
    divergences = []
    for matrices in (entries, [*entries, helping]):
        (tmp_path / "job.yaml").write_text(json.dumps({"matrices": matrices}))
        job = ["--job", tmp_path / "job.yaml", "--method=int", "--group=8", "--refine", "--overwrite"]
        nowag("compress", model, tmp_path / "store", *job, "--calib", text, "--samples=256", "--seq-len=15")
        scoring = ["--against", model, "--text", text, "--seq-len=15", "--windows=4"]
        divergences.append(nowag.json("eval", tmp_path / "store", *scoring)["kl"])
    assert divergences[1] < 0.3 * divergences[0]


def test_deepseek_v3_fits_in_8_gib_a_rank(nowag, families):
    plan = nowag.json(
        "plan", families / "configs" / "DeepSeek-V3.json", "--refine", "--typical-core", "--threads=32"
    )
    assert 2 << 30 < plan["minimum_bytes_per_rank"] <= 8 << 30
