"""Importance matrix files, to and from the gguf package."""

import struct

import families
import gguf
import numpy as np
import pytest
import synthetic
from imatrix_files import write_dat, write_gguf
from stores import assert_refused, package

WIDTHS = dict.fromkeys(["attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up"], 64) | {
    "ffn_down": 160
}
NAMES = {f"blk.{block}.{kind}.weight": width for block in range(3) for kind, width in WIDTHS.items()}


def test_gguf_reads_our_statistics(nowag, tiny, text, tmp_path):
    nowag(
        "stats",
        tiny,
        tmp_path / "s.gguf",
        "--calib",
        text,
        "--samples",
        2,
        "--seq-len",
        32,
        "--pick",
        "first",
    )
    reader = gguf.GGUFReader(tmp_path / "s.gguf")
    keys = ["general.type", "imatrix.chunk_count", "imatrix.chunk_size"]
    assert [reader.fields[key].contents() for key in keys] == ["imatrix", 2, 32]
    assert reader.fields["imatrix.datasets"].contents()[0].endswith(text.name)
    tensors = {tensor.name: tensor.data for tensor in reader.tensors}
    for name, width in NAMES.items():
        assert tensors[f"{name}.in_sum2"].shape == (1, width)
        assert tensors[f"{name}.counts"].tolist() == [[64]]

    weights = synthetic.read_safetensors(tiny)
    states = weights["model.embed_tokens.weight"][[256, *text.read_bytes()[:63]]]
    states /= np.sqrt((states**2).mean(axis=1, keepdims=True) + 1e-5)
    expected = ((states * weights["model.layers.0.input_layernorm.weight"]) ** 2).sum(axis=0)
    np.testing.assert_allclose(tensors["blk.0.attn_q.weight.in_sum2"][0], expected, rtol=1e-4)


@pytest.mark.sanitize
@pytest.mark.parametrize("write", [write_gguf, write_dat])
def test_we_read_both_forms(nowag, tiny, tmp_path, write):
    """Inputs that are never used make Wanda drop exactly their columns."""
    generator = np.random.default_rng(0)
    used = {name: generator.permutation(width) % 2 for name, width in NAMES.items()}
    write(tmp_path / "statistics", used, tokens=512)
    nowag("compress", tiny, tmp_path / "store", "--stats", tmp_path / "statistics", "--method", "wanda")
    store = package.Store(tmp_path / "store")
    for ours, theirs in {"self_attn.o_proj": "attn_output", "mlp.down_proj": "ffn_down"}.items():
        kept = store.read_packed(f"model.layers.2.{ours}.weight").kept()
        assert (kept == used[f"blk.2.{theirs}.weight"]).all()


@pytest.mark.parametrize(
    ("cause", "data"),
    [
        ("cut short", b""),
        ("no importance matrix", b"Some text that is no such file."),
        ("claims more", struct.pack("<ii1sii", 1, 1, b"a", 1, 2**31 - 1)),
        ("version 2 or 3", b"GGUF" + struct.pack(">IQQ", 3, 0, 0)),
        ("limit", b"GGUF" + struct.pack("<IQQ", 3, 1 << 40, 0)),
        ("claims more", b"GGUF" + struct.pack("<IQQQ", 3, 0, 1, 1 << 63)),
        (
            "no importance matrix",
            b"GGUF" + struct.pack("<IQQQ12sIQ5s", 3, 0, 1, 12, b"general.type", 8, 5, b"model"),
        ),
    ],
)
def test_a_bad_file_is_refused(nowag, tiny, tmp_path, cause, data):
    (tmp_path / "bad").write_bytes(data)
    assert_refused(
        nowag,
        "compress",
        tiny,
        tmp_path / "store",
        "--stats",
        tmp_path / "bad",
        "--method",
        "prune",
        saying=["bad", cause],
    )


def test_latent_attention_goes_both_ways(nowag, llama_cpp, shared, text, tmp_path):
    model, theirs = (
        families.folder(shared, "deepseek-v3"),
        shared / "faults" / "tiny-deepseek-v3.imatrix.gguf",
    )
    nowag("stats", model, tmp_path / "ours.gguf", "--calib", text, "--samples=2", "--seq-len=32")
    ours, known = (
        {t.name: t.data for t in gguf.GGUFReader(path).tensors} for path in (tmp_path / "ours.gguf", theirs)
    )
    assert {name: ours[name].size for name in known} == {name: array.size for name, array in known.items()}
    nowag("export", model, tmp_path / "m.gguf")
    run = llama_cpp(
        "quantize", "--imatrix", tmp_path / "ours.gguf", tmp_path / "m.gguf", tmp_path / "q.gguf", "Q4_K_M", 1
    )
    assert "did not find weights for blk" not in run.stderr + run.stdout

    nowag("compress", model, tmp_path / "store", "--stats", theirs, "--method=wanda")
    name = "model.layers.1.self_attn.kv_b_proj.weight"
    squares = known["blk.1.attn_v_b.weight.in_sum2"].reshape(4, -1).mean(axis=0)
    scores = abs(synthetic.read_safetensors(model)[name]) * np.sqrt(squares)
    kept = package.Store(tmp_path / "store").read_packed(name).kept()
    assert (kept == (scores > np.median(scores, axis=1, keepdims=True))).all()


def test_joined_matrices_share_their_statistics(nowag, tiny, tmp_path):
    squares = {
        name: np.arange(width) % 2
        for name, width in NAMES.items()
        if not name.endswith(("k.weight", "v.weight"))
    }
    write_gguf(
        tmp_path / "s.gguf", {name.replace("attn_q", "attn_qkv"): row for name, row in squares.items()}, 512
    )
    nowag("compress", tiny, tmp_path / "store", "--stats", tmp_path / "s.gguf", "--method=wanda")
    kept = package.Store(tmp_path / "store").read_packed("model.layers.2.self_attn.v_proj.weight").kept()
    assert (kept == np.arange(64) % 2).all()


def test_another_models_statistics_get_a_warning(nowag, tiny, text, tmp_path):
    other = synthetic.write_model(tmp_path / "other", synthetic.TINY_LLAMA, seed=1)
    nowag("stats", tiny, tmp_path / "s.gguf", "--calib", text, "--samples=1", "--seq-len=32")
    for model in (tiny, other):
        log = nowag("plan", model, "--stats", tmp_path / "s.gguf", "--typical-core").stderr
        assert ("statistics of another model" in log) == (model == other)
