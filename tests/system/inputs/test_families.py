"""The newer families, each from a tiny folder as it is published, against the answers of transformers."""

import json
import shutil
from pathlib import Path

import pytest
import synthetic
from stores import contents

NAMES = ["deepseek-v3", "fp8", "gemma2", "gemma3", "granite-moe", "mixtral", "phi3", "qwen2-moe", "qwen3-moe"]
FIXTURES = [f"tiny-{name}" for name in NAMES]
OWN_FIXTURES = sorted(path.parent for path in Path(__file__).parents[2].glob("families/*/answer.json"))
PROMPT = (
    "One day, a little girl named Lily found a needle in her room. "
    "She knew it was difficult to play with it because it was sharp."
)
# What transformers 5.27 adds to PROMPT's 56 tokens, greedily, in f32, with a whole pass for each token as in
# eval. On the way, Phi-3 outgrows its short factors.
CONTINUATIONS = {
    "tiny-gemma2": [308, 150, 318, 92, 58, 339, 301, 78, 314, 427, 485, 293, 363, 1, 341, 341],
    "tiny-gemma3": [124, 510, 166, 130, 440, 278, 377, 466, 257, 440, 135, 158, 44, 342, 83, 83],
    "tiny-phi3": [4, 250, 495, 478, 23, 59, 194, 35, 0, 270, 343, 434, 402, 136, 22, 262],
    "tiny-deepseek-v3": [355, 89, 376, 303, 427, 503, 22, 457, 459, 407, 390, 319, 346, 440, 357, 242],
}


@pytest.fixture
def stories(shared):
    return shared / "text" / "tinystories" / "tinystories_sample.txt"


def with_tensors(model, folder, tensors):
    for name in ("config.json", "tokenizer.json", "tokenizer_config.json"):
        shutil.copyfile(model / name, folder / name)
    synthetic.write_safetensors(folder / "model.safetensors", tensors)
    return folder


def perplexity(nowag, model, text, length=128):
    options = ("--seq-len", length, "--windows", 8, "--threads", 1)
    return nowag.json("eval", model, "--text", text, *options)["perplexity"]


@pytest.mark.parametrize("name", FIXTURES)
def test_perplexity_is_that_of_transformers(nowag, shared, stories, name):
    model = shared / "families" / name
    reference = json.loads((model / "reference.json").read_text())
    assert perplexity(nowag, model, stories) == pytest.approx(reference["perplexity"], rel=1e-4)
    if short := reference.get("short_windows"):
        found = perplexity(nowag, model, stories, short["length"])
        assert found == pytest.approx(short["perplexity"], rel=1e-4)


@pytest.mark.parametrize("fixture", OWN_FIXTURES, ids=lambda path: path.name)
def test_so_it_is_on_the_fixtures_in_this_repository(nowag, tmp_path, fixture):
    model, ids = shutil.copytree(fixture, tmp_path / "model"), tmp_path / "ids.jsonl"
    answer = json.loads((model / "answer.json").read_text())
    synthetic.write_tokenizer(model)
    ids.write_text(json.dumps({"input_ids": answer["ids"]}))
    found = nowag.json("eval", model, "--text", ids, "--seq-len", answer["length"], "--threads", 1)
    assert found["perplexity"] == pytest.approx(answer["perplexity"], rel=1e-4)


@pytest.mark.parametrize("name", CONTINUATIONS)
def test_one_token_at_a_time_agrees_with_whole_passes(nowag, shared, tmp_path, name):
    model = shared / "families" / name
    if "gemma" in name:
        # A random tied head only repeats the last token, so these get the table with its columns reversed.
        tensors = synthetic.read_safetensors(model)
        table = next(key for key in tensors if "embed_tokens" in key)
        head = table.replace("model.embed_tokens", "lm_head")
        model = with_tensors(model, tmp_path, tensors | {head: tensors[table][:, ::-1]})
    options = ("--prompt", PROMPT, "--tokens", 16, "--threads", 1)
    assert nowag.json("generate", model, *options)["ids"] == CONTINUATIONS[name]


@pytest.mark.parametrize("prefix", ["model.language_model.", "model.language_model.model.", "model."])
def test_gemma3_is_found_under_any_prefix(nowag, shared, stories, tmp_path, prefix):
    model = shared / "families" / "tiny-gemma3"
    tensors = synthetic.read_safetensors(model)
    renamed = {name.replace("language_model.model.", prefix): array for name, array in tensors.items()}
    with_tensors(model, tmp_path, renamed)
    expected = json.loads((model / "reference.json").read_text())["perplexity"]
    assert perplexity(nowag, tmp_path, stories) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("refine", [[], ["--refine"]], ids=["plain", "refined"])
@pytest.mark.parametrize("name", ["tiny-deepseek-v3", "tiny-gemma3", "tiny-phi3"])
def test_ranks_change_no_byte(nowag, shared, stories, tmp_path, name, refine):
    """The fourth window is left to a team of all three ranks."""
    options = ["--calib", stories, "--samples", 4, "--seq-len", 128, "--method", "prune", "--threads", 1]
    for ranks in (1, 3):
        store = tmp_path / str(ranks)
        log = nowag("compress", shared / "families" / name, store, *options, *refine, ranks=ranks).stderr
        assert log.count("prediction block") == (name == "tiny-deepseek-v3")
    assert contents(tmp_path / "1") == contents(tmp_path / "3")
