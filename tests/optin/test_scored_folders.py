"""`eval` of the folders that mlx-lm converts, and of our own folders of every family."""

import json
import math

import families
import mlx.core as mx
import mlx.nn
import mlx_lm
import mlx_lm.utils
import pytest
import synthetic

WINDOWS = ["--windows=2", "--seq-len=48", "--threads=1"]
NOT_IN_MLX = ("qwen4", "deepseek-v4", "gemma2", "gemma3")  # the last two are 72 wide
NOT_FOR_SERVERS = ("gpt-oss", "gemma4-moe", "granite-hybrid", "granite-moe", "qwen4-moe", "deepseek-v4")


def check_converted(nowag, model, text, tmp_path, **settings):
    folder = tmp_path / "converted"
    mlx_lm.convert(str(model), str(folder), quantize=True, dtype="float32", **settings)
    ours = nowag.json("eval", folder, "--against", model, "--text", text, *WINDOWS)
    ids = mx.array(nowag.json("tokenize", folder, "--text", text)[:96]).reshape(2, 48)
    logits = mlx_lm.utils.load_model(folder)[0](ids).astype(mx.float32)
    loss = mlx.nn.losses.cross_entropy(logits[:, :-1], ids[:, 1:], reduction="mean")
    assert ours["perplexity"] == pytest.approx(math.exp(loss.item()), rel=1e-3)
    assert ours["kl"] > 0


@pytest.mark.parametrize(
    "settings",
    [
        *[{"q_bits": bits, "q_group_size": 32 << bits % 3} for bits in (2, 3, 4, 5, 6, 8)],
        {"quant_predicate": "mixed_3_6"},
        {"q_mode": "mxfp4"},
    ],
    ids=str,
)
def test_each_setting_of_mlx_lm(nowag, text, tmp_path, settings):
    model = synthetic.write_model(
        tmp_path / "model", synthetic.TINY_MIXTRAL | {"hidden_size": 128, "intermediate_size": 256}
    )
    check_converted(nowag, model, text, tmp_path, **settings)


# mlx-lm cannot load the tiny DeepSeek-V3, GLM-5 or FP8, and differs from transformers on a dense Phi-3.
@pytest.mark.parametrize(
    "name",
    [
        name
        for name in families.every_name()
        if not name.startswith((*NOT_IN_MLX, "deepseek-v3", "glm-dsa", "fp8", "phi3"))
    ],
)
def test_each_family_that_mlx_lm_converts(nowag, shared, tmp_path, name):
    model = families.changed(shared, name, tmp_path / "model")
    config = json.loads((model / "config.json").read_text())
    # For Gemma 4 it assumes the published vocabulary.
    config["vocab_size"] = config.get("text_config", config)["vocab_size"]
    (model / "config.json").write_text(json.dumps(config))
    check_converted(nowag, model, families.stories(shared, tmp_path / "text.txt"), tmp_path, q_group_size=32)


@pytest.mark.parametrize(
    ("name", "form"),
    [(name, "mlx") for name in families.every_name() if not name.startswith(NOT_IN_MLX)]
    + [(name, "compressed-tensors") for name in families.every_name() if name not in NOT_FOR_SERVERS],
)
def test_our_folder_of_each_family_is_its_store(nowag, shared, tmp_path, name, form):
    model, text = families.folder(shared, name), families.stories(shared, tmp_path / "text.txt")
    options = (
        families.packing_what_fits(nowag, model, tmp_path, "MLX4", 32) if form == "mlx" else ["--scheme=W8A8"]
    )
    nowag("compress", model, tmp_path / "store", "--calib", text, "--samples=1", *WINDOWS[1:], *options)
    nowag("export", tmp_path / "store", tmp_path / "out", "--format", form, "--dtype=f32")
    scores = nowag.json("eval", tmp_path / "out", "--against", tmp_path / "store", "--text", text, *WINDOWS)
    assert abs(scores["kl"]) < 1e-9
