"""Rounding a 7B-shaped block from saved statistics, against llama-quantize on the same two cores.

Both are whole commands, from files to files, by the wall clock. The embeddings and the head are tiny.
"""

import functools

import harness
import llama_cpp
import whole

TARGETS = {"Q4_K": 2.0, "IQ2_XS": 5.0}
ROUNDS = {"Q4_K": 3, "IQ2_XS": 1}  # the peer takes minutes over the second
THREADS = 2


def main() -> None:
    shape = whole.SMALL if harness.QUICK else whole.LLAMA_7B | {"vocab_size": 512}
    model = whole.model("rounding", shape, 1)
    statistics, dense = harness.SCRATCH / "rounding.imatrix.gguf", harness.SCRATCH / "rounding.gguf"
    whole.run("stats", model, statistics, *whole.calibration(2, 128), "--overwrite")
    whole.run("export", model, dense, "--overwrite")

    def ours(type_name: str) -> float:
        options = ["--type", type_name, "--stats", statistics, "--threads", THREADS, "--overwrite"]
        return whole.run("compress", model, harness.SCRATCH / "rounded", *options).seconds

    def theirs(type_name: str) -> float:
        tables = ["--token-embedding-type", "f16", "--output-tensor-type", "f16"]
        files = [dense, harness.SCRATCH / "rounded.gguf"]
        arguments = ["--pure", *tables, "--imatrix", statistics, *files, type_name, THREADS]
        return harness.wall_seconds(lambda: llama_cpp.run("llama-quantize", *arguments))

    for type_name, target in TARGETS.items():
        rivals = {rival.__name__: functools.partial(rival, type_name) for rival in (ours, theirs)}
        seconds = harness.alternate(rivals, ROUNDS[type_name])
        for name, times in seconds.items():
            harness.note(f"{type_name}, {name}", harness.spread(times, " s"))
        harness.ratio(f"{type_name} against llama-quantize", seconds["ours"], seconds["theirs"], target)
    harness.finish()


if __name__ == "__main__":
    main()
