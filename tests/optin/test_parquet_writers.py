"""Parquet from the writers that are too large for every run. Spark needs Java 17."""

import pytest
from parquet_files import sample_records, write_lines

SCHEMA = "text string, messages array<struct<role: string, content: string>>, input_ids array<int>"


def ids_by_key(nowag, model, path):
    keys = ["text", "messages", "input_ids"]
    return [nowag.json("tokenize", model, "--text", path, "--text-key", key) for key in keys]


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    return write_lines(tmp_path_factory.mktemp("lines") / "lines.jsonl", sample_records(3000))


@pytest.fixture(scope="module")
def spark():
    sql = pytest.importorskip("pyspark.sql")
    builder = sql.SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    with builder.config("spark.driver.host", "127.0.0.1").getOrCreate() as session:
        yield session


def test_datasets(nowag, tiny, lines, tmp_path):
    datasets = pytest.importorskip("datasets")
    saved = datasets.Dataset.from_list(sample_records(3000))
    saved.to_parquet(tmp_path / "data.parquet")
    saved.to_json(tmp_path / "data.jsonl")
    for name in ("data.parquet", "data.jsonl"):
        assert ids_by_key(nowag, tiny, tmp_path / name) == ids_by_key(nowag, tiny, lines)


@pytest.mark.parametrize(
    ("version", "codec", "legacy", "dictionary"),
    [
        ("v1", "snappy", False, True),
        ("v1", "gzip", True, True),
        ("v2", "zstd", False, True),
        ("v2", "lz4_raw", True, False),
    ],
)
def test_spark(nowag, tiny, lines, spark, tmp_path, version, codec, legacy, dictionary):
    spark.conf.set("spark.sql.parquet.writeLegacyFormat", legacy)
    options = {"parquet.writer.version": version, "parquet.enable.dictionary": dictionary}
    frame = spark.read.json(str(lines), SCHEMA)
    frame.write.options(**options, compression=codec, maxRecordsPerFile=1100).parquet(str(tmp_path / "out"))
    assert ids_by_key(nowag, tiny, tmp_path / "out") == ids_by_key(nowag, tiny, lines)
