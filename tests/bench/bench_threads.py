"""What would hold back many threads on a 70B-shaped block: the serial share, and each region's units of work.

Serial time is the main thread's CPU time outside parallel regions, files included. What comes before the
regions of the calibration is scaled to 128 windows. The whole is set against `plan`'s time on one thread.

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
    environment = harness.with_threads(2) | {"LD_PRELOAD": str(shim)}
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
    listing = subprocess.check_output(["nm", harness.NOWAG], text=True)
    names = {int(address, 16): name for address, name in re.findall(r"(\w+) [tT] (\S+)", listing)}
    return [(names.get(address, "the end"), *rest) for address, *rest in json.loads(printed.splitlines()[-1])]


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
        serial = sum(
            before * (128 / WINDOWS if PER_WINDOW.search(name) else 1) for name, _, before, _ in found
        )
        for name, inside, before, units in sorted(found, key=lambda region: -region[1] - 10 * region[2])[:12]:
            division = f"{units:.0f} units" if units else "static"
            harness.note(name, f"{inside:.2f} s, {division}; {before:.2f} s serial before it")
        total = whole.run("plan", model, *options, "--threads", 1).result["seconds"]
        harness.limit(f"{setting}: {serial:.1f} s of {total:.0f} are serial", 100 * serial / total, 0.5, "%")
    harness.finish()
