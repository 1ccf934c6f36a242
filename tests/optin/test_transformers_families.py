"""The newer families in transformers: dense exports, packed layers and compressed-tensors checkpoints."""

import math

import families
import pytest
import torch
import transformers
from stores import package

WINDOWS, LENGTH = 4, 128
# transformers knows DeepSeek-V3's prediction block only as the real model's block 61.
PREDICTION_BLOCK = "model.layers.3."


def perplexity(model, ids):
    windows = torch.tensor(ids[: WINDOWS * LENGTH]).view(WINDOWS, LENGTH)
    with torch.no_grad():
        logits = model(windows).logits[:, :-1]
    return math.exp(torch.nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten()))


def compress(nowag, shared, tmp_path, name, *options):
    """The store, our perplexity, and the ids that it is of."""
    text, store = families.stories(shared, tmp_path / "text.txt"), tmp_path / "store"
    calibration = ["--calib", text, "--samples=4", "--seq-len=64", "--threads=1"]
    nowag("compress", families.folder(shared, name), store, *calibration, *options)
    score = nowag.json(
        "eval", store, "--text", text, "--windows", WINDOWS, "--seq-len", LENGTH, "--threads=1"
    )
    return store, score["perplexity"], nowag.json("tokenize", store, "--text", text)


def load_whole(folder):
    model, report = transformers.AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, output_loading_info=True
    )
    assert not [name for names in report.values() for name in names if not name.startswith(PREDICTION_BLOCK)]
    return model


@pytest.mark.parametrize("name", families.NAMES)
def test_both_routes_give_our_perplexity(nowag, shared, tmp_path, name):
    store, ours, ids = compress(nowag, shared, tmp_path, name, "--method=prune", "--head=Q8_0")
    nowag("export", store, tmp_path / "out", "--dtype=f32")
    assert perplexity(load_whole(tmp_path / "out"), ids) == pytest.approx(ours, rel=1e-4)
    packed = package.load_model(store)
    assert perplexity(packed, ids) == pytest.approx(ours, rel=1e-4)
    layers = [layer for layer in packed.modules() if isinstance(layer, package.layers.PackedLinear)]
    assert len(layers) == len(nowag.json("info", store)["tensors"])


@pytest.mark.parametrize("name", families.NAMES)
def test_compressed_tensors_load_or_are_refused(nowag, shared, tmp_path, name):
    store, ours, ids = compress(nowag, shared, tmp_path, name, "--method=int", "--group=8")
    export = ["export", store, tmp_path / "out", "--format=compressed-tensors", "--dtype=f32"]
    if name == "granite-moe":
        assert "experts" in nowag(*export, status=2).stderr
        return
    nowag(*export)
    assert perplexity(load_whole(tmp_path / "out"), ids) == pytest.approx(ours, rel=1e-4)
