import json
import sys
from pathlib import Path

RECORDS = [
    {"sentence": "So _ won.", "option1": "Al", "option2": "Bo", "answer": "2"},
    {"premise": "It rains.", "hypothesis": "It is wet.", "label": "entailment"},
    {"sentence1": "It rains.", "sentence2": "It is dry.", "label": 1},
    {"goal": "To eat soup", "sol1": "use a spoon", "sol2": "use a fork"},
    {"question": "Why?", "choices": {"text": ["so", "né"], "label": ["1", "2"]}, "answerKey": 2},
    {
        "question": {"stem": "Why?", "choices": [{"text": "so", "label": label} for label in "AB"]},
        "answerKey": "A",
    },
]
SEEDS = [f"{json.dumps(record)}\n" * 2 + "\f0\n1\n" for record in RECORDS]
SEEDS.append('index\tsentence1\tsentence2\tlabel\n0\t"It ""rains""."\tIt is wet.\tentailment\n')
for number, seed in enumerate(SEEDS):
    Path(sys.argv[1], f"task-{number}").write_text(seed)
