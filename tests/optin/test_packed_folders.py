"""transformers loads and saves what `export --format nowag` writes, and PEFT trains on it."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import families
import peft
import pytest
import safetensors.torch
import stores
import synthetic
import torch
from stores import package
from transformers import (
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    AutoModelForSequenceClassification,
    AutoTokenizer,
)

from nowag import kernels  # isort: skip

WINDOWS, LENGTH = 2, 64
MIXED = """
dim: 2
head: Q8_0
matrices: [{match: "*layers.1.*", method: prune}, {match: "*layers.1.*[no2][._][pw][re]*", method: dense}]
"""


def windows_of(ids, count=WINDOWS, length=LENGTH):
    return torch.tensor(ids[: count * length]).view(count, length)


def logits_of(model, windows):
    with torch.no_grad():
        return model(windows, use_cache=False).logits


def perplexity(model, windows):
    logits = logits_of(model, windows)[:, :-1].float()
    return math.exp(torch.nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten()))


def read_tensors(folder):
    return {
        name: tensor
        for path in folder.glob("*.safetensors")
        for name, tensor in safetensors.torch.load_file(path).items()
    }


def pack(nowag, model, text, folder, *options):
    store = folder.with_name("store")
    nowag("compress", model, store, "--calib", text, "--samples=2", "--seq-len=64", "--threads=1", *options)
    nowag("export", store, folder, "--format=nowag", env={"NOWAG_EXPORT_FILE_BYTES": 100000})
    return folder


def score(nowag, model, text):
    return nowag.json(
        "eval", model, "--text", text, "--windows", WINDOWS, "--seq-len", LENGTH, "--threads=1"
    )["perplexity"]


@pytest.fixture(scope="module")
def folder(nowag, tiny, text, tmp_path_factory):
    root = tmp_path_factory.mktemp("packed")
    (root / "job.yaml").write_text('matrices: [{match: "*.mlp.*", method: prune, sparsity: "2:4"}]\n')
    return pack(nowag, tiny, text, root / "folder", "--dim=2", "--job", root / "job.yaml")


@pytest.fixture(scope="module")
def windows(nowag, tiny, text):
    return windows_of(nowag.json("tokenize", tiny, "--text", text))


@pytest.mark.parametrize("name", families.every_name())
def test_every_family_gives_our_perplexity_and_saves_what_it_loaded(nowag, shared, tmp_path, name):
    text, job = families.stories(shared, tmp_path / "text.txt"), tmp_path / "job.yaml"
    job.write_text(MIXED)
    folder = pack(nowag, families.folder(shared, name), text, tmp_path / "folder", "--job", job)
    ours, windows = (
        score(nowag, tmp_path / "store", text),
        windows_of(nowag.json("tokenize", folder, "--text", text)),
    )
    loader = AutoModelForImageTextToText if name in ("kimi-k2-5", "mistral3") else AutoModelForCausalLM
    model, report = loader.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
    assert not [key for key in report["missing_keys"] if "vision" not in key and "projector" not in key]
    assert perplexity(model, windows) == pytest.approx(ours, rel=1e-4)
    assert model.generate(windows[:1, :4], min_new_tokens=2, max_new_tokens=2, use_mtp=False).shape == (
        1,
        6,
    )

    model.save_pretrained(tmp_path / "saved")
    assert torch.equal(logits_of(package.load_model(tmp_path / "saved"), windows), logits_of(model, windows))
    before, after = read_tensors(folder), read_tensors(tmp_path / "saved")
    assert all(
        torch.equal(before[name].to(tensor.dtype), tensor) for name, tensor in after.items() if name in before
    )
    for file in folder.glob("tokenizer*"):
        shutil.copy(file, tmp_path / "saved")
    assert score(nowag, tmp_path / "saved", text) == pytest.approx(ours, rel=1e-6)


def test_a_model_from_a_store_saves_the_same_folder(folder, tmp_path):
    package.load_model(folder.with_name("store"), torch.bfloat16).save_pretrained(
        tmp_path, max_shard_size="50KB"
    )
    ours, theirs = read_tensors(folder), read_tensors(tmp_path)
    assert ours.keys() == theirs.keys()
    assert all(torch.equal(tensor, theirs[name]) for name, tensor in ours.items())
    config = AutoModelForCausalLM.from_pretrained(tmp_path).config
    assert config.dtype == torch.bfloat16
    assert config.quantization_config.settings == package.Store(folder.with_name("store")).settings


@pytest.mark.parametrize("placing", ["auto", "cpu", "disk", "disk with buffers"])
def test_device_maps(folder, windows, tmp_path, placing):
    options = {"device_map": placing}
    if placing.startswith("disk"):
        places = {
            "model.layers.0": "disk",
            "model.embed_tokens": "cpu",
            "model.norm": "cpu",
            "lm_head": "cpu",
        }
        places |= {
            f"model.layers.{block}": "cpu" for block in range(1, synthetic.TINY_LLAMA["num_hidden_layers"])
        }
        options = {
            "device_map": places,
            "offload_folder": tmp_path / "offload",
            "offload_buffers": placing != "disk",
        }
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, **options)
    wanted = logits_of(package.load_model(folder), windows)
    assert torch.allclose(logits_of(model, windows.to(model.device)).cpu(), wanted, atol=1e-4)
    model.save_pretrained(tmp_path / "saved")
    assert torch.equal(logits_of(package.load_model(tmp_path / "saved"), windows), wanted)


def test_other_heads_and_types(folder, windows):
    wanted = perplexity(package.load_model(folder), windows)
    for dtype in (torch.bfloat16, torch.float16):
        assert perplexity(
            AutoModelForCausalLM.from_pretrained(folder, dtype=dtype), windows
        ) == pytest.approx(wanted, rel=0.02)
    states = AutoModel.from_pretrained(folder, dtype=torch.float32)(windows).last_hidden_state
    assert torch.equal(states, package.load_model(folder).model(windows).last_hidden_state)
    assert AutoModelForSequenceClassification.from_pretrained(folder)(windows[:1]).logits.shape == (1, 2)


def test_importing_is_enough_in_either_order_and_without_it_nothing_loads(folder):
    def run(imports):
        script = f"import {imports}, sys; transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])"
        command = [sys.executable, "-c", script, folder]
        return subprocess.run(command, cwd=stores.PACKAGE, capture_output=True, text=True, check=False)

    for imports in ("nowag, transformers", "transformers.modeling_utils, nowag"):
        assert (process := run(imports)).returncode == 0, process.stderr
    assert "mismatch" in run("transformers").stderr.lower()


def edit_config(change):
    def edit(folder):
        config = json.loads((folder / "config.json").read_text())
        groups = {group["encoding"]: group for group in config["quantization_config"]["matrices"]}
        change(config, groups)
        (folder / "config.json").write_text(json.dumps(config))

    return edit


def edit_tensor(name, change):
    def edit(folder):
        tensors = {key: tensor.clone() for key, tensor in read_tensors(folder).items()}
        for path in folder.glob("model*"):
            path.unlink()
        if (changed := change(tensors.pop(name))) is not None:
            tensors[name] = changed
        safetensors.torch.save_file(tensors, folder / "model.safetensors")

    return edit


def cut(folder):
    path = min(folder.glob("*.safetensors"))
    path.write_bytes(path.read_bytes()[:-9])


def shrink_codebooks(folder):
    names = []
    edit_config(lambda _, groups: (groups["vq"].update(centroids=9), names.extend(groups["vq"]["names"])))(
        folder
    )
    for name in names:
        edit_tensor(f"{name}.codebook", lambda codebook: codebook[:9])(folder)


UP, QUERY = "model.layers.0.mlp.up_proj.weight", "model.layers.0.self_attn.q_proj.weight"
FAULTS = {
    "cut short": cut,
    "format version 2": edit_config(lambda config, _: config["quantization_config"].update(format_version=2)),
    "list of matrices": edit_config(lambda config, _: config["quantization_config"].update(matrices=[3])),
    "the config calls for": edit_config(lambda config, _: config.update(intermediate_size=4096)),
    "lacks tensor model.layers.": edit_config(lambda config, _: config.update(num_hidden_layers=9)),
    "impossible layout": edit_config(lambda _, groups: groups["vq"].update(dim=0)),
    "incomplete layout": edit_config(lambda _, groups: groups["sparse"].pop("kept")),
    "its layout calls for": edit_config(lambda _, groups: groups["vq"].update(index_bits=9)),
    "past": shrink_codebooks,
    "mask": edit_tensor(UP, lambda mask: mask | 255),
    "not finite": edit_tensor(f"{QUERY}.row_scales", lambda scales: scales / 0),
    f"lacks tensor {UP}.values": edit_tensor(f"{UP}.values", lambda _: None),
    "lacks tensor model.norm.weight": edit_tensor("model.norm.weight", lambda _: None),
}


@pytest.mark.parametrize("in_c", [True, False])
@pytest.mark.parametrize("saying", FAULTS)
def test_a_cut_or_lying_folder_is_refused(folder, tmp_path, monkeypatch, saying, in_c):
    if not in_c:
        monkeypatch.setattr(kernels, "library", lambda: None)
    copy = Path(shutil.copytree(folder, tmp_path / "copy"))
    FAULTS[saying](copy)
    with pytest.raises(package.StoreError, match=f"^cannot load {copy}: .*{saying}"):
        AutoModelForCausalLM.from_pretrained(copy)


def train_lora(folder, training, unseen, adapter):
    torch.manual_seed(0)
    base = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    before = perplexity(base, unseen)
    model = peft.get_peft_model(
        base, peft.LoraConfig(r=8, target_modules="all-linear", task_type="CAUSAL_LM")
    )
    optimizer = torch.optim.AdamW([each for each in model.parameters() if each.requires_grad], lr=1e-3)
    for window in training.split(1):
        model(window, labels=window).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    after = perplexity(model, unseen)
    print(f"perplexity on unseen text: {before:.1f} before, {after:.1f} after")
    assert after < before
    model.save_pretrained(adapter)
    again = peft.PeftModel.from_pretrained(
        AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32), adapter
    )
    assert torch.equal(logits_of(again, unseen[:1]), logits_of(model, unseen[:1]))
    return again


def test_lora_trains_reloads_and_is_not_merged(nowag, folder, text, tmp_path):
    windows = windows_of(nowag.json("tokenize", folder, "--text", text), 24)
    model = train_lora(folder, windows[:20], windows[20:], tmp_path)
    assert torch.equal(
        logits_of(AutoModelForCausalLM.from_pretrained(tmp_path, dtype=torch.float32), windows[:1]),
        logits_of(model, windows[:1]),
    )
    with pytest.raises(RuntimeError, match="is packed"):
        model.merge_and_unload()


def test_lora_helps_smollm2_at_2_bits(nowag, shared, tmp_path):
    from huggingface_hub import snapshot_download

    model = snapshot_download("HuggingFaceTB/SmolLM2-135M", allow_patterns=["*.json", "*.safetensors"])
    texts = shared / "text" / "wikitext2"
    options = ["--samples=4", "--seq-len=256", "--dim=4", "--precision=int8"]
    folder = pack(
        nowag, model, shared / "text" / "c4" / "c4_validation_2k.jsonl", tmp_path / "folder", *options
    )
    tokenizer = AutoTokenizer.from_pretrained(folder)
    training, unseen = (
        tokenizer((texts / f"wiki.{part}.raw").read_text()[:20000]).input_ids for part in ("valid", "test")
    )
    train_lora(folder, windows_of(training, 12, 128), windows_of(unseen, 4, 128), tmp_path / "adapter")
