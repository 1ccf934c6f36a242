"""`nowag quantize`: a shelf of files from one calibration."""

import json
import re
import shlex
import shutil
import signal
from xml.etree import ElementTree

import families
import gguf
import numpy as np
import pytest
import synthetic
from stores import GOLDEN

LLAMA = synthetic.TINY_LLAMA | {"intermediate_size": 128, "num_hidden_layers": 2}
MIXTRAL = synthetic.TINY_MIXTRAL | {"intermediate_size": 64, "num_hidden_layers": 2, "num_local_experts": 3}
WINDOWS = ["--samples=4", "--refine-samples=2", "--seq-len=48", "--threads=1"]
# What `compress` and `export` are given to make the same file.
ALONE = {
    "IQ4_NL": (["--mix=IQ4_NL", "--precision=int8"], []),
    "NVFP4": (["--scheme=NVFP4", "--precision=int8"], ["--format=compressed-tensors"]),
    "MLX3": (["--scheme=MLX3", "--precision=int8"], ["--format=mlx"]),
    "Q8_0": (["--mix=Q8_0"], []),
    "VQ2": ([], ["--format=nowag"]),
    "90K": (["--method=gguf", "--target-size=90K"], []),
}


def files_of(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def weights_of(path):
    if path.is_dir():
        return (path / "model.safetensors").read_bytes()
    return {tensor.name: tensor.data.tobytes() for tensor in gguf.GGUFReader(path).tensors}


def job(model, folder, text, quants, *options):
    return ["quantize", model, folder, "--calib", text, *WINDOWS, "--quants", quants, *options]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return synthetic.write_model(tmp_path_factory.mktemp("quantize") / "Tiny-1B", LLAMA)


@pytest.fixture(scope="module")
def unseen(tmp_path_factory):
    return synthetic.write_text(tmp_path_factory.mktemp("quantize") / "unseen.txt", words=400, seed=1)


@pytest.fixture(scope="module")
def shelf(nowag, model, text, unseen, tmp_path_factory):
    folder = tmp_path_factory.mktemp("quantize") / "shelf"
    return folder, nowag.json(
        *job(model, folder, text, ",".join(ALONE).lower(), "--text", unseen, "--windows=3")
    )


@pytest.fixture
def small(nowag, model, text, tmp_path):
    nowag(*job(model, tmp_path / "small", text, "IQ4_NL", "--windows=2"))
    return tmp_path / "small"


@pytest.mark.sanitize
def test_the_folder_has_each_file_by_its_usual_name_and_nothing_else(nowag, shelf):
    folder, result = shelf
    assert [file["quant"] for file in result["files"]] == list(ALONE)
    names = ["IQ4_NL.gguf", "NVFP4", "MLX-3bit", "Q8_0.gguf", "NoWag-VQ2", "90K.gguf"]
    assert [file["path"] for file in result["files"]] == [f"Tiny-1B-{name}" for name in names]
    names += ["imatrix.gguf", "IQ4_NL.Modelfile", "Q8_0.Modelfile", "90K.Modelfile"]
    others = {"README.md", "kl-divergence.svg", "nowag_quantize.json"}
    assert {path.name for path in folder.iterdir()} == {f"Tiny-1B-{name}" for name in names} | others
    for file in result["files"]:
        path = folder / file["path"]
        assert file["bytes"] == (
            sum(map(len, files_of(path).values())) if path.is_dir() else path.stat().st_size
        )
    assert nowag.json("info", folder)["files"] == result["files"]
    assert re.match(r"state +complete", nowag("info", folder).stdout)
    assert result["files"][-1]["bytes"] <= 90 << 10
    assert not [name for name, data in files_of(folder).items() if str(folder.parents[1]).encode() in data]


@pytest.mark.parametrize("quant", ALONE)
def test_each_file_is_the_one_made_alone_and_eval_gives_its_scores(
    nowag, shelf, model, text, unseen, tmp_path, quant
):
    folder, result = shelf
    file = next(file for file in result["files"] if file["quant"] == quant)
    compressing, exporting = ALONE[quant]
    store = nowag.json(
        "compress", model, tmp_path / "store", "--calib", text, *WINDOWS, "--refine", *compressing
    )
    nowag("export", tmp_path / "store", tmp_path / file["path"], *exporting)
    assert weights_of(folder / file["path"]) == weights_of(tmp_path / file["path"])
    assert file["bits_per_weight"] == pytest.approx(store["bits_per_weight"])

    scoring = ["--against", model, "--text", unseen, "--seq-len=48", "--windows=3"]
    scores = nowag.json("eval", folder / file["path"], *scoring)
    row = next(
        line for line in (folder / "README.md").read_text().splitlines() if line.startswith(f"| {quant} ")
    )
    for key in ("kl", "top1_agreement", "perplexity"):
        assert file[key] == scores[key]
    assert f"| {scores['kl']:.5g} ±" in row and f"| {scores['perplexity']:.5g} |" in row


def test_the_card_names_its_text_and_has_a_plot_and_a_command_that_makes_the_same(
    nowag, shelf, model, text, unseen, tmp_path
):
    folder, _ = shelf
    card = (folder / "README.md").read_text()
    assert "3 windows of 48 tokens of unseen.txt, none of which the calibration had" in card
    assert all((folder / link).exists() for link in re.findall(r"\]\(([^)]+)\)", card))
    plot = ElementTree.parse(folder / "kl-divergence.svg").getroot()
    assert len(plot.findall("{*}circle")) == len(ALONE)
    assert set(ALONE) <= {label.text for label in plot.findall("{*}text")}

    for path in (model, text, unseen):
        (tmp_path / path.name).symlink_to(path)
    nowag(*shlex.split(card.splitlines()[-1])[1:], "--threads=1", cwd=tmp_path)
    assert files_of(tmp_path / "FOLDER") == files_of(folder)


@pytest.mark.parametrize("name", ["deepseek-v3", "gemma4-moe", "gemma2", "gpt2"])
def test_sharing_changes_no_weight_in_other_families(nowag, shared, tmp_path, name):
    model = shared / "models" / "tiny-gpt2" if name == "gpt2" else families.folder(shared, name)
    text = families.stories(shared, tmp_path / "text.txt")
    options = ["--precision=f32", "--windows=1"]
    ranks = 2 if name == "gemma2" else 1  # whose ranks share the window that is held out
    both = nowag.json(*job(model, tmp_path / "both", text, "Q8_0,IQ4_NL", *options), ranks=ranks)["files"][1]
    alone = nowag.json(*job(model, tmp_path / "alone", text, "IQ4_NL", *options))["files"][0]
    assert both == alone
    for name in (alone["path"], alone["path"].replace("IQ4_NL", "imatrix")):
        assert (tmp_path / "both" / name).read_bytes() == (tmp_path / "alone" / name).read_bytes()


@pytest.mark.parametrize("config", [LLAMA, MIXTRAL], ids=["dense", "experts"])
def test_the_importance_matrix_is_that_of_stats_but_for_the_sink_tokens(nowag, text, tmp_path, config):
    model = synthetic.write_model(tmp_path / "model", config)
    windows = ["--calib", text, "--samples=24", "--seq-len=64"]
    nowag("stats", model, tmp_path / "stats.gguf", *windows)
    nowag("quantize", model, tmp_path / "out", *windows, "--refine-samples=1", "--windows=1", "--quants=Q8_0")
    ours, theirs = (
        {tensor.name: tensor.data for tensor in gguf.GGUFReader(path).tensors}
        for path in (tmp_path / "out" / "model-imatrix.gguf", tmp_path / "stats.gguf")
    )
    assert ours.keys() == theirs.keys()
    for name, values in theirs.items():
        assert np.linalg.norm(ours[name] - values) < 0.1 * np.linalg.norm(values), name


@pytest.mark.parametrize(("config", "step"), [(LLAMA, 23), (MIXTRAL, 19)], ids=["dense", "experts"])
def test_kills_ranks_and_the_least_memory_change_no_byte(nowag, fault, text, tmp_path, config, step):
    model = synthetic.write_model(tmp_path / "model", config)

    def run(name, *options, **more):
        return nowag(
            *job(model, tmp_path / name, text, "MXFP4A16,IQ4_NL,MLX3", "--windows=1", *options), **more
        )

    run("whole")
    least = re.search(r"--memory (\d+M)", run("killed", "--memory=1M", status=2).stderr)[1]
    for kills in range(100):
        killing = fault("published", step, tmp_path / "killed")
        options = ["--checkpoint-every=0", *(["--memory", least] if kills % 3 == 1 else [])]
        process = run("killed", *options, env=killing, ranks=2 if kills == 2 else 1, status=None)
        if process.returncode == 0:
            break
        assert process.returncode in (-signal.SIGKILL, 128 + signal.SIGKILL), process.stderr
        assert "warning: the checkpoint" not in process.stderr and "redone" not in process.stderr
    assert 5 < kills < 99
    assert files_of(tmp_path / "killed") == files_of(tmp_path / "whole")


def test_a_kill_at_any_change_after_the_compression_loses_nothing(nowag, fault, model, text, tmp_path):
    def run(name, **more):
        return nowag(*job(model, tmp_path / name, text, "IQ4_NL,MLX3", "--windows=1"), **more)

    run("whole")
    run("begun", env=fault("kill", 1, tmp_path / "begun" / "Tiny-1B-imatrix"), status=-signal.SIGKILL)
    for change in range(1, 400, 7):
        shutil.copytree(tmp_path / "begun", tmp_path / "killed")
        if run("killed", env=fault("kill", change, tmp_path / "killed"), status=None).returncode == 0:
            break
        assert "1 host" not in run("killed").stderr.split("scoring")[0]  # which a sweep would announce
        assert files_of(tmp_path / "killed") == files_of(tmp_path / "whole")
        shutil.rmtree(tmp_path / "killed")
    assert 30 < change < 390


@pytest.mark.sanitize
def test_another_entry_is_made_alone_and_joins_the_card(nowag, model, text, small, tmp_path):
    before = (small / "Tiny-1B-IQ4_NL.gguf").stat()
    process = nowag(*job(model, small, text, "MLX3", "--windows=2", "--json"))
    assert "IQ4_NL" not in process.stderr
    assert [file["quant"] for file in json.loads(process.stdout)["files"]] == ["MLX3"]
    assert (small / "Tiny-1B-IQ4_NL.gguf").stat().st_mtime_ns == before.st_mtime_ns
    nowag(*job(model, tmp_path / "both", text, "IQ4_NL,MLX3", "--windows=2"))
    assert files_of(small) == files_of(tmp_path / "both")
    assert "compressing" not in nowag(*job(model, small, text, "IQ4_NL,MLX3", "--windows=2")).stderr


def test_other_text_scores_every_file_again_and_seen_text_is_owned_up_to(nowag, model, text, tmp_path):
    first = job(model, tmp_path / "out", text, "IQ4_NL", "--pick=first", "--windows=6")
    assert "flatter" not in nowag(*first).stderr
    assert "which were kept out of the calibration" in (tmp_path / "out" / "README.md").read_text()
    stderr = nowag(*first, "--text", text).stderr
    assert "compressing" not in stderr and "4 of the 6 windows of --text are calibration windows" in stderr
    assert "fitted to 4 of those windows" in (tmp_path / "out" / "README.md").read_text()


def test_other_settings_are_refused_unless_they_overwrite(nowag, model, text, small):
    before = files_of(small)
    other = job(model, small, text, "MLX3", "--windows=2", "--seed=1")
    assert "made with another --seed" in nowag(*other, status=2).stderr
    assert files_of(small) == before
    nowag(*other, "--overwrite")
    assert "IQ4_NL" not in (small / "README.md").read_text()
    assert files_of(small)["Tiny-1B-IQ4_NL.gguf"] == before["Tiny-1B-IQ4_NL.gguf"]
    nowag(*other, "--quants=IQ4_NL")
    assert files_of(small)["Tiny-1B-IQ4_NL.gguf"] != before["Tiny-1B-IQ4_NL.gguf"]


def test_the_owners_files_and_edits_stay(nowag, model, text, small):
    before = files_of(small)
    again = job(model, small, text, "IQ4_NL", "--windows=2")
    (small / "Tiny-1B-Q8_0.gguf").write_text("mine")
    assert "is not of this job" in nowag(*again, "--quants=Q8_0", status=2).stderr
    (small / "Tiny-1B-Q8_0.gguf").unlink()
    (small / "Tiny-1B-IQ4_NL.gguf").write_text("cut")
    assert "has changed since" in nowag(*again, status=2).stderr
    (small / "Tiny-1B-IQ4_NL.gguf").unlink()
    (small / "README.md").write_bytes(before["README.md"] + b"Enjoy.\n")
    assert "has been edited" in nowag(*again).stderr
    assert files_of(small) == before | {"README.md": before["README.md"] + b"Enjoy.\n"}


def test_a_folder_of_the_first_version_is_taken_up(nowag, tmp_path):
    folder = shutil.copytree(GOLDEN / "shelf", tmp_path / "shelf")
    options = ["--calib", GOLDEN / "text.txt", "--samples=2", "--seq-len=32", "--windows=2", "--quants=Q8_0"]
    process = nowag("quantize", GOLDEN / "dense", folder, *options, "--json")
    assert "compressing" not in process.stderr and "scoring" not in process.stderr
    recorded = json.loads((GOLDEN / "shelf" / "nowag_quantize.json").read_text())["files"]
    assert json.loads(process.stdout)["files"] == [pytest.approx(file) for file in recorded]


def test_unfinished_work_on_a_dropped_entry_stays(nowag, fault, model, text, tmp_path):
    folder = tmp_path / "out"
    killing = fault("published", 1, folder / "nowag-work" / "MLX3" / "block-0000")
    nowag(*job(model, folder, text, "MLX3", "--windows=1"), env=killing, status=-signal.SIGKILL)
    stopped = nowag.json("info", folder)
    assert stopped["state"] == "stopped" and stopped["files"][0]["blocks"] == 2
    assert "unfinished work on MLX3" in nowag(*job(model, folder, text, "IQ4_NL", "--windows=1")).stderr
    assert (folder / "nowag-work" / "MLX3" / "block-0000.h5").exists()


@pytest.mark.parametrize("name", ["../escape", "/absolute", "a b", ""])
def test_a_record_cannot_name_a_file_elsewhere(nowag, model, text, shelf, tmp_path, name):
    record = json.loads((shelf[0] / "nowag_quantize.json").read_text())
    record["files"][0]["name"] = name
    (tmp_path / "nowag_quantize.json").write_text(json.dumps(record))
    assert "is damaged" in nowag(*job(model, tmp_path, text, "IQ4_NL", "--overwrite"), status=2).stderr


@pytest.mark.sanitize
def test_parts_distilling_and_names_with_markup(nowag, model, text, tmp_path):
    marked, calib = tmp_path / "<b>x`y [a](b)", tmp_path / "`c`\n<i>.txt"
    shutil.copytree(model, marked)
    calib.symlink_to(text)
    options = ["--split=40K", "--windows=2", "--checkpoint-dir", tmp_path / "checkpoints"]
    file, folder = nowag.json(*job(marked, tmp_path / "out", calib, "IQ4_NL,MLX3", *options, "--distill"))[
        "files"
    ]
    assert re.fullmatch(r"_b_x_y__a__b_-IQ4_NL-00001-of-0000[2-9].gguf", file["path"])
    assert file["bytes"] == sum(path.stat().st_size for path in (tmp_path / "out").glob("*-of-*"))
    assert not list((tmp_path / "checkpoints").iterdir())
    *prose, command = (tmp_path / "out" / "README.md").read_text().splitlines()
    assert not re.search(r"<[bi]>|`c`|\[a\]", "\n".join(prose))
    assert command.startswith("    nowag quantize '<b>") and "--distill" in command
    assert "- Distilled after that" in (tmp_path / "out" / folder["path"] / "README.md").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--quants=IQ4_NL,Q9"], "--quants expects a list of VQ2"),
        (["--quants=IQ4_NL,"], "--quants expects"),
        (["--quants=IQ4_NL,1K"], "--quants 1K: "),
        (["--quants=IQ4_NL,MLX4"], "--quants MLX4: "),
        (["--quants=IQ4_NL", "--text=absent.txt"], "absent.txt"),
        (["--quants=IQ4_NL", "--base-model=no name"], "--base-model takes"),
        ([], "needs --quants"),
    ],
)
def test_refusals_come_before_any_work(nowag, text, tmp_path, options, words):
    model = synthetic.write_model(tmp_path / "model", LLAMA | {"intermediate_size": 48})
    assert words in nowag("quantize", model, tmp_path / "out", "--calib", text, *options, status=2).stderr
    assert not (tmp_path / "out").exists()


def test_the_least_memory_that_is_named_serves_every_part(nowag, model, text, tmp_path):
    whole = job(model, tmp_path / "out", text, "MLX3,Q8_0,90K", "--distill", "--windows=2")
    least = int(re.search(r"--memory (\d+)M", nowag(*whole, "--memory=1M", status=2).stderr)[1])
    nowag(*whole, f"--memory={least - 1}M", status=2)
    assert not (tmp_path / "out").exists()
    assert nowag.json(*whole, f"--memory={least}M")["files"]


def test_a_job_file_lists_entries_and_the_plan_foretells_them(nowag, shared, tmp_path):
    def plan(*quants):
        (tmp_path / "job.yaml").write_text(f"quants: [{', '.join(quants)}]\ncalib: c4.json\n")
        options = [
            "--job",
            tmp_path / "job.yaml",
            "--cores-per-node=48",
            "--memory-per-node=192G",
            "--nodes=4",
        ]
        config = shared / "configs" / "Meta-Llama-3-70B.json"
        return nowag.json("plan", "--command=quantize", config, tmp_path / "out", *options, "--typical-core")

    one, four = plan("Q4_K_M"), plan("Q2_K", "Q3_K_M", "IQ4_XS", "Q4_K_M")
    assert one["output_bytes"] == pytest.approx(42.5e9, rel=0.01)  # as published
    assert 1.3 < four["seconds"] / one["seconds"] < 3
    assert four["disk_bytes"] > four["output_bytes"] and four["bytes_per_node"] < 192 << 30
    assert " quantize MODEL " in four["sbatch"]
