"""From an archive and from a git URL, the last commit installs and runs for a user who is not root."""

import os
import pwd
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pyarrow.parquet
import pytest
import runs
import synthetic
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
        for name in ("NOWAG", "HF_HOME", "HF_HUB_CACHE", "XDG_CACHE_HOME"):
            environment.pop(name, None)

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


PACKAGE_ROUTES = {
    "git": 'env/bin/pip install --quiet "git+file://$HOME/nowag.git#subdirectory=src/python"'
    ' && env/bin/pip install --quiet "nowag[chat]"',
    "archive": "env/bin/pip wheel --quiet --no-deps --wheel-dir wheels source/src/python"
    ' && env/bin/pip install --quiet "$(ls wheels/*.whl)[chat]"',
}
MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


@pytest.mark.parametrize("route", ROUTES)
def test_from_a_name_and_a_parquet_file_to_a_gguf(user, llama_cpp, route):
    """The README's commands."""
    user(ROUTES[route])
    user('cd source && meson setup build --prefix="$HOME/.local" -Dtests=disabled && meson install -C build')
    user(f"/usr/bin/python3 -m venv env && {PACKAGE_ROUTES[route]} && rm -rf source")
    passages = filter(None, (ROOT / "jobs" / "text" / "calibration.txt").read_text().splitlines())
    chats = [
        [{"role": "user", "content": "Go on."}, {"role": "assistant", "content": text}] for text in passages
    ]
    pyarrow.parquet.write_table(pyarrow.table({"messages": chats}), user.home / "chats.parquet")
    user(f"env/bin/hf download {MODEL} --include '*.json' --include '*.safetensors' --include README.md")
    user(f"env/bin/python -m nowag chat {MODEL} chats.parquet --output ids.jsonl")
    user(
        f"mpirun --oversubscribe --bind-to none -n 2 .local/bin/nowag quantize {MODEL} shelf"
        " --calib ids.jsonl --samples 4 --seq-len 128 --windows 2 --quants Q4_K_M"
    )
    assert f'base_model: "{MODEL}"\nlicense: "apache-2.0"' in (user.home / "shelf/README.md").read_text()
    file = user.home / "shelf" / "SmolLM2-135M-Instruct-Q4_K_M.gguf"
    prompt = ["-p", "The capital of France is", "-n", 6, "--temp", 0, "-no-cnv"]
    assert "Paris" in llama_cpp("completion", "-m", file, *prompt).stdout


def test_the_manuals_examples_run_from_a_wheel_outside_the_checkout(nowag, text, tmp_path):
    """The wheel is built from a source distribution. The new environment borrows only the large packages."""
    source = synthetic.write_model(tmp_path / "model", runs.TINY_GPT2)
    tensors = synthetic.read_safetensors(source)
    synthetic.write_safetensors(
        source / "model.safetensors",
        {name.removeprefix("transformer."): array for name, array in tensors.items()},
        "bf16",
    )
    nowag("compress", source, tmp_path / "gpt2-vq", "--calib", text, "--samples", 4, "--dim", 2)
    nowag("export", tmp_path / "gpt2-vq", tmp_path / "gpt2-2bit", "--format", "nowag")
    checkout = shutil.copytree(ROOT / "src", tmp_path / "src")
    environment = {name: value for name, value in os.environ.items() if name != "NOWAG_LAYERS_LIBRARY"}

    def python(*words, folder=tmp_path):
        return subprocess.check_output(
            [tmp_path / "env/bin/python", *words], cwd=folder, env=environment, text=True
        )

    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    (next(tmp_path.glob("env/lib/*/site-packages")) / "large.pth").write_text(sysconfig.get_path("purelib"))
    python(
        "-c",
        f"from setuptools import build_meta; build_meta.build_sdist({str(tmp_path)!r})",
        folder=checkout / "python",
    )
    shutil.rmtree(checkout)
    python("-m", "pip", "wheel", "--no-deps", *tmp_path.glob("*.tar.gz"))
    python("-m", "pip", "install", "--no-deps", *tmp_path.glob("*.whl"))
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL)
    printed = python("-c", "".join(examples) + "print(nowag.kernels.library())")
    assert "The river" in printed
    assert f"<CDLL '{tmp_path}/env/" in printed
