"""The variables that sites and launchers leave in the environment."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

CORES = os.sched_getaffinity(0)
BINDINGS = [
    "OMP_PROC_BIND=true",
    "OMP_PLACES=cores",
    "OMP_PROC_BIND=spread OMP_PLACES=threads",
    f"GOMP_CPU_AFFINITY={','.join(map(str, sorted(CORES)))}",
]

several_cores = pytest.mark.skipif(len(CORES) < 2, reason="needs two cores")


def variables(words):
    return dict(word.split("=") for word in words.split())


def processes_below(parent):
    lists = Path(f"/proc/{parent}/task").glob("*/children")
    return [int(child) for path in lists for child in path.read_text().split()]


@pytest.fixture
def caught(nowag, tiny, text, tmp_path, fault):
    """Holds a job where its I/O thread is about to publish the first shard, and gives the ranks' ids."""

    @contextlib.contextmanager
    def catch(env, *options, ranks=1):
        store = tmp_path / "store"
        arguments = ["compress", tiny, store, "--calib", text, "--samples=2", "--method=prune", *options]
        environment = nowag.environment(fault("pause", 1, store / "block") | env)
        with subprocess.Popen(nowag.command(*arguments, ranks=ranks), env=environment) as process:
            try:
                while not (store / "block-0000.h5.partial").exists():
                    assert process.poll() is None
                    time.sleep(0.02)
                yield processes_below(process.pid) if ranks > 1 else [process.pid]
            finally:
                for rank in processes_below(process.pid) if ranks > 1 else [process.pid]:
                    os.kill(rank, signal.SIGKILL)

    return catch


def thread_masks(process):
    masks = []
    for thread in Path(f"/proc/{process}/task").iterdir():
        with contextlib.suppress(ProcessLookupError):
            masks.append(os.sched_getaffinity(int(thread.name)))
    return masks


@several_cores
@pytest.mark.parametrize("binding", BINDINGS)
def test_bound_threads_are_as_many_as_the_cores(nowag, tiny, text, tmp_path, binding):
    arguments = ["compress", tiny, tmp_path / "store", "--calib", text, "--samples=2", "--method=prune"]
    assert nowag.json(*arguments, env=variables(binding) | {"OMP_NUM_THREADS": 9999})["threads"] == len(CORES)


@several_cores
def test_a_list_of_places_limits_the_threads(nowag, tiny, text, tmp_path):
    arguments = ["compress", tiny, tmp_path / "store", "--calib", text, "--samples=2", "--method=prune"]
    assert nowag.json(*arguments, env={"OMP_PLACES": f"{{{max(CORES)}}}"})["threads"] == 1


@several_cores
def test_bound_threads_spread_and_the_io_thread_is_free(caught):
    with caught({"OMP_PLACES": "threads"}, "--threads=2") as (process,):
        masks = thread_masks(process)
    assert len({min(mask) for mask in masks if len(mask) == 1}) == 2
    assert CORES in masks


@several_cores
@pytest.mark.parametrize("binding", BINDINGS[:2])
def test_ranks_of_a_node_do_not_pile_onto_its_first_cores(caught, binding):
    with caught(variables(binding), ranks=2) as ranks:
        assert [os.sched_getaffinity(rank) for rank in ranks] == [CORES, CORES]


@several_cores
@pytest.mark.parametrize(
    ("cores", "policy"), [({min(CORES)}, "SPREAD"), (CORES, "FALSE")], ids=["own", "shared"]
)
def test_ranks_with_cores_of_their_own_bind_their_threads(nowag, cores, policy):
    env = variables("OMP_PROC_BIND=spread OMP_DISPLAY_ENV=true SLURM_STEP_NUM_NODES=1 SLURM_STEP_NUM_TASKS=2")
    shown = nowag("--version", env=env, preexec_fn=lambda: os.sched_setaffinity(0, cores)).stderr
    if "OMP_PROC_BIND" not in shown:
        pytest.skip("needs GCC's OpenMP runtime")
    assert f"OMP_PROC_BIND = '{policy}'" in shown


@several_cores
def test_omp_num_threads_lowers_the_threads_but_cannot_pass_the_cores(nowag, tiny, text):
    job = ["eval", tiny, "--text", text, "--windows=1"]
    assert "1 host, 1 rank x 1 thread, " in nowag(*job, env={"OMP_NUM_THREADS": "1,4"}).stderr
    assert " x 2 threads, " in nowag(*job, "--threads=2", env={"OMP_NUM_THREADS": 1}).stderr
    log = nowag(
        *job, env={"OMP_NUM_THREADS": 9999}, preexec_fn=lambda: os.sched_setaffinity(0, {max(CORES)})
    ).stderr
    assert " x 1 thread, " in log and "OMP_NUM_THREADS is 9999" in log and "warning" not in log


def test_ranks_may_differ_in_threads_and_a_crowded_one_is_named(nowag, tiny, text):
    job, many = ["eval", tiny, "--text", text, "--windows=3"], len(CORES) + 1
    log = nowag(*job, "--threads=1", ":", "-n", 1, nowag.path, *job, f"--threads={many}", ranks=2).stderr
    assert f"1 host, 3 ranks x 1 to {many} threads, " in log
    assert log.count("warning") == 1
    assert f"rank 2 on {socket.gethostname()} has {many} threads for " in log


@pytest.mark.parametrize(
    ("setting", "spins"), [("", "2000"), ("GOMP_SPINCOUNT=7", "7"), ("OMP_WAIT_POLICY=passive", "0")]
)
def test_idle_threads_spin_briefly_without_a_restart(nowag, setting, spins):
    environment = {"OMP_DISPLAY_ENV": "verbose", "LD_LIBRARY_PATH": os.environ.get("LD_LIBRARY_PATH", "")}
    environment |= variables(setting)
    shown = subprocess.run(
        nowag.command("--version"), env=environment, capture_output=True, check=True
    ).stderr
    if b"GOMP_" not in shown:
        pytest.skip("needs GCC's OpenMP runtime")
    # The runtime shows its settings each time that it is loaded.
    assert re.findall(r"GOMP_SPINCOUNT = '(\d+)'", shown.decode()) == [spins]


@pytest.mark.parametrize(
    "shell", ["", f"SLURM_PROCID=0 SLURM_TASK_PID={os.getpid()}"], ids=["bare", "task 0"]
)
def test_an_inherited_task_count_refuses_nothing(nowag, tiny, tmp_path, shell):
    env = variables(f"SLURM_STEP_NUM_TASKS=4 {shell}")
    assert nowag.json("import", tiny, tmp_path / "store", env=env)["complete"]


def test_a_script_on_a_later_task_is_refused_but_for_help(nowag, tiny, tmp_path):
    env = variables(f"SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=2 SLURM_TASK_PID={os.getpid()}")
    assert "srun started 4 tasks" in nowag("import", tiny, tmp_path / "store", env=env, status=2).stderr
    assert nowag("--version", env=env).stdout.startswith("nowag ")
