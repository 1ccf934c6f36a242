"""NUMA domains, which NOWAG_NUMA makes of any two cores. Nothing here is timed."""

import os
import re
import subprocess
import time
from pathlib import Path

import pytest
import synthetic
from running.test_hosts import cluster
from running.test_scaling import WIDE
from stores import contents

WINDOWS = ["--samples=4", "--seq-len=16", "--threads=1"]
CORES = sorted(os.sched_getaffinity(0))[:2]
TWO_DOMAINS = {"NOWAG_NUMA": ":".join(map(str, CORES))}
ON_TWO_CORES = ["taskset", "-c", ",".join(map(str, CORES))]
pytestmark = pytest.mark.skipif(len(CORES) < 2, reason="needs two cores")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Its MLP's matrices are large enough for huge pages."""
    return synthetic.write_model(tmp_path_factory.mktemp("model"), WIDE | {"intermediate_size": 2100}, "f32")


def ranks_at_work(nowag, fault, model, text, folder, *options, ranks, env):
    """Each rank's cores and its shared mappings, in the order of the ranks, while they hold a block."""
    gate = folder / "gate"
    gate.touch()
    env = env | fault("slow", 2, folder / "store" / "nowag.checkpoint") | {"FAULT_WHILE": gate}
    job = ["compress", model, folder / "store", "--calib", text, *WINDOWS, "--method=prune", *options]
    command = [*ON_TWO_CORES, *nowag.command(*job, "--checkpoint-every=0", "--overwrite", ranks=ranks)]
    with subprocess.Popen(command, env=nowag.environment(env)) as launcher:
        while launcher.poll() is None and not gate.read_text():
            time.sleep(0.02)
        children = "".join(path.read_text() for path in Path(f"/proc/{launcher.pid}/task").glob("*/children"))
        found = {}
        for child in children.split():
            rank = re.search(rb"OMPI_COMM_WORLD_RANK=(\d+)", Path(f"/proc/{child}/environ").read_bytes())[1]
            pattern = r"^(\w+)-(\w+) \S+ \S+ \S+ (\d+) +/memfd:nowag.*?^VmFlags:([^\n]*)"
            maps = re.findall(pattern, Path(f"/proc/{child}/smaps").read_text(), re.MULTILINE | re.DOTALL)
            found[int(rank)] = sorted(os.sched_getaffinity(int(child))), maps
        gate.unlink()
    assert launcher.returncode == 0 and len(found) == ranks
    return zip(*(found[rank] for rank in range(ranks)), strict=True)


def files_of(maps):
    return [{inode for _, _, inode, _ in own} for own in maps]


def test_each_domain_keeps_its_ranks_and_a_copy_of_the_weights_in_huge_pages(
    nowag, fault, model, text, tmp_path
):
    cores, maps = ranks_at_work(nowag, fault, model, text, tmp_path, ranks=4, env=TWO_DOMAINS)
    assert cores == (CORES[:1], CORES[:1], CORES[1:], CORES[1:])
    files = files_of(maps)
    assert len(files[0]) == len(files[2]) == 7
    assert files[0] == files[1] and files[2] == files[3] and not files[0] & files[2]
    large = [
        (int(start, 16), flags) for start, end, _, flags in maps[1] if int(end, 16) - int(start, 16) > 4 << 20
    ]
    assert len(large) == 3 and all(start % (2 << 20) == 0 for start, _ in large)
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        assert all("hg" in flags.split() for _, flags in large)


@pytest.mark.parametrize(
    ("ranks", "env"), [(3, TWO_DOMAINS), (2, {"NOWAG_NUMA": "off"})], ids=["uneven", "off"]
)
def test_ranks_otherwise_stay_where_they_were_put(nowag, fault, model, text, tmp_path, ranks, env):
    cores, maps = ranks_at_work(nowag, fault, model, text, tmp_path, ranks=ranks, env=env)
    assert cores == (CORES,) * ranks
    assert all(files == files_of(maps)[0] and files for files in files_of(maps))


def test_a_tight_budget_keeps_one_copy_for_the_node(nowag, fault, model, text, tmp_path):
    job = ["compress", model, tmp_path / "store", "--calib", text, *WINDOWS, "--method=prune", "--memory=1M"]
    least = re.search(r"--memory (\d+M)", nowag(*job, ranks=4, status=2).stderr)[1]
    _, maps = ranks_at_work(nowag, fault, model, text, tmp_path, "--memory", least, ranks=4, env=TWO_DOMAINS)
    assert all(files == files_of(maps)[0] and files for files in files_of(maps))


@pytest.mark.sanitize
def test_domains_change_no_byte_and_add_nothing_to_a_link(nowag, text, tmp_path):
    model = synthetic.write_model(tmp_path / "model", WIDE | {"hidden_size": 64, "intermediate_size": 544})
    options = ["--calib", text, "--samples=4", "--seq-len=32", "--threads=1", "--type=Q8_0", "--refine"]
    nowag("compress", model, tmp_path / "one", *options)
    received = {}
    for name, setting, ranks in [
        ("off", "off", 2),
        ("two", TWO_DOMAINS["NOWAG_NUMA"], 2),
        ("pairs", TWO_DOMAINS["NOWAG_NUMA"], 4),
    ]:
        with cluster(4 // ranks) as hosts:
            job = [
                *ON_TWO_CORES,
                "env",
                f"NOWAG_NUMA={setting}",
                nowag.path,
                "compress",
                model,
                tmp_path / name,
            ]
            hosts.run(*job, *options, "--peer-timeout=0", ranks_per_host=ranks)
            received[name] = list(hosts.traffic().values())[-1][0]
        assert contents(tmp_path / name) == contents(tmp_path / "one")
    assert received["two"] == pytest.approx(received["off"], rel=0.05)


@pytest.mark.parametrize("setting", ["on", "0:", "1-0", "0-99999"])
def test_a_bad_setting_is_named(nowag, tiny, text, setting):
    process = nowag("eval", tiny, "--text", text, ranks=2, env={"NOWAG_NUMA": setting}, status=2)
    assert f"NOWAG_NUMA is '{setting}'" in process.stderr
