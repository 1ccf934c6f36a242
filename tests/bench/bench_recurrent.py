"""Calibrating a block of Gated DeltaNet and one of Mamba-2 at true shapes, against transformers."""

import json
from functools import partial
from typing import Any

import harness
import torch
import transformers

TOKENS, THREADS, ROUNDS = 1024, 2, 1 if harness.QUICK else 3
QWEN: dict[str, Any] = {"model_type": "qwen3_5_text", "hidden_size": 5120, "intermediate_size": 17408}
QWEN |= {"linear_num_value_heads": 48, "num_hidden_layers": 1, "vocab_size": 8}
NEMOTRON: dict[str, Any] = {"model_type": "nemotron_h", "hidden_size": 2688, "mamba_num_heads": 64}
NEMOTRON |= {"layers_block_type": ["mamba"], "vocab_size": 8}
CONFIG = harness.SCRATCH / "recurrent.json"


def ours(*arguments: object) -> float:
    return float(harness.run_json(harness.program("forward"), *arguments, threads=THREADS)["seconds"])


def compare(name: str, shape: dict[str, Any]) -> None:
    """The peer only runs the block, in f32, and gathers no statistics."""
    CONFIG.write_text(json.dumps(shape))
    block = transformers.AutoModel.from_config(transformers.AutoConfig.for_model(**shape)).eval().layers[0]
    states = torch.randn(1, TOKENS, shape["hidden_size"])
    run = torch.inference_mode()(partial(block, states, position_embeddings=None))
    rivals = {
        "int8": partial(ours, "block", CONFIG, TOKENS, "int8"),
        "its scan": partial(ours, "scan", CONFIG, TOKENS),
        "transformers": partial(harness.wall_seconds, run),
    }
    seconds = harness.alternate(rivals, ROUNDS)
    for rival, times in seconds.items():
        harness.note(f"{name}: {rival}", harness.spread(times, " s"))
    harness.ratio(f"{name}: against transformers", seconds["int8"], seconds["transformers"], 2)
    harness.limit(f"{name}: the scan's share", 100 * min(seconds["its scan"]) / min(seconds["int8"]), 25, "%")


if __name__ == "__main__":
    torch.set_num_threads(THREADS)
    compare("Qwen3.5-27B", QWEN)
    compare("Nemotron-3-Nano", NEMOTRON)
    harness.finish()
