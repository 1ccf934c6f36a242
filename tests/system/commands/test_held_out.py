"""What --refine does with windows that it never fits, and with tokens that the text lacks."""

import json

import numpy as np
import pytest
import runs
import stores
import synthetic

LENGTH, JOINED = 32, 30
PRUNE = ["--method=prune", "--refine"]


def calibration(path, ids, samples):
    path.write_text("".join(json.dumps({"input_ids": window.tolist()}) + "\n" for window in ids))
    return ["--calib", path, "--samples", samples, "--seq-len", ids.shape[1], "--pick=first"]


def letters(windows, seed=0):
    return np.random.default_rng(seed).integers(ord("a"), ord("z"), (windows, LENGTH))


@pytest.mark.sanitize
@pytest.mark.parametrize(
    ("config", "tables"),
    [
        (synthetic.TINY_LLAMA, []),
        (synthetic.TINY_LLAMA, ["--head=Q4_0", "--embeddings=Q4_0"]),
        (synthetic.TINY_MIXTRAL, []),
    ],
    ids=["llama", "with-its-tables", "mixtral"],
)
def test_the_reported_divergence_is_that_of_eval(nowag, tmp_path, config, tables):
    model, ids = synthetic.write_model(tmp_path / "model", config), letters(9)
    job = [
        "compress",
        model,
        tmp_path / "store",
        *PRUNE,
        *tables,
        *calibration(tmp_path / "ids.jsonl", ids, 8),
    ]
    process = nowag(*job, "--json")
    scores = json.loads(process.stdout)["held_out"]
    # eval scores no window's last token, so it gets one more.
    (tmp_path / "unseen.jsonl").write_text(json.dumps({"input_ids": ids[8, : JOINED + 1].tolist()}))
    unseen = ["--text", tmp_path / "unseen.jsonl", "--seq-len", JOINED + 1, "--against", model]
    assert (scores["windows"], scores["tokens"]) == (1, JOINED)
    assert scores["kl"] == pytest.approx(nowag.json("eval", tmp_path / "store", *unseen)["kl"], rel=1e-3)
    assert f"{scores['kl']:.3g} on held-out windows" in process.stderr
    assert nowag.json(*job)["held_out"] == nowag.json("info", tmp_path / "store")["held_out"] == scores


def test_held_out_windows_are_in_no_statistic_of_an_expert(nowag, tmp_path):
    model = synthetic.write_model(tmp_path / "model", synthetic.TINY_MIXTRAL)
    options = calibration(tmp_path / "ids.jsonl", letters(9), 8)
    tensors = nowag.json("compress", model, tmp_path / "store", *PRUNE, *options)["tensors"]
    counts = [each["tokens"] for each in tensors if each["block"] == 0 and ".w2." in each["name"]]
    assert sum(counts) == 2 * 8 * LENGTH


def test_too_little_calibration_is_told(nowag, tiny, tmp_path):
    """The first text has few tokens, which can be learnt by heart, and what is held out has others."""
    rote = np.concatenate([np.tile(np.arange(97, 101), (16, LENGTH // 4)), letters(2) - 32])
    for ids, warns in ((rote, True), (letters(72), False)):
        options = calibration(tmp_path / "ids.jsonl", ids, len(ids) // 9 * 8)
        log = nowag("compress", tiny, tmp_path / "store", "--overwrite", *PRUNE, *options).stderr
        assert ("the calibration was too little" in log) == warns, log


@pytest.mark.parametrize("windows", [1, 2])
def test_a_text_with_no_window_to_spare_is_enough(nowag, tiny, tmp_path, windows):
    options = calibration(tmp_path / "ids.jsonl", letters(windows), windows)
    result = nowag.json("compress", tiny, tmp_path / "store", *PRUNE, *options)
    assert result["complete"] and result["settings"]["samples"] == windows
    assert ("held_out" in result) == (windows > 1)


def test_a_special_token_that_the_text_lacks_keeps_its_weights(nowag, tiny, tmp_path):
    """Only the end token has anything in the first channel, so without it that column would be pruned."""

    def reserve_a_channel(tensors):
        tensors["model.embed_tokens.weight"][:, 0] = 0
        tensors["model.embed_tokens.weight"][257, 0] = 10

    model = runs.edited(tiny, tmp_path / "model", reserve_a_channel)
    options = calibration(tmp_path / "ids.jsonl", letters(36), 32)
    kept = []
    for refine in ([], ["--refine"]):
        nowag("compress", model, tmp_path / "store", "--overwrite", "--method=prune", *refine, *options)
        values = stores.package.Store(tmp_path / "store").read("model.layers.0.self_attn.v_proj.weight")
        kept.append(np.mean(values[:, 0] != 0))
    assert kept[0] == 0 and kept[1] > 0.3


@pytest.mark.parametrize("method", ["--method=prune", "--dim=2"])
def test_the_bos_token_is_fitted_more_closely_than_another_special_one(nowag, tiny, tmp_path, method):
    """The settings name each of two tokens as BOS in turn, which leaves the calibration's ids as they are."""
    model, special = runs.edited(tiny, tmp_path / "model", lambda _: None), {"<s>": 256, "</s>": 257}
    tokenizer = json.loads((model / "tokenizer.json").read_text())
    (model / "tokenizer.json").write_text(json.dumps(tokenizer | {"post_processor": None}))
    options = calibration(tmp_path / "ids.jsonl", np.random.default_rng(0).integers(0, 256, (72, 128)), 64)
    scoring = ["--text", tmp_path / "first.jsonl", "--seq-len=2", "--against", model]
    divergences = {}
    for bos, eos in (special, reversed(special)):
        (model / "tokenizer_config.json").write_text(json.dumps({"bos_token": bos, "eos_token": eos}))
        nowag("compress", model, tmp_path / "store", "--overwrite", method, "--refine", *options)
        for first, number in special.items():
            (tmp_path / "first.jsonl").write_text(json.dumps({"input_ids": [number, 0]}))
            divergences[first, first == bos] = nowag.json("eval", tmp_path / "store", *scoring)["kl"]
    assert all(divergences[first, True] < divergences[first, False] / 2 for first in special), divergences


def test_int8_leaves_its_noise_out_of_the_state_of_bos(nowag, tiny, tmp_path):
    """Eight bits are much finer than that noise, which the fit to any other first token learns."""
    options = calibration(tmp_path / "ids.jsonl", np.random.default_rng(0).integers(0, 256, (24, 128)), 16)
    job = ["--method=int", "--bits=8", "--group=32", "--refine", "--precision=int8", *options]
    nowag("compress", tiny, tmp_path / "store", *job)
    scoring = ["--text", tmp_path / "first.jsonl", "--seq-len=2", "--against", tiny]
    divergences = []
    for first in (256, 257, 97, 98):
        (tmp_path / "first.jsonl").write_text(json.dumps({"input_ids": [first, 0]}))
        divergences.append(nowag.json("eval", tmp_path / "store", *scoring)["kl"])
    assert divergences[0] < np.mean(divergences[1:]) / 3, divergences


def test_the_last_tokens_of_a_followed_window_each_start_a_sequence(nowag, tmp_path):
    """So they take the routes that they take in windows of one token."""
    mixture = synthetic.write_model(tmp_path / "mixture", synthetic.TINY_MIXTRAL | {"num_hidden_layers": 2})
    model = runs.without_special_tokens(mixture, tmp_path / "model")

    def routed(ids, samples, *more):
        job = [*calibration(tmp_path / "ids.jsonl", ids, samples), "--method=prune", "--overwrite", *more]
        tensors = nowag.json("compress", model, tmp_path / "store", *job)["tensors"]
        return np.array([each["tokens"] for each in tensors if "tokens" in each])

    ids = letters(3)
    expected = routed(ids[:1, :JOINED], 1) + routed(ids[0, JOINED:, None], 2) + routed(ids[1:2], 1)
    assert (
        routed(ids, 2, "--refine", "--refine-samples=1").tolist()
        == expected.tolist()
        != routed(ids, 2).tolist()
    )
