"""Faults at exact moments, through fault_shim.c."""

import signal
import subprocess
from pathlib import Path


def build_shim(folder):
    """Returns a function that gives the environment for a fault."""
    library, source = Path(folder) / "shim.so", Path(__file__).with_name("fault_shim.c")
    subprocess.run(["cc", "-D_GNU_SOURCE", "-shared", "-fPIC", source, "-o", library, "-ldl"], check=True)
    return lambda kind, at, prefix: {
        "LD_PRELOAD": library,
        "FAULT": kind,
        "FAULT_AT": at,
        "FAULT_FOLDER": prefix,
    }


def kill_in_mid_block(program, fault, arguments, store):
    """Runs a job two checkpoints at a time, until it has a block's shard and is well into the next block."""
    checkpoint, seen = store / "nowag.checkpoint", set()
    for _ in range(200):
        killing = fault("published", 2, checkpoint)
        program(*arguments, "--checkpoint-every=0", env=killing, status=-signal.SIGKILL)
        if "block-0000.h5" in (store / "manifest.json").read_text():
            seen.add(checkpoint.read_bytes())
        if len(seen) == 2:
            assert not (store / "block-0001.h5").exists()
            return
    raise AssertionError("the job does not advance")
