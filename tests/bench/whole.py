"""Whole jobs on models of real shapes and random weights."""

import importlib
import json
import math
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import harness
import numpy as np

sys.path.insert(0, str(harness.ROOT / "tests" / "support"))
synthetic = importlib.import_module("synthetic")

GIB = 2**30
LLAMA = {"model_type": "llama", "max_position_embeddings": 4096, "vocab_size": 32000}
LLAMA_7B = LLAMA | {"hidden_size": 4096, "intermediate_size": 11008, "num_attention_heads": 32}
LLAMA_70B = LLAMA | {
    "hidden_size": 8192,
    "intermediate_size": 28672,
    "num_attention_heads": 64,
    "num_key_value_heads": 8,
}
SMALL = LLAMA | {"hidden_size": 768, "intermediate_size": 2048, "num_attention_heads": 12, "vocab_size": 512}
MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-n"]


def tensor_shapes(config: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    if config["model_type"] != "qwen3_moe":
        return dict(synthetic.llama_shapes(config))
    expert = config | {"model_type": "qwen3", "intermediate_size": config["moe_intermediate_size"]}
    shapes = {}
    for name, size in synthetic.llama_shapes(expert).items():
        block, is_mlp, module = name.partition(".mlp.")
        if is_mlp:
            shapes[f"{block}.mlp.gate.weight"] = (config["num_experts"], config["hidden_size"])
            shapes |= {
                f"{block}.mlp.experts.{index}.{module}": size for index in range(config["num_experts"])
            }
        else:
            shapes[name] = size
    return shapes


def model(name: str, shape: dict[str, Any], blocks: int) -> Path:
    """bf16 weights, cut from one pool of random numbers at random places, which is quick at any size."""
    folder = harness.SCRATCH / name
    if (folder / "config.json").exists():
        return folder
    folder.mkdir(exist_ok=True)
    config = shape | {"num_hidden_layers": blocks, "torch_dtype": "bfloat16"}
    shapes = tensor_shapes(config)
    random, piece = np.random.default_rng(0), 1 << 22
    pool = synthetic.narrow(
        random.standard_normal(4 * piece, np.float32) * shape["hidden_size"] ** -0.5, "bf16"
    )
    with open(folder / "model.safetensors", "wb") as file:
        file.write(synthetic.safetensors_header({key: ("bf16", size) for key, size in shapes.items()}))
        for size in shapes.values():
            if len(size) == 1:
                file.write(synthetic.narrow(np.ones(size, np.float32), "bf16"))
            for left in range(math.prod(size), 0, -piece) if len(size) == 2 else []:
                start = random.integers(3 * piece)
                file.write(pool[start : start + min(left, piece)])
    synthetic.write_tokenizer(folder)
    (folder / "config.json").write_text(json.dumps(config))
    return folder


def calibration(samples: int, length: int) -> list[object]:
    path = harness.SCRATCH / "text.txt"
    if not path.exists():
        synthetic.write_text(path, words=100000)
    return ["--calib", path, "--samples", samples, "--seq-len", length]


@dataclass
class Run:
    result: Any
    seconds: float
    peak: int  # resident bytes of the largest rank
    cpu_seconds: float


def start(*arguments: object, ranks: int = 1, program: Path | None = None) -> subprocess.Popen[bytes]:
    launcher = [*MPIRUN, str(ranks)] if ranks > 1 else []
    command = [*launcher, str(program or harness.NOWAG), *map(str, arguments), "--json", "--quiet"]
    return subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, env=harness.with_threads(2)
    )


def run(*arguments: object, ranks: int = 1, program: Path | None = None) -> Run:
    began = time.perf_counter()
    process = start(*arguments, ranks=ranks, program=program)
    assert process.stdout
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode != 0:
        sys.exit(f"nowag {arguments[0]} ended with status {process.returncode}")
    result = json.loads(output)
    # The kernel's figure also counts this script, as it was when it forked.
    peak = (
        result["peak_bytes_per_rank"]
        if "complete" in result and "ranks" in result
        else usage.ru_maxrss * 1024
    )
    return Run(result, time.perf_counter() - began, peak, usage.ru_utime + usage.ru_stime)


def within(label: str, job: Run, most_gib: float) -> None:
    harness.note(f"{label}: time", f"{job.seconds:.0f} s")
    harness.limit(f"{label}: peak memory a rank", job.peak / GIB, most_gib, " GiB")


def planned(label: str, source: Path, store: Path, options: list[object], most_gib: float) -> Run:
    """Compresses on two ranks, and holds the plan to what happened."""
    plan = run("plan", source, "--ranks", 2, *options).result
    job = run("compress", source, store, "--overwrite", *options, ranks=2)
    within(label, job, most_gib)
    phases = (f"{name} {seconds:.0f}" for name, seconds in job.result["seconds"].items() if seconds >= 1)
    harness.note(f"{label}: seconds by phase", ", ".join(phases))
    harness.note(
        f"{label}: as planned",
        ", ".join(f"{name} {seconds:.0f}" for name, seconds in plan["phase_seconds"].items()),
    )
    memory, seconds = plan["peak_bytes_per_rank"] / job.peak, plan["seconds"] / job.seconds
    harness.check(
        f"{label}: planned over measured memory", 1 <= memory <= 1.5, f"{memory:.2f}, from 1 to 1.5"
    )
    harness.check(
        f"{label}: planned over measured time", 0.7 <= seconds <= 1.3, f"{seconds:.2f}, from 0.7 to 1.3"
    )
    return job
