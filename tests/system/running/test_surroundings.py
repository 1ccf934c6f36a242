"""Jobs under the signals, limits and disks that a site gives them."""

import os
import re
import resource
import signal
import subprocess

import pytest
import stores
import synthetic

PRUNE = ["--method=prune", "--samples=4", "--seq-len=64", "--threads=1"]
# Few weights, and 94 MiB of hidden states.
WIDE_STATES = synthetic.TINY_LLAMA | {
    "hidden_size": 128,
    "intermediate_size": 8,
    "head_dim": 2,
    "num_hidden_layers": 1,
}
MANY_WINDOWS = ["--method=prune", "--samples=1500", "--threads=1"]


def limited(kind, size):
    return {"preexec_fn": lambda: resource.setrlimit(kind, (size, size))}


@pytest.fixture
def pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    return tmp_path / "pipe"


@pytest.mark.parametrize("is_ignored", [False, True])
def test_a_hangup_stops_a_job_unless_it_is_ignored(nowag, tiny, text, pipe, tmp_path, is_ignored):
    command = nowag.command("compress", tiny, tmp_path / "store", "--calib", pipe, *PRUNE)
    # The tests themselves may be running under nohup.
    launcher = ["nohup"] if is_ignored else ["env", "--default-signal=HUP"]
    with (
        subprocess.Popen(launcher + command, stdout=subprocess.DEVNULL) as process,
        pipe.open("w") as writer,
    ):
        process.send_signal(signal.SIGHUP)
        if is_ignored:
            writer.write(text.read_text())
            writer.close()
        assert process.wait(60) == (0 if is_ignored else 75)


def test_a_pipe_without_a_writer_yields_to_the_time_limit(nowag, tiny, pipe, tmp_path):
    nowag("compress", tiny, tmp_path / "store", "--calib", pipe, "--time-limit=0.2", status=75, timeout=60)


def test_a_shells_descriptor_that_the_launcher_closed_gets_a_remedy(nowag, tiny, tmp_path):
    stores.assert_refused(
        nowag, "compress", tiny, tmp_path / "store", "--calib=/dev/fd/63", *PRUNE, saying=["mpirun", "mkfifo"]
    )


@pytest.mark.parametrize("options", [["--method=gguf", "--target-bits=5", "--refine"], ["--dim=2"]])
def test_a_small_stack_is_enough(nowag, tiny, text, tmp_path, options):
    job = ["compress", tiny, tmp_path / "store", "--calib", text, *PRUNE[1:3], "--threads=2", *options]
    nowag(*job, **limited(resource.RLIMIT_STACK, 256 << 10))


@pytest.fixture(scope="module")
def hungry(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hungry")
    return synthetic.write_model(folder / "model", WIDE_STATES), synthetic.write_text(folder / "text", 60000)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_the_budget_obeys_ulimit(nowag, hungry, pipe, tmp_path, kind):
    model, text = hungry
    with (
        subprocess.Popen(nowag.command("tokenize", model, "--text", pipe), stdout=subprocess.DEVNULL) as idle,
        pipe.open("w"),
        open(f"/proc/{idle.pid}/status") as status,
    ):
        label = "VmSize" if kind == resource.RLIMIT_AS else "VmData"
        libraries = int(re.search(rf"{label}:\s*(\d+)", status.read())[1]) << 10
    job = ["compress", model, tmp_path / "store", "--calib", text, *MANY_WINDOWS]
    assert "spill to scratch" in nowag(*job, **limited(kind, libraries + (90 << 20))).stderr


def test_scratch_on_a_tmpfs_counts_as_memory(nowag, hungry, tmp_path):
    model, text = hungry
    options = ["--calib", text, *MANY_WINDOWS, "--scratch=/dev/shm/absent"]
    stores.assert_refused(
        nowag, "compress", model, tmp_path / "store", *options, "--memory=60M", saying=["tmpfs", "--memory"]
    )
    on_disk, in_memory = (
        nowag.json("plan", model, *chosen, "--typical-core") for chosen in (options[:-1], options)
    )
    assert on_disk["minimum_bytes_per_rank"] < 60 << 20 < 94 << 20 < in_memory["minimum_bytes_per_rank"]


def test_a_disk_too_small_is_told_of_at_the_start(nowag, tiny, text, fault, tmp_path):
    job = ["compress", tiny, tmp_path / "store", "--calib", text, *PRUNE]
    small = fault("none", 1, tmp_path) | {"FAULT_FREE": 32 << 10}
    refusal = nowag(*job, "--checkpoint-every=0", env=small, status=2).stderr
    assert "32.0 KiB free" in refusal and "two checkpoints" in refusal
    assert not list(tmp_path.glob("store/block-*"))
    assert re.search("warning: .* needs up to", nowag(*job, env=small).stderr)


POOR_TEXTS = {
    "distinct token": " " * 40000,
    "is repeated": "The quick brown fox jumps over the lazy dog, 1234567890 times.\n" * 600,
}


@pytest.mark.parametrize("command", ["compress", "stats", "plan"])
def test_poor_calibration_is_warned_of(nowag, tiny, text, tmp_path, command):
    def log(*options):
        output = ["--typical-core"] if command == "plan" else [tmp_path / "out.imatrix", "--overwrite"]
        return nowag(command, tiny, *output, *options, *PRUNE[: command != "stats"], "--quiet").stderr

    for warning, poor in POOR_TEXTS.items():
        (tmp_path / "poor.txt").write_text(poor)
        assert warning in log("--calib", tmp_path / "poor.txt", "--samples=16")
    assert "8 tokens, fewer than the 160 columns" in log("--calib", text, "--samples=1", "--seq-len=8")
    assert log("--calib", text, "--samples=16") == ""
