"""Packed models on a GPU, against the C program and against the same models on the CPU."""

import copy
import json
import shutil
from pathlib import Path

import families
import peft
import pytest
import torch
from stores import package
from test_packed_folders import (
    FAULTS,
    MIXED,
    folder,
    logits_of,
    pack,
    perplexity,
    read_tensors,
    score,
    windows,
    windows_of,
)
from test_packed_layers import assert_product, every_layer
from transformers import CONFIG_MAPPING, AutoModelForCausalLM, AutoModelForImageTextToText

__all__ = ["every_layer", "folder", "windows"]

GPU = "cuda"
pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def load(folder, dtype=torch.float32, device_map=GPU, **options):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=dtype, device_map=device_map, **options)


def assert_logits(model, folder, windows):
    wanted = logits_of(package.load_model(folder), windows)
    assert torch.allclose(logits_of(model, windows.to(GPU)).cpu(), wanted, atol=1e-4)


@pytest.mark.parametrize("name", families.every_name())
def test_every_family_gives_our_perplexity(nowag, shared, tmp_path, name):
    if (
        json.loads((families.folder(shared, name) / "config.json").read_text())["model_type"]
        not in CONFIG_MAPPING
    ):
        pytest.skip("this version of transformers lacks the family")
    text, job = families.stories(shared, tmp_path / "text.txt"), tmp_path / "job.yaml"
    job.write_text(MIXED)
    folder = pack(nowag, families.folder(shared, name), text, tmp_path / "folder", "--job", job)
    ours = score(nowag, tmp_path / "store", text)
    windows = windows_of(nowag.json("tokenize", folder, "--text", text)).to(GPU)
    loader = AutoModelForImageTextToText if name in ("kimi-k2-5", "mistral3") else AutoModelForCausalLM
    loaded = loader.from_pretrained(folder, dtype=torch.float32, device_map=GPU)
    for model in (loaded, package.load_model(tmp_path / "store").to(GPU)):
        if name == "gemma2":  # In transformers 5.17, its other attention leaves out the soft cap.
            model.set_attn_implementation("eager")
        assert perplexity(model, windows) == pytest.approx(ours, rel=1e-4)
    half = loader.from_pretrained(folder, dtype=torch.bfloat16, device_map=GPU)
    if "input_layernorm" in (half._keep_in_fp32_modules_strict or []):
        pytest.skip("in bf16, this version of transformers gives float32 to the family's dense layers")
    assert perplexity(half, windows) == pytest.approx(ours, rel=0.1)
    assert half.generate(windows[:1, :4], min_new_tokens=2, max_new_tokens=2, use_mtp=False).shape == (1, 6)


def test_a_model_that_has_run_moves_both_ways_and_saves_what_it_loaded(folder, windows, tmp_path):
    model = package.load_model(folder)
    wanted = logits_of(model, windows)
    assert_logits(model.to(GPU), folder, windows)
    model.save_pretrained(tmp_path)
    before, after = read_tensors(folder), read_tensors(tmp_path)
    assert before.keys() == after.keys()
    assert all(torch.equal(before[name].to(tensor.dtype), tensor) for name, tensor in after.items())
    assert torch.equal(logits_of(model.cpu(), windows), wanted)


@pytest.mark.parametrize("offload_buffers", [False, True])
@pytest.mark.parametrize("place", ["cpu", "disk"])
def test_a_block_that_does_not_fit_waits_elsewhere(folder, windows, tmp_path, place, offload_buffers):
    blocks = package.load_model(folder).config.num_hidden_layers
    parts = ["model.embed_tokens", "model.rotary_emb", "model.norm", "lm_head"]
    places = dict.fromkeys([*parts, *(f"model.layers.{block}" for block in range(blocks))], GPU)
    places["model.layers.0"] = place
    model = load(folder, device_map=places, offload_folder=tmp_path, offload_buffers=offload_buffers)
    for _ in range(2):
        assert_logits(model, folder, windows)


def test_a_static_cache_compiles_and_gives_the_same_tokens(folder, windows):
    """On a GPU, transformers then records each step as a CUDA graph."""
    options = {"min_new_tokens": 12, "max_new_tokens": 12, "do_sample": False}
    wanted = package.load_model(folder).generate(windows[:1, :8], **options)
    model = load(folder)
    for _ in range(2):
        found = model.generate(windows[:1, :8].to(GPU), cache_implementation="static", **options)
        assert torch.equal(found.cpu(), wanted)


def test_the_way_back(every_layer):
    for layer, weights in every_layer:
        inputs = torch.randn(20, layer.in_features, device=GPU, requires_grad=True)
        gradient = torch.randn(20, layer.out_features)
        copy.deepcopy(layer).to(GPU)(inputs).backward(gradient.to(GPU))
        assert_product(inputs.grad, gradient, weights.T)


@pytest.mark.parametrize("mixed_precision", [False, True])
def test_an_adapter_gets_the_gradient_that_it_gets_on_the_cpu(folder, windows, mixed_precision):
    config = peft.LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM", init_lora_weights=False)
    gradients = []
    for device in ("cpu", GPU):
        torch.manual_seed(0)
        model = peft.get_peft_model(load(folder, device_map=device), copy.deepcopy(config))
        with torch.autocast(GPU, torch.bfloat16, enabled=mixed_precision and device == GPU):
            loss = model(windows.to(device), labels=windows.to(device)).loss
        loss.backward()
        gradients.append(
            torch.cat([each.grad.flatten().cpu() for each in model.parameters() if each.requires_grad])
        )
    wanted, found = gradients
    assert (found - wanted).norm() < (0.05 if mixed_precision else 1e-4) * wanted.norm()


@pytest.mark.parametrize("saying", ["past", "mask", "not finite"])
def test_arrays_at_odds_are_refused_before_a_kernel_reads_past_them(folder, tmp_path, saying):
    damaged = Path(shutil.copytree(folder, tmp_path / "copy"))
    FAULTS[saying](damaged)
    with pytest.raises(package.StoreError, match=saying):
        load(damaged)
