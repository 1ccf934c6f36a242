"""Memory and time at ten times the blocks and the samples, and two ranks against two jobs side by side."""

import time

import harness
import whole

PRUNE = ["--method", "prune"]
STORE = harness.SCRATCH / "growth"


def ten_times() -> None:
    few, many = whole.model("small-2", whole.SMALL, 2), whole.model("small-20", whole.SMALL, 20)
    options = [*PRUNE, "--overwrite", *whole.calibration(2, 256)]
    peaks = [whole.run("compress", model, STORE, *options, ranks=2).peak for model in (few, many)]
    harness.limit("peak memory, growth at ten times the blocks", 100 * (peaks[1] / peaks[0] - 1), 15, "%")

    budget = whole.run("plan", few, "--ranks", 2, *PRUNE, *whole.calibration(12, 512)).result[
        "peak_bytes_per_rank"
    ]
    options = [*PRUNE, "--overwrite", "--memory", f"{-(-budget // 2**20)}M"]
    runs = [
        whole.run("compress", few, STORE, *options, *whole.calibration(count, 512), ranks=2)
        for count in (12, 120)
    ]
    harness.limit("peak memory at ten times the samples", runs[1].peak / 2**20, budget / 2**20, " MiB")
    seconds = [run.result["seconds"]["calibrate"] for run in runs]
    harness.limit("calibration time at ten times the samples", seconds[1] / seconds[0], 11.5, "x")


def efficiency(name: str, shape: dict[str, object], blocks: int, samples: int) -> None:
    model = whole.model(name, shape, blocks)
    options = ["--overwrite", "--threads", 1, *whole.calibration(samples, 512)]

    def side_by_side() -> float:
        began = time.perf_counter()
        for process in [whole.start("compress", model, f"{STORE}-{job}", *options) for job in range(2)]:
            process.communicate()
            assert process.returncode == 0
        return (time.perf_counter() - began) / 2

    def together() -> float:
        return whole.run("compress", model, STORE, *options, ranks=2).seconds

    costs = harness.alternate({"together": together, "apart": side_by_side}, 1 if harness.QUICK else 2)
    harness.note(f"{name}: a VQ job on two ranks", harness.spread(costs["together"], " s"))
    harness.ratio("efficiency against two one-rank jobs side by side", costs["together"], costs["apart"], 0.9)


if __name__ == "__main__":
    ten_times()
    efficiency("small-2", whole.SMALL, 2, 32)
    efficiency("7b-block", whole.LLAMA_7B | {"vocab_size": 512}, 1, 8)
    harness.finish()
