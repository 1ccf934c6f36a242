"""The scripts in jobs/, on a tiny model."""

import shlex
import shutil
import subprocess
from pathlib import Path

import gguf_files
import pytest
import synthetic
from conftest import ROOT


@pytest.fixture
def script(nowag):
    def run(name, *args, env=None, status=0):
        environment = nowag.environment({"NOWAG": nowag.path, **(env or {})})
        command = [ROOT / "jobs" / name, *map(str, args)]
        process = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        assert process.returncode == status, process.stderr
        return process

    return run


def write_times(folder, *patterns):
    return {path: path.stat().st_mtime_ns for pattern in patterns for path in folder.rglob(pattern)}


def table_rows(table):
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines() if "|" in line]
    return {row[0]: dict(zip(rows[0], row, strict=True)) for row in rows[2:]}


def test_the_quick_start_redoes_nothing(script, nowag, tmp_path):
    shape = {"num_hidden_layers": 1, "hidden_size": 32, "intermediate_size": 48}
    model = synthetic.write_model(tmp_path / "my model", synthetic.TINY_LLAMA | shape)
    arguments = ["quickstart", model, synthetic.write_text(tmp_path / "short.txt", words=200)]
    first = script(*arguments, env={"QUICKSTART_DIR": tmp_path}).stdout
    before = write_times(tmp_path, "*.safetensors", "*.gguf")
    second = script(*arguments, env={"QUICKSTART_DIR": tmp_path}).stdout
    assert write_times(tmp_path, "*.safetensors", "*.gguf") == before
    summary = first.split("Before and after")[1]
    assert second.endswith(summary)
    dense, compressed, blocks = (line.split() for line in summary.splitlines()[2:5])
    scoring = ["--text", ROOT / "jobs" / "text" / "evaluation.txt", "--seq-len=128"]
    assert float(dense[1]) == pytest.approx(nowag.json("eval", model, *scoring)["perplexity"], abs=1e-4)
    packed = next(tmp_path.glob(f"*/{compressed[-1]}"))
    assert float(compressed[-2]) == pytest.approx(
        nowag.json("eval", packed, *scoring)["perplexity"], abs=1e-4
    )
    command = shlex.split(summary.split("With llama.cpp:")[1].splitlines()[0])
    assert command[:2] == ["llama-cli", "-m"]
    assert gguf_files.keys(command[2])["general.file_type"] == 15
    assert Path(command[2]).name == blocks[-1]


def test_the_quick_start_does_without_a_gguf(script, tmp_path):
    shape = {"num_hidden_layers": 1, "hidden_size": 16, "intermediate_size": 16, "hidden_act": "relu"}
    model = synthetic.write_model(tmp_path / "model", synthetic.TINY_LLAMA | shape)
    text = synthetic.write_text(tmp_path / "short.txt", words=200)
    process = script("quickstart", model, text, text, env={"QUICKSTART_DIR": tmp_path})
    assert "activation" in process.stderr
    assert "There is no GGUF" in process.stdout


def test_a_download_with_the_wrong_hash_is_dropped(script, tmp_path):
    mirror = tmp_path / "openai-community/gpt2/resolve/main"
    mirror.mkdir(parents=True)
    (mirror / "config.json").write_text("{}")
    process = script("get-gpt2", env={"HF_ENDPOINT": tmp_path.as_uri(), "XDG_CACHE_HOME": tmp_path}, status=1)
    assert "wrong SHA-256" in process.stderr
    assert not list((tmp_path / "nowag/gpt2").iterdir())


def test_experiments_resume_and_agree_with_the_commands(script, nowag, tiny, text, tmp_path):
    sizes = ["--seq-len=32", "--windows=2"]
    common = [tiny, tmp_path, "--calib", text, "--text", f"words={text}", "--samples=8", *sizes]
    common += ["--vq-options=--dim 2", "--finetune-options=--epochs 1"]
    first = table_rows(script("experiments", *common, "--rows=dense,prune-2of4").stdout)
    assert list(first) == ["dense", "prune-2of4"]
    direct = nowag.json("eval", tmp_path / "prune-2of4/store", "--text", text, *sizes)
    assert first["prune-2of4"]["words"] == f"{direct['perplexity']:.2f}"

    shutil.rmtree(tmp_path / "prune-2of4/store")
    process = script("experiments", *common, "--rows=dense,prune-2of4,vq-refine*", "--discard")
    rows = table_rows((tmp_path / "table.md").read_text())
    assert "prune-2of4" not in process.stderr
    assert list(rows) == ["dense", "vq-refine", "vq-refine-tuned", "prune-2of4"]
    assert rows["prune-2of4"] == first["prune-2of4"]
    assert rows["vq-refine-tuned"]["Seconds"].startswith("+")
    assert not list(tmp_path.rglob("*.h5"))
    assert "nothing matches" in script("experiments", *common, "--rows=qv", status=2).stderr
