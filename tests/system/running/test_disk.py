"""`plan` knows what a job holds on disk, and checkpoints can lie elsewhere."""

import os

import pytest
import synthetic
from stores import contents

MODEL = synthetic.TINY_LLAMA | {"hidden_size": 128, "intermediate_size": 512, "max_position_embeddings": 512}
MIXTURE = MODEL | {"model_type": "mixtral", "num_local_experts": 4, "num_experts_per_tok": 2}
WINDOWS = ["--samples=12", "--seq-len=512"]
VQ = ["--dim=2", "--iterations=2"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return synthetic.write_model(tmp_path_factory.mktemp("disk"), MODEL | {"num_hidden_layers": 2})


@pytest.fixture(scope="module")
def store(nowag, model, text, tmp_path_factory):
    path = tmp_path_factory.mktemp("disk") / "store"
    nowag("compress", model, path, *VQ, "--calib", text, "--samples=2")
    return path


@pytest.fixture
def peak(nowag, fault, tmp_path):
    """The most that the files under tmp_path/disk hold. They only shrink when one is renamed or removed."""

    def measure(*job):
        (tmp_path / "disk").mkdir()
        watched = fault("none", 1, tmp_path / "disk") | {"FAULT_SIZES": tmp_path / "sizes"}
        nowag(*job, "--checkpoint-every=0", env=watched)
        return max(map(int, (tmp_path / "sizes").read_text().split()))

    return measure


JOBS = {
    "vq": ["compress", *VQ],
    "refined": ["compress", *VQ, "--refine", "--refine-samples=2"],
    "tables": ["compress", "--type=Q4_0", "--head=Q8_0", "--embeddings=Q8_0"],
    "target": ["compress", "--method=prune", "--allocate"],
    "mixture": ["compress", "--type=Q4_0"],
    "stats": ["stats"],
    "finetune": ["finetune", "--epochs=1", "--batch=6"],
    "distill": ["distill", "--epochs=1", "--batch=6"],
}


@pytest.mark.parametrize("name", JOBS)
def test_the_peak_on_disk_is_just_below_the_plans(nowag, model, store, text, peak, tmp_path, name):
    command, *options = JOBS[name]
    if name == "mixture":
        model = synthetic.write_model(tmp_path / "model", MIXTURE | {"num_hidden_layers": 1})
    trains = command in ("finetune", "distill")
    options += ["--calib", text, *WINDOWS, *(["--dense", model] if trains else [])]
    job = [store if trains else model, tmp_path / "disk" / "out", *options]
    planned = nowag.json("plan", "--command", command, *job, "--typical-core")["disk_bytes"]
    assert 0.95 * planned <= peak(command, *job) <= planned


def test_so_is_that_of_a_whole_shelf(nowag, model, text, peak, tmp_path):
    job = [model, tmp_path / "disk" / "out", "--quants=IQ4_NL,MLX4", "--calib", text, *WINDOWS]
    job += ["--refine-samples=2", "--windows=2"]
    planned = nowag.json("plan", "--command=quantize", *job, "--typical-core")["disk_bytes"]
    assert 0.95 * planned <= peak("quantize", *job) <= planned


def test_so_is_that_of_an_evaluation(nowag, model, store, text, peak, tmp_path):
    job = [store, "--against", model, "--text", text, "--windows=4", "--checkpoint-dir", tmp_path / "disk"]
    planned = nowag.json("plan", "--command=eval", *job, "--typical-core")["disk_bytes"]
    assert 0.95 * planned <= peak("eval", *job) <= planned


@pytest.mark.parametrize("command", ["compress", "stats"])
def test_checkpoints_go_to_a_folder_of_their_own(nowag, tiny, text, fault, tmp_path, command):
    out, kept = tmp_path / "disk" / "out", tmp_path / "kept" / "deep"
    out.parent.mkdir()
    options = ["--calib", text, "--samples=4", *(VQ if command == "compress" else [])]
    job = [command, tiny, out, *options, "--checkpoint-dir", kept, "--checkpoint-every=0"]
    assert nowag(*job, env=fault("kill", 30, kept), status=None).returncode < 0
    (checkpoint,) = kept.glob("out-*.checkpoint")
    assert not list(out.parent.rglob("*checkpoint*"))
    if command == "compress":
        checkpoint.with_name(f"{checkpoint.name}.{'0' * 16}-1.partial").write_text("from a lost node")
    assert "resuming from the checkpoint" in nowag(*job).stderr
    assert not os.listdir(kept)
    nowag(command, tiny, tmp_path / "plain", *options)
    read = contents if command == "compress" else lambda path: path.read_bytes()
    assert read(out) == read(tmp_path / "plain")


def test_each_disk_is_planned_and_checked_for_what_it_holds(nowag, model, text, fault, tmp_path):
    job = [model, tmp_path / "out", *VQ, "--calib", text, *WINDOWS]
    together = nowag.json("plan", *job, "--typical-core")
    beside = nowag.json("plan", *job, "--typical-core", "--checkpoint-dir", tmp_path / "kept")
    apart = nowag.json("plan", *job, "--typical-core", "--checkpoint-dir=/dev/shm/kept")
    assert beside["disk_bytes"] == together["disk_bytes"]
    assert apart["checkpoint_dir_bytes"] == 2 * apart["checkpoint_bytes"]
    assert apart["output_bytes"] < apart["disk_bytes"] < together["disk_bytes"] / 5

    room_for_one = fault("none", 1, tmp_path) | {"FAULT_FREE": together["checkpoint_bytes"] * 5 // 4}
    assert "--checkpoint-dir" in nowag("plan", *job, "--typical-core", env=room_for_one).stderr
    refusal = nowag("compress", *job, "--checkpoint-every=0", env=room_for_one, status=2).stderr
    assert "two checkpoints" in refusal
