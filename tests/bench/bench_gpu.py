"""Packed layers on a GPU against a dense one in bf16, at the shape of Llama-3-70B's `up_proj`.

The arrays are random, since their values cost no time. Without a GPU it measures nothing.
"""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import torch

sys.path.insert(0, str(harness.ROOT / "src" / "python"))
layers = importlib.import_module("nowag.layers")

ROWS, COLUMNS, CALLS, ROUNDS = 28672, 8192, 10, 5
RECORDS: dict[str, dict[str, Any]] = {
    "2-bit": {"encoding": "vq", "dim": 6, "index_bits": 12, "centroids": 4096},
    "2:4": {"encoding": "sparse", "keep": 2, "group": 4, "kept": ROWS * COLUMNS // 2},
}
TWO_OF_FOUR = 0b01100101

Layer = Callable[[torch.Tensor], torch.Tensor]


def random_layer(record: dict[str, Any]) -> Any:
    described = record | {"name": "up", "dtype": "BF16", "shape": [ROWS, COLUMNS]}
    layer = layers.PackedLinear(described, torch.bfloat16)
    for name, like in list(layer.named_buffers()):
        array = torch.empty_like(like, device="cuda")
        array = array.normal_() if array.is_floating_point() else array.random_()
        setattr(layer, name, array.fill_(TWO_OF_FOUR) if name == "mask" else array)
    layer.check()
    return layer


def seconds(layer: Layer, inputs: torch.Tensor) -> float:
    def work() -> None:
        for _ in range(CALLS):
            layer(inputs)
        torch.cuda.synchronize()

    return harness.wall_seconds(work) / CALLS


def compare(label: str, layer: Layer, weights: torch.Tensor, tokens: int) -> None:
    inputs = torch.randn(tokens, COLUMNS, dtype=torch.bfloat16, device="cuda")
    dense = partial(torch.nn.functional.linear, weight=weights)
    wanted = dense(inputs).float()
    harness.limit(f"{label}: error", float((layer(inputs) - wanted).norm() / wanted.norm()), 0.01)
    torch.cuda.reset_peak_memory_stats()
    rivals = {"ours": partial(seconds, layer, inputs), "dense": partial(seconds, dense, inputs)}
    costs = harness.alternate(rivals, ROUNDS)
    spare = torch.cuda.max_memory_allocated() - torch.cuda.memory_allocated()
    harness.ratio(f"{label}: speed over dense", costs["ours"], costs["dense"])
    milliseconds = harness.spread([1000 * cost for cost in costs["ours"]], " ms")
    harness.note(f"{label}: a call", f"{milliseconds}, with {spare >> 20} MiB more at its peak")


if __name__ == "__main__":
    if not torch.cuda.is_available():
        harness.note("skipped", "there is no GPU")
        harness.finish()
    harness.note("GPU", f"{torch.cuda.get_device_name()}, PyTorch {torch.__version__}")
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    for name, record in RECORDS.items():
        packed = random_layer(record)
        unpacked = torch.cat([packed.unpack(*panel).bfloat16() for panel in packed.panels(0, ROWS)])
        for count in (1, 512):
            torch.compiler.reset()
            compare(f"{name}, {count} tokens", packed, unpacked, count)
            compare(
                f"{name}, {count} tokens, compiled", torch.compile(packed, fullgraph=True), unpacked, count
            )
    harness.finish()
