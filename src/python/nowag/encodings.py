"""A weight in each of a store's encodings.

`unpack` gives float32, as [d_out, d_in] for a packed linear layer. Where `transposed` is set, the source
model holds the transpose of that.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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

    def assignment(self) -> NDArray[np.uint16]:
        """The centroid of each subvector: [rows, ceil(columns / dim)]."""
        subvectors = -(-len(self.column_scales) // self.codebook.shape[1])
        bits = np.unpackbits(self.indices, axis=1, count=subvectors * self.index_bits, bitorder="little")
        assignment = np.zeros((len(self.row_scales), subvectors), np.uint16)
        for bit in range(self.index_bits):
            assignment |= bits[:, bit :: self.index_bits].astype(np.uint16) << np.uint16(bit)
        return assignment

    def unpack(self) -> Floats:
        rows, columns = len(self.row_scales), len(self.column_scales)
        normalized = self.codebook[self.assignment()].reshape(rows, -1)[:, :columns]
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

    def unpack(self) -> Floats:
        block = BLOCK_TYPES[self.type]
        weights = np.empty((len(self.blocks), self.columns), np.float32)
        step = max(PANEL_WEIGHTS // self.columns, 1)
        for first in range(0, len(weights), step):
            panel = block.decode(self.blocks[first : first + step].reshape(-1, block.size))
            tiles = panel.reshape(-1, self.columns // (self.ways * self.run), self.ways, self.run)
            weights[first : first + step] = tiles.swapaxes(1, 2).reshape(-1, self.columns)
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
        codes = self.codes if self.bits == 8 else halves_of(self.codes)
        codes = codes[:, : self.scales.shape[1] * self.group]
        return (codes - np.uint8(1 << self.bits - 1)).view(np.int8)

    def unpack(self) -> Floats:
        weights: Floats = self.integers().reshape(*self.scales.shape, self.group) * self.scales[:, :, None]
        return weights.reshape(len(weights), -1)


def from_e2m1(codes: Bytes) -> Floats:
    magnitudes = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6], np.float32)
    values: Floats = np.concatenate([magnitudes, -magnitudes])[codes]
    return values


def from_e4m3(codes: Bytes) -> Floats:
    """A code is the top of an f16, but for the width and the bias of its exponent."""
    wide = codes.astype(np.uint16)
    values: Floats = ((wide & 127) << 7 | (wide & 128) << 8).view(np.float16).astype(np.float32) * 256
    return values


def halves_of(codes: Bytes) -> Bytes:
    """Each row's numbers of four bits, the low half of a byte first."""
    return np.stack([codes & 15, codes >> 4], axis=-1).reshape(len(codes), -1)


@dataclass(frozen=True)
class Fp8:
    """As the source model had it. A row's last group may be short."""

    codes: Bytes  # [rows, columns], e4m3
    group: int
    scales: Floats  # [rows, ceil(columns / group)]
    columns: int
    transposed: bool

    def unpack(self) -> Floats:
        weights: Floats = from_e4m3(self.codes) * self.scales[:, np.arange(self.columns) // self.group]
        return weights


@dataclass(frozen=True)
class Mxfp4:
    """As the source model had it."""

    blocks: Bytes  # [rows, columns / 32 * 17], as in a GGUF file
    columns: int
    transposed: bool

    def unpack(self) -> Floats:
        blocks = self.blocks.reshape(-1, 17)
        values = from_e2m1(np.concatenate([blocks[:, 1:] & 15, blocks[:, 1:] >> 4], axis=1))
        weights: Floats = np.ldexp(values, blocks[:, :1].astype(np.int32) - 127)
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
        weights: Floats = from_e2m1(halves_of(self.codes)) * scales.repeat(16, axis=1)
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
        codes = self.codes if self.bits == 8 else halves_of(self.codes)[:, : self.columns]
        groups = np.arange(self.columns) // self.group
        zeros = 1 << self.bits - 1 if self.zero_points is None else self.zero_points[:, groups]
        weights: Floats = (codes.astype(np.float32) - zeros) * self.scales[:, groups]
        return weights


# Each array of these has a row for each row of the weights.
RowByRow = Blocks | Fp8 | Mxfp4 | Nvfp4 | Affine
Weight = Dense | Sparse | Quantized | Integers | RowByRow
