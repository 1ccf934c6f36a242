"""`--scheme` with `--refine` against llm-compressor and mlx_lm.convert, by KL divergence.

Whatever calibrates does so on the same windows. Each side's folder is decoded to f32, and transformers scores
those weights on every token of the windows. The peers' scores are kept in the user's cache.

  NOWAG_BENCH_CASES     of NVFP4A16, MLX4 and MLX3, with commas between them (default: all)
  NOWAG_BENCH_RECIPES   llm-compressor's, of which the best counts: gptq or rtn, a colon and an observer, with
                        commas between them (default: RECIPES below)
  NOWAG_BENCH_WORK      a folder that keeps our stores and their scores. An unfinished store is resumed
  NOWAG_BENCH_MODEL     a folder, or a name to download (default: ibm-granite/granite-4.0-350m)
  NOWAG_BENCH_SAMPLES   windows of 512 tokens to calibrate on (default: 32)
  NOWAG_BENCH_WINDOWS   windows to score on (default: 16)
  NOWAG_BENCH_THREADS   of nowag (default: 2)
  NOWAG_BENCH_CALIB     the calibration text (default: C4, from ../shared)
  NOWAG_BENCH_TEXT      the text to score (default: WikiText-2, from ../shared)
"""

import functools
import inspect
import json
import os
import shutil
import statistics
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import harness
import numpy as np
import safetensors.torch
import torch
from bench_gptq import first_windows, run_llm_compressor
from peer import CALIB, LENGTH, TEXT, chosen, digest, find_model, make_store, manifest, nowag
from transformers import AutoModelForCausalLM

MOST = {"NVFP4A16": 0.75, "MLX4": 0.7, "MLX3": 0.7}  # of the best peer's divergence
RECIPES = "gptq:nvfp4_expanded_imatrix,gptq:imatrix_mse,gptq:memoryless_minmax,rtn:nvfp4_expanded_imatrix"
MLX_GROUP = 64
SAMPLES = int(os.environ.get("NOWAG_BENCH_SAMPLES", 8 if harness.QUICK else 32))
WINDOWS = int(os.environ.get("NOWAG_BENCH_WINDOWS", 2 if harness.QUICK else 16))
WORK = Path(os.environ.get("NOWAG_BENCH_WORK", harness.SCRATCH / f"schemes-{harness.TIER}"))
FP4_VALUES = torch.tensor([sign * size for sign in (1, -1) for size in (0, 0.5, 1, 1.5, 2, 3, 4, 6)])


class Decoded(NamedTuple):
    weights: dict[str, torch.Tensor]  # under transformers' names
    packing: dict[str, str]  # how each packed module is stored


class Score(NamedTuple):
    windows: list[float]  # each one's mean, in nats
    packing: dict[str, str]

    @property
    def mean(self) -> float:
        return statistics.mean(self.windows)

    def __str__(self) -> str:
        return f"{self.mean:.4f}, worst window {max(self.windows):.4f}"


def decode_nvfp4(folder: Path) -> Decoded:
    """compressed-tensors would round the weights to bf16, which harms only the peer's."""
    tensors, packing = {}, {}
    for file in folder.glob("*.safetensors"):
        tensors |= safetensors.torch.load_file(file)
    for module in [name.removesuffix(".weight_packed") for name in tensors if name.endswith("_packed")]:
        codes, scales, divisor = (
            tensors.pop(f"{module}.weight_{part}") for part in ("packed", "scale", "global_scale")
        )
        values = FP4_VALUES[torch.stack([codes & 15, codes >> 4], -1).long()].view(*scales.shape, 16)
        tensors[f"{module}.weight"] = (values * (scales.float() / divisor)[..., None]).flatten(1)
        packing[module] = f"{tuple(scales.shape)} {scales.dtype}"
    return Decoded(tensors, packing)


def decode_mlx(folder: Path) -> Decoded:
    import mlx.core as mx
    import mlx_lm.utils
    from mlx.utils import tree_flatten

    model, config = mlx_lm.utils.load_model(folder)
    arrays, packing = dict(tree_flatten(model.parameters())), {}
    for name, module in model.named_modules():
        if hasattr(module, "bits"):
            scales, biases = (
                arrays.pop(f"{name}.{part}").astype(mx.float32) for part in ("scales", "biases")
            )
            arrays[f"{name}.weight"] = mx.dequantize(
                module.weight, scales, biases, group_size=module.group_size, bits=module.bits
            )
            packing[name] = f"{module.bits} bits, group {module.group_size}, {module.scales.dtype.size} bytes"
    weights = {name: torch.from_numpy(np.array(array.astype(mx.float32))) for name, array in arrays.items()}
    if config["model_type"] == "granitemoehybrid":  # whose MLP mlx-lm has taken apart
        for block in [name.removesuffix("mlp.up_proj.weight") for name in weights if ".mlp.up_proj" in name]:
            gate, up, down = (
                weights.pop(f"{block}mlp.{kind}_proj.weight") for kind in ("gate", "up", "down")
            )
            weights[f"{block}shared_mlp.input_linear.weight"] = torch.cat([gate, up])
            weights[f"{block}shared_mlp.output_linear.weight"] = down
    return Decoded(weights, packing)


class Scorer:
    def __init__(self, model: Path) -> None:
        self.model, self.windows = model, first_windows(model, TEXT, WINDOWS)
        code = [inspect.getsource(part) for part in (Scorer, decode_nvfp4, decode_mlx)]
        self.key = digest(harness.model_identity(model), self.windows.tolist(), code)

    def load(self) -> torch.nn.Module:
        return AutoModelForCausalLM.from_pretrained(self.model, dtype=torch.float32)

    @staticmethod
    @torch.no_grad()
    def predict(model: torch.nn.Module, window: torch.Tensor) -> torch.Tensor:
        return model(window[None], use_cache=False).logits[0].log_softmax(-1)

    @functools.cached_property
    def exact(self) -> list[torch.Tensor]:
        dense = self.load()
        return [self.predict(dense, window) for window in self.windows]

    def score(self, decoded: Decoded) -> Score:
        model = self.load()
        missing, unexpected = model.load_state_dict(decoded.weights, strict=False)
        if unexpected or set(missing) - ({"lm_head.weight"} if model.config.tie_word_embeddings else set()):
            raise RuntimeError(f"the folder lacks {missing}, and has {unexpected} besides")
        divergences = [
            (exact.exp() * (exact - self.predict(model, window))).sum(-1).mean().item()
            for exact, window in zip(self.exact, self.windows, strict=True)
        ]
        return Score(divergences, decoded.packing)

    def kept(self, place: Path, job: object, scheme: str, make: Callable[[Path], object]) -> Score:
        """The score of the folder that `make` writes, unless `place` has that of the same job."""

        def measure(out: Path) -> None:
            folder = harness.SCRATCH / "scored"
            make(folder)
            decode = decode_mlx if scheme.startswith("MLX") else decode_nvfp4
            out.write_text(json.dumps(self.score(decode(folder))))
            shutil.rmtree(folder)

        file = harness.kept(place / f"{scheme}-{digest(self.key, job)}.json", measure)
        return Score(*json.loads(file.read_text()))


def run_recipe(model: Path, samples: torch.Tensor, recipe: str, folder: Path) -> None:
    from compressed_tensors.quantization import preset_name_to_scheme
    from llmcompressor.modifiers.gptq import GPTQModifier
    from llmcompressor.modifiers.quantization import QuantizationModifier

    method, observer = recipe.split(":")
    scheme = preset_name_to_scheme("NVFP4A16", ["Linear"])
    scheme.weights.observer = observer
    modifier = {"gptq": GPTQModifier, "rtn": QuantizationModifier}[method]
    run_llm_compressor(
        model, samples, modifier(config_groups={"group_0": scheme}, ignore=["lm_head"]), folder
    )


def run_convert(model: Path, bits: int, folder: Path) -> None:
    from mlx_lm import convert

    convert(str(model), folder, quantize=True, q_group_size=MLX_GROUP, q_bits=bits)


def score_peers(scorer: Scorer, scheme: str) -> list[Score]:
    runs: dict[str, functools.partial[None]] = {}
    if scheme.startswith("MLX"):
        runs["mlx_lm.convert"] = functools.partial(run_convert, scorer.model, int(scheme[3:]))
        job = [version("mlx-lm"), version("mlx"), MLX_GROUP, inspect.getsource(run_convert)]
    else:
        samples = first_windows(scorer.model, CALIB, SAMPLES)
        for recipe in os.environ.get("NOWAG_BENCH_RECIPES", RECIPES).split(","):
            runs[recipe] = functools.partial(run_recipe, scorer.model, samples, recipe)
        code = [inspect.getsource(function) for function in (run_recipe, run_llm_compressor)]
        job = [version("llmcompressor"), samples.tolist(), code]
    scores = []
    for name, run in runs.items():
        scores.append(scorer.kept(harness.CACHE / "schemes", [name, job], scheme, run))
        harness.note(f"{scheme}, {name}", str(scores[-1]))
    return scores


def score_ours(scorer: Scorer, scheme: str) -> Score:
    form, group = ("mlx", ["--group", MLX_GROUP]) if scheme.startswith("MLX") else ("compressed-tensors", [])
    precision = "int8" if scheme.startswith("MLX") else "f32"  # as llm-compressor calibrates
    identity = digest(harness.model_identity(scorer.model), CALIB.read_text(), SAMPLES)
    store = WORK / f"{scheme}-{precision}-{identity}"
    calibration = ["--calib", CALIB, "--samples", SAMPLES, "--seq-len", LENGTH, "--pick", "first"]
    options = ["--scheme", scheme, *group, "--refine", "--precision", precision, *calibration]
    make_store("compress", scorer.model, store, *options)
    return scorer.kept(
        WORK / "scores", manifest(store), scheme, lambda out: nowag("export", store, out, "--format", form)
    )


def main() -> None:
    name = os.environ.get("NOWAG_BENCH_MODEL", "ibm-granite/granite-4.0-350m")
    WORK.mkdir(parents=True, exist_ok=True)
    scorer = Scorer(find_model(name))
    harness.note(Path(name).name, f"{SAMPLES} and {WINDOWS} windows of {LENGTH}")
    for scheme in chosen("NOWAG_BENCH_CASES", list(MOST), list(MOST)):
        ours = score_ours(scorer, scheme)
        harness.note(f"{scheme}, ours", str(ours))
        best = min(score_peers(scorer, scheme), key=lambda score: score.mean)
        harness.check(f"{scheme}: the same tensors, packed alike", ours.packing == best.packing != {})
        harness.limit(f"{scheme}: ours over the best peer's", ours.mean / best.mean, MOST[scheme], "x")
    harness.finish()


if __name__ == "__main__":
    main()
