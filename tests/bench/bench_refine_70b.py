"""The memory of --refine on the widest matrix of a 70B-shaped block, 8192 x 28672, on two ranks."""

import harness
import whole

if __name__ == "__main__":
    model = whole.model(
        "70b-block", (whole.SMALL if harness.QUICK else whole.LLAMA_70B) | {"vocab_size": 512}, 1
    )
    job = harness.SCRATCH / "widest.yaml"
    job.write_text(
        "method: prune\nmatrices:\n"
        "- {match: '*.down_proj.*', method: vq, refine: true, dim: 4, iterations: 1}\n"
    )
    # Short windows save time; the peak comes after the calibration, whatever their length.
    options = [*whole.calibration(2, 64), "--refine-samples", 1, "--job", job]
    whole.planned("the widest matrix", model, harness.SCRATCH / "widest", options, 12)
    harness.finish()
