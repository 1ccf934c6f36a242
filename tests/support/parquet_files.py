"""Records for the tests of Parquet, and files written byte by byte, for what no writer would write."""

import json
import random
import struct


def write_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def sample_records(count=300):
    """A column of each kind that a corpus may have, with nulls, empty values and repeats."""
    draw = random.Random(0)

    def words():
        return " ".join(draw.choices(["café", "river", "the", "𝄞", "a\nb", "stone"], k=draw.randrange(30)))

    def sometimes(value):
        return None if draw.random() < 0.1 else value

    return [
        {
            "number": number,
            "text": sometimes(words()),
            "messages": sometimes(
                [
                    {"role": "user", "content": sometimes(words()), "flagged": False}
                    for _ in range(draw.randrange(4))
                ]
            ),
            "input_ids": sometimes([draw.randrange(256) for _ in range(draw.randrange(40))]),
        }
        for number in range(count)
    ]


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def thrift(value):
    """The compact protocol's type and bytes. A struct is a dict by field id, and a list holds structs."""
    if isinstance(value, int):
        return 6, varint(value << 1 ^ value >> 63)
    if isinstance(value, str):
        return 8, varint(len(value)) + value.encode()
    if isinstance(value, list):
        return 9, b"\xfc" + varint(len(value)) + b"".join(thrift(item)[1] for item in value)
    body, last = b"", 0
    for key in sorted(value):
        kind, data = (
            (5, thrift(value[key])[1]) if not last and isinstance(value[key], int) else thrift(value[key])
        )
        body, last = body + bytes([(key - last) << 4 | kind]) + data, key
    return 12, body + b"\0"


def counted(data):
    return struct.pack("<I", len(data)) + data


def levels(*runs):
    """Runs of (count, level), as a page of version 1 holds them."""
    return counted(b"".join(varint(count << 1) + bytes([level]) for count, level in runs))


TEXT = {1: 6, 3: 0, 4: "text"}
ONE_WORD = counted(b"word")


def handmade(body=ONE_WORD, nodes=(TEXT,), rows=1, values=None, encoding=0, page=(), meta=(), footer=()):
    """One column of one page. `page`, `meta` and `footer` replace fields of parquet.thrift's structs."""
    values = rows if values is None else values
    header = {1: 0, 2: len(body), 3: len(body), 5: {1: values, 2: encoding, 3: 3, 4: 3}} | dict(page)
    data = thrift(header)[1] + body
    chunk = {2: 0, 3: {1: nodes[-1].get(1, 6), 4: 0, 5: values, 7: len(data), 9: 4} | dict(meta)}
    fields = {1: 1, 2: [{4: "root", 5: 1}, *nodes], 3: rows, 4: [{1: [chunk], 3: rows}]} | dict(footer)
    tail = thrift(fields)[1]
    return b"PAR1" + data + tail + struct.pack("<I", len(tail)) + b"PAR1"
