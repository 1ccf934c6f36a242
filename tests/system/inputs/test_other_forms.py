"""Models as other tools leave them: wrapped, pruned, with another head, or with more than the config says."""

import json
import shutil

import gguf_files
import numpy as np
import pytest
import runs
import stores
import synthetic

WIDE = synthetic.TINY_LLAMA | {"hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 1}


def copy_with(model, folder, rename=lambda name: name, **config):
    shutil.copytree(model, folder)
    tensors = {rename(name): array for name, array in synthetic.read_safetensors(model).items()}
    synthetic.write_safetensors(folder / "model.safetensors", tensors, "f32")
    (folder / "config.json").write_text(json.dumps(json.loads((model / "config.json").read_text()) | config))
    return folder


@pytest.mark.parametrize(
    "rename",
    [
        lambda name: "_orig_mod." + name,
        lambda name: "module._orig_mod." + name,
        lambda name: name.replace(".self_attn", "._checkpoint_wrapped_module.self_attn"),
    ],
    ids=["compiled", "parallel", "checkpointed"],
)
def test_a_wrapper_is_no_part_of_a_name(nowag, tiny, text, tmp_path, rename):
    model = copy_with(tiny, tmp_path / "model", rename)
    assert runs.perplexity(nowag, model, text) == pytest.approx(runs.perplexity(nowag, tiny, text))
    nowag("export", model, tmp_path / "folder")
    assert synthetic.read_safetensors(tmp_path / "folder").keys() == synthetic.read_safetensors(tiny).keys()


def test_a_missing_tensor_comes_with_the_nearest_name(nowag, tiny, tmp_path):
    model = copy_with(tiny, tmp_path / "model", lambda name: "policy." + name)
    assert "nearest name there is policy.model.embed_tokens.weight" in nowag("plan", model, status=2).stderr


def test_another_head_is_refused_by_name(nowag, tiny, text, tmp_path):
    model = copy_with(tiny, tmp_path / "model", architectures=["LlamaForSequenceClassification"])
    for command in (["plan", model], ["compress", model, tmp_path / "store", "--calib", text]):
        assert "is a LlamaForSequenceClassification" in nowag(*command, status=2).stderr
    assert not (tmp_path / "store").exists()
    base = copy_with(tiny, tmp_path / "base", architectures=["LlamaModel"])
    assert "is a LlamaModel" in nowag("plan", base, "--typical-core").stderr


def test_weights_for_more_blocks_are_warned_of(nowag, tiny, tmp_path):
    model = copy_with(tiny, tmp_path / "model", num_hidden_layers=2)
    assert "weights for more, such as model.layers.2." in nowag("plan", model, "--typical-core").stderr
    assert "warning" not in nowag("plan", tiny, "--typical-core", "--dim=2").stderr


def test_a_tied_head_that_is_saved_twice_is_one_table(nowag, shared, text, tmp_path):
    model = shared / "faults" / "tied-head-twice"
    nowag("compress", model, tmp_path / "store", "--calib", text, *runs.WINDOWS, "--mix=Q8_0")
    assert "lm_head.weight" not in stores.package.Store(tmp_path / "store").tensors
    nowag("export", tmp_path / "store", tmp_path / "model.gguf")
    assert "output.weight" not in gguf_files.tensors(tmp_path / "model.gguf")
    nowag("import", model, tmp_path / "imported")
    assert "lm_head.weight" in stores.package.Store(tmp_path / "imported").tensors


@pytest.fixture(scope="module")
def pruned(nowag, text, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pruned")
    model = synthetic.write_model(folder / "dense", WIDE)
    nowag("compress", model, folder / "store", "--calib", text, *runs.WINDOWS, *runs.RECIPES["wanda-2:4"])
    nowag("export", folder / "store", folder / "model")
    return folder / "model"


@pytest.mark.parametrize("refine", [[], ["--refine"]], ids=["plain", "refined"])
@pytest.mark.parametrize(
    "method", ["--method=int", "--type=Q3_K", "--type=Q4_0", "--type=F16", "--method=prune --sparsity=0.3"]
)
def test_the_zeros_of_a_pruned_model_stay(nowag, pruned, text, tmp_path, method, refine):
    store = tmp_path / "store"
    log = nowag("compress", pruned, store, "--calib", text, *runs.WINDOWS, *method.split(), *refine).stderr
    assert "cannot hold its zeros" not in log
    after = stores.package.Store(store)
    for name, before in synthetic.read_safetensors(pruned).items():
        if "_proj" in name:
            result = after.read(name)
            assert not result[before == 0].any() and np.count_nonzero(result) > before.size / 3, name


@pytest.mark.parametrize("method", ["--mix=Q4_K_M", "--type=IQ4_NL", "--dim=2", "--target-bits=6"])
def test_an_encoding_that_cannot_hold_zeros_is_warned_of(nowag, pruned, method):
    gguf = ["--method=gguf"] if "target" in method else []
    assert "cannot hold its zeros" in nowag("plan", pruned, method, *gguf, "--typical-core").stderr
