"""The limits of cgroup v1 and v2, from made-up hierarchies in a mount namespace of the program's own."""

import os
import subprocess

import pytest

UNSHARE = ["unshare", "--map-root-user", "--mount"]
MOUNTS = 'mount --bind "$0/tree" /sys/fs/cgroup && mount --bind "$0/groups" /proc/$$/cgroup && exec "$@"'
V1 = "5:cpuset:/other\n4:memory:/job/step\n3:cpu,cpuacct:/job/step\n0::/\n"
V2 = "0::/job/step\n"
TEN_MIB = 10 << 20


@pytest.fixture
def confined(nowag, tiny, text, tmp_path):
    """Gives the log of a job."""
    if subprocess.run([*UNSHARE, "true"], capture_output=True, check=False).returncode != 0:
        pytest.skip("needs a mount namespace")

    def run(groups, files, *options):
        (tmp_path / "groups").write_text(groups)
        for name, value in files.items():
            path = tmp_path / "tree" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{value}\n")
        job = nowag.command("eval", tiny, "--text", text, "--windows=1", *options)
        command = [*UNSHARE, "sh", "-c", MOUNTS, tmp_path, *job]
        environment = nowag.environment({"OMP_NUM_THREADS": ""})
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=False).stderr

    return run


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (V1, {"memory/job/memory.limit_in_bytes": TEN_MIB, "memory/job/step/memory.limit_in_bytes": 2**63}),
        (V1, {"memory/memory.limit_in_bytes": TEN_MIB}),
        (V2, {"job/memory.max": TEN_MIB, "job/step/memory.max": "max", "other/memory.max": 1}),
        (V2, {"job/step/memory.high": TEN_MIB}),
    ],
    ids=["v1", "v1 in a container", "v2", "v2 high"],
)
def test_the_budget_keeps_to_the_memory_limit(confined, groups, files):
    assert "budget of 9.00 MiB" in confined(groups, files)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
@pytest.mark.parametrize("version", [1, 2])
def test_threads_keep_to_the_cpu_quota(confined, version):
    def log(quota, *options):
        if version == 2:
            return confined(V2, {"job/cpu.max": f"{quota or 'max'} 50000"}, *options)
        files = {"cpu/job/cpu.cfs_quota_us": quota or -1, "cpu/job/cpu.cfs_period_us": 50000}
        return confined(V1, files, *options)

    assert f" x {len(os.sched_getaffinity(0))} threads," in log(None)
    assert " x 2 threads," in log(100000)
    assert " x 1 thread," in log(75000)
    assert "has 2 threads for 1 core" in log(50000, "--threads=2")
