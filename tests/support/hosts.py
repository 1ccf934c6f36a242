"""Several hosts on this machine: namespaces joined by a bridge, between which Open MPI speaks TCP.

All of it lives in one PID namespace, whose first process ends when its pipe from us closes. So however we
end, the kernel removes every process, link and mount, and the machine's own network never sees them.
"""

import contextlib
import os
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

SEARCH_PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
SUBNET = "10.77.0"
SCRATCH = "/run/scratch"

# The first process of a PID namespace inherits its orphans, which bash reaps.
SWITCH = """
mount -t tmpfs none /run
mkdir /run/hosts /run/scratch
ip link add name switch type bridge
ip link set switch up
echo 127.0.0.1 localhost >/run/names
mount --bind /run/names /etc/hosts
cat >/run/enter <<<"$1"
cat >/run/launch <<<"$2"
chmod +x /run/enter /run/launch
echo ready
read -r
"""

HOST = """
mount -t tmpfs none /dev/shm
mount -t tmpfs none /run/scratch
echo "$1" >/proc/sys/kernel/hostname
ip link set lo up
ip link add name eth0 type veth peer name "$1" netns 1
ip link set eth0 addrgenmode none
ip address add "$2/24" dev eth0
ip link set eth0 up
nsenter --target 1 --net ip link set "$1" master switch up
echo "$2 $1" >>/run/names
echo $$ >"/run/hosts/$1"
echo ready
exec sleep infinity
"""

# Stands in for ssh. Open MPI calls it for every host but its own, which is rank 0's.
ENTER = """#!/bin/bash
exec nsenter --target "$(<"/run/hosts/$1")" --net --uts --ipc --mount unshare --mount /run/launch "${*:2}"
"""

LAUNCH = """#!/bin/bash -e
while read -r folder; do
    [[ -z $folder ]] || mount -t tmpfs -o ro none "$folder"
done <<<"$HIDDEN_FOLDERS"
exec bash -c "$1"
"""

MPI_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_plm": "rsh",
    "OMPI_MCA_plm_rsh_agent": "/run/enter",
    "OMPI_MCA_plm_rsh_no_tree_spawn": "1",
    "OMPI_MCA_routed": "direct",
    "OMPI_MCA_rtc": "^hwloc",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader,tcp",
    "OMPI_MCA_btl_tcp_if_include": "eth0",
    "OMPI_MCA_oob_tcp_if_include": "eth0",
    "LSAN_OPTIONS": "detect_leaks=0",
    "TMPDIR": SCRATCH,
    "PATH": SEARCH_PATH,
}


class UnavailableError(Exception):
    """This machine, or this user, cannot have what was asked for."""


class Hosts:
    """A context manager. `names` are host1, host2 and so on; `rate` and `delay` are as tc spells them."""

    def __init__(self, count: int, rate: str | None = None, delay: str | None = None) -> None:
        self.names = [f"host{number}" for number in range(1, count + 1)]
        self._rate, self._delay = rate, delay
        self._children: list[subprocess.Popen[str]] = []
        self._pids: dict[str, int] = {}

    def __enter__(self) -> "Hosts":
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for child in self._children:
            if child.stdin:
                child.stdin.close()
            # nsenter stops when its child does, and the namespace cannot end until it has reaped that.
            child.send_signal(signal.SIGCONT)
        for child in self._children:
            child.wait()
            if child.stdout:
                child.stdout.close()

    def _build(self) -> None:
        apart = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "--net"]
        self._hold("switch", [*apart, "bash", "-ec", SWITCH, "-", ENTER, LAUNCH])
        for number, name in enumerate(self.names, 1):
            apart = ["unshare", "--net", "--uts", "--ipc", "--mount"]
            self._hold(name, self._on("switch", *apart, "bash", "-ec", HOST, "-", name, f"{SUBNET}.{number}"))
            if self._delay:
                limit = ["rate", self._rate] if self._rate else []
                self._configure(
                    name, "tc", "qdisc", "add", "dev", "eth0", "root", "netem", "delay", self._delay, *limit
                )
            if self._rate:
                bucket = ["root", "tbf", "rate", self._rate, "burst", "128k", "latency", "100ms"]
                self._configure("switch", "tc", "qdisc", "add", "dev", name, *bucket)
                if not self._delay:
                    self._configure(name, "tc", "qdisc", "add", "dev", "eth0", *bucket)

    def _hold(self, name: str, command: list[str]) -> None:
        """Starts the process that keeps a set of namespaces in being."""
        try:
            child = subprocess.Popen(
                command,
                env={"PATH": SEARCH_PATH},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                start_new_session=True,
            )
        except FileNotFoundError as error:
            raise UnavailableError(f"needs {error.filename}") from error
        self._children.append(child)
        answer = child.stdout.readline().strip() if child.stdout else ""
        if answer != "ready":
            raise UnavailableError(f"needs root, iproute2 and network namespaces ({answer})")
        self._pids[name] = int(subprocess.check_output(["pgrep", "--parent", str(child.pid)]))

    def _on(self, name: str, *command: object) -> list[str]:
        spaces = ["--pid", "--net", "--uts", "--ipc", "--mount"]
        return ["nsenter", "--target", str(self._pids[name]), *spaces, *map(str, command)]

    def _configure(self, name: str, *command: str) -> None:
        done = subprocess.run(
            self._on(name, *command), env={"PATH": SEARCH_PATH}, capture_output=True, text=True, check=False
        )
        if done.returncode != 0:
            raise UnavailableError(f"{' '.join(command)}: {done.stderr.strip()}")

    def start(
        self,
        *command: object,
        on: list[str] | None = None,
        ranks_per_host: int = 1,
        hidden: Sequence[Path] = (),
        env: dict[str, object] | None = None,
        through: Sequence[object] = (),
        output: int | None = subprocess.PIPE,
    ) -> "subprocess.Popen[str]":
        """Starts mpirun on the first host of `on`, which has rank 0. The others see `hidden` folders empty.

        `through` is a command to put before mpirun.
        """
        on = on or self.names
        slots = ",".join(f"{name}:{ranks_per_host}" for name in on)
        mpirun = ["mpirun", "--host", slots, "-n", len(on) * ranks_per_host]
        environment = {key: value for key, value in os.environ.items() if not key.startswith("SLURM")}
        environment |= MPI_ENVIRONMENT | {key: str(value) for key, value in (env or {}).items()}
        environment["HIDDEN_FOLDERS"] = "\n".join(str(Path(folder).resolve()) for folder in hidden)
        child = subprocess.Popen(
            self._on(on[0], "env", f"--chdir={Path.cwd()}", *through, *mpirun, *command),
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            encoding="utf-8",
            errors="backslashreplace",
        )
        self._children.append(child)
        return child

    def run(
        self, *command: object, status: int | None = 0, **options: Any
    ) -> "subprocess.CompletedProcess[str]":
        """`start`, to the end. Asserts the exit status, unless `status` is None."""
        child = self.start(*command, **options)
        stdout, stderr = child.communicate(timeout=900)
        assert status in (None, child.returncode), f"exit status {child.returncode}:\n{stderr}"
        return subprocess.CompletedProcess(child.args, child.returncode, stdout, stderr)

    def traffic(self) -> dict[str, tuple[int, int]]:
        """The bytes that each host's interface has received and sent so far, headers included."""
        counts = {}
        for name in self.names:
            fields = Path(f"/proc/{self._pids[name]}/net/dev").read_text().split("eth0:")[1].split()
            counts[name] = int(fields[0]), int(fields[8])
        return counts

    def set_link(self, name: str, up: bool) -> None:
        """At the switch, so that packets vanish and the host is told nothing."""
        self._configure("switch", "ip", "link", "set", name, *(["master", "switch"] if up else ["nomaster"]))

    def processes(self, name: str, program: str | None = None) -> list[int]:
        """What runs on a host, or only the processes of that name, as this machine numbers them."""
        network = Path(f"/proc/{self._pids[name]}/ns/net").readlink()
        found = []
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                named = program in (None, (folder / "comm").read_text().strip())
                if named and (folder / "ns/net").readlink() == network:
                    found.append(int(folder.name))
        ours = {self._pids[name], *(child.pid for child in self._children)}
        return [pid for pid in found if pid not in ours]

    def send_signal(self, name: str, number: int, program: str | None = None) -> None:
        for pid in self.processes(name, program):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)
