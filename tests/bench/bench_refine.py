"""A whole Q2_K job with --refine in integers, against the same job at commit c4f9f02, in CPU seconds.

The model is one block with about a 7B's proportions at 4096 tokens, in which attention is a tenth of the
products. Its head is compressed too, since the earlier program would otherwise stop short of the block's end.
That program is built from the history once, and kept in the cache. Its time is not kept, since CPU seconds
move by a tenth with the machine's load.
"""

import subprocess
from functools import partial
from pathlib import Path

import harness
import whole

EARLIER = "c4f9f02"
LENGTH, WINDOWS, ROUNDS = (512, 8, 1) if harness.QUICK else (4096, 64, 3)
SHAPE = whole.LLAMA | {
    "hidden_size": 1024,
    "intermediate_size": 3072,
    "num_attention_heads": 2,
    "head_dim": 128,
    "vocab_size": 512,
}
OPTIONS = ["--type=Q2_K", "--head=Q8_0", "--refine", f"--refine-samples={WINDOWS // 4}", "--precision=int8"]


def build_earlier(program: Path) -> None:
    source = harness.SCRATCH / EARLIER
    source.mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "-C", harness.ROOT, "archive", EARLIER])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    for command in (["meson", "setup", "build", "-Dtests=disabled"], ["ninja", "-C", "build", "nowag"]):
        subprocess.run(command, cwd=source, stdout=subprocess.DEVNULL, check=True)
    program.write_bytes((source / "build" / "nowag").read_bytes())
    program.chmod(0o755)


def job_seconds(name: str, program: Path) -> float:
    """Each program has its own store, since the earlier one will not overwrite files new to it."""
    model, store = whole.model("scaled-block", SHAPE, 1), harness.SCRATCH / f"refined-{name}"
    arguments = [model, store, "--overwrite", "--threads=1", *whole.calibration(WINDOWS, LENGTH), *OPTIONS]
    return whole.run("compress", *arguments, program=program).cpu_seconds


if __name__ == "__main__":
    earlier = harness.kept(harness.CACHE / EARLIER / "nowag", build_earlier)
    programs = {EARLIER: earlier, "ours": harness.NOWAG}
    rivals = {name: partial(job_seconds, name, path) for name, path in programs.items()}
    seconds = harness.alternate(rivals, ROUNDS)
    for name, times in seconds.items():
        harness.note(f"{name}: {WINDOWS} windows of {LENGTH} tokens", harness.spread(times, " s"))
    harness.ratio(f"against {EARLIER}", seconds["ours"], seconds[EARLIER], 1.4 if harness.has_vnni() else 1.2)
    harness.finish()
