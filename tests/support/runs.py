"""What the tests of whole runs share."""

import json
import shutil

import pytest
import synthetic

WINDOWS = ["--samples", 5, "--seq-len", 48]

RECIPES = {
    "vq": ["--dim", 3],
    "pruned": ["--method", "prune"],
    "wanda-2:4": ["--method", "wanda", "--sparsity", "2:4"],
    "refined-vq": ["--dim", 3, "--refine", "--refine-samples", 3],
    "refined-2:4": ["--method", "prune", "--sparsity", "2:4", "--refine"],
}

# Wider than two panels of a covariance, and divisible by no subvector length or group that is used.
WIDE_LLAMA = {**synthetic.TINY_LLAMA, "intermediate_size": 523, "num_hidden_layers": 2}
TINY_GPT2 = {
    "model_type": "gpt2",
    "n_embd": 48,
    "n_head": 4,
    "n_layer": 2,
    "n_positions": 64,
    "vocab_size": 320,
}


def each(names):
    return pytest.mark.parametrize("recipe", [RECIPES[name] for name in names], ids=list(names))


def edited(model, folder, change):
    """An f32 copy of a model, after `change` has been at its tensors."""
    shutil.copytree(model, folder)
    tensors = synthetic.read_safetensors(folder)
    change(tensors)
    synthetic.write_safetensors(folder / "model.safetensors", tensors, "f32")
    return folder


def without_special_tokens(model, folder):
    """A copy of a model, for text that comes as ids below 256."""
    shutil.copytree(model, folder, ignore=shutil.ignore_patterns("*token*"), copy_function=shutil.copyfile)
    folder.chmod(0o755)
    synthetic.write_tokenizer(folder)
    tokenizer = json.loads((folder / "tokenizer.json").read_text())
    (folder / "tokenizer.json").write_text(
        json.dumps(tokenizer | {"added_tokens": [], "post_processor": None})
    )
    (folder / "tokenizer_config.json").unlink()
    return folder


def perplexity(nowag, model, text, length=48, windows=4, **options):
    return nowag.json("eval", model, "--text", text, "--seq-len", length, "--windows", windows, **options)[
        "perplexity"
    ]


def second_half(text, path):
    """Text that a short calibration under --pick first never sees."""
    whole = text.read_text()
    path.write_text(whole[whole.index("\n", len(whole) // 2) + 1 :])
    return path


def reference_protocol(shared):
    """stories260K and its text, and the calibration options of the published figures."""
    text = shared / "text" / "tinystories" / "tinystories_sample.txt"
    options = ["--calib", text, "--samples", 32, "--seq-len", 512, "--pick", "first"]
    return shared / "models" / "stories260K", text, options
