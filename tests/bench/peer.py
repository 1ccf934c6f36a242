"""llama-quantize as a peer in quality, and `llama-perplexity --kl-divergence` as the judge of both sides.

The dense GGUF, its logits, the importance matrices and the peer's scores are kept in the user's cache.
"""

import hashlib
import json
import os
import re
import statistics
import sys
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import gguf
import harness
import llama_cpp
from huggingface_hub import snapshot_download

TEXTS = harness.ROOT.parent / "shared" / "data" / "text"
CALIB = Path(os.environ.get("NOWAG_BENCH_CALIB", TEXTS / "c4" / "c4_validation_2k.jsonl"))
TEXT = Path(os.environ.get("NOWAG_BENCH_TEXT", TEXTS / "wikitext2" / "wiki.test.raw"))
LENGTH, THREADS = 512, int(os.environ.get("NOWAG_BENCH_THREADS", 2))
LARGEST_IN_F32 = 2 << 30  # bytes of a model's files; a larger one is scored in its own type


class Score(NamedTuple):
    """A file's KL divergence from the dense model, over the second half of each window."""

    mean: float
    error: float  # the standard error over tokens, as llama-perplexity gives it
    windows: list[float]
    types: dict[str, int]  # of the matrices and tables
    size: int

    def __str__(self) -> str:
        return f"{self.mean:.4f} ± {self.error:.4f}"

    def worst_over_median(self) -> float:
        return max(self.windows) / statistics.median(self.windows)


def nowag(*arguments: object) -> None:
    harness.run_json(harness.NOWAG, *arguments, "--overwrite", "--json", "--quiet", threads=THREADS)


def chosen(variable: str, known: list[str], default: list[str]) -> list[str]:
    names = os.environ[variable].split(",") if os.environ.get(variable) else default
    if not set(names) <= set(known):
        sys.exit(f"{variable} may name {', '.join(known)}")
    return names


def manifest(store: Path) -> dict[str, object]:
    path = store / "manifest.json"
    return json.loads(path.read_text()) if path.exists() else {}


def is_finished(store: Path) -> bool:
    return manifest(store).get("complete") is True


def make_store(command: str, source: Path, store: Path, *options: object) -> None:
    if not is_finished(store):
        harness.run_json(
            harness.NOWAG, command, source, store, *options, "--json", "--quiet", threads=THREADS
        )


def llama(name: str, *arguments: object) -> str:
    return llama_cpp.run(name, *arguments, threads=THREADS)


def digest(*inputs: object) -> str:
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:16]


def find_model(name: str) -> Path:
    files = ["*.json", "*.safetensors"]
    return Path(name if Path(name).is_dir() else snapshot_download(name, allow_patterns=files))


def first_text(path: Path, windows: int) -> str:
    """More than that many windows take, but not so much that tokenizing it is slow."""
    text = path.read_text()
    if path.suffix == ".jsonl":
        text = "\n\n".join(json.loads(line)["text"] for line in text.split("\n") if line)
    return text[: 8 * LENGTH * windows]


def matrix_types(file: Path) -> dict[str, int]:
    tensors = gguf.GGUFReader(file).tensors
    return {t.name: int(t.tensor_type) for t in tensors if len(t.shape) > 1 and "position" not in t.name}


def kept_score(path: Path, measure: Callable[[], Score]) -> Score:
    return Score(
        *json.loads(harness.kept(path, lambda out: out.write_text(json.dumps(measure()))).read_text())
    )


class Peer:
    """For one model, scored on the first windows of TEXT. Nothing is computed before it is needed."""

    def __init__(self, model: Path, windows: int) -> None:
        self.model, self.windows = model, windows
        text = first_text(TEXT, windows)
        version = re.findall("version.*", llama("llama-perplexity", "--version"))
        self.key = digest(harness.model_identity(model), text, windows, version)
        self.folder = harness.CACHE / "llama-quantize" / self.key
        self.text = self.kept("text.txt", lambda out: out.write_text(text))
        is_small = sum(path.stat().st_size for path in model.glob("*.safetensors")) <= LARGEST_IN_F32
        self.dense_type = ["--dtype", "f32"] if is_small else []

    def kept(self, name: str, make: Callable[[Path], object]) -> Path:
        return harness.kept(self.folder / name, make)

    def dense(self) -> Path:
        return self.kept("dense.gguf", lambda out: nowag("export", self.model, out, *self.dense_type))

    def perplexity(self, file: Path, logits: Path, *options: str) -> str:
        text = ["-f", self.text, "-c", LENGTH, "-b", LENGTH, "--chunks", self.windows, "-t", THREADS]
        return llama("llama-perplexity", "-m", file, *text, "--kl-divergence-base", logits, *options)

    def score(self, file: Path) -> Score:
        logits = self.kept("logits.bin", lambda out: self.perplexity(self.dense(), out))
        printed = self.perplexity(file, logits, "--kl-divergence")
        mean, error = map(float, re.findall(r"Mean +KLD: +(\S+) ± +(\S+)", printed)[0])
        # After each window it prints a row of means so far, of which the divergence is the third.
        rows = re.findall(r"^ *(\d+)(?: +\S+ ± +\S+){2} +(\S+) ±", printed, re.MULTILINE)
        if len(rows) != self.windows:
            raise RuntimeError(f"llama-perplexity scored {len(rows)} windows, not {self.windows}")
        sums = [0.0, *(int(count) * float(so_far) for count, so_far in rows)]
        windows = [after - before for before, after in pairwise(sums)]
        return Score(mean, error, windows, matrix_types(file), file.stat().st_size)

    def result(self, imatrix: Path | None, mix: str, options: Sequence[str] = ()) -> Score:
        """Of llama-quantize. The imatrix is from `kept`, under a name that tells its calibration."""

        def measure() -> Score:
            file = harness.SCRATCH / "theirs.gguf"
            weighing = ["--imatrix", imatrix] if imatrix else []
            llama("llama-quantize", *weighing, *options, self.dense(), file, mix, THREADS)
            score = self.score(file)
            file.unlink()
            return score

        return kept_score(self.folder / f"{mix}-{digest(imatrix and imatrix.name, options)}.json", measure)


def tables_in(type_name: str) -> list[str]:
    return ["--token-embedding-type", type_name, "--output-tensor-type", type_name]
