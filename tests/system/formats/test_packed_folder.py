"""`export --format nowag`, and such a folder in the place of a store."""

import importlib
import json
import math
import shutil
import signal
import struct

import gguf
import numpy as np
import pytest
import runs
import safetensors
import synthetic
from stores import GOLDEN, GOLDEN_STORES, ROOT, assert_refused, contents, digests, package

PACKED = ["--format", "nowag"]
SHARDED = {"NOWAG_EXPORT_FILE_BYTES": 3000}
TEXT = GOLDEN / "text.txt"
FIRST = "transformer.h.0.attn.c_attn.weight"
layouts = importlib.import_module("nowag.layouts")
folders = importlib.import_module("nowag.folder")


def read_tensors(folder):
    files = sorted(folder.glob("*.safetensors"))
    return {name: tensor for file in files for name, tensor in safetensors.deserialize(file.read_bytes())}


def write_tensors(folder, tensors):
    """In one file, in another order and without our metadata."""
    for file in folder.glob("model*"):
        file.unlink()
    header, data = {}, b""
    for name, tensor in sorted(tensors.items(), reverse=True):
        offsets = [len(data), len(data) + len(tensor["data"])]
        header[name] = {"dtype": tensor["dtype"], "shape": tensor["shape"], "data_offsets": offsets}
        data += tensor["data"]
    text = json.dumps(header).encode()
    (folder / "model.safetensors").write_bytes(struct.pack("<Q", len(text)) + text + data)


def read_config(folder):
    return json.loads((folder / "config.json").read_text())


def edit_quantization(folder, change):
    config = read_config(folder)
    change(config["quantization_config"])
    (folder / "config.json").write_text(json.dumps(config))


def assert_holds(folder, store):
    """As the Python package reads both."""
    quantization, tensors, reader = (
        read_config(folder)["quantization_config"],
        read_tensors(folder),
        package.Store(store),
    )
    records = folders.read_records(quantization["format_version"], quantization["matrices"])
    dense = folders.dense_tensors(records, {name: (t["dtype"], t["shape"]) for name, t in tensors.items()})
    assert records and {*records, *dense} == set(reader.tensors)
    for name, record in records.items():
        assert record == {key: value for key, value in reader.tensors[name].items() if key != "notes"}
        names = folders.array_names(record)
        for part, (dtype, shape) in layouts.list_arrays(record).items():
            wanted = reader._array(reader._shards[name], name, part, dtype, *shape)
            wanted = wanted if dtype == "U8" else synthetic.narrow(wanted, dtype.lower())
            assert tensors[names[part]]["data"] == wanted.tobytes(), (name, part)


def by_name(description):
    return {tensor["name"]: tensor for tensor in description["tensors"]}


def weights(store):
    reader = package.Store(store)
    return digests({name: reader.read(name) for name in reader.tensors})


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(GOLDEN / "folder", tmp_path / "folder")


@pytest.fixture(scope="module")
def pair(nowag, tiny, text, tmp_path_factory):
    """A refined store with a compressed head, and its folder."""
    store, exported = (tmp_path_factory.mktemp("pair") / name for name in ("store", "folder"))
    options = [*runs.WINDOWS, *runs.RECIPES["refined-vq"], "--head", "Q8_0"]
    nowag("compress", tiny, store, "--calib", text, *options)
    nowag("export", store, exported, *PACKED)
    return store, exported


def test_the_golden_folder_has_its_recorded_values_and_is_still_what_we_write(nowag, tmp_path):
    expected = json.loads((GOLDEN / "vq.json").read_text())
    nowag("export", GOLDEN / "folder", tmp_path / "dense", "--dtype", "f32")
    assert digests(synthetic.read_safetensors(tmp_path / "dense")) == expected["tensors"]
    assert "quantization_config" not in read_config(tmp_path / "dense")
    perplexity = nowag.json("eval", GOLDEN / "folder", "--text", TEXT)["perplexity"]
    assert perplexity == pytest.approx(expected["perplexity"], rel=1e-4)
    nowag("export", GOLDEN / "vq", tmp_path / "again", *PACKED)
    assert read_tensors(tmp_path / "again") == read_tensors(GOLDEN / "folder")
    assert read_config(tmp_path / "again") == read_config(GOLDEN / "folder")
    assert "import nowag" in (tmp_path / "again" / "README.md").read_text()


@pytest.mark.parametrize("store", GOLDEN_STORES[1:], ids=lambda store: store.name)
def test_every_encoding_goes_out_and_comes_back(nowag, store, tmp_path):
    out, again, back = (tmp_path / name for name in ("out", "again", "back"))
    nowag("export", store, out, *PACKED, env=SHARDED)
    assert len(list(out.glob("*.safetensors"))) > 1
    assert_holds(out, store)
    before, after = (nowag.json("info", model, "--verify") for model in (store, out))
    assert by_name(after) == by_name(before) and after["bytes"] == sum(map(len, contents(out).values()))
    assert all(after[key] == before[key] for key in ("settings", "blocks", "blocks_done", "bits_per_weight"))
    nowag("export", out, again, *PACKED)
    nowag("import", out, back)
    assert_holds(again, store)
    assert_holds(out, back)
    assert by_name(nowag.json("info", back)) == by_name(before)
    nowag("export", out, tmp_path / "dense", "--dtype", "f32")
    expected = json.loads(store.with_suffix(".json").read_text())["tensors"]
    assert digests(synthetic.read_safetensors(tmp_path / "dense")) == expected


def test_a_quantized_folder_needs_no_store(nowag, tmp_path):
    nowag("export", ROOT / "tests" / "quantized" / "model", tmp_path / "out", *PACKED)
    assert_holds(tmp_path / "out", GOLDEN / "sources")


def test_experts_stay_apart_and_ranks_read_their_own(nowag, text, tmp_path):
    model = runs.without_special_tokens(ROOT / "tests" / "families" / "granite-moe", tmp_path / "model")
    store, out = tmp_path / "store", tmp_path / "out"
    nowag("compress", model, store, "--calib", text, *runs.WINDOWS, *runs.RECIPES["vq"])
    nowag("export", store, out, *PACKED)
    assert_holds(out, store)
    assert any(".experts.1.up_proj.weight.codebook" in name for name in read_tensors(out))
    assert runs.perplexity(nowag, out, text, ranks=2) == runs.perplexity(nowag, store, text)


def test_an_empty_array_is_present(nowag, folder, tmp_path):
    """A single centroid needs no indices."""
    tensors = read_tensors(folder)
    codebook = tensors[f"{FIRST}.codebook"]
    codebook.update(shape=[1, 5], data=codebook["data"][:10])
    tensors[FIRST].update(shape=[36, 0], data=b"")
    write_tensors(folder, tensors)
    edit_quantization(folder, first_group(centroids=1, index_bits=0))
    nowag("import", folder, tmp_path / "store")
    nowag("export", tmp_path / "store", tmp_path / "out", *PACKED)
    assert read_tensors(tmp_path / "out") == tensors
    assert_holds(tmp_path / "out", tmp_path / "store")


def test_no_code_travels_and_dtype_is_for_dense_tensors(nowag, tiny, text, tmp_path):
    model, store, out = shutil.copytree(tiny, tmp_path / "model"), tmp_path / "store", tmp_path / "out"
    (model / "modeling_own.py").write_text("raise SystemExit\n")
    for file in (model / "config.json", model / "tokenizer_config.json"):
        file.write_text(
            json.dumps(json.loads(file.read_text()) | {"auto_map": {"AutoModel": "modeling_own.Own"}})
        )
    nowag("compress", model, store, "--calib", text, *runs.WINDOWS, *runs.RECIPES["pruned"])
    nowag("export", store, out, *PACKED, "--dtype", "f32")
    assert not any(name.endswith(".py") or b"auto_map" in data for name, data in contents(out).items())
    assert_holds(out, store)
    assert read_tensors(out)["model.norm.weight"]["dtype"] == "F32"
    assert "--format nowag keeps them packed" in nowag("export", store, tmp_path / "dense").stderr
    assert_refused(nowag, "export", tiny, tmp_path / "none", *PACKED, saying=["no compressed matrix"])


def test_a_killed_export_goes_on(nowag, fault, tmp_path):
    whole, out = tmp_path / "whole", tmp_path / "out"
    nowag("export", GOLDEN / "vq", whole, *PACKED, env=SHARDED)
    job = ["export", GOLDEN / "vq", out, *PACKED]
    for step in range(1, 1000, 3):
        shutil.rmtree(out, ignore_errors=True)
        if nowag(*job, env=SHARDED | fault("kill", step, out), status=None).returncode != -signal.SIGKILL:
            break
        assert not (out / "config.json").exists() or contents(whole).items() <= contents(out).items()
        nowag(*job, env=SHARDED)
        assert contents(out) == contents(whole), step
    assert step > 10
    assert_refused(nowag, "export", GOLDEN / "vq", out, saying=["--overwrite"])


def test_commands_give_what_they_give_for_the_store(nowag, pair, tiny, text, tmp_path):
    def results(model, place):
        place.mkdir()
        nowag("report", model, place / "report.html", "--dense", tiny)
        training = ["--dense", tiny, "--calib", text, "--samples", 8, "--seq-len", 48, "--epochs", 1]
        for command in ("finetune", "distill"):
            nowag(command, model, place / command, *training)
        plan = nowag.json("plan", model, "--command", "distill", "--typical-core")
        assert f" distill {model} OUT " in plan["sbatch"]
        return [
            nowag.json("eval", model, "--text", text, "--windows", 2, "--against", tiny)["kl"],
            nowag("generate", model, "--prompt", "a", "--tokens", 8).stdout,
            nowag("tokenize", model, "--text", TEXT).stdout,
            nowag.json("info", model)["held_out"],
            weights(place / "finetune"),
            weights(place / "distill"),
            by_name(nowag.json("info", place / "distill")),
        ]

    assert results(pair[1], tmp_path / "of-folder") == results(pair[0], tmp_path / "of-store")


def test_other_exports_are_those_of_the_store(nowag, tiny, text, tmp_path):
    store, out = tmp_path / "store", tmp_path / "out"
    nowag("compress", tiny, store, "--calib", text, *runs.WINDOWS, "--method", "int", "--group", 16)
    nowag("export", store, out, *PACKED)
    for model in (store, out):
        nowag("export", model, tmp_path / f"{model.name}-ct", "--format", "compressed-tensors")
    assert read_tensors(tmp_path / "out-ct") == read_tensors(tmp_path / "store-ct")
    assert read_config(tmp_path / "out-ct") == read_config(tmp_path / "store-ct")


def test_a_gguf_has_the_tensors_of_the_stores(nowag, pair, tmp_path):
    def tensors(model):
        nowag("export", model, tmp_path / f"{model.name}.gguf")
        return {t.name: t.data.tobytes() for t in gguf.GGUFReader(tmp_path / f"{model.name}.gguf").tensors}

    assert tensors(pair[1]) == tensors(pair[0])


def test_a_folder_that_transformers_saved_again_is_read(nowag, pair, tiny, text, tmp_path):
    store, saved = pair[0], shutil.copytree(pair[1], tmp_path / "saved")
    tensors = read_tensors(saved)
    for name, tensor in tensors.items():
        if name.endswith("norm.weight"):
            wide = np.frombuffer(tensor["data"], "<u2").astype("<u4") << 16
            tensor.update(dtype="F32", data=wide.tobytes())
    write_tensors(saved, tensors)
    for name in ("nowag_notes.json", "held-out.json", "README.md"):
        (saved / name).unlink()
    assert runs.perplexity(nowag, saved, text) == runs.perplexity(nowag, store, text)
    training = ["--dense", tiny, "--calib", text, "--samples", 8, "--seq-len", 48, "--epochs", 1]
    for command in ("finetune", "distill"):
        nowag(command, saved, tmp_path / command, *training)
    nowag("report", saved, tmp_path / "report.html")

    edit_quantization(
        saved, lambda found: [found.pop(key) for key in ("settings", "blocks", "outside_blocks")]
    )
    before, after = nowag.json("info", store), nowag.json("info", saved)
    assert (after["blocks"], after["bits_per_weight"]) == (before["blocks"], before["bits_per_weight"])
    assert_refused(nowag, "distill", saved, tmp_path / "no", *training, saying=["does not record the model"])
    nowag("import", saved, tmp_path / "back")
    assert_holds(saved, tmp_path / "back")
    nowag("export", saved, tmp_path / "again", *PACKED)
    assert "relative error" not in (tmp_path / "again" / "README.md").read_text()


def first_group(**changes):
    return lambda found: found["matrices"][0].update(changes)


LIES = {
    "later": (lambda found: found.update(format_version=2), ["format version 2", "newer"]),
    "no-version": (lambda found: found.pop("format_version"), ["lacks a format_version"]),
    "no-list": (lambda found: found.update(matrices=3), ["lacks a list of matrices"]),
    "no-names": (first_group(names="a"), ["lacks a list of matrices"]),
    "odd-name": (first_group(names=[7]), ["name is empty"]),
    "other-name": (first_group(names=["a"]), ["lacks tensor a"]),
    "twice": (first_group(names=[FIRST, FIRST]), [FIRST, "twice"]),
    "unlisted": (lambda found: found["matrices"].pop(0), [FIRST, "quantized"]),
    "encoding": (first_group(encoding="lattice"), ["unknown encoding"]),
    "dense": (first_group(encoding="dense"), ["impossible layout"]),
    "huge": (first_group(shape=[1 << 22, 1 << 22]), [FIRST, "calls for"]),
    "dim": (first_group(dim=0), ["impossible layout"]),
    "centroids": (first_group(centroids=3), [f"{FIRST}.codebook", "calls for BF16 [3, 5]"]),
    "not-turned": (first_group(transposed=False), [FIRST, "config.json calls for"]),
}


@pytest.mark.parametrize(("lie", "words"), LIES.values(), ids=LIES)
def test_a_lying_config_is_refused(nowag, folder, lie, words, tmp_path):
    edit_quantization(folder, lie)
    assert_refused(nowag, "export", folder, tmp_path / "out", saying=words)


def test_cut_files_and_lying_arrays_are_refused(nowag, folder):
    def refused(*words):
        assert_refused(nowag, "info", folder, "--verify", saying=words)

    tensors = read_tensors(folder)
    for name, words in (("model.safetensors", "cut short"), ("nowag_notes.json", "remove it")):
        whole = (folder / name).read_bytes()
        (folder / name).write_bytes(whole[:-9])
        refused(name, words)
        (folder / name).write_bytes(whole)
    write_tensors(folder, {name: tensor for name, tensor in tensors.items() if name != f"{FIRST}.row_scales"})
    refused(f"lacks tensor {FIRST}.row_scales")
    codebook = tensors[f"{FIRST}.codebook"]
    write_tensors(
        folder, tensors | {f"{FIRST}.codebook": codebook | {"data": b"\xff" * len(codebook["data"])}}
    )
    refused(FIRST, "not finite")
    # The config and the header agree on a codebook that the indices reach beyond.
    short = codebook | {"shape": [17, 5], "data": codebook["data"][: 17 * 5 * 2]}
    write_tensors(folder, tensors | {f"{FIRST}.codebook": short})
    edit_quantization(folder, first_group(centroids=17))
    refused(FIRST, "index")
    assert_refused(nowag, "eval", folder, "--text", TEXT, saying=[FIRST, "index"])


def test_a_folder_with_as_many_arrays_as_kimi_k2_in_vq(nowag, folder):
    """Its 60 blocks of 384 experts have three matrices each, of four arrays."""
    record = {"encoding": "vq", "dtype": "BF16", "shape": [1, 1], "dim": 1, "index_bits": 1, "centroids": 2}
    arrays = [
        (folders.array_names(record | {"name": ""})[part], dtype, shape)
        for part, (dtype, shape) in layouts.list_arrays(record).items()
    ]
    places, names = dict.fromkeys(read_tensors(folder), "first.safetensors"), []
    (folder / "model.safetensors").rename(folder / "first.safetensors")
    for block in range(60):
        header, end = {}, 0
        for matrix in range(384 * 3):
            names.append(
                f"language_model.model.layers.{block}.mlp.experts.{matrix // 3}.w{matrix % 3}.weight"
            )
            for ending, dtype, shape in arrays:
                start, end = end, end + math.prod(shape) * (1 if dtype == "U8" else 2)
                header[names[-1] + ending] = {"dtype": dtype, "shape": shape, "data_offsets": [start, end]}
        text, file = json.dumps(header).encode(), f"model-{block:05}-of-00060.safetensors"
        (folder / file).write_bytes(struct.pack("<Q", len(text)) + text + bytes(end))
        places |= dict.fromkeys(header, file)
    assert len(places) > 276_000
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": places}, indent=2))
    edit_quantization(folder, lambda listed: listed["matrices"].append(record | {"names": names}))
    assert f"{60 * 384}, of which" in nowag("info", folder).stdout
