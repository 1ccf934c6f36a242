"""Folders and patterns, and records of conversations, instructions and token ids."""

import json

import pytest
from parquet_files import write_lines
from test_corpus import evaluate
from tokenizers import Tokenizer


@pytest.fixture(scope="module")
def tokenizer(tiny):
    return Tokenizer.from_file(str(tiny / "tokenizer.json"))


@pytest.fixture
def tree(tmp_path):
    """Each file holds its own name."""
    names = ["b", "a/2.txt", "a/10.txt", "a/deep/c.txt", "a-1.txt", "README.md", "a/_SUCCESS", ".cache/d.txt"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    (tmp_path / "a" / "loop").symlink_to(tmp_path / "a")
    return tmp_path


FILES = {
    ".": ["a-1.txt", "a/10.txt", "a/2.txt", "a/deep/c.txt", "b"],
    "a/": ["a/10.txt", "a/2.txt", "a/deep/c.txt"],
    "a/*.txt": ["a/10.txt", "a/2.txt"],
    "?/[0-9].txt": ["a/2.txt"],
    "**/*.txt": ["a-1.txt", "a/10.txt", "a/2.txt", "a/deep/c.txt"],
    "a/d*": ["a/deep/c.txt"],
}


@pytest.mark.sanitize
@pytest.mark.parametrize("name", FILES)
def test_a_folder_or_pattern_stands_for_its_files_in_order(nowag, tiny, tokenizer, tree, name):
    assert (
        nowag.json("tokenize", tiny, "--text", name, cwd=tree)
        == tokenizer.encode("\n\n".join(FILES[name])).ids
    )


def test_a_file_that_exists_wins_over_the_pattern(nowag, tiny, tokenizer, tree):
    (tree / "a*").write_text("star")
    assert nowag.json("tokenize", tiny, "--text", tree / "a*") == tokenizer.encode("star").ids
    assert "no file matches" in nowag("tokenize", tiny, "--text", tree / "*.parquet", status=2).stderr


def test_a_folder_of_several_splits_is_warned_of(nowag, tiny, tmp_path):
    for name in ("train-0", "test-0"):
        (tmp_path / name).write_text(name)
    assert "several splits" in nowag("tokenize", tiny, "--text", tmp_path).stderr


def test_each_file_of_a_task_has_its_own_labels(nowag, tiny, tmp_path):
    item = {"goal": "To eat soup", "sol1": "use a spoon", "sol2": "use a fork"}
    for name, labels in (("a", "0\n"), ("b", "1\n1\n1\n")):
        write_lines(tmp_path / f"{name}.jsonl", [item] * labels.count("\n"))
        (tmp_path / f"{name}-labels.lst").write_text(labels)
    scores = nowag.json("eval", tiny, "--task", f"piqa={tmp_path}", "--threads", 1)["tasks"]["piqa"]
    assert scores["acc"] in (0.25, 0.75)


def said(*contents, speaker="role", key="content"):
    return [{speaker: "user", key: content} for content in contents]


DIALOGUES = {
    "messages": {"messages": said("one", None, "two", "three")},
    "parts": {"messages": said("one", [{"type": "image"}, {"type": "text", "text": "two"}], "three")},
    "sharegpt": {"system": "one", "conversations": said("two", "three", speaker="from", key="value")},
    "system twice": {"system": "one", "conversation": said("one", "two", "three")},
    "alpaca": {"output": "three", "input": "two", "instruction": "one"},
    "alpaca without input": {"instruction": "one\n\ntwo", "input": "", "output": "three"},
}


@pytest.mark.sanitize
@pytest.mark.parametrize("form", DIALOGUES)
def test_turns_are_joined_with_one_line_of_advice(nowag, tiny, tokenizer, tmp_path, form):
    run = nowag("tokenize", tiny, "--text", write_lines(tmp_path / "data", [DIALOGUES[form]] * 2))
    assert json.loads(run.stdout) == tokenizer.encode("\n\n".join(["one", "two", "three"] * 2)).ids
    (advice,) = run.stderr.splitlines()
    assert "python -m nowag chat" in advice


def test_text_wins_unless_another_field_is_named(nowag, tiny, tokenizer, tmp_path):
    path = write_lines(tmp_path / "data", [{"input_ids": [5, 6], "messages": said("turn"), "text": "own"}])
    run = nowag("tokenize", tiny, "--text", path)
    assert json.loads(run.stdout) == tokenizer.encode("own").ids
    assert "--text-key input_ids" in run.stderr
    assert nowag.json("tokenize", tiny, "--text", path, "--text-key", "input_ids") == [5, 6]
    assert (
        nowag.json("tokenize", tiny, "--text", path, "--text-key", "messages") == tokenizer.encode("turn").ids
    )


@pytest.mark.sanitize
def test_ids_are_taken_as_they_are_but_for_padding(nowag, tiny, tokenizer, tmp_path):
    last = tokenizer.get_vocab_size() - 1
    records = [
        {"input_ids": [9, last], "labels": [-100, last]},
        {"input_ids": []},
        {"input_ids": [0, 0, 7], "attention_mask": [0, 0, 1]},
        {"text": "some"},
        {"text": "words"},
        {"input_ids": [8]},
    ]
    words = tokenizer.encode("some\n\nwords", add_special_tokens=False).ids
    path = write_lines(tmp_path / "data", records)
    assert nowag.json("tokenize", tiny, "--text", path) == [9, last, 7, *words, 8]


def test_ids_score_as_their_text_does(nowag, tiny, text, tmp_path):
    ids = nowag.json("tokenize", tiny, "--text", text)
    path = write_lines(tmp_path / "data", [{"input_ids": ids[at : at + 50]} for at in range(0, len(ids), 50)])
    results = [nowag.json(*evaluate(tiny, data, "--windows", 3)) for data in (path, text)]
    for key in ("perplexity", "text_tokens", "bos"):
        assert results[0][key] == results[1][key]


REFUSED = {
    'the id 100000, item 2 of "input_ids", is outside the vocabulary': {"input_ids": [1, 100000]},
    "the id -100": {"input_ids": [-100]},
    'item 1 of "input_ids" is not a whole number': {"input_ids": [[1, 2]]},
    'item 2 of "input_ids" is not a whole number': {"input_ids": [1, 2.5]},
    'the record\'s "input_ids" is not a list of ids': {"input_ids": "1 2"},
    '"input_ids" has 2 ids, but "attention_mask" has 1': {"input_ids": [1, 2], "attention_mask": [1]},
    'turn 2 of the conversation has no "content"': {"messages": [*said("one"), {"says": "two"}]},
    'the record\'s "messages" is not a list of turns': {"messages": "one"},
    'the record\'s "output" is not a string': {"instruction": "one", "output": 2},
    'the record has no "text"': {"instruction": "one", "category": "two"},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_record_is_refused_with_its_line(nowag, tiny, tmp_path, cause):
    path = write_lines(tmp_path / "data", [{"input_ids": [1]}, REFUSED[cause]])
    assert f"{path}: line 2: {cause}" in nowag("tokenize", tiny, "--text", path, status=2).stderr


@pytest.mark.parametrize(
    "record",
    [
        {"prompt": "Who?", "response": "Me."},
        {"id": 1, "completion": "Me.", "prompt": "Who?"},
        {"instruction": "Who?", "context": "", "response": "Me."},
        {
            "prompt": [{"role": "user", "content": "Who?"}],
            "completion": [{"role": "assistant", "content": "Me."}],
        },
    ],
)
def test_a_prompt_and_its_answer_are_an_instruction(nowag, tiny, tokenizer, tmp_path, record):
    (tmp_path / "records").write_text(json.dumps(record))
    assert nowag.json("tokenize", tiny, "--text", tmp_path / "records") == tokenizer.encode("Who?\n\nMe.").ids
