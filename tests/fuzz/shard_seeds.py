import json
import sys
from pathlib import Path

from stores import GOLDEN_STORES, read_manifest

for store in GOLDEN_STORES:
    shard = read_manifest(store)["shards"][0]
    for number, record in enumerate(shard["tensors"]):
        record.pop("notes", None)
        seed = json.dumps(record).encode() + b"\n" + (store / shard["file"]).read_bytes()
        Path(sys.argv[1], f"{store.name}-{number}").write_bytes(seed)
