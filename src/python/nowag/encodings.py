"""A weight in each of a store's encodings.

`unpack` gives float32, as [d_out, d_in] for a packed linear layer. Where `transposed` is set, the source
model holds the transpose of that. The PyTorch layers fill these classes with tensors, and so share the
decoders.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nowag.arrays import Array, Table, bit_stream, cast, count_to, fields, reinterpret
from nowag.blocks import BLOCK_TYPES

PANEL_WEIGHTS = 1 << 20

Floats = NDArray[np.float32]
Bytes = NDArray[np.uint8]


@dataclass(frozen=True)
class Dense:
    values: Floats
    transposed: bool

    def unpack(self) -> Floats:
        return self.values


@dataclass(frozen=True)
class Sparse:
    mask: Bytes  # [rows, ceil(columns / 8)], least significant bit first
    values: Floats  # the kept weights, in row-major order
    columns: int
    transposed: bool

    def kept(self) -> NDArray[np.bool_]:
        return np.unpackbits(self.mask, axis=1, count=self.columns, bitorder="little").view(np.bool_)

    def unpack(self) -> Floats:
        weights = np.zeros((len(self.mask), self.columns), np.float32)
        weights[self.kept()] = self.values
        return weights


@dataclass(frozen=True)
class Quantized:
    indices: Bytes  # [rows, bytes of a row], least significant bit first
    index_bits: int
    codebook: Floats  # [centroids, dim]
    column_scales: Floats  # the paper's r1
    row_scales: Floats  # the paper's r2
    transposed: bool

    def wide_assignment(self) -> Array:
        count = -(-len(self.column_scales) // self.codebook.shape[1])
        if self.index_bits == 0:
            return cast(self.row_scales[:, None] * 0, "int32") * count_to(count, self.indices)
        return bit_stream(self.indices, self.index_bits, count)

    def assignment(self) -> NDArray[np.uint16]:
        """The centroid of each subvector: [rows, ceil(columns / dim)]."""
        return np.asarray(self.wide_assignment(), np.uint16)

    def unpack(self) -> Floats:
        rows, columns = len(self.row_scales), len(self.column_scales)
        normalized = self.codebook[self.wide_assignment()].reshape(rows, -1)[:, :columns]
        weights: Floats = self.row_scales[:, None] * (normalized * self.column_scales)
        return weights


@dataclass(frozen=True)
class Blocks:
    """One of llama.cpp's block formats."""

    blocks: Bytes  # [rows, bytes of a row], as in a GGUF file
    type: str  # such as "Q4_K"
    transposed: bool
    run: int = 1  # A row takes this many columns from each of `ways` equal parts in turn.
    ways: int = 1

    @property
    def columns(self) -> int:
        block = BLOCK_TYPES[self.type]
        return int(self.blocks.shape[1]) // block.size * block.weights

    def decode(self, blocks: Array) -> Array:
        block = BLOCK_TYPES[self.type]
        weights = block.decode(blocks.reshape(-1, block.size))
        tiles = weights.reshape(-1, self.columns // (self.ways * self.run), self.ways, self.run)
        return tiles.swapaxes(1, 2).reshape(-1, self.columns)

    def unpack(self) -> Floats:
        if not isinstance(self.blocks, np.ndarray):  # a layer's panel, which is small already
            return self.decode(self.blocks)
        weights = np.empty((len(self.blocks), self.columns), np.float32)
        step = max(PANEL_WEIGHTS // self.columns, 1)
        for first in range(0, len(weights), step):
            weights[first : first + step] = self.decode(self.blocks[first : first + step])
        return weights


@dataclass(frozen=True)
class Integers:
    """Symmetric integers, with a scale for each group of columns."""

    codes: Bytes  # [rows, ceil(columns * bits / 8)], each plus 2 ** (bits - 1); the low half of a byte first
    bits: int
    group: int
    scales: Floats  # [rows, columns / group]
    transposed: bool

    def integers(self) -> NDArray[np.int8]:
        """[rows, columns]."""
        codes = fields(self.codes, self.bits)[:, : self.scales.shape[1] * self.group]
        integers: NDArray[np.int8] = cast(codes - (1 << self.bits - 1), "int8")
        return integers

    def unpack(self) -> Floats:
        weights: Floats = self.integers().reshape(*self.scales.shape, self.group) * self.scales[:, :, None]
        return weights.reshape(len(weights), -1)


E2M1_MAGNITUDES = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6], np.float32)
E2M1 = Table(np.concatenate([E2M1_MAGNITUDES, -E2M1_MAGNITUDES]))
E8M0 = Table(np.array([2.0 ** (code - 127) for code in range(255)] + [np.nan], np.float32))


def from_e4m3(codes: Array) -> Array:
    """A code is the top of an f16, but for the width and the bias of its exponent."""
    wide = cast(codes, "int16")
    return cast(reinterpret((wide & 127) << 7 | (wide & 128) << 8, "float16"), "float32") * 256


def by_column(values: Array, group: int, columns: int) -> Array:
    """From a value for each group of a row."""
    return values[:, count_to(columns, values) // group]


@dataclass(frozen=True)
class Fp8:
    """As the source model had it. A row's last group may be short."""

    codes: Bytes  # [rows, columns], e4m3
    group: int
    scales: Floats  # [rows, ceil(columns / group)]
    columns: int
    transposed: bool

    def unpack(self) -> Floats:
        weights: Floats = from_e4m3(self.codes) * by_column(self.scales, self.group, self.columns)
        return weights


@dataclass(frozen=True)
class Mxfp4:
    """As the source model had it."""

    blocks: Bytes  # [rows, columns / 32 * 17], as in a GGUF file
    columns: int
    transposed: bool

    def unpack(self) -> Floats:
        blocks = self.blocks.reshape(-1, 17)
        weights: Floats = E2M1[fields(blocks[:, 1:], 4, 16)] * E8M0[blocks[:, :1]]
        return weights.reshape(-1, self.columns)


@dataclass(frozen=True)
class Nvfp4:
    """As the source model had it."""

    codes: Bytes  # [rows, columns / 2], e2m1
    scales: Bytes  # [rows, columns / 16], e4m3
    row_scales: Floats
    columns: int
    transposed: bool

    def unpack(self) -> Floats:
        scales = from_e4m3(self.scales) * self.row_scales[:, None]
        weights: Floats = E2M1[fields(self.codes, 4)] * by_column(scales, 16, self.columns)
        return weights


@dataclass(frozen=True)
class Affine:
    """The integers that the source model had. A row's last group may be short."""

    codes: Bytes  # [rows, ceil(columns * bits / 8)], unsigned
    bits: int
    group: int
    scales: Floats  # [rows, ceil(columns / group)]
    zero_points: Bytes | None  # of that shape; without them, each is 2 ** (bits - 1)
    columns: int
    transposed: bool

    def unpack(self) -> Floats:
        codes, zeros = fields(self.codes, self.bits)[:, : self.columns], 1 << self.bits - 1
        if self.zero_points is not None:
            zeros = by_column(self.zero_points, self.group, self.columns)
        weights: Floats = (codes - zeros) * by_column(self.scales, self.group, self.columns)
        return weights


SCHEME_BITS = {"W8A8": 8, "FP8_DYNAMIC": 8, "FP8_BLOCK": 8, "NVFP4": 4, "NVFP4A16": 4, "MXFP4A16": 4}
SCHEME_BITS |= {f"MLX{bits}": bits for bits in (2, 3, 4, 5, 6, 8)}


@dataclass(frozen=True)
class Scheme:
    """One of the schemes of compressed-tensors or MLX."""

    scheme: str  # such as "NVFP4"
    group: int
    codes: Bytes  # [rows, columns * bits / 8], least significant bit first
    scales: Array  # [rows, columns / group]: floats, or under FP4 the bytes of e4m3 or e8m0
    biases: Floats | None  # MLX's, of that shape
    global_scales: Floats | None  # NVFP4's: that of the weights, and that of the inputs
    transposed: bool

    def unpack(self) -> Floats:
        bits, (rows, groups), scales = SCHEME_BITS[self.scheme], self.scales.shape, self.scales
        codes = (
            fields(self.codes, bits) if 8 % bits == 0 else bit_stream(self.codes, bits, groups * self.group)
        )
        if "FP4" in self.scheme:
            values = E2M1[codes]
            scales = E8M0[scales] if self.global_scales is None else from_e4m3(scales) / self.global_scales[0]
        elif "FP8" in self.scheme:
            values = from_e4m3(codes)
        else:
            values = cast(codes - 128 if self.scheme == "W8A8" else codes, "float32")
        weights: Floats = values.reshape(rows, groups, -1) * scales[:, :, None]
        return (weights if self.biases is None else weights + self.biases[:, :, None]).reshape(rows, -1)


Weight = Scheme | Dense | Sparse | Quantized | Integers | Blocks | Fp8 | Mxfp4 | Nvfp4 | Affine
