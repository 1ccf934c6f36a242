"""Decoders of llama.cpp's block formats.

Each takes bytes as [blocks, size] and gives float32 as [blocks, weights], in NumPy or in PyTorch. Every
product in them is exact, so their order does not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nowag import grids
from nowag.arrays import Array, Table, cast, count_to, fields, reinterpret, side_by_side

IQ4_LEVELS = Table(
    np.array([-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113], np.int8)
)
# Seven sign bits, and an eighth that makes their number even.
EVEN_SIGNS = Table(np.array([signs | signs.bit_count() % 2 << 7 for signs in range(128)], np.uint8))


def half(data: Array, byte: int) -> Array:
    return cast(reinterpret(data[:, byte : byte + 2], "float16"), "float32")


def four_bytes(data: Array) -> Array:
    """As int32, from pairs, since a block is aligned to two bytes alone."""
    pairs = cast(reinterpret(data, "int16"), "int32")
    return pairs[:, ::2] & 0xFFFF | pairs[:, 1::2] << 16


def scaled(codes: Array, steps: Array, offsets: Array | None = None) -> Array:
    """`steps` and `offsets` have a column for each group of `codes`."""
    weights = codes.reshape(*steps.shape, -1) * steps[:, :, None]
    return (weights if offsets is None else weights - offsets[:, :, None]).reshape(len(codes), -1)


def five_bits(data: Array) -> Array:
    return fields(data[:, :4], 1) << 4 | fields(data[:, 4:], 4, 16)


def six_bit_steps(data: Array) -> tuple[Array, Array]:
    """The steps and the offsets of Q4_K and Q5_K."""
    first, second, rest = data[:, 4:8], data[:, 8:12], data[:, 12:16]
    steps = side_by_side(first & 63, rest & 15 | first >> 6 << 4)
    mins = side_by_side(second & 63, rest >> 4 | second >> 6 << 4)
    return half(data, 0) * steps, half(data, 2) * mins


def on_grid(data: Array, points: Array, signs: Array, steps: Array, unit: float) -> Array:
    """`signs` has a byte for each 8 weights, whose set bits are the negative ones."""
    codes = points.reshape(len(data), -1) * (1 - 2 * fields(signs, 1))
    return scaled(codes, half(data, 0) * ((cast(steps, "float32") + 0.5) * unit))


def signs_and_steps(words: Array) -> tuple[Array, Array]:
    """Each 32-bit word has four sets of 7 signs, and a step."""
    signs = words[:, :, None] >> 7 * count_to(4, words) & 127
    return EVEN_SIGNS[signs].reshape(len(words), -1), words >> 28 & 15


def f16(data: Array) -> Array:
    return half(data, 0)


def q8_0(data: Array) -> Array:
    return scaled(reinterpret(data[:, 2:], "int8"), half(data, 0))


def q5_1(data: Array) -> Array:
    return scaled(five_bits(data[:, 4:]), half(data, 0), -half(data, 2))


def q5_0(data: Array) -> Array:
    return scaled(five_bits(data[:, 2:]) - 16, half(data, 0))


def q4_0(data: Array) -> Array:
    return scaled(fields(data[:, 2:], 4, 16) - 8, half(data, 0))


def q6_k(data: Array) -> Array:
    codes = fields(data[:, :128], 4, 64) | fields(data[:, 128:192], 2, 32) << 4
    return scaled(codes - 32, half(data, 208) * reinterpret(data[:, 192:208], "int8"))


def q5_k(data: Array) -> Array:
    return scaled(fields(data[:, 16:48], 1, 32) << 4 | fields(data[:, 48:], 4, 32), *six_bit_steps(data))


def q4_k(data: Array) -> Array:
    return scaled(fields(data[:, 16:], 4, 32), *six_bit_steps(data))


def q3_k(data: Array) -> Array:
    codes = fields(data[:, :32], 1, 32) << 2 | fields(data[:, 32:96], 2, 32)
    steps = fields(data[:, 96:104], 4, 8) | fields(data[:, 104:108], 2, 4) << 4
    return scaled(codes - 4, half(data, 108) * (steps - 32))


def q2_k(data: Array) -> Array:
    steps, mins = data[:, :16] & 15, data[:, :16] >> 4
    return scaled(fields(data[:, 16:80], 2, 32), half(data, 80) * steps, half(data, 82) * mins)


def iq4_nl(data: Array) -> Array:
    return scaled(IQ4_LEVELS[fields(data[:, 2:], 4, 16)], half(data, 0))


def iq4_xs(data: Array) -> Array:
    steps = fields(data[:, 2:4], 2) << 4 | fields(data[:, 4:8], 4)
    return scaled(IQ4_LEVELS[fields(data[:, 8:], 4, 16)], half(data, 0) * (steps - 32))


def iq3_s(data: Array) -> Array:
    points = grids.IQ3_S[data[:, 2:66] | fields(data[:, 66:74], 1) << 8]
    return on_grid(data, points, data[:, 74:106], fields(data[:, 106:], 4), 2)


def iq3_xxs(data: Array) -> Array:
    return on_grid(data, grids.IQ3_XXS[data[:, 2:66]], *signs_and_steps(four_bytes(data[:, 66:])), 0.5)


def iq2_s(data: Array) -> Array:
    points = grids.IQ2_S[data[:, 2:34] | fields(data[:, 66:74], 2) << 8]
    return on_grid(data, points, data[:, 34:66], fields(data[:, 74:], 4), 0.25)


def iq2_xs(data: Array) -> Array:
    words = reinterpret(data[:, 2:66], "int16")
    return on_grid(
        data, grids.IQ2_XS[words & 511], EVEN_SIGNS[words >> 9 & 127], fields(data[:, 66:], 4), 0.25
    )


def iq2_xxs(data: Array) -> Array:
    words = four_bytes(data[:, 2:])
    return on_grid(
        data,
        grids.IQ2_XXS[data[:, 2:].reshape(len(data), -1, 8)[:, :, :4]],
        *signs_and_steps(words[:, 1::2]),
        0.25,
    )


@dataclass(frozen=True)
class BlockType:
    weights: int
    size: int  # in bytes
    decode: Callable[[Array], Array]


BLOCK_TYPES = {
    "F16": BlockType(1, 2, f16),
    "Q8_0": BlockType(32, 34, q8_0),
    "Q5_1": BlockType(32, 24, q5_1),
    "Q5_0": BlockType(32, 22, q5_0),
    "Q4_0": BlockType(32, 18, q4_0),
    "Q6_K": BlockType(256, 210, q6_k),
    "Q5_K": BlockType(256, 176, q5_k),
    "Q4_K": BlockType(256, 144, q4_k),
    "Q3_K": BlockType(256, 110, q3_k),
    "Q2_K": BlockType(256, 84, q2_k),
    "IQ4_NL": BlockType(32, 18, iq4_nl),
    "IQ4_XS": BlockType(256, 136, iq4_xs),
    "IQ3_S": BlockType(256, 110, iq3_s),
    "IQ3_XXS": BlockType(256, 98, iq3_xxs),
    "IQ2_S": BlockType(256, 82, iq2_s),
    "IQ2_XS": BlockType(256, 74, iq2_xs),
    "IQ2_XXS": BlockType(256, 66, iq2_xxs),
}
