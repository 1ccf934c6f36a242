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
            weights[first : first + step] = panel.reshape(-1, self.columns)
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
        codes = self.codes if self.bits == 8 else np.stack([self.codes & 15, self.codes >> 4], axis=-1)
        codes = codes.reshape(len(codes), -1)[:, : self.scales.shape[1] * self.group]
        return (codes - np.uint8(1 << self.bits - 1)).view(np.int8)

    def unpack(self) -> Floats:
        weights: Floats = self.integers().reshape(*self.scales.shape, self.group) * self.scales[:, :, None]
        return weights.reshape(len(weights), -1)


Weight = Dense | Sparse | Quantized | Blocks | Integers
