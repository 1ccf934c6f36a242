"""Made-up models and text, so that tests need no outside data."""

import json
import math
import struct
from pathlib import Path

import numpy as np

TINY_LLAMA = {
    "architectures": ["LlamaForCausalLM"],
    "model_type": "llama",
    "hidden_act": "silu",
    "hidden_size": 64,
    "intermediate_size": 160,
    "num_hidden_layers": 3,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 128,
    "rms_norm_eps": 1e-5,
    "rope_theta": 10000.0,
    "tie_word_embeddings": False,
    "vocab_size": 320,
    "bos_token_id": 256,
    "eos_token_id": 257,
}

TINY_MIXTRAL = TINY_LLAMA | {
    "architectures": ["MixtralForCausalLM"],
    "model_type": "mixtral",
    "num_local_experts": 4,
    "num_experts_per_tok": 2,
}

STORED_TYPES = {"f32": "<f4", "f16": "<f2", "bf16": "<u2"}
READ_TYPES = STORED_TYPES | {"i32": "<i4", "i64": "<i8"}
TORCH_NAMES = {"f32": "float32", "f16": "float16", "bf16": "bfloat16"}
VALUES_AT_ONCE = 1 << 22


def gpt2_shapes(config):
    hidden = config["n_embd"]
    inner = config.get("n_inner") or 4 * hidden
    shapes = {"wte.weight": (config["vocab_size"], hidden), "wpe.weight": (config["n_positions"], hidden)}
    layers = {
        "ln_1": (hidden,),
        "attn.c_attn": (hidden, 3 * hidden),
        "attn.c_proj": (hidden, hidden),
        "ln_2": (hidden,),
        "mlp.c_fc": (hidden, inner),
        "mlp.c_proj": (inner, hidden),
    }
    for block in range(config["n_layer"]):
        for name, shape in layers.items():
            shapes[f"h.{block}.{name}.weight"] = shape
            shapes[f"h.{block}.{name}.bias"] = shape[-1:]
    shapes["ln_f.weight"] = shapes["ln_f.bias"] = (hidden,)
    return {f"transformer.{name}": shape for name, shape in shapes.items()}


def llama_shapes(config):
    family, hidden, inner = config["model_type"], config["hidden_size"], config["intermediate_size"]
    heads = config["num_attention_heads"]
    head_dim = config.get("head_dim") or (128 if family == "qwen3" else hidden // heads)
    queries, keys = heads * head_dim, (config.get("num_key_value_heads") or heads) * head_dim
    output_bias, mlp_bias = config.get("attention_bias"), config.get("mlp_bias")
    input_bias = output_bias or family.startswith("qwen2")
    layers = {
        "input_layernorm": ((hidden,), False),
        "self_attn.q_proj": ((queries, hidden), input_bias),
        "self_attn.k_proj": ((keys, hidden), input_bias),
        "self_attn.v_proj": ((keys, hidden), input_bias),
        "self_attn.o_proj": ((hidden, queries), output_bias),
        "post_attention_layernorm": ((hidden,), False),
        "mlp.gate_proj": ((inner, hidden), mlp_bias),
        "mlp.up_proj": ((inner, hidden), mlp_bias),
        "mlp.down_proj": ((hidden, inner), mlp_bias),
    }
    if family == "mixtral":
        mlp = {
            name: layers.pop(f"mlp.{kind}_proj")
            for name, kind in [("w1", "gate"), ("w3", "up"), ("w2", "down")]
        }
        layers["block_sparse_moe.gate"] = ((config["num_local_experts"], hidden), False)
        for expert in range(config["num_local_experts"]):
            layers |= {f"block_sparse_moe.experts.{expert}.{name}": layer for name, layer in mlp.items()}
    if family == "qwen2_moe":  # all as wide as intermediate_size
        mlp = {kind: layers.pop(f"mlp.{kind}_proj") for kind in ("gate", "up", "down")}
        layers["mlp.gate"] = ((config["num_local_experts"], hidden), False)
        layers["mlp.shared_expert_gate"] = ((1, hidden), False)
        for expert in [
            "shared_expert",
            *(f"experts.{number}" for number in range(config["num_local_experts"])),
        ]:
            layers |= {f"mlp.{expert}.{kind}_proj": layer for kind, layer in mlp.items()}
    if family == "qwen3":
        layers["self_attn.q_norm"] = layers["self_attn.k_norm"] = ((head_dim,), False)
    shapes = {"model.embed_tokens.weight": (config["vocab_size"], hidden)}
    for block in range(config["num_hidden_layers"]):
        for name, (shape, has_bias) in layers.items():
            shapes[f"model.layers.{block}.{name}.weight"] = shape
            if has_bias:
                shapes[f"model.layers.{block}.{name}.bias"] = shape[:1]
    shapes["model.norm.weight"] = (hidden,)
    if not config.get("tie_word_embeddings"):
        shapes["lm_head.weight"] = (config["vocab_size"], hidden)
    return shapes


def narrow(values, dtype):
    if dtype != "bf16":
        return np.ascontiguousarray(values, STORED_TYPES[dtype])
    bits = np.ascontiguousarray(values, "<f4").view("<u4")
    return ((bits + 0x7FFF + (bits >> 16 & 1)) >> 16).astype("<u2")


def safetensors_header(layouts):
    """`layouts` maps each name, in the order of the data, to its (dtype, shape)."""
    header, offset = {"__metadata__": {"format": "pt"}}, 0
    for name, (dtype, shape) in layouts.items():
        end = offset + math.prod(shape) * np.dtype(STORED_TYPES[dtype]).itemsize
        header[name] = {"dtype": dtype.upper(), "shape": list(shape), "data_offsets": [offset, end]}
        offset = end
    encoded = json.dumps(header).encode()
    encoded += b" " * (-len(encoded) % 8)
    return struct.pack("<Q", len(encoded)) + encoded


def write_safetensors(path, tensors, dtype=None):
    """Stores every array as `dtype`; without one, float16 arrays as f16 and the others as f32."""
    layouts = {
        name: (dtype or ("f16" if array.dtype == np.float16 else "f32"), array.shape)
        for name, array in tensors.items()
    }
    with open(path, "wb") as file:
        file.write(safetensors_header(layouts))
        for name, array in tensors.items():
            file.write(narrow(array, layouts[name][0]).tobytes())


def read_safetensors(folder):
    """Every tensor of a folder, or of one file, by name. bf16 is widened, exactly, to float32."""
    folder = Path(folder)
    tensors = {}
    for path in [folder] if folder.is_file() else sorted(folder.glob("*.safetensors")):
        with open(path, "rb") as file:
            (header_size,) = struct.unpack("<Q", file.read(8))
            header = json.loads(file.read(header_size))
        header.pop("__metadata__", None)
        for name, entry in header.items():
            dtype, start = entry["dtype"].lower(), 8 + header_size + entry["data_offsets"][0]
            array = np.fromfile(path, READ_TYPES[dtype], math.prod(entry["shape"]), offset=start)
            if dtype == "bf16":
                array = (array.astype("<u4") << 16).view("<f4")
            tensors[name] = array.reshape(entry["shape"])
    return tensors


def write_tokenizer(folder):
    """One token a byte, whose id is the byte; <s> is 256 and starts every text, </s> is 257."""
    printable = [*range(33, 127), *range(161, 173), *range(174, 256)]
    others = [byte for byte in range(256) if byte not in printable]
    vocabulary = {chr(byte): byte for byte in printable}
    vocabulary |= {chr(256 + position): byte for position, byte in enumerate(others)}
    flags = {"single_word": False, "lstrip": False, "rstrip": False, "normalized": False, "special": True}
    byte_level = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": True, "use_regex": True}
    start = {"SpecialToken": {"id": "<s>", "type_id": 0}}
    first, second = ({"Sequence": {"id": name, "type_id": 0}} for name in "AB")
    tokenizer = {
        "version": "1.0",
        "added_tokens": [{"id": 256, "content": "<s>", **flags}, {"id": 257, "content": "</s>", **flags}],
        "normalizer": None,
        "pre_tokenizer": byte_level,
        "post_processor": {
            "type": "TemplateProcessing",
            "single": [start, first],
            "pair": [start, first, start, second],
            "special_tokens": {"<s>": {"id": "<s>", "ids": [256], "tokens": ["<s>"]}},
        },
        "decoder": byte_level,
        "model": {"type": "BPE", "vocab": vocabulary, "merges": []},
    }
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "bos_token": "<s>", "eos_token": "</s>"}
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))


def write_model(folder, config, dtype="bf16", seed=0):
    """A Hugging Face folder with random weights, in little memory. vocab_size must be 258 or more."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    shapes = gpt2_shapes(config) if config["model_type"] == "gpt2" else llama_shapes(config)
    generator = np.random.default_rng(seed)
    with open(folder / "model.safetensors", "wb") as file:
        file.write(safetensors_header({name: (dtype, shape) for name, shape in shapes.items()}))
        for name, shape in shapes.items():
            mean = 1 if len(shape) == 1 and name.endswith("weight") else 0
            spread = 0.1 if len(shape) == 1 else shape[1] ** -0.5
            size = math.prod(shape)
            for done in range(0, size, VALUES_AT_ONCE):
                noise = generator.standard_normal(min(VALUES_AT_ONCE, size - done), np.float32)
                file.write(narrow(mean + spread * noise, dtype).tobytes())
    type_key = "dtype" if "dtype" in config else "torch_dtype"
    (folder / "config.json").write_text(json.dumps({**config, type_key: TORCH_NAMES[dtype]}, indent=2))
    write_tokenizer(folder)
    return folder


def write_text(path, words=20000, seed=0):
    """Lines of invented words, about six bytes each, some far more common than others."""
    generator = np.random.default_rng(seed)
    syllables = [consonant + vowel for consonant in "bdfghklmnprstvw" for vowel in "aeiou"]
    lexicon = ["".join(generator.choice(syllables, generator.integers(1, 5))) for _ in range(500)]
    chosen = [lexicon[int(len(lexicon) * draw**3)] for draw in generator.random(words)]
    lines = (" ".join(chosen[start : start + 12]).capitalize() + ".\n" for start in range(0, words, 12))
    Path(path).write_text("".join(lines))
    return Path(path)
