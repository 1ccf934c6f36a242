"""Reading GGUF files, and running them in stock llama.cpp."""

import json
import math
import os
import re
import shutil
import subprocess
from pathlib import Path

import gguf


def keys(path):
    return {name: field.contents() for name, field in gguf.GGUFReader(path).fields.items()}


def tensors(path):
    return {tensor.name: tensor for tensor in gguf.GGUFReader(path).tensors}


def types(path):
    return {name: tensor.tensor_type.name for name, tensor in tensors(path).items()}


def values(tensor):
    return gguf.dequantize(tensor.data, tensor.tensor_type)


def change_json(path, **changes):
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | changes))


def second_half_perplexity(nowag, model, text, length, *options):
    """Ours, over the tokens that llama-perplexity scores in the first window."""

    def loss(tokens):
        window = ["--text", text, "--seq-len", tokens, "--windows=1", "--threads=1"]
        score = nowag.json("eval", model, *window, *options)
        return math.log(score["perplexity"]) * (tokens - 1)

    return math.exp((loss(length) - loss(length // 2 + 1)) / (length // 2 - 1))


class LlamaCpp:
    def __init__(self, folder):
        self.folder = folder

    @classmethod
    def find(cls):
        """None if it is not installed."""
        given = os.environ.get("NOWAG_LLAMA_CPP")
        program = shutil.which("llama-perplexity", path=given and f"{given}/bin{os.pathsep}{given}")
        assert program or not given, f"NOWAG_LLAMA_CPP is {given}, where there is no llama-perplexity"
        return program and cls(Path(program).parent)

    def __call__(self, program, *args):
        process = subprocess.run(
            [self.folder / f"llama-{program}", *map(str, args)],
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=600,
            check=False,
        )
        assert process.returncode == 0, process.stderr[-3000:]
        return process

    def perplexity(self, model, text, length):
        """Of the first window's second half, with keys and values in f32 as we keep them."""
        window = ["-c", length, "-b", length, "--chunks", 1]
        exact = ["-ctk", "f32", "-ctv", "f32", "-fa", "off"]
        # It prints from a thread that it does not wait for, so a short run may end without its last lines.
        for _ in range(20):
            process = self("perplexity", "-m", model, "-f", text, *window, *exact, "-t", 1, "--no-warmup")
            if found := re.search(r"(?:\[1\]|PPL = )([\d.]+)", process.stdout + process.stderr):
                return float(found[1])
        raise AssertionError(process.stderr[-3000:])

    def divergence(self, model, dense, text, logits, length, windows):
        """The mean KL divergence from `dense` and the perplexity. `logits` is a file for it to write."""
        options = ["-c", length, "-b", length, "--chunks", windows, "-t", 1, "--kl-divergence-base", logits]
        options += ["-ctk", "f32", "-ctv", "f32", "-fa", "off", "--no-warmup"]
        self("perplexity", "-m", dense, "-f", text, *options)
        for _ in range(20):
            process = self("perplexity", "-m", model, "--kl-divergence", *options)
            pattern = r"Mean PPL\(Q\) +: +([\d.]+).*Mean +KLD: +([\d.]+)"
            if found := re.search(pattern, process.stdout + process.stderr, re.DOTALL):
                return {"perplexity": float(found[1]), "kl": float(found[2])}
        raise AssertionError(process.stderr[-3000:])

    def tokenize(self, model, path):
        process = self("tokenize", "-m", model, "-f", path, "--ids", "--no-escape", "--log-disable")
        return json.loads(process.stdout.splitlines()[-1])
