"""A block of Qwen3.5-35B-A3B and one of gpt-oss-20b in MXFP4, at true shapes: memory against the plan."""

import json
import math
from pathlib import Path
from typing import Any

import harness
import numpy as np
import whole

Layouts = dict[str, tuple[str, tuple[int, ...]]]
COMMON: dict[str, Any] = {"num_hidden_layers": 1, "vocab_size": 512, "dtype": "bfloat16"}
QWEN = COMMON | {"model_type": "qwen3_5_moe_text", "num_experts": 16 if harness.QUICK else 256}
GPT_OSS = COMMON | {"model_type": "gpt_oss", "num_local_experts": 4 if harness.QUICK else 32}
GPT_OSS |= {"quantization_config": {"quant_method": "mxfp4"}}


def with_outer(hidden: int, block: Layouts) -> Layouts:
    block |= {f"{norm}_layernorm.weight": ("BF16", (hidden,)) for norm in ("input", "post_attention")}
    outer: Layouts = {
        f"{table}.weight": ("BF16", (512, hidden)) for table in ("model.embed_tokens", "lm_head")
    }
    outer["model.norm.weight"] = ("BF16", (hidden,))
    return outer | {f"model.layers.0.{name}": layout for name, layout in block.items()}


def qwen_layouts(experts: int) -> Layouts:
    mixer = {
        "in_proj_qkv.weight": (8192, 2048),
        "in_proj_z.weight": (4096, 2048),
        "out_proj.weight": (2048, 4096),
    }
    mixer |= {"in_proj_a.weight": (32, 2048), "in_proj_b.weight": (32, 2048)}
    small = {"conv1d.weight": (8192, 1, 4), "dt_bias": (32,), "A_log": (32,), "norm.weight": (128,)}
    mlp: dict[str, tuple[int, ...]] = {"gate.weight": (experts, 2048), "shared_expert_gate.weight": (1, 2048)}
    mlp |= {"experts.gate_up_proj": (experts, 1024, 2048), "experts.down_proj": (experts, 2048, 512)}
    mlp |= {f"shared_expert.{name}_proj.weight": (512, 2048) for name in ("gate", "up")}
    mlp |= {"shared_expert.down_proj.weight": (2048, 512)}
    block: Layouts = {
        f"linear_attn.{name}": ("BF16", shape) for name, shape in [*mixer.items(), *small.items()]
    }
    return with_outer(2048, block | {f"mlp.{name}": ("BF16", shape) for name, shape in mlp.items()})


def gpt_oss_layouts(experts: int) -> Layouts:
    block: Layouts = {"self_attn.sinks": ("BF16", (64,))}
    matrices = {"q_proj": (4096, 2880), "k_proj": (512, 2880), "v_proj": (512, 2880), "o_proj": (2880, 4096)}
    for name, shape in [
        *((f"self_attn.{n}", s) for n, s in matrices.items()),
        ("mlp.router", (experts, 2880)),
    ]:
        block |= {f"{name}.weight": ("BF16", shape), f"{name}.bias": ("BF16", shape[:1])}
    for name, rows in (("mlp.experts.gate_up_proj", 5760), ("mlp.experts.down_proj", 2880)):
        block |= {
            f"{name}_blocks": ("U8", (experts, rows, 90, 16)),
            f"{name}_scales": ("U8", (experts, rows, 90)),
        }
        block[f"{name}_bias"] = ("BF16", (experts, rows))
    return with_outer(2880, block)


def write_model(folder: Path, config: dict[str, Any], layouts: Layouts) -> Path:
    """Every tensor is cut from one pool of random numbers, which is quick at any size."""
    random, piece = np.random.default_rng(0), 1 << 22
    floats = whole.synthetic.narrow(random.standard_normal(piece, np.float32) / 50, "bf16")
    codes, scales = random.integers(0, 256, piece, np.uint8), np.full(piece, 120, np.uint8)
    header: dict[str, Any] = {}
    end = 0
    for name, (kind, shape) in layouts.items():
        start, end = end, end + math.prod(shape) * (1 if kind == "U8" else 2)
        header[name] = {"dtype": kind, "shape": shape, "data_offsets": [start, end]}
    folder.mkdir(exist_ok=True)
    with open(folder / "model.safetensors", "wb") as file:
        text = json.dumps(header).encode()
        file.write(len(text).to_bytes(8, "little") + text)
        for name, (kind, shape) in layouts.items():
            pool = floats if kind == "BF16" else scales if name.endswith("scales") else codes
            for left in range(math.prod(shape), 0, -piece):
                file.write(np.roll(pool, random.integers(piece))[:left])
    whole.synthetic.write_tokenizer(folder)
    (folder / "config.json").write_text(json.dumps(config))
    return folder


if __name__ == "__main__":
    options = ["--method=prune", "--precision=int8", *whole.calibration(2, 2048), "--threads=1"]
    for label, config, layouts in (
        ("Qwen3.5-35B-A3B", QWEN, qwen_layouts(QWEN["num_experts"])),
        ("gpt-oss-20b", GPT_OSS, gpt_oss_layouts(GPT_OSS["num_local_experts"])),
    ):
        model = write_model(harness.SCRATCH / label, config, layouts)
        plan = whole.run("plan", model, "--ranks=2", "--typical-core", *options).result
        job = whole.run("compress", model, harness.SCRATCH / "store", "--overwrite", *options, ranks=2)
        harness.note(f"{label}: a rank", f"{job.peak / whole.GIB:.2f} GiB, in {job.seconds:.0f} s")
        harness.limit(
            f"{label}: measured over planned memory", job.peak / plan["peak_bytes_per_rank"], 1.1, "x"
        )
    harness.finish()
