"""A model with as many matrices as DeepSeek-V3, all tiny."""

import json

import pytest
import stores
import synthetic

BLOCKS, EXPERTS = 60, 256
CONFIG = synthetic.TINY_MIXTRAL | {
    "hidden_size": 8,
    "intermediate_size": 4,
    "num_attention_heads": 2,
    "num_hidden_layers": BLOCKS,
    "num_local_experts": EXPERTS,
}


@pytest.fixture(scope="module")
def store(nowag, tmp_path_factory):
    """Its manifest says that the first three experts of each block were blended."""
    folder = tmp_path_factory.mktemp("many")
    nowag("import", synthetic.write_model(folder / "model", CONFIG), folder / "store", "--threads=1")
    manifest = stores.read_manifest(folder / "store")
    for shard in manifest["shards"]:
        for tensor in shard["tensors"]:
            if ".experts." in tensor["name"]:
                number = int(tensor["name"].split(".")[-3])
                tensor["notes"] |= {"tokens": number, "relative_error": number / 510}
                tensor["notes"] |= {"blended": True} if number < 3 else {}
    stores.forge(folder / "store", manifest)
    return folder / "store"


def test_info_lists_every_matrix_only_as_json(nowag, store):
    facts = json.loads(nowag("info", store, "--json", preexec_fn=stores.cap_memory).stdout)
    assert len(facts["tensors"]) == BLOCKS * (4 + 3 * EXPERTS)
    assert (facts["experts"], facts["blended_experts"]) == (BLOCKS * EXPERTS, BLOCKS * 3)
    assert facts["tensors"][-1]["tokens"] == EXPERTS - 1
    lines = nowag("info", store).stdout.splitlines()
    assert len(lines) < 8 * BLOCKS
    assert sum(line.endswith("0.25000  mean of 256, 3 blended") for line in lines) == 3 * BLOCKS


def test_the_report_sums_experts_up(nowag, store, tmp_path):
    nowag("report", store, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert len(page) < 1 << 20
    assert f"{3 * BLOCKS} of {BLOCKS * EXPERTS}" in page
    assert page.count("256 experts, 3 blended") == 3 * BLOCKS


def test_the_package_reads_it(store):
    name = "model.layers.59.block_sparse_moe.experts.255.w2.weight"
    assert stores.package.Store(store).read(name).shape == (8, 4)
