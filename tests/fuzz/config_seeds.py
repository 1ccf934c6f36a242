import json
import sys
from pathlib import Path

from synthetic import TINY_LLAMA

LENGTH = {"factor": 8.0, "original_max_position_embeddings": 32}
WINDOW = {"use_sliding_window": True, "sliding_window": 16, "max_window_layers": 1}
CHANGES = [
    {"attention_bias": True, "mlp_bias": True, "torch_dtype": "float16"},
    {"rope_scaling": {"type": "linear", "factor": 2}},
    {"rope_scaling": {"rope_type": "llama3", "low_freq_factor": 1, "high_freq_factor": 4, **LENGTH}},
    {"rope_parameters": {"rope_type": "yarn", "rope_theta": 1e6, "beta_fast": 32, "mscale": 1, **LENGTH}},
    {"model_type": "mistral", "sliding_window": None},
    {"model_type": "qwen2", **WINDOW},
    {"model_type": "qwen3", "head_dim": 32, "layer_types": ["sliding_attention"] * 3, **WINDOW},
    {"model_type": "gpt2", "n_embd": 64, "n_head": 4, "n_layer": 2, "n_positions": 64, "n_inner": None},
    {"quantization_config": {"quant_method": "gptq"}},
]
for number, change in enumerate(CHANGES):
    Path(sys.argv[1], f"config-{number}").write_text(json.dumps({**TINY_LLAMA, **change}))
