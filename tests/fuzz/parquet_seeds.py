import itertools
import sys
from pathlib import Path

from test_parquet import NARROW, OTHER_SHAPES, REFUSED, TABLE, encodings, written

BARE = {"store_schema": False, "write_statistics": False}
seeds = [written(table, compression="none", **BARE) for table in OTHER_SHAPES.values()]
seeds += [data for name, (data, _) in REFUSED.items() if len(data) < 4000 and "endless" not in name]
for table, version in itertools.product([TABLE.slice(0, 5), NARROW.slice(5, 5)], ["1.0", "2.0"]):
    options = {"data_page_version": version, **BARE}
    for codec in ("none", "snappy", "gzip", "zstd", "lz4"):
        seeds.append(written(table, compression=codec, **options))
    for pair in (
        ("DELTA_BYTE_ARRAY", "DELTA_BINARY_PACKED"),
        ("DELTA_LENGTH_BYTE_ARRAY", "BYTE_STREAM_SPLIT"),
    ):
        seeds.append(written(table, compression="none", row_group_size=3, **encodings(*pair), **options))
for number, seed in enumerate(seeds):
    Path(sys.argv[1], f"parquet-{number}").write_bytes(seed)
