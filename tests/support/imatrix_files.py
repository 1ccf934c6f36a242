"""Importance matrices as llama.cpp writes them. `squares` maps each matrix's name to its sums of squares."""

import struct

import gguf
import numpy as np


def write_gguf(path, squares, tokens):
    writer = gguf.GGUFWriter(path, "")
    writer.add_type("imatrix")
    writer.add_array("imatrix.datasets", ["one.txt", "two.txt"])
    writer.add_uint32("imatrix.chunk_count", 4)
    writer.add_uint32("imatrix.chunk_size", tokens // 4)
    writer.add_array("some.unknown.key", [1.5, 2.5])
    writer.add_tensor("some.unknown.tensor", np.ones(3, "f2"))
    for name, values in squares.items():
        writer.add_tensor(f"{name}.in_sum2", np.asarray(values, "f4").reshape(1, -1))
        writer.add_tensor(f"{name}.counts", np.full((1, 1), tokens, "f4"))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def write_dat(path, squares, tokens, calls=4):
    data = struct.pack("<i", len(squares))
    for name, values in squares.items():
        data += struct.pack("<i", len(name)) + name.encode() + struct.pack("<ii", calls, len(values))
        data += (np.asarray(values) / tokens * calls).astype("<f4").tobytes()
    path.write_bytes(data + struct.pack("<ii", calls, 7) + b"one.txt")
