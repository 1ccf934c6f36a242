"""One job at a time writes to an output, whatever locks the file system has."""

import contextlib
import fcntl
import json
import os
import select
import shlex
import shutil
import signal
import subprocess
import time

import pytest
from stores import assert_refused, contents

LOCKS = {"locks": {}, "no locks": {"FAULT_LOCKS": "none"}, "local locks": {"FAULT_LOCKS": "local"}}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def holder(nowag, tiny, out, fault):
    """Starts an import that holds `out` and never finishes its first shard. It is killed afterwards."""

    @contextlib.contextmanager
    def hold(env):
        paused = nowag.environment(fault("pause", 1, out / "block") | env)
        command = nowag.command("import", tiny, out, "--quiet")
        with subprocess.Popen(command, env=paused, stderr=subprocess.PIPE, text=True) as process:
            try:
                while not (out / "block-0000.h5.partial").exists():
                    assert process.poll() is None
                    time.sleep(0.02)
                yield process
            finally:
                process.kill()

    return hold


@pytest.mark.parametrize("node", [{}, {"FAULT_HOST": "another"}], ids=["one node", "two nodes"])
@pytest.mark.parametrize("locks", LOCKS.values(), ids=LOCKS)
def test_only_a_live_job_holds_its_output(nowag, tiny, out, holder, fault, tmp_path, locks, node):
    later = fault("none", 1, out) | locks
    with holder(locks | node):
        assert "another job" in nowag("import", tiny, out, "--overwrite", env=later, status=2).stderr
        info = nowag.json("info", out, "--verify", env=later)
        assert (info["complete"], info["blocks_done"]) == (False, 0)
        assert_refused(nowag, "export", out, tmp_path / "export", saying=["unfinished"])
    nowag("import", tiny, out, env=later)
    nowag("import", tiny, tmp_path / "undisturbed")
    assert contents(out) == contents(tmp_path / "undisturbed")


def test_a_suspended_job_of_this_node_keeps_its_output(nowag, tiny, out, holder, fault):
    with holder(LOCKS["local locks"]) as first:
        first.send_signal(signal.SIGSTOP)
        later = fault("none", 1, out) | LOCKS["local locks"]
        assert "another job" in nowag("import", tiny, out, env=later, status=2).stderr


def test_one_of_several_nodes_takes_over_from_a_dead_job(nowag, tiny, out, holder, fault):
    with holder({}):
        pass
    paused = fault("pause", 1, out / "block") | LOCKS["local locks"]
    command = nowag.command("import", tiny, out, "--quiet")
    rivals = [subprocess.Popen(command, env=nowag.environment(paused | {"FAULT_HOST": n})) for n in "abc"]
    try:
        deadline = time.monotonic() + 60
        while [rival.poll() for rival in rivals].count(None) > 1 and time.monotonic() < deadline:
            time.sleep(0.05)
    finally:
        for rival in rivals:
            rival.kill()
    assert sorted(rival.wait() for rival in rivals) == [-signal.SIGKILL, 2, 2]


def test_a_lock_that_outlives_its_job_is_worth_another_try(nowag, tiny, out, holder):
    with holder({}) as first:
        pass
    with (out / "nowag.lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # as an NFS server does for a dead client
        message = nowag("import", tiny, out, status=75).stderr
        assert f"process {first.pid} on {os.uname().nodename}" in message and "remove that file" in message
    nowag("import", tiny, out)


@pytest.mark.parametrize("copy", [shutil.copy2, os.link])
def test_a_copy_of_a_running_jobs_store_is_not_claimed(nowag, tiny, out, holder, tmp_path, copy):
    with holder({}):
        nowag("import", tiny, shutil.copytree(out, tmp_path / "copy", copy_function=copy))
        assert "another job" in nowag("import", tiny, out, status=2).stderr


def test_a_job_that_was_taken_for_dead_gives_way(out, holder):
    claim, successor = out / "nowag.lock", b"\x01" * 32
    with holder({}) as first:
        # Just after a heartbeat, so that the next one finds the successor's signature.
        signed = claim.read_bytes()
        while signed and claim.read_bytes() == signed:
            time.sleep(0.01)
        claim.write_bytes(successor)
        assert select.select([first.stderr], [], [], 30)[0]
        assert "another job has taken over" in first.stderr.readline()
    assert claim.read_bytes() == successor


@pytest.mark.parametrize(
    ("minor", "release", "builds"), [(10, 6, False), (10, 7, True), (12, 0, False), (12, 1, True)]
)
def test_the_build_refuses_an_hdf5_that_must_lock(nowag, tmp_path, minor, release, builds):
    (tmp_path / "hdf5.h").write_text(
        "#pragma GCC system_header\n#include_next <hdf5.h>\n#undef H5_VERS_MINOR\n#undef H5_VERS_RELEASE\n"
        f"#define H5_VERS_MINOR {minor}\n#define H5_VERS_RELEASE {release}\n"
    )
    steps = json.loads((nowag.path.parent / "compile_commands.json").read_text())
    step = next(step for step in steps if step["file"].endswith("/dataset.c"))
    includes = [word for word in shlex.split(step["command"]) if word.startswith(("-I", "-isystem"))]
    command = ["cc", "-E", f"-I{tmp_path}", *includes, step["file"]]
    process = subprocess.run(command, cwd=step["directory"], capture_output=True, text=True, check=False)
    assert (process.returncode == 0, "1.10.7 or later" in process.stderr) == (builds, not builds)
