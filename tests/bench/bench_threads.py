"""What would hold back many threads on a 70B-shaped block: the serial share, and each region's units of work.

Serial time is the main thread's CPU time outside parallel regions, files included. The regions of the
calibration, and the serial time between them, are scaled to 128 windows.

  NOWAG_BENCH_SETTINGS  plain, refine, or both with a comma between them (the default)
"""

import json
import os
import re
import subprocess
from dataclasses import dataclass

import harness
import whole

WINDOWS, PRECISION = 2, ["--precision", "int8"]
SETTINGS = {"plain": ["--type", "Q4_K"], "refine": ["--type", "Q4_K", "--refine"]}
PER_WINDOW = re.compile(
    "copy|finite|norm_forward|residual|nw_panels|attention|run\\.|round_columns|rounded|fold|aim_and|rotat"
)


@dataclass
class Region:
    earlier: str  # the function of the region before it
    name: str
    inside: float
    before: float  # serial seconds
    units: float

    def scales(self) -> tuple[float, float]:
        """Of the time inside it and before it. A matrix is read, once, after the last one's check."""
        repeats = 128 / WINDOWS if PER_WINDOW.search(self.name) else 1
        reads = "finite" in self.earlier and re.search("finite|copy", self.name)
        return repeats, repeats if PER_WINDOW.search(self.earlier) and not reads else 1


def regions(*arguments: object) -> list[Region]:
    shim = harness.SCRATCH / "serial.so"
    source = harness.ROOT / "tests" / "bench" / "serial.c"
    subprocess.run(["cc", "-D_GNU_SOURCE", "-O2", "-shared", "-fPIC", source, "-o", shim], check=True)
    command = [str(word) for word in (harness.NOWAG, *arguments, "--threads", 2, "--quiet", "--overwrite")]
    listing = subprocess.check_output(["nm", harness.NOWAG], text=True)
    names = {int(address, 16): name for address, name in re.findall(r"(\w+) [tT] (\S+)", listing)}
    environment = harness.with_threads(2) | {"LD_PRELOAD": str(shim)}
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
    return [
        Region(names.get(earlier, "the start"), names.get(address, "the end"), *rest)
        for earlier, address, *rest in json.loads(printed.splitlines()[-1])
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
        for region in found:
            inside, before = region.scales()
            region.inside, region.before = 2 * inside * region.inside, before * region.before
        serial = sum(region.before for region in found)
        total = serial + sum(region.inside for region in found)
        for region in sorted(found, key=lambda region: -region.inside)[:10]:
            harness.note(
                region.name,
                f"{region.inside:.0f} s, " + (f"{region.units:.0f} units" if region.units else "static"),
            )
        for region in sorted(found, key=lambda region: -region.before)[:12]:
            harness.note(f"{region.earlier} to {region.name}", f"{region.before:.1f} s serial")
        harness.limit(f"{setting}: {serial:.1f} s of {total:.0f} are serial", 100 * serial / total, 0.5, "%")
    harness.finish()
