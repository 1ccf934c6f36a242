"""The methods, against published figures and a NumPy reading of the paper."""

import gguf
import numpy as np
import pytest
import runs
import stores
import synthetic
from runs import WINDOWS

DOWN = "model.layers.1.mlp.down_proj.weight"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--method", "prune"], 42.4724),
        (["--method", "prune", "--sparsity", "2:4"], 148.1942),
        (["--method", "wanda"], 40.5065),
        (["--method", "wanda", "--sparsity", "2:4"], 141.5607),
        (["--method", "magnitude"], 71.1278),
    ],
)
def test_pruning_gives_the_perplexity_of_a_pytorch_reading(nowag, shared, tmp_path, options, expected):
    model, text, calibration = runs.reference_protocol(shared)
    nowag("compress", model, tmp_path / "store", *calibration, *options)
    assert runs.perplexity(nowag, tmp_path / "store", text, 512, 16) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize(("sparsity", "most"), [("0.5", 0.6), ("2:4", 0.3)])
def test_refining_beats_the_paper_on_text_that_it_never_saw(nowag, shared, tmp_path, sparsity, most):
    model, text, calibration = runs.reference_protocol(shared)
    unseen = runs.second_half(text, tmp_path / "unseen.txt")
    options, found = [*calibration, "--method=prune", "--sparsity", sparsity], {}
    for name, refine in (("plain", []), ("refined", ["--refine"])):
        nowag("compress", model, tmp_path / name, *options, *refine)
        found[name] = runs.perplexity(nowag, tmp_path / name, unseen, 512, 16)
    assert found["refined"] < most * found["plain"], found


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return synthetic.write_model(tmp_path_factory.mktemp("wide"), runs.WIDE_LLAMA, "f32")


@pytest.fixture(scope="module")
def statistics(nowag, wide, text, tmp_path_factory):
    path = tmp_path_factory.mktemp("statistics") / "wide.gguf"
    nowag("stats", wide, path, "--calib", text, *WINDOWS)
    return path


@pytest.fixture
def compress_down(nowag, wide, statistics, tmp_path):
    """Gives one matrix's weights, its h, what it became, and what the program says of it."""

    def compress(*options):
        result = nowag.json("compress", wide, tmp_path / "store", "--stats", statistics, *options)
        saved = {tensor.name: tensor.data for tensor in gguf.GGUFReader(statistics).tensors}
        return (
            synthetic.read_safetensors(wide)[DOWN].astype(np.float64),
            saved["blk.1.ffn_down.weight.in_sum2"].ravel().astype(np.float64),
            stores.package.Store(tmp_path / "store").read_packed(DOWN),
            next(tensor for tensor in result["tensors"] if tensor["name"] == DOWN),
        )

    return compress


def normalized(weights, mode):
    if mode in ("both", "columns"):
        weights = weights / (np.linalg.norm(weights, axis=0) + 1e-5)
    if mode in ("both", "rows"):
        weights = weights / (np.linalg.norm(weights, axis=1, keepdims=True) + 1e-5)
    return weights


@pytest.mark.parametrize("mode", ["both", "rows", "columns", "none"])
def test_pruning_keeps_the_original_bits_of_the_best_scores(compress_down, mode):
    weights, h, packed, said = compress_down("--method", "prune", "--sparsity", 0.3, "--normalize", mode)
    scores, kept = normalized(weights, mode) ** 2 * h, packed.kept()
    assert (~kept).sum() == weights.size * 3 // 10
    assert scores[~kept].max() <= scores[kept].min() * (1 + 1e-5)
    assert np.array_equal(packed.unpack(), weights * kept)
    assert said["relative_error"] == pytest.approx(
        (h * (weights * ~kept) ** 2).sum() / (h * weights**2).sum()
    )


@pytest.mark.parametrize("refine", [[], ["--refine"]])
def test_a_short_last_group_keeps_its_share(nowag, wide, text, tmp_path, refine):
    nowag(
        "compress",
        wide,
        tmp_path / "s",
        "--calib",
        text,
        *WINDOWS,
        "--method",
        "prune",
        "--sparsity",
        "3:8",
        *refine,
    )
    kept = stores.package.Store(tmp_path / "s").read_packed(DOWN).kept()
    assert (kept[:, :520].reshape(-1, 8).sum(axis=1) == 3).all()
    assert (kept[:, 520:].sum(axis=1) == 2).all()


@pytest.mark.parametrize("options", [[], ["--schedule", "paper", "--init", "random"]])
def test_every_subvector_has_its_nearest_stored_centroid(compress_down, options):
    weights, h, packed, said = compress_down("--dim", 3, *options)
    assert packed.column_scales == pytest.approx(np.linalg.norm(weights, axis=0) + 1e-5, rel=2**-8)
    points = np.pad(weights / packed.column_scales / packed.row_scales[:, None], ((0, 0), (0, 2)))
    assert np.linalg.norm(points, axis=1) == pytest.approx(1, rel=2**-8)
    gaps = points.reshape(64, -1, 1, 3) - packed.codebook
    distances = (gaps**2 * np.pad(h, (0, 2)).reshape(-1, 1, 3)).sum(axis=3)
    chosen = np.take_along_axis(distances, packed.assignment()[..., None].astype(int), 2)[..., 0]
    assert (chosen <= distances.min(axis=2) * (1 + 1e-3) + 1e-9).all()
    # No quantizer of a Gaussian at two bits passes 1/16, and the best scalar one has 0.1175.
    assert 1 / 16 < said["relative_error"] < 0.1175
    assert said["bits_per_weight"] == pytest.approx((64 * 132 * 8 + 16 * (64 * 3 + 64 + 523)) / weights.size)


def test_saved_statistics_give_the_result_of_a_direct_run(nowag, wide, text, statistics, tmp_path):
    nowag("compress", wide, tmp_path / "direct", "--calib", text, *WINDOWS, "--dim", 3)
    nowag("compress", wide, tmp_path / "saved", "--stats", statistics, "--dim", 3, ranks=2)
    assert runs.perplexity(nowag, tmp_path / "saved", text) == runs.perplexity(
        nowag, tmp_path / "direct", text
    )


def test_statistics_never_replace_another_file(nowag, wide, text, statistics):
    before = text.read_bytes()
    stores.assert_refused(nowag, "stats", wide, text, "--calib", text, "--overwrite", saying=["another name"])
    stores.assert_refused(nowag, "stats", wide, statistics, "--calib", text, saying=["--overwrite"])
    assert text.read_bytes() == before


def test_few_subvectors_are_kept_whole_with_a_warning(nowag, tiny, text, tmp_path):
    process = nowag("compress", tiny, tmp_path / "store", "--calib", text, *WINDOWS)
    assert "outweighs" in process.stderr
    result = nowag.json("info", tmp_path / "store")
    assert result["bits_per_weight"] > 16
    assert max(tensor["relative_error"] for tensor in result["tensors"]) < 1e-3


def degenerate(tensors):
    layer = "model.layers.0."
    tensors[layer + "self_attn.q_proj.weight"][:] = 0
    tensors[layer + "self_attn.k_proj.weight"][:] *= 1e-30
    tensors[layer + "self_attn.v_proj.weight"][:8] = 0
    tensors[layer + "input_layernorm.weight"][:5] = 0
    for name in ("mlp.gate_proj.weight", "mlp.up_proj.weight"):
        tensors[layer + name][:40] = tensors[layer + name][0]
        tensors[layer + name][:, 7] = 0
    tensors["model.layers.1.post_attention_layernorm.weight"][:] = 0
    tensors["model.layers.2.mlp.up_proj.weight"][:] *= 1e22
    tensors["model.layers.2.mlp.down_proj.weight"][:] *= 1e-22


@pytest.mark.sanitize
@runs.each(runs.RECIPES)
def test_degenerate_values_give_a_finite_result(nowag, tiny, text, tmp_path, recipe):
    model = runs.edited(tiny, tmp_path / "model", degenerate)
    result = nowag.json(
        "compress", model, tmp_path / "store", "--calib", text, "--samples", 3, "--seq-len", 8, *recipe
    )
    judged = [tensor for tensor in result["tensors"] if "output_error" in tensor]
    assert bool(judged) == ("--refine" in recipe)
    assert all(0 <= tensor["output_error"] < 1.01 for tensor in judged)
    for tensor in result["tensors"]:
        assert 0 <= tensor["relative_error"] < (5 if "--refine" in recipe else 1.01), tensor["name"]
    assert not stores.package.Store(tmp_path / "store").read("model.layers.0.self_attn.q_proj.weight").any()
    assert runs.perplexity(nowag, tmp_path / "store", text) < 2 * runs.perplexity(nowag, model, text)


@pytest.mark.parametrize(
    ("value", "cause"),
    [(np.nan, "model.layers.1.mlp.up_proj.weight"), (3e38, "model.layers.1.mlp.down_proj.weight")],
)
def test_what_is_not_finite_is_named_on_every_rank(nowag, tiny, text, tmp_path, value, cause):
    model = runs.edited(
        tiny, tmp_path / "model", lambda tensors: tensors["model.layers.1.mlp.up_proj.weight"].fill(value)
    )
    process = nowag(
        "compress", model, tmp_path / "store", "--calib", text, *WINDOWS, "--dim", 2, ranks=2, status=2
    )
    assert process.stderr.count(cause) == 1
    # A weight that is itself not finite may be met before the store is made.
    assert not (tmp_path / "store").exists() or nowag.json("info", tmp_path / "store")["blocks_done"] <= 1


@pytest.mark.parametrize("config", [runs.WIDE_LLAMA, runs.TINY_GPT2], ids=["llama", "gpt2"])
@pytest.mark.parametrize(
    "method", [["--dim", 2], ["--method", "prune", "--sparsity", "2:4"]], ids=["vq", "2:4"]
)
def test_refining_comes_closer_at_the_same_size(nowag, text, tmp_path, config, method):
    model = synthetic.write_model(tmp_path / "model", config)
    sizes, divergences, unseen = [], [], runs.second_half(text, tmp_path / "unseen.txt")
    for name, refine in (("plain", []), ("refined", ["--refine"])):
        options = ["--calib", text, "--samples", 32, "--seq-len", 48, "--pick=first", *method, *refine]
        sizes.append(nowag.json("compress", model, tmp_path / name, *options)["bits_per_weight"])
        evaluation = ["--text", unseen, "--seq-len", 48, "--windows", 8, "--against", model]
        divergences.append(nowag.json("eval", tmp_path / name, *evaluation)["kl"])
    assert sizes[0] == sizes[1]
    assert divergences[1] < 0.7 * divergences[0]


@pytest.mark.parametrize("method", [["--method=prune"], ["--dim=2", "--bits=1.5"]], ids=["prune", "vq"])
def test_refining_keeps_the_scale_of_queries_keys_and_values(nowag, wide, text, tmp_path, method):
    """The least error is had by shrinking a row, as the MLP's are."""
    nowag(
        "compress",
        wide,
        tmp_path / "store",
        "--calib",
        text,
        "--samples=32",
        "--seq-len=48",
        *method,
        "--refine",
    )
    store, dense = stores.package.Store(tmp_path / "store"), synthetic.read_safetensors(wide)

    def kept(module):
        name = f"model.layers.1.{module}_proj.weight"
        return np.sum(store.read(name) * dense[name]) / np.sum(dense[name] ** 2)

    assert kept("mlp.up") < 0.92
    assert all(1 - kept(f"self_attn.{each}") < 0.5 * (1 - kept("mlp.up")) for each in "qkv")
    assert all(kept(f"self_attn.{each}") < 1.02 for each in "qkv")


def test_rules_choose_a_method_for_each_matrix(nowag, tiny, text, tmp_path):
    job = tmp_path / "job.yaml"
    job.write_text(
        "dim: 2\nmatrices:\n- {match: '*.mlp.*', method: prune, refine: true}\n"
        "- {match: '*.1.mlp.down*', method: dense}\n"
    )
    result = nowag.json("compress", tiny, tmp_path / "store", "--job", job, "--calib", text, *WINDOWS)
    for tensor in result["tensors"]:
        name = tensor["name"]
        assert tensor["encoding"] == ("dense" if name == DOWN else "sparse" if ".mlp." in name else "vq")
    assert np.array_equal(
        stores.package.Store(tmp_path / "store").read(DOWN), synthetic.read_safetensors(tiny)[DOWN]
    )
    job.write_text("matrices:\n- {match: '*.mpl.*', method: prune}\n")
    stores.assert_refused(
        nowag, "compress", tiny, tmp_path / "no", "--job", job, "--calib", text, saying=["*.mpl.*"]
    )


@pytest.mark.parametrize(
    ("options", "saying"),
    [
        (["--bits", 2.1], ["--bits", "whole"]),
        (["--dim", 9], ["--dim", "16"]),
        (["--method", "wanda", "--refine"], ["--refine", "wanda"]),
        (["--method", "prune", "--samples", 100000], ["100000"]),
        (["--method", "prune", "--stats", "file"], ["--calib", "--stats"]),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(nowag, tiny, text, tmp_path, options, saying):
    stores.assert_refused(
        nowag, "compress", tiny, tmp_path / "store", "--calib", text, *options, saying=saying
    )
    assert not (tmp_path / "store").exists()


def test_a_long_context_is_cut_to_4096(nowag, text, tmp_path):
    model = synthetic.write_model(
        tmp_path / "model", {**synthetic.TINY_LLAMA, "max_position_embeddings": 131072}
    )
    result = nowag.json(
        "compress", model, tmp_path / "store", "--calib", text, "--samples", 1, "--method", "prune"
    )
    assert result["settings"]["seq-len"] == 4096
