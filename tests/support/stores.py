"""Looking into stores, and forging them, by docs/format.md alone."""

import hashlib
import importlib
import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import xxhash

ROOT = Path(__file__).resolve().parents[2]
GOLDEN = ROOT / "tests" / "golden"
# The encodings of each one's linear layers.
GOLDEN_ENCODINGS = {
    "dense": {"dense"},
    "sparse": {"sparse"},
    "two-of-four": {"sparse"},
    "vq": {"vq"},
    "blocks": {"gguf", "int"},
    "schemes": {"scheme"},
    "sources": {"affine", "dense", "fp8", "mxfp4", "nvfp4"},
}
GOLDEN_STORES = [GOLDEN / name for name in GOLDEN_ENCODINGS]
PACKAGE = ROOT / "src" / "python"
SETTINGS_FILES = {"manifest.json", "settings.hash"}
RECORD = "nowag_record.json"
MEMORY_CAP = 512 << 20

# The Python package of this checkout, under a name that the `nowag` fixture does not hide.
sys.path.insert(0, str(PACKAGE))
BUILD = Path(os.environ.get("NOWAG", ROOT / "build" / "nowag")).parent
os.environ.setdefault("NOWAG_LAYERS_LIBRARY", str(BUILD / "src" / "python" / "libnowag_layers.so"))
package = importlib.import_module("nowag")


def contents(folder):
    """Every file but a store's record of its runs, which alone may depend on how the job was run."""
    apart = {RECORD} if (Path(folder) / "manifest.json").exists() else set()
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.name not in apart}


def digests(tensors):
    """Identifies each array's shape and values. Adding 0 drops the sign of a zero."""
    return {
        name: f"{list(array.shape)} {hashlib.sha256((array.astype('<f4') + 0).tobytes()).hexdigest()[:16]}"
        for name, array in sorted(tensors.items())
    }


def write_job(path, matrices):
    """A job file, from a mapping of patterns to their settings."""
    rules = [{"match": pattern, **settings} for pattern, settings in matrices.items()]
    path.write_text(json.dumps({"matrices": rules}))
    return path


def flip(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 0x10
    path.write_bytes(data)


def read_manifest(store):
    return json.loads((store / "manifest.json").read_text())


def without_checksum(text):
    return text[: -len('0123456789abcdef"}\n')]


def forge(store, manifest=None):
    """Writes a manifest whose hashes and checksum agree with the files as they now are."""
    manifest = manifest or read_manifest(store)
    for shard in manifest["shards"]:
        if (store / shard["file"]).is_file():
            data = (store / shard["file"]).read_bytes()
            shard.update(bytes=len(data), hash=xxhash.xxh3_64_hexdigest(data))
    covered = without_checksum(json.dumps(manifest).encode() + b"\n")
    (store / "manifest.json").write_bytes(covered + xxhash.xxh3_64_hexdigest(covered).encode() + b'"}\n')


def cap_memory():
    """For preexec_fn. It caps what the process may allocate, and not the libraries that it maps."""
    # AddressSanitizer reserves terabytes of addresses. The same tests run under the cap without it.
    if "ASAN_OPTIONS" not in os.environ:
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))


def peak_bytes(nowag, *args, status=0):
    """A run's largest resident size. Its parent is small, since that figure includes the parent's."""
    measure = (
        "import os, sys; _, code, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)"
    )
    measure += "; print(os.waitstatus_to_exitcode(code), usage.ru_maxrss)"
    command = [sys.executable, "-S", "-c", measure, *nowag.command(*args)]
    process = subprocess.run(command, env=nowag.environment(), capture_output=True, text=True, check=True)
    code, kibibytes = map(int, process.stdout.split()[-2:])
    assert code == status, process.stderr
    return kibibytes << 10


def assert_refused(nowag, *args, saying):
    """Exit status 2 under the memory cap, with one message that has all the words in `saying`."""
    process = nowag(*args, "--quiet", status=2, preexec_fn=cap_memory, timeout=60)
    assert len(process.stderr.splitlines()) == 1, process.stderr
    assert all(word in process.stderr for word in saying), process.stderr
