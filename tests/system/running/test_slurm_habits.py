"""The ways in which people ask Slurm for cores and memory."""

import os

import pytest
import slurm_cluster
from conftest import ROOT

MULTI_NODE = ROOT / "slurm" / "multi-node.sbatch"
CORES = sorted(os.sched_getaffinity(0))
NODE_CPUS = 4

pytestmark = pytest.mark.skipif(len(CORES) < 2, reason="needs two cores")


def running(nowag, changes):
    if not slurm_cluster.is_available():
        pytest.skip("needs root, slurm-wlm and munge")
    cluster = slurm_cluster.Slurm(nowag.environment({"NOWAG": nowag.path}))
    cluster.environment.pop("OMP_NUM_THREADS", None)
    try:
        with pytest.MonkeyPatch.context() as patch:
            for old, new in changes.items():
                patch.setattr(slurm_cluster, "CONFIGURATION", slurm_cluster.CONFIGURATION.replace(old, new))
            cluster.start()
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture(scope="module")
def slurm(nowag):
    yield from running(nowag, {})


@pytest.fixture(scope="module")
def binding_slurm(nowag):
    yield from running(nowag, {"task/none": "task/affinity", "CPUs=4": "CPUs=2"})


@pytest.fixture
def job(tiny, text):
    return ["eval", tiny, "--text", text, "--windows=4"]


def batch_log(slurm, *arguments, env=None):
    number = slurm.run("sbatch", "--parsable", *arguments, env=env)
    assert slurm.wait_until_ended(number)["ExitCode"] == "0:0", slurm.log(number)
    return slurm.log(number)


@pytest.mark.parametrize("launcher", ["srun", "mpirun"])
def test_whole_nodes_get_a_rank_each_with_all_cores_and_memory(slurm, job, launcher):
    log = batch_log(
        slurm, "--nodes=2", "--exclusive", "--mem=0", MULTI_NODE, *job, env={"NOWAG_LAUNCHER": launcher}
    )
    assert f"2 hosts, 2 ranks x {min(len(CORES), NODE_CPUS)} threads," in log
    assert "spill" not in log and "warning" not in log


def test_tasks_per_node(slurm, job):
    log = batch_log(slurm, "--nodes=2", "--ntasks-per-node=2", MULTI_NODE, *job)
    assert "2 hosts, 4 ranks x 1 thread," in log


@pytest.mark.parametrize(
    ("request_", "env", "threads"),
    [
        ("--cpus-per-task=2", {}, "2 threads"),
        ("--cpus-per-task=2", {"OMP_NUM_THREADS": 1}, "1 thread"),
        ("--ntasks=1", {}, "1 thread"),
    ],
)
def test_threads_keep_to_the_allocation_where_slurm_does_not_confine(slurm, job, request_, env, threads):
    assert f"1 rank x {threads}," in batch_log(slurm, request_, MULTI_NODE, *job, env=env)


def test_cpu_bind_decides_the_cores_of_each_rank(nowag, binding_slurm, job, tmp_path):
    def log(binding, *options):
        srun = ["srun", "--mpi=pmix", "--nodes=2", "--cpus-per-task=2", f"--error={tmp_path}/log", binding]
        binding_slurm.run(*srun, nowag.path, *job, *options)
        return (tmp_path / "log").read_text()

    one_core = f"--cpu-bind=map_cpu:{CORES[0]}"
    assert "2 ranks x 2 threads," in log("--cpu-bind=none")
    assert "2 ranks x 1 thread," in log(one_core)
    assert "has 2 threads for 1 core" in log(one_core, "--threads=2")
