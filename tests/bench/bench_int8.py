"""Calibrating a 7B-shaped block in integers, on windows of 2048 tokens, against the bare tile and its rivals.

llama-imatrix runs where NOWAG_LLAMA_CPP names a build for this CPU. It is timed against `nowag stats`, in CPU
seconds on one thread, and its time is kept in the cache.
"""

import json
import os
import resource
import statistics
from functools import partial

import harness
import llama_cpp
import whole

TOKENS, THREADS, ROUNDS = 2048, 2, 1 if harness.QUICK else 3
CONFIG = harness.SCRATCH / "7b-block.json"


def our_pass(kind: str, threads: int = THREADS, key: str = "seconds") -> float:
    return float(
        harness.run_json(harness.program("forward"), "block", CONFIG, TOKENS, kind, threads=threads)[key]
    )


def against_the_tile() -> None:
    """Attention counts with its operations, though its wider integers take longer."""
    rates = harness.alternate(
        {
            "pass": partial(our_pass, "warm-int8", 1, "gflops"),
            "tile": lambda: float(harness.run_json(harness.program("forward"), "tile")["gflops"]),
        },
        3 * ROUNDS,  # they are short, and the ratio is near its target
    )
    for name, values in rates.items():
        harness.note(f"the {name}, on one thread", harness.spread(values, " Gop/s"))
    share = statistics.median(own / tile for own, tile in zip(rates["pass"], rates["tile"], strict=True))
    harness.check("a pass over the bare tile", share >= 0.7, f"{share:.0%}, target 70%")


def against_passes() -> None:
    import bench_forward
    import torch

    types = [torch.float32, torch.bfloat16] if harness.has_vnni() else [torch.float32]
    rivals = {"int8": partial(our_pass, "int8"), "our f32": partial(our_pass, "dense")}
    rivals |= {
        str(kind): partial(harness.wall_seconds, bench_forward.TorchPeer(TOKENS, kind).run) for kind in types
    }
    seconds = harness.alternate(rivals, ROUNDS)
    for name, times in seconds.items():
        harness.note(name, harness.spread(times, " s"))
    harness.ratio("against our f32", seconds["int8"], seconds["our f32"], {"avx2": 1.8})
    fastest = min((seconds[str(kind)] for kind in types), key=min)
    harness.ratio(
        "against PyTorch at its fastest type", seconds["int8"], fastest, 1.5 if harness.has_vnni() else 2.0
    )


def against_imatrix() -> None:
    shape, windows = whole.LLAMA_7B | {"vocab_size": 512}, 2
    model, file = whole.model("7b-block", shape, 1), harness.SCRATCH / "block.gguf"
    calibration, out = whole.calibration(windows, TOKENS), harness.SCRATCH / "imatrix.gguf"

    def theirs() -> float:
        whole.run("export", model, file, "--overwrite")
        options = ["-c", TOKENS, "--chunks", windows, "--no-ppl", "-t", 1]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        llama_cpp.run("llama-imatrix", "-m", file, "-f", calibration[1], "-o", out, *options, threads=1)
        return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)

    peer = harness.kept_seconds(
        ["llama-imatrix", os.environ["NOWAG_LLAMA_CPP"], shape, TOKENS, windows], theirs
    )
    options = ["--precision=int8", "--threads=1", "--overwrite"]
    ours = [whole.run("stats", model, out, *calibration, *options).cpu_seconds for _ in range(ROUNDS)]
    harness.note("nowag stats; llama-imatrix", f"{harness.spread(ours, ' s')}; {peer:.1f} s")
    harness.ratio("against llama-imatrix on bf16", ours, [peer] * ROUNDS, 2.5)


if __name__ == "__main__":
    quick = {"hidden_size": 1024, "intermediate_size": 2752, "num_attention_heads": 8}  # as PyTorch's
    shape = whole.LLAMA_7B | (quick if harness.QUICK else {})
    CONFIG.write_text(json.dumps(shape | {"num_hidden_layers": 1}))
    against_the_tile()
    against_passes()
    if (
        "NOWAG_LLAMA_CPP" in os.environ
        and ("avx512" if "avx512f" in harness.cpu_field("flags") else "avx2") == harness.TIER
    ):
        against_imatrix()
    harness.finish()
