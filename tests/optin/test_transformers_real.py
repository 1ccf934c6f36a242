"""A real mixture of experts, beside transformers. NOWAG_GRANITE names its folder, to save the download."""

import os

import pytest
import runs
import torch
from huggingface_hub import snapshot_download
from transformers import AutoModelForCausalLM, AutoTokenizer

LENGTH, WINDOWS = 512, 2


@torch.no_grad()
def test_granite_has_the_perplexity_that_transformers_gives(nowag, shared):
    folder = os.environ.get("NOWAG_GRANITE") or snapshot_download(
        "ibm-granite/granite-3.1-1b-a400m-instruct", allow_patterns=["*.json", "*.safetensors"]
    )
    text = shared / "text" / "wikitext2" / "wiki.test.raw"
    ids = AutoTokenizer.from_pretrained(folder)(text.read_text()[:20000])["input_ids"]
    windows = torch.tensor(ids[: LENGTH * WINDOWS]).view(WINDOWS, LENGTH)
    peer = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    logits = peer(windows, use_cache=False).logits[:, :-1]
    expected = torch.nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten()).exp().item()
    found = runs.perplexity(nowag, folder, text, LENGTH, WINDOWS)
    print(f"ours {found}, transformers {expected}")
    assert found == pytest.approx(expected, rel=1e-4)
