"""KL divergence under --allocate, over that of one setting for all at the same size. Both use --refine.

It calibrates on C4 in integers, and scores WikiText-2's test text with `nowag eval --against`.

  NOWAG_BENCH_MODEL    a folder, or a name to download (default: GPT-2)
  NOWAG_BENCH_CASES    mixes and sparsities, with commas between them
  NOWAG_BENCH_SAMPLES  windows of 512 tokens to calibrate on (default: 16)
"""

import os

import harness
import whole
from bench_gguf_quality import CALIB, TEXT, find_model

CASES = os.environ.get("NOWAG_BENCH_CASES", "IQ2_XS,Q2_K,Q3_K_M,0.5,0.6").split(",")
SAMPLES = int(os.environ.get("NOWAG_BENCH_SAMPLES", 4 if harness.QUICK else 16))
CALIBRATION = ["--calib", CALIB, "--samples", SAMPLES, "--seq-len", 512, "--pick=first", "--precision=int8"]
MODEL, STORE, FILE = find_model(), harness.SCRATCH / "store", harness.SCRATCH / "model.gguf"


def divergence(*options: object) -> float:
    whole.run("compress", MODEL, STORE, *CALIBRATION, "--refine", *options, "--overwrite")
    scoring = ["--text", TEXT, "--seq-len", 512, "--windows", 6, "--against", MODEL]
    return float(whole.run("eval", STORE, *scoring).result["kl"])


def gguf_bytes() -> int:
    whole.run("export", STORE, FILE, "--overwrite")
    return FILE.stat().st_size


if __name__ == "__main__":
    for case in CASES:
        if case.startswith("0."):
            pruning = ["--method=prune", "--sparsity", case]
            uniform, chosen, most = divergence(*pruning), divergence(*pruning, "--allocate"), 0.9
        else:
            uniform, size = divergence("--mix", case), gguf_bytes()
            chosen, most = divergence("--method=gguf", "--target-size", size), 0.8
            share = gguf_bytes() / size
            harness.check(f"{case}: the file over its target of {size}", 0.99 <= share <= 1, f"{share:.4f}")
        harness.limit(f"{case}: {chosen:.4f} over {uniform:.4f}", chosen / uniform, most, "x")
    harness.finish()
