"""A private two-node Slurm on this machine, with its own key, ports and folders."""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

SEARCH_PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")

# A requeued job waits for cred_expire, which is two minutes by default.
CONFIGURATION = """\
ClusterName=nowag-test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser=root
SlurmdUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
CredType=cred/munge
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
TmpFS={folder}/tmp-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1024
EnforcePartLimits=ALL
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=4 RealMemory=8000
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=4 RealMemory=8000
PartitionName=test Nodes=n1,n2 Default=YES State=UP
PartitionName=short Nodes=n1,n2 MaxTime=1 MaxCPUsPerNode=1 MaxMemPerNode=100 State=UP
"""

# The two nodes share a host, so they talk over loopback and must not look up each other's names.
LOOPBACK = {
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_if_base_do_not_resolve": "1",
}


def is_available():
    return os.geteuid() == 0 and all(shutil.which(name, path=SEARCH_PATH) for name in PROGRAMS)


def free_ports(count):
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in listeners]


class Slurm:
    def __init__(self, environment):
        # pytest's own folders are too deep for the paths of Slurm's sockets.
        self.folder = Path(tempfile.mkdtemp(prefix="slurm-"))
        self.daemons = []
        foreign = ("SLURM", "SBATCH", "SRUN", "SQUEUE", "SCANCEL", "SINFO", "NOWAG_")
        self.environment = {key: value for key, value in environment.items() if not key.startswith(foreign)}
        self.environment |= {**LOOPBACK, "PATH": SEARCH_PATH, "SLURM_CONF": str(self.folder / "slurm.conf")}

    def start(self):
        for name in ("state", "spool-n1", "spool-n2", "tmp-n1", "tmp-n2"):
            (self.folder / name).mkdir()
        host = socket.gethostname().split(".")[0]
        configuration = CONFIGURATION.format(host=host, folder=self.folder, ports=free_ports(3))
        (self.folder / "slurm.conf").write_text(configuration)
        (self.folder / "munge.key").write_bytes(secrets.token_bytes(128))
        (self.folder / "munge.key").chmod(0o600)
        self.folder.chmod(0o755)

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        paths = [f"--{option}={self.folder}/munge.{suffix}" for option, suffix in files.items()]
        self.start_daemon("munged", "--foreground", *paths)
        self.wait_for((self.folder / "munge.socket").exists, "munge")
        self.start_daemon("slurmctld", "-D")
        self.start_daemon("slurmd", "-D", "-N", "n1")
        self.start_daemon("slurmd", "-D", "-N", "n2")
        self.wait_for(
            lambda: self.run("sinfo", "-h", "-p", "test", "-o", "%D %T", check=False) == "2 idle", "the nodes"
        )

    def start_daemon(self, *command):
        with open(self.folder / f"{command[0]}-{len(self.daemons)}.log", "w") as log:
            options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, "cwd": self.folder}
            # Out of reach of Ctrl-C, since cancelling the jobs needs them.
            daemon = subprocess.Popen(command, env=self.environment, start_new_session=True, **options)
            self.daemons.append(daemon)

    def stop(self):
        try:
            if len(self.daemons) > 1 and self.daemons[1].poll() is None:
                self.run("scancel", "--user=root", check=False)
                self.wait_until_idle()
        finally:
            for daemon in reversed(self.daemons):
                daemon.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    daemon.wait(15)
                daemon.kill()
                daemon.wait()
            shutil.rmtree(self.folder)

    def run(self, *command, env=None, check=True):
        environment = self.environment | {key: str(value) for key, value in (env or {}).items()}
        process = subprocess.run(
            list(map(str, command)),
            env=environment,
            cwd=self.folder,
            capture_output=True,
            text=True,
            check=False,
        )
        assert process.returncode == 0 or not check, process.stderr
        return process.stdout.strip()

    def wait_for(self, condition, what, seconds=180, pause=0.2):
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline or any(daemon.poll() is not None for daemon in self.daemons):
                logs = (f"--- {log.name}\n{log.read_text()[-3000:]}" for log in self.folder.glob("*.log"))
                raise AssertionError(f"gave up waiting for {what}\n" + "\n".join(logs))
            time.sleep(pause)

    def wait_until_idle(self):
        self.wait_for(lambda: not self.run("squeue", "-h", check=False), "an empty queue")

    def submit(self, *arguments, env=None):
        return self.run("sbatch", "--parsable", "--cpus-per-task=1", *arguments, env=env)

    def describe(self, job):
        words = self.run("scontrol", "--oneliner", "show", "job", job).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def wait_until_ended(self, job):
        states = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")
        self.wait_for(lambda: self.describe(job)["JobState"] in states, f"job {job}", pause=0.5)
        return self.describe(job)

    def log(self, job):
        path = self.folder / f"nowag-{job}.log"
        return path.read_text() if path.exists() else ""
