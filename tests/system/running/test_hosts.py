"""Jobs that cross a network, and lose hosts on it."""

import contextlib
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import runs
import synthetic
from conftest import ROOT
from hosts import SCRATCH, Hosts, UnavailableError
from runs import WINDOWS
from stores import contents

TIMEOUT = 2
JOBS = ["compress", "refine", "finetune", "eval"]


@contextlib.contextmanager
def cluster(count=3, **links):
    with contextlib.ExitStack() as stack:
        try:
            made = stack.enter_context(Hosts(count, **links))
        except UnavailableError as error:
            pytest.skip(str(error))
        yield made


@pytest.fixture
def hosts():
    with cluster() as made:
        yield made


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Job:
    """One command, whose files only rank 0's host can see."""

    def __init__(self, nowag, fault, kind, inputs, folder):
        self.nowag, self.fault, self.kind = nowag, fault, kind
        self.out, self.gate, self.hidden = folder / "out", folder / "gate", (inputs, folder)
        model, text = inputs / "model", inputs / "text.txt"
        compress = ["compress", model, self.out, "--calib", text, *WINDOWS]
        self.arguments = {
            "compress": [*compress, *runs.RECIPES["vq"]],
            "refine": [*compress, *runs.RECIPES["refined-vq"]],
            "finetune": ["finetune", inputs / "store", self.out, "--dense", model, "--calib", text, *WINDOWS],
            "eval": ["eval", model, "--text", text, "--seq-len=48", "--windows=7"],
        }[kind]
        self.arguments += {"finetune": ["--epochs=2"], "eval": ["--checkpoint-dir", self.out]}.get(kind, [])
        self.arguments += ["--threads=1", "--json"]

    def result(self, stdout):
        return json.loads(stdout)["perplexity"] if self.kind == "eval" else contents(self.out)

    def run(self, hosts, *options, **placing):
        return hosts.run(self.nowag.path, *self.arguments, *options, hidden=self.hidden, **placing)

    def start_and_hold(self, hosts, **placing):
        """Returns when rank 0 is stuck in a write, midway. It goes on once `gate` is removed."""
        self.gate.touch()
        moment = (8, self.out) if self.kind == "eval" else (1, self.out / "block-0001.h5")
        env = self.fault("slow", *moment) | {"FAULT_WHILE": self.gate}
        command = ["env", *(f"{key}={value}" for key, value in env.items()), self.nowag.path, *self.arguments]
        options = ["--checkpoint-every=0", f"--peer-timeout={TIMEOUT}"]
        launcher = hosts.start(*command, *options, hidden=self.hidden, **placing)
        wait_for(lambda: self.gate.read_text() or launcher.poll() is not None)
        assert launcher.poll() is None, launcher.stderr.read()
        return launcher


@pytest.fixture(scope="module")
def inputs(nowag, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    model = synthetic.write_model(folder / "model", {**synthetic.TINY_LLAMA, "num_hidden_layers": 3})
    text = synthetic.write_text(folder / "text.txt")
    nowag("compress", model, folder / "store", "--calib", text, *WINDOWS, "--dim=2", "--threads=1")
    return folder


@pytest.fixture(scope="module")
def alone(nowag, fault, inputs, tmp_path_factory):
    jobs = [Job(nowag, fault, kind, inputs, tmp_path_factory.mktemp("alone")) for kind in JOBS]
    return {job.kind: job.result(nowag(*job.arguments).stdout) for job in jobs}


@pytest.fixture
def job(request, nowag, fault, inputs, tmp_path):
    return Job(nowag, fault, getattr(request, "param", "compress"), inputs, tmp_path)


def test_hosts_are_apart(hosts, tmp_path):
    (tmp_path / "model").touch()
    script = f"touch /dev/shm/$(hostname) {SCRATCH}/$(hostname); echo $(hostname) $(ls {tmp_path})"
    assert sorted(hosts.run("sh", "-c", script, hidden=[tmp_path]).stdout.splitlines()) == [
        "host1 model",
        "host2",
        "host3",
    ]
    script = f"echo $(hostname) /dev/shm/host* {SCRATCH}/host* $(ls {tmp_path})"
    assert sorted(hosts.run("sh", "-c", script).stdout.splitlines()) == [
        f"{name} /dev/shm/{name} {SCRATCH}/{name} model" for name in hosts.names
    ]


def test_a_killed_cluster_leaves_nothing(hosts):
    interfaces = sorted(Path("/sys/class/net").iterdir())
    command = [sys.executable, ROOT / "tests" / "hosts", "--hosts=2", "sh", "-c"]
    script = "readlink /proc/self/ns/pid; exec sleep 1000"
    with subprocess.Popen([*command, script], stdout=subprocess.PIPE, text=True) as owner:
        namespace = owner.stdout.readline().strip()

        def members():
            listing = subprocess.check_output(["ps", "-e", "-o", "pidns=,stat="], text=True).splitlines()
            return [line for line in listing if f"pid:[{line.split()[0]}]" == namespace and "Z" not in line]

        assert members()
        assert sorted(Path("/sys/class/net").iterdir()) == interfaces
        owner.kill()
    wait_for(lambda: not members())


@pytest.mark.parametrize("job", JOBS, indirect=True)
def test_three_hosts_give_the_result_of_one_rank(hosts, job, alone, inputs):
    process = job.run(hosts)
    assert job.result(process.stdout) == alone[job.kind]
    warnings = [line for line in process.stderr.splitlines() if "warning" in line]
    assert all("the calibration was too little" in line for line in warnings)  # as five windows are
    weights = (inputs / "model" / "model.safetensors").stat().st_size
    assert all(hosts.traffic()[name][0] > weights / 2 for name in ("host2", "host3"))


def test_two_ranks_a_host_on_a_slow_link(job, alone):
    with cluster(2, rate="20mbit") as hosts:
        process = job.run(hosts, f"--peer-timeout={TIMEOUT}", ranks_per_host=2)
    assert job.result(process.stdout) == alone[job.kind]


@pytest.mark.parametrize(
    ("job", "lost", "how"),
    [
        ("compress", "host3", "frozen"),
        ("compress", "host1", "cut off"),
        ("refine", "host2", "cut off"),
        ("finetune", "host1", "frozen"),
        ("eval", "host2", "frozen"),
    ],
    indirect=["job"],
)
def test_a_job_that_loses_a_host_ends_and_resumes_on_the_others(hosts, job, alone, lost, how):
    launcher = job.start_and_hold(hosts)
    others = [name for name in hosts.names if name != lost]
    if how == "frozen":
        hosts.send_signal(lost, signal.SIGSTOP, "nowag")
    else:
        hosts.set_link(lost, up=False)
    job.gate.unlink()
    message = next(line for line in launcher.stderr if "lost contact with" in line)
    assert f"rank {hosts.names.index(lost)} on {lost}" in message
    wait_for(lambda: not any(hosts.processes(name, "nowag") for name in hosts.names))

    process = job.run(hosts, on=others)
    assert job.result(process.stdout) == alone[job.kind]
    assert "resuming" in process.stderr


def test_the_batch_script_does_not_wait_for_a_launcher_that_waits_for_a_frozen_host(hosts, job):
    batch = {"through": [ROOT / "slurm" / "requeue"], "env": {"SLURM_JOB_ID": 1, "NOWAG_MAX_REQUEUES": 0}}
    # mpirun would take the job's id for an allocation.
    batch["through"] += ["env", "--unset=SLURM_JOB_ID"]
    script = job.start_and_hold(hosts, **batch)
    hosts.send_signal("host2", signal.SIGSTOP)
    assert script.wait(120) == 75


def test_neither_a_slow_write_nor_a_suspension_is_a_loss(hosts, job, alone):
    launcher = job.start_and_hold(hosts)
    time.sleep(1.5 * TIMEOUT)
    for name in hosts.names:
        hosts.send_signal(name, signal.SIGSTOP, "nowag")
    time.sleep(1.5 * TIMEOUT)
    for name in hosts.names:
        hosts.send_signal(name, signal.SIGCONT, "nowag")
        time.sleep(TIMEOUT / 10)
    job.gate.unlink()
    stdout, stderr = launcher.communicate(timeout=120)
    assert launcher.returncode == 0, stderr
    assert job.result(stdout) == alone[job.kind]


def test_ranks_that_cannot_exchange_heartbeats_warn_and_go_on(nowag, job, alone, fault):
    process = nowag(*job.arguments, "--peer-timeout=1", ranks=2, env=fault("mute", 1, job.out))
    assert process.stderr.count("a lost host will go unnoticed") == 1
    assert job.result(process.stdout) == alone[job.kind]
