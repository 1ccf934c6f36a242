import sys
from pathlib import Path

from stores import GOLDEN_STORES, without_checksum

for store in GOLDEN_STORES:
    Path(sys.argv[1], store.name).write_bytes(without_checksum((store / "manifest.json").read_bytes()))
