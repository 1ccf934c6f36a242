"""Whether a compressed model keeps the attention sink of its dense model, and gains no false one.

As a program: sinks.py DENSE TEXT COMPRESSED... A token's size is the largest length of its hidden state
after any block, which tests/bench/states.c measures in f32. The user's cache keeps the dense sizes.
"""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

import harness

FIRST_TOKENS = 400  # the text's first different ones
LEAD = 7  # tokens of the text before a special token in its middle
LOST, FALSE = 0.5, 5  # of the dense model's size
TEXT_BYTES = 20_000


def special_tokens(model: Path) -> dict[int, str]:
    added = json.loads((model / "tokenizer.json").read_text())["added_tokens"]
    return {token["id"]: token["content"] for token in added if token["special"]}


def sizes(model: Path, sequences: str, threads: int) -> list[float]:
    command = [harness.program("states"), model]
    printed = subprocess.check_output(command, input=sequences, text=True, env=harness.with_threads(threads))
    return [float(line) for line in printed.split()]


class Probe:
    def __init__(self, dense: Path, text: Path, threads: int) -> None:
        start = harness.SCRATCH / "start.txt"
        start.write_text(text.read_text()[:TEXT_BYTES])
        ids = harness.run_json(harness.NOWAG, "tokenize", dense, "--text", start)
        self.special, self.threads = special_tokens(dense), threads
        ordinary = [token for token in ids if token not in self.special]
        self.first = list(dict.fromkeys(ordinary))[:FIRST_TOKENS]
        sequences = [[token] for token in [*self.first, *self.special]]
        sequences += [[*ordinary[:LEAD], token] for token in self.special]
        self.sequences = "".join(" ".join(map(str, sequence)) + "\n" for sequence in sequences)
        key = hashlib.sha256(json.dumps([harness.model_identity(dense), self.sequences]).encode()).hexdigest()
        path = harness.kept(
            harness.CACHE / "sinks" / f"{key[:16]}.json",
            lambda out: out.write_text(json.dumps(sizes(dense, self.sequences, threads))),
        )
        self.dense: list[float] = json.loads(path.read_text())

    def check(self, label: str, model: Path) -> None:
        own = sizes(model, self.sequences, self.threads)
        ratios = [size / dense for size, dense in zip(own, self.dense, strict=True)]
        first, special = ratios[: len(self.first)], ratios[len(self.first) :]
        lost = 100 * sum(ratio < LOST for ratio in first) / len(first)
        text = f"{lost:.2f}% of {len(first)} (the least keeps {min(first):.2f}), under 1%"
        harness.check(f"{label}: first tokens that lose the sink", lost < 1, text)
        names = list(self.special.values())
        for place, found in (("first", special[: len(names)]), ("in the middle", special[len(names) :])):
            if not found:
                continue
            false = sum(ratio > FALSE for ratio in found)
            most, name = max(zip(found, names, strict=True))
            text = f"{false} of {len(found)} over {FALSE}x (the most is {most:.2f}x, {name!r})"
            harness.check(f"{label}: false sinks, special tokens {place}", false == 0, text)
            shrunk = sum(ratio < LOST for ratio in found)
            harness.note(f"{label}: special tokens {place} under {LOST}x", f"{shrunk} of {len(found)}")


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit("usage: sinks.py DENSE TEXT COMPRESSED...")
    probe = Probe(Path(sys.argv[1]), Path(sys.argv[2]), threads=1)
    for name in sys.argv[3:]:
        probe.check(Path(name).name, Path(name))
    harness.finish()
