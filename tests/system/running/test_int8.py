"""--precision int8 as a job."""

import pytest
import runs
import stores
import synthetic

WINDOWS = ["--samples=24", "--seq-len=100", "--threads=1"]


def with_outliers(tensors):
    """The same function, but three channels of each normed stream are a thousand times the rest."""
    for name, tensor in tensors.items():
        if "layernorm" in name:
            tensor[[3, 70, 100]] *= 1024
        if name.endswith(tuple(f"{module}_proj.weight" for module in ("q", "k", "v", "gate", "up"))):
            tensor[:, [3, 70, 100]] /= 1024


@pytest.mark.parametrize("refine", [[], ["--refine"]], ids=["plain", "refined"])
def test_huge_channels_cost_no_quality(nowag, text, tmp_path, refine):
    """Over several models, since on one alone any change of the mask moves the perplexity by about 1%."""
    totals = {"f32": 0, "int8": 0}
    for seed in range(4):
        drawn = synthetic.write_model(
            tmp_path / f"drawn{seed}", synthetic.TINY_LLAMA | {"hidden_size": 128}, seed=seed
        )
        model = runs.edited(drawn, tmp_path / f"model{seed}", with_outliers)
        for precision in totals:
            options = ["--calib", text, *WINDOWS, "--method=prune", *refine, "--precision", precision]
            nowag("compress", model, tmp_path / precision, *options, "--overwrite")
            totals[precision] += runs.perplexity(nowag, tmp_path / precision, text, 100, 40)
    assert totals["int8"] != totals["f32"] and totals["int8"] == pytest.approx(totals["f32"], rel=0.01)


@pytest.mark.sanitize
def test_ranks_crews_and_threads_do_not_change_a_byte(nowag, text, tmp_path):
    drawn = synthetic.write_model(tmp_path / "drawn", runs.WIDE_LLAMA | {"hidden_size": 128})
    model = runs.edited(drawn, tmp_path / "model", with_outliers)
    job = ["--calib", text, "--samples=4", "--seq-len=100", "--precision=int8", *runs.RECIPES["refined-vq"]]
    for ranks, threads in ((1, 2), (3, 1)):
        nowag("compress", model, tmp_path / str(ranks), *job, "--threads", threads, ranks=ranks)
    assert stores.contents(tmp_path / "3") == stores.contents(tmp_path / "1")


@pytest.mark.sanitize
def test_sketched_windows_cost_little_and_suit_any_ranks(nowag, tiny, text, tmp_path):
    """The last round leaves one window to a team, and no window is a whole number of panels."""
    job = [
        "--calib",
        text,
        "--samples=24",
        "--refine-samples=2",
        "--seq-len=250",
        "--method=prune",
        "--refine",
    ]
    exact = nowag.json("compress", tiny, tmp_path / "f32", *job)
    for ranks in (1, 3):
        found = nowag.json("compress", tiny, tmp_path / str(ranks), *job, "--precision=int8", ranks=ranks)
    assert stores.contents(tmp_path / "3") == stores.contents(tmp_path / "1")
    errors = [
        sum(each["output_error"] for each in result["tensors"] if "output_error" in each)
        for result in (found, exact)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


@pytest.mark.sanitize
def test_experts_are_calibrated_in_integers_too(nowag, shared, text, tmp_path):
    model = shared / "families" / "tiny-deepseek-v3"
    job = ["--calib", text, "--samples=4", "--seq-len=100", "--method=prune", "--refine", "--precision=int8"]
    errors = [
        nowag.json("compress", model, tmp_path / str(ranks), *job, ranks=ranks)["relative_error"]
        for ranks in (1, 2)
    ]
    exact = nowag.json("compress", model, tmp_path / "f32", *job[:-1])["relative_error"]
    assert stores.contents(tmp_path / "2") == stores.contents(tmp_path / "1")
    assert errors[0] != exact and errors[0] == pytest.approx(exact, rel=0.05)


def test_eval_stays_exact_unless_a_flag_asks(nowag, tiny, text, tmp_path):
    def score(*options):
        return nowag.json("eval", tiny, "--text", text, "--windows=4", *options)["perplexity"]

    (tmp_path / "job.yaml").write_text("precision: int8\n")
    assert score("--job", tmp_path / "job.yaml") == score() != score("--precision=int8")
    assert score("--precision=int8") == pytest.approx(score(), rel=0.01)


def test_kept_inputs_do_not_change_a_byte(nowag, text, tmp_path):
    """The least memory has no room to keep any, and a little more has room for some."""
    model = synthetic.write_model(tmp_path / "model", synthetic.TINY_LLAMA | {"intermediate_size": 512})
    job = ["--calib", text, "--samples=8", "--seq-len=250", "--threads=1", "--precision=int8"]
    job += ["--method=prune", "--refine"]
    plan = nowag.json("plan", model, *job, "--typical-core")
    least, most = plan["minimum_bytes_per_rank"], plan["peak_bytes_per_rank"]
    assert most - least > 4 << 20
    for memory in (least, most - (2 << 20), most):
        nowag("compress", model, tmp_path / str(memory), *job, "--memory", memory)
        assert stores.contents(tmp_path / str(memory)) == stores.contents(tmp_path / str(least))
