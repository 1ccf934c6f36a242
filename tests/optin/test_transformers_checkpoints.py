"""transformers with compressed-tensors loads our packed checkpoints, with the perplexity of `nowag eval`."""

import math

import pytest
import synthetic
import torch
import transformers
from stores import write_job

LLAMA = {key: value for key, value in synthetic.TINY_LLAMA.items() if key != "architectures"}
WINDOWS, LENGTH = 4, 64
MIXED = {"*.down_proj.*": {"bits": 8, "group": 16}, "*.0.*.o_proj.*": {"method": "dense"}}
# Changes to the config, options of compress, its `matrices`, and options of export.
CASES = {
    "4 bits": ({}, ["--group", 32, "--refine"], {}, []),
    "8 bits": ({"model_type": "mistral"}, ["--bits", 8, "--group", 32], {}, []),
    "mixed": ({"model_type": "qwen3", "head_dim": 16}, ["--group", 32], MIXED, ["--dtype", "f16"]),
    "tied": ({"model_type": "qwen2", "tie_word_embeddings": True}, ["--group", 32, "--head", "Q4_0"], {}, []),
    "odd widths": ({"hidden_size": 60, "head_dim": 10, "intermediate_size": 35}, ["--group", 5], {}, []),
}


def check(nowag, source, text, folder, options, matrices, export_options):
    store, out = folder / "store", folder / "out"
    job = ["--job", write_job(folder / "job.yaml", matrices)] if matrices else []
    nowag("compress", source, store, "--calib", text, "--samples", 4, "--method", "int", *options, *job)
    ours = nowag.json("eval", store, "--text", text, "--windows", WINDOWS, "--seq-len", LENGTH)["perplexity"]
    small_files = {"NOWAG_EXPORT_FILE_BYTES": 50000}
    nowag("export", store, out, "--format", "compressed-tensors", *export_options, env=small_files)
    ids = nowag.json("tokenize", store, "--text", text)
    windows = torch.tensor(ids[: WINDOWS * LENGTH]).view(WINDOWS, LENGTH)
    for dtype, tolerance in ((torch.float32, 5e-4), ("auto", 5e-3)):
        model, report = transformers.AutoModelForCausalLM.from_pretrained(
            out, dtype=dtype, output_loading_info=True
        )
        assert not any(report.values()), report
        assert model.model.layers[0].mlp.up_proj.weight_packed.dtype == torch.int32
        with torch.no_grad():
            assert math.exp(model(windows, labels=windows).loss) == pytest.approx(ours, rel=tolerance)


@pytest.mark.parametrize("case", CASES)
def test_a_checkpoint_gives_our_perplexity(nowag, text, tmp_path, case):
    changes, *settings = CASES[case]
    check(nowag, synthetic.write_model(tmp_path / "model", LLAMA | changes), text, tmp_path, *settings)


def test_names_without_their_prefix_and_groups_of_zeros(nowag, text, tmp_path):
    source = synthetic.write_model(tmp_path / "model", LLAMA | {"tie_word_embeddings": True})
    tensors = {
        name.removeprefix("model."): array for name, array in synthetic.read_safetensors(source).items()
    }
    tensors["layers.1.mlp.up_proj.weight"][:7] = 0
    synthetic.write_safetensors(source / "model.safetensors", tensors, "bf16")
    check(nowag, source, text, tmp_path, ["--group", 32], MIXED, [])
