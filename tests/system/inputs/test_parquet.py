"""Parquet gives what JSON Lines gives, and a bad file is refused."""

import gzip
import json
import struct
import subprocess

import duckdb
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from parquet_files import TEXT, counted, handmade, levels, sample_records, varint, write_lines
from task_reference import hub_records, published, task_options
from test_corpus import capped, evaluate

KEYS = ["text", "messages", "input_ids"]
TABLE = pa.Table.from_pylist(sample_records())
SMALL = {"row_group_size": 110, "data_page_size": 300, "write_batch_size": 7}


def by_pyarrow(table=TABLE, **options):
    return lambda path: pq.write_table(table, path, **options)


def encodings(strings, integers):
    columns = {"text": strings, "messages.list.element.content": strings, "input_ids.list.element": integers}
    return {"use_dictionary": False, "column_encoding": columns}


def encoded(strings, integers, **options):
    return by_pyarrow(**encodings(strings, integers), **options)


def by_duckdb(options):
    def write(path):
        with duckdb.connect(config={"threads": 1}) as connection:
            connection.register("records", TABLE)
            connection.execute(f"COPY records TO '{path}' (FORMAT parquet, {options})")

    return write


NARROW = TABLE.set_column(3, "input_ids", TABLE["input_ids"].cast(pa.large_list(pa.int32())))
WRITERS = {
    "pyarrow": by_pyarrow(),
    "small pages": by_pyarrow(**SMALL, write_page_checksum=True, write_page_index=True),
    "full dictionaries": by_pyarrow(**SMALL, dictionary_pagesize_limit=200, compression="gzip"),
    "format 1.0": by_pyarrow(version="1.0", compression="none", use_compliant_nested_type=False),
    "plain v2": by_pyarrow(
        NARROW, **SMALL, use_dictionary=False, data_page_version="2.0", compression="zstd"
    ),
    "dictionary v2": by_pyarrow(**SMALL, data_page_version="2.0", compression="lz4"),
    "lengths": encoded("DELTA_LENGTH_BYTE_ARRAY", "BYTE_STREAM_SPLIT", **SMALL),
    "deltas": encoded("DELTA_BYTE_ARRAY", "DELTA_BINARY_PACKED", data_page_version="2.0"),
    "32-bit deltas": encoded("DELTA_BYTE_ARRAY", "DELTA_BINARY_PACKED", table=NARROW, **SMALL),
    "polars": lambda path: polars.from_arrow(TABLE).write_parquet(path, row_group_size=110),
    "duckdb": by_duckdb("COMPRESSION snappy"),
    "duckdb v2": by_duckdb("PARQUET_VERSION v2, COMPRESSION zstd, DICTIONARY_SIZE_LIMIT 1"),
}


def ids_by_key(nowag, model, path):
    return [nowag.json("tokenize", model, "--text", path, "--text-key", key) for key in KEYS]


@pytest.fixture(scope="module")
def expected(nowag, tiny, tmp_path_factory):
    ids = ids_by_key(nowag, tiny, write_lines(tmp_path_factory.mktemp("lines") / "lines", sample_records()))
    assert min(map(len, ids)) > 4000
    return ids


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.mark.sanitize
@pytest.mark.parametrize("writer", WRITERS)
def test_every_writer_gives_the_ids_of_json_lines(nowag, tiny, path, expected, writer):
    WRITERS[writer](path)
    assert ids_by_key(nowag, tiny, path) == expected


def test_a_store_is_the_same_from_shards_of_parquet(nowag, tiny, tmp_path):
    (tmp_path / "shards").mkdir()
    for number, (start, count) in enumerate([(0, 200), (200, 0), (200, 100)]):
        pq.write_table(TABLE.slice(start, count), tmp_path / "shards" / f"train-{number}.parquet")
    stores = []
    for data in (tmp_path / "shards", write_lines(tmp_path / "lines", sample_records())):
        store = data.with_suffix(".store")
        nowag("compress", tiny, store, "--calib", data, "--samples", 5, "--seq-len", 32, "--method", "prune")
        stores.append((store / "manifest.json").read_bytes())
    assert stores[0] == stores[1]


def test_tasks_score_as_their_json_does(nowag, shared, tiny, tmp_path):
    paths = published(shared)
    for name, source in paths.items():
        table = pa.Table.from_pylist(hub_records(name, source)[:6])
        pq.write_table(table.slice(0, 2), tmp_path / f"{name}-0")
        pq.write_table(table.slice(2), tmp_path / f"{name}-1")
    patterns = {name: tmp_path / f"{name}-*" for name in paths}
    tasks = nowag.json("eval", tiny, *task_options(patterns), "--threads", 1)["tasks"]
    assert tasks == nowag.json("eval", tiny, *task_options(paths), "--limit", 6, "--threads", 1)["tasks"]


def test_a_bad_task_item_is_refused_with_its_row(nowag, tiny, path):
    pq.write_table(
        pa.table({"goal": ["a", "b"], "sol1": ["c", None], "sol2": ["e", "f"], "label": [0, 1]}), path
    )
    assert f'{path}: row 2: "sol1"' in nowag("eval", tiny, "--task", f"piqa={path}", status=2).stderr


LIST = {3: 0, 4: "input_ids", 5: 1, 6: 3}
TWO_LISTS = levels((1, 0), (1, 1), (1, 0)) + levels((3, 1))


@pytest.mark.parametrize("nodes", [[LIST, {1: 1, 3: 2, 4: "array"}], [{1: 1, 3: 2, 4: "input_ids"}]])
def test_lists_of_older_writers_are_read(nowag, tiny, path, nodes):
    path.write_bytes(handmade(TWO_LISTS + struct.pack("<3i", 7, 8, 9), nodes, rows=2, values=3))
    assert nowag.json("tokenize", tiny, "--text", path) == [7, 8, 9]


TURNS = [{"role": "user", "content": "one"}, {"role": "assistant", "content": "two"}]
OTHER_SHAPES = {
    "maps": pa.table({"messages": pa.array([TURNS], pa.list_(pa.map_(pa.string(), pa.string())))}),
    "json": pa.table(
        {"messages": pa.ListArray.from_arrays([0, 2], pa.array(map(json.dumps, TURNS), pa.json_()))}
    ),
    "bytes": pa.table({"Text": [b"one", b"two"], "image": [b"\xff", b"\xfe"]}),
    "instruction": pa.table({"output": ["two"], "input": [None], "instruction": ["one"]}),
}


@pytest.mark.parametrize("shape", OTHER_SHAPES)
def test_other_shapes_of_columns_are_read(nowag, tiny, path, tmp_path, shape):
    pq.write_table(OTHER_SHAPES[shape], path)
    (tmp_path / "plain").write_text("one\n\ntwo")
    assert nowag.json("tokenize", tiny, "--text", path) == nowag.json(
        "tokenize", tiny, "--text", tmp_path / "plain"
    )


def written(table, **options):
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **options)
    return sink.getvalue().to_pybytes()


GIB = 1 << 30
WORD = counted(b"word")
REFUSED = {
    "cut": (written(TABLE)[:-1000], "cut short"),
    "only a start": (b"PAR1\x15\x04\x15", "cut short"),
    "encrypted footer": (b"PARE" + counted(bytes(40)) + b"PARE", "encrypted"),
    "encrypted columns": (handmade(footer={8: {1: {}}}), "encrypted"),
    "footer's size": (handmade()[:-8] + b"\xff\xff\xff\x7fPAR1", "footer is longer"),
    "list's size": (b"PAR1" + b"\x15\x02\x19\xfc" + varint(GIB) + b"\x09\0\0\0PAR1", "malformed"),
    "too many rows": (
        handmade(rows=1 << 60, values=1),
        "row 2: the Parquet file is damaged (a column has fewer",
    ),
    "too few rows": (handmade(WORD * 2, values=2), "more rows than its row group"),
    "children": (handmade(nodes=[{4: "text", 5: GIB}, TEXT]), "schema lacks fields"),
    "depth": (handmade(nodes=[{4: "text", 5: 1}] * 5000 + [TEXT]), "limit of 32 levels"),
    "offset": (handmade(meta={9: 1 << 62}), "outside the file"),
    "column's size": (handmade(meta={7: (1 << 63) - 1}), "outside the file"),
    "page's size": (handmade(page={3: GIB}), "outside its column"),
    "huge page": (handmade(page={2: GIB + 1}), "limit of 1 GiB"),
    "snappy": (handmade(varint(GIB) + bytes(2 << 20), page={2: GIB}, meta={4: 1}), "stated size"),
    "zstd": (handmade(zstandard.compress(WORD) + bytes(2 << 20), page={2: GIB}, meta={4: 6}), "stated size"),
    "gzip": (handmade(gzip.compress(WORD * 9), page={2: 8}, meta={4: 2}), "stated size"),
    "string's size": (handmade(b"\xff\xff\xff\x7fword"), "values are malformed"),
    "no dictionary": (handmade(b"\x01\x02\x01", encoding=8), "values are malformed"),
    "dictionary's size": (handmade(page={1: 2, 5: {1: GIB, 2: 0}}), "values are malformed"),
    "checksum": (handmade(page={4: 1}), "wrong checksum"),
    "endless nulls": (handmade(levels((GIB, 0)), [TEXT | {3: 1}], rows=GIB), "limit of 1000 times"),
    "endless list": (
        handmade(
            levels((1, 0), (GIB, 1)) + levels((GIB, 1)),
            [LIST, {3: 2, 4: "list", 5: 1}, TEXT | {3: 1}],
            values=GIB,
        ),
        "limit of 1048576 values",
    ),
    "brotli": (written(TABLE, compression="brotli"), "compressed with Brotli"),
    "under gzip": (gzip.compress(handmade()), "save it as a plain file"),
    "no text": (written(pa.table({"url": ["a"], "body": ["b"]})), 'no "text", only "url", "body"'),
    "numbers": (written(pa.table({"text": [None, 1]})), 'row 2: the record\'s "text" is not a string'),
    "a struct": (written(pa.table({"text": [{"en": "a"}]})), 'row 1: the record\'s "text" is not a string'),
    "not utf-8": (written(pa.table({"text": [b"a", b"caf\xe9"]})), 'row 2: "text" is not UTF-8'),
    "an id": (written(pa.table({"input_ids": [[1], [2], [1 << 40]]})), "row 3: the id 1099511627776"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_bad_file_is_refused_under_a_memory_cap(nowag, tiny, path, fault):
    contents, cause = REFUSED[fault]
    path.write_bytes(contents)
    message = nowag("tokenize", tiny, "--text", path, status=2, timeout=20, **capped(64)).stderr
    assert f"{path}: " in message
    assert cause in message


def test_a_pipe_is_refused_with_the_remedy(nowag, tiny):
    command = nowag.command("tokenize", tiny, "--text", "/dev/stdin")
    run = subprocess.run(command, input=handmade(), capture_output=True, check=False)
    assert (run.returncode, b"save it as a plain file" in run.stderr) == (2, True)


def test_a_row_group_may_be_larger_than_the_memory(nowag, tiny, path):
    turns = [{"content": "a few words", "role": "x" * 4000}]
    table = pa.table({"input_ids": [list(range(250)) * 2] * 1000, "messages": [turns] * 1000})
    pq.write_table(pa.concat_tables([table] * 20), path, use_dictionary=False, write_batch_size=64)
    columns = pq.read_metadata(path).row_group(0)
    assert columns.column(0).total_uncompressed_size > 64 << 20
    assert nowag.json(*evaluate(tiny, path, "--windows", 2), **capped(64))["text_tokens"] == 20000 * 500


@pytest.mark.parametrize("total", [0, 1 << 60])
def test_the_row_groups_counts_are_trusted_over_the_files(nowag, tiny, tmp_path, total):
    (tmp_path / "right").write_bytes(handmade())
    (tmp_path / "wrong").write_bytes(handmade(footer={3: total}))
    ids = [nowag.json("tokenize", tiny, "--text", tmp_path / name) for name in ("right", "wrong")]
    assert ids[0] == ids[1] != []
