"""Calibrating a 7B-shaped block in integers, on windows of 2048 tokens and two threads, against its rivals.

llama-imatrix runs where NOWAG_LLAMA_CPP names a build for this CPU. It is timed against `nowag stats`.
"""

import json
import os
from functools import partial

import bench_forward
import harness
import llama_cpp
import torch
import whole

TOKENS, THREADS, ROUNDS = 2048, 2, 1 if harness.QUICK else 3
HAS_VNNI = harness.TIER == "avx512" and "avx512_vnni" in harness.cpu_field("flags").split()


def our_pass(kind: str) -> float:
    command = (harness.program("forward"), "block", bench_forward.CONFIG, TOKENS, kind)
    return float(harness.run_json(*command, threads=THREADS)["seconds"])


def against_passes() -> None:
    bench_forward.CONFIG.write_text(json.dumps({"model_type": "llama", **bench_forward.SHAPE}))
    types = [torch.float32, torch.bfloat16] if HAS_VNNI else [torch.float32]
    rivals = {"int8": partial(our_pass, "int8"), "our f32": partial(our_pass, "dense")}
    rivals |= {
        str(kind): partial(harness.wall_seconds, bench_forward.TorchPeer(TOKENS, kind).run) for kind in types
    }
    seconds = harness.alternate(rivals, ROUNDS)
    for name, times in seconds.items():
        harness.note(name, harness.spread(times, " s"))
    harness.ratio("against our f32", seconds["int8"], seconds["our f32"], {"avx2": 1.8})
    fastest = min((seconds[str(kind)] for kind in types), key=min)
    harness.ratio("against PyTorch at its fastest type", seconds["int8"], fastest, 1.5 if HAS_VNNI else 2.0)


def against_imatrix() -> None:
    model, file = (
        whole.model("7b-block", whole.LLAMA_7B | {"vocab_size": 512}, 1),
        harness.SCRATCH / "block.gguf",
    )
    calibration, out = whole.calibration(4, TOKENS), harness.SCRATCH / "imatrix.gguf"
    whole.run("export", model, file, "--overwrite")
    theirs = [
        "-m",
        file,
        "-f",
        calibration[1],
        "-o",
        out,
        "-c",
        TOKENS,
        "--chunks",
        4,
        "--no-ppl",
        "-t",
        THREADS,
    ]
    ours = [
        "stats",
        model,
        harness.SCRATCH / "stats.gguf",
        *calibration,
        "--precision",
        "int8",
        "--overwrite",
    ]
    rivals = {
        "ours": lambda: whole.run(*ours).seconds,
        "theirs": partial(harness.wall_seconds, partial(llama_cpp.run, "llama-imatrix", *theirs)),
    }
    seconds = harness.alternate(rivals, 2)
    harness.ratio("against llama-imatrix on bf16", seconds["ours"], seconds["theirs"], 2.5)


if __name__ == "__main__":
    against_passes()
    if (
        "NOWAG_LLAMA_CPP" in os.environ
        and ("avx512" if "avx512f" in harness.cpu_field("flags") else "avx2") == harness.TIER
    ):
        against_imatrix()
    harness.finish()
