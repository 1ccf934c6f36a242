"""PyTorch layers whose weights stay packed. On a CPU they run the C kernels, and elsewhere tensor
operations."""

# torch is optional, so a type check may not know the base classes.
# mypy: allow-subclassing-any, allow-untyped-decorators

import math
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import torch

from nowag import kernels
from nowag.arrays import fields
from nowag.encodings import Quantized
from nowag.layouts import READERS, list_arrays
from nowag.manifest import Record, StoreError

PANEL_WEIGHTS = 1 << 22
GPU_PANEL_WEIGHTS = 1 << 25  # with fewer, a GPU mostly waits for its next kernel
FEW_TOKENS = 8  # up to here, a pass over the packed weights for each token beats unpacking them once

TORCH_TYPES = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16, "U8": torch.uint8}
SAME_SIZE_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32}
SHARED_BY_ROWS = ("codebook", "column_scales", "global_scales")


def running_counts(kept: torch.Tensor) -> torch.Tensor:
    return kept.cumsum(1, dtype=torch.int32)


# As an operator it stays whole. PyTorch 2.11 fails on a GPU when it fuses this scan with the lookup after it.
if hasattr(torch.library, "custom_op"):
    counting = torch.library.custom_op("nowag::running_counts", running_counts, mutates_args=())
    counting.register_fake(running_counts)
else:
    counting = running_counts


class PackedWeight(torch.Tensor):
    """Stands for a layer's `weight`. It has a shape, a type and a device, but no memory: an operation that
    reads it unpacks it."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    _is_hf_initialized = True
    layer: "PackedLinear"

    def __new__(cls, layer: "PackedLinear") -> "PackedWeight":
        shape = (layer.out_features, layer.in_features)
        made: PackedWeight = cls._make_wrapper_subclass(cls, shape, dtype=layer.dtype, device=layer.device)
        made.layer = layer
        return made

    def refuse_change(self, *_: object) -> NoReturn:
        raise RuntimeError(
            f"{self.layer.record['name']} is packed, so it cannot be changed; to merge an adapter, load it "
            "onto the dense folder that `nowag export` writes"
        )

    data = property(lambda self: self, refuse_change)

    def __getitem__(self, index: Any) -> torch.Tensor:
        """Gemma 4 takes one row of a table."""
        if isinstance(index, tuple) and isinstance(index[0], int):
            return self.layer.decode(torch.tensor(index[:1], device=self.device)).to(self.dtype)[
                (0, *index[1:])
            ]
        return super().__getitem__(index)

    @classmethod
    def __torch_dispatch__(cls, operation: Any, _: object, args: Any = (), kwargs: Any = None) -> Any:
        def unpacked(weight: PackedWeight) -> torch.Tensor:
            return weight.layer.unpack(0, len(weight)).to(weight.dtype).contiguous()

        if operation._schema.is_mutable and isinstance(args[0], cls):
            args[0].refuse_change()
        args, kwargs = torch.utils._pytree.tree_map_only(cls, unpacked, (args, kwargs or {}))
        return operation(*args, **kwargs)


class Product(torch.autograd.Function):
    """Unpacks again on the way back, so that training keeps no unpacked weights."""

    @staticmethod
    def forward(
        context: Any, inputs: torch.Tensor, layer: "PackedLinear", first: int, end: int
    ) -> torch.Tensor:
        context.layer, context.first, context.end = layer, first, end
        return layer.product(inputs, first, end)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None, None]:
        layer, first = context.layer, context.first
        total = gradient.new_zeros((*gradient.shape[:-1], layer.in_features), dtype=torch.float32)
        for start, stop in layer.panels(first, context.end):
            total += gradient[..., start - first : stop - first] @ layer.unpack(start, stop).to(
                gradient.dtype
            )
        return total.to(gradient.dtype), None, None, None


class PackedLinear(torch.nn.Module):
    """Its buffers are the arrays of `record`, in their stored types, and start on the meta device."""

    _is_hf_initialized = True

    def __init__(self, record: Record, dtype: torch.dtype) -> None:
        torch.nn.Module.__init__(self)
        self.record, self.dtype = record, dtype
        self.out_features, self.in_features = record["shape"]
        self.register_parameter("bias", None)
        for name, (stored, shape) in list_arrays(record).items():
            self.register_buffer(name, torch.empty(shape, dtype=TORCH_TYPES[stored], device="meta"))
        self.forget()

    def forget(self) -> None:
        """Drops what was derived from the arrays."""
        self.matrix: kernels.Matrix | None = None
        self.row_starts: torch.Tensor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"matrix": None}

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self.forget()
        super()._load_from_state_dict(*args, **kwargs)

    def _apply(self, change: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> "PackedLinear":
        """`model.half()` and the like change the type that it computes in, and never that of its arrays."""
        self.forget()
        self.dtype = change(torch.empty(0, dtype=self.dtype)).dtype
        types = {name: array.dtype for name, array in self._buffers.items()}
        for name, dtype in types.items():
            self._buffers[name] = self._buffers[name].view(SAME_SIZE_INTEGERS[dtype.itemsize])
        try:
            super()._apply(change, recurse)
        finally:
            for name, dtype in types.items():
                self._buffers[name] = self._buffers[name].view(dtype)
        return self

    @property
    def device(self) -> torch.device:
        return next(iter(self._buffers.values())).device

    @property
    def weight(self) -> PackedWeight:
        return PackedWeight(self)

    def in_c(self) -> kernels.Matrix | None:
        """None where tensor operations must do: off the CPU, and in what torch.compile traces."""
        if torch.compiler.is_compiling() or self.device.type != "cpu":
            return None
        arrays = list(self._buffers.values())
        if not self.matrix or any(
            new is not old for new, old in zip(arrays, self.matrix.arrays, strict=True)
        ):
            library = kernels.library()
            self.matrix = kernels.Matrix(library, self.record, arrays) if library else None
        return self.matrix

    def check(self) -> None:
        """Raises StoreError if the arrays disagree with each other."""
        if self.device.type == "meta" or self.in_c():
            return
        fault = None
        if not all(array.isfinite().all() for array in self._buffers.values() if array.is_floating_point()):
            fault = "holds a value that is not finite"
        elif self.record["encoding"] == "sparse" and self.count_rows()[-1] != len(self.values):
            fault = "has a mask that disagrees with its values"
        elif self.record["encoding"] == "vq" and len(self.codebook) < 1 << self.record["index_bits"]:
            rows = (self.rows(slice(*panel)) for panel in self.panels(0, self.out_features))
            if any(
                isinstance(part, Quantized) and part.wide_assignment().max() >= len(self.codebook)
                for part in rows
            ):
                fault = "has an index past its codebook"
        if fault:
            raise StoreError(f"tensor {self.record['name']} {fault}")

    def panels(self, first: int, end: int) -> Iterator[tuple[int, int]]:
        """Runs of rows that are small enough to unpack. A compiler fuses their unpacking, and needs only
        one."""
        weights = PANEL_WEIGHTS if self.device.type == "cpu" else GPU_PANEL_WEIGHTS
        step = end if torch.compiler.is_compiling() else max(weights // self.in_features, 1)
        return ((start, min(start + step, end)) for start in range(first, end, step))

    def rows(self, rows: slice | torch.Tensor) -> Any:
        def part(name: str, *_: object) -> torch.Tensor:
            array = self._buffers[name] if name in SHARED_BY_ROWS else self._buffers[name][rows]
            return array.float() if array.is_floating_point() else array

        return READERS[self.record["encoding"]](self.record, part, False)

    def kept(self, rows: slice | torch.Tensor) -> torch.Tensor:
        return fields(self.mask[rows], 1)[:, : self.in_features]

    def count_rows(self) -> torch.Tensor:
        """Where each row's values start, and the last one's end."""
        if self.row_starts is None or self.row_starts.device != self.device:
            counts = [self.kept(slice(*panel)).sum(1) for panel in self.panels(0, self.out_features)]
            self.row_starts = torch.nn.functional.pad(torch.cat(counts).cumsum(0), (1, 0))
        return self.row_starts

    def decode(self, rows: slice | torch.Tensor) -> torch.Tensor:
        """Some rows as float32, by tensor operations whose shapes depend on no data."""
        if self.record["encoding"] != "sparse":
            return self.rows(rows).unpack()
        kept = self.kept(rows)
        if len(self.values) == 0:
            return kept.float()
        places = self.count_rows()[:-1][rows, None] + counting(kept) - 1
        return torch.where(kept.bool(), self.values[places.clamp(min=0)].float(), 0)

    def unpack(self, first: int, end: int) -> torch.Tensor:
        """Rows [first, end) of the weights, as float32."""
        matrix = self.in_c()
        return matrix.unpack(first, end) if matrix else self.decode(slice(first, end))

    def product(self, inputs: torch.Tensor, first: int, end: int) -> torch.Tensor:
        is_small = math.prod(inputs.shape[:-1]) <= FEW_TOKENS and end - first == self.out_features
        # Inputs of another shape or device are left for PyTorch to refuse.
        if is_small and inputs.is_cpu and inputs.shape[-1] == self.in_features and (matrix := self.in_c()):
            return matrix.multiply(inputs)
        outputs = [
            torch.nn.functional.linear(inputs, self.unpack(*panel).to(inputs.dtype))
            for panel in self.panels(first, end)
        ]
        return torch.cat(outputs, dim=-1) if len(outputs) > 1 else outputs[0]

    def multiply(self, inputs: torch.Tensor, first: int, end: int) -> torch.Tensor:
        """By rows [first, end) of the weights."""
        if inputs.requires_grad and torch.is_grad_enabled():
            # A copy, since a custom function's output may be changed in place only if it is no view.
            return Product.apply(inputs, self, first, end).clone()
        return self.product(inputs, first, end)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        outputs = self.multiply(inputs, 0, self.out_features)
        return outputs if self.bias is None else outputs + self.bias.to(outputs.dtype)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, {self.record['encoding']}"


class AdaptableLinear(PackedLinear, torch.nn.Linear):
    """In place of a linear layer. PEFT adapts whatever is a Linear, so a table must not be one."""


class PackedEmbedding(torch.nn.Module):
    """Decodes the rows that it is asked for."""

    def __init__(self, table: PackedLinear, replaced: torch.nn.Module) -> None:
        super().__init__()
        self.table = table
        self.scale = float(
            getattr(replaced, "scalar_embed_scale", None) or getattr(replaced, "embed_scale", 1)
        )  # Gemma's
        self.num_embeddings, self.embedding_dim = table.out_features, table.in_features

    @property
    def weight(self) -> PackedWeight:
        return self.table.weight

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        rows = self.table.decode(ids.flatten().to(self.table.device)) * self.scale
        return rows.view(*ids.shape, self.embedding_dim).to(ids.device, self.table.dtype)


class TiedHead(torch.nn.Module):
    """Multiplies by the embedding's table, which is no child of it, so that the arrays have one name."""

    def __init__(self, table: PackedLinear) -> None:
        super().__init__()
        self.tables = (table,)
        self.out_features, self.in_features = table.out_features, table.in_features

    @property
    def weight(self) -> PackedWeight:
        return self.tables[0].weight

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        table = self.tables[0]
        return table.multiply(inputs.to(table.device), 0, self.out_features).to(inputs.device)


class GroupedLinear(torch.nn.Module):
    """DeepSeek-V4's: each run of rows reads its own part of inputs[..., groups, columns]."""

    def __init__(self, packed: PackedLinear, groups: int) -> None:
        super().__init__()
        self.packed, self.rows = packed, packed.out_features // groups

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        outputs = [
            self.packed.multiply(part, group * self.rows, (group + 1) * self.rows)
            for group, part in enumerate(inputs.unbind(-2))
        ]
        return torch.stack(outputs, dim=-2)
