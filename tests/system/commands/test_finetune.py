"""Blockwise fine-tuning."""

import json

import numpy as np
import pytest
import runs
import stores
import synthetic

CALIBRATION = ["--samples", 12, "--seq-len", 48]
CONFIGS = {
    "llama": (synthetic.TINY_LLAMA, 7),
    "mistral": (
        {**synthetic.TINY_LLAMA, "model_type": "mistral", "architectures": ["MistralForCausalLM"]},
        0,
    ),
    "qwen2": ({**synthetic.TINY_LLAMA, "model_type": "qwen2", "architectures": ["Qwen2ForCausalLM"]}, 3),
    "qwen3": (
        {
            **synthetic.TINY_LLAMA,
            "model_type": "qwen3",
            "architectures": ["Qwen3ForCausalLM"],
            "head_dim": 16,
        },
        0,  # attention_bias would add one to o_proj too, which a GGUF of Qwen cannot hold
    ),
    "gpt2": (runs.TINY_GPT2, 6),
}


def divergence(nowag, store, model, text, length=48, windows=8):
    return nowag.json(
        "eval", store, "--text", text, "--seq-len", length, "--windows", windows, "--against", model
    )["kl"]


@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.sanitize] * (name == "qwen3")) for name in CONFIGS]
)
@runs.each(["vq", "pruned"])
def test_tuning_helps_and_adds_only_the_biases_that_fit(nowag, text, tmp_path, family, recipe):
    config, biases = CONFIGS[family]
    model = synthetic.write_model(tmp_path / "model", config)
    plain, tuned = tmp_path / "plain", tmp_path / "tuned"
    before = nowag.json("compress", model, plain, "--calib", text, *CALIBRATION, *recipe)
    after = nowag.json("finetune", plain, tuned, "--dense", model, "--calib", text, *CALIBRATION)
    assert after["bits_per_weight"] == before["bits_per_weight"]
    assert all(tensor["loss_after"] < tensor["loss_before"] for tensor in after["tensors"])
    assert divergence(nowag, tuned, model, text) < divergence(nowag, plain, model, text)

    name = after["tensors"][0]["name"]
    old, new = (stores.package.Store(store).read_packed(name) for store in (plain, tuned))
    fixed = "mask" if "prune" in recipe else "indices"
    assert np.array_equal(getattr(old, fixed), getattr(new, fixed))
    nowag("export", tuned, tmp_path / "export", "--dtype", "f32")
    names = synthetic.read_safetensors(tmp_path / "export")
    assert sum(".0." in name and name.endswith(".bias") for name in names) == biases
    assert json.loads((tmp_path / "export/config.json").read_text()).get("mlp_bias", False) == (
        family == "llama"
    )
    assert runs.perplexity(nowag, tmp_path / "export", text) == pytest.approx(
        runs.perplexity(nowag, tuned, text)
    )


def test_a_rate_that_diverges_leaves_the_block_as_it_was(nowag, tiny, text, tmp_path):
    options = ["--calib", text, *CALIBRATION]
    nowag("compress", tiny, tmp_path / "plain", *options, "--dim", 2)
    options += ["--dense", tiny, "--learning-rate", 0.9, "--json"]
    process = nowag("finetune", tmp_path / "plain", tmp_path / "tuned", *options)
    result = json.loads(process.stdout)
    assert all(tensor["loss_after"] == tensor["loss_before"] for tensor in result["tensors"])
    assert process.stderr.count("lower --learning-rate") == result["blocks"]
    assert runs.perplexity(nowag, tmp_path / "tuned", text) == runs.perplexity(
        nowag, tmp_path / "plain", text
    )


def test_steps_without_a_finite_gradient_are_counted(nowag, tiny, text, tmp_path):
    options = ["--calib", text, *CALIBRATION]
    nowag("compress", tiny, tmp_path / "plain", *options, "--dim", 2)
    options += ["--dense", tiny, "--learning-rate", 1000, "--batch", 1, "--json"]
    process = nowag("finetune", tmp_path / "plain", tmp_path / "tuned", *options)
    skipped = json.loads(process.stdout)["tensors"][0]["skipped_steps"]
    assert skipped > 0 and f"block 1: {skipped} of" in process.stderr


def test_the_wrong_inputs_are_refused_by_name(nowag, tiny, text, tmp_path):
    other = synthetic.write_model(tmp_path / "other", synthetic.TINY_LLAMA, seed=1)
    plain, out = tmp_path / "plain", tmp_path / "out"
    nowag("compress", tiny, plain, "--calib", text, *CALIBRATION, "--dim", 2)
    stores.assert_refused(
        nowag, "finetune", plain, out, "--dense", other, "--calib", text, saying=[str(other), "source"]
    )
    stores.assert_refused(
        nowag, "finetune", tiny, out, "--dense", tiny, "--calib", text, saying=["not a store"]
    )
    stores.assert_refused(
        nowag,
        "finetune",
        plain,
        out,
        "--dense",
        tiny,
        "--calib",
        text,
        "--samples=2",
        "--validation-samples=2",
        saying=["--samples"],
    )
    stores.assert_refused(nowag, "compress", plain, out, "--calib", text, saying=["compressed already"])
    assert not out.exists()


@pytest.mark.parametrize(("refine", "share"), [([], 0.9), (["--refine"], 0.98)], ids=["plain", "refined"])
def test_tuning_lowers_the_divergence_of_a_trained_model(nowag, shared, tmp_path, refine, share):
    model, text, _ = runs.reference_protocol(shared)
    options = ["--calib", text, "--samples", 32, "--seq-len", 256]
    nowag("compress", model, tmp_path / "store", *options, "--dim", 2, *refine)
    tuned = nowag.json("finetune", tmp_path / "store", tmp_path / "tuned", "--dense", model, *options)
    assert all(tensor["loss_after"] < tensor["loss_before"] for tensor in tuned["tensors"])
    before, after = (divergence(nowag, tmp_path / name, model, text, 256, 16) for name in ("store", "tuned"))
    assert after < share * before
