"""What measuring and choosing add to a --refine job of 128 x 4096 tokens, scaled from a 7B-shaped block."""

import harness
import whole
from bench_refine import LENGTH, SHAPE, whole_jobs

WINDOWS = 4  # that are measured by default


if __name__ == "__main__":
    model, store = whole.model("7b-block", SHAPE, 1), harness.SCRATCH / "allocated"
    options = ["--method=prune", "--allocate", "--precision=int8", *whole.calibration(1, LENGTH)]
    window = whole.run("compress", model, store, *options).result["seconds"]["allocate"]
    job = whole_jobs("int8", "--precision=int8")[1]
    harness.limit(f"{WINDOWS} x {window:.0f} s, over a job of {job:.0f} s", WINDOWS * window / job, 0.25, "x")
    harness.finish()
