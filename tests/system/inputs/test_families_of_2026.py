"""Every command on the families with recurrent sublayers, indexers, several streams or lookup tables."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest
import stores

NAMES = ["smollm3", "granite-hybrid", "qwen3-5", "qwen3-5-moe", "gemma4", "gemma4-moe", "gpt-oss", "glm4-moe"]
NAMES += ["glm-dsa", "kimi-k2-5", "nemotron-h", "minimax-m2", "mistral3", "qwen4", "qwen4-moe", "deepseek-v4"]
# Between them, these have every kind of sublayer, of connection and of mixture.
VARIED = ["gemma4", "gemma4-moe", "gpt-oss", "glm-dsa", "nemotron-h", "qwen4-moe", "deepseek-v4"]


@pytest.fixture
def stories(shared):
    return shared / "text" / "tinystories" / "tinystories_sample.txt"


@pytest.fixture
def windows(shared, tmp_path):
    (tmp_path / "text.txt").write_text((shared / "text/wikitext2/wiki.valid.raw").read_text()[:20000])
    return ["--calib", tmp_path / "text.txt", "--samples=4", "--seq-len=96", "--threads=1"]


def reference(model):
    return json.loads((model / "reference.json").read_text())


def edited(shared, name, folder, changes=None):
    """By default with its other setting, under which an indexer has to choose."""
    source = shared / "families" / f"tiny-{name}"
    model = shutil.copytree(source, folder / "model", copy_function=shutil.copyfile)
    config = json.loads((model / "config.json").read_text())
    for key, value in (changes or reference(model).get("other_setting", {}).get("config", {})).items():
        *path, last = key.split(".")
        place = config.get("text_config", config)
        for step in path:
            place = place[step]
        place[last] = value
    (model / "config.json").write_text(json.dumps(config))
    return model


def score(nowag, model, text, *more, length=128, count=8):
    return nowag.json(
        "eval", model, "--text", text, "--seq-len", length, "--windows", count, "--threads=1", *more
    )


@pytest.mark.parametrize("name", NAMES)
def test_perplexity_is_that_of_transformers(nowag, shared, stories, tmp_path, name):
    model = shared / "families" / f"tiny-{name}"
    answers = reference(model)
    assert score(nowag, model, stories)["perplexity"] == pytest.approx(answers["perplexity"], rel=1e-5)
    if other := answers.get("other_setting"):
        found = score(nowag, edited(shared, name, tmp_path), stories)
        assert found["perplexity"] == pytest.approx(other["perplexity"], rel=1e-5)
    if long := answers.get("long_windows"):
        found = score(nowag, model, stories, length=long["length"], count=long["count"])
        assert found["perplexity"] == pytest.approx(long["perplexity"], rel=1e-5)


def decoded_losses(nowag, model, ids):
    command = [nowag.path.parent / "tests/bench/logits", model, "f32", "1", *map(str, ids)]
    output = subprocess.run(
        command, capture_output=True, check=True, env=nowag.environment({"OMP_NUM_THREADS": 1})
    )
    logits = np.frombuffer(output.stdout, np.float32).reshape(len(ids), -1)[:-1].astype(np.float64)
    return np.log(np.exp(logits).sum(1)) - logits[np.arange(len(ids) - 1), ids[1:]]


@pytest.mark.parametrize("name", NAMES)
def test_one_token_at_a_time_gives_the_losses_of_transformers(nowag, shared, stories, tmp_path, name):
    model = shared / "families" / f"tiny-{name}"
    answers = reference(model)
    ids = answers["first_window_ids"]
    assert decoded_losses(nowag, model, ids) == pytest.approx(answers["first_window_losses"], abs=3e-4)
    if "other_setting" in answers:
        other = edited(shared, name, tmp_path)
        whole = score(nowag, other, stories, count=1)["loss"]
        assert decoded_losses(nowag, other, ids).mean() == pytest.approx(whole, abs=1e-5)


@pytest.mark.parametrize("name", VARIED)
def test_every_command_works(nowag, shared, stories, windows, tmp_path, name):
    model, pruning = edited(shared, name, tmp_path), ["--method=prune", "--sparsity=0.3"]

    def divergence(store):
        return score(nowag, tmp_path / store, stories, "--against", model, count=3)["kl"]

    nowag("compress", model, tmp_path / "plain", *windows, *pruning)
    nowag("stats", model, tmp_path / "stats.gguf", *windows)
    nowag("compress", model, tmp_path / "saved", "--stats", tmp_path / "stats.gguf", *pruning)
    assert divergence("saved") == pytest.approx(divergence("plain"), rel=0.2)
    nowag("compress", model, tmp_path / "refined", *windows, *pruning, "--refine")
    assert divergence("refined") < 1.1 * divergence("plain")
    tuned = nowag.json(
        "finetune", tmp_path / "plain", tmp_path / "tuned", "--dense", model, *windows, "--epochs=2"
    )
    assert any(
        each["loss_after"] < each["loss_before"] for each in tuned["tensors"] if each["block"] is not None
    )
    nowag("export", tmp_path / "refined", tmp_path / "folder", "--dtype=f32")
    assert divergence("folder") == pytest.approx(divergence("refined"), rel=1e-3)
    assert nowag.json("generate", tmp_path / "refined", "--prompt=One day", "--tokens=3")["tokens"] > 0
    nowag("report", tmp_path / "refined", tmp_path / "page.html")


def test_ranks_change_no_byte_of_an_allocation(nowag, shared, windows, tmp_path):
    """The fourth window is left to a team of all three ranks. The way back fetches these experts twice."""
    model = edited(shared, "deepseek-v4", tmp_path, {"num_hidden_layers": 2, "index_topk": 16})
    for ranks in (1, 3):
        options = ["--method=prune", "--allocate", "--sensitivity", tmp_path / f"{ranks}.json"]
        nowag("compress", model, tmp_path / str(ranks), *windows, *options, ranks=ranks)
    assert (tmp_path / "1.json").read_bytes() == (tmp_path / "3.json").read_bytes()
    assert stores.contents(tmp_path / "1") == stores.contents(tmp_path / "3")


@pytest.mark.parametrize("name", ["qwen3-5-moe", "nemotron-h", "gpt-oss"])
def test_ranks_and_kills_change_no_byte(nowag, shared, windows, fault, tmp_path, name):
    def run(store, *more, **how):
        model = shared / "families" / f"tiny-{name}"
        return nowag(
            "compress",
            model,
            tmp_path / store,
            *windows,
            "--method=int",
            "--group=32",
            "--refine",
            *more,
            **how,
        )

    for ranks in (1, 2, 3):
        run(str(ranks), ranks=ranks)
    killing = fault("published", 13, tmp_path / "killed" / "nowag.checkpoint")
    kills = 0
    while run("killed", "--checkpoint-every=0", env=killing, status=None).returncode != 0:
        kills += 1
        assert kills < 50
    assert kills > 1
    for store in ("2", "3", "killed"):
        assert stores.contents(tmp_path / store) == stores.contents(tmp_path / "1"), store


@pytest.mark.parametrize(
    ("name", "table"), [("gemma4", "embed_tokens_per_layer"), ("qwen4-moe", "ngram_embedding")]
)
def test_a_lookup_table_is_compressed_like_the_embeddings(
    nowag, shared, stories, windows, tmp_path, name, table
):
    model, store = shared / "families" / f"tiny-{name}", tmp_path / "store"
    tensors = nowag.json(
        "compress", model, store, *windows, "--method=prune", "--sparsity=0.05", "--embeddings=Q8_0"
    )["tensors"]
    assert {each["type"] for each in tensors if table in each["name"]} == {"Q8_0"}
    assert score(nowag, store, stories)["perplexity"] == pytest.approx(
        reference(model)["perplexity"], rel=0.02
    )
    assert nowag.json("generate", store, "--prompt=One day", "--tokens=3")["tokens"] > 0


def test_a_target_counts_a_lookup_table(nowag, shared):
    def smallest(*more):
        options = ["--dim=2", "--target-size=1K", "--head=Q8_0", "--typical-core", *more]
        return int(
            re.search(
                r"--target-size (\d+)",
                nowag("plan", shared / "families/tiny-gemma4", *options, status=2).stderr,
            )[1]
        )

    assert smallest("--embeddings=Q8_0") - smallest("--embeddings=Q4_0") == pytest.approx(
        512 * 320 / 2, rel=0.02
    )


def test_each_true_shape_fits_in_16_gib_a_rank(nowag, shared):
    configs = sorted((shared / "families" / "configs").glob("*.json"))
    assert len(configs) >= 18
    for config in configs:
        plan = nowag.json("plan", config, "--refine", "--typical-core", "--threads=32")
        assert plan["minimum_bytes_per_rank"] <= 16 * 2**30, config.name


@pytest.mark.parametrize(
    ("name", "changes", "saying"),
    [
        ("qwen3-5", {"attn_output_gate": False}, "attn_output_gate"),
        ("qwen3-5", {"attn_logit_softcapping": 30}, "attn_logit_softcapping"),
        ("qwen3-5", {"model_type": "qwen3_next"}, "nearest that we have is qwen3"),
        ("minimax-m2", {"attn_type_list": [0, 1]}, "attn_type_list"),
        ("glm4-moe", {"scoring_func": "softmax"}, "scoring_func"),
        ("glm4-moe", {"model_type": "glm4_moe_lite"}, "nearest that we have is glm4_moe"),
        ("nemotron-h", {"layers_block_type": ["mamba", "conv"]}, "'conv'"),
        ("gemma4", {"use_bidirectional_attention": "all"}, "use_bidirectional_attention"),
        ("qwen4-moe", {"seed": 1}, "layer_multipliers"),
        ("deepseek-v4", {"compress_ratios": [0, 8, 0, 0]}, "compress_ratios"),
    ],
)
def test_what_we_would_compute_wrongly_is_refused_by_name(
    nowag, shared, stories, tmp_path, name, changes, saying
):
    stores.assert_refused(
        nowag, "eval", edited(shared, name, tmp_path, changes), "--text", stories, saying=[saying]
    )
