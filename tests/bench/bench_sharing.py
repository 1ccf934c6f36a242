"""The memory of four ranks on one node against one rank, on a 7B-shaped block with short windows.

It is the largest sum of the ranks' proportional set sizes, which count a shared page once.
"""

import contextlib
import re
import time
from pathlib import Path

import harness
import whole

JOBS = {
    "NoWag-VQ": ["--iterations", 2],
    "Q4_K --refine": ["--type", "Q4_K", "--refine"],
}


def summed_pss(launcher: int, ranks: int) -> int:
    total = 0
    with contextlib.suppress(OSError, IndexError):  # they may have ended
        lists = Path(f"/proc/{launcher}/task").glob("*/children")
        for rank in "".join(path.read_text() for path in lists).split() if ranks > 1 else [launcher]:
            total += 1024 * int(re.findall(r"Pss: +(\d+)", Path(f"/proc/{rank}/smaps_rollup").read_text())[0])
    return total


def peak(model: Path, options: list[object], ranks: int) -> int:
    more = [*whole.calibration(4, 64), "--threads", 1, "--overwrite"]
    process, most = (
        whole.start("compress", model, harness.SCRATCH / "shared", *options, *more, ranks=ranks),
        0,
    )
    while process.poll() is None:
        most = max(most, summed_pss(process.pid, ranks))
        time.sleep(0.1)
    harness.check(f"the job on {ranks} ranks ends well", process.returncode == 0)
    return most


if __name__ == "__main__":
    model = whole.model("7b-block", whole.SMALL if harness.QUICK else whole.LLAMA_7B, 1)
    for name, options in JOBS.items():
        one, four = (peak(model, options, ranks) / whole.GIB for ranks in (1, 4))
        harness.limit(f"{name}: {four:.2f} GiB over {one:.2f}", four / one, 1.5, "x")
    harness.finish()
