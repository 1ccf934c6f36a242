"""A dense model, a mixture, and a mixture in two parts, which are the two halves of one input."""

import sys
from pathlib import Path

import gguf
import numpy as np

Type = gguf.GGMLQuantizationType
OUTER = {"token_embd": (4, 32), "output": (4, 32), "output_norm": (32,)}
ATTENTION = {f"blk.0.attn_{name}": (32, 32) for name in ("q", "k", "v", "output")}
NORMS = {f"blk.0.{name}_norm": (32,) for name in ("attn", "ffn")}
DENSE = {f"blk.0.ffn_{name}": (32, 32) for name in ("gate", "up", "down")}
EXPERTS = {
    "blk.0.ffn_gate_inp": (2, 32),
    "blk.0.ffn_gate_up_exps": (2, 64, 32),
    "blk.0.ffn_down_exps": (2, 32, 32),
}


def write(path, shapes, **options):
    writer = gguf.GGUFWriter(path, "llama", **options)
    writer.add_block_count(1)
    for turn, (name, shape) in enumerate((OUTER | ATTENTION | NORMS | shapes).items()):
        kind = [Type.Q4_0, Type.Q4_1, Type.MXFP4][turn % 3] if len(shape) > 1 else Type.F32
        writer.add_tensor(f"{name}.weight", gguf.quantize(np.ones(shape, "f4"), kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


folder = Path(sys.argv[1])
write(folder / "dense", DENSE)
write(folder / "mixture", EXPERTS)
write(folder / "part", EXPERTS, split_max_tensors=7)
parts = [path.read_bytes() for path in sorted(folder.glob("part-*"))]
(folder / "parts").write_bytes(b"".join(part.ljust(max(map(len, parts)), b"\0") for part in parts))
