"""PyTorch linear layers whose weights stay packed."""

from typing import Any

import torch
from numpy.typing import NDArray

from nowag.encodings import Quantized, Sparse

PANEL_WEIGHTS = 1 << 22


# torch is optional, so a type check may not know the base class.
class PackedLinear(torch.nn.Module):  # type: ignore[misc,unused-ignore]
    """Unpacks a panel of rows at a time, on every call."""

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.out_features, self.in_features = rows, columns
        self.register_parameter("bias", None)

    def hold(self, name: str, array: NDArray[Any], dtype: torch.dtype | None = None) -> None:
        self.register_buffer(name, torch.as_tensor(array, dtype=dtype), persistent=False)

    def unpack(self, first: int, end: int) -> torch.Tensor:
        """Rows [first, end) of the weights."""
        raise NotImplementedError

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        step = max(PANEL_WEIGHTS // self.in_features, 1)
        panels = (
            self.unpack(first, min(first + step, self.out_features)).to(inputs.dtype)
            for first in range(0, self.out_features, step)
        )
        outputs = torch.cat([torch.nn.functional.linear(inputs, panel) for panel in panels], dim=-1)
        return outputs if self.bias is None else outputs + self.bias

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"


class SparseLinear(PackedLinear):
    def __init__(self, weights: Sparse, stored_dtype: torch.dtype) -> None:
        super().__init__(len(weights.mask), weights.columns)
        self.hold("mask", weights.mask)
        self.hold("values", weights.values, stored_dtype)
        self.row_starts: list[int] = [0, *weights.kept().sum(axis=1).cumsum().tolist()]

    def unpack(self, first: int, end: int) -> torch.Tensor:
        shifts = torch.arange(8, dtype=torch.uint8, device=self.mask.device)
        kept = (self.mask[first:end, :, None] >> shifts & 1).flatten(1)[:, : self.in_features].bool()
        values = self.values[self.row_starts[first] : self.row_starts[end]]
        return values.new_zeros(kept.shape).masked_scatter_(kept, values)


class QuantizedLinear(PackedLinear):
    def __init__(self, weights: Quantized) -> None:
        super().__init__(len(weights.row_scales), len(weights.column_scales))
        self.index_bits = weights.index_bits
        for name in ("indices", "codebook", "column_scales", "row_scales"):
            self.hold(name, getattr(weights, name))

    def unpack(self, first: int, end: int) -> torch.Tensor:
        subvectors = -(-self.in_features // self.codebook.shape[1])
        bits = torch.arange(subvectors, device=self.indices.device) * self.index_bits
        # An index lies within three bytes.
        packed = torch.nn.functional.pad(self.indices[first:end], (0, 3)).int()
        words = packed[:, bits // 8] | packed[:, bits // 8 + 1] << 8 | packed[:, bits // 8 + 2] << 16
        assignment = words >> bits % 8 & (1 << self.index_bits) - 1
        normalized = self.codebook[assignment].flatten(1)[:, : self.in_features]
        return self.row_scales[first:end, None] * (normalized * self.column_scales)
