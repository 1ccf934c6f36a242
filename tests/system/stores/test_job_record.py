"""A job's state while it runs, and its record afterwards."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import time
from datetime import datetime

import pytest
from stores import GOLDEN, RECORD, assert_refused, contents, forge, read_manifest

QUICK = ["--samples", 4, "--seq-len", 16, "--threads", 1]
MARKUP = "[a](b) <i>*c*"


@pytest.fixture
def job(tiny, text, tmp_path):
    return ["compress", tiny, tmp_path / "store", "--calib", text, "--method", "prune", *QUICK]


@contextlib.contextmanager
def paused(nowag, fault, job, env):
    """The job, held up at its second shard, once a heartbeat has told its progress. It is killed
    afterwards."""
    store = job[2]
    environment = nowag.environment(fault("pause", 1, store / "block-0001") | env)
    command = nowag.command(*job, "--checkpoint-every=0", "--quiet")
    with subprocess.Popen(command, env=environment) as process:
        try:
            while (
                not (store / "block-0001.h5.partial").exists()
                or b"block" not in (store / "nowag.lock").read_bytes()
            ):
                assert process.poll() is None
                time.sleep(0.02)
            yield
        finally:
            process.kill()


def stop_after_a_block(nowag, fault, job):
    nowag(*job, env=fault("kill", 1, job[2] / "block-0001"), status=-signal.SIGKILL)


@pytest.mark.parametrize("node", [{}, {"FAULT_HOST": "another"}], ids=["this node", "another node"])
def test_a_job_is_running_then_stopped_then_complete(nowag, fault, job, text, tmp_path, node):
    store, began = job[2], time.time()
    with paused(nowag, fault, job, node | {"SLURM_JOB_ID": 4711}):
        running = nowag.json("info", store)
        assert (running["state"], running["slurm_job"]) == ("running", 4711) and running["seconds_left"] >= 0
        assert 0 <= running["checkpoint_age"] <= time.time() - began + 1
        labels = [line[:18].rstrip() for line in nowag("info", store).stdout.splitlines()]
        assert labels[:4] == ["state", "Slurm job", "time left", "last checkpoint"]
        assert_refused(
            nowag, "eval", store, "--text", text, saying=["Slurm job 4711 is still running", "left"]
        )
        copy = shutil.copytree(store, tmp_path / "copy")
    for folder in (store, copy):
        os.utime(folder / "nowag.lock", (0, 0))  # which spares the wait for a heartbeat
    (copy / "nowag.checkpoint").unlink()  # as if it lay elsewhere
    for stopped in (nowag.json("info", store), nowag.json("info", copy)):
        assert (stopped["state"], stopped["slurm_job"]) == ("stopped", 4711)
        assert "checkpoint_age" in stopped and "seconds_left" not in stopped
    assert_refused(nowag, "eval", store, "--text", text, saying=["run the command that made it again"])

    (store / "nowag.lock").unlink()
    log = nowag(*job, "--checkpoint-every=0", ranks=2, env={"SLURM_JOB_ID": 4712} if node else {}).stderr
    assert f"compress {job[1]} into {store}" in log.splitlines()[0] and "checkpoint in block 3: " in log
    complete = nowag.json("info", store)
    assert complete["state"] == "complete" and "checkpoint_age" not in complete
    record, runs = complete["record"], complete["record"]["runs"]
    assert [run["ranks"] for run in runs] == [1, 2] and "lacks_earlier_runs" not in record
    assert all(began - 2 <= datetime.fromisoformat(run["date"]).timestamp() <= time.time() for run in runs)
    assert 0 < record["seconds"] == pytest.approx(runs[0]["seconds"] + runs[1]["seconds"])
    assert record["core_seconds"] == pytest.approx(runs[0]["seconds"] + 2 * runs[1]["seconds"])
    assert record["command_line"] == ["nowag", *map(str, job), "--checkpoint-every=0"]
    nowag(*job[:2], tmp_path / "undisturbed", *job[3:])
    assert contents(store) == contents(tmp_path / "undisturbed")


def test_names_follow_a_model_everywhere_and_paths_do_not(nowag, tiny, text, tmp_path):
    home = tmp_path / "alice"
    model = shutil.copytree(tiny, home / "models--Org--Tiny" / "snapshots" / "0123")
    own = shutil.copy(text, home / MARKUP)
    nowag("import", f"{model}/", home / "imported")
    nowag("compress", home / "imported", home / "store", "--calib", own, "--method", "prune", *QUICK)
    training = ["--dense", model, "--calib", text, "--epochs", 1, *QUICK]
    nowag("finetune", home / "store", home / "tuned", *training)
    record = nowag.json("distill", home / "tuned", home / "distilled", *training)["record"]
    assert record["model"] == "Org/Tiny" and len(record["runs"]) == 1
    assert [(step["command"], step.get("texts")) for step in record["steps"]] == [
        ("import", None),
        ("compress", [{"name": MARKUP, "windows": 4, "held_out": 0}]),
        ("finetune", [{"name": text.name, "windows": 4, "held_out": 0}]),
        ("distill", [{"name": text.name, "windows": 4, "held_out": 1}]),
    ]
    folder = tmp_path / "folder"
    nowag("export", home / "distilled", folder, "--format", "nowag")
    assert json.loads((folder / RECORD).read_text()) == {key: record[key] for key in ("model", "steps")}
    assert nowag.json("import", folder, tmp_path / "back")["record"]["steps"][:-1] == record["steps"]
    nowag("report", home / "distilled", folder / "page.html")
    assert not any(b"alice" in data or bytes(text.parent) in data for data in contents(folder).values())
    card = (folder / "README.md").read_text()
    assert "# Org/Tiny, compressed" in card and "&#91;a&#93;(b) &#60;i&#62;&#42;c&#42; (4 windows)" in card


@pytest.mark.parametrize("damage", [None, b"", b'{"steps": 1, "runs": []}'], ids=["none", "empty", "odd"])
def test_a_job_goes_on_without_its_record(nowag, fault, job, damage):
    record = job[2] / RECORD
    stop_after_a_block(nowag, fault, job)
    record.unlink() if damage is None else record.write_bytes(damage)
    looked = nowag("info", job[2], "--json")
    assert "record" not in json.loads(looked.stdout) and ("damaged" in looked.stderr) == (damage is not None)
    found = nowag.json(*job)["record"]
    assert found["lacks_earlier_runs"] and len(found["runs"]) == 1
    assert "lacks_earlier_runs" not in nowag.json(*job, "--overwrite")["record"]


def test_an_unreadable_record_is_kept_and_an_unwritable_one_ends_no_job(nowag, fault, job, tmp_path):
    record = job[2] / RECORD
    stop_after_a_block(nowag, fault, job)
    before = record.read_bytes()
    (tmp_path / "fired").touch()
    unreadable = fault("unreadable", 1, record) | {"FAULT_WHILE": tmp_path / "fired"}
    assert "Input/output error" in nowag(*job, env=unreadable, status=1).stderr
    assert nowag(*job, env=fault("full", 1, record)).stderr.count("cannot be written") == 1
    assert record.read_bytes() == before and nowag.json("info", job[2])["state"] == "complete"


@pytest.mark.sanitize
def test_a_record_of_other_settings_or_odd_values_does_no_harm(nowag, job, tmp_path):
    store, odd = job[2], [None, 1e308, "text", {"seconds": 1e308, "ranks": 1e308, "texts": [1], "date": 2}]
    nowag(*job)
    record = json.loads((store / RECORD).read_text())
    (store / RECORD).write_text(
        json.dumps(record | dict.fromkeys(("model", "steps", "runs", "command_line"), odd))
    )
    nowag("info", store)
    nowag("report", store, tmp_path / "page.html")
    nowag("export", store, tmp_path / "folder", "--format", "nowag")
    manifest = read_manifest(store)
    manifest["settings"]["seed"] += 1  # as if an earlier release had redone the store
    forge(store, manifest)
    assert "record" not in nowag.json("info", store)


def test_a_released_store_has_a_state_and_no_record(nowag, tmp_path):
    info = nowag.json("info", GOLDEN / "vq")
    assert info["state"] == "complete" and "record" not in info
    nowag("report", GOLDEN / "vq", tmp_path / "page.html")
    assert "does not record its model" in (tmp_path / "page.html").read_text()
