"""`python -m nowag chat` against transformers' own apply_chat_template."""

import gzip
import importlib
import json
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from parquet_files import write_lines
from stores import PACKAGE, package

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
CHATS = [
    [{"role": "user", "content": "Name a café.\n\nIn Zürich"}, {"role": "assistant", "content": " Odeon 𝄞 "}],
    [
        {"role": "system", "content": "Be brief."},
        {"role": "user", "content": "Why? " * 20000},
        {"role": "assistant", "content": "So."},
    ],
]
SPEAKERS = {"system": "system", "user": "human", "assistant": "gpt"}
RECORDS = {
    "messages": [{"id": 1, "messages": chat} for chat in CHATS],
    "sharegpt": [
        {"conversations": [{"from": SPEAKERS[turn["role"]], "value": turn["content"]} for turn in chat]}
        for chat in CHATS
    ],
    "alpaca": [
        {"system": None, "instruction": "Name a café.", "input": "In Zürich", "output": " Odeon 𝄞 "},
        {"system": "Be brief.", "instruction": "Why? " * 20000, "input": "", "output": "So."},
    ],
}


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records).encode()


WRITERS = {
    "lines": write_lines,
    "array": lambda path, records: path.write_text(json.dumps(records, indent=1), "utf-16", newline="\r\n"),
    "gzip": lambda path, records: path.write_bytes(gzip.compress(lines(records))),
    "zstd": lambda path, records: path.write_bytes(b"".join(zstandard.compress(lines([r])) for r in records)),
    "parquet": lambda path, records: pq.write_table(pa.Table.from_pylist(records), path),
}


@pytest.fixture(scope="module")
def model():
    from huggingface_hub import hf_hub_download

    try:
        paths = [
            hf_hub_download(MODEL, name)
            for name in ("config.json", "tokenizer.json", "tokenizer_config.json")
        ]
    except Exception as error:
        pytest.skip(f"cannot download the tokenizer of {MODEL}: {error}")
    return paths[0].removesuffix("config.json")


@pytest.fixture(scope="module")
def tokenizer(model):
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(model)


@pytest.fixture(scope="module")
def expected(tokenizer):
    return [tokenizer.apply_chat_template(chat, return_dict=True)["input_ids"] for chat in CHATS]


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kind", RECORDS)
def test_the_ids_are_those_of_the_template(tokenizer, expected, tmp_path, kind, writer):
    WRITERS[writer](tmp_path / "data", RECORDS[kind])
    assert list(package.chat_ids(tokenizer, tmp_path / "data")) == expected


def test_the_program_reads_what_the_command_writes(nowag, model, expected, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "README.md").write_text("A data set")
    WRITERS["parquet"](tmp_path / "data" / "a", RECORDS["sharegpt"])
    write_lines(tmp_path / "data" / "b", [{"messages": []}, *RECORDS["messages"]])
    words = ["chat", model, tmp_path / "data", "--output", tmp_path / "ids", "--limit", "3"]
    run = subprocess.run(
        [sys.executable, "-Bm", "nowag", *words], cwd=PACKAGE, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "skipped as empty: 1" in run.stderr
    assert (
        nowag.json("tokenize", model, "--text", tmp_path / "ids") == expected[0] + expected[1] + expected[0]
    )


def parts(text, kind="text"):
    return [{"type": kind, "text": text}]


ASKED, ANSWERED = (turn["content"] for turn in CHATS[0])
SPOKEN = [("user", ASKED), ("assistant", ANSWERED)]
OTHER_FORMS = [
    {"messages": [{"role": role, "content": parts(text)} for role, text in SPOKEN]},
    {"input": [{"role": "user", "content": parts(ASKED, "input_text")}], "output": ANSWERED},
    {
        "contents": [
            {"role": "user", "parts": [{"text": ASKED}]},
            {"role": "model", "parts": [{"text": ANSWERED}]},
        ]
    },
    {"prompt": ASKED, "response": ANSWERED},
    {"prompt": CHATS[0][:1], "completion": CHATS[0][1:]},
]


@pytest.mark.parametrize(
    "shown", ["{{ m.content }}", "{{ '' + m.content }}", "{% for p in m.content %}{{ p.text }}{% endfor %}"]
)
def test_every_form_suits_every_template(tokenizer, tmp_path, monkeypatch, shown):
    monkeypatch.setattr(
        tokenizer, "chat_template", "{% for m in messages %}<{{ m.role }}>" + shown + "{% endfor %}"
    )
    found = package.chat_ids(tokenizer, write_lines(tmp_path / "data", OTHER_FORMS))
    assert list(map(tokenizer.decode, found)) == [f"<user>{ASKED}<assistant>{ANSWERED}"] * len(OTHER_FORMS)


def test_calls_of_tools_in_every_form(tokenizer, tmp_path, monkeypatch):
    template = (
        "{{ tools | tojson }}{% for m in messages %}<{{ m.role }}>{{ m.content }}"
        "{% for c in m.tool_calls %}{{ c.function | tojson }}{% endfor %}{% endfor %}"
    )
    monkeypatch.setattr(tokenizer, "chat_template", template)
    function, call = {"name": "f", "parameters": {}}, {"name": "f", "arguments": '{"x": 1}'}
    records = [
        {
            "tools": [{"type": "function", "function": function}],
            "messages": [
                {"role": "assistant", "content": None, "tool_calls": [{"function": call}]},
                {"role": "tool", "content": "2"},
            ],
        },
        {
            "tools": [{"name": "f", "input_schema": {}}],
            "messages": [
                {"role": "assistant", "content": [{"type": "tool_use", "name": "f", "input": {"x": 1}}]},
                {"role": "user", "content": [{"type": "tool_result", "content": parts("2")}]},
            ],
        },
        {
            "tools": [{"type": "function", **function}],
            "input": [{"type": "function_call", **call}, {"type": "function_call_output", "output": "2"}],
        },
        {
            "tools": [{"functionDeclarations": [function]}],
            "contents": [
                {"role": "model", "parts": [{"functionCall": {"name": "f", "args": {"x": 1}}}]},
                {"role": "user", "parts": [{"functionResponse": {"response": "2"}}]},
            ],
        },
    ]
    expected = json.dumps(records[0]["tools"]) + '<assistant>{"name": "f", "arguments": {"x": 1}}<tool>2'
    found = package.chat_ids(tokenizer, write_lines(tmp_path / "data", records))
    assert list(map(tokenizer.decode, found)) == [expected] * len(records)


def test_half_an_emoji_is_replaced(tokenizer, tmp_path):
    cut, mended = ([{"role": "user", "content": f"A {half} cat."}] for half in ("\ud83d", "\ufffd"))
    with pytest.warns(UserWarning, match="cut in half"):
        (ids,) = package.chat_ids(tokenizer, write_lines(tmp_path / "data", [{"messages": cut}]))
    assert ids == tokenizer.apply_chat_template(mended, return_dict=True)["input_ids"]


GOOD = lines(RECORDS["messages"][:1])
REFUSED = {
    "line 2: the record that starts here is not valid JSON": GOOD + b'{"messages": [\n' + GOOD,
    "line 2: the record has no": GOOD + b'{"text": "prose"}',
    'line 1: turn 1 is from "alice"': b'{"conversations": [{"from": "alice", "value": "hi"}]}',
    "line 1: the chat template cannot take": b'{"messages": [{"role": "user", "content": [1]}]}',
    "line 2: the JSON array is cut short": b"[" + GOOD,
    "cannot decompress it": zstandard.compress(GOOD)[:-3],
    "cannot read it as Parquet": b"PAR1\x15\x04\x15",
    "cannot decode it": b'{"messages": "caf\xe9"}',
}


@pytest.mark.parametrize("cause", REFUSED)
def test_bad_data_is_refused_and_leaves_no_output(model, tokenizer, tmp_path, capsys, monkeypatch, cause):
    command = importlib.import_module("nowag.__main__")
    monkeypatch.setattr(command, "tokenizer_of", lambda _: tokenizer)
    path = tmp_path / "data"
    path.write_bytes(REFUSED[cause])
    assert command.main(["chat", model, str(path), "--output", str(tmp_path / "ids")]) == 2
    assert f"{path}: {cause}" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [path]


def test_the_input_is_never_overwritten_and_a_template_is_needed(tiny, tmp_path, capsys):
    command = importlib.import_module("nowag.__main__")
    path = write_lines(tmp_path / "data", RECORDS["messages"])
    for output, cause in ((path, "one of the inputs"), (tmp_path / "ids", "no chat template")):
        assert command.main(["chat", str(tiny), str(path), "--output", str(output)]) == 2
        assert cause in capsys.readouterr().err
    assert path.read_bytes() == lines(RECORDS["messages"])
