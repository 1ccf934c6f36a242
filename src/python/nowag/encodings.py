"""A weight in each of a store's encodings.

`unpack` gives float32, as [d_out, d_in] for a packed linear layer. Where `transposed` is set, the source
model holds the transpose of that.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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
