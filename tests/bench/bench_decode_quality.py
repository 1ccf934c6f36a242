"""The KL divergence of `generate --precision int8` from exact decoding of the same weights.

It is the mean over the first 256 tokens of WikiText-2's test text. The stores are calibrated on
4 windows of 512.

  NOWAG_BENCH_MODEL   a folder, or a name to download (default: GPT-2)
  NOWAG_BENCH_STORES  which of VQ, Q2_K and Q4_K, with commas between them
"""

import os
import subprocess
from pathlib import Path

import harness
import numpy as np
import whole
from bench_gguf_quality import TEXTS, find_model, first_text

TOKENS = 64 if harness.QUICK else 256
STORES = {"VQ": ["--method", "vq", "--iterations", 5], "Q2_K": ["--type", "Q2_K"], "Q4_K": ["--type", "Q4_K"]}


def log_probabilities(model: Path, precision: str, ids: list[int]) -> np.ndarray:
    command = [str(word) for word in (harness.program("logits"), model, precision, 1, *ids)]
    output = subprocess.check_output(command, env=harness.with_threads(2))
    logits = np.frombuffer(output, np.float32).reshape(len(ids), -1).astype(np.float64)
    logits -= logits.max(axis=1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(axis=1, keepdims=True))


def compare(label: str, first: np.ndarray, second: np.ndarray) -> None:
    divergence = (np.exp(first) * (first - second)).sum(axis=1).mean()
    agreement = (first.argmax(axis=1) == second.argmax(axis=1)).mean()
    harness.note(label, f"{divergence:.5f}, with the same likeliest token {agreement:.1%} of the time")


def main() -> None:
    model, texts = find_model(), TEXTS / "wikitext2"
    text, statistics, store = (harness.SCRATCH / name for name in ("scored.txt", "statistics.gguf", "store"))
    text.write_text(first_text(texts / "wiki.test.raw", 1))
    ids = harness.run_json(harness.NOWAG, "tokenize", model, "--text", text, "--quiet")[:TOKENS]
    windows = ["--calib", texts / "wiki.valid.raw", "--samples", 4, "--seq-len", 512]
    whole.run("stats", model, statistics, *windows, "--overwrite")
    dense = log_probabilities(model, "f32", ids)
    compare("dense, int8 from f32", dense, log_probabilities(model, "int8", ids))
    for name in os.environ.get("NOWAG_BENCH_STORES", ",".join(STORES)).split(","):
        whole.run("compress", model, store, "--stats", statistics, *STORES[name], "--overwrite")
        exact, rounded = (log_probabilities(store, precision, ids) for precision in ("f32", "int8"))
        compare(f"{name}, int8 from f32", exact, rounded)
        compare(f"{name}, f32 from the dense model", dense, exact)
        compare(f"{name}, int8 from the dense model", dense, rounded)
    harness.finish()


if __name__ == "__main__":
    main()
