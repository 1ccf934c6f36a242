"""--target-size, --target-bits and --allocate."""

import json
import re
import shutil
import signal

import families
import gguf_files
import pytest
import runs
import stores
import synthetic

WIDE = synthetic.TINY_LLAMA | {"hidden_size": 256, "intermediate_size": 512}
MIXTRAL = synthetic.TINY_MIXTRAL | {"num_hidden_layers": 2}
BY_MEAN = ["--method=prune", "--allocate"]


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return synthetic.write_model(tmp_path_factory.mktemp("wide"), WIDE)


@pytest.fixture
def windows(text):
    return ["--calib", text, "--samples=5", "--seq-len=80", "--threads=1"]


def exported(nowag, store):
    nowag("export", store, store.with_suffix(".gguf"))
    return store.with_suffix(".gguf")


def shards(store):
    return {name: data for name, data in stores.contents(store).items() if name.endswith(".h5")}


def test_a_gguf_is_just_under_each_target_and_is_measured_once(
    nowag, wide, windows, tmp_path, llama_cpp, text
):
    losses = []
    for target in (650_000, 900_000, 1_400_000):
        store, options = tmp_path / f"store-{target}", ["--method=gguf", "--target-size", target]
        process = nowag("compress", wide, store, *windows, *options, "--json")
        assert ("measuring the model" in process.stderr) == (not losses)
        allocation, file = json.loads(process.stdout)["allocation"], exported(nowag, store)
        assert 0.99 * target <= file.stat().st_size == allocation["bytes"] <= target
        assert len({each["type"] for each in allocation["choices"]}) > 1
        planned = nowag.json("plan", wide, *options, "--typical-core")
        assert 0.99 * target <= planned["gguf_bytes"] <= target and planned["phase_seconds"]["allocate"] > 0
        losses.append(allocation["expected_kl"])
    assert losses == sorted(losses, reverse=True)
    assert llama_cpp.perplexity(file, text, 64) == pytest.approx(
        gguf_files.second_half_perplexity(nowag, store, text, 64), rel=0.01
    )


def test_target_bits_count_the_whole_file(nowag, wide, windows, tmp_path):
    nowag("compress", wide, tmp_path / "store", *windows, "--method=gguf", "--target-bits=3.5")
    parameters = sum(array.size for array in synthetic.read_safetensors(wide).values())
    assert 3.465 <= 8 * exported(nowag, tmp_path / "store").stat().st_size / parameters <= 3.5


def test_allocate_keeps_the_size_of_a_mix(nowag, wide, windows, tmp_path):
    size = nowag.json("plan", wide, "--mix=Q3_K_M", "--typical-core")["gguf_bytes"]
    nowag("compress", wide, tmp_path / "store", *windows, "--mix=Q3_K_M", "--allocate")
    assert 0.99 * size <= exported(nowag, tmp_path / "store").stat().st_size <= size


@pytest.mark.parametrize(
    ("method", "target"), [(["--dim=4", "--iterations=2"], 1_000_000), (["--method=prune"], 2_000_000)]
)
def test_a_store_is_under_its_target_and_every_reader_opens_it(
    nowag, wide, windows, tmp_path, method, target
):
    """What is allowed for HDF5 and the manifest shows in a store so small."""
    store = tmp_path / "store"
    result = nowag.json("compress", wide, store, *windows, *method, "--target-size", target)
    assert target - 90_000 <= sum(map(len, stores.contents(store).values())) == result["bytes"] <= target
    assert {each["encoding"] for each in result["tensors"] if each["block"] is None} == {"gguf"}
    nowag("info", store, "--verify")
    nowag("export", store, tmp_path / "folder", "--dtype=f32")
    opened = stores.package.Store(store)
    for name, values in synthetic.read_safetensors(tmp_path / "folder").items():
        assert (opened.read(name) == values).all()


def test_a_mixture_by_vq_fills_its_target(nowag, windows, tmp_path):
    config = MIXTRAL | {"hidden_size": 256, "intermediate_size": 2048, "num_hidden_layers": 1}
    config |= {"num_local_experts": 8}
    model, target = synthetic.write_model(tmp_path / "model", config), 6_000_000
    options = ["--dim=4", "--iterations=2", "--target-size", target]
    nowag("compress", model, tmp_path / "store", *windows, *options)
    assert 0.99 * target <= sum(map(len, stores.contents(tmp_path / "store").values())) <= target


def test_a_plan_refuses_a_sensitivity_file_in_a_missing_folder(nowag, tiny, tmp_path):
    options = [*BY_MEAN, "--sensitivity", tmp_path / "gone/s.json"]
    stores.assert_refused(nowag, "plan", tiny, *options, saying=["gone does not exist"])


def test_sparsities_differ_and_keep_their_mean(nowag, tiny, windows, tmp_path):
    tensors = nowag.json("compress", tiny, tmp_path / "store", *windows, *BY_MEAN, "--sparsity=0.6")[
        "tensors"
    ]
    sizes = [each["shape"][0] * each["shape"][1] for each in tensors]
    assert 0.6 - 1e-4 <= 1 - sum(each["kept"] for each in tensors) / sum(sizes) <= 0.602
    assert len({round(each["kept"] / size, 2) for each, size in zip(tensors, sizes, strict=True)}) > 3


def test_a_matrix_that_cannot_matter_gets_the_least(nowag, tiny, windows, tmp_path):
    def silence(tensors):
        tensors["model.layers.1.mlp.down_proj.weight"] = 0 * tensors["model.layers.1.mlp.down_proj.weight"]

    model = runs.edited(tiny, tmp_path / "model", silence)
    choices = nowag.json("compress", model, tmp_path / "store", *windows, *BY_MEAN)["allocation"]["choices"]
    assert {each["match"] for each in choices if each["sparsity"] == 0.9 and each["expected_kl"] == 0} == {
        f"model.layers.1.mlp.{name}_proj.weight" for name in ("gate", "up", "down")
    }


@pytest.mark.parametrize("name", [*families.NAMES, "stories260K", "tiny-gpt2"])
def test_the_expected_loss_is_near_the_measured_one(nowag, shared, tmp_path, name):
    """The gradients of every kind of sublayer, against what the forward pass alone then shows.

    No gradient sees a token change its experts, so here every token takes them all.
    """
    model = families.folder(shared, name) if name in families.NAMES else shared / "models" / name
    if name in families.WITH_EXPERTS:
        config = json.loads((model / "config.json").read_text())
        experts = max(config.get(key, 0) for key in ("num_experts", "num_local_experts", "n_routed_experts"))
        changes = {"num_experts_per_tok": experts, "topk_group": config.get("n_group")}
        model = families.changed(shared, name, tmp_path / "model", **changes)
    story = families.stories(shared, tmp_path / "story.txt")
    options = ["--calib", story, "--samples=16", "--seq-len=64", "--pick=first", *BY_MEAN, "--sparsity=0.1"]
    expected = nowag.json("compress", model, tmp_path / "store", *options)["allocation"]["expected_kl"]
    scoring = ["--text", story, "--seq-len=64", "--windows=16", "--against", model]
    assert 0.5 < nowag.json("eval", tmp_path / "store", *scoring)["kl"] / expected < 2


@pytest.mark.parametrize("name", ["tiny-gpt2", "tiny-llama3"])
def test_so_is_that_of_the_tables(nowag, shared, tmp_path, name):
    model, story = shared / "models" / name, families.stories(shared, tmp_path / "story.txt")
    job = stores.write_job(tmp_path / "job.yaml", {"*": {"method": "dense"}})
    options = ["--calib", story, "--samples=16", "--seq-len=64", "--pick=first", "--job", job, *BY_MEAN]
    result = nowag.json("compress", model, tmp_path / "store", *options, "--head=Q4_0", "--embeddings=Q4_0")
    scoring = ["--text", story, "--seq-len=64", "--windows=16", "--against", model]
    assert (
        0.5 < nowag.json("eval", tmp_path / "store", *scoring)["kl"] / result["allocation"]["expected_kl"] < 2
    )


def test_pins_hold_and_the_written_job_gives_the_same_shards(nowag, wide, windows, text, tmp_path):
    pins = stores.write_job(
        tmp_path / "pins.yaml", {"*.1.*o_proj*": {"type": "Q8_0"}, "*.2.*k_proj*": {"method": "dense"}}
    )
    options = ["--method=gguf", "--target-size=1M", "--refine", "--head=Q6_K", "--job", pins]
    store, job = tmp_path / "store", tmp_path / "chosen.yaml"
    nowag("compress", wide, store, *windows, *options)
    types = gguf_files.types(exported(nowag, store))
    assert [types[f"{name}.weight"] for name in ("blk.1.attn_output", "blk.2.attn_k", "output")] == [
        "Q8_0",
        "BF16",
        "Q6_K",
    ]
    assert 0.99 * 2**20 <= store.with_suffix(".gguf").stat().st_size <= 2**20
    assert re.search(r"target +1(\.0+)? MiB", nowag("info", store, "--write-job", job).stdout)
    nowag("compress", wide, tmp_path / "again", "--calib", text, "--job", job)
    assert shards(tmp_path / "again") == shards(store)
    stores.assert_refused(nowag, "info", store, "--write-job", job, saying=["exists"])
    stores.assert_refused(
        nowag, "info", tmp_path / "again", "--write-job", tmp_path / "new", saying=["no choice"]
    )
    nowag("report", store, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "Bits by layer" in page and "KL divergence against size, KiB" in page


@pytest.mark.sanitize
def test_a_stack_of_experts_takes_one_type_and_follows_a_pin(nowag, windows, text, tmp_path):
    model = synthetic.write_model(tmp_path / "model", MIXTRAL)
    pins = stores.write_job(tmp_path / "pins.yaml", {"*.1.*experts.2.w2*": {"type": "Q8_0"}})
    options = ["--method=gguf", "--target-bits=6", "--job", pins]
    nowag("compress", model, tmp_path / "store", *windows, *options)
    assert gguf_files.types(exported(nowag, tmp_path / "store"))["blk.1.ffn_down_exps.weight"] == "Q8_0"
    nowag("info", tmp_path / "store", "--write-job", tmp_path / "chosen.yaml")
    nowag("compress", model, tmp_path / "again", "--calib", text, "--job", tmp_path / "chosen.yaml")
    assert shards(tmp_path / "again") == shards(tmp_path / "store")


@pytest.mark.parametrize("config", [synthetic.TINY_LLAMA, MIXTRAL], ids=["dense", "experts"])
def test_ranks_budgets_and_kills_do_not_change_a_byte(nowag, fault, windows, tmp_path, config):
    model = synthetic.write_model(tmp_path / "model", config)

    def job(name):
        saved = ["--sensitivity", tmp_path / f"{name}.json", "--sensitivity-samples=3"]
        return ["compress", model, tmp_path / name, *windows, *BY_MEAN, "--refine", *saved]

    nowag(*job("one"))
    nowag(*job("two"), ranks=2)
    least = re.search(r"--memory (\d+)M", nowag(*job("five"), "--memory=1M", ranks=5, status=2).stderr)[1]
    nowag(*job("five"), f"--memory={int(least) + 1}M", ranks=5)
    for kills in range(100):
        if (tmp_path / "killed.json").exists():
            break
        killing = fault("published", 2, tmp_path / "killed" / "nowag.checkpoint")
        process = nowag(*job("killed"), "--checkpoint-every=0", env=killing, status=-signal.SIGKILL)
        assert ("resuming" in process.stderr) == (kills > 0)
    assert kills > 6
    nowag(*job("killed"), ranks=2)
    for name in ("two", "five", "killed"):
        assert (tmp_path / f"{name}.json").read_bytes() == (tmp_path / "one.json").read_bytes()
        assert stores.contents(tmp_path / name) == stores.contents(tmp_path / "one")


@pytest.mark.sanitize
def test_a_resumed_job_keeps_its_choice_and_a_lost_one_is_made_again(nowag, tiny, windows, tmp_path):
    store = tmp_path / "store"
    job = ["compress", tiny, store, *windows, "--method=wanda", "--allocate"]
    nowag(*job)
    whole, (saved,) = stores.contents(store), tmp_path.glob("sensitivity-*.json")
    saved.write_text("{")
    (store / "block-0001.h5").unlink()
    assert "measuring" not in nowag(*job).stderr
    assert stores.contents(store) == whole
    (store / "allocation.json").write_text("[")
    assert "is damaged, and is measured again" in nowag(*job).stderr
    assert stores.contents(store) == whole
    nowag("compress", tiny, store, *windows, "--method=prune", "--overwrite")
    assert "allocation" not in nowag.json("info", store)


def test_saved_statistics_and_a_saved_sensitivity_need_no_text(nowag, tiny, wide, windows, tmp_path):
    saved, stats = ["--sensitivity", tmp_path / "saved.json"], ["--stats", tmp_path / "stats.gguf"]
    nowag("stats", tiny, stats[1], *windows)
    job = ["compress", tiny, tmp_path / "store", *BY_MEAN, *stats, *saved]
    stores.assert_refused(nowag, *job, saying=["gradients", "--calib"])
    nowag("compress", tiny, tmp_path / "direct", *windows, *BY_MEAN, *saved)
    nowag(*job)
    assert shards(tmp_path / "store") == shards(tmp_path / "direct")
    other = ["compress", wide, tmp_path / "other", *windows, *BY_MEAN]
    stores.assert_refused(nowag, *other, *saved, saying=["another model"])
    shutil.copy(tiny / "config.json", saved[1])
    stores.assert_refused(nowag, *other, *saved, saying=["no sensitivity file"])
    assert not (tmp_path / "other").exists()


@pytest.mark.parametrize("method", ["gguf", "vq", "prune"])
def test_a_size_out_of_reach_is_refused_with_the_smallest(nowag, wide, windows, tmp_path, method):
    job = ["compress", wide, tmp_path / "store", *windows, "--method", method]
    least = int(re.search(r"--target-size (\d+)", nowag(*job, "--target-size=100K", status=2).stderr)[1])
    nowag(*job, "--target-size", least - 1, status=2)
    assert list(tmp_path.iterdir()) == []
    nowag(*job, "--target-size", least)
    result = (
        exported(nowag, tmp_path / "store").stat().st_size
        if method == "gguf"
        else nowag.json("info", tmp_path / "store")["bytes"]
    )
    assert result <= least


@pytest.mark.parametrize(
    ("options", "saying"),
    [
        (["--target-size=1M", "--target-bits=3"], "not both"),
        (["--target-size=1M", "--mix=Q2_K"], "--method gguf in place of"),
        (["--target-bits=3", "--method=int"], "not with int"),
        ([*BY_MEAN, "--sparsity=2:4"], "N:M"),
        (["--allocate", "--method=gguf"], "needs --mix"),
    ],
)
def test_options_that_contradict_a_target_are_refused(nowag, tiny, windows, tmp_path, options, saying):
    stores.assert_refused(nowag, "compress", tiny, tmp_path / "store", *windows, *options, saying=[saying])


def test_weighing_rows_helps_a_real_model_and_the_written_job_keeps_it(nowag, shared, tmp_path):
    model, story, _ = runs.reference_protocol(shared)
    options = ["--calib", story, "--samples=16", "--seq-len=256", "--pick=first", "--method=prune"]
    settings = {"uniform": [], "rows": ["--sensitivity", tmp_path / "saved.json"], "chosen": ["--allocate"]}
    losses = {}
    for name, setting in settings.items():
        nowag("compress", model, tmp_path / name, *options, *setting)
        losses[name] = nowag.json(
            "eval", tmp_path / name, "--text", story, "--windows=8", "--against", model
        )["kl"]
    assert losses["chosen"] < losses["rows"] < losses["uniform"], losses
    nowag("info", tmp_path / "chosen", "--write-job", tmp_path / "job.yaml")
    nowag("compress", model, tmp_path / "again", "--calib", story, "--job", tmp_path / "job.yaml", ranks=2)
    assert shards(tmp_path / "again") == shards(tmp_path / "chosen")


@pytest.mark.parametrize("name", ["model.embed_tokens.weight", "model.layers.1.mlp.up_proj.weight"])
def test_a_type_that_cannot_reach_a_weight_is_never_chosen(nowag, text, tmp_path, name):
    def enlarge(tensors):
        tensors[name][-1, 0] = 1e6

    dense = synthetic.write_model(tmp_path / "dense", synthetic.TINY_LLAMA | {"intermediate_size": 192})
    model = runs.edited(dense, tmp_path / "model", enlarge)
    options = ["--calib", text, *runs.WINDOWS, "--method=gguf", "--target-bits=8.5"]
    nowag("compress", model, tmp_path / "store", *options)
    assert stores.package.Store(tmp_path / "store").read(name)[-1, 0] == pytest.approx(1e6, rel=0.1)


def test_short_allocations_get_through_the_trials_of_experts(nowag, shared, text, fault, tmp_path):
    """Every run is killed at its first checkpoint, of which there is one after each expert."""
    model = shared / "families" / "tiny-qwen3-moe"
    options = ["--calib", text, "--samples=2", "--seq-len=32", "--threads=1", "--method=prune", "--allocate"]
    whole = ["compress", model, tmp_path / "whole", *options, "--sensitivity", tmp_path / "whole.json"]
    nowag(*whole, ranks=3)
    job = ["compress", model, tmp_path / "store", *options, "--sensitivity", tmp_path / "resumed.json"]
    killer, turns = fault("published", 1, tmp_path / "store" / "nowag.checkpoint"), 0
    while not (tmp_path / "resumed.json").exists():
        nowag(*job, "--checkpoint-every=0", env=killer, status=None)
        turns += 1
        assert turns < 100
    config = json.loads((model / "config.json").read_text())
    assert turns > config["num_hidden_layers"] * config["num_experts"]
    assert (tmp_path / "resumed.json").read_text() == (tmp_path / "whole.json").read_text()


def test_the_plan_counts_the_trials_of_experts(nowag, shared):
    def seconds(ranks):
        config = shared / "families" / "configs" / "Qwen3-30B-A3B.json"
        options = [
            "--method=gguf",
            "--target-bits=4",
            "--seq-len=32",
            "--sensitivity-samples=1",
            "--threads=1",
        ]
        return nowag.json("plan", config, *options, "--typical-core", "--ranks", ranks)["phase_seconds"][
            "allocate"
        ]

    assert seconds(1) > 0.1 * 48 * 128 and seconds(16) < seconds(1) / 8
