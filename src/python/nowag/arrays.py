"""The few operations in which NumPy and PyTorch differ, so that each decoder is written once for both."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# A NumPy array, or a tensor on any device.
Array = Any


def cast(values: Array, dtype: str) -> Array:
    if isinstance(values, np.ndarray):
        return values.astype(dtype)
    import torch

    return values.to(getattr(torch, dtype))


def reinterpret(values: Array, dtype: str) -> Array:
    """The same bytes as another type."""
    if isinstance(values, np.ndarray):
        return np.ascontiguousarray(values).view(dtype)
    import torch

    return values.contiguous().view(getattr(torch, dtype))


def count_to(end: int, like: Array) -> Array:
    """0, 1 and so on as int32, on the device of `like`."""
    if isinstance(like, np.ndarray):
        return np.arange(end, dtype=np.int32)
    import torch

    return torch.arange(end, dtype=torch.int32, device=like.device)


def side_by_side(*parts: Array) -> Array:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts, axis=-1)
    import torch

    return torch.cat(parts, dim=-1)


def fields(data: Array, bits: int, run: int = 1) -> Array:
    """Each `run` bytes of a row hold that many numbers in their lowest `bits` bits, as many above those, and
    so on. The numbers come as int16."""
    shifts = cast(count_to(8 // bits, data) * bits, "uint8")[:, None]
    found = data.reshape(len(data), -1, 1, run) >> shifts & (1 << bits) - 1
    return cast(found.reshape(len(data), -1), "int16")


def bit_stream(data: Array, bits: int, count: int) -> Array:
    """The first `count` numbers of each row, of 1 to 16 bits each from the lowest up, as int32."""
    starts = count_to(count, data) * bits
    # A number lies within three bytes. Past the row's end, any byte will do.
    last = data.shape[1] - 1
    low, middle, high = (cast(data[:, (starts // 8 + i).clip(max=last)], "int32") for i in range(3))
    return (low | middle << 8 | high << 16) >> starts % 8 & (1 << bits) - 1


class Table:
    """Constants to look up by arrays of indices. They are copied to each device once."""

    def __init__(self, values: NDArray[Any]) -> None:
        self.values = values
        self.copies: dict[Any, Array] = {}

    def __getitem__(self, indices: Array) -> Array:
        if isinstance(indices, np.ndarray):
            return self.values[indices]
        import torch

        if indices.device not in self.copies:
            self.copies[indices.device] = torch.as_tensor(self.values, device=indices.device)
        return self.copies[indices.device][indices.int()]
