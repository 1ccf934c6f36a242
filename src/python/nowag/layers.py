"""PyTorch layers whose weights stay packed."""

import dataclasses
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from nowag.encodings import Integers, Quantized, RowByRow, Sparse, Weight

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


class IntegerLinear(PackedLinear):
    def __init__(self, weights: Integers, stored_dtype: torch.dtype) -> None:
        super().__init__(len(weights.scales), weights.scales.shape[1] * weights.group)
        self.bits, self.group = weights.bits, weights.group
        self.hold("codes", weights.codes)
        self.hold("scales", weights.scales, stored_dtype)

    def unpack(self, first: int, end: int) -> torch.Tensor:
        codes = self.codes[first:end]
        if self.bits == 4:
            codes = torch.stack([codes & 15, codes >> 4], dim=-1).flatten(1)[:, : self.in_features]
        integers = codes.float().unflatten(1, (-1, self.group)) - (1 << self.bits - 1)
        return (integers * self.scales[first:end, :, None].float()).flatten(1)


def arrays_of(weights: RowByRow) -> dict[str, NDArray[Any]]:
    return {name: value for name, value in vars(weights).items() if isinstance(value, np.ndarray)}


def with_arrays(weights: RowByRow, arrays: dict[str, Any]) -> RowByRow:
    return dataclasses.replace(weights, **arrays)


class BlockLinear(PackedLinear):
    """NumPy decodes the blocks, so that is done on the CPU wherever they lie."""

    def __init__(self, weights: RowByRow) -> None:
        arrays = arrays_of(weights)
        super().__init__(len(next(iter(arrays.values()))), weights.columns)
        for name, array in arrays.items():
            # As bytes, so that `model.to` leaves the scales as they are.
            self.hold(name, array.reshape(len(array), -1).view(np.uint8))
        self.without_rows = with_arrays(weights, {name: array[:0].copy() for name, array in arrays.items()})

    def decode(self, rows: slice | torch.Tensor) -> torch.Tensor:
        chosen = {
            name: self.get_buffer(name)[rows].cpu().numpy().view(like.dtype).reshape(-1, *like.shape[1:])
            for name, like in arrays_of(self.without_rows).items()
        }
        return torch.from_numpy(with_arrays(self.without_rows, chosen).unpack()).to(
            next(self.buffers()).device
        )

    def unpack(self, first: int, end: int) -> torch.Tensor:
        return self.decode(slice(first, end))


class TableRows:
    """Stands for an embedding's `weight`, of which Gemma 4 takes a row and Qwen4 asks the device."""

    def __init__(self, table: BlockLinear, like: torch.Tensor) -> None:
        self.table, self.device, self.dtype = table, like.device, like.dtype

    def __getitem__(self, index: tuple[int, slice]) -> torch.Tensor:
        row, columns = index
        return self.table.unpack(row, row + 1)[0, columns].to(self.dtype)


class BlockEmbedding(torch.nn.Module):  # type: ignore[misc,unused-ignore]
    """Decodes the rows that it is asked for. A tied head is `table` itself."""

    def __init__(self, table: BlockLinear, replaced: torch.nn.Module, dtype: torch.dtype) -> None:
        super().__init__()
        self.table = table
        self.scale = float(getattr(replaced, "embed_scale", 1))  # Gemma's
        self.num_embeddings, self.embedding_dim = table.out_features, table.in_features
        # A buffer, so that the type of the outputs follows `model.to`.
        self.register_buffer("like", torch.empty(0, dtype=dtype), persistent=False)

    @property
    def weight(self) -> TableRows:
        return TableRows(self.table, self.like)

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        rows = self.table.decode(ids.flatten()) * self.scale
        return rows.view(*ids.shape, self.embedding_dim).to(self.like.dtype)


class JoinedEmbedding(torch.nn.ModuleList):  # type: ignore[misc,unused-ignore]
    """A table that a checkpoint holds in parts, each of which can be packed."""

    @property
    def weight(self) -> Any:
        """transformers asks for its device."""
        return self[0].weight

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        rows, first = None, 0
        for part in self:
            own = (ids >= first) & (ids < first + part.num_embeddings)
            found = part(torch.where(own, ids - first, 0))
            rows = found if rows is None else torch.where(own[..., None], found, rows)
            first += part.num_embeddings
        assert rows is not None
        return rows


class GroupedLinear(torch.nn.Module):  # type: ignore[misc,unused-ignore]
    """DeepSeek-V4's: each run of rows reads its own part of inputs[..., groups, columns]."""

    def __init__(self, packed: PackedLinear, groups: int) -> None:
        super().__init__()
        self.packed, self.rows = packed, packed.out_features // groups

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        outputs = [
            part @ self.packed.unpack(group * self.rows, (group + 1) * self.rows).to(part.dtype).T
            for group, part in enumerate(inputs.unbind(-2))
        ]
        return torch.stack(outputs, dim=-2)


class GateAndUp(torch.nn.Module):  # type: ignore[misc,unused-ignore]
    """In place of one layer that a store holds as two."""

    def __init__(self, fused: torch.nn.Linear) -> None:
        super().__init__()
        self.gate_proj, self.up_proj = (
            torch.nn.Linear(fused.in_features, fused.out_features // 2, bias=False, device="meta")
            for _ in range(2)
        )

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return torch.cat([self.gate_proj(inputs), self.up_proj(inputs)], dim=-1)


class Experts(torch.nn.ModuleList):  # type: ignore[misc,unused-ignore]
    """In place of the stacked experts of transformers 5: a layer, which can be packed, for each matrix."""

    def __init__(self, stacked: torch.nn.Module) -> None:
        count, hidden, width = stacked.down_proj.shape
        # gpt-oss alone has biases. Its stacks are transposed, and its gate and up alternate.
        alternates = hasattr(stacked, "down_proj_bias")
        if alternates:
            hidden, width = width, hidden
        sides = {"gate_proj": (hidden, width), "up_proj": (hidden, width), "down_proj": (width, hidden)}
        if not hasattr(stacked, "gate_up_proj"):
            del sides["gate_proj"]
        super().__init__(
            torch.nn.ModuleDict(
                {name: torch.nn.Linear(*side, bias=alternates, device="meta") for name, side in sides.items()}
            )
            for _ in range(count)
        )
        self.alternates = alternates
        # As plain functions, since a module would count as one more expert.
        self.activate = stacked.act_fn.forward if hasattr(stacked, "act_fn") else None
        self.apply_gate = getattr(stacked, "_apply_gate", None)

    def widen(self, expert: torch.nn.ModuleDict, inputs: torch.Tensor) -> torch.Tensor:
        """What the expert's last matrix reads."""
        up = expert.up_proj(inputs)
        if self.apply_gate and "gate_proj" in expert:
            both = torch.stack([expert.gate_proj(inputs), up], dim=-1 if self.alternates else -2)
            return self.apply_gate(both.flatten(-2))
        assert self.activate
        return self.activate(expert.gate_proj(inputs)) * up if "gate_proj" in expert else self.activate(up)

    def forward(self, inputs: torch.Tensor, chosen: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """`inputs` is [tokens, hidden]; the others are [tokens, experts that a token takes]."""
        outputs = torch.zeros_like(inputs)
        for number in chosen.unique().tolist():
            tokens, places = torch.where(chosen == number)
            given = self[number].down_proj(self.widen(self[number], inputs[tokens]))
            outputs.index_add_(0, tokens, (given * weights[tokens, places, None]).to(outputs.dtype))
        return outputs


def packed_linear(weights: Weight, stored_dtype: torch.dtype) -> PackedLinear:
    if isinstance(weights, Sparse):
        return SparseLinear(weights, stored_dtype)
    if isinstance(weights, Quantized):
        return QuantizedLinear(weights)
    if isinstance(weights, Integers):
        return IntegerLinear(weights, stored_dtype)
    assert isinstance(weights, RowByRow)
    return BlockLinear(weights)
