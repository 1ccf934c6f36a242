"""The packed layers: in C and in tensor operations, compiled, on other devices, and under training."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import stores
import synthetic
import torch
from stores import package

from nowag import kernels, layers  # isort: skip

TYPES = [name for name in package.blocks.BLOCK_TYPES if name != "F16"]
DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available()]


def layers_of(path):
    """One layer for each layout of the store, with its weights as NumPy decodes them."""
    store, seen = package.Store(path), set()
    for name, record in store.tensors.items():
        layout = str(
            {key: value for key, value in record.items() if key not in ("name", "notes", "kept", "shape")}
        )
        if record["encoding"] not in ("dense", "raw") and layout not in seen:
            seen.add(layout)
            weight = store.read_packed(name)
            layer = layers.PackedLinear({k: v for k, v in record.items() if k != "notes"}, torch.float32)
            for part, like in list(layer.named_buffers()):
                setattr(layer, part, torch.from_numpy(getattr(weight, part)).to(like.dtype))
            yield layer, torch.from_numpy(weight.unpack())


@pytest.fixture(scope="module")
def every_layer(nowag, text, tmp_path_factory):
    folder = tmp_path_factory.mktemp("types")
    model = synthetic.write_model(
        folder / "model",
        synthetic.TINY_LLAMA | {"hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 3},
    )
    names = [
        f"model.layers.{block}.*{matrix}_proj.*"
        for block in range(3)
        for matrix in ("k", "v", "q", ".o", "gate", "up")
    ]
    entries = "".join(
        f'\n  - {{match: "{name}", method: gguf, type: {kind}}}'
        for name, kind in zip(names, TYPES, strict=False)
    )
    (folder / "job.yaml").write_text(f"matrices:{entries}\n")
    nowag(
        "compress",
        model,
        folder / "store",
        "--calib",
        text,
        "--samples=1",
        "--job",
        folder / "job.yaml",
        "--dim=3",
        "--bits=3",
    )
    found = [pair for path in [*stores.GOLDEN_STORES, folder / "store"] for pair in layers_of(path)]
    assert {layer.record.get("type") for layer, _ in found} >= set(TYPES)
    return found


@pytest.fixture
def without_kernels(monkeypatch):
    monkeypatch.setattr(kernels, "library", lambda: None)


def assert_product(found, inputs, weights):
    wanted = inputs.double() @ weights.double().T
    assert ((found.cpu() - wanted).abs() <= 1e-5 * (inputs.abs() @ weights.abs().T)).all()


@pytest.mark.parametrize("device", DEVICES)
def test_c_and_tensor_operations_give_numpys_weights(every_layer, device):
    for layer, weights in every_layer:
        assert layer.in_c()
        moved = copy.deepcopy(layer).to(device)
        assert torch.equal(moved.decode(slice(1, None)).cpu(), weights[1:]), layer
        assert torch.equal(moved.weight + 0, weights.to(device)), layer
        for tokens in (1, 5, 40):
            inputs = torch.randn(2, tokens, layer.in_features)
            assert_product(moved(inputs.to(device)), inputs, weights)


def test_unpacking_needs_no_data_on_the_host(every_layer):
    """The meta device has none to give."""
    for layer, _ in every_layer:
        outputs = copy.deepcopy(layer).to("meta")(torch.empty(3, layer.in_features, device="meta"))
        assert (outputs.device.type, outputs.shape) == ("meta", (3, layer.out_features))


@pytest.mark.parametrize("device", DEVICES)
def test_each_layer_compiles_into_one_graph(every_layer, device):
    fused = set()
    for layer, weights in every_layer:
        torch.compiler.reset()
        # Generating code takes seconds, so that is done for one layer of each of our own encodings.
        encoding = layer.record["encoding"]
        backend = "inductor" if encoding in {"vq", "sparse"} - fused else "eager"
        fused.add(encoding)
        compiled = torch.compile(copy.deepcopy(layer).to(device), fullgraph=True, backend=backend)
        inputs = torch.randn(3, layer.in_features)
        assert_product(compiled(inputs.to(device)), inputs, weights)


def test_the_way_back_keeps_no_weights(every_layer, monkeypatch):
    monkeypatch.setattr(layers, "PANEL_WEIGHTS", 100)
    for layer, weights in every_layer:
        inputs, saved = torch.randn(20, layer.in_features, requires_grad=True), []
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
            outputs = layer(inputs)
        assert not saved
        gradient = torch.randn_like(outputs)
        outputs.backward(gradient)
        assert_product(inputs.grad, gradient, weights.T)


def test_a_change_of_type_leaves_the_arrays_and_a_change_of_weights_is_refused(every_layer):
    for layer, weights in every_layer:
        half = copy.deepcopy(layer).half()
        assert half.weight.dtype == half(torch.ones(layer.in_features).half()).dtype == torch.float16
        assert torch.equal(half.float().unpack(0, len(weights)), weights)
    with pytest.raises(RuntimeError, match="is packed"):
        layer.weight.data += 1
    with pytest.raises(RuntimeError, match="is packed"):
        layer.weight.data = weights
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        layer(torch.ones(1, layer.in_features - 1))


@pytest.mark.parametrize("in_c", [True, False])
def test_arrays_that_are_loaded_later_are_checked_again(request, in_c):
    if not in_c:
        request.getfixturevalue("without_kernels")
    layer, _ = next(layers_of(stores.GOLDEN / "sparse"))
    layer.check()
    layer.load_state_dict({"mask": torch.full_like(layer.mask, 255)}, strict=False)
    with pytest.raises(package.StoreError, match="mask"):
        layer.check()


def test_without_the_kernels_there_is_one_warning(monkeypatch):
    monkeypatch.setenv("NOWAG_LAYERS_LIBRARY", "/absent.so")
    script = "import sys, nowag, torch; model = nowag.load_model(sys.argv[1])"
    script += "; print(float(model(torch.tensor([[1, 2]])).logits.sum()))"
    command = [sys.executable, "-W", "always", "-c", script, stores.GOLDEN / "vq"]
    process = subprocess.run(command, cwd=stores.PACKAGE, capture_output=True, text=True, check=True)
    assert process.stderr.count("C kernels cannot be loaded") == 1
    wanted = package.load_model(stores.GOLDEN / "vq")(torch.tensor([[1, 2]])).logits.sum()
    assert np.isclose(float(process.stdout), float(wanted), rtol=1e-4)
