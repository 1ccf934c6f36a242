"""Mixtures of experts at real shapes: the speed of calibrating Qwen3-30B's block, and Qwen3-235B's memory.

The dense rival has the same attention, and an MLP as wide as a token's experts together, so the same work.
"""

import functools

import harness
import whole

QWEN = whole.LLAMA | {"model_type": "qwen3_moe", "vocab_size": 512, "head_dim": 128, "num_key_value_heads": 4}
QWEN |= {"num_experts": 16 if harness.QUICK else 128, "num_experts_per_tok": 8, "norm_topk_prob": True}
QWEN_30B = QWEN | {"hidden_size": 2048, "num_attention_heads": 32, "moe_intermediate_size": 768}
QWEN_235B = QWEN | {"hidden_size": 4096, "num_attention_heads": 64, "moe_intermediate_size": 1536}


def calibrate(name: str, shape: dict[str, object]) -> float:
    options = [*whole.calibration(2 if harness.QUICK else 8, 4096), "--threads", 2, "--overwrite"]
    run = whole.run("stats", whole.model(name, shape, 1), harness.SCRATCH / "stats.gguf", *options)
    return float(run.result["seconds"]["calibrate"] + run.result["seconds"]["load"])


if __name__ == "__main__":
    shapes = {"experts": QWEN_30B, "dense": QWEN_30B | {"model_type": "qwen3", "intermediate_size": 8 * 768}}
    seconds = harness.alternate(
        {name: functools.partial(calibrate, name, shapes[name]) for name in shapes}, 7
    )
    harness.ratio(
        "calibrating Qwen3-30B's block, against a dense one", seconds["experts"], seconds["dense"], 0.8
    )
    options = ["--type", "Q4_K", *whole.calibration(2, 4096), "--memory", "3G", "--threads", 1, "--overwrite"]
    model = whole.model("235b-block", QWEN_235B, 1)
    whole.within(
        "Qwen3-235B's block", whole.run("compress", model, harness.SCRATCH / "store", *options, ranks=2), 3
    )
    harness.finish()
