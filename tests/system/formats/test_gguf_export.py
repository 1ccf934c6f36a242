"""The files of a GGUF export: what they hold, their parts, and what happens to them when things go wrong."""

import fcntl
import shutil
import signal

import gguf_files
import numpy as np
import pytest
import synthetic
from runs import edited
from stores import assert_refused, contents

SPLIT = "--split=100K"


@pytest.mark.sanitize
def test_a_folder_and_its_import_give_the_same_bytes(nowag, tiny, tmp_path):
    nowag("import", tiny, tmp_path / "store")
    result = nowag.json("export", tiny, tmp_path / "new" / "a.GGUF", "--threads=1")
    nowag("export", tmp_path / "store", tmp_path / "b.gguf", "--threads=2")
    assert contents(tmp_path / "new") == {"a.GGUF": (tmp_path / "b.gguf").read_bytes()}
    size = (tmp_path / "b.gguf").stat().st_size
    assert result == {"bytes": size, "tensors": 30, "files": 1, "path": str(tmp_path / "new" / "a.GGUF")}
    keys = gguf_files.keys(tmp_path / "b.gguf")
    general = [keys[f"general.{key}"] for key in ("name", "size_label", "file_type", "quantization_version")]
    assert general == ["llama 170K", "170K", 32, 2]
    types = gguf_files.types(tmp_path / "b.gguf")
    assert all(kind == ("F32" if "norm" in name else "BF16") for name, kind in types.items())


def test_heads_are_interleaved_across_slices(nowag, tmp_path):
    shape = {"hidden_size": 1000, "num_attention_heads": 50, "head_dim": 48, "num_hidden_layers": 1}
    model = synthetic.write_model(tmp_path / "model", synthetic.TINY_LLAMA | shape)
    nowag("export", model, tmp_path / "m.gguf", "--dtype=f32")
    queries = synthetic.read_safetensors(model)["model.layers.0.self_attn.q_proj.weight"]
    written = gguf_files.tensors(tmp_path / "m.gguf")["blk.0.attn_q.weight"].data.reshape(50, 48, 1000)
    assert np.array_equal(np.hstack([written[:, 0::2], written[:, 1::2]]).reshape(queries.shape), queries)


def test_parts_load_as_the_whole_file_does(nowag, llama_cpp, tiny, text, tmp_path):
    nowag("export", tiny, tmp_path / "whole.gguf")
    printed = nowag("export", tiny, tmp_path / "m.gguf", SPLIT).stdout
    parts = sorted(tmp_path.glob("m*"))
    assert [part.name for part in parts] == [f"m-0000{number}-of-00004.gguf" for number in range(1, 5)]
    assert str(parts[0]) in printed
    assert max(part.stat().st_size for part in parts) <= 100 << 10
    assert llama_cpp.perplexity(parts[0], text, 64) == llama_cpp.perplexity(tmp_path / "whole.gguf", text, 64)


def test_split_at_its_limits(nowag, tiny, tmp_path):
    assert nowag.json("export", tiny, tmp_path / "m.gguf", "--split=1G")["path"] == str(tmp_path / "m.gguf")
    assert "cannot be cut" in nowag("export", tiny, tmp_path / "m.gguf", "--split=1").stderr
    assert len(list(tmp_path.glob("m-*-of-00030.gguf"))) == 30
    nowag("export", tiny, tmp_path / "m.gguf", SPLIT, "--overwrite")
    assert len(list(tmp_path.glob("m-*"))) == 4
    assert_refused(nowag, "export", tiny, tmp_path / "folder", SPLIT, saying=["--split", ".gguf"])
    assert_refused(
        nowag, "export", tiny, tmp_path / "n.gguf", "--format=compressed-tensors", saying=["--format"]
    )


def test_overwrite_removes_our_other_form(nowag, tiny, tmp_path):
    path = tmp_path / "out" / "m.gguf"
    nowag("export", tiny, path)
    assert "earlier export" in nowag("export", tiny, path, SPLIT).stderr and path.exists()
    parts = nowag.json("export", tiny, path, SPLIT, "--overwrite")["files"]
    assert not path.exists() and len(contents(path.parent)) == parts
    nowag("export", tiny, path, "--overwrite")
    assert list(contents(path.parent)) == ["m.gguf"]
    path.write_text("mine")
    nowag("export", tiny, path, SPLIT, "--overwrite")
    assert path.read_text() == "mine"


def test_a_rerun_keeps_its_file_and_another_export_needs_overwrite(nowag, tiny, tmp_path):
    path = tmp_path / "m.gguf"
    first = nowag.json("export", tiny, path)
    written = path.stat().st_mtime_ns
    assert nowag.json("export", tiny, path) == first
    other = synthetic.write_model(tmp_path / "other", synthetic.TINY_LLAMA, seed=1)
    assert_refused(nowag, "export", other, path, saying=["--overwrite"])
    assert_refused(nowag, "export", tiny, path, "--dtype=f16", saying=["--overwrite"])
    assert path.stat().st_mtime_ns == written
    nowag("export", tiny, path, "--dtype=f16", "--overwrite")
    assert gguf_files.types(path)["output.weight"] == "F16"


def test_files_of_others_are_never_replaced(nowag, llama_cpp, tiny, tmp_path):
    nowag("export", tiny, tmp_path / "ours.gguf")
    llama_cpp("quantize", tmp_path / "ours.gguf", tmp_path / "theirs.gguf", "Q8_0", 1)
    (tmp_path / "empty.gguf").touch()
    (tmp_path / "m-00003-of-00004.gguf").write_text("notes")
    before = contents(tmp_path)
    for name, *options in (["theirs.gguf"], ["empty.gguf"], ["m.gguf", SPLIT]):
        assert_refused(
            nowag, "export", tiny, tmp_path / name, "--overwrite", *options, saying=["another name"]
        )
    assert contents(tmp_path) == before


def test_a_held_lock_keeps_a_second_job_away(nowag, tiny, tmp_path):
    (tmp_path / "m.gguf.lock").mkdir()
    with open(tmp_path / "m.gguf.lock" / "nowag.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "still locked" in nowag("export", tiny, tmp_path / "m.gguf", status=75).stderr
    assert not (tmp_path / "m.gguf").exists()


@pytest.mark.parametrize(
    ("kind", "at", "status"),
    [("published", 2, -signal.SIGKILL), ("kill", 4, -signal.SIGKILL), ("full", 30, 1)],
)
def test_an_interrupted_export_leaves_only_whole_parts(nowag, fault, tiny, tmp_path, kind, at, status):
    output = tmp_path / "out"
    arguments = ["export", tiny, output / "m.gguf", SPLIT]
    nowag(*arguments)
    expected = contents(output)
    shutil.rmtree(output)
    nowag(*arguments, env=fault(kind, at, output / "m-"), status=status)
    left = {path.name: path.read_bytes() for path in output.glob("*.gguf")}
    assert left.items() < expected.items()
    assert "m-00001-of-00004.gguf" not in left
    assert status < 0 or contents(output) == left
    nowag(*arguments)
    assert contents(output) == expected


def test_a_time_limit_stops_it(nowag, tiny, tmp_path):
    nowag("export", tiny, tmp_path / "m.gguf", "--time-limit=0.000001", status=75)
    assert not contents(tmp_path)


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (1e6, "too large for f16")])
def test_a_weight_that_cannot_be_written_is_named(nowag, tiny, tmp_path, value, cause):
    name = "model.layers.1.mlp.up_proj.weight"
    model = edited(tiny, tmp_path / "model", lambda tensors: tensors[name].put(5, value))
    assert_refused(nowag, "export", model, tmp_path / "m.gguf", "--dtype=f16", saying=[name, cause])
    assert list(tmp_path.iterdir()) == [model]
