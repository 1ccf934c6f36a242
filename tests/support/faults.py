"""Faults at exact moments, through fault_shim.c."""

import json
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
    """Runs a job a few checkpoints at a time, until it has a shard and has gone on within a later block."""
    checkpoint, before = store / "nowag.checkpoint", None
    for _ in range(200):
        program(*arguments, "--checkpoint-every=0", env=fault("kill", 3, checkpoint), status=-signal.SIGKILL)
        shards = len(json.loads((store / "manifest.json").read_text())["shards"])
        now = (shards, checkpoint.read_bytes() if checkpoint.exists() else None)
        if shards > 0 and before and before[0] == shards and before[1] != now[1]:
            return
        before = now
    raise AssertionError("the job does not advance")
