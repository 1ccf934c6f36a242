"""Corpora as people really have them."""

import bz2
import gzip
import json
import lzma
import resource
import subprocess

import pytest
from tokenizers import Tokenizer

DOCUMENTS = ["Café “one”\nsecond line", "two € and {braces}", 'three "quoted" \\']
JOINED = "\n\n".join(DOCUMENTS)
RECORDS = [{"id": 10**30, "text": document, "meta": {"text": [1]}} for document in DOCUMENTS]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def zstd_frame(data, repeats=0):
    """A raw block, then `repeats` blocks that are each 128 KiB of the data's last byte."""
    blocks = [(0, len(data), data), *[(1, 1 << 17, data[-1:])] * repeats, (0, 0, b"")]
    body = b"".join(
        (size << 3 | kind << 1 | (size == 0)).to_bytes(3, "little") + rest for kind, size, rest in blocks
    )
    return b"\x28\xb5\x2f\xfd\x00\x58" + body


def capped(mebibytes):
    limit = (mebibytes << 20,) * 2
    return {
        "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_DATA, limit),
        "env": {"OMP_NUM_THREADS": 1},
    }


@pytest.fixture(scope="module")
def ids_of(tiny):
    tokenizer = Tokenizer.from_file(str(tiny / "tokenizer.json"))
    return lambda text: tokenizer.encode(text).ids


@pytest.fixture
def corpus(tmp_path):
    """Writes a file whose name says nothing of its format."""

    def write(contents, name="corpus.dat"):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return tmp_path / name

    return write


SAME_TEXT = {
    "plain": JOINED,
    "bom": JOINED.encode("utf-8-sig"),
    "crlf": JOINED.replace("\n", "\r\n"),
    "cr": JOINED.replace("\n", "\r"),
    "utf-16": JOINED.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": JOINED.encode("utf-16-be"),
    "utf-32": JOINED.encode("utf-32"),
    "lines": LINES,
    "lines without an end": LINES.rstrip(),
    "lines in utf-16": LINES.replace("\n", "\r\n").encode("utf-16"),
    "lines joined by cat": b"".join(line.encode("utf-8-sig") for line in LINES.splitlines(keepends=True)),
    "lines with another case": LINES.replace('"text"', '"Text"'),
    "indented records": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "array": json.dumps(RECORDS, indent=4),
    "array of strings": json.dumps([DOCUMENTS[0], None, "", *DOCUMENTS[1:]]),
    "gzip": gzip.compress(LINES.encode()),
    "gzip members": b"".join(gzip.compress(half.encode()) for half in (JOINED[:9], JOINED[9:])) + bytes(9),
    "zstd frames": zstd_frame(LINES[:20].encode()) + zstd_frame(LINES[20:].encode()),
}


@pytest.mark.sanitize
@pytest.mark.parametrize("form", SAME_TEXT)
def test_every_form_gives_the_ids_of_the_clean_text(nowag, tiny, corpus, ids_of, form):
    assert nowag.json("tokenize", tiny, "--text", corpus(SAME_TEXT[form])) == ids_of(JOINED)


@pytest.mark.parametrize(
    "text",
    [
        "[1] A note",
        "{{Infobox}}",
        "{ return 0; }",
        '["Hi," he said]',
        "[] x",
        "# Title\n[1]",
        "PAR1 is",
        "PARENTS",
    ],
)
def test_prose_may_start_like_another_format(nowag, tiny, corpus, ids_of, text):
    assert nowag.json("tokenize", tiny, "--text", corpus(text, "text.json")) == ids_of(text)


def test_files_are_joined_like_documents(nowag, tiny, corpus, ids_of):
    files = [corpus("first\n", "a"), corpus("", "b"), corpus(LINES, "c"), corpus("last", "d")]
    run = nowag("tokenize", tiny, *(word for path in files for word in ("--text", path)))
    assert json.loads(run.stdout) == ids_of(f"first\n\n\n{JOINED}\n\nlast")
    assert f"{files[1]} holds no text" in run.stderr


def test_a_pipe_is_read(nowag, tiny, ids_of):
    command = nowag.command("tokenize", tiny, "--text", "/dev/stdin")
    assert json.loads(subprocess.check_output(command, input=gzip.compress(LINES.encode()))) == ids_of(JOINED)


def test_records_and_line_ends_may_straddle_reads(nowag, tiny, corpus, ids_of):
    documents = [f'é"{number}\\' * (number % 7) for number in range(9000)] + ["long " * 30000]
    array = json.dumps([document or None for document in documents], ensure_ascii=False, indent=0)
    path = corpus(array.replace("\n", "\r\n"))
    assert nowag.json("tokenize", tiny, "--text", path) == ids_of("\n\n".join(filter(None, documents)))


def test_blank_lines_and_empty_records_are_skipped_and_counted(nowag, tiny, corpus, ids_of):
    path = corpus('\n{"body": "a"}\n \t\n\n{"body": null}\n{"body": ""}\n{"body": "b"}\n\n')
    run = nowag("tokenize", tiny, "--text", path, "--text-key", "body")
    assert json.loads(run.stdout) == ids_of("a\n\nb")
    assert "skipped 4 blank lines and 2 records" in run.stderr


def test_json_may_be_as_python_writes_it(nowag, tiny, corpus, ids_of):
    records = [{"text": "A \ud83d cat.", "score": float("-inf")}, {"text": float("nan")}, {"text": "b"}]
    run = nowag("tokenize", tiny, "--text", corpus("\n".join(map(json.dumps, records))))
    assert json.loads(run.stdout) == ids_of("A \ufffd cat.\n\nb")
    assert "U+FFFD in place of 1 character" in run.stderr


def test_a_code_page_needs_its_name(nowag, tiny, corpus, ids_of):
    path = corpus(JOINED.encode("cp1252"))
    message = nowag("tokenize", tiny, "--text", path, status=2).stderr
    assert "byte offset 3" in message
    assert "--encoding" in message
    assert nowag.json("tokenize", tiny, "--text", path, "--encoding", "cp1252") == ids_of(JOINED)


REFUSED = {
    "line 4: the record that starts here is not valid JSON": LINES + '{"text": "cut"\n' + LINES,
    "line 1: the record that starts here is not valid JSON": "{'text': 'as Python prints it'}\n",
    'line 5: the record has no "text", only "url", "body"': LINES + '\n{"url": 1, "body": "b"}',
    'line 1: the record\'s "text" is not a string': '{"text": ["a", "b"]}',
    "a comment or code fence": "// exported today\n" + LINES,
    "a comma before a closing bracket": '{"text": "a", }',
    "duplicate object key": '{"text": "a", "text": "b"}',
    "line 2: the JSON array is cut short": '[{"text": "a"},\n',
    "lacks a comma": '[{"text": "a"} {"text": "b"}]',
    "more after the JSON array": '["a"]\n["b"]',
    "holds a NUL": b"text and then \0 a hole",
    "gzip (it is cut short)": gzip.compress(LINES.encode())[:-5],
    "incorrect data check": gzip.compress(LINES.encode())[:-8] + bytes(8),
    "read_feather": b"ARROW1\0\0\xff\xff\xff\xff",
    "an Arrow stream": b"\xff\xff\xff\xff\xa8\0\0\0",
    "an xz file": lzma.compress(b"text"),
    "a bzip2 file": bz2.compress(b"text"),
    "git lfs pull": "version https://git-lfs.github.com/spec/v1\n",
}


@pytest.mark.sanitize
@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_corpus_is_refused_with_its_cause(nowag, tiny, corpus, cause):
    path = corpus(REFUSED[cause])
    run = nowag("tokenize", tiny, "--text", path, status=2)
    assert f"{path}: " in run.stderr
    assert cause in run.stderr
    assert run.stdout == ""


def test_missing_files_and_folders_are_refused(nowag, tiny, text, tmp_path):
    assert (
        "No such file" in nowag("tokenize", tiny, "--text", text, "--text", tmp_path / "no", status=2).stderr
    )
    assert "is a folder" in nowag("tokenize", tiny, "--text", tmp_path, status=2).stderr


PAST_LIMITS = {
    "limit of 64 levels": lambda: '{"text": ' + "[" * 1000000,
    "limit of 1048576 values": lambda: '{"text": "a", "list": [' + "0," * 2000000,
    "record is longer than the limit of 64 MiB": lambda: '{"text": "' + "a" * (65 << 20),
    "word is longer than the limit of 64 MiB": lambda: "a" * (65 << 20),
    "limit of 1000 times": lambda: zstd_frame(b"a", repeats=100000),
}


@pytest.mark.parametrize("cause", PAST_LIMITS)
def test_input_past_a_limit_is_refused_under_a_memory_cap(nowag, tiny, corpus, cause):
    path = corpus(PAST_LIMITS[cause]())
    assert cause in nowag("tokenize", tiny, "--text", path, status=2, **capped(200)).stderr
    path.unlink()


def evaluate(tiny, path, *options):
    return ["eval", tiny, "--text", path, "--seq-len", 32, "--threads", 1, *options]


def test_short_documents_fill_windows_together(nowag, tiny, corpus, ids_of):
    result = nowag.json(*evaluate(tiny, corpus('{"text": "a few words"}\n' * 30)))
    tokens = len(ids_of("\n\n".join(["a few words"] * 30)))
    assert (result["text_tokens"], result["windows"]) == (tokens, tokens // 32)


def test_less_than_a_window_is_refused_with_the_counts(nowag, tiny, corpus, ids_of):
    bos = len(ids_of(""))
    for text in ("", "~" * (31 - bos)):
        message = nowag(*evaluate(tiny, corpus(text)), status=2).stderr
        assert f"has {len(text) + bos} token" in message
        assert "needs 32" in message
    assert nowag.json(*evaluate(tiny, corpus("~" * (32 - bos))))["windows"] == 1


def test_too_few_samples_are_refused_only_if_asked_for(nowag, tiny, corpus, tmp_path):
    command = [
        "compress",
        tiny,
        tmp_path / "store",
        "--calib",
        corpus("~" * 100),
        "--seq-len",
        32,
        "--method",
        "prune",
    ]
    assert "3 windows of 32, not 4" in nowag(*command, "--samples", 4, status=2).stderr
    assert "using all of them" in nowag(*command).stderr


def test_a_corpus_may_be_larger_than_the_memory(nowag, tiny, corpus, ids_of):
    record = json.dumps({"text": "some words " * 100}) + "\n"
    path = corpus(record * 20000)
    result = nowag.json(*evaluate(tiny, path, "--windows", 2), **capped(64))
    one, two = (len(ids_of("\n\n".join(["some words " * 100] * count))) for count in (1, 2))
    assert result["text_tokens"] == one + 19999 * (two - one)
    path.unlink()
