"""Whatever grows with the input is counted by `plan`, and held to --memory.

NOWAG_SEED picks other sizes along each axis.
"""

import json
import os
import random

import pyarrow
import pyarrow.parquet
import pytest
import stores
import synthetic

SEED = os.environ.get("NOWAG_SEED", "0")
OPTIONS = ["--method=prune", "--threads=1", "--seq-len=32"]
MIXTURE = synthetic.TINY_MIXTRAL | {"hidden_size": 8, "intermediate_size": 4, "num_attention_heads": 2}


def documents(text, count, size):
    """Distinct, so that Parquet's dictionary holds them all."""
    words = text.read_text() * (size // text.stat().st_size + 1)
    return [f"{number} {words[:size]}" for number in range(count)]


def write_pages(path, text, size):
    pyarrow.parquet.write_table(pyarrow.table({"text": documents(text, size // 50000, 50000)}), path)


def write_record(path, text, size):
    path.write_text(json.dumps({"text": documents(text, 1, size)[0]}))


def write_ids(path, _, size):
    path.write_text(json.dumps({"input_ids": [index % 251 for index in range(size // 40)]}))


def write_word(path, text, size):
    path.write_text("".join(filter(str.isalpha, documents(text, 1, size // 3)[0])))


TEXTS = {"pages": write_pages, "record": write_record, "ids": write_ids, "word": write_word}
MODELS = {
    "experts": lambda size: MIXTURE | {"num_hidden_layers": 4, "num_local_experts": int(250 * size)},
    "blocks": lambda size: MIXTURE | {"num_hidden_layers": int(40 * size), "num_local_experts": 8},
    "vocabulary": lambda size: synthetic.TINY_LLAMA | {"vocab_size": int(100000 * size)},
}


def run_at_the_minimum(nowag, model, store, *options):
    least = nowag.json("plan", model, *options, "--typical-core")["minimum_bytes_per_rank"]
    planned = nowag.json("plan", model, *options, "--typical-core", "--memory", least)["peak_bytes_per_rank"]
    peak = nowag.json("compress", model, store, *options, "--memory", least)["peak_bytes_per_rank"]
    assert peak <= planned <= least
    return least


def size_along(axis):
    return random.Random(f"{SEED} {axis}").uniform(1, 1.6)


@pytest.mark.parametrize("axis", MODELS)
def test_a_larger_model(nowag, text, tmp_path, axis):
    model = synthetic.write_model(tmp_path / "model", MODELS[axis](size_along(axis)))
    run_at_the_minimum(nowag, model, tmp_path / "store", "--calib", text, *OPTIONS, "--samples=1")
    command = ["eval", tmp_path / "store", "--against", model, "--text", text, "--windows=1", *OPTIONS[1:]]
    least = int(nowag(*command, "--memory=1M", status=2).stderr.split()[-1][:-1]) << 20
    assert stores.peak_bytes(nowag, *command, "--memory", least) <= least


@pytest.mark.parametrize("axis", TEXTS)
def test_a_larger_piece_of_text(nowag, tiny, text, tmp_path, axis):
    TEXTS[axis](tmp_path / "text", text, int(size_along(axis) * (20 << 20)))
    options = ["--calib", tmp_path / "text", *OPTIONS, "--samples=8", "--pick=first"]
    assert run_at_the_minimum(nowag, tiny, tmp_path / "store", *options) > 48 << 20
    refused = ["compress", tiny, tmp_path / "other", *options, "--memory=48M"]
    stores.assert_refused(nowag, *refused, saying=["too small", "--memory"])
    assert stores.peak_bytes(nowag, *refused, status=2) <= 48 << 20


def test_more_windows(nowag, tmp_path):
    model = synthetic.write_model(tmp_path / "model", synthetic.TINY_LLAMA | {"num_hidden_layers": 1})
    text = synthetic.write_text(tmp_path / "text", 100000)
    samples = int(4000 * size_along("windows"))
    least = run_at_the_minimum(
        nowag, model, tmp_path / "store", "--calib", text, *OPTIONS, "--samples", samples
    )
    assert least < samples * 32 * 64 * 4 + (10 << 20)
