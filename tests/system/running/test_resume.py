"""Stopped, killed and damaged runs end in the bytes of an undisturbed one.

NOWAG_KILLS sets how many kills each torture run has.
"""

import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
import runs
import stores
import synthetic

KILLS = int(os.environ.get("NOWAG_KILLS", "5"))


class Job:
    """A command that makes `store`, with the bytes that it should end in."""

    def __init__(self, nowag, folder, arguments):
        self.nowag, self.store = nowag, folder / "store"
        self.arguments = [*arguments[:2], self.store, *arguments[2:], "--threads", 1]
        start = time.monotonic()
        self.run()
        self.seconds = time.monotonic() - start
        self.expected = stores.contents(self.store)

    def run(self, *more, **options):
        return self.nowag(*self.arguments, *more, **options)

    def start(self, *more, ranks=1):
        # Open MPI would otherwise give the survivors of a kill two seconds.
        environment = self.nowag.environment({"OMPI_MCA_odls_base_sigkill_timeout": 0})
        command = self.nowag.command(*self.arguments, *more, ranks=ranks)
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, env=environment, text=True, **streams)

    def stop_after(self, name, stop, ranks=1, victim=0):
        """Sends a signal to one rank once a file exists. Returns the exit status and the log."""
        with self.start("--checkpoint-every", 0, ranks=ranks) as process:
            while process.poll() is None and not (self.store / name).exists():
                time.sleep(0.002)
            os.kill(rank_ids(process, ranks)[victim], stop)
            log = process.communicate(timeout=120)[1]
        return process.returncode, log

    def assert_finished(self):
        assert stores.contents(self.store) == self.expected


def rank_ids(process, ranks):
    if ranks == 1:
        return [process.pid]
    lists = Path(f"/proc/{process.pid}/task").glob("*/children")
    return sorted(int(child) for path in lists for child in path.read_text().split())


@pytest.fixture(scope="module")
def jobs(nowag, text, tmp_path_factory):
    model = synthetic.write_model(
        tmp_path_factory.mktemp("model"), {**runs.WIDE_LLAMA, "num_hidden_layers": 4}
    )
    calibration = ["--calib", text, "--samples", 10]
    made = {}

    def make(name):
        if name not in made:
            if name == "finetune":
                source = tmp_path_factory.mktemp("source") / "store"
                nowag("compress", model, source, *calibration, "--dim", 2)
                arguments = ["finetune", source, "--dense", model, *calibration, "--epochs", 2, "--batch", 3]
            else:
                arguments = ["compress", model, *calibration, *runs.RECIPES[name]]
            made[name] = Job(nowag, tmp_path_factory.mktemp("job"), arguments)
        shutil.rmtree(made[name].store, ignore_errors=True)
        return made[name]

    return make


@pytest.mark.parametrize("name", ["vq", "pruned", "refined-vq", "finetune"])
def test_torture_by_sigkill(jobs, name):
    job, chance, kills = jobs(name), random.Random(name), 0
    while kills < KILLS:
        ranks = chance.randint(1, 3)
        with job.start("--checkpoint-every", chance.choice([0, 0.02, 900]), ranks=ranks) as process:
            if ranks > 1 and chance.random() < 0.9:
                process.stderr.readline()  # most kills should fall after MPI has started
            time.sleep(chance.uniform(0, 0.8 * job.seconds))
            with contextlib.suppress(OSError, IndexError):  # it may have ended, or not begun
                os.kill(chance.choice(rank_ids(process, ranks)), signal.SIGKILL)
            log = process.communicate(timeout=120)[1]
        assert "nowag:" not in log.replace("nowag: stopped", ""), log
        assert "warning" not in log, log
        if process.returncode == 0:
            job.assert_finished()
            shutil.rmtree(job.store)
        else:
            kills += 1
    job.run(ranks=chance.randint(1, 3))
    job.assert_finished()


@pytest.mark.parametrize(
    ("name", "stop", "ranks"),
    [("vq", signal.SIGINT, 1), ("refined-2:4", signal.SIGUSR1, 3), ("finetune", signal.SIGTERM, 2)],
)
def test_a_signal_to_any_rank_stops_at_a_checkpoint(nowag, jobs, name, stop, ranks):
    job = jobs(name)
    status, log = job.stop_after("block-0000.h5", stop, ranks, victim=-1)
    assert status == 75, log
    state = nowag.json("info", job.store)
    assert not state["complete"]
    assert 1 <= state["blocks_done"] < state["blocks"]
    assert "resuming from the checkpoint" in job.run(ranks=ranks % 3 + 1).stderr
    job.assert_finished()


@pytest.mark.parametrize("name", ["vq", "refined-2:4", "finetune"])
def test_allocations_shorter_than_a_block_still_advance(nowag, jobs, name):
    job, limit, blocks_done = jobs(name), 0.01, []
    while job.run("--time-limit", limit, status=None).returncode == 75:
        blocks_done.append(nowag.json("info", job.store)["blocks_done"] if job.store.exists() else 0)
        limit *= 1.05  # so that it ends on any machine, however slowly that starts a job
    job.assert_finished()
    assert len(blocks_done) > len(set(blocks_done)) > 1


@pytest.mark.parametrize("place", [0, 0.5, 1])
def test_a_damaged_checkpoint_is_found_and_replayed(jobs, place):
    job = jobs("refined-vq")
    assert job.stop_after("block-0001.h5", signal.SIGUSR1)[0] == 75
    checkpoint = job.store / "nowag.checkpoint"
    stores.flip(checkpoint, int(place * (checkpoint.stat().st_size - 1)))
    assert "damaged" in job.run(ranks=1 + (place == 0.5)).stderr
    job.assert_finished()


@pytest.mark.parametrize("name", ["pruned", "refined-vq", "finetune"])
def test_a_damaged_shard_is_redone_even_behind_a_checkpoint(jobs, name):
    job = jobs(name)
    assert job.stop_after("block-0001.h5", signal.SIGUSR1)[0] == 75
    stores.flip(job.store / "block-0001.h5", 3000)
    job.run()
    job.assert_finished()
    stores.flip(job.store / "block-0002.h5", 3000)
    job.run(ranks=2)
    job.assert_finished()


@pytest.mark.parametrize("checkpoints", [0, 900])
def test_a_failing_write_ends_every_rank_with_its_cause(nowag, jobs, checkpoints):
    job = jobs("pruned")
    most = len(job.expected["rest.h5"]) + 1
    assert most < len(job.expected["block-0000.h5"])
    command = nowag.command(*job.arguments, "--checkpoint-every", checkpoints, ranks=2)
    # The limit is for the ranks alone, and over TCP they make no large files of their own.
    at = command.index(str(nowag.path))
    command[at:at] = [
        "--mca",
        "btl",
        "self,tcp",
        "--mca",
        "btl_tcp_if_include",
        "lo",
        "prlimit",
        f"--fsize={most}",
    ]
    process = subprocess.run(
        command, env=nowag.environment(), capture_output=True, text=True, check=False, timeout=120
    )
    assert process.returncode == 1
    assert process.stderr.count("File too large") == 1
    job.run()
    job.assert_finished()


def test_a_rerun_changes_nothing_unless_told_to(nowag, tiny, text, tmp_path):
    other_text = synthetic.write_text(tmp_path / "other.txt", seed=1)
    other_model = synthetic.write_model(tmp_path / "other", synthetic.TINY_LLAMA, seed=1)
    store, options = tmp_path / "store", [*runs.WINDOWS, "--method", "prune"]
    nowag("compress", tiny, store, "--calib", text, *options)
    times = {path: path.stat().st_mtime_ns for path in store.iterdir()}
    assert "calibrate" not in nowag.json("compress", tiny, store, "--calib", text, *options)["seconds"]
    stores.assert_refused(
        nowag, "compress", tiny, store, "--calib", text, *options, "--sparsity", 0.6, saying=["sparsity"]
    )
    stores.assert_refused(nowag, "compress", tiny, store, "--calib", other_text, *options, saying=["calib"])
    stores.assert_refused(nowag, "compress", other_model, store, "--calib", text, *options, saying=["model"])
    assert times == {path: path.stat().st_mtime_ns for path in store.iterdir()}
    result = nowag.json("compress", tiny, store, "--calib", text, *options, "--sparsity", 0.6, "--overwrite")
    assert result["settings"]["sparsity"] == 0.6


def test_statistics_resume_too(nowag, tiny, text, tmp_path):
    options = ["--calib", text, "--samples", 200]
    nowag("stats", tiny, tmp_path / "whole.gguf", *options)
    limit, resumed = 0.01, False
    while (
        process := nowag("stats", tiny, tmp_path / "parts.gguf", *options, "--time-limit", limit, status=None)
    ).returncode:
        assert process.returncode == 75, process.stderr
        limit, resumed = limit * 1.3, resumed or "resuming" in process.stderr
    assert resumed or "resuming" in process.stderr
    assert (tmp_path / "parts.gguf").read_bytes() == (tmp_path / "whole.gguf").read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["parts.gguf", "whole.gguf"]


@pytest.mark.parametrize("checkpoints", [1, 3], ids=["in the text", "in the tasks"])
def test_an_evaluation_resumes_to_the_same_scores(nowag, tiny, text, tmp_path, checkpoints):
    item = {"goal": "To eat soup", "sol1": "use a spoon", "sol2": "use a fork", "label": 0}
    (tmp_path / "piqa.jsonl").write_text((json.dumps(item) + "\n") * 120)
    nowag("compress", tiny, tmp_path / "store", "--calib", text, "--samples", 2, "--method", "prune")
    command = ["eval", tmp_path / "store", "--against", tiny, "--text", text, "--windows", 20]
    command += ["--task", f"piqa={tmp_path / 'piqa.jsonl'}", "--json"]
    whole, folder = json.loads(nowag(*command).stdout), tmp_path / "new" / "folder"
    command += ["--checkpoint-dir", folder]

    eager = nowag.command(*command, "--checkpoint-every", 0, "--quiet")
    with subprocess.Popen(eager, env=nowag.environment()) as process:
        while process.poll() is None and len(list(folder.glob("*.checkpoint"))) < checkpoints:
            time.sleep(0.002)
        process.send_signal(signal.SIGUSR1)
    assert process.returncode == 75
    kept = set(folder.iterdir())
    other = nowag("eval", tiny, "--text", text, "--windows", 3, "--checkpoint-dir", folder)
    assert "resuming" not in other.stderr
    assert set(folder.iterdir()) == kept

    resumed = nowag(*command, ranks=2)
    assert resumed.stderr.count("resuming") == len(kept)
    assert json.loads(resumed.stdout) == whole
    assert not list(folder.iterdir())
    assert "piqa.jsonl" in nowag(*command[:-1], tmp_path / "piqa.jsonl" / "folder", status=2).stderr
