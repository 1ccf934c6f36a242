"""Makes any golden store or folder that is missing, and records its values. One that exists is never made
again.

Usage: PYTHONPATH=tests/support python3 tests/golden/make.py build/nowag
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import synthetic
from stores import GOLDEN, digests, write_job

LLAMA = synthetic.TINY_LLAMA | {
    "hidden_size": 16,
    "intermediate_size": 28,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "max_position_embeddings": 32,
    "tie_word_embeddings": True,
    "vocab_size": 258,
}
GPT2 = {"model_type": "gpt2", "n_embd": 12, "n_head": 2, "n_layer": 1, "n_positions": 32, "vocab_size": 258}
# Wide enough for blocks of 256, and otherwise as small as can be. Its embedding has the type that these lack.
WIDE = LLAMA | {
    "hidden_size": 256,
    "intermediate_size": 3,
    "num_hidden_layers": 3,
    "num_attention_heads": 1,
    "head_dim": 2,
}
TYPES = {
    "q_proj": ["Q8_0", "Q5_1", "Q5_0"],
    "k_proj": ["Q4_0", "Q6_K", "Q5_K"],
    "v_proj": ["Q4_K", "Q3_K", "Q2_K"],
    "gate_proj": ["IQ4_NL", "IQ4_XS", "IQ3_S"],
    "up_proj": ["IQ3_XXS", "IQ2_S", "IQ2_XS"],
}
EVERY_TYPE = {
    f"*.{block}.*.{module}.weight": {"method": "gguf", "type": name}
    for module, names in TYPES.items()
    for block, name in enumerate(names)
} | {
    "*.0.*.o_proj.weight": {"method": "gguf", "type": "F16"},
    "*.[12].*.o_proj.weight": {"bits": 8, "group": 2},
}
NARROW = WIDE | {"hidden_size": 128}
EVERY_SCHEME = {
    "*.[od]*_proj.weight": {"scheme": "W8A8"},
    "*.0.*.[od]*_proj.weight": {"scheme": "FP8_DYNAMIC"},
    "*.0.*.[qkv]_proj.weight": {"scheme": "FP8_BLOCK"},
    "*.0.*.[gu]*_proj.weight": {"scheme": "NVFP4"},
    "*.1.*.q_proj.weight": {"scheme": "NVFP4A16"},
    "*.1.*.k_proj.weight": {"scheme": "MXFP4A16"},
    "*.1.*.v_proj.weight": {"scheme": "MLX3", "group": 32},
    "*.2.*.q_proj.weight": {"scheme": "MLX4", "group": 128},
    "*.2.*.k_proj.weight": {"scheme": "MLX5"},
    "*.2.*.v_proj.weight": {"scheme": "MLX6"},
    "*.2.*.up_proj.weight": {"scheme": "MLX8"},
}
RECIPES = {
    "dense": (LLAMA, "f16", None),
    "sparse": (GPT2, "f32", ["--method", "prune", "--sparsity", 0.6]),
    "two-of-four": (LLAMA, "bf16", ["--method", "prune", "--sparsity", "2:4"]),
    "vq": (GPT2, "bf16", ["--method", "vq", "--dim", 5, "--bits", 1]),
    "blocks": (WIDE, "bf16", ["--method", "int", "--group", 3, "--head", "IQ2_XXS"]),
    "schemes": (NARROW, "bf16", ["--scheme", "MLX2"]),
    "sources": (GOLDEN.parent / "quantized" / "model", None, None),
}


def nowag(*args):
    command = [sys.argv[1], *map(str, args), "--json", "--quiet"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def make(store, config, dtype, options, scratch):
    model = config if isinstance(config, Path) else synthetic.write_model(scratch / "model", config, dtype)
    text = GOLDEN / "text.txt"
    if config is WIDE or config is NARROW:
        rules = EVERY_TYPE if config is WIDE else EVERY_SCHEME
        options = [*options, "--job", write_job(scratch / "job.yaml", rules)]
    if options:
        nowag("compress", model, store, "--calib", text, "--samples", 8, *options)
    else:
        nowag("import", model, store)
    nowag("export", store, scratch / "export", "--dtype", "f32")
    expected = {
        "perplexity": nowag("eval", store, "--text", text)["perplexity"],
        "tensors": digests(synthetic.read_safetensors(scratch / "export")),
    }
    store.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")


for name, recipe in RECIPES.items():
    if not (GOLDEN / name).exists():
        with tempfile.TemporaryDirectory() as folder:
            make(GOLDEN / name, *recipe, Path(folder))

if not (GOLDEN / "folder").exists():  # its values are those of that store
    nowag("export", GOLDEN / "vq", GOLDEN / "folder", "--format", "nowag")

if not (GOLDEN / "shelf").exists():
    windows = ["--calib", GOLDEN / "text.txt", "--samples=2", "--seq-len=32", "--windows=2"]
    nowag("quantize", GOLDEN / "dense", GOLDEN / "shelf", *windows, "--quants=Q8_0")
