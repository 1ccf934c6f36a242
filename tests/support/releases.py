"""The released programs, built from the history into build/release. They must use our HDF5 and zstd."""

import os
import shutil
import subprocess

import pytest
from stores import read_manifest


def program_path(root, commit):
    """NOWAG_RELEASE_<commit> names the program if it is built already."""
    if f"NOWAG_RELEASE_{commit}" in os.environ:
        return os.environ[f"NOWAG_RELEASE_{commit}"]
    folder = root / "build" / "release" / commit
    if (folder / "build" / "nowag").exists():
        return folder / "build" / "nowag"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    archive = subprocess.run(["git", "-C", root, "archive", commit], capture_output=True, check=False)
    if archive.returncode != 0:
        pytest.skip(f"needs commit {commit} in the history, or NOWAG_RELEASE_{commit}")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    subprocess.run(["meson", "setup", "build", "-Dtests=disabled"], cwd=folder, check=True)
    subprocess.run(["ninja", "-C", "build", "nowag"], cwd=folder, check=True)
    return folder / "build" / "nowag"


def shard_hashes(store):
    return {shard["file"]: shard["hash"] for shard in read_manifest(store)["shards"]}


def make_same_store(nowag, release, folder, command, source, *options, **keywords):
    """Has both programs make a store, each in a folder of its own, and gives the release's."""
    old, new = folder / "old" / command, folder / "new" / command
    for program, store in ((release, old), (nowag, new)):
        store.parent.mkdir(exist_ok=True)
        program(command, source, store, *options, **keywords)
    assert shard_hashes(new) == shard_hashes(old)
    return old
