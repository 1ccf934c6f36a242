"""What --refine costs on a 7B-shaped block, scaled to the paper's 128 windows of 4096 tokens.

With NOWAG_BENCH_RELEASE, the program of version 0.1.0, it compares --precision int8 with that instead, and
gives what measuring for a target size adds.
"""

import os
from pathlib import Path

import harness
import whole

LENGTH = 256 if harness.QUICK else 4096
WINDOWS, FOLLOWED, MEASURED = 128, 32, 4
SHAPE = (whole.SMALL if harness.QUICK else whole.LLAMA_7B) | {"vocab_size": 512}


def phases(*options: object) -> tuple[float, float]:
    """Seconds that depend on the windows, and those that do not."""
    model, store = whole.model("7b-block", SHAPE, 1), harness.SCRATCH / "refined"
    seconds = whole.run("compress", model, store, "--overwrite", "--threads", 2, *options).result["seconds"]
    return seconds["calibrate"], seconds["total"] - seconds["calibrate"]


def whole_jobs(label: str, *options: object, plain_too: bool = False) -> tuple[float, float]:
    """Seconds without --refine and with it."""
    # A model's last block skips a product on each stream. For the plain run, and for the followed stream, the
    # time of those is added back at the plain run's own rate.
    hidden, wide = SHAPE["hidden_size"], SHAPE["intermediate_size"]
    measured = 4 * hidden**2 + 2 * hidden * wide + hidden * LENGTH
    window, plain_rest = phases(
        *whole.calibration(1, LENGTH), *options, "--method", "vq" if plain_too else "prune"
    )
    product = window * hidden * wide / measured

    # One rule that matches a small matrix calibrates in full, yet leaves little to compress.
    job = harness.SCRATCH / "one-matrix.yaml"
    job.write_text(
        "method: dense\nmatrices:\n- {match: '*.k_proj.*', method: vq, refine: true, iterations: 0}\n"
    )
    followed, rest = phases(*whole.calibration(1, LENGTH), *options, "--refine")
    both, _ = phases(*whole.calibration(2, LENGTH), *options, "--job", job, "--refine-samples", 1)
    other, followed = both - followed, followed + 3 * product
    harness.note(
        f"{label}: a plain, a followed and another window; the rest",
        f"{window + product:.1f}, {followed:.1f}, {other:.1f}; {rest:.0f} s",
    )
    return WINDOWS * (window + product) + plain_rest, FOLLOWED * followed + (
        WINDOWS - FOLLOWED
    ) * other + rest


def measuring() -> float:
    """Seconds of measuring and choosing."""
    model, store = whole.model("7b-block", SHAPE, 1), harness.SCRATCH / "allocated"
    options = ["--method=prune", "--allocate", "--precision=int8", *whole.calibration(1, LENGTH)]
    return MEASURED * float(whole.run("compress", model, store, *options).result["seconds"]["allocate"])


if __name__ == "__main__":
    if release := os.environ.get("NOWAG_BENCH_RELEASE"):
        ours = whole_jobs("int8", "--precision", "int8")[1]
        added = measuring()
        harness.limit(f"a target size adds {added:.0f} s to {ours:.0f}", added / ours, 0.25, "x")
        harness.NOWAG = Path(release)
        harness.ratio("--refine in integers, against the release", [ours], [whole_jobs("0.1.0")[1]], 1.8)
    else:
        plain, refined = whole_jobs("f32", plain_too=True)
        harness.limit("VQ with --refine over VQ without, at 128 windows", refined / plain, 2.5, "x")
    harness.finish()
