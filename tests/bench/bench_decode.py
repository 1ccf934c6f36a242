"""`generate --precision int8` on 7B-shaped blocks and two threads, against llama-bench.

The head is tiny, so that the blocks are what is timed. Together they are several times the size of a cache.
Both sides leave out loading, and spare a prompt the last block's MLP, which here is a sixth of the work.
Of its two kinds of attention, llama.cpp gets the better.

  NOWAG_BENCH_THREADS  of each side (default: 2)
  NOWAG_BENCH_STORES   which of VQ, Q2_K, Q4_K and IQ2_XS, with commas between them
"""

import functools
import json
import os
from pathlib import Path

import harness
import llama_cpp
import whole

BLOCKS, ROUNDS = (1, 3) if harness.QUICK else (4, 5)
THREADS, TOKENS, PROMPT = int(os.environ.get("NOWAG_BENCH_THREADS", 2)), 32, 32
# For each of our stores, the type in llama.cpp's file, and the targets for decoding and for a prompt.
CONTESTS = {
    "VQ": ("IQ2_XS", 1.0, 1.0),
    "Q2_K": ("Q2_K", 0.8, None),
    "Q4_K": ("Q4_K", 0.8, None),
    "IQ2_XS": ("IQ2_XS", None, None),
}


def store(name: str) -> Path:
    path, statistics = harness.SCRATCH / f"decode-{name}", harness.SCRATCH / "decode.imatrix.gguf"
    model = whole.model("decode", whole.LLAMA_7B | {"vocab_size": 512}, BLOCKS)
    if not statistics.exists():
        whole.run("stats", model, statistics, *whole.calibration(1, 32))
    if not path.exists():
        method = ["--method", "vq", "--iterations", 1] if name == "VQ" else ["--type", name]
        whole.run("compress", model, path, "--stats", statistics, *method)
    return path


def gguf(name: str) -> Path:
    path = harness.SCRATCH / f"decode-{name}.gguf"
    if not path.exists():
        whole.run("export", store(name), path)
    return path


def ours(model: Path, prompt: bool, precision: str = "int8") -> float:
    """Seconds a token."""
    text, tokens = ("a" * PROMPT, 1) if prompt else ("a", TOKENS)
    options = ["--prompt", text, "--tokens", tokens, "--threads", THREADS, "--precision", precision]
    result = whole.run("generate", model, *options).result
    assert result["tokens"] == tokens
    if prompt:
        return float(result["prompt_seconds"] / (result["prompt_tokens"] - 1))
    return float(1 / result["tokens_per_second"])


def theirs(file: Path, prompt: bool) -> float:
    work = ["-p", PROMPT, "-n", 0] if prompt else ["-p", 0, "-n", TOKENS]
    printed = llama_cpp.run(
        "llama-bench", "-m", file, *work, "-t", THREADS, "-fa", "0,1", "-r", 1, "-o", "jsonl"
    )
    return min(1 / float(json.loads(line)["avg_ts"]) for line in printed.splitlines() if line.startswith("{"))


def main() -> None:
    for name in os.environ.get("NOWAG_BENCH_STORES", ",".join(CONTESTS)).split(","):
        peer, *targets = CONTESTS[name]
        model, file = store(name), gguf(peer)
        for prompt, target in zip((False, True), targets, strict=True):
            rivals = {
                "ours": functools.partial(ours, model, prompt),
                "theirs": functools.partial(theirs, file, prompt),
            }
            if name == "VQ":
                rivals["f32"] = functools.partial(ours, model, prompt, "f32")
            seconds = harness.alternate(rivals, 2 * ROUNDS - 1 if prompt else ROUNDS)
            label = f"{name}, {'a prompt' if prompt else 'decoding'}"
            for rival, times in seconds.items():
                each = [1000 * time / BLOCKS for time in times]
                harness.note(f"{label}, {rival}: a token and block", harness.spread(each, " ms"))
            harness.ratio(f"{label} against {peer}", seconds["ours"], seconds["theirs"], target)
            if "f32" in seconds:
                harness.ratio(f"{label} in f32, against {peer}", seconds["f32"], seconds["theirs"], target)
    harness.finish()


if __name__ == "__main__":
    main()
