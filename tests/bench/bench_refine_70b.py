"""The memory of --refine on the widest matrix of a 70B-shaped block, 8192 x 28672, on two ranks.

NOWAG_BENCH_METHODS  vq, gguf, or both with a comma between them (the default)
"""

import os

import harness
import whole

METHODS = {"vq": "dim: 4, iterations: 1", "gguf": "type: Q4_K"}

if __name__ == "__main__":
    model = whole.model(
        "70b-block", (whole.SMALL if harness.QUICK else whole.LLAMA_70B) | {"vocab_size": 512}, 1
    )
    job = harness.SCRATCH / "widest.yaml"
    for method in os.environ.get("NOWAG_BENCH_METHODS", ",".join(METHODS)).split(","):
        rule = f"match: '*.down_proj.*', method: {method}, refine: true, {METHODS[method]}"
        job.write_text(f"method: prune\nmatrices:\n- {{{rule}}}\n")
        # Short windows save time; the peak comes after the calibration, whatever their length.
        options = [*whole.calibration(2, 64), "--refine-samples", 1, "--job", job]
        whole.planned(f"the widest matrix, {method}", model, harness.SCRATCH / "widest", options, 12)
    harness.finish()
