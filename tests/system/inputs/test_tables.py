"""A column of CSV and its kin gives what the same texts give as JSON Lines."""

import csv
import gzip
import json
import random

import pytest
import stores

TEXTS = [
    "A cat, a dog; a\tfox.",
    '"Yes," she said.',
    "two\n\nparagraphs",
    "",
    '"',
    "é | 猫",
    'long "one" ' * 20000,
]


def ids(nowag, tiny, path, *options):
    return nowag.json("tokenize", tiny, "--text", path, *options)


def as_records(path, texts):
    path.write_text("".join(json.dumps({"text": each}) + "\n" for each in texts))
    return path


@pytest.mark.sanitize
@pytest.mark.parametrize(
    ("delimiter", "quoting", "encoding"),
    [
        (",", csv.QUOTE_MINIMAL, "utf-8-sig"),
        (";", csv.QUOTE_ALL, "utf-8"),
        ("\t", csv.QUOTE_MINIMAL, "utf-16"),
    ],
)
def test_a_column_is_read_as_python_wrote_it(nowag, tiny, tmp_path, delimiter, quoting, encoding):
    draw = random.Random(0)
    texts = TEXTS + ["".join(draw.choices('ab,;\t"\n é', k=draw.randrange(60))) for _ in range(3000)]
    with open(tmp_path / "table", "w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, delimiter=delimiter, quoting=quoting)
        writer.writerows([("id", " Body", "label"), *((row, each, "x,y") for row, each in enumerate(texts))])
    expected = ids(nowag, tiny, as_records(tmp_path / "records", texts))
    assert ids(nowag, tiny, tmp_path / "table", "--text-key=body") == expected


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("a.csv", 'text\n"Yes" or no, then\nlast'),
        ("a.TSV", 'id\ttext\n1\t"Yes" or no, then\n\n2\n3\tlast\t\n'),
        ("a.csv.gz", 'sep=;\n;text\n0;"""Yes"" or no, then"\n1;"last"'),
    ],
)
def test_a_file_named_as_a_table_needs_no_option(nowag, tiny, tmp_path, name, table):
    (tmp_path / name).write_bytes(gzip.compress(table.encode()) if name.endswith(".gz") else table.encode())
    expected = ids(nowag, tiny, as_records(tmp_path / "records", ['"Yes" or no, then', "last"]))
    assert ids(nowag, tiny, tmp_path / name) == expected


def test_prose_stays_prose(nowag, tiny, tmp_path):
    prose = "First, text, then pictures.\nAnd so on."
    (tmp_path / "a.txt").write_text(prose)
    expected = ids(nowag, tiny, as_records(tmp_path / "records", [prose]))
    assert (
        ids(nowag, tiny, tmp_path / "a.txt")
        == ids(nowag, tiny, tmp_path / "a.txt", "--text-key=body")
        == expected
    )


@pytest.mark.parametrize(
    ("table", "saying"),
    [
        ("id,body\n1,a\n", ["line 1", 'no column "text"', "id,body"]),
        ('id,text\n1,"a\nb"\n2,c, d\n', ["line 4", "more fields"]),
        ('id,text\n1,"a\n2,b\n', ["line 2", "never closed"]),
    ],
)
def test_a_faulty_table_is_refused_with_its_line(nowag, tiny, tmp_path, table, saying):
    (tmp_path / "a.csv").write_text(table)
    stores.assert_refused(
        nowag, "tokenize", tiny, "--text", tmp_path / "a.csv", "--text-key=text", saying=saying
    )
