"""The C kernels, which read a matrix's arrays where PyTorch has them."""

import ctypes
import functools
import os
import warnings
from ctypes import POINTER, c_char_p, c_int, c_int64, c_void_p
from pathlib import Path

import torch

from nowag.manifest import Record, StoreError

BAD_INPUT = 2
ROW_ALIGNMENT = 32  # floats, of unpacked rows


class Span(ctypes.Structure):
    _fields_ = (("bytes", c_void_p), ("size", c_int64))


@functools.cache
def library() -> ctypes.CDLL | None:
    """It is loaded after torch, whose OpenMP runtime and threads it then shares."""
    path = os.environ.get("NOWAG_LAYERS_LIBRARY") or Path(__file__).with_name("libnowag_layers.so")
    try:
        found = ctypes.CDLL(str(path))
    except OSError as error:
        warnings.warn(
            f"nowag's C kernels cannot be loaded ({error}), so packed layers run in PyTorch, which decodes "
            "far more slowly on a CPU; install a C compiler with OpenMP, and then the package again",
            RuntimeWarning,
            stacklevel=1,
        )
        return None
    found.nowag_layer_open.argtypes = [
        POINTER(c_char_p),
        c_int64,
        c_int64,
        POINTER(Span),
        c_int,
        c_int,
        POINTER(c_void_p),
    ]
    found.nowag_layer_close.argtypes = [c_void_p]
    found.nowag_layer_multiply.argtypes = [c_void_p, c_int64, c_void_p, c_void_p, c_int]
    found.nowag_layer_unpack.argtypes = [c_void_p, c_int64, c_int64, c_void_p, c_int64, c_int]
    found.nowag_layer_message.restype = c_char_p
    return found


class Matrix:
    """Checks the arrays, which must not change afterwards, and raises StoreError if they are at odds."""

    def __init__(self, kernels: ctypes.CDLL, record: Record, arrays: list[torch.Tensor]) -> None:
        self.kernels, self.handle = kernels, c_void_p()
        self.rows, self.columns = record["shape"]
        self.arrays, self.contiguous = arrays, [array.contiguous() for array in arrays]
        words = [str(word).encode(errors="replace") for pair in record.items() for word in pair]
        spans = [Span(array.data_ptr(), array.nbytes) for array in self.contiguous]
        self.check(
            kernels.nowag_layer_open(
                (c_char_p * (len(words) + 1))(*words),
                self.rows,
                self.columns,
                (Span * len(spans))(*spans),
                len(spans),
                torch.get_num_threads(),
                ctypes.byref(self.handle),
            )
        )

    def __del__(self) -> None:
        self.kernels.nowag_layer_close(self.handle)

    def check(self, status: int) -> None:
        if status != 0:
            message = self.kernels.nowag_layer_message().decode(errors="replace")
            raise StoreError(message) if status == BAD_INPUT else MemoryError(message)

    def multiply(self, inputs: torch.Tensor) -> torch.Tensor:
        """For inputs[..., columns] on the CPU, without unpacking."""
        x = inputs.float().contiguous()
        y = x.new_empty((*x.shape[:-1], self.rows))
        tokens, threads = x.numel() // self.columns, torch.get_num_threads()
        self.check(
            self.kernels.nowag_layer_multiply(self.handle, tokens, x.data_ptr(), y.data_ptr(), threads)
        )
        return y.to(inputs.dtype)

    def unpack(self, first: int, end: int) -> torch.Tensor:
        stride = -(-self.columns // ROW_ALIGNMENT) * ROW_ALIGNMENT
        out = torch.empty(end - first, stride, dtype=torch.float32, device="cpu")
        threads = torch.get_num_threads()
        self.check(
            self.kernels.nowag_layer_unpack(self.handle, first, end - first, out.data_ptr(), stride, threads)
        )
        return out[:, : self.columns]
