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

import hashlib
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import gguf
import harness
import llama_cpp
from huggingface_hub import snapshot_download

TEXTS = harness.ROOT.parent / "shared" / "data" / "text"
MODEL = os.environ.get("NOWAG_BENCH_MODEL")
CALIB = Path(os.environ.get("NOWAG_BENCH_CALIB", TEXTS / "c4" / "c4_validation_2k.jsonl"))
TEXT = Path(os.environ.get("NOWAG_BENCH_TEXT", TEXTS / "wikitext2" / "wiki.test.raw"))
SETTINGS = os.environ.get("NOWAG_BENCH_SETTINGS", "refine").split(",")
SAMPLES = int(os.environ.get("NOWAG_BENCH_SAMPLES", 8 if harness.QUICK else 32))
WINDOWS = int(os.environ.get("NOWAG_BENCH_WINDOWS", 4 if harness.QUICK else 16))
PRECISION = os.environ.get("NOWAG_BENCH_PRECISION", "f32")
LENGTH, THREADS = 512, int(os.environ.get("NOWAG_BENCH_THREADS", 2))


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
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "nowag" / "llama-quantize"


def nowag(*arguments: object) -> None:
    harness.run_json(harness.NOWAG, *arguments, "--overwrite", "--json", "--quiet", threads=THREADS)


def first_text(path: Path, windows: int) -> str:
    """More than that many windows take, but not so much that tokenizing it is slow."""
    text = path.read_text()
    if path.suffix == ".jsonl":
        text = "\n\n".join(json.loads(line)["text"] for line in text.split("\n") if line)
    return text[: 8 * LENGTH * windows]


class Peer:
    def __init__(self, model: Path, case: Case) -> None:
        self.case = case
        texts = {"calib.txt": first_text(CALIB, case.samples), "text.txt": first_text(TEXT, case.windows)}
        sizes = [path.stat().st_size for path in sorted(model.glob("*.safetensors"))]
        version = llama_cpp.run("llama-perplexity", "--version")
        inputs = [(model / "config.json").read_text(), sizes, texts, re.findall("version.*", version)]
        self.folder = CACHE / hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:16]
        self.folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            (self.folder / name).write_text(text)
        self.model, self.calib = model, self.folder / "calib.txt"
        self.dense = self.kept("dense.gguf", lambda out: nowag("export", model, out, "--dtype", "f32"))
        self.imatrix = self.kept("imatrix.gguf", self.calibrate)
        self.logits = self.kept("logits.bin", lambda out: self.perplexity(self.dense, out))

    def kept(self, name: str, make: Callable[[Path], object]) -> Path:
        path = self.folder / name
        if not path.exists():
            make(self.folder / f"new-{name}")
            (self.folder / f"new-{name}").rename(path)
        return path

    def calibrate(self, out: Path) -> None:
        windows = ["-c", LENGTH, "--chunks", self.case.samples, "--no-ppl", "--process-output"]
        stored = harness.SCRATCH / "stored.gguf"
        nowag("export", self.model, stored)
        llama_cpp.run("llama-imatrix", "-m", stored, "-f", self.calib, "-o", out, *windows, "-t", THREADS)

    def perplexity(self, model: Path, logits: Path, *options: str) -> str:
        text = ["-f", self.folder / "text.txt", "-c", LENGTH, "--chunks", self.case.windows, "-t", THREADS]
        return llama_cpp.run("llama-perplexity", "-m", model, *text, "--kl-divergence-base", logits, *options)

    def divergence(self, model: Path) -> list[float]:
        """The mean, and its standard error."""
        printed = self.perplexity(model, self.logits, "--kl-divergence")
        return [float(number) for number in re.findall(r"Mean +KLD: +(\S+) ± +(\S+)", printed)[0]]

    def result(self, mix: str) -> tuple[list[float], dict[str, int]]:
        def make(out: Path) -> None:
            file = harness.SCRATCH / "theirs.gguf"
            llama_cpp.run("llama-quantize", "--imatrix", self.imatrix, self.dense, file, mix, THREADS)
            out.write_text(json.dumps([self.divergence(file), matrix_types(file)]))

        divergence, types = json.loads(self.kept(f"{mix}.json", make).read_text())
        return divergence, types

    def floor(self, head_type: str) -> float:
        """With the head alone quantized."""

        def make(out: Path) -> None:
            file = harness.SCRATCH / "theirs.gguf"
            tables = ["--token-embedding-type", head_type, "--output-tensor-type", head_type]
            exact = ["--tensor-type", "blk=f16"]
            llama_cpp.run("llama-quantize", *tables, *exact, self.dense, file, "Q8_0", THREADS)
            out.write_text(json.dumps(self.divergence(file)[0]))

        return float(json.loads(self.kept(f"floor-{head_type}.json", make).read_text()))


def matrix_types(file: Path) -> dict[str, int]:
    tensors = gguf.GGUFReader(file).tensors
    return {t.name: int(t.tensor_type) for t in tensors if len(t.shape) > 1 and "position" not in t.name}


def find_model(name: str) -> Path:
    files = ["*.json", "*.safetensors"]
    return Path(name if Path(name).is_dir() else snapshot_download(name, allow_patterns=files))


def compare(case: Case) -> None:
    model = find_model(case.model)
    harness.note(Path(case.model).name, f"{case.samples} and {case.windows} windows of {LENGTH}")
    peer = Peer(model, case)
    calibration = ["--calib", peer.calib, "--samples", case.samples, "--seq-len", LENGTH, "--pick", "first"]
    calibration += ["--precision", PRECISION]
    store, file = harness.SCRATCH / "store", harness.SCRATCH / "ours.gguf"
    sources = {"refine": ["--refine", *calibration]}
    if "plain" in SETTINGS:
        sources["plain"] = [
            "--stats",
            peer.kept(f"ours-{PRECISION}.gguf", lambda out: nowag("stats", model, out, *calibration)),
        ]
    if "gpt2" in case.model:
        harness.note("a Q6_K head alone, by llama-quantize", f"{peer.floor('q6_K'):.4f}")
    for mix in MIXES:
        theirs, types = peer.result(mix)
        harness.note(f"{mix}, llama-quantize", "{:.4f} ± {:.4f}".format(*theirs))
        for setting in SETTINGS:
            nowag("compress", model, store, "--mix", mix, *sources[setting])
            nowag("export", store, file)
            ours = peer.divergence(file)
            if matrix_types(file) != types:
                harness.check(f"{mix}, {setting}: the same tensor types", False)
            label = "{}, {}: {:.4f} ± {:.4f}, over theirs".format(mix, setting, *ours)
            targets = TARGETS_WITH_EXPERTS if any("_exps" in name for name in types) else REFINED_TARGETS
            harness.limit(label, ours[0] / theirs[0], targets.get(mix, 1) if setting == "refine" else 1, "x")


if __name__ == "__main__":
    for each in CASES:
        compare(each)
    harness.finish()
