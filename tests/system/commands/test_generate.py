"""nowag generate: the right text from every encoding and architecture, and the edges of a prompt."""

import json
import shutil

import pytest
import synthetic

STORY = (
    "Once upon a time, there was a little girl named Lily. She loved to play outside in the park. "
    "One day, she saw a big, red ball. She wanted to play with it, but it"
)
NEEDLE = (
    "One day, a little girl named Lily found a needle in her room. "
    "She knew it was difficult to play with it because it was sharp."
)
# What transformers 5.27 adds to NEEDLE, greedily, in f32. Its 56 tokens outrun Mistral's window of 24.
CONTINUATIONS = {
    "llama3": [68, 431, 264, 238, 212, 300, 250, 147, 357, 430, 400, 176, 417, 352, 319, 319],
    "mistral": [430, 60, 204, 93, 389, 76, 486, 62, 300, 426, 77, 462, 94, 102, 387, 145],
    "qwen2": [329, 381, 42, 215, 346, 384, 456, 126, 454, 451, 383, 8, 503, 228, 228, 169],
    "qwen3": [113, 228, 260, 476, 508, 233, 87, 260, 476, 228, 274, 127, 97, 313, 96, 474],
    "gpt2": [360, 279, 183, 141, 472, 385, 385, 472, 157, 385, 472, 174, 174, 174, 174, 174],
}
SMALL = {**synthetic.TINY_LLAMA, "num_hidden_layers": 2, "eos_token_id": None}
ARCHITECTURES = {
    "llama": {**SMALL, "attention_bias": True, "mlp_bias": True},
    "mistral": {
        **SMALL,
        "architectures": ["MistralForCausalLM"],
        "model_type": "mistral",
        "sliding_window": 7,
    },
    "qwen2": {
        **SMALL,
        "architectures": ["Qwen2ForCausalLM"],
        "model_type": "qwen2",
        "tie_word_embeddings": True,
    },
    "qwen3": {**SMALL, "architectures": ["Qwen3ForCausalLM"], "model_type": "qwen3", "head_dim": 24},
    "gpt2": {
        "model_type": "gpt2",
        "n_embd": 48,
        "n_head": 4,
        "n_layer": 2,
        "n_positions": 128,
        "vocab_size": 258,
    },
}
ENCODINGS = {
    "vq": ["--method", "vq", "--dim", 3, "--iterations", 2],
    "2:4": ["--method", "prune", "--sparsity", "2:4"],
    "4:8": ["--method", "prune", "--sparsity", "4:8"],
    "unstructured": ["--method", "prune"],
}


def generate(nowag, model, *options, prompt="Bada kemo", tokens=24, **keywords):
    return nowag.json(
        "generate", model, "--prompt", prompt, "--tokens", tokens, "--threads", 1, *options, **keywords
    )


@pytest.mark.parametrize("kernels", ["reference", "avx2", "avx512"])
def test_dense_stories_tells_the_reference_story(nowag, shared, kernels):
    model = shared / "models" / "stories260K"
    process = nowag(
        "generate", model, "--prompt", "Once upon a time", "--tokens", 70, env={"NOWAG_KERNELS": kernels}
    )
    assert process.stdout.startswith(STORY)


@pytest.mark.parametrize("family", CONTINUATIONS)
def test_every_architecture_continues_as_transformers_does(nowag, shared, family):
    result = generate(nowag, shared / "models" / f"tiny-{family}", prompt=NEEDLE, tokens=16)
    assert (result["prompt_tokens"], result["ids"]) == (56, CONTINUATIONS[family])


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_encoding_gives_the_text_of_its_export(nowag, text, tmp_path, architecture):
    model = synthetic.write_model(tmp_path / "model", ARCHITECTURES[architecture])
    for number, (encoding, options) in enumerate(ENCODINGS.items()):
        store, export = tmp_path / f"store{number}", tmp_path / f"export{number}"
        nowag(
            "compress",
            model,
            store,
            "--calib",
            text,
            "--samples",
            2,
            "--seq-len",
            32,
            "--threads",
            1,
            *options,
        )
        nowag("export", store, export, "--dtype", "f32")
        # Greedy text of random weights soon repeats itself; sampled text tests far more of the logits.
        for sampling in ([], ["--temperature", 1]):
            packed, unpacked = (generate(nowag, path, *sampling) for path in (store, export))
            assert (packed["ids"], packed["text"]) == (unpacked["ids"], unpacked["text"]), encoding


@pytest.mark.sanitize
def test_sampling_follows_the_seed_and_streams_whole_characters(nowag, tiny):
    options = ["--temperature", 2, "--seed", 5]
    first = generate(nowag, tiny, *options, prompt="é€", tokens=60)
    assert first["text"].startswith("é€") and first["prompt_tokens"] == 6
    assert first["tokens"] == len(first["ids"]) and first["tokens_per_second"] > 0
    assert max(first["ids"]) < 258, "rows that pad the vocabulary are never drawn"
    spelt = bytes(token for token in first["ids"] if token < 256)
    assert first["text"] == "é€" + spelt.decode(errors="replace").replace("\0", "\ufffd")

    again = nowag.json("generate", tiny, "--prompt", "é€", "--tokens", 60, "--threads", 2, *options)
    assert again["ids"] == first["ids"]
    assert (
        generate(nowag, tiny, "--temperature", 2, "--seed", 6, prompt="é€", tokens=60)["ids"] != first["ids"]
    )
    streamed = nowag("generate", tiny, "--prompt", "é€", "--tokens", 60, *options).stdout
    assert streamed.count("\ufffd") == first["text"].count("\ufffd") > 0


def test_control_characters_are_printed_as_text(nowag, tiny):
    assert nowag("generate", tiny, "--prompt", "a\x1b[2J", "--tokens", 1).stdout.startswith("a\\x1b[2J")


def test_a_tiny_temperature_is_greedy(nowag, tiny):
    assert generate(nowag, tiny, "--temperature", 1e-9)["ids"] == generate(nowag, tiny)["ids"]


def test_stops_at_any_end_token_of_the_generation_config(nowag, tiny, tmp_path):
    ids = generate(nowag, tiny, "--temperature", 1)["ids"]
    model = shutil.copytree(tiny, tmp_path / "model")
    (model / "generation_config.json").write_text(json.dumps({"eos_token_id": [300, ids[5]]}))
    result = generate(nowag, model, "--temperature", 1)
    assert (result["ids"], result["stopped_by"]) == (ids[: ids.index(ids[5]) + 1], "eos")


def test_the_context_is_a_limit(nowag, tmp_path):
    model = synthetic.write_model(tmp_path / "model", {**ARCHITECTURES["gpt2"], "n_positions": 16})
    process = nowag("generate", model, "--prompt", "abc", "--tokens", 10**6, "--json")
    result = json.loads(process.stdout)
    assert (result["prompt_tokens"], result["tokens"], result["stopped_by"]) == (4, 12, "context")
    assert "context of 16" in process.stderr
    assert "16 tokens" in nowag("generate", model, "--prompt", "a" * 15, "--tokens", 1, status=2).stderr


def test_an_empty_prompt_starts_from_the_start_token(nowag, tiny):
    assert generate(nowag, tiny, prompt="")["prompt_tokens"] == 1
