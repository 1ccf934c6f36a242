"""Packed matrix-vector products on one core, beside the faster of our dense bf16 kernel and PyTorch's."""

import json
import statistics
import subprocess

import harness
import torch

ROWS, COLUMNS, ROUNDS = (8192, 8192, 15) if harness.QUICK else (28672, 8192, 31)
TARGETS = {"2:4": 1.3, "4:8": None, "unstructured": {"avx2": 1.0}, "VQ, d = 6": 1.0, "VQ, d = 7": None}
TARGETS |= {f"{name}, int8": None for name in ("dense", "VQ, d = 6", "VQ, d = 7", "Q2_K", "Q4_K")}
# Two bits of sixteen, and a little for the padding, the codebook and the scales: more on a smaller matrix.
VQ_PERCENT = 12.5 * (1.03 if harness.QUICK else 1.01)


def main() -> None:
    weights = torch.empty(ROWS, COLUMNS, dtype=torch.bfloat16).uniform_(-1, 1)
    x = torch.empty(COLUMNS, dtype=torch.bfloat16).uniform_(-1, 1)
    peers = {
        "torch.mv": lambda: torch.mv(weights, x),
        "torch linear": lambda: torch.nn.functional.linear(x[None], weights),
    }
    command = [str(harness.program("matvec")), str(ROWS), str(COLUMNS)]
    seconds: dict[str, list[float]] = {}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as ours:
        assert ours.stdin and ours.stdout
        sizes = json.loads(ours.stdout.readline())
        for _ in range(ROUNDS):
            print(file=ours.stdin, flush=True)
            times = json.loads(ours.stdout.readline())
            times |= {name: harness.cpu_seconds(peer) for name, peer in peers.items()}
            for name, time in times.items():
                seconds.setdefault(name, []).append(time)

    for name, times in seconds.items():
        harness.note(f"{ROWS} x {COLUMNS}, {name}", harness.spread([1000 * time for time in times], " ms"))
    dense = min(["dense", *peers], key=lambda name: statistics.median(seconds[name]))
    for name, target in TARGETS.items():
        harness.ratio(f"{name} against {dense}", seconds[name], seconds[dense], target)
    for name in ("VQ, d = 6", "VQ, d = 7"):
        harness.limit(
            f"{name}, share of the dense memory", 100 * sizes[name] / sizes["dense"], VQ_PERCENT, "%"
        )
    harness.finish()


if __name__ == "__main__":
    main()
