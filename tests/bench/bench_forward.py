"""Calibration of a 7B-shaped block beside PyTorch, and products as a share of one core's FMA peak."""

import json
from functools import partial
from typing import Any

import harness
import torch
from transformers import LlamaConfig, LlamaModel

THREADS = 2
ROUNDS = 3 if harness.QUICK else 5
TOKENS = 1024 if harness.QUICK else 4096
GEMM_SIZE = 1024 if harness.QUICK else 2048
SHAPE: dict[str, Any] = {
    "hidden_size": 1024 if harness.QUICK else 4096,
    "intermediate_size": 2752 if harness.QUICK else 11008,
    "num_attention_heads": 8 if harness.QUICK else 32,
    "num_hidden_layers": 1,
    "max_position_embeddings": TOKENS,
    "vocab_size": 8,
}
CONFIG = harness.SCRATCH / "forward.json"


class TorchPeer:
    """Its best settings: weights already in its type, fused attention, and one statistic for each input."""

    def __init__(self, tokens: int = TOKENS, kind: torch.dtype = torch.float32) -> None:
        torch.set_num_threads(THREADS)
        model: Any = LlamaModel(LlamaConfig(**SHAPE))
        model.set_attn_implementation("sdpa")
        self.block = model.eval().to(kind).layers[0]
        self.states = torch.randn(1, tokens, SHAPE["hidden_size"], dtype=kind)
        self.rotations = model.rotary_emb(self.states, torch.arange(tokens)[None])
        self.squares: dict[Any, torch.Tensor] = {}
        attention, mlp = self.block.self_attn, self.block.mlp
        for layer in (attention.q_proj, attention.o_proj, mlp.up_proj, mlp.down_proj):
            layer.register_forward_pre_hook(self.record)
        ways = (lambda x: x.square().sum(0), lambda x: torch.linalg.vector_norm(x, dim=0).square())
        self.sum_squares = min(ways, key=lambda way: harness.cpu_seconds(partial(way, self.states[0])))
        self.run()

    def record(self, layer: Any, inputs: tuple[torch.Tensor]) -> None:
        self.squares[layer] = self.sum_squares(inputs[0][0])

    def run(self) -> None:
        with torch.inference_mode():
            self.block(self.states, position_embeddings=self.rotations)


def our_pass(kind: str) -> Any:
    return harness.run_json(harness.program("forward"), "block", CONFIG, TOKENS, kind, threads=THREADS)


def against_torch() -> None:
    CONFIG.write_text(json.dumps({"model_type": "llama", **SHAPE}))
    peer = TorchPeer()
    rivals = {
        "our pass": lambda: float(our_pass("dense")["seconds"]),
        "PyTorch f32 with transformers": partial(harness.wall_seconds, peer.run),
    }
    costs = harness.alternate(rivals, ROUNDS)
    harness.note("block", f"{SHAPE['hidden_size']} wide, {TOKENS} tokens, {THREADS} threads")
    for name, seconds in costs.items():
        harness.note(name, harness.spread(seconds, " s"))
    ours, theirs = costs.values()
    harness.ratio("calibration against PyTorch", ours, theirs, None if harness.QUICK else 1.1)


def other_passes() -> None:
    kinds = ["dense", "sparse", "vq", "backward"]
    if harness.TIER == "avx512" and "avx512_bf16" in harness.cpu_field("flags").split():
        kinds.append("bf16")
    for kind in kinds:
        result = our_pass(kind)
        if "refused" in result:
            harness.note(f"{kind} pass", result["refused"])
            continue
        harness.note(f"{kind} pass", f"{result['seconds']:.2f} s, {result['gflops']:.0f} GFLOP/s")
        harness.limit("  its memory", result["bytes"] / 2**20, result["promised_bytes"] / 2**20, " MiB")


def products() -> None:
    for kind, label in (("rows", "A B"), ("inner", "A B^T"), ("outer", "A^T B")):
        command = (harness.program("forward"), "gemm", GEMM_SIZE, GEMM_SIZE, GEMM_SIZE, kind)
        results = [harness.run_json(*command) for _ in range(ROUNDS)]
        for key, name in (("ours", "nw_gemm"), ("blis", results[0]["library"])):
            text = harness.spread([result[key] for result in results], " GFLOP/s")
            if results[0]["peak"]:
                shares = [100 * result[key] / result["peak"] for result in results]
                text += f", {harness.spread(shares, '%')} of the FMA peak"
            harness.note(f"{label}, {GEMM_SIZE} cubed, one core, {name}", text)


if __name__ == "__main__":
    against_torch()
    other_passes()
    products()
    harness.finish()
