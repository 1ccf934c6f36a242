"""Every reader of a store, on GGUF blocks, on integers, and on a packed embedding and head."""

import re
import shutil

import gguf
import numpy as np
import pytest
import synthetic
from stores import GOLDEN, ROOT, assert_refused, forge, package, read_manifest, write_job

TYPES = list(package.blocks.BLOCK_TYPES)
MODULES = ["q_proj", "k_proj", "v_proj", "o_proj", "gate_proj", "up_proj", "down_proj"]
CONFIG = synthetic.TINY_LLAMA | {"hidden_size": 256, "intermediate_size": 512, "num_key_value_heads": 1}
SETTINGS = [{"method": "gguf", "type": name} for name in TYPES] + [
    {"method": "int", "bits": bits, "group": group} for bits, group in ((4, 32), (4, 256), (8, 64), (8, 128))
]
TABLES = {"model.embed_tokens.weight": "Q3_K", "lm_head.weight": "Q6_K"}


@pytest.fixture(scope="module")
def folder(nowag, text, tmp_path_factory):
    """A model, a store with a matrix for each of SETTINGS, and its export in f32."""
    folder = tmp_path_factory.mktemp("encodings")
    model = synthetic.write_model(folder / "model", CONFIG)
    patterns = [f"*.{block}.*.{module}.weight" for block in range(3) for module in MODULES]
    job = write_job(folder / "job.yaml", dict(zip(patterns, SETTINGS, strict=True)))
    options = ["--job", job, "--embeddings", "Q3_K", "--head", "Q6_K"]
    nowag("compress", model, folder / "store", "--calib", text, "--samples", 2, *options)
    nowag("export", folder / "store", folder / "export", "--dtype", "f32")
    return folder


@pytest.mark.parametrize("name", TYPES)
def test_the_gguf_package_decodes_our_blocks_to_our_values(folder, name):
    store, exported = package.Store(folder / "store"), synthetic.read_safetensors(folder / "export")
    tensors = [tensor for tensor, record in store.tensors.items() if record.get("type") == name]
    assert tensors
    for tensor in tensors:
        theirs = gguf.dequantize(store.read_packed(tensor).blocks, gguf.GGMLQuantizationType[name])
        np.testing.assert_array_equal(theirs, exported[tensor])


def test_python_reads_what_export_writes(folder, monkeypatch):
    monkeypatch.setattr(package.encodings, "PANEL_WEIGHTS", 10000)
    store, exported = package.Store(folder / "store"), synthetic.read_safetensors(folder / "export")
    assert store.tensors.keys() == exported.keys()
    for name, values in exported.items():
        np.testing.assert_array_equal(store.read(name), values, strict=True)


@pytest.mark.parametrize("options", [["--type", "Q5_0"], ["--method", "int", "--group", 16]])
def test_gpt2_is_turned_back(nowag, text, tmp_path, options):
    config = {"model_type": "gpt2", "n_embd": 32, "n_head": 2, "n_layer": 1, "n_positions": 32}
    model, store = synthetic.write_model(tmp_path / "model", config | {"vocab_size": 258}), tmp_path / "store"
    nowag("compress", model, store, "--calib", text, "--samples", 2, "--head", "Q8_0", *options)
    nowag("export", store, tmp_path / "export", "--dtype", "f32")
    source, reader = synthetic.read_safetensors(model), package.Store(store)
    for name, values in synthetic.read_safetensors(tmp_path / "export").items():
        np.testing.assert_array_equal(reader.read(name), values, strict=True)
        assert np.linalg.norm(values - source[name]) < 0.15 * np.linalg.norm(values)


@pytest.mark.parametrize("name", TYPES)
def test_python_decodes_any_bytes_as_the_gguf_package_does(name):
    blocks = np.random.default_rng(0).integers(256, size=(300, 2 * package.blocks.BLOCK_TYPES[name].size))
    blocks = blocks.astype(np.uint8)
    with np.errstate(invalid="ignore"):
        theirs = gguf.dequantize(blocks, gguf.GGMLQuantizationType[name])
        np.testing.assert_array_equal(package.Blocks(blocks, name, transposed=False).unpack(), theirs)


def test_c_and_python_have_the_same_types_and_grids():
    source = ROOT / "src" / "encoding" / "blocks"
    assert re.findall(r"\[NW_TYPE_(\w+)\] =", (source / "types.c").read_text()) == TYPES
    pattern = r"(\w+)_points\[\] = \{(.*?)\};\s+const nw_grid \w+ = \{(\d+), (\d+), \d+, \{(.*?)\}"
    grids = re.findall(pattern, (source / "grids.c").read_text(), re.DOTALL)
    grids = [grid for grid in grids if grid[0] != "iq1"]  # which no store holds
    assert len(grids) == 5
    for name, points, dim, bits, levels in grids:
        numbers = np.array([int(word, 16 if "x" in word else 8) for word in re.findall(r"\w+", points)])
        digits = numbers[:, None] >> int(bits) * np.arange(int(dim)) & (1 << int(bits)) - 1
        expected = np.array([int(level) for level in levels.split(",")])[digits]
        np.testing.assert_array_equal(getattr(package.grids, name.upper()).values, expected)


@pytest.mark.sanitize
@pytest.mark.parametrize("kernels", [{}, {"NOWAG_KERNELS": "reference"}])
def test_eval_and_generate_agree_with_the_export(nowag, folder, text, kernels):
    def outcome(model):
        scored = nowag.json("eval", model, "--text", text, "--windows", 2, env=kernels)
        return scored["perplexity"], nowag(
            "generate", model, "--prompt", "Bada", "--tokens", 12, env=kernels
        ).stdout

    perplexity, words = outcome(folder / "export")
    assert outcome(folder / "store") == (pytest.approx(perplexity, rel=1e-5), words)


def test_info_lists_the_tables_apart_from_the_blocks(nowag, folder):
    info = nowag.json("info", folder / "store", "--verify")
    layers = [tensor for tensor in info["tensors"] if tensor["block"] is not None]
    tables = [tensor for tensor in info["tensors"] if tensor["block"] is None]
    assert info["format_version"] == 2
    assert {table["name"]: table["type"] for table in tables} == TABLES
    assert [layer.get("type") for layer in layers] == [settings.get("type") for settings in SETTINGS]
    weights = sum(np.prod(layer["shape"]) for layer in layers)
    assert info["bits_per_weight"] == pytest.approx(8 * sum(layer["bytes"] for layer in layers) / weights)
    assert info["relative_error"] == pytest.approx(np.mean([layer["relative_error"] for layer in layers]))
    printed = nowag("info", folder / "store").stdout
    assert re.search(r"lm_head.weight +Q6_K +320 x 256", printed)
    assert re.search(r"2.mlp.down_proj.weight +int8/128 ", printed)


@pytest.mark.sanitize
def test_the_report_keeps_the_tables_out_of_its_charts(nowag, folder, tmp_path):
    nowag("report", folder / "store", tmp_path / "page.html", "--dense", folder / "model")
    page = (tmp_path / "page.html").read_text()
    assert "21 linear layers" in page and "Embedding and head now" in page
    assert page.count("<polyline") == len(MODULES)
    assert all(page.count(f"<td>{name}</td>") == 1 for name in TABLES)
    assert all(f"<td>{name}</td>" in page for name in [*TYPES, "int4, group 32"])


@pytest.mark.parametrize(
    ("tensor", "change"),
    [
        ("q_proj", {"type": "Q9_K"}),
        ("q_proj", {"shape": [2, 250]}),
        ("down_proj", {"bits": 5}),
        ("down_proj", {"group": 0}),
        ("down_proj", {"group": 2}),
    ],
)
def test_an_impossible_record_is_refused(nowag, tmp_path, tensor, change):
    store = shutil.copytree(GOLDEN / "blocks", tmp_path / "store")
    manifest = read_manifest(store)
    record = next(record for record in manifest["shards"][0]["tensors"] if tensor in record["name"])
    record.update(change)
    forge(store, manifest)
    assert_refused(nowag, "info", store, saying=[record["name"]])
    with pytest.raises(package.StoreError, match=record["name"]):
        package.Store(store).read(record["name"])
