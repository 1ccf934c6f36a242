"""--method gguf and --method int as jobs: settings, refusals, and the same bytes however they run."""

import signal

import numpy as np
import pytest
import runs
import stores
import synthetic
from runs import WINDOWS

CONFIG = synthetic.TINY_LLAMA | {"hidden_size": 256, "intermediate_size": 512, "num_hidden_layers": 2}
RECIPES = {
    "mix": ["--mix", "iq2_xs"],
    "refined-mix": ["--mix", "Q3_K_M", "--refine", "--refine-samples", 3],
    "refined-int": ["--method", "int", "--group", 64, "--refine", "--head", "Q4_0"],
}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return synthetic.write_model(tmp_path_factory.mktemp("model"), CONFIG)


@pytest.fixture
def compress(nowag, model, text, tmp_path):
    def run(name, *options, source=model, **how):
        return nowag("compress", source, tmp_path / name, "--calib", text, *WINDOWS, *options, **how)

    return run


def types(nowag, store):
    return {tensor["name"]: tensor.get("type") for tensor in nowag.json("info", store)["tensors"]}


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_ranks_and_kills_do_not_change_a_byte(compress, fault, tmp_path, recipe):
    compress("one", *recipe, "--threads", 1)
    compress("three", *recipe, ranks=3)
    assert stores.contents(tmp_path / "three") == stores.contents(tmp_path / "one")
    killing, logs = fault("published", 5, tmp_path / "killed" / "nowag.checkpoint"), ""
    while (
        process := compress("killed", *recipe, "--checkpoint-every=0", env=killing, status=None)
    ).returncode:
        assert process.returncode == -signal.SIGKILL and len(logs) < 100000, process.stderr
        logs += process.stderr
    assert "2 of 2 blocks are done" in logs + process.stderr  # so one kill fell among the tables
    assert stores.contents(tmp_path / "killed") == stores.contents(tmp_path / "one")


def test_saved_statistics_give_the_shards_of_a_direct_run(nowag, compress, model, text, tmp_path):
    compress("direct", "--mix", "Q4_K_M")
    nowag("stats", model, tmp_path / "stats.gguf", "--calib", text, *WINDOWS)
    nowag("compress", model, tmp_path / "saved", "--mix", "Q4_K_M", "--stats", tmp_path / "stats.gguf")
    direct, saved = (stores.contents(tmp_path / name) for name in ("direct", "saved"))
    assert {name for name in direct if direct[name] != saved[name]} <= stores.SETTINGS_FILES


@pytest.mark.parametrize("method", [["--type", "Q2_K"], ["--type", "IQ2_XS"], ["--method", "int"]])
def test_refining_comes_closer_to_the_dense_model(nowag, compress, model, text, tmp_path, method):
    def divergence(*options):
        compress("store", *method, *options, "--samples", 40, "--overwrite")
        return nowag.json("eval", tmp_path / "store", "--against", model, "--text", text, "--windows", 8)[
            "kl"
        ]

    assert 0 < divergence("--refine") < 0.7 * divergence()


def test_a_width_that_the_type_does_not_divide_gets_the_nearest_with_one_warning(nowag, compress, tmp_path):
    narrow = synthetic.write_model(tmp_path / "narrow", CONFIG | {"hidden_size": 96})
    job = stores.write_job(tmp_path / "job.yaml", {"*.1.*.down_proj.*": {"type": "IQ3_S"}})
    assert compress("store", "--type", "Q4_K", "--job", job, source=narrow).stderr.count("not divide") == 1
    found = types(nowag, tmp_path / "store")
    assert found.pop("model.layers.0.mlp.down_proj.weight") == "Q4_K"
    assert found.pop("model.layers.1.mlp.down_proj.weight") == "IQ3_S"
    assert set(found.values()) == {"Q5_0"}


def test_a_group_that_does_not_divide_is_refused_with_those_that_do(compress, tmp_path):
    narrow = synthetic.write_model(tmp_path / "narrow", CONFIG | {"hidden_size": 192})
    refusal = compress("store", "--method", "int", source=narrow, status=2).stderr
    assert all(word in refusal for word in ("128", "192", "32", "64"))
    assert not (tmp_path / "store").exists()


def test_the_head_decides_for_tied_tables(nowag, compress, tmp_path):
    tied = synthetic.write_model(tmp_path / "tied", CONFIG | {"tie_word_embeddings": True})
    compress("store", "--method", "prune", "--embeddings", "Q2_K", "--head", "Q5_K", source=tied)
    assert {name: kind for name, kind in types(nowag, tmp_path / "store").items() if kind} == {
        "model.embed_tokens.weight": "Q5_K"
    }


def test_a_nearly_constant_column_with_a_huge_input_does_not_swamp_the_head(nowag, compress, text, tmp_path):
    def like_gpt2(tensors):
        table, gain = (
            next(t for name, t in tensors.items() if end in name) for end in ("wte.", "ln_f.weight")
        )
        table[:, 5] = 0.3 + table[:, 5] / 100
        gain[5] = 100

    drawn = synthetic.write_model(tmp_path / "drawn", runs.TINY_GPT2 | {"n_embd": 64})
    model = runs.edited(drawn, tmp_path / "model", like_gpt2)
    compress("store", "--method", "int", "--bits", 8, "--group", 32, "--head", "Q8_0", source=model, ranks=2)
    options = ["--dense", model, "--calib", text, *WINDOWS, "--epochs", 1]
    nowag("finetune", tmp_path / "store", tmp_path / "tuned", *options)
    for name in ("store", "tuned"):
        assert (
            nowag.json("eval", tmp_path / name, "--against", model, "--text", text, "--windows", 4)["kl"]
            < 0.01
        )
    store = stores.package.Store(tmp_path / "store")
    assert max(store.read(name).max() for name in store.tensors if "ln_f.weight" in name) < 2


def test_a_weight_beyond_the_format_is_refused_by_name(compress, model, tmp_path):
    name = "model.layers.1.mlp.down_proj.weight"
    huge = runs.edited(model, tmp_path / "huge", lambda tensors: np.put(tensors[name], 7, 1e12))
    assert name in compress("store", "--type", "Q4_K", source=huge, status=2).stderr


def test_only_the_new_encodings_raise_the_format_version(compress, tmp_path):
    for name, options in {"1": [], "2": ["--embeddings", "Q8_0"]}.items():
        compress(name, "--method", "prune", *options)
        assert stores.read_manifest(tmp_path / name)["format_version"] == int(name)


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_the_plan_foretells_the_size(nowag, compress, model, tmp_path, recipe):
    compress("store", *recipe)
    store = stores.package.Store(tmp_path / "store")
    packed = nowag.json("info", tmp_path / "store")["tensors"]
    exact = sum(
        2 * store.read(name).size for name in store.tensors.keys() - {each["name"] for each in packed}
    )
    planned = nowag.json("plan", model, *WINDOWS, *recipe)["output_bytes"]
    assert planned == pytest.approx(exact + sum(each["bytes"] for each in packed), rel=0.01)


def test_finetune_trains_integer_scales_and_refuses_gguf_blocks(nowag, compress, model, text, tmp_path):
    options = ["--dense", model, "--calib", text, "--samples", 16, "--seq-len", 48, "--epochs", 2]
    compress("blocks", "--type", "Q4_K")
    assert "Q4_K" in nowag("finetune", tmp_path / "blocks", tmp_path / "no", *options, status=2).stderr
    compress("int", "--method", "int")
    nowag("finetune", tmp_path / "int", tmp_path / "tuned", *options)
    scoring = ["--against", model, "--text", text, "--seq-len", 48, "--windows", 16]
    before, after = (nowag.json("eval", tmp_path / name, *scoring)["kl"] for name in ("int", "tuned"))
    assert after < before
