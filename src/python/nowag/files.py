"""The files that a folder or a pattern stands for, by the rules of the program's --calib."""

from __future__ import annotations

import fnmatch
import glob
import os
from collections.abc import Iterator

# What the hub, `datasets` and Spark put beside the records.
NOT_DATA = (
    ".*",
    "_*",
    "readme",
    "readme.*",
    "licen[cs]e",
    "licen[cs]e.*",
    "state.json",
    "*-labels.lst",
    "dataset_info.json",
    "dataset_infos.json",
    "dataset_dict.json",
)


class DataError(ValueError):
    """Input that cannot be used. The message names the file and the cause."""


def walk(path: str, parents: tuple[str, ...] = ()) -> Iterator[str]:
    real = os.path.realpath(path)
    if os.path.isfile(path) or not os.path.exists(path):
        yield path
    elif os.path.isdir(path) and real not in parents:
        for name in os.listdir(path):
            if not any(fnmatch.fnmatchcase(name.lower(), pattern) for pattern in NOT_DATA):
                yield from walk(os.path.join(path, name), (*parents, real))


def expand(name: str) -> list[str]:
    if os.path.isdir(name):
        roots, problem = [name], "this is a folder with no files of data"
    elif os.path.lexists(name) or glob.escape(name) == name:
        return [name]
    elif os.path.basename(name) == "**":
        return expand(os.path.dirname(name) or ".")
    else:
        roots, problem = glob.glob(name, recursive=True), "no file matches this pattern"
    paths = sorted((path for root in roots for path in walk(root)), key=os.fsencode)
    if not paths:
        raise DataError(f"{name}: {problem}")
    return paths
