"""`--method int --bits 4 --refine` against llm-compressor's GPTQ, by KL divergence from the dense model.

Both calibrate on the same windows, and transformers loads and scores both checkpoints. GPTQ runs with static
activation order, in f32, with its default and its calibrated choice of scales, and the better counts. Its
scores are kept in the user's cache.

  NOWAG_BENCH_MODEL   a folder, or a name to download (default: HuggingFaceTB/SmolLM2-135M-Instruct)
  NOWAG_BENCH_CALIB   the calibration text (default: C4, from ../shared)
  NOWAG_BENCH_TEXT    the text to score (default: WikiText-2, from ../shared)
  NOWAG_BENCH_GROUP   columns to a scale (default: 64)
"""

import hashlib
import inspect
import json
import os
from importlib.metadata import version
from pathlib import Path

import harness
import torch
from huggingface_hub import snapshot_download
from transformers import AutoModelForCausalLM, AutoTokenizer

TEXTS = harness.ROOT.parent / "shared" / "data" / "text"
MODEL = os.environ.get("NOWAG_BENCH_MODEL", "HuggingFaceTB/SmolLM2-135M-Instruct")
CALIB = os.environ.get("NOWAG_BENCH_CALIB", TEXTS / "c4" / "c4_validation_2k.jsonl")
TEXT = os.environ.get("NOWAG_BENCH_TEXT", TEXTS / "wikitext2" / "wiki.test.raw")
GROUP = int(os.environ.get("NOWAG_BENCH_GROUP", "64"))
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "nowag" / "gptq"

LENGTH = 512
SAMPLES, WINDOWS = (8, 2) if harness.QUICK else (32, 16)
OBSERVERS = ("imatrix_mse", "memoryless_minmax")[: 1 if harness.QUICK else None]
os.environ.setdefault("LLM_COMPRESSOR_LOG_LEVEL", "ERROR")  # it would log on stdout


def first_windows(model: Path, text: object, count: int) -> torch.Tensor:
    """Those that `--pick first` takes."""
    ids = harness.run_json(harness.NOWAG, "tokenize", model, "--text", text)
    return torch.tensor(ids[: count * LENGTH]).view(count, LENGTH)


@torch.no_grad()
def divergence(dense: Path, checkpoint: Path, windows: torch.Tensor) -> float:
    """The mean over the tokens, in nats."""
    models = [AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32) for path in (dense, checkpoint)]
    total = 0.0
    for window in windows:
        exact, found = (model(window[None], use_cache=False).logits[0].log_softmax(-1) for model in models)
        total += (exact.exp() * (exact - found)).sum(-1).mean().item()
    return total / len(windows)


def run_llm_compressor(model: Path, samples: torch.Tensor, recipe: object, folder: Path) -> None:
    from datasets import Dataset
    from llmcompressor import oneshot

    peer = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)
    rows = {"input_ids": samples.tolist(), "attention_mask": torch.ones_like(samples).tolist()}
    oneshot(
        model=peer,
        processor=AutoTokenizer.from_pretrained(model),
        dataset=Dataset.from_dict(rows),
        recipe=recipe,
        num_calibration_samples=len(samples),
        max_seq_length=LENGTH,
        shuffle_calibration_samples=False,
    )
    peer.save_pretrained(folder, save_compressed=True)


def run_gptq(model: Path, samples: torch.Tensor, observer: str) -> Path:
    from llmcompressor.modifiers.gptq import GPTQModifier

    weights = {"num_bits": 4, "type": "int", "symmetric": True, "strategy": "group", "group_size": GROUP}
    scheme = {"targets": ["Linear"], "weights": weights | {"observer": observer}}
    recipe = GPTQModifier(config_groups={"group_0": scheme}, ignore=["lm_head"], actorder="static")
    run_llm_compressor(model, samples, recipe, harness.SCRATCH / observer)
    return harness.SCRATCH / observer


def gptq_divergence(model: Path, samples: torch.Tensor, windows: torch.Tensor, observer: str) -> float:
    code = [inspect.getsource(function) for function in (run_llm_compressor, run_gptq, divergence)]
    inputs = [GROUP, observer, version("llmcompressor"), code, samples.tolist(), windows.tolist()]
    key = hashlib.sha256(json.dumps(inputs).encode())
    for path in [model / "config.json", *sorted(model.glob("*.safetensors"))]:
        key.update(hashlib.sha256(path.read_bytes()).digest())
    cached = CACHE / f"{key.hexdigest()[:32]}.json"
    if not cached.exists():
        score = divergence(model, run_gptq(model, samples, observer), windows)
        CACHE.mkdir(parents=True, exist_ok=True)
        cached.write_text(json.dumps(score))
    return float(json.loads(cached.read_text()))


def run_ours(model: Path) -> Path:
    store, checkpoint = harness.SCRATCH / "int4", harness.SCRATCH / "int4-checkpoint"
    method = ["--method", "int", "--bits", 4, "--group", GROUP, "--refine"]
    calibration = ["--calib", CALIB, "--samples", SAMPLES, "--seq-len", LENGTH, "--pick", "first"]
    common = ["--overwrite", "--json", "--quiet"]
    harness.run_json(harness.NOWAG, "compress", model, store, *method, *calibration, *common)
    harness.run_json(harness.NOWAG, "export", store, checkpoint, "--format", "compressed-tensors", *common)
    return checkpoint


def main() -> None:
    files = ["*.json", "*.safetensors", "merges.txt"]
    model = Path(MODEL if Path(MODEL).is_dir() else snapshot_download(MODEL, allow_patterns=files))
    samples, windows = first_windows(model, CALIB, SAMPLES), first_windows(model, TEXT, WINDOWS)
    harness.note(Path(MODEL).name, f"group {GROUP}, {SAMPLES} and {WINDOWS} windows of {LENGTH}")
    theirs = []
    for observer in OBSERVERS:
        theirs.append(gptq_divergence(model, samples, windows, observer))
        harness.note(f"KL divergence of GPTQ, {observer}", f"{theirs[-1]:.4f}")
    ours = divergence(model, run_ours(model), windows)
    harness.note("our KL divergence", f"{ours:.4f}")
    harness.limit("ours over the best of GPTQ", ours / min(theirs), 0.85, "x")
    harness.finish()


if __name__ == "__main__":
    main()
