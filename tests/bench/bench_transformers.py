"""Packed folders in transformers against the dense model, on two blocks of Llama-2-7B's shape.

The vocabulary is small, since a full head would outweigh two blocks as it does not outweigh 32.
"""

import importlib
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import harness
import torch
import transformers
import whole

PACKAGE = harness.ROOT / "src" / "python"
os.environ["NOWAG_LAYERS_LIBRARY"] = str(harness.BUILD / "src" / "python" / "libnowag_layers.so")
sys.path.insert(0, str(PACKAGE))
importlib.import_module("nowag")

Model = transformers.PreTrainedModel
THREADS, TOKENS, WINDOW = int(os.environ.get("NOWAG_BENCH_THREADS", 2)), 8, 512
ROUNDS = 2 if harness.QUICK else 3
# The codebook's quality costs no time here, so K-means stops at once.
RECIPES = {
    "2-bit": ["--iterations", 1, "--init", "random"],
    "2:4": ["--method", "prune", "--sparsity", "2:4"],
}
TYPES = {"f32": torch.float32, "bf16": torch.bfloat16, "f16": torch.float16}

# The libraries' own memory is taken by a first load of a tiny folder.
LOADING = """
import re, sys, nowag, torch, transformers
def status(key):
    return 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])
before = status("VmRSS")
model = transformers.AutoModelForCausalLM.from_pretrained(sys.argv[2])
loaded = status("VmHWM")
model.generate(torch.ones(1, 1, dtype=torch.long), max_new_tokens=2)
print(loaded - before, status("VmRSS") - before)
"""


def packed(source: Path, name: str, options: list[object]) -> Path:
    store, folder = harness.SCRATCH / "store", harness.SCRATCH / f"packed-{name}"
    if not (folder / "config.json").exists():
        whole.run("compress", source, store, "--overwrite", *options, *whole.calibration(1, 64))
        whole.run("export", store, folder, "--format", "nowag")
    return folder


def load(folder: Path, dtype: torch.dtype) -> Model:
    return transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=dtype)


def decode(model: Model) -> float:
    prompt = torch.ones(1, 1, dtype=torch.long)
    return harness.wall_seconds(
        lambda: model.generate(prompt, min_new_tokens=TOKENS, max_new_tokens=TOKENS, do_sample=False)
    )


def score(model: Model) -> float:
    return harness.wall_seconds(lambda: model(torch.arange(WINDOW)[None]))


def best(rivals: dict[str, Model], work: Callable[[Model], float], rounds: int) -> dict[str, float]:
    times = harness.alternate({name: partial(work, model) for name, model in rivals.items()}, rounds)
    return {name: min(seconds) for name, seconds in times.items()}


if __name__ == "__main__":
    torch.set_num_threads(THREADS)
    torch.set_grad_enabled(False)
    transformers.logging.disable_progress_bar()
    source = whole.model("7b-2-small-head", whole.LLAMA_7B | {"vocab_size": 512}, 2)
    folders = {name: packed(source, name, options) for name, options in RECIPES.items()}
    tiny = packed(
        whole.model("small-1", whole.SMALL | {"hidden_size": 96, "intermediate_size": 96}, 1),
        "tiny",
        ["--dim", 2],
    )
    for name, folder in folders.items():
        size = sum(path.stat().st_size for path in folder.iterdir())
        printed = subprocess.check_output(
            [sys.executable, "-c", LOADING, tiny, folder], cwd=PACKAGE, stderr=subprocess.DEVNULL
        )
        loading, decoding = (int(word) / size for word in printed.split())
        harness.limit(f"{name}: memory to load, over the folder's size", loading, 1.3, "x")
        harness.note(f"{name}: memory after decoding", f"{decoding:.2f}x")
    dense = {f"dense {name}": load(source, dtype) for name, dtype in TYPES.items()}
    ours = {name: load(folder, torch.bfloat16) for name, folder in folders.items()}
    decoding = best(dense | ours, decode, 2 * ROUNDS)
    harness.note(
        "tokens a second", ", ".join(f"{name} {TOKENS / seconds:.1f}" for name, seconds in decoding.items())
    )
    wide = {name: load(folder, torch.float32) for name, folder in folders.items()}
    scoring = best({"dense": dense["dense f32"]} | wide, score, ROUNDS)
    for name in RECIPES:
        for label, ratio, least in (
            (
                "decoding, over the fastest dense type",
                min(decoding[each] for each in dense) / decoding[name],
                1,
            ),
            ("a window in f32, over the dense model", scoring["dense"] / scoring[name], 0.7),
        ):
            harness.check(f"{name}: {label}", ratio >= least, f"{ratio:.2f}x, at least {least}x")
    harness.finish()
