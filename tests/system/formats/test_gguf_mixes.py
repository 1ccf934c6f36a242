"""From `compress --method gguf` to llama.cpp: the types, the bytes, the planned size and the scores."""

import json
import re
import subprocess

import gguf_files
import numpy as np
import pytest
import synthetic
from gguf_files import change_json, second_half_perplexity
from runs import TINY_GPT2
from stores import assert_refused

MIXES = [
    *["Q2_K", "Q3_K_S", "Q3_K_M", "Q3_K_L", "Q4_K_S", "Q4_K_M", "Q5_K_S", "Q5_K_M", "Q6_K", "Q8_0"],
    *["IQ2_XXS", "IQ2_XS", "IQ2_S", "IQ2_M", "IQ3_XXS", "IQ3_S", "IQ3_M", "IQ4_NL", "IQ4_XS"],
]
WIDE = synthetic.TINY_LLAMA | {"hidden_size": 256, "intermediate_size": 256, "max_position_embeddings": 512}
GROUPED = WIDE | {"num_attention_heads": 8, "num_key_value_heads": 2}
WIDE_GPT2 = TINY_GPT2 | {"n_embd": 256, "n_inner": 256, "n_positions": 512}
MIXTRAL = synthetic.TINY_MIXTRAL | {"hidden_size": 256, "intermediate_size": 256}
QWEN_EXPERTS = {
    "moe_intermediate_size": 256,
    "shared_expert_intermediate_size": 256,
    "num_local_experts": 2,
    "architectures": ["Qwen2MoeForCausalLM"],
}
ONE_THREAD = "--threads=1"


def calibration(text):
    return ["--calib", text, "--samples=2", "--seq-len=32", ONE_THREAD]


SHAPES = {
    "grouped": GROUPED | {"num_hidden_layers": 17},
    "tied": WIDE | {"num_hidden_layers": 9, "num_key_value_heads": 4, "tie_word_embeddings": True},
    "undivided": GROUPED | {"hidden_size": 96, "num_hidden_layers": 8, "model_type": "qwen3", "head_dim": 32},
    "80 blocks": WIDE | {"num_hidden_layers": 80, "head_dim": 8, "intermediate_size": 32},
    "gpt2": WIDE_GPT2 | {"n_layer": 12},
    "shared experts": MIXTRAL | {"num_hidden_layers": 16, "model_type": "qwen2_moe", **QWEN_EXPERTS},
    "4 experts": MIXTRAL | {"num_hidden_layers": 8},
    "8 experts": MIXTRAL | {"num_hidden_layers": 8, "num_local_experts": 8},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_mixes_choose_as_llama_quantize_does(nowag, llama_cpp, text, tmp_path, shape):
    model = synthetic.write_model(tmp_path / "model", SHAPES[shape])
    nowag("export", model, tmp_path / "m.gguf")
    nowag("stats", model, tmp_path / "imatrix.gguf", *calibration(text))
    program = nowag.path.parent / "tests" / "unit" / "mix_types"
    lines = subprocess.run([program, model], capture_output=True, text=True, check=True).stdout.splitlines()
    ours, theirs = set(map(tuple, map(str.split, lines))), set()
    for mix in MIXES:
        log = llama_cpp(
            "quantize", "--dry-run", "--imatrix", tmp_path / "imatrix.gguf", tmp_path / "m.gguf", mix
        )
        chosen = re.findall(r"\] (\S+) +- \[[^]]*\], type[^[]*? -> +[\d.]+ MiB \((\w+)\)", log.stderr)
        theirs |= {(mix, name, kind.upper()) for name, kind in chosen}
    assert sorted(ours - theirs) == sorted(theirs - ours) == []
    assert {mix for mix, _, _ in ours} == set(MIXES)


@pytest.mark.parametrize(
    ("config", "options"),
    [
        (GROUPED | {"num_hidden_layers": 2, "attention_bias": True}, ["--mix=Q4_K_M"]),
        (
            WIDE | {"num_hidden_layers": 1, "model_type": "qwen2", "tie_word_embeddings": True},
            ["--mix=IQ3_XXS"],
        ),
        (WIDE_GPT2 | {"n_layer": 1}, ["--type=Q3_K", "--head=Q8_0", "--refine"]),
    ],
    ids=["llama", "qwen2", "gpt2"],
)
def test_blocks_run_as_planned_and_scored(nowag, llama_cpp, text, tmp_path, config, options):
    model, store, path = (
        synthetic.write_model(tmp_path / "model", config),
        tmp_path / "store",
        tmp_path / "m.gguf",
    )
    planned = nowag.json("plan", model, *calibration(text), *options)["gguf_bytes"]
    nowag("compress", model, store, *calibration(text), *options)
    assert nowag.json("export", store, path)["bytes"] == path.stat().st_size == planned
    ours = second_half_perplexity(nowag, store, text, 512)
    assert llama_cpp.perplexity(path, text, 512) == pytest.approx(ours, rel=5e-3)


@pytest.mark.sanitize
def test_blocks_are_copied_as_stored(nowag, text, tmp_path):
    """A GGUF of the store's dense export has the values that we compute with, in the same order."""
    model, store = (
        synthetic.write_model(tmp_path / "model", WIDE | {"num_hidden_layers": 1}),
        tmp_path / "store",
    )
    nowag("compress", model, store, *calibration(text), "--mix=Q3_K_M")
    nowag("export", store, tmp_path / "blocks.gguf")
    nowag("export", store, tmp_path / "folder", "--dtype=f32")
    nowag("export", tmp_path / "folder", tmp_path / "dense.gguf")
    blocks, dense = (gguf_files.tensors(tmp_path / f"{name}.gguf") for name in ("blocks", "dense"))
    assert {tensor.tensor_type.name for tensor in blocks.values()} == {"F32", "Q3_K", "Q4_K", "Q5_K", "Q6_K"}
    assert gguf_files.keys(tmp_path / "blocks.gguf")["general.file_type"] == 12
    assert all(np.array_equal(gguf_files.values(blocks[name]), tensor.data) for name, tensor in dense.items())


def test_the_plan_for_a_bare_config_is_close(nowag, shared):
    plan = nowag.json("plan", shared / "configs" / "Llama-2-7b-hf.json", "--mix=Q4_K_M", ONE_THREAD)
    assert plan["gguf_bytes"] == pytest.approx(plan["output_bytes"], rel=0.01)


def test_a_model_that_cannot_be_a_gguf_is_refused_at_the_start(nowag, text, tmp_path):
    model = synthetic.write_model(tmp_path / "model", synthetic.TINY_LLAMA)
    step = json.loads((model / "tokenizer.json").read_text())["pre_tokenizer"]
    change_json(model / "tokenizer.json", pre_tokenizer=step | {"add_prefix_space": True})
    for command in (["plan", model], ["compress", model, tmp_path / "store"]):
        assert_refused(nowag, *command, *calibration(text), "--type=Q8_0", saying=["add_prefix_space"])
    assert not (tmp_path / "store").exists()
    assert "gguf_bytes" not in nowag.json("plan", model, *calibration(text), "--method=prune")
    change_json(model / "config.json", hidden_act="relu")
    assert_refused(nowag, "plan", model / "config.json", "--mix=Q2_K", saying=["activation"])
