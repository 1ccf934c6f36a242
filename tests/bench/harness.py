"""What the benchmarks share. As a program, runs each script named once for each tier, with peers capped.

A benchmark times rivals with `alternate`, reports with `ratio`, `limit` and `check`, and ends with `finish`.
It starts on one thread; `with_threads` gives the environment for a child process that needs more.
"""

import hashlib
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("NOWAG_BENCH_BUILD", ROOT / "build"))
SCRATCH = Path(os.environ["NOWAG_BENCH_SCRATCH"])  # shared by all benchmarks and tiers of one run
NOWAG = BUILD / "nowag"
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "nowag"  # of what peers give
QUICK = os.environ.get("NOWAG_BENCH_QUICK") == "1"
TIER = os.environ.get("NOWAG_KERNELS", "")

TIER_FLAGS = {
    "avx512": {"avx512f", "avx512bw", "avx512dq", "avx512vl"},
    "avx2": {"avx2", "fma", "f16c", "bmi2"},
    "reference": set(),
}
PEER_CAPS = {
    "avx2": {
        "ATEN_CPU_CAPABILITY": "avx2",
        "FAISS_OPT_LEVEL": "avx2",
        "FAISS_SIMD_LEVEL": "AVX2",
        "MKL_ENABLE_INSTRUCTIONS": "AVX2",
        "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
        "ONEDNN_MAX_CPU_ISA": "AVX2",
        "OPENBLAS_CORETYPE": "Haswell",
    }
}

Target = float | Mapping[str, float] | None  # a mapping is by tier
Name = TypeVar("Name")
failures: list[str] = []


def cpu_field(name: str) -> str:
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    return next((value.strip() for key, _, value in lines if key.strip() == name), "")


def has_vnni() -> bool:
    return TIER == "avx512" and "avx512_vnni" in cpu_field("flags").split()


def with_threads(threads: int) -> dict[str, str]:
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    return dict(os.environ) | dict.fromkeys(names, str(threads))


def program(name: str) -> Path:
    """Something that tests/bench/meson.build builds."""
    return BUILD / "tests" / "bench" / name


def run_json(*command: object, threads: int = 1) -> Any:
    words = [str(word) for word in command]
    return json.loads(subprocess.check_output(words, env=with_threads(threads)))


def gpt2() -> Path:
    """The folder of the real GPT-2, downloaded once."""
    return Path(subprocess.check_output([ROOT / "jobs" / "get-gpt2"], text=True).strip())


def model_identity(model: Path) -> list[object]:
    """Enough of a folder to tell it from other models, in the keys of the cache."""
    sizes = [path.stat().st_size for path in sorted(model.glob("*.safetensors"))]
    return [(model / "config.json").read_text(), sizes]


def kept(path: Path, make: Callable[[Path], object]) -> Path:
    """Makes a file unless an earlier run has. It takes its name only once it is whole."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_name(f"new-{os.getpid()}-{path.name}")
        make(unfinished)
        unfinished.rename(path)
    return path


def kept_seconds(job: object, measure: Callable[[], float]) -> float:
    """A peer's time for a job, which is measured once for each kind of CPU and each tier."""
    key = json.dumps([job, TIER, [cpu_field(name) for name in ("model name", "cpu family", "model")]])
    path = CACHE / "seconds" / hashlib.sha256(key.encode()).hexdigest()[:16]
    return float(kept(path, lambda new: new.write_text(str(measure()))).read_text())


def cpu_seconds(work: Callable[[], object]) -> float:
    """For work on one core of this process, which a busy machine disturbs less than the wall clock."""
    start = time.process_time()
    work()
    return time.process_time() - start


def wall_seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def alternate(rivals: Mapping[Name, Callable[[], float]], rounds: int) -> dict[Name, list[float]]:
    """Calls each rival in turn, so that all meet the same noise. A rival returns its own cost."""
    costs: dict[Name, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, rival in rivals.items():
            costs[name].append(rival())
    return costs


def note(label: str, text: str) -> None:
    print(f"  {label:<58} {text}", flush=True)


def check(label: str, passed: bool, text: str = "") -> None:
    note(label, f"{text}  {'met' if passed else 'MISSED'}".strip())
    if not passed:
        failures.append(label)


def spread(values: Sequence[float], unit: str = "") -> str:
    """The median and the range."""
    middle = statistics.median(values)
    digits = 0 if middle >= 100 else 1 if middle >= 10 else 2
    return f"{middle:.{digits}f}{unit} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def ratio(label: str, ours: Sequence[float], peer: Sequence[float], target: Target = None) -> None:
    """How many times as fast we are, round by round. The median must reach the target."""
    ratios = [theirs / own for own, theirs in zip(ours, peer, strict=True)]
    least = target.get(TIER) if isinstance(target, Mapping) else target
    if least is None:
        note(label, spread(ratios, "x"))
    else:
        check(label, statistics.median(ratios) >= least, f"{spread(ratios, 'x')}, target {least:g}x")


def limit(label: str, value: float, most: float, unit: str = "") -> None:
    check(label, value <= most, f"{value:.5g}{unit}, at most {most:g}{unit}")


def finish() -> None:
    sys.exit(1 if failures else 0)


def tiers() -> list[str]:
    flags = set(cpu_field("flags").split())
    present = [tier for tier, needed in TIER_FLAGS.items() if needed <= flags]
    if TIER and TIER not in present:
        print(f"NOWAG_KERNELS is {TIER}, but this CPU has {', '.join(present)}", file=sys.stderr)
        sys.exit(2)
    return [TIER] if TIER else present[:-1] or present


def main() -> None:
    print(f"{cpu_field('model name') or platform.machine()}, {len(os.sched_getaffinity(0))} cores")
    print("Figures are medians, with the range over the rounds." + (" Quick run." if QUICK else ""))
    # Some machines pin OpenBLAS to old kernels, which would hold the peers back.
    pins = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {name: value for name, value in with_threads(1).items() if name not in pins}
    for script in sys.argv[1:]:
        for tier in tiers():
            title = f"{Path(script).stem.removeprefix('bench_')} on {tier}"
            print(f"\n{title}", flush=True)
            capped = environment | PEER_CAPS.get(tier, {}) | {"NOWAG_KERNELS": tier}
            if subprocess.run([sys.executable, script], env=capped, check=False).returncode != 0:
                failures.append(title)
    print(f"\nMissed or failed: {', '.join(failures)}" if failures else "\nEvery target was met.")
    finish()


if __name__ == "__main__":
    main()
