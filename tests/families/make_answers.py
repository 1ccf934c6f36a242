"""Writes each tiny model's answer.json: its perplexity in transformers, in f32, on seeded random ids.

The models have random weights and no tokenizer. This needs tests/optin/requirements.txt.
"""

import json
import random
from pathlib import Path

import torch
import transformers

WINDOWS, LENGTH, BELOW = 2, 96, 256


def answer(folder):
    draw = random.Random(0)
    ids = [draw.randrange(BELOW) for _ in range(WINDOWS * LENGTH)]
    config = json.loads((folder / "config.json").read_text())
    model = getattr(transformers, config["architectures"][0]).from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager"
    )
    windows = torch.tensor(ids).view(WINDOWS, LENGTH)
    with torch.no_grad():
        logits = model(input_ids=windows).logits
    loss = torch.nn.functional.cross_entropy(logits[:, :-1].flatten(0, 1), windows[:, 1:].flatten())
    return {
        "transformers": transformers.__version__,
        "length": LENGTH,
        "perplexity": loss.exp().item(),
        "ids": ids,
    }


if __name__ == "__main__":
    for config in sorted(Path(__file__).parent.glob("*/config.json")):
        (config.parent / "answer.json").write_text(json.dumps(answer(config.parent)) + "\n")
