"""Four mixes from one calibration against one, with a quarter of the windows followed.

The model is one block of 1024 by 4096, and its small vocabulary gives the tables as little of the time
as they have in a large model. Each side is a whole `nowag quantize`, with its exports and scores.
"""

import shutil
import statistics

import harness
import whole

MIXES = ["Q2_K", "Q3_K_M", "IQ4_XS", "Q4_K_M"]
SHAPE = whole.LLAMA_7B | {
    "hidden_size": 1024,
    "intermediate_size": 4096,
    "num_attention_heads": 8,
    "num_key_value_heads": 2,
    "vocab_size": 1024,
}
WINDOWS, LENGTH = (16, 512) if harness.QUICK else (64, 4096)

if __name__ == "__main__":
    model = whole.model("quantize", SHAPE, 1)
    options = [*whole.calibration(WINDOWS, LENGTH), "--refine-samples", WINDOWS // 4, "--windows", 2]
    seconds, divergences = {}, {}
    for quants in [*MIXES, ",".join(MIXES)]:
        folder = harness.SCRATCH / "shelf"
        command = [harness.NOWAG, "quantize", model, folder, "--quants", quants, *options]
        result = harness.run_json(*command, "--json", "--quiet", threads=2)
        shutil.rmtree(folder)
        seconds[quants], divergences[quants] = result["seconds"]["total"], [f["kl"] for f in result["files"]]
        harness.note(quants, f"{seconds[quants]:.1f} s")
    together = ",".join(MIXES)
    one = statistics.mean(seconds[mix] for mix in MIXES)
    harness.limit("four mixes, over the mean of one", seconds[together] / one, 2.4, "x")
    harness.note("over the quickest one", f"{seconds[together] / min(seconds.values()):.2f}x")
    for mix, shared in zip(MIXES, divergences[together], strict=True):
        harness.limit(
            f"{mix}: KL divergence, off that made alone", abs(shared / divergences[mix][0] - 1), 0.03
        )
    harness.finish()
