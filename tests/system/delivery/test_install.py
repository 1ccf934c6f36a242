"""An installed copy works outside the checkout, for a user who is not root."""

import os
import pwd
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def home():
    """pytest's own folders are closed to other users."""
    with tempfile.TemporaryDirectory(prefix="nowag-install-") as folder:
        Path(folder).chmod(0o777)
        yield Path(folder)


def test_the_main_job_runs_from_a_prefix(nowag, tiny, text, home):
    install = [
        "meson",
        "install",
        "-C",
        nowag.path.parent,
        "--no-rebuild",
        "--quiet",
        "--destdir",
        home / "root",
    ]
    subprocess.run(install, check=True)
    (program,) = (home / "root").rglob("bin/nowag")
    prefix = program.parents[1].rename(home / "my prefix")
    share = prefix / "share"
    assert r"\-\-sparsity" in (share / "man/man1/nowag.1").read_text()
    assert "complete " in (share / "bash-completion/completions/nowag.bash").read_text()
    assert (share / "doc/nowag/usage.md").exists()
    for script in ("slurm/requeue", "slurm/one-node.sbatch", "slurm/multi-node.sbatch", "jobs/experiments"):
        assert os.access(share / "nowag" / script, os.X_OK)

    shutil.copytree(tiny, home / "model")
    (home / "model").chmod(0o755)
    shutil.copy(text, home / "text.txt")
    environment = nowag.environment({"HOME": home, "NOWAG_LAUNCHER": "mpirun --bind-to none -n 2"})
    environment.pop("NOWAG", None)
    user = {}
    if os.geteuid() == 0:
        nobody = pwd.getpwnam("nobody")
        user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def run(*command):
        return subprocess.check_output(command, cwd=home, env=environment, text=True, **user)

    job = share / "nowag/jobs/llama-2-7b-vq.yaml"
    small = ["--samples=4", "--seq-len=32", "--dim=2"]
    run(share / "nowag/slurm/launch", job, "model", "store", "--calib=text.txt", *small)
    assert nowag.json("info", home / "store", "--verify")["complete"]
    assert (home / "store" / "manifest.json").stat().st_uid != 0

    suggestion = run(prefix / "bin/nowag", "plan", "model", "--ranks=2", *small).splitlines()[-1]
    assert str(share / "nowag/slurm/multi-node.sbatch") in shlex.split(suggestion)
