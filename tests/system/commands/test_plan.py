"""`plan` refuses what `compress` would, and stores say how they were made."""

import json
import shutil
from itertools import pairwise

import pytest
from runs import WINDOWS


def without(name):
    return lambda model: (model / name).unlink()


def cut_short(model):
    weights = model / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-100])


def only_pickles(model):
    (model / "model.safetensors").rename(model / "pytorch_model.bin")


def unchanged(model):
    pass


REFUSALS = {
    "refining from statistics": (unchanged, ["--refine", "--stats", "STATS"], "full covariance"),
    "text and statistics": (unchanged, ["--calib", "TEXT", "--stats", "STATS"], "not both"),
    "statistics that are none": (unchanged, ["--stats", "TEXT"], "text.txt"),
    "missing text": (unchanged, ["--calib", "absent.txt"], "absent.txt"),
    "too little text": (unchanged, ["--calib", "TEXT", "--samples", 100000, "--seq-len", 48], "100000"),
    "no tokenizer": (without("tokenizer.json"), ["--calib", "TEXT"], "tokenizer.json"),
    "cut weights": (cut_short, ["--calib", "TEXT"], "model.safetensors"),
    "pickled weights": (only_pickles, ["--calib", "TEXT"], "safetensors"),
}


@pytest.fixture(scope="module")
def statistics(nowag, tiny, text, tmp_path_factory):
    path = tmp_path_factory.mktemp("statistics") / "imatrix.gguf"
    nowag("stats", tiny, path, "--calib", text, *WINDOWS)
    return path


@pytest.mark.sanitize
@pytest.mark.parametrize("case", REFUSALS)
def test_plan_refuses_in_the_words_of_compress(nowag, tiny, text, statistics, tmp_path, case):
    damage, options, cause = REFUSALS[case]
    model = shutil.copytree(tiny, tmp_path / "model")
    damage(model)
    options = [{"TEXT": text, "STATS": statistics}.get(word, word) for word in ["--dim", 2, *options]]
    planned = nowag("plan", model, *options, status=2)
    compressed = nowag("compress", model, tmp_path / "store", *options, status=2)
    assert planned.stdout == ""
    assert cause in planned.stderr
    assert planned.stderr.splitlines()[-1] == compressed.stderr.splitlines()[-1]


def test_a_folder_without_weights_is_planned_from_its_config(nowag, tiny, tmp_path):
    shutil.copy(tiny / "config.json", tmp_path)
    whole, bare = (nowag.json("plan", model, "--method", "prune") for model in (tiny, tmp_path))
    assert bare["output_bytes"] == whole["output_bytes"]


def test_a_tuned_store_keeps_the_settings_of_every_step(nowag, tiny, text, tmp_path):
    stores = [tmp_path / name for name in ("pruned", "tuned", "tuned-again")]
    nowag("compress", tiny, stores[0], "--method", "prune", "--calib", text, *WINDOWS, "--seed", 7)
    for seed, (source, target) in enumerate(pairwise(stores)):
        options = ["--calib", text, "--samples", 3, "--seq-len", 16 + seed, "--epochs", 1, "--seed", seed]
        nowag("finetune", source, target, "--dense", tiny, *options)
    pruned, tuned, again = (nowag.json("info", store)["settings"] for store in stores)
    assert (tuned["command"], tuned["samples"], tuned["seq-len"], tuned["seed"]) == ("finetune", 3, 16, 0)
    assert {key: tuned.get(f"compress.{key}", tuned[key]) for key in pruned} == pruned
    assert (again["compress.seed"], again["finetune-1.seed"], again["seed"]) == (7, 0, 1)
    assert "compress.seq-len" in nowag("info", stores[1]).stdout
    assert json.loads((stores[1] / "manifest.json").read_text())["settings"] == tuned


def test_a_typical_core_calibrates_faster_in_integers(nowag, tiny):
    exact, rounded = (
        nowag.json("plan", tiny, "--typical-core", "--precision", precision)["phase_seconds"]
        for precision in ("f32", "int8")
    )
    assert exact["calibrate"] == pytest.approx(2 * rounded["calibrate"])
    assert exact["compress"] == rounded["compress"]


def test_integers_are_not_advised_where_they_lose(nowag, tmp_path, monkeypatch):
    """In plain C they lose to BLIS."""
    monkeypatch.setenv("NOWAG_KERNELS", "reference")
    config = {"model_type": "llama", "hidden_size": 512, "intermediate_size": 1024, "num_hidden_layers": 1}
    (tmp_path / "config.json").write_text(json.dumps(config | {"num_attention_heads": 4}))
    assert "--precision int8" in nowag("plan", tmp_path, "--typical-core").stdout
    assert "--precision int8" not in nowag("plan", tmp_path, "--seq-len=128", "--threads=1").stdout
