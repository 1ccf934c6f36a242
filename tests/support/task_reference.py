"""lm-evaluation-harness's zero-shot scoring, read a second time, for any function that gives logits."""

import json

import numpy as np

FILES = {
    "winogrande": "winogrande/dev.jsonl",
    "rte": "rte/val.jsonl",
    "piqa": "piqa/valid.jsonl",
    "arc_easy": "arc_easy/ARC-Easy-Test.jsonl",
    "arc_challenge": "arc_challenge/ARC-Challenge-Test.jsonl",
}


def task_options(paths):
    return [word for name, path in paths.items() for word in ("--task", f"{name}={path}")]


def published(shared):
    return {name: shared / "tasks" / path for name, path in FILES.items()}


def hub_records(name, path):
    """The authors' file, in the form that the Hugging Face datasets have."""
    records = [json.loads(line) for line in path.read_text().splitlines()]
    if name == "piqa":
        labels = path.with_name("valid-labels.lst").read_text().split()
        return [record | {"label": int(label)} for record, label in zip(records, labels, strict=True)]
    if name == "rte":
        return [
            {
                "sentence1": one["premise"],
                "sentence2": one["hypothesis"],
                "label": int(one["label"] != "entailment"),
            }
            for one in records
        ]
    if name.startswith("arc"):
        for record in records:
            choices = record["question"]["choices"]
            record["choices"] = {key: [choice[key] for choice in choices] for key in ("text", "label")}
            record["question"] = record["question"]["stem"]
    return records


def choices_and_answer(name, record):
    if name == "winogrande":
        before, _, after = record["sentence"].partition("_")
        return [(before + record[key], after.strip()) for key in ("option1", "option2")], int(
            record["answer"]
        ) - 1
    if name == "rte":
        context = f"{record['sentence1']}\nQuestion: {record['sentence2']} True or False?\nAnswer:"
        return [(context, "True"), (context, "False")], record["label"]
    if name == "piqa":
        return [(f"Question: {record['goal']}\nAnswer:", record[key]) for key in ("sol1", "sol2")], record[
            "label"
        ]
    choices = [(f"Question: {record['question']}\nAnswer:", text) for text in record["choices"]["text"]]
    return choices, record["choices"]["label"].index(record["answerKey"])


def log_likelihood(context, choice, encode, logits_of, longest):
    head = encode(context.rstrip())
    tail = encode(f"{context} {choice}")[len(head) :]
    inputs, tail = (head + tail)[-longest - 1 : -1], tail[-longest:]
    logits = np.float64(logits_of(inputs)[-len(tail) :])
    return (logits[np.arange(len(tail)), tail] - np.logaddexp.reduce(logits, axis=1)).sum()


def scores(name, records, encode, logits_of, longest):
    right = {"acc": [], "acc_norm": []}
    for record in records:
        choices, answer = choices_and_answer(name, record)
        sums = np.array([log_likelihood(*choice, encode, logits_of, longest) for choice in choices])
        lengths = 1 if name in ("winogrande", "rte") else [len(choice) for _, choice in choices]
        right["acc"].append(sums.argmax() == answer)
        right["acc_norm"].append((sums / lengths).argmax() == answer)
    errors = {f"{key}_stderr": np.std(hits, ddof=1) / len(hits) ** 0.5 for key, hits in right.items()}
    return {key: np.mean(hits) for key, hits in right.items()} | errors | {"items": len(records)}
