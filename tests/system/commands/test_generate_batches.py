"""nowag generate: a prompt taken in batches, and --precision int8."""

import os
import subprocess

import numpy as np
import pytest
import synthetic

FIXTURES = [f"models/tiny-{name}" for name in ("gpt2", "mistral", "qwen2", "qwen3")] + [
    f"families/tiny-{name}" for name in ("deepseek-v3", "gemma3", "phi3", "qwen2-moe")
]
CONFIG = synthetic.TINY_LLAMA | {
    "hidden_size": 256,
    "intermediate_size": 512,
    "num_hidden_layers": 2,
    "eos_token_id": None,
}
STORES = {
    "vq": ["--method", "vq", "--dim", 4, "--iterations", 2],
    "blocks": ["--type", "Q2_K", "--head", "Q6_K"],
    "integers": ["--method", "int"],
    "sparse": ["--method", "prune"],
}
IDS = [(37 * at * at + 5) % 251 for at in range(90)]
HINT = "add --precision int8"

needs_vectors = pytest.mark.skipif(
    os.environ.get("NOWAG_KERNELS") == "reference", reason="plain C does not round"
)


def logits(nowag, model, precision, step, threads=1):
    """[steps, vocabulary], from the predictor that generate uses."""
    command = [nowag.path.parent / "tests" / "bench" / "logits", model, precision, step, *IDS]
    output = subprocess.check_output(
        list(map(str, command)), env=os.environ | {"OMP_NUM_THREADS": str(threads)}
    )
    return np.frombuffer(output, np.float32).reshape(-(-len(IDS) // step), -1)


def assert_batches_change_no_bit(nowag, model, precision):
    alone = logits(nowag, model, precision, 1)
    assert np.isfinite(alone).all()
    for step, threads in ((5, 1), (45, 2), (90, 1)):
        np.testing.assert_array_equal(logits(nowag, model, precision, step, threads), alone[step - 1 :: step])
    return alone


@pytest.fixture(scope="module")
def stores(nowag, text, tmp_path_factory):
    folder = tmp_path_factory.mktemp("batches")
    model = synthetic.write_model(folder / "dense", CONFIG)
    for name, options in STORES.items():
        nowag("compress", model, folder / name, "--calib", text, "--samples", 2, "--seq-len", 32, *options)
    return folder


@pytest.mark.sanitize
@pytest.mark.parametrize("precision", ["f32", "int8"])
@pytest.mark.parametrize("fixture", FIXTURES)
def test_batches_change_no_bit_in_any_family(nowag, shared, fixture, precision):
    """The text outruns Mistral's and Gemma's windows, and Phi-3's short factors."""
    assert_batches_change_no_bit(nowag, shared / fixture, precision)


@needs_vectors
@pytest.mark.sanitize
@pytest.mark.parametrize("name", ["dense", *STORES])
def test_int8_is_close_to_exact_and_batches_change_neither(nowag, stores, name):
    exact, rounded = (assert_batches_change_no_bit(nowag, stores / name, kind) for kind in ("f32", "int8"))
    assert 0 < np.linalg.norm(rounded - exact) < 0.04 * np.linalg.norm(exact)


@needs_vectors
@pytest.mark.parametrize("tied", [False, True])
def test_a_rounded_head_gives_its_likeliest_tokens_exact_logits(nowag, text, tmp_path, tied):
    """The blocks are pruned, and so exact."""
    config = CONFIG | {"vocab_size": 2000, "tie_word_embeddings": tied}
    model, store = synthetic.write_model(tmp_path / "model", config), tmp_path / "store"
    nowag("compress", model, store, "--calib", text, "--samples", 2, "--seq-len", 32, *STORES["sparse"])
    exact, rounded = (logits(nowag, store, precision, 10) for precision in ("f32", "int8"))
    errors = np.take_along_axis(abs(rounded - exact), np.argsort(-exact), axis=1) / exact.std()
    assert errors[:, :100].max() < 1e-4 < 1e-3 < errors[:, 300:].mean() < 2e-2


def test_int8_tells_the_same_story(nowag, shared):
    command = ["generate", shared / "models" / "stories260K", "--prompt", "Once upon a time", "--tokens", 30]
    assert nowag.json(*command, "--precision", "int8")["text"] == nowag.json(*command)["text"]


@needs_vectors
def test_only_a_flag_asks_for_int8(nowag, stores, tmp_path):
    def sample(*options):
        sampling = ["--prompt", "Bada kemo", "--tokens", 100, "--temperature", 1]
        result = nowag.json("generate", stores / "blocks", *sampling, *options)
        assert result["prompt_seconds"] > 0
        return result["ids"]

    exact = sample()
    assert sample("--precision", "f32") == exact != sample("--precision", "int8")
    for precision in ("int8", "bf16"):
        (tmp_path / "job.yaml").write_text(f"precision: {precision}\n")
        assert sample("--job", tmp_path / "job.yaml") == exact


@needs_vectors
def test_the_hint_comes_where_it_helps(nowag, stores):
    def hints(name, *options, **keywords):
        command = ["generate", stores / name, "--prompt", "a", "--tokens", 1, *options]
        return HINT in nowag(*command, **keywords).stderr

    assert [name for name in ("dense", *STORES) if hints(name)] == ["vq", "blocks", "integers"]
    assert not hints("vq", "--precision", "int8") and not hints("vq", "--quiet")
    assert not hints("vq", env={"NOWAG_KERNELS": "reference"})


def test_bf16_is_refused(nowag, tiny):
    assert "use f32 or int8" in nowag("generate", tiny, "--prompt", "a", "--precision=bf16", status=2).stderr
