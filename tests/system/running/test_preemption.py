"""What the batch scripts do about preemption, against stand-ins for Slurm's commands."""

import os
import subprocess

import pytest
from conftest import ROOT

SCONTROL = """#!/bin/sh
case $1$2 in
--version) echo "slurm {version}" ;;
showjob) echo "JobId=7 QOS=normal"; echo "   PreemptEligibleTime=1 PreemptTime={time} Partition=p" ;;
showpartition) echo "PartitionName=p"; echo "   OverTimeLimit=NONE PreemptMode={mode}" ;;
*) echo "scontrol $*" ;;
esac
"""
PREEMPTED = "2026-01-01T10:00:00"


def run(folder, programs, script, *arguments, **variables):
    for name, text in programs.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", **variables}
    command = [ROOT / "slurm" / script, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("version", "time", "mode", "qos", "requeues"),
    [
        ("24.05.1", PREEMPTED, "REQUEUE", "cluster", False),
        ("25.11.0", PREEMPTED, "CANCEL", "requeue", False),
        ("25.11.0", PREEMPTED, "CANCEL", "cluster", True),
        ("25.11.0", "None", "REQUEUE", "cluster", True),
        ("23.11.9", PREEMPTED, "REQUEUE", "cluster", True),
    ],
)
def test_a_job_requeues_itself_unless_slurm_will(tmp_path, version, time, mode, qos, requeues):
    programs = {
        "scontrol": SCONTROL.format(version=version, time=time, mode=mode),
        "sacctmgr": f"#!/bin/sh\necho {qos}\n",
    }
    process = run(tmp_path, programs, "requeue", "sh", "-c", "exit 75")
    assert (process.returncode, "scontrol requeue" in process.stdout) == (75, requeues)


def test_one_task_is_a_step_so_that_it_hears_of_a_preemption(tmp_path):
    process = run(
        tmp_path, {"srun": '#!/bin/sh\necho "$*"\n'}, "launch", "eval", NOWAG="nowag", SLURM_CPUS_ON_NODE="8"
    )
    assert {"--ntasks=1", "--mpi=none", "--cpus-per-task=8", "nowag", "eval"} <= set(process.stdout.split())
