"""Real models beside transformers. They are downloaded by name."""

import pytest
import runs
import torch
from huggingface_hub import snapshot_download
from transformers import AutoModelForCausalLM, AutoTokenizer

MODELS = {"ibm-granite/granite-3.1-1b-a400m-instruct": 512, "ibm-granite/granite-4.0-350m": 256}
MODELS |= {"HuggingFaceTB/SmolLM3-3B": 64}
WINDOWS = 2


@pytest.mark.parametrize(("name", "length"), MODELS.items())
@torch.no_grad()
def test_perplexity_is_what_transformers_gives(nowag, shared, name, length):
    folder = snapshot_download(name, allow_patterns=["*.json", "*.safetensors"])
    text = shared / "text" / "wikitext2" / "wiki.test.raw"
    ids = AutoTokenizer.from_pretrained(folder)(text.read_text()[:20000])["input_ids"]
    windows = torch.tensor(ids[: length * WINDOWS]).view(WINDOWS, length)
    peer = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    logits = peer(windows, use_cache=False).logits[:, :-1]
    expected = torch.nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten()).exp().item()
    found = runs.perplexity(nowag, folder, text, length, WINDOWS)
    print(f"ours {found}, transformers {expected}")
    assert found == pytest.approx(expected, rel=1e-4)
