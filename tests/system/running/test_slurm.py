"""The batch scripts, under a real Slurm."""

import contextlib
import json
import os
import pty
import signal
import subprocess
from pathlib import Path

import pytest
import slurm_cluster
import synthetic
from conftest import ROOT
from stores import contents

ONE_NODE, MULTI_NODE = ROOT / "slurm" / "one-node.sbatch", ROOT / "slurm" / "multi-node.sbatch"

# Stands in for a job that no allocation is long enough for.
ENDLESS = """#!/bin/bash
trap 'echo stopping; exit 75' USR1 TERM
echo started
while true; do sleep 0.2; done
"""

HANGING = """#!/bin/bash
trap '' TERM
echo 'nowag: lost contact with rank 1 on n2' >&2
exec sleep 1000
"""

LAST_TASK_STOPS_ONCE = """#!/bin/bash
run=$SLURM_ARRAY_TASK_ID:${{SLURM_RESTART_COUNT:-0}}
echo "$run" >>"{runs}"
[[ $run != 1:0 ]] || exit 75
"""

# Makes a tiny job long without any work: in its first runs, a write takes until Slurm's warning comes.
SLOW_DISK = """#!/bin/bash
((${{SLURM_RESTART_COUNT:-0}} < {requeues})) || exec "{nowag}" "$@"
gate="{folder}/gate-$SLURM_PROCID"
touch "$gate"
{fault} FAULT_WHILE="$gate" "{nowag}" "$@" &
trap 'kill -USR1 $!; rm "$gate"' USR1
wait $!
wait $!
"""
REQUEUES = 3

# Stands first on the PATH, as scontrol.
CANCELLING_FIRST = """#!/bin/bash
trap '' TERM
scancel "$SLURM_JOB_ID"
PATH=${PATH#*:} exec scontrol "$@"
"""


@pytest.fixture(scope="module")
def slurm(nowag):
    if not slurm_cluster.is_available():
        pytest.skip("needs root, slurm-wlm and munge")
    cluster = slurm_cluster.Slurm(nowag.environment({"NOWAG": nowag.path}))
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture(scope="module")
def endless(tmp_path_factory):
    path = tmp_path_factory.mktemp("endless") / "nowag"
    path.write_text(ENDLESS)
    path.chmod(0o755)
    return path


@pytest.fixture(scope="module", autouse=True)
def job_near_its_limit(slurm, endless):
    """Slurm looks at time limits twice a minute, so this job waits while the other tests run."""
    return slurm.submit("--time=10", ONE_NODE, env={"NOWAG": endless, "NOWAG_MAX_REQUEUES": 0})


@pytest.fixture(scope="module")
def undisturbed(nowag, text, tmp_path_factory):
    """A job file with enough blocks to be caught midway, and its store from one rank."""
    folder = tmp_path_factory.mktemp("slurm job")
    synthetic.write_model(folder / "model", {**synthetic.TINY_LLAMA, "num_hidden_layers": 16})
    job = folder / "job.yaml"
    job.write_text(f"model: {folder}/model\noutput: {folder}/alone\ncalib: {text}\nsamples: 6\ndim: 2\n")
    nowag("compress", "--job", job, "--threads", 1)
    return job, folder / "model", folder / "alone"


@pytest.fixture(scope="module", autouse=True)
def planned_job(nowag, slurm, undisturbed, fault, tmp_path_factory):
    """The line that `plan` prints for the partition of one minute and small nodes. It too runs meanwhile."""
    folder = tmp_path_factory.mktemp("planned")
    store, program = folder / "my store", folder / "nowag"
    held = " ".join(f"{name}='{value}'" for name, value in fault("slow", 10, store).items())
    program.write_text(SLOW_DISK.format(requeues=REQUEUES, nowag=nowag.path, folder=folder, fault=held))
    program.chmod(0o755)
    job_file, model, _ = undisturbed
    site = ["--partition=short", "--nodes=2", "--account=a b", "--typical-core"]
    line = slurm.run(nowag.path, "plan", model, store, "--job", job_file, *site).splitlines()[-1]
    return slurm.run("bash", "-c", line, env={"NOWAG": program}).split()[-1], store


@pytest.mark.parametrize("launcher", ["srun", "mpirun"])
def test_a_warned_job_is_requeued_and_ends_with_the_same_bytes(slurm, undisturbed, tmp_path, launcher):
    job_file, model, expected = undisturbed
    store = tmp_path / "store"
    arguments = ["--nodes=2", "--ntasks=3", MULTI_NODE, job_file, model, store, "--overwrite"]
    job = slurm.submit(*arguments, env={"NOWAG_LAUNCHER": launcher})
    slurm.wait_for(lambda: any(store.glob("block-*.h5")), "the first shard", pause=0.01)
    slurm.run("scancel", "--batch", "--signal=USR1", job)

    ended = slurm.wait_until_ended(job)
    assert (ended["JobState"], ended["Restarts"], ended["NumNodes"]) == ("COMPLETED", "1", "2"), slurm.log(
        job
    )
    first_run, second_run = slurm.log(job).split("requeueing job")
    assert "nowag: stopped" in first_run
    assert "3 x 1" in second_run
    assert "done already" in second_run
    assert contents(store) == contents(expected)


def process_of_rank(rank, store):
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            ours = os.fsencode(store) in (folder / "cmdline").read_bytes().split(b"\0")
            if ours and f"PMIX_RANK={rank}".encode() in (folder / "environ").read_bytes().split(b"\0"):
                return int(folder.name)
    raise AssertionError(f"rank {rank} is not running")


@pytest.mark.parametrize(("launcher", "rank"), [("srun", 0), ("mpirun", 2)])
def test_a_job_with_a_frozen_rank_is_requeued(slurm, undisturbed, tmp_path, launcher, rank):
    job_file, model, expected = undisturbed
    store = tmp_path / "store"
    arguments = ["--nodes=2", "--ntasks=3", MULTI_NODE, job_file, model, store, "--peer-timeout=3"]
    job = slurm.submit(*arguments, env={"NOWAG_LAUNCHER": launcher})
    slurm.wait_for(lambda: any(store.glob("block-*.h5")), "the first shard", pause=0.01)
    os.kill(process_of_rank(rank, store), signal.SIGSTOP)

    ended = slurm.wait_until_ended(job)
    assert (ended["JobState"], ended["Restarts"]) == ("COMPLETED", "1"), slurm.log(job)
    assert f"lost contact with rank {rank} on " in slurm.log(job).split("requeueing job")[0]
    assert contents(store) == contents(expected)


def test_a_launcher_that_hangs_on_a_lost_host_is_ended(slurm, tmp_path):
    hanging = tmp_path / "nowag"
    hanging.write_text(HANGING)
    hanging.chmod(0o755)
    job = slurm.submit(ONE_NODE, env={"NOWAG": hanging, "NOWAG_MAX_REQUEUES": 0})
    assert slurm.wait_until_ended(job)["ExitCode"] == "75:0"
    assert "ending the launcher" in slurm.log(job)


def test_bad_input_is_not_requeued(slurm, tiny, tmp_path):
    job = slurm.submit("--ntasks=2", MULTI_NODE, tiny, tmp_path / "store", "--calib", tmp_path / "absent.txt")
    ended = slurm.wait_until_ended(job)
    assert (ended["ExitCode"], ended["Restarts"]) == ("2:0", "0")
    assert slurm.log(job).count("absent.txt") == 1


@pytest.mark.parametrize(
    ("request_", "inherited"),
    [("--mem-per-cpu=500M", "SLURM_MEM_PER_NODE"), ("--mem=1G", "SLURM_MEM_PER_CPU")],
)
def test_an_outer_allocations_memory_limit_is_dropped(slurm, tiny, text, request_, inherited):
    arguments = ["--ntasks=2", request_, MULTI_NODE, "eval", tiny, "--text", text, "--windows=2"]
    job = slurm.submit(*arguments, env={inherited: 1})
    assert slurm.wait_until_ended(job)["ExitCode"] == "0:0", slurm.log(job)


def test_export_takes_one_task_and_its_result_lies_beside_the_log(slurm, undisturbed, tmp_path):
    job = slurm.submit("--ntasks=2", MULTI_NODE, "export", undisturbed[2], tmp_path / "out", "--json")
    assert slurm.wait_until_ended(job)["ExitCode"] == "0:0", slurm.log(job)
    assert json.loads((slurm.folder / f"nowag-{job}.json").read_text())["tensors"] == 16 * 9 + 3
    assert f"nowag-{job}.json" in slurm.log(job) and '"tensors"' not in slurm.log(job)


def test_quantize_runs_on_every_task(slurm, tiny, text, tmp_path):
    options = ["--quants=Q8_0", "--calib", text, "--samples=2", "--seq-len=32", "--windows=1", "--json"]
    job = slurm.submit("--ntasks=2", MULTI_NODE, "quantize", tiny, tmp_path / "out", *options)
    assert slurm.wait_until_ended(job)["ExitCode"] == "0:0", slurm.log(job)
    result = json.loads((slurm.folder / f"nowag-{job}.json").read_text())
    assert result["ranks"] == 2 and (tmp_path / "out" / result["files"][0]["path"]).exists()


def test_a_job_submitted_from_a_step_forgets_that_step(slurm, tiny, text):
    step = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_STEP_ID": 0, "PMIX_RANK": 0, "PMIX_NAMESPACE": "slurm.pmix.9.0"}
    job = slurm.submit(ONE_NODE, "eval", tiny, "--text", text, "--windows=2", env=step)
    assert slurm.wait_until_ended(job)["ExitCode"] == "0:0", slurm.log(job)


def test_tasks_that_mpi_cannot_join_are_refused(nowag, slurm, tiny, tmp_path):
    srun = ["srun", "--ntasks=2", "--mpi=none", nowag.path]
    assert slurm.run(*srun, "--version").count("nowag") == 2
    with pytest.raises(AssertionError, match="srun started 2 tasks that MPI cannot join"):
        slurm.run(*srun, "import", tiny, tmp_path / "store")
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize("mpi", ["none", "pmix"])
def test_a_command_typed_into_a_shell_of_several_tasks_runs_alone(nowag, slurm, tiny, tmp_path, mpi):
    keyboard, terminal = pty.openpty()
    command = ["srun", "--ntasks=2", f"--mpi={mpi}", "--pty", "sh"]
    streams = {"stdin": terminal, "stdout": terminal, "stderr": terminal}
    with subprocess.Popen(command, env=slurm.environment, cwd=tmp_path, **streams) as shell:
        try:
            os.write(keyboard, f"{nowag.path} import {tiny} store >log 2>&1; exit\n".encode())
            assert shell.wait(120) == 0, (tmp_path / "log").read_text()
        finally:
            shell.terminate()
            os.close(keyboard)
            os.close(terminal)
    assert nowag.json("info", tmp_path / "store")["complete"]


def test_a_cancelled_job_stays_cancelled(slurm, endless):
    job = slurm.submit(ONE_NODE, env={"NOWAG": endless})
    slurm.wait_for(lambda: "started" in slurm.log(job), "the job")
    slurm.run("scancel", job)
    ended = slurm.wait_until_ended(job)
    assert (ended["JobState"], ended["Restarts"]) == ("CANCELLED", "0"), slurm.log(job)


def test_a_job_cancelled_just_before_it_requeues_itself_stays_cancelled(slurm, tmp_path):
    for name, script in {"nowag": "#!/bin/sh\nexit 75\n", "scontrol": CANCELLING_FIRST}.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    path = f"{tmp_path}:{slurm_cluster.SEARCH_PATH}"
    job = slurm.submit(ONE_NODE, env={"NOWAG": tmp_path / "nowag", "NOWAG_MAX_REQUEUES": 1, "PATH": path})
    ended = slurm.wait_until_ended(job)
    assert (ended["JobState"], ended["Restarts"]) == ("CANCELLED", "0"), slurm.log(job)


def test_an_arrays_task_requeues_itself_alone(slurm, tmp_path):
    stand_in = tmp_path / "nowag"
    stand_in.write_text(LAST_TASK_STOPS_ONCE.format(runs=tmp_path / "runs"))
    stand_in.chmod(0o755)
    job = slurm.submit("--array=0-1", ONE_NODE, env={"NOWAG": stand_in})
    slurm.wait_for(lambda: not slurm.run("squeue", "-h", "--jobs", job), "the array")
    assert sorted((tmp_path / "runs").read_text().split()) == ["0:0", "1:0", "1:1"]


def test_the_time_limit_warns_and_requeues_are_capped(slurm, job_near_its_limit):
    assert slurm.wait_until_ended(job_near_its_limit)["ExitCode"] == "75:0"
    assert "stopping" in slurm.log(job_near_its_limit)
    assert "NOWAG_MAX_REQUEUES" in slurm.log(job_near_its_limit)


def test_the_plans_line_is_accepted_and_finishes_through_requeues(slurm, undisturbed, planned_job):
    job, store = planned_job
    ended, log = slurm.wait_until_ended(job), slurm.log(job)
    assert (ended["JobState"], ended["Restarts"], ended["NumNodes"]) == ("COMPLETED", str(REQUEUES), "2"), log
    assert (ended["Partition"], ended["TimeLimit"]) == ("short", "00:01:00")
    assert log.count("nowag: stopped") == REQUEUES and "resuming from the checkpoint" in log, log
    assert contents(store) == contents(undisturbed[2])


def test_a_partition_that_slurm_does_not_know_is_refused(nowag, slurm, tiny):
    with pytest.raises(AssertionError, match="absent not found"):
        slurm.run(nowag.path, "plan", tiny, "--partition=absent")


def test_experiments_run_as_a_job_array(slurm, tiny, text, tmp_path):
    command = [ROOT / "jobs" / "experiments", tiny, tmp_path, "--calib", text, "--text", f"made-up={text}"]
    command += ["--rows=dense,wanda-50", "--samples=2", "--windows=2"]
    slurm.run(*command, "--sbatch=--ntasks=1 --cpus-per-task=1")
    slurm.wait_until_idle()
    table = slurm.run(*command, "--table")
    assert "| dense |" in table
    assert "| wanda-50 |" in table
