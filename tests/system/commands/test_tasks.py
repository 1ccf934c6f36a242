"""Zero-shot tasks."""

import json
import shutil

import numpy as np
import pytest
import synthetic
import task_reference
from task_reference import hub_records, published, task_options
from tokenizers import Tokenizer

PIQA = {"goal": "To eat soup", "sol1": "use a spoon", "sol2": "use a fork"}
ARC = {"question": "Why?", "choices": {"text": ["so", "no"], "label": ["A", "B"]}, "answerKey": "A"}


def write_lines(path, records):
    path.write_text(
        "".join((record if isinstance(record, str) else json.dumps(record)) + "\n" for record in records)
    )
    return path


@pytest.fixture(scope="module")
def bigram(tmp_path_factory):
    """A Llama whose blocks add nothing, and the table of its logits after each token."""
    folder = synthetic.write_model(tmp_path_factory.mktemp("bigram"), synthetic.TINY_LLAMA, dtype="f32")
    weights = {name: np.array(values) for name, values in synthetic.read_safetensors(folder).items()}
    for name, values in weights.items():
        if "o_proj" in name or "down_proj" in name:
            values[:] = 0
    synthetic.write_safetensors(folder / "model.safetensors", weights)
    embedding = weights["model.embed_tokens.weight"]
    spread = np.sqrt((embedding**2).mean(1, keepdims=True) + synthetic.TINY_LLAMA["rms_norm_eps"])
    return folder, (embedding / spread * weights["model.norm.weight"]) @ weights.get(
        "lm_head.weight", embedding
    ).T


def test_scores_are_those_of_the_harness(nowag, shared, bigram):
    folder, table = bigram
    paths = published(shared)
    result = nowag.json("eval", folder, *task_options(paths), "--limit", 25, "--threads", 1)
    tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
    for name, path in paths.items():
        records = hub_records(name, path)[:25]
        expected = task_reference.scores(
            name, records, lambda text: tokenizer.encode(text).ids, table.__getitem__, 128
        )
        assert result["tasks"][name] == pytest.approx(expected), name
    assert result["average"] == pytest.approx(np.mean([task["acc"] for task in result["tasks"].values()]))


def test_hub_files_on_two_ranks_score_as_the_published_ones(nowag, shared, tmp_path):
    model, paths = shared / "models" / "stories260K", published(shared)
    saved = {name: write_lines(tmp_path / name, hub_records(name, path)) for name, path in paths.items()}
    alone = nowag.json("eval", model, *task_options(paths), "--limit", 4)
    together = nowag.json("eval", model, *task_options(saved), "--limit", 4, ranks=2)
    assert together["tasks"] == alone["tasks"]
    assert alone["task_bos"] is True
    assert (
        nowag.json("eval", model, "--task", f"rte={paths['rte']}", "--limit", 1, "--bos", "none")["task_bos"]
        is False
    )


@pytest.mark.sanitize
def test_labels_are_found_beside_the_data(nowag, tiny, tmp_path):
    task = f"piqa={write_lines(tmp_path / 'valid.v2.jsonl', [PIQA] * 4)}"
    assert 'line 1: the item has no "label"' in nowag("eval", tiny, "--task", task, status=2).stderr
    labels = tmp_path / "valid.v2-labels.lst"
    labels.write_text("0\r\n1 \r\n\r\n1\r\n1", encoding="utf-16")
    result = nowag.json("eval", tiny, "--task", task)["tasks"]["piqa"]
    assert result["acc"] in (0.25, 0.75)
    assert (result["items"], result["acc_stderr"]) == (4, pytest.approx(0.25))
    labels.write_text("0\n1\n1\n")
    assert "has 3 labels" in nowag("eval", tiny, "--task", task, status=2).stderr
    labels.write_text("0\n1\n2\n1\n")
    assert f"{labels}: line 3" in nowag("eval", tiny, "--task", task, status=2).stderr


def test_against_compares_the_scored_tokens(nowag, tiny, bigram, tmp_path):
    task = f"arc_easy={write_lines(tmp_path / 'arc', [ARC])}"
    same = nowag.json("eval", tiny, "--task", task, "--against", shutil.copytree(tiny, tmp_path / "copy"))
    assert (same["kl"], same["top1_agreement"]) == (pytest.approx(0, abs=1e-6), 1)
    assert nowag.json("eval", tiny, "--task", task, "--against", bigram[0])["kl"] > 1e-4


def test_a_long_prompt_loses_its_start(nowag, tiny, tmp_path):
    starts = ["one ", "two ", "a third ", "and a fourth "]
    items = [ARC | {"question": start + "~" * 40} for start in starts]
    run = nowag("eval", tiny, "--task", f"arc_easy={write_lines(tmp_path / 'arc', items)}", "--seq-len", 16)
    assert "8 of 8 prompts are longer than 16 tokens" in run.stderr
    assert "2 windows of 16 tokens" in run.stderr


@pytest.mark.sanitize
@pytest.mark.parametrize(
    ("name", "record", "cause"),
    [
        ("arc_easy", '{"question": "cut', "not valid JSON"),
        ("arc_easy", "[1, 2]", "not a JSON object"),
        ("arc_easy", PIQA, '"question" is missing'),
        ("arc_easy", ARC | {"answerKey": "E"}, "the label of no choice"),
        ("arc_easy", ARC | {"choices": {"text": ["so", "no"], "label": ["A"]}}, "one label for each text"),
        ("piqa", PIQA | {"label": -1}, "validation split"),
        ("piqa", PIQA | {"label": float("nan")}, '"label" is null or NaN'),
        ("piqa", PIQA | {"sol2": None, "label": 0}, '"sol2" is not a string'),
        ("winogrande", {"sentence": "No blank.", "option1": "a", "option2": "b", "answer": "1"}, "has no _"),
    ],
)
def test_a_malformed_item_is_refused_with_its_line(nowag, tiny, tmp_path, name, record, cause):
    good = ARC | PIQA | {"label": 0, "sentence": "So _ won.", "option1": "a", "option2": "b", "answer": "1"}
    path = write_lines(tmp_path / "task", [good, "", record, good])
    message = nowag("eval", tiny, "--task", f"{name}={path}", status=2).stderr
    assert f"{path}: line 3: " in message
    assert cause in message


def test_bad_task_arguments_end_every_rank(nowag, tiny, tmp_path):
    path = write_lines(tmp_path / "arc", [ARC])
    assert nowag("eval", tiny, "--task", f"mmlu={path}", ranks=2, status=2).stderr.count("arc_challenge") == 1
    assert "twice" in nowag("eval", tiny, *["--task", f"arc_easy={path}"] * 2, status=2).stderr
    write_lines(path, ["sentence1,sentence2,label", "a,b,0"])
    assert "header with tabs" in nowag("eval", tiny, "--task", f"rte={path}", status=2).stderr
    assert "no items" in nowag("eval", tiny, "--task", f"rte={write_lines(path, [])}", status=2).stderr
