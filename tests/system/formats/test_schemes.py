"""Compressing under --scheme. The exports' tests hold the results to their makers' own decoders."""

import numpy as np
import pytest
import runs
import stores
import synthetic

WINDOWS = ["--samples", 4, "--seq-len", 48, "--threads", 1]
LLAMA = synthetic.TINY_LLAMA | {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 1}
MIXTRAL = synthetic.TINY_MIXTRAL | {"hidden_size": 64, "intermediate_size": 32, "num_hidden_layers": 2}
# Bits a weight but for a row's or a matrix's own scale, and the error of plain rounding to normal values.
SCHEMES = {
    "W8A8": (8, 6e-5),
    "FP8_DYNAMIC": (8, 7e-4),
    "FP8_BLOCK": (8.125, 7.2e-4),
    "NVFP4": (4.5, 9e-3),
    "MXFP4A16": (4.25, 1.3e-2),
    "MLX2": (2.5, 0.16),
    "MLX3": (3.5, 0.036),
    "MLX8": (8.5, 4e-5),
}
LAYER = "model.layers.0."


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return synthetic.write_model(tmp_path_factory.mktemp("model"), LLAMA)


def compress(nowag, model, text, store, *options, **keywords):
    return nowag.json("compress", model, store, "--calib", text, *WINDOWS, *options, **keywords)


@pytest.mark.parametrize(
    "scheme",
    [pytest.param(name, marks=[pytest.mark.sanitize] * (name in ("NVFP4", "FP8_BLOCK"))) for name in SCHEMES],
)
def test_the_search_beats_plain_rounding_and_refining_helps(nowag, model, text, tmp_path, scheme):
    bits, error = SCHEMES[scheme]
    plain = compress(nowag, model, text, tmp_path / "plain", "--scheme", scheme.lower())
    assert (plain["format_version"], plain["settings"]["scheme"]) == (4, scheme)
    assert bits <= plain["bits_per_weight"] < bits + 0.13
    assert plain["relative_error"] < error
    assert any(tensor["block"] is None or "embed" in tensor["name"] for tensor in plain["tensors"]) == (
        "MLX" in scheme
    )
    planned = nowag.json("plan", model, "--scheme", scheme, "--typical-core")
    assert planned["bits_per_weight"] == pytest.approx(plain["bits_per_weight"], rel=0.01)
    compress(nowag, model, text, tmp_path / "refined", "--scheme", scheme, "--refine", "--samples", 24)
    notes = [
        record["notes"]
        for record in stores.package.Store(tmp_path / "refined").tensors.values()
        if "output_error" in record.get("notes", {})
    ]
    assert sum(note["output_error"] for note in notes) < 0.9 * sum(
        note["plain_output_error"] for note in notes
    )


@pytest.mark.parametrize(
    "options",
    [["NVFP4"], ["NVFP4", "--refine", "--precision=int8"], ["FP8_BLOCK"], ["MLX5", "--group=32"]],
    ids=" ".join,
)
def test_ranks_change_no_byte(nowag, model, text, tmp_path, options):
    source = model if options == ["FP8_BLOCK"] else synthetic.write_model(tmp_path / "model", MIXTRAL)
    for ranks in (1, 3):
        compress(nowag, source, text, tmp_path / str(ranks), "--scheme", *options, ranks=ranks)
    assert stores.contents(tmp_path / "1") == stores.contents(tmp_path / "3")


@pytest.mark.parametrize("from_stats", [False, True])
def test_what_a_server_joins_shares_its_global_scales(nowag, model, text, tmp_path, from_stats):
    def change(tensors):
        tensors[LAYER + "self_attn.k_proj.weight"] *= 50
        tensors[LAYER + "post_attention_layernorm.weight"] *= 64

    source = runs.edited(model, tmp_path / "model", change)
    given = ["--calib", text, *WINDOWS]
    if from_stats:
        nowag("stats", source, tmp_path / "stats.gguf", *given)
        given = ["--stats", tmp_path / "stats.gguf"]
    nowag("compress", source, tmp_path / "store", *given, "--scheme", "NVFP4")
    store, dense = stores.package.Store(tmp_path / "store"), synthetic.read_safetensors(source)
    q, k, v, gate, up = (
        store.read_packed(f"{LAYER}{name}_proj.weight").global_scales.tolist()
        for name in ("self_attn.q", "self_attn.k", "self_attn.v", "mlp.gate", "mlp.up")
    )
    assert (q, gate) == (k, up) == (v, up)
    assert 6 * 448 / 4 < k[0] * np.abs(dense[LAYER + "self_attn.k_proj.weight"]).max() <= 6 * 448
    assert 32 <= q[1] / gate[1] <= 128
    # A normed input of 128 columns has a peak from 1 to 12.
    assert 6 * 448 / (12 * 4 * (16 if from_stats else 1)) < q[1] < 6 * 448


def test_rows_of_a_tile_share_its_scale(nowag, model, text, tmp_path):
    compress(nowag, model, text, tmp_path / "store", "--scheme", "FP8_BLOCK", "--refine")
    scales = stores.package.Store(tmp_path / "store").read_packed(LAYER + "mlp.up_proj.weight").scales
    assert [len(np.unique(tile)) for tile in np.split(scales, 2)] == [1, 1]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_zero_tiny_and_huge_blocks(nowag, model, text, tmp_path, scheme):
    name = LAYER + "mlp.down_proj.weight"

    def change(tensors, largest=1e4):
        tensors[LAYER + "self_attn.o_proj.weight"] *= 0
        tensors[LAYER + "mlp.gate_proj.weight"] *= 1e-36
        tensors[name][0], tensors[name][1, :32], tensors[name][2, 5] = 0, 1e-30, largest

    compress(
        nowag, runs.edited(model, tmp_path / "model", change), text, tmp_path / "store", "--scheme", scheme
    )
    nowag("info", tmp_path / "store", "--verify")
    weights = stores.package.Store(tmp_path / "store").read(name)
    assert not weights[0].any()
    assert weights[2, 5] == pytest.approx(1e4, rel=0.25)
    huge = runs.edited(model, tmp_path / "huge", lambda tensors: change(tensors, 1e36))
    assert (
        name
        in nowag(
            "compress", huge, tmp_path / "not", "--calib", text, *WINDOWS, "--scheme", scheme, status=2
        ).stderr
    )


def test_eval_rounds_the_inputs_that_a_server_would(nowag, model, text, tmp_path):
    """The two schemes have the same weights. FP4 inputs have about as much error as those."""
    found = {}
    for scheme in ("NVFP4", "NVFP4A16"):
        compress(nowag, model, text, tmp_path / scheme, "--scheme", scheme)
        found[scheme] = nowag.json(
            "eval", tmp_path / scheme, "--against", model, "--text", text, "--windows", 8, "--seq-len", 48
        )["kl"]
    both = [stores.package.Store(tmp_path / scheme).read(LAYER + "mlp.up_proj.weight") for scheme in found]
    assert np.array_equal(*both)
    assert 1.5 < found["NVFP4"] / found["NVFP4A16"] < 4


@pytest.mark.parametrize("scheme", ["MLX3", "NVFP4A16"])
def test_other_commands_take_it(nowag, model, text, tmp_path, scheme):
    store = tmp_path / "store"
    compress(nowag, model, text, store, "--scheme", scheme)
    nowag("export", store, tmp_path / "dense", "--dtype", "f32")
    texts = [
        nowag.json("generate", each, "--prompt", "Ba", "--tokens", 6)["text"]
        for each in (store, tmp_path / "dense")
    ]
    assert texts[0] == texts[1]
    nowag("report", store, tmp_path / "page.html", "--dense", model)
    assert scheme in (tmp_path / "page.html").read_text()
    result = nowag.json(
        "distill", store, tmp_path / "out", "--dense", model, "--calib", text, *WINDOWS, "--samples", 24
    )
    assert result["kl_after"] < result["kl_before"]


def test_w4a16_is_our_integers(nowag, model, text, tmp_path):
    for name, options in (("scheme", ["--scheme", "W8A16"]), ("method", ["--method", "int", "--bits", 8])):
        assert compress(nowag, model, text, tmp_path / name, *options, "--group", 64)["format_version"] == 2
    assert stores.contents(tmp_path / "scheme") == stores.contents(tmp_path / "method")


def test_a_flag_wins_over_the_job_file_and_an_entry_over_both(nowag, model, tmp_path):
    def bits(job, *flags):
        (tmp_path / "job.yaml").write_text(job)
        return nowag.json("plan", model, "--job", tmp_path / "job.yaml", "--typical-core", *flags)[
            "bits_per_weight"
        ]

    assert bits("mix: Q2_K", "--scheme", "MXFP4A16") == 4.25
    assert bits("scheme: MLX4", "--type", "Q8_0") == 8.5
    assert bits("scheme: MLX4", "--group", 32) == 5
    assert bits('{scheme: NVFP4, matrices: [{match: "*", scheme: W4A16}]}') == 4.125
    assert bits('{scheme: W4A16, matrices: [{match: "*", scheme: MXFP4A16}]}') == 4.25
    assert bits('{type: Q8_0, matrices: [{match: "*", scheme: MLX4}]}') == 4.5


def test_refusals_name_what_would_work(nowag, model, text, tmp_path):
    narrow = synthetic.write_model(tmp_path / "narrow", LLAMA | {"intermediate_size": 96})
    job = stores.write_job(tmp_path / "job.yaml", {"*.k_proj.*": {"scheme": "NVFP4A16"}})
    for source, options, saying in (
        (narrow, ["FP8_BLOCK"], "--scheme FP8_DYNAMIC would work"),
        (narrow, ["MLX4"], "--group 32 would work"),
        (model, ["MLX4", "--group", 16], "32, 64 or 128"),
        (model, ["NVFP4", "--group", 32], "leave out --group"),
        (model, ["NVFP4", "--bits", 8], "leave out --bits"),
        (model, ["NVFP4", "--mix", "Q2_K"], "chooses the method"),
        (model, ["NVFP4", "--job", job], "read one input"),
    ):
        for command in (["plan", source], ["compress", source, tmp_path / "store", "--calib", text]):
            assert saying in nowag(*command, "--scheme", *options, status=2).stderr
    assert not (tmp_path / "store").exists()
