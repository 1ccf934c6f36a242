"""Perplexity after calibrating in integers, over that after f32: NoWag-P at 50%, plain and --refine.

It calibrates on 16 windows of 512 tokens of WikiText-2's validation text, and scores 8 of its test text.

  NOWAG_BENCH_MODEL  a folder, or a name to download (default: GPT-2)
"""

import harness
import whole
from bench_gguf_quality import TEXTS, find_model

if __name__ == "__main__":
    model, store, texts = find_model(), harness.SCRATCH / "store", TEXTS / "wikitext2"
    job = [
        "--method",
        "prune",
        "--calib",
        texts / "wiki.valid.raw",
        "--samples",
        16,
        "--seq-len",
        512,
        "--pick",
        "first",
    ]
    for setting in ([], ["--refine"]):
        scores = []
        for precision in ("f32", "int8"):
            whole.run("compress", model, store, *job, *setting, "--precision", precision, "--overwrite")
            scoring = ["--text", texts / "wiki.test.raw", "--seq-len", 512, "--windows", 8]
            scores.append(whole.run("eval", store, *scoring).result["perplexity"])
        harness.limit(
            f"{setting or 'plain'}: {scores[1]:.2f} over {scores[0]:.2f}", scores[1] / scores[0], 1.01, "x"
        )
    harness.finish()
