"""What would hold back many threads on a 70B-shaped block: the serial share, and each region's units of work.

Serial time is the main thread's CPU time outside parallel regions, files included. From the first window on,
the regions of the calibration and what comes before them are scaled to 128 windows.

  NOWAG_BENCH_SETTINGS  plain, refine, or both with a comma between them (the default)
"""

import json
import os
import re
import subprocess

import harness
import whole

WINDOWS, PRECISION = 2, ["--precision", "int8"]
SETTINGS = {"plain": ["--type", "Q4_K"], "refine": ["--type", "Q4_K", "--refine"]}
PER_WINDOW = re.compile(
    "copy|finite|norm_forward|residual|panels|attention|run\\.|round_columns|rounded|fold|aim_and|rotat"
)


def regions(*arguments: object) -> list[tuple[str, float, float, float]]:
    """Each one's function, its seconds, the serial seconds before it, and its units."""
    shim = harness.SCRATCH / "serial.so"
    source = harness.ROOT / "tests" / "bench" / "serial.c"
    subprocess.run(["cc", "-D_GNU_SOURCE", "-O2", "-shared", "-fPIC", source, "-o", shim], check=True)
    command = [str(word) for word in (harness.NOWAG, *arguments, "--threads", 2, "--quiet", "--overwrite")]
    listing = subprocess.check_output(["nm", harness.NOWAG], text=True)
    names = {int(address, 16): name for address, name in re.findall(r"(\w+) [tT] (\S+)", listing)}
    first = next(address for address, name in names.items() if name == "nw_norm_forward._omp_fn.0")
    environment = harness.with_threads(2) | {"LD_PRELOAD": str(shim), "FIRST_REGION": str(first)}
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
    return [
        (names.get(address, "the start and the end"), *rest)
        for address, *rest in json.loads(printed.splitlines()[-1])
    ]


if __name__ == "__main__":
    model = whole.model(
        "70b-block", (whole.SMALL if harness.QUICK else whole.LLAMA_70B) | {"vocab_size": 512}, 1
    )
    for setting in os.environ.get("NOWAG_BENCH_SETTINGS", "plain,refine").split(","):
        options = [*SETTINGS[setting], *PRECISION]
        found = regions(
            "compress",
            model,
            harness.SCRATCH / "store",
            *options,
            *whole.calibration(WINDOWS, 4096),
            "--refine-samples",
            1,
        )
        scales = {name: 128 / WINDOWS if PER_WINDOW.search(name) else 1 for name, *_ in found}
        serial = sum(before * scales[name] for name, _, before, _ in found)
        total = serial + sum(2 * inside * scales[name] for name, inside, _, _ in found)
        for name, inside, before, units in sorted(found, key=lambda region: -region[1] - 10 * region[2])[:12]:
            division = f"{units:.0f} units" if units else "static"
            harness.note(name, f"{inside:.2f} s, {division}; {before:.2f} s serial before it")
        harness.limit(f"{setting}: {serial:.1f} s of {total:.0f} are serial", 100 * serial / total, 0.5, "%")
    harness.finish()
