"""What a packed folder's config and headers say of its tensors. docs/format.md describes it."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nowag.layouts import fault_of_matrix, list_arrays
from nowag.manifest import Record, StoreError

FOLDER_VERSION = 1

# A tensor's type and shape.
Header = tuple[str, Sequence[int]]


def array_names(record: Record) -> dict[str, str]:
    """Each array's name in the folder, by its part. The first has the matrix's own, so that a loader that
    knows nothing of us stops at its shape, rather than draw random weights."""
    name = record["name"]
    return {part: f"{name}.{part}" if place else name for place, part in enumerate(list_arrays(record))}


def read_records(version: Any, matrices: Any) -> dict[str, Record]:
    if version != FOLDER_VERSION:
        raise StoreError(f"it has format version {version!r}; use a newer nowag package")
    try:
        listed = [
            {key: value for key, value in group.items() if key != "names"} | {"name": name + ""}
            for group in matrices
            for name in [] + group["names"]
        ]
    except (AttributeError, KeyError, TypeError):
        raise StoreError("its quantization_config lacks a list of matrices, each with its names") from None
    records: dict[str, Record] = {}
    for record in listed:
        if fault := "is listed twice" if record["name"] in records else fault_of_matrix(record):
            raise StoreError(f"tensor {record['name']} {fault}")
        records[record["name"]] = record
    return records


def group_records(records: Iterable[Record]) -> list[Record]:
    groups: dict[str, Record] = {}
    for record in records:
        layout = {key: value for key, value in record.items() if key != "name"}
        groups.setdefault(json.dumps(layout, sort_keys=True), layout | {"names": []})["names"].append(
            record["name"]
        )
    return list(groups.values())


def dense_tensors(records: Mapping[str, Record], headers: Mapping[str, Header]) -> dict[str, Header]:
    """Checks the arrays of the packed tensors, and returns the others."""
    rest = dict(headers)
    for record in records.values():
        for name, (dtype, shape) in zip(
            array_names(record).values(), list_arrays(record).values(), strict=True
        ):
            if name not in rest:
                raise StoreError(f"it lacks tensor {name}")
            found_dtype, found_shape = rest.pop(name)
            if (found_dtype, tuple(found_shape)) != (dtype, shape):
                raise StoreError(
                    f"tensor {name} is {found_dtype} {list(found_shape)}, "
                    f"and its layout calls for {dtype} {list(shape)}"
                )
    return rest
