"""Tokenizing with GPT-2's tokenizer is linear, and input past a limit is refused within a second."""

import resource
import subprocess
from pathlib import Path

import harness

SIZE = 200_000 if harness.QUICK else 1_000_000
PAST_LIMIT = 65 << 20


def seconds(model: Path, contents: bytes, status: int = 0) -> float:
    """The CPU time of a whole `nowag tokenize`."""
    path = harness.SCRATCH / "tokenizer-input"
    path.write_bytes(contents)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run = subprocess.run([harness.NOWAG, "tokenize", model, "--text", path], capture_output=True, check=False)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    path.unlink()
    if run.returncode != status:
        raise RuntimeError(f"exit status {run.returncode}: {run.stderr.decode()}")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    model = harness.gpt2()
    loading = min(seconds(model, b"") for _ in range(2))
    harness.note("starting, and loading the tokenizer", f"{loading:.2f} s")
    prose = b"".join(path.read_bytes() for path in sorted((harness.ROOT / "docs").glob("*.md")))
    for name, unit in {"prose": prose, "one word": b"a"}.items():
        text = unit * (SIZE // len(unit) + 1)
        short, long = seconds(model, text), seconds(model, text * 10)
        harness.note(name, f"{10 * len(text) / 1e6 / (long - loading):.1f} MB/s")
        harness.limit(f"{name}: ten times the text takes", long / short, 12, "x")
    for name, start in {"word": b"", "record": b'{"text": "'}.items():
        refusal = seconds(model, start + b"a" * PAST_LIMIT, status=2) - loading
        harness.limit(f"refusing a {name} past its limit", refusal, 1, " s")
    harness.finish()


if __name__ == "__main__":
    main()
