"""Zero-shot scores against transformers' forward pass."""

import pytest
import task_reference
import torch
from tokenizers import Tokenizer
from transformers import AutoModelForCausalLM

ITEMS = 40


@pytest.mark.parametrize(("name", "bos"), [("stories260K", "tokenizer"), ("tiny-gpt2", "none")])
def test_tasks_score_as_under_transformers(nowag, shared, name, bos):
    folder, paths = shared / "models" / name, task_reference.published(shared)
    result = nowag.json("eval", folder, *task_reference.task_options(paths), "--limit", ITEMS, "--bos", bos)
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))

    def encode(text):
        return tokenizer.encode(text, add_special_tokens=bos != "none").ids

    @torch.no_grad()
    def logits_of(ids):
        return model(torch.tensor([ids])).logits[0].numpy()

    for task, path in paths.items():
        records = task_reference.hub_records(task, path)[:ITEMS]
        expected = task_reference.scores(
            task, records, encode, logits_of, model.config.max_position_embeddings
        )
        assert result["tasks"][task] == pytest.approx(expected), task
