"""--calib-shares, and the count of each text's windows."""

import json

import pytest
import synthetic
from stores import assert_refused, contents

LENGTH = 16
QUICK = ["--seq-len", LENGTH, "--threads", 1]


def write_windows(path, token, count):
    """Each window is a record of its own, which tells its text and its place."""
    windows = [[token, place % 200, place // 200, *range(LENGTH - 3)] for place in range(count)]
    path.write_text("".join(json.dumps({"input_ids": window}) + "\n" for window in windows))
    return windows


@pytest.fixture
def texts(tmp_path):
    """The options for a large and a small text, and their windows."""
    large, small = tmp_path / "large.jsonl", tmp_path / "small.jsonl"
    return ["--calib", large, "--calib", small], write_windows(large, 1, 2000), write_windows(small, 2, 12)


def taken(result):
    return [(text["windows"], text["held_out"]) for text in result["record"]["steps"][-1]["texts"]]


def test_the_texts_take_turns(nowag, tiny, texts, tmp_path):
    calib, large, small = texts
    options = [*QUICK, "--samples", 8, "--pick", "first", "--method", "prune"]
    shared = nowag.json("compress", tiny, tmp_path / "shared", *calib, "--calib-shares", "3,1", *options)
    assert taken(shared) == [(6, 0), (2, 0)]
    by_hand = [*large[:2], small[0], *large[2:5], small[1], large[5]]
    (tmp_path / "mixed.jsonl").write_text("".join(json.dumps({"input_ids": ids}) + "\n" for ids in by_hand))
    nowag("compress", tiny, tmp_path / "by-hand", "--calib", tmp_path / "mixed.jsonl", *options)
    assert contents(tmp_path / "shared") == contents(tmp_path / "by-hand")


@pytest.mark.sanitize
def test_held_out_windows_and_the_second_draw_have_the_shares_too(nowag, tiny, texts, tmp_path):
    options = [*texts[0], "--calib-shares", "0.75,0.25", "--samples", 32, *QUICK]
    refined = ["--type", "Q4_0", "--refine"]
    plain = nowag.json("compress", tiny, tmp_path / "plain", *options, "--type", "Q4_0")
    first = nowag.json("compress", tiny, tmp_path / "store", *options, *refined)
    second = nowag.json(
        "distill", tmp_path / "store", tmp_path / "out", "--dense", tiny, "--epochs", 1, *options
    )
    assert taken(first) == taken(second) == [(24, 3), (8, 1)]
    assert plain["settings"]["calib"] == first["settings"]["calib"] != second["settings"]["calib"]
    nowag("compress", tiny, tmp_path / "ranks", *options, *refined, ranks=2)
    assert contents(tmp_path / "ranks") == contents(tmp_path / "store")


@pytest.mark.sanitize
def test_a_text_too_short_for_its_share(nowag, tiny, texts, tmp_path):
    job = ["compress", tiny, tmp_path / "store", *texts[0], "--calib-shares", "1,1", *QUICK, "--type", "Q4_0"]
    assert_refused(
        nowag, *job, "--samples", 32, saying=["small.jsonl", "12 windows", "not 16", "--calib-shares"]
    )
    process = nowag(*job, "--refine", "--json")
    assert "using all of them" in process.stderr
    assert taken(json.loads(process.stdout)) == [(64, 15), (11, 1)]


@pytest.mark.parametrize("shares", ["3", "1,1,1", "1,0", "1,-1", "1,", "a,b", "1,1e999", ""])
def test_bad_shares_are_refused(nowag, tiny, tmp_path, shares):
    job = ["compress", tiny, tmp_path / "store", "--calib", "a", "--calib", "b", f"--calib-shares={shares}"]
    assert_refused(nowag, *job, saying=["calib-shares"])


@pytest.mark.sanitize
@pytest.mark.parametrize("refine", ["--refine", "--no-refine"])
def test_without_shares_each_window_is_counted_for_its_text(nowag, tiny, tmp_path, refine):
    (tmp_path / "folder").mkdir()
    words = synthetic.write_text(tmp_path / "all.txt").read_text()
    for name, part in {
        "first.txt": words[:2000],
        "folder/a": words[2000:2600],
        "folder/b": words[2600:3000],
    }.items():
        (tmp_path / name).write_text(part)
    write_windows(tmp_path / "ids.jsonl", 1, 5)
    paths = [tmp_path / name for name in ("first.txt", "folder", "ids.jsonl")]
    due = [len(nowag.json("tokenize", tiny, "--text", path)) / 32 for path in paths]
    options = [*(f"--calib={path}" for path in paths), "--seq-len", 32, "--type", "Q4_0", refine]
    result = nowag.json("compress", tiny, tmp_path / "store", *options)
    assert [sum(pair) for pair in taken(result)] == pytest.approx(due, abs=1)
