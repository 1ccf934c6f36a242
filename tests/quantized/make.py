"""Makes `model`, a tiny Llama that compressed-tensors has quantized in a different way for each matrix, and
`weights.safetensors`, which has those matrices as compressed-tensors decodes them.

Usage, with the packages of tests/optin: PYTHONPATH=tests/support python3 tests/quantized/make.py [FOLDER]
"""

import json
import sys
from pathlib import Path

import synthetic
import torch
from compressed_tensors.compressors import BaseCompressor
from compressed_tensors.compressors.nvfp4.helpers import unpack_fp4_from_uint8
from compressed_tensors.quantization import QuantizationArgs, QuantizationScheme, dequantize
from compressed_tensors.quantization.utils import calculate_qparams, generate_gparam
from safetensors.torch import load_file, save_file

CONFIG = synthetic.TINY_LLAMA | {
    "hidden_size": 32,
    "intermediate_size": 44,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "tie_word_embeddings": True,
    "vocab_size": 258,
}
INT4, INT8 = ({"type": "int", "num_bits": bits} for bits in (4, 8))
FP4, FP8 = ({"type": "float", "num_bits": bits} for bits in (4, 8))
CHANNEL, TENSOR, ASYMMETRIC = {"strategy": "channel"}, {"strategy": "tensor"}, {"symmetric": False}
# The last matrix is left dense.
SCHEMES = {
    "0.self_attn.q_proj": ("pack-quantized", INT4 | {"group_size": 16}),
    "0.self_attn.k_proj": ("pack-quantized", INT8 | {"group_size": 8}),
    "0.self_attn.v_proj": ("pack-quantized", INT8 | CHANNEL | ASYMMETRIC),
    "0.self_attn.o_proj": ("int-quantized", INT8 | CHANNEL),
    "0.mlp.gate_proj": ("pack-quantized", INT4 | {"group_size": 8} | ASYMMETRIC),
    "0.mlp.up_proj": ("naive-quantized", INT8 | TENSOR | ASYMMETRIC),
    "0.mlp.down_proj": ("pack-quantized", INT4 | CHANNEL),
    "1.self_attn.q_proj": ("float-quantized", FP8 | CHANNEL),
    "1.self_attn.k_proj": ("float-quantized", FP8 | TENSOR),
    "1.self_attn.v_proj": ("float-quantized", FP8 | {"strategy": "block", "block_structure": [8, 16]}),
    "1.self_attn.o_proj": ("mxfp8-quantized", FP8 | {"group_size": 32, "scale_dtype": torch.uint8}),
    "1.mlp.gate_proj": ("mxfp4-pack-quantized", FP4 | {"group_size": 32, "scale_dtype": torch.uint8}),
    "1.mlp.up_proj": (
        "nvfp4-pack-quantized",
        FP4 | {"strategy": "tensor_group", "group_size": 16, "scale_dtype": torch.float8_e4m3fn},
    ),
}


def find_scales(weight, args):
    rows, columns = weight.shape
    height, width = args.block_structure or (
        rows if args.strategy == "tensor" else 1,
        args.group_size or columns,
    )
    tiles = weight.view(rows // height, height, columns // width, width)
    least, most = tiles.amin((1, 3)), tiles.amax((1, 3))
    if args.strategy == "tensor":
        least, most = least.flatten(), most.flatten()
    found = {}
    if args.strategy == "tensor_group":
        found["weight_global_scale"] = generate_gparam(weight.min(), weight.max())
    scale, zero_point = calculate_qparams(least, most, args, found.get("weight_global_scale"))
    return found | {"weight_scale": scale, "weight_zero_point": zero_point}


def decode(compressor, stored, scheme):
    """In f32, where the package itself would round to bf16."""
    if "weight_global_scale" in stored:
        packed = stored["weight_packed"]
        values = unpack_fp4_from_uint8(packed, len(packed), 2 * packed.shape[1]).float()
        scales = stored["weight_scale"].float()
        return dequantize(values, scales, args=scheme.weights, global_scale=stored["weight_global_scale"])
    scales = stored["weight_scale"]
    wide = stored | {"weight_scale": scales.float() if scales.is_floating_point() else scales}
    return compressor.decompress(wide, scheme)["weight"].float()


def make(folder):
    model = synthetic.write_model(folder / "model", CONFIG)
    tensors, answers, groups = load_file(model / "model.safetensors"), {}, {}
    for number, (place, (format_name, weights)) in enumerate(SCHEMES.items()):
        module, args = f"model.layers.{place}", QuantizationArgs(**weights)
        target = module if number % 2 else "re:.*layers\\." + place.replace(".", "\\.") + "$"
        scheme = QuantizationScheme(targets=[target], weights=args, format=format_name)
        compressor = BaseCompressor.get_value_from_registry(format_name)
        weight = tensors.pop(f"{module}.weight")
        stored = compressor.compress({"weight": weight} | find_scales(weight, args), scheme)
        tensors |= {f"{module}.{name}": value.contiguous() for name, value in stored.items()}
        answers[f"{module}.weight"] = decode(compressor, stored, scheme).contiguous()
        groups[f"group_{number}"] = json.loads(scheme.model_dump_json())
    save_file(tensors, model / "model.safetensors", {"format": "pt"})
    save_file(answers, folder / "weights.safetensors")
    config = json.loads((model / "config.json").read_text())
    config["quantization_config"] = {
        "quant_method": "compressed-tensors",
        "format": "mixed-precision",
        "quantization_status": "compressed",
        "config_groups": groups,
        "ignore": ["lm_head"],
    }
    (model / "config.json").write_text(json.dumps(config) + "\n")


make(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
