"""What --refine costs on a 7B-shaped block, scaled to the paper's 128 windows of 4096 tokens."""

import harness
import whole

LENGTH = 256 if harness.QUICK else 4096
WINDOWS, FOLLOWED = 128, 32


def phases(*options: object) -> tuple[float, float]:
    """Seconds that depend on the windows, and those that do not."""
    seconds = whole.run(
        "compress", MODEL, harness.SCRATCH / "refined", "--overwrite", "--threads", 2, *options
    ).result["seconds"]
    return seconds["calibrate"], seconds["total"] - seconds["calibrate"]


if __name__ == "__main__":
    SHAPE = (whole.SMALL if harness.QUICK else whole.LLAMA_7B) | {"vocab_size": 512}
    MODEL = whole.model("7b-block", SHAPE, 1)
    # A model's last block skips a product on each stream. For the plain run, and for the followed stream, the
    # time of those is added back at the plain run's own rate.
    hidden, wide = SHAPE["hidden_size"], SHAPE["intermediate_size"]
    measured = 4 * hidden**2 + 2 * hidden * wide + hidden * LENGTH
    window, plain_rest = phases(*whole.calibration(1, LENGTH))
    product = window * hidden * wide / measured
    plain = WINDOWS * (window + product) + plain_rest

    # One rule that matches a small matrix calibrates in full, yet leaves little to compress.
    job = harness.SCRATCH / "one-matrix.yaml"
    job.write_text(
        "method: dense\nmatrices:\n- {match: '*.k_proj.*', method: vq, refine: true, iterations: 0}\n"
    )
    followed, refined_rest = phases(*whole.calibration(1, LENGTH), "--refine")
    both, _ = phases(*whole.calibration(2, LENGTH), "--job", job, "--refine-samples", 1)
    other, followed = both - followed, followed + 3 * product
    refined = FOLLOWED * followed + (WINDOWS - FOLLOWED) * other + refined_rest
    harness.note(
        "a window: plain, followed, not followed", f"{window + product:.1f}, {followed:.1f}, {other:.1f} s"
    )
    harness.note("the rest: plain, refined", f"{plain_rest:.0f}, {refined_rest:.0f} s")
    harness.limit("VQ with --refine over VQ without, at 128 windows", refined / plain, 2.5, "x")
    harness.finish()
