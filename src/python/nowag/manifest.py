"""A store's manifest, and the hashes that it keeps."""

import json
from pathlib import Path
from typing import Any

import xxhash

FORMAT_VERSIONS = (1, 2, 3, 4)
MOST_MANIFEST_BYTES = 128 << 20
MOST_EXPANSION = 1024
HASH_DIGITS = 16
CLOSING = b'"}\n'
MEND = "run the command that made the store again"

Record = dict[str, Any]


class StoreError(ValueError):
    """The folder is no store, or is unfinished, damaged or of a later format."""


def read_manifest(folder: Path) -> Record:
    path = folder / "manifest.json"
    if not path.is_file():
        raise StoreError(f"{folder} is not a store: it has no manifest.json")
    if path.stat().st_size > MOST_MANIFEST_BYTES:
        raise StoreError(f"{path} is over the limit of {MOST_MANIFEST_BYTES} bytes")
    text = path.read_bytes()
    covered = text[: -HASH_DIGITS - len(CLOSING)]
    if text != covered + xxhash.xxh3_64_hexdigest(covered).encode() + CLOSING:
        raise StoreError(f"{path} is damaged: it fails its checksum; {MEND}")
    manifest: Record = json.loads(text)
    if manifest["format_version"] not in FORMAT_VERSIONS:
        raise StoreError(f"{path} has format version {manifest['format_version']}; use a newer package")
    if not manifest["complete"]:
        raise StoreError(f"the store {folder} is unfinished; {MEND}")
    for shard in manifest["shards"]:
        names = (
            file["name"].removeprefix("additional_chat_templates/") for file in shard.get("side_files", [])
        )
        for name in [shard["file"], *names]:
            if Path(name).name != name or name.startswith("."):
                raise StoreError(f"{path} names {name!r}, which is not a file inside the store")
    return manifest


def check_shard(path: Path, record: Record) -> None:
    if not path.is_file():
        raise StoreError(f"{path} is missing; {MEND}")
    digest = xxhash.xxh3_64()
    with path.open("rb") as file:
        while piece := file.read(1 << 20):
            digest.update(piece)
    if digest.hexdigest() != record["hash"] or path.stat().st_size != record["bytes"]:
        raise StoreError(f"{path} is damaged: its hash is not the manifest's; {MEND}")
