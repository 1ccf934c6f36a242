"""Experts that a folder stacks are matrices of their own in a store."""

import json

import numpy as np
import pytest
import runs
import stores
import synthetic

BLOCK = "model.layers.0"
GATE_UP, DOWN = (np.random.default_rng(0).standard_normal(shape, "f4") for shape in [(11, 6, 4), (11, 4, 3)])
GRANITE = {
    f"{BLOCK}.block_sparse_moe.input_linear.weight": GATE_UP,
    f"{BLOCK}.block_sparse_moe.output_linear.weight": DOWN,
}


def carrying(tiny, folder, extra):
    return runs.edited(tiny, folder, lambda tensors: tensors.update(extra))


@pytest.mark.parametrize(
    ("stacks", "module"),
    [
        (GRANITE, "block_sparse_moe"),
        ({f"{BLOCK}.mlp.experts.gate_up_proj": GATE_UP, f"{BLOCK}.mlp.experts.down_proj": DOWN}, "mlp"),
    ],
)
def test_a_store_holds_each_expert_by_itself(nowag, tiny, tmp_path, stacks, module):
    nowag("import", carrying(tiny, tmp_path / "model", stacks), tmp_path / "store")
    store = stores.package.Store(tmp_path / "store")
    assert not set(stacks) & set(store.tensors)
    for expert in range(len(DOWN)):
        wanted = {"gate": GATE_UP[expert, :3], "up": GATE_UP[expert, 3:], "down": DOWN[expert]}
        for part, matrix in wanted.items():
            assert np.array_equal(store.read(f"{BLOCK}.{module}.experts.{expert}.{part}_proj.weight"), matrix)


def test_an_export_stacks_them_again(nowag, tiny, tmp_path):
    model = carrying(tiny, tmp_path / "model", GRANITE)
    nowag("import", model, tmp_path / "store")
    nowag("export", tmp_path / "store", tmp_path / "out", env={"NOWAG_EXPORT_FILE_BYTES": 50000})
    wanted = stores.digests(synthetic.read_safetensors(model))
    assert stores.digests(synthetic.read_safetensors(tmp_path / "out")) == wanted
    index = json.loads((tmp_path / "out" / "model.safetensors.index.json").read_text())
    assert set(index["weight_map"]) == set(wanted)


def test_a_stack_of_an_impossible_shape_is_refused(nowag, tiny, tmp_path):
    model = carrying(tiny, tmp_path / "model", dict.fromkeys(GRANITE, GATE_UP[:, :5]))
    stores.assert_refused(nowag, "import", model, tmp_path / "store", saying=["input_linear", "shape"])


def test_a_stack_of_more_tensors_than_the_limit_is_refused(nowag, tiny, tmp_path):
    model = carrying(tiny, tmp_path / "model", {f"{BLOCK}.mlp.experts.down_proj": np.ones((1 << 19, 1, 1))})
    stores.assert_refused(nowag, "import", model, tmp_path / "store", saying=["more tensors", "524288"])
