"""Makes release/: a statistics file and a half-done store, as version 0.1.0 left them. It is made only once.

Usage: PYTHONPATH=tests/support:tests/system python3 tests/golden/make_release.py PROGRAM_OF_0.1.0
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import faults
import synthetic
from conftest import Program
from stores import GOLDEN, digests, package

LLAMA = synthetic.TINY_LLAMA | {
    "hidden_size": 16,
    "intermediate_size": 28,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "max_position_embeddings": 32,
    "tie_word_embeddings": True,
    "vocab_size": 258,
}

nowag, store = Program(sys.argv[1]), Path("half-done")
with tempfile.TemporaryDirectory() as scratch:
    fault = faults.build_shim(scratch)
    os.chdir(GOLDEN / "release")  # the job file's paths are relative
    if store.exists():
        sys.exit("release/ is made already")
    synthetic.write_model(Path("model"), LLAMA)
    nowag("stats", "model", "stats.gguf", "--calib", "../text.txt", "--samples", 4, "--seq-len", 16)
    nowag("compress", "model", f"{scratch}/pruned", "--stats", "stats.gguf", "--method", "prune")
    pruned = package.Store(f"{scratch}/pruned")
    whole = nowag.json("compress", "model", f"{scratch}/whole", "--job", "job.yaml")
    expected = {
        "settings": whole["settings"],
        "encodings": {tensor["name"]: tensor["encoding"] for tensor in whole["tensors"]},
        "pruned_from_stats": digests({name: pruned.read(name) for name in pruned.tensors}),
    }
    Path("expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    faults.kill_in_mid_block(nowag, fault, ["compress", "model", store, "--job", "job.yaml"], store)
    for leftover in (store / "nowag.lock", *store.glob("*.partial")):
        leftover.unlink()
