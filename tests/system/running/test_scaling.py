"""No step funnels through one rank, and the plan knows what travels."""

import re
import subprocess
import time
from pathlib import Path

import families
import pytest
import runs
import synthetic
from running.test_hosts import cluster
from stores import contents

WIDE = synthetic.TINY_LLAMA | {"hidden_size": 512, "intermediate_size": 1100, "num_hidden_layers": 1}
WINDOWS = ["--samples=6", "--seq-len=128", "--threads=1"]
REFINE = ["--dim=4", "--iterations=3", "--refine", "--refine-samples=2"]


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return synthetic.write_model(tmp_path_factory.mktemp("wide"), WIDE)


@pytest.mark.parametrize("count", [4, 8])
def test_rank_0_is_no_funnel_and_the_plan_foretells_its_traffic(nowag, wide, text, tmp_path, count):
    with cluster(count) as hosts:
        job = ["compress", wide, tmp_path / "store", "--calib", text, *WINDOWS, *REFINE, "--peer-timeout=0"]
        hosts.run(nowag.path, *job, hidden=(wide, tmp_path))
        first, *others = (sum(both) for both in hosts.traffic().values())
    assert first <= 1.5 * max(others)
    plan = nowag.json("plan", wide, *WINDOWS, *REFINE, "--ranks", count, "--typical-core")
    assert plan["sent_bytes"] == pytest.approx(first, rel=0.15)


@pytest.mark.parametrize(
    "recipe",
    [
        ["--dim=4"],
        ["--method=prune", "--refine"],
        ["--type=Q5_0", "--head=Q4_0", "--refine", "--refine-samples=3"],
    ],
    ids=["vq", "refined-pruning", "refined-blocks"],
)
def test_the_plan_foretells_what_ranks_of_one_node_send(nowag, text, tmp_path, recipe):
    model = synthetic.write_model(tmp_path / "model", WIDE | {"intermediate_size": 608})
    job = nowag.json("compress", model, tmp_path / "store", "--calib", text, *WINDOWS, *recipe, ranks=4)
    plan = nowag.json("plan", model, *WINDOWS, *recipe, "--ranks=4", "--ranks-per-node=4", "--typical-core")
    assert plan["sent_bytes"] == pytest.approx(job["sent_bytes"], rel=0.1)


@pytest.mark.parametrize("refine", [[], ["--refine", "--refine-samples=4"]], ids=["plain", "refined"])
def test_the_plan_foretells_what_a_mixture_sends(nowag, shared, text, tmp_path, refine):
    model = families.folder(shared, "qwen3-moe")
    options = ["--samples=16", "--seq-len=128", "--threads=1", "--type=Q8_0", *refine]
    job = nowag.json("compress", model, tmp_path / "store", "--calib", text, *options, ranks=2)
    plan = nowag.json("plan", model, *options, "--ranks=2", "--ranks-per-node=2", "--typical-core")
    assert plan["sent_bytes"] == pytest.approx(job["sent_bytes"], rel=0.25)


def test_ranks_that_share_a_window_of_latent_attention_send_as_planned(nowag, shared, text, tmp_path):
    """With the least memory, a team cannot keep its window's states, and is sent them for every pass."""
    model = families.folder(shared, "deepseek-v3")
    options = ["--samples=2", "--seq-len=1152", "--threads=1", "--type=Q8_0", "--refine"]
    nowag("compress", model, tmp_path / "one", "--calib", text, *options)
    planning = ["plan", model, *options, "--ranks=4", "--ranks-per-node=4", "--typical-core"]
    least = nowag.json(*planning)["minimum_bytes_per_rank"]
    sent = {}
    for name, memory in {"ample": [], "least": [f"--memory={least}"]}.items():
        job = nowag.json("compress", model, tmp_path / name, "--calib", text, *options, *memory, ranks=4)
        assert contents(tmp_path / name) == contents(tmp_path / "one")
        sent[name] = job["sent_bytes"]
        assert nowag.json(*planning, *memory)["sent_bytes"] == pytest.approx(sent[name], rel=0.15)
    assert sent["ample"] < 0.85 * sent["least"]


def test_a_slower_network_lengthens_the_plan(nowag, wide):
    def seconds(*options):
        return nowag.json("plan", wide, *WINDOWS, *REFINE, "--typical-core", *options)["seconds"]

    assert seconds("--network=1M") == seconds()
    slow, fast, usual = (seconds("--ranks=4", f"--network={rate}") for rate in ("1M", "2M", "5G"))
    assert slow - usual == pytest.approx(2 * (fast - usual), rel=0.05)
    assert usual == seconds("--ranks=4")


def test_hidden_states_go_straight_to_a_checkpoint_that_ranks_can_see(nowag, text, tmp_path):
    windows, states = 6, 6 * 1024 * 64 * 4
    model = synthetic.write_model(
        tmp_path / "model", synthetic.TINY_LLAMA | {"max_position_embeddings": 1024}
    )
    job = ["eval", model, "--text", text, "--seq-len=1024", f"--windows={windows}", "--threads=1", "--json"]
    expected, received = nowag(*job).stdout, {}
    for hidden in ((), (tmp_path,)):
        with cluster(3) as hosts:
            options = ["--checkpoint-dir", tmp_path / "kept", "--checkpoint-every=0"]
            assert hosts.run(nowag.path, *job, *options, hidden=hidden).stdout == expected
            received[bool(hidden)] = next(iter(hosts.traffic().values()))[0]
    assert received[False] < states / 3 and received[True] > 3 * states


@pytest.mark.sanitize
@pytest.mark.parametrize(
    "config", [{"model_type": "qwen3", "head_dim": 16}, runs.TINY_GPT2 | {"n_positions": 128}]
)
def test_ranks_that_share_a_window_give_the_bytes_and_scores_of_one_rank(nowag, text, tmp_path, config):
    config = config if "n_embd" in config else synthetic.TINY_LLAMA | config | {"num_hidden_layers": 2}
    model = synthetic.write_model(tmp_path / "model", config)
    windows = ["--calib", text, "--samples=3", "--seq-len=100", "--threads=1"]
    results = []
    for ranks in (1, 5):
        store, tuned = tmp_path / f"store-{ranks}", tmp_path / f"tuned-{ranks}"
        nowag("compress", model, store, *windows, *REFINE, "--head=F16", ranks=ranks)
        nowag("finetune", store, tuned, "--dense", model, *windows, "--epochs=1", ranks=ranks)
        results.append(
            [contents(store), contents(tuned), runs.perplexity(nowag, tuned, text, 100, 2, ranks=ranks)]
        )
    assert results[1] == results[0]


def test_64_ranks_give_the_bytes_of_one(nowag, text, tmp_path):
    model = synthetic.write_model(tmp_path / "model", synthetic.TINY_LLAMA | {"num_hidden_layers": 1})
    for ranks in (1, 64):
        nowag("compress", model, tmp_path / str(ranks), "--calib", text, *WINDOWS, *REFINE, ranks=ranks)
    assert contents(tmp_path / "64") == contents(tmp_path / "1")


def test_the_ranks_of_a_node_map_the_same_weights(nowag, wide, text, fault, tmp_path):
    gate = tmp_path / "gate"
    gate.touch()
    held = fault("slow", 2, tmp_path / "store" / "nowag.checkpoint") | {"FAULT_WHILE": gate}
    job = ["compress", wide, tmp_path / "store", "--calib", text, *WINDOWS, "--checkpoint-every=0", "--dim=2"]
    with subprocess.Popen(nowag.command(*job, ranks=3), env=nowag.environment(held)) as launcher:
        while launcher.poll() is None and not gate.read_text():
            time.sleep(0.02)
        children = "".join(path.read_text() for path in Path(f"/proc/{launcher.pid}/task").glob("*/children"))
        maps = [Path(f"/proc/{child}/maps").read_text() for child in children.split()]
        gate.unlink()
    files = [sorted(re.findall(r"(\d+) +/memfd:nowag", listing)) for listing in maps]
    assert launcher.returncode == 0 and len(files) == 3
    assert len(files[0]) == 7 and files[0] == files[1] == files[2]


def test_a_rank_on_each_core_needs_far_less_than_a_block_each(nowag, shared):
    def least(*options):
        config = shared / "configs" / "Llama-2-70b-hf.json"
        options = ["--refine", "--seq-len=512", "--ranks=64", "--threads=1", "--typical-core", *options]
        return nowag.json("plan", config, *options)["minimum_bytes_per_rank"]

    assert least("--ranks-per-node=32") < least() / 3
