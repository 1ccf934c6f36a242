"""The records of JSON Lines, a JSON array or Parquet, read a few at a time."""

from __future__ import annotations

import codecs
import gzip
import io
import json
import re
import zlib
from collections.abc import Collection, Iterator
from typing import IO, Any

import zstandard

from nowag.files import DataError

MAX_RECORD_CHARACTERS = 64 << 20
PIECE_CHARACTERS = 1 << 16
BATCH_ROWS = 64
# Files that were joined by `cat` have byte-order marks between their records.
BLANKS = re.compile("[ \t\n\ufeff]*")


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise DataError("the record has a key twice; mend or remove it")
    return fields


def cause_of(error: json.JSONDecodeError) -> str:
    found = error.doc[error.pos : error.pos + 1]
    if found in ("}", "]") and error.doc[: error.pos].rstrip().endswith(","):
        return "a comma before a closing bracket"
    return "a comment or code fence" if found in ("/", "#", "`") else error.msg


class JsonText:
    """A window on a text stream. `line` is that of the next character."""

    def __init__(self, stream: IO[str]) -> None:
        self.stream, self.text, self.at, self.line = stream, "", 0, 1
        # In a table, NaN is a missing value.
        self.decoder = json.JSONDecoder(object_pairs_hook=unique_keys, parse_constant=lambda _: None)

    def read_more(self) -> bool:
        more = self.stream.read(max(PIECE_CHARACTERS, len(self.text) - self.at))
        self.text, self.at = self.text[self.at :] + more, 0
        return bool(more)

    def move_to(self, end: int) -> None:
        self.line += self.text.count("\n", self.at, end)
        self.at = end

    def peek(self) -> str:
        """The next character that is not blank, or "" at the end."""
        while True:
            if blanks := BLANKS.match(self.text, self.at):
                self.move_to(blanks.end())
            if self.at < len(self.text) or not self.read_more():
                return self.text[self.at : self.at + 1]

    def take(self, character: str) -> bool:
        found = self.peek() == character
        self.at += found
        return found

    def value(self) -> Any:
        while True:
            try:
                value, end = self.decoder.raw_decode(self.text, self.at)
            except json.JSONDecodeError as error:
                # More text can only help if the fault is on the last line that has been read.
                may_be_cut = self.text.find("\n", error.pos) < 0
                if may_be_cut and len(self.text) - self.at > MAX_RECORD_CHARACTERS:
                    raise DataError("the record is longer than the limit of 64 MiB; split it") from None
                if not may_be_cut or not self.read_more():
                    cause = cause_of(error)
                    raise DataError(
                        f"the record that starts here is not valid JSON ({cause}); mend or remove it"
                    ) from None
            else:
                self.move_to(end)
                return value

    def records(self) -> Iterator[tuple[int, Any]]:
        if not self.take("["):
            while self.peek():
                yield self.line, self.value()
            return
        while not self.take("]"):
            if not self.peek():
                raise DataError("the JSON array is cut short; fetch the file again")
            yield self.line, self.value()
            if not self.take(",") and self.peek() not in ("]", ""):
                raise DataError("the JSON array lacks a comma here")
        if self.peek():
            raise DataError(
                "there is more after the JSON array; a file holds one array, or one object a line"
            )


class ZstdFrames(io.RawIOBase):
    """zstandard's own reader takes a file that is cut short for a whole one."""

    def __init__(self, file: IO[bytes]) -> None:
        self.pieces, self.pending = self.decompress(file), io.BytesIO()

    @staticmethod
    def decompress(file: IO[bytes]) -> Iterator[bytes]:
        rest = b""
        # Small reads, since each is decompressed whole.
        while rest := rest or file.read(1024):
            frame = zstandard.ZstdDecompressor().decompressobj()
            yield frame.decompress(rest)
            while not frame.eof:
                if not (rest := file.read(1024)):
                    raise EOFError("the zstd file is cut short")
                yield frame.decompress(rest)
            rest = frame.unused_data

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (size := self.pending.readinto(buffer)) and (piece := next(self.pieces, None)) is not None:
            self.pending = io.BytesIO(piece)
        return size


def as_text(file: io.BufferedReader, encoding: str | None) -> IO[str]:
    head = file.peek(4)
    plain: Any = file
    if head.startswith(b"\x1f\x8b"):
        plain = gzip.GzipFile(fileobj=file)
    elif head.startswith(b"\x28\xb5\x2f\xfd") or head[1:4] == b"\x2a\x4d\x18":
        plain = io.BufferedReader(ZstdFrames(file))
    head = plain.peek(4)[:4]
    marks = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
    if not encoding or head.startswith(marks):
        encoding = json.detect_encoding(head)
    return io.TextIOWrapper(plain, encoding=encoding)


def json_records(path: str, file: io.BufferedReader, encoding: str | None) -> Iterator[tuple[str, Any]]:
    try:
        text = JsonText(as_text(file, encoding))
        for line, record in text.records():
            yield f"{path}: line {line}", record
    except (DataError, RecursionError) as error:
        raise DataError(f"{path}: line {text.line}: {error}") from None
    except UnicodeError as error:
        raise DataError(
            f"{path}: cannot decode it ({error}); give JSON or Parquet, and name a code page with --encoding"
        ) from None
    except (EOFError, zlib.error, zstandard.ZstdError, gzip.BadGzipFile) as error:
        raise DataError(f"{path}: cannot decompress it ({error}); fetch it again") from None


def as_json(value: Any, kind: Any) -> Any:
    """Undoes what a table does to JSON: absent fields are nulls there, and mixed shapes are text."""
    from pyarrow import types

    if value is None:
        return None
    if getattr(kind, "extension_name", "") == "arrow.json":
        return json.loads(value)
    if types.is_map(kind):
        return {key: as_json(item, kind.item_type) for key, item in value}
    if types.is_struct(kind):
        present = [
            field for field in kind if value[field.name] is not None or field.name in ("content", "value")
        ]
        return {field.name: as_json(value[field.name], field.type) for field in present}
    if isinstance(value, list):
        return [as_json(item, kind.value_type) for item in value]
    return value.decode() if isinstance(value, bytes) else value


def parquet_records(path: str, file: IO[bytes], fields: Collection[str]) -> Iterator[tuple[str, Any]]:
    import pyarrow
    import pyarrow.parquet

    row = 0
    try:
        table = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        schema = table.schema_arrow
        columns = [name for name in schema.names if name.strip().lower() in fields]
        for batch in table.iter_batches(BATCH_ROWS, columns=columns, use_threads=False):
            for cells in batch.to_pylist():
                row += 1
                record = {name: as_json(cells[name], schema.field(name).type) for name in columns}
                yield f"{path}: row {row}", dict.fromkeys(schema.names) | record
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"{path}: cannot read it as Parquet, after {row} rows: {error}") from None


def read_records(path: str, fields: Collection[str], encoding: str | None) -> Iterator[tuple[str, Any]]:
    """Each record, after its place as a message gives it. Of Parquet, only the columns whose names in lower
    case are in `fields` are read, and the others are None."""
    with open(path, "rb") as file:
        if file.peek(4)[:4] in (b"PAR1", b"PARE"):
            yield from parquet_records(path, file, fields)
        else:
            yield from json_records(path, file, encoding)
