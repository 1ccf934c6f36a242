"""Reading a store with h5py. It shares no code with the C program."""

import math
import os
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import zstandard
from numpy.typing import NDArray

from nowag.encodings import Quantized, Sparse, Weight
from nowag.layouts import READERS, fault_of_record
from nowag.manifest import MOST_EXPANSION, Record, StoreError, check_shard, read_manifest

ZSTD_FILTER = 32015
MOST_CHUNK_BYTES = 16 << 20

# NumPy has no bfloat16, so those arrays are read as their bits.
ELEMENTS = {"F32": "<f4", "F16": "<f2", "BF16": "<u2", "U8": "u1"}
RAW_ELEMENTS = ELEMENTS | {
    "BOOL": "?",
    "F64": "<f8",
    "C64": "<c8",
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
}


def widen(array: NDArray[Any], dtype: str) -> NDArray[Any]:
    if dtype == "BF16":
        return (array.astype(np.uint32) << np.uint32(16)).view(np.float32)
    return array.astype(np.float32) if dtype == "F16" else array


def read_chunks(dataset: h5py.Dataset, array: NDArray[Any], where: str) -> None:
    """Runs zstd here, since the HDF5 plugin trusts a frame's size and ignores a failure."""
    chunk_rows, chunk_bytes = dataset.chunks[0], math.prod(dataset.chunks) * array.itemsize
    if dataset.chunks[1:] != array.shape[1:] or chunk_bytes > MOST_CHUNK_BYTES:
        raise StoreError(f"{where} has chunks that are not whole rows within the limit of 16 MiB")
    decompressor = zstandard.ZstdDecompressor()
    for first in range(0, len(array), chunk_rows):
        unfiltered, data = dataset.id.read_direct_chunk((first, 0)[: array.ndim])
        try:
            if (len(data) if unfiltered else zstandard.frame_content_size(data)) != chunk_bytes:
                raise StoreError(f"{where} has a chunk of the wrong size")
            plain = data if unfiltered else decompressor.decompress(data)
        except zstandard.ZstdError as error:
            raise StoreError(f"{where} has a damaged chunk: {error}") from error
        rows = np.frombuffer(plain, array.dtype).reshape(dataset.chunks)
        array[first : first + chunk_rows] = rows[: len(array) - first]


def read_dataset(file: h5py.File, name: str, dtype: str, shape: tuple[int, ...]) -> NDArray[Any]:
    where = f"{file.filename}: dataset {name}"
    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        raise StoreError(f"{where} is missing, or is a soft or external link")
    dataset = file[name]
    if not isinstance(dataset, h5py.Dataset) or dataset.is_virtual or dataset.external:
        raise StoreError(f"{where} is no dataset, is virtual or uses external storage")
    creation, element = dataset.id.get_create_plist(), dataset.id.get_type()
    if [creation.get_filter(i)[0] for i in range(creation.get_nfilters())] != [ZSTD_FILTER]:
        raise StoreError(f"{where} has a filter other than zstd alone")
    array = np.empty(shape, ELEMENTS[dtype])
    kind = h5py.h5t.INTEGER if dtype == "U8" else h5py.h5t.FLOAT
    if (dataset.shape, element.get_class(), element.get_size()) != (shape, kind, array.itemsize):
        raise StoreError(f"{where} has another type or shape than the manifest says")
    if dataset.id.get_num_chunks() != -(-shape[0] // dataset.chunks[0]):
        raise StoreError(f"{where} lacks a chunk")
    read_chunks(dataset, array, where)
    return widen(array, dtype)


def fault_of_arrays(weight: Weight) -> str | None:
    if isinstance(weight, Sparse) and np.count_nonzero(weight.kept()) != len(weight.values):
        return "has a mask that disagrees with its values"
    if isinstance(weight, Quantized):
        centroids = len(weight.codebook)
        if centroids < 1 << weight.index_bits and weight.assignment().max() >= centroids:
            return "has an index past its codebook"
    return None


class Store:
    """A finished store. Each shard's hash is checked before its first use, and no file stays open."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        manifest = read_manifest(self.path)
        self.settings: Record = manifest["settings"]
        #: The manifest's record of each tensor, by name.
        self.tensors: dict[str, Record] = {}
        self._shards: dict[str, Record] = {}
        self._side_files: dict[str, tuple[Record, int]] = {}
        self._verified: set[str] = set()
        for shard in manifest["shards"]:
            for record in shard["tensors"]:
                self.tensors[record["name"]] = record
                self._shards[record["name"]] = shard
            for file in shard.get("side_files", []):
                self._side_files[file["name"]] = (shard, file["bytes"])

    @property
    def side_files(self) -> list[str]:
        return list(self._side_files)

    def side_file(self, name: str) -> bytes:
        """A file of the source model, such as config.json."""
        shard, size = self._side_files[name]
        return self._array(shard, name, "file", "U8", size).tobytes()

    def read(self, name: str) -> NDArray[Any]:
        """A tensor as `nowag export --dtype f32` writes it: unpacked, in the source's layout."""
        record = self.tensors[name]
        if record["encoding"] == "raw":
            return self._raw(record)
        tensor = self.read_packed(name)
        return tensor.unpack().T if tensor.transposed else tensor.unpack()

    def read_packed(self, name: str) -> Weight:
        """A weight in its own encoding."""
        record = self.tensors[name]
        if fault := fault_of_record(record):
            raise StoreError(f"{self.path}: tensor {name} {fault}")
        part = partial(self._array, self._shards[name], name)
        weight = READERS[record["encoding"]](record, part, record.get("transposed", False))
        if fault := fault_of_arrays(weight):
            raise StoreError(f"{self.path}: tensor {name} {fault}")
        return weight

    def _raw(self, record: Record) -> NDArray[Any]:
        name, dtype = record["name"], record["dtype"]
        if dtype not in RAW_ELEMENTS:
            raise StoreError(f"{self.path}: NumPy has no type for tensor {name}, which is {dtype}")
        element = np.dtype(RAW_ELEMENTS[dtype])
        size = math.prod(record["shape"]) * element.itemsize
        stored = self._array(self._shards[name], name, "bytes", "U8", size)
        return widen(stored.view(element), dtype).reshape(record["shape"])

    def _array(self, shard: Record, owner: str, part: str, dtype: str, *shape: int) -> NDArray[Any]:
        path = self.path / shard["file"]
        if shard["file"] not in self._verified:
            check_shard(path, shard)
            self._verified.add(shard["file"])
        if math.prod(shape) == 0:
            return widen(np.empty(shape, ELEMENTS[dtype]), dtype)
        if math.prod(shape) > shard["bytes"] * MOST_EXPANSION:
            raise StoreError(f"{path}: {owner} would expand by more than the limit of {MOST_EXPANSION} times")
        name = owner.replace("%", "%25").replace("/", "%2F") + "." + part
        with h5py.File(path, "r", locking=False) as file:
            return read_dataset(file, name, dtype, shape)
