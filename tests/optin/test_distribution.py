"""From an archive and from a git URL, the last commit installs and runs for a user who is not root."""

import os
import pwd
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from conftest import ROOT


@pytest.fixture
def user(nowag):
    """Runs a shell command in a home folder of its own, which holds a bare clone."""
    account = {}
    if os.geteuid() == 0:
        nobody = pwd.getpwnam("nobody")
        account = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
    with tempfile.TemporaryDirectory(prefix="nowag-distribution-") as folder:
        home = Path(folder)
        subprocess.run(
            ["git", "clone", "--quiet", "--bare", "--no-local", ROOT, home / "nowag.git"], check=True
        )
        if account:
            subprocess.run(["chown", "-R", str(account["user"]), home], check=True)
        environment = nowag.environment({"HOME": home})
        environment.pop("NOWAG", None)

        def run(command):
            return subprocess.check_output(
                command, shell=True, cwd=home, env=environment, text=True, **account
            )

        run.home = home
        yield run


ROUTES = {
    "git": 'git clone --quiet "file://$HOME/nowag.git" source',
    "archive": "git clone --quiet nowag.git clone && meson setup clone/build clone"
    " && meson dist -C clone/build --no-tests && mkdir source"
    " && tar -xf clone/build/meson-dist/*.tar.xz -C source --strip-components=1 && rm -rf clone",
}


@pytest.mark.parametrize("route", ROUTES)
def test_the_main_job_runs_on_two_ranks(nowag, user, tiny, text, route):
    user(ROUTES[route])
    user('cd source && meson setup build --prefix="$HOME/.local" -Dtests=disabled && meson install -C build')
    user("rm -rf source")
    shutil.copytree(tiny, user.home / "model").chmod(0o755)
    shutil.copy(text, user.home / "text.txt")
    user(
        "mpirun --oversubscribe --bind-to none -n 2 .local/bin/nowag compress model store --calib text.txt"
        " --samples 4 --seq-len 32 --dim 2 --refine"
    )
    assert nowag.json("info", user.home / "store", "--verify")["complete"]


def test_the_python_package_installs_from_a_git_url(tmp_path):
    url = f"git+{ROOT.as_uri()}#subdirectory=src/python"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", tmp_path]
    subprocess.run([*pip, url], check=True)
    script = "import nowag, sys; print(nowag.__file__, len(nowag.Store(sys.argv[1]).tensors))"
    store = ROOT / "tests" / "golden" / "vq"
    output = subprocess.check_output([sys.executable, "-c", script, store], cwd=tmp_path, text=True)
    path, tensors = output.rsplit(maxsplit=1)
    assert Path(path).is_relative_to(tmp_path)
    assert int(tensors) > 0
