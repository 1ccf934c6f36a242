"""Our GGUF files against llama-quantize's, by `llama-perplexity --kl-divergence` from the dense model.

Both calibrate on the first windows of one text, the head included, and give each tensor the same type.
llama.cpp's files and scores are kept in the user's cache.

  NOWAG_BENCH_MODEL     a folder, or a name to download, in place of the default cases
  NOWAG_BENCH_SAMPLES   windows of 512 tokens to calibrate that model on (default: 32)
  NOWAG_BENCH_WINDOWS   windows to score it on, each by its second half (default: 16)
  NOWAG_BENCH_MIXES     which mixes, with commas between them (default: Q2_K)
  NOWAG_BENCH_SETTINGS  refine (the default), plain, or both with a comma between them
  NOWAG_BENCH_PRECISION of our calibration (default: f32)
  NOWAG_BENCH_THREADS   of every program (default: 2)
  NOWAG_BENCH_CALIB     the calibration text, plain or JSON Lines (default: C4, from ../shared)
  NOWAG_BENCH_TEXT      the plain text to score (default: WikiText-2, from ../shared)
"""

import os
from pathlib import Path
from typing import NamedTuple

import harness
from peer import CALIB, LENGTH, THREADS, Peer, digest, find_model, first_text, llama, nowag, tables_in

MODEL = os.environ.get("NOWAG_BENCH_MODEL")
SETTINGS = os.environ.get("NOWAG_BENCH_SETTINGS", "refine").split(",")
SAMPLES = int(os.environ.get("NOWAG_BENCH_SAMPLES", 8 if harness.QUICK else 32))
WINDOWS = int(os.environ.get("NOWAG_BENCH_WINDOWS", 4 if harness.QUICK else 16))
PRECISION = os.environ.get("NOWAG_BENCH_PRECISION", "f32")


class Case(NamedTuple):
    model: str
    samples: int
    windows: int


# The last has fewer tokens than its widest matrices have columns, which is the worst case that we know.
USUAL_CASES = [
    Case("openai-community/gpt2", SAMPLES, WINDOWS),
    Case("HuggingFaceTB/SmolLM2-135M", 16, 8),
    Case("HuggingFaceTB/SmolLM2-360M", 4, 4),
]
CASES = [Case(MODEL, SAMPLES, WINDOWS)] if MODEL else USUAL_CASES[: 1 if harness.QUICK else None]

REFINED_TARGETS = {"IQ2_XS": 0.6, "Q2_K": 0.6, "Q3_K_M": 0.75, "Q4_K_M": 0.75}
TARGETS_WITH_EXPERTS = {"Q2_K": 0.7}
MIXES = os.environ.get("NOWAG_BENCH_MIXES", "Q2_K").split(",")


def calibrate_peer(model: Path, calib: Path, samples: int, out: Path) -> None:
    windows = ["-c", LENGTH, "--chunks", samples, "--no-ppl", "--process-output"]
    stored = harness.SCRATCH / "stored.gguf"
    nowag("export", model, stored)
    llama("llama-imatrix", "-m", stored, "-f", calib, "-o", out, *windows, "-t", THREADS)


def compare(case: Case) -> None:
    model = find_model(case.model)
    harness.note(Path(case.model).name, f"{case.samples} and {case.windows} windows of {LENGTH}")
    peer = Peer(model, case.windows)
    text = first_text(CALIB, case.samples)
    key = digest(text, case.samples)
    calib = peer.kept(f"calib-{key}.txt", lambda out: out.write_text(text))
    imatrix = peer.kept(f"imatrix-{key}.gguf", lambda out: calibrate_peer(model, calib, case.samples, out))
    calibration = ["--calib", calib, "--samples", case.samples, "--seq-len", LENGTH, "--pick", "first"]
    calibration += ["--precision", PRECISION]
    store, file = harness.SCRATCH / "store", harness.SCRATCH / "ours.gguf"
    sources = {"refine": ["--refine", *calibration]}
    if "plain" in SETTINGS:
        sources["plain"] = [
            "--stats",
            peer.kept(f"ours-{PRECISION}-{key}.gguf", lambda out: nowag("stats", model, out, *calibration)),
        ]
    if "gpt2" in case.model:
        floor = peer.result(None, "Q8_0", [*tables_in("q6_K"), "--tensor-type", "blk=f16"])
        harness.note("a Q6_K head alone, by llama-quantize", f"{floor.mean:.4f}")
    for mix in MIXES:
        theirs = peer.result(imatrix, mix)
        harness.note(f"{mix}, llama-quantize", str(theirs))
        for setting in SETTINGS:
            nowag("compress", model, store, "--mix", mix, *sources[setting])
            nowag("export", store, file)
            ours = peer.score(file)
            if ours.types != theirs.types:
                harness.check(f"{mix}, {setting}: the same tensor types", False)
            targets = (
                TARGETS_WITH_EXPERTS if any("_exps" in name for name in theirs.types) else REFINED_TARGETS
            )
            most = targets.get(mix, 1) if setting == "refine" else 1
            harness.limit(f"{mix}, {setting}: {ours}, over theirs", ours.mean / theirs.mean, most, "x")


if __name__ == "__main__":
    for each in CASES:
        compare(each)
    harness.finish()
