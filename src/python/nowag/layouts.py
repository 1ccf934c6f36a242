"""The arrays that each encoding has, by a tensor's record. Stores and packed folders share them."""

from collections.abc import Callable
from typing import Any

from nowag.blocks import BLOCK_TYPES
from nowag.encodings import (
    SCHEME_BITS,
    Affine,
    Blocks,
    Dense,
    Fp8,
    Integers,
    Mxfp4,
    Nvfp4,
    Quantized,
    Scheme,
    Sparse,
    Weight,
)
from nowag.manifest import Record

# Gives an array of one tensor, from its name, its type and its shape.
Part = Callable[..., Any]

FLOAT_TYPES = ("F32", "F16", "BF16")
MOST_SIDE = 1 << 22


def read_dense(record: Record, part: Part, transposed: bool) -> Dense:
    return Dense(part("values", record["dtype"], *record["shape"]), transposed)


def read_sparse(record: Record, part: Part, transposed: bool) -> Sparse:
    rows, columns = record["shape"]
    mask = part("mask", "U8", rows, -(-columns // 8))
    return Sparse(mask, part("values", record["dtype"], record["kept"]), columns, transposed)


def read_quantized(record: Record, part: Part, transposed: bool) -> Quantized:
    rows, columns = record["shape"]
    row_bits = -(-columns // record["dim"]) * record["index_bits"]
    return Quantized(
        indices=part("indices", "U8", rows, -(-row_bits // 8)),
        index_bits=record["index_bits"],
        codebook=part("codebook", "BF16", record["centroids"], record["dim"]),
        column_scales=part("column_scales", "BF16", columns),
        row_scales=part("row_scales", "BF16", rows),
        transposed=transposed,
    )


def read_blocks(record: Record, part: Part, transposed: bool) -> Blocks:
    (rows, columns), block = record["shape"], BLOCK_TYPES[record["type"]]
    blocks = part("blocks", "U8", rows, columns // block.weights * block.size)
    tiling = (record["run"], record["ways"]) if record["encoding"] == "gguf_tiled" else (1, 1)
    return Blocks(blocks, record["type"], transposed, *tiling)


def read_integers(record: Record, part: Part, transposed: bool) -> Integers:
    (rows, columns), bits, group = record["shape"], record["bits"], record["group"]
    codes = part("codes", "U8", rows, -(-columns * bits // 8))
    return Integers(codes, bits, group, part("scales", record["dtype"], rows, columns // group), transposed)


def read_fp8(record: Record, part: Part, transposed: bool) -> Fp8:
    (rows, columns), group = record["shape"], record["group"]
    codes = part("codes", "U8", rows, columns)
    return Fp8(codes, group, part("scales", "F32", rows, -(-columns // group)), columns, transposed)


def read_mxfp4(record: Record, part: Part, transposed: bool) -> Mxfp4:
    rows, columns = record["shape"]
    return Mxfp4(part("blocks", "U8", rows, columns // 32 * 17), columns, transposed)


def read_nvfp4(record: Record, part: Part, transposed: bool) -> Nvfp4:
    rows, columns = record["shape"]
    codes, scales = part("codes", "U8", rows, columns // 2), part("scales", "U8", rows, columns // 16)
    return Nvfp4(codes, scales, part("row_scales", "F32", rows), columns, transposed)


def read_affine(record: Record, part: Part, transposed: bool) -> Affine:
    (rows, columns), bits, group = record["shape"], record["bits"], record["group"]
    groups = -(-columns // group)
    return Affine(
        codes=part("codes", "U8", rows, -(-columns * bits // 8)),
        bits=bits,
        group=group,
        scales=part("scales", record["scale_dtype"], rows, groups),
        zero_points=part("zero_points", "U8", rows, groups) if record["zero_points"] else None,
        columns=columns,
        transposed=transposed,
    )


def read_scheme(record: Record, part: Part, transposed: bool) -> Scheme:
    (rows, columns), scheme, group = record["shape"], record["scheme"], record["group"]
    return Scheme(
        scheme,
        group,
        part("codes", "U8", rows, columns * SCHEME_BITS[scheme] // 8),
        part("scales", "U8" if "FP4" in scheme else record["dtype"], rows, columns // group),
        part("biases", record["dtype"], rows, columns // group) if scheme.startswith("MLX") else None,
        part("global_scales", "F32", 2) if scheme.startswith("NVFP4") else None,
        transposed,
    )


READERS: dict[str, Callable[[Record, Part, bool], Weight]] = {
    "dense": read_dense,
    "sparse": read_sparse,
    "vq": read_quantized,
    "gguf": read_blocks,
    "gguf_tiled": read_blocks,
    "int": read_integers,
    "fp8": read_fp8,
    "mxfp4": read_mxfp4,
    "nvfp4": read_nvfp4,
    "affine": read_affine,
    "scheme": read_scheme,
}


def fault_of_record(record: Record) -> str | None:
    """What keeps a weight from being read, as a predicate."""
    encoding, columns = record["encoding"], record["shape"][-1] if record["shape"] else 0
    if encoding not in READERS:
        return f"has the encoding {encoding!r}, and is no weight"
    if encoding.startswith("gguf") and record.get("type") not in BLOCK_TYPES:
        return f"has the unknown type {record.get('type')!r}"
    if encoding.startswith("gguf") and columns % BLOCK_TYPES[record["type"]].weights:
        return "has an impossible layout"
    if encoding == "gguf_tiled" and (
        min(record["run"], record["ways"]) < 1 or columns % (record["run"] * record["ways"])
    ):
        return "has an impossible layout"
    if encoding == "int" and (
        record["bits"] not in (4, 8) or record["group"] < 1 or columns % record["group"]
    ):
        return "has an impossible layout"
    if columns % {"mxfp4": 32, "nvfp4": 16}.get(encoding, 1) or (encoding == "fp8" and record["group"] < 1):
        return "has an impossible layout"
    if encoding == "scheme" and record.get("scheme") not in SCHEME_BITS:
        return f"has the unknown scheme {record.get('scheme')!r}"
    if encoding == "scheme" and (
        record["group"] < 1 or columns % record["group"] or columns * SCHEME_BITS[record["scheme"]] % 8
    ):
        return "has an impossible layout"
    if encoding == "affine" and (
        record["bits"] not in (4, 8) or record["group"] < 1 or record["scale_dtype"] not in FLOAT_TYPES
    ):
        return "has an impossible layout"
    return None


def list_arrays(record: Record) -> dict[str, tuple[str, tuple[int, ...]]]:
    """The type and the shape of each, by name, in the order of docs/format.md."""
    arrays = {}

    def note(name: str, dtype: str, *shape: int) -> None:
        arrays[name] = (dtype, shape)

    READERS[record["encoding"]](record, note, False)
    return arrays


def fault_of_matrix(record: Record) -> str | None:
    """As `fault_of_record`, for a packed matrix whose record no checksum covers."""
    try:
        rows, columns = record["shape"]
        numbers = [value for key, value in record.items() if key != "shape" and not isinstance(value, str)]
        if (
            not all(isinstance(number, int) and number >= 0 for number in [rows, columns, *numbers])
            or not (0 < rows <= MOST_SIDE and 0 < columns <= MOST_SIDE)
            or record["dtype"] not in FLOAT_TYPES
            or record["encoding"] == "dense"
            or (record["encoding"] == "vq" and not is_possible_codebook(record))
        ):
            return "has an impossible layout"
        if fault := fault_of_record(record):
            return fault
        list_arrays(record)
    except (KeyError, TypeError, ValueError):
        return "has an incomplete layout"
    return None


def is_possible_codebook(record: Record) -> bool:
    return bool(
        0 < record["dim"] <= 16
        and record["index_bits"] <= 16
        and 0 < record["centroids"] <= 1 << record["index_bits"]
    )
