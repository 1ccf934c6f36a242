"""`eval` scores other runtimes' files, whoever wrote them."""

import ctypes
import json
import random
import re
import struct

import families
import gguf
import gguf_files
import numpy as np
import pytest
import stores
import synthetic

Type = gguf.GGMLQuantizationType
WIDE = synthetic.TINY_LLAMA | {"hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 4}
SIDES = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 1}
WINDOWS = ["--windows=2", "--seq-len=24", "--threads=1"]
CALIBRATION = ["--samples=1", "--seq-len=16", "--threads=1"]
SOME_FAMILIES = ["deepseek-v3", "gemma4-moe", "gpt-oss", "granite-hybrid", "nemotron-h", "qwen3-5-moe"]


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    return synthetic.write_text(tmp_path_factory.mktemp("words") / "words.txt", 300)


def score(nowag, model, against, words, *options, **more):
    return nowag.json("eval", model, "--against", against, "--text", words, *WINDOWS, *options, **more)


def assert_same_model(nowag, path, twin, words, most=1e-9, **more):
    """The divergence from a twin tells of any weight that differs, far below what a perplexity would."""
    scores = score(nowag, path, twin, words, **more)
    assert abs(scores["kl"]) < most and scores["top1_agreement"] == 1


def write_gguf(path, architecture, blocks, tensors):
    """`tensors` maps each name to its data and type."""
    writer = gguf.GGUFWriter(path, architecture)
    writer.add_block_count(blocks)
    for name, (data, kind) in tensors.items():
        writer.add_tensor(name, data, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def rewritten(path, copy, change):
    keys = gguf_files.keys(path)
    tensors = {name: (tensor.data, tensor.tensor_type) for name, tensor in gguf_files.tensors(path).items()}
    change(tensors)
    architecture = keys["general.architecture"]
    return write_gguf(copy, architecture, keys[f"{architecture}.block_count"], tensors)


def random_blocks(kind, shape, decode, generator):
    """Any bytes whose weights are of a usual size."""
    columns, size = gguf.GGML_QUANT_SIZES[kind]
    blocks = generator.integers(0, 256, (4096, size), dtype=np.uint8)
    if kind == Type.NVFP4:
        blocks[:, :4] &= 0x9F
    with np.errstate(all="ignore"):
        peaks = abs(decode(blocks, kind)).max(1)
    usual = blocks[(peaks > 0.01) & (peaks < 0.7)]
    return generator.choice(usual, shape[0] * shape[1] // columns).reshape(shape[0], -1)


def check_types(nowag, words, tmp_path, kinds, decode):
    twin = synthetic.write_model(tmp_path / "twin", WIDE, "f32")
    weights, generator = synthetic.read_safetensors(twin), np.random.default_rng(0)
    names, tensors, turn = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 4), {}, 0
    for name, values in weights.items():
        theirs = names.get_name(name, [".weight"])
        tensors[theirs] = (values, None)
        if values.ndim == 1:
            continue
        kind, turn = kinds[turn % len(kinds)], turn + 1
        tensors[theirs] = (random_blocks(kind, values.shape, decode, generator), kind)
        values = decode(*tensors[theirs])
        if kind.name in ("NVFP4", "F8_E4M3"):
            tensors[theirs.replace(".weight", ".scale")] = (np.float32([0.25]), None)
            values = values / 4
        if "q_proj" in name or "k_proj" in name:
            values = values.reshape(-1, 32, 2, 256).swapaxes(1, 2).reshape(-1, 256)
        weights[name] = values
    assert turn >= len(kinds)
    synthetic.write_safetensors(twin / "model.safetensors", weights, "f32")
    assert_same_model(nowag, write_gguf(tmp_path / "m.gguf", "llama", 4, tensors), twin, words)


@pytest.mark.sanitize
def test_every_type_has_the_weights_that_the_gguf_package_gives(nowag, words, tmp_path):
    # Up to F8_E4M3, as far as this release of the package decodes them.
    kinds = [kind for kind in Type if kind in (Type.F32, Type.F16, *gguf.quants._type_traits) and kind <= 43]
    assert len(kinds) >= 25
    check_types(nowag, words, tmp_path, kinds, gguf.dequantize)


def test_the_newer_types_have_the_weights_that_libggml_gives(nowag, llama_cpp, words, tmp_path):
    libraries = list(llama_cpp.folder.parent.glob("*/libggml-base.so"))
    if not libraries:
        pytest.skip("needs libggml-base.so beside llama.cpp's programs")
    library = ctypes.CDLL(libraries[0])

    def decode(blocks, kind):
        values = np.empty(gguf.quant_shape_from_byte_shape(blocks.shape, kind), "f4")
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in (blocks, values))
        library[f"dequantize_row_{kind.name.lower()}"](*pointers, ctypes.c_int64(values.size))
        return values

    check_types(nowag, words, tmp_path, [Type.Q1_0, Type.TQ1_0, Type.TQ2_0, Type.IQ1_S, Type.IQ1_M], decode)


@pytest.mark.parametrize(
    "name", [n for n in families.every_name() if not n.startswith(("qwen4", "deepseek-v4"))]
)
def test_a_gguf_of_each_family_is_its_store(nowag, shared, words, tmp_path, name):
    model, store = families.folder(shared, name), tmp_path / "store"
    mix = random.Random(name).choice(["Q3_K_M", "Q5_K_M", "Q8_0"])
    nowag("compress", model, store, "--mix", mix, "--calib", words, *CALIBRATION)
    nowag("export", store, tmp_path / "m.gguf", "--dtype=f32")
    assert_same_model(nowag, tmp_path / "m.gguf", store, words)


@pytest.fixture(scope="module")
def mixture(nowag, words, tmp_path_factory):
    """A dense model, its store and that one's GGUF."""
    folder = tmp_path_factory.mktemp("mixture")
    model = synthetic.write_model(folder / "model", synthetic.TINY_MIXTRAL | SIDES)
    nowag("compress", model, folder / "store", "--mix=Q4_K_M", "--calib", words, *CALIBRATION)
    nowag("export", folder / "store", folder / "m.gguf")
    return model, folder / "store", folder / "m.gguf"


def figures(scores):
    return {key: value for key, value in scores.items() if key != "model_fingerprint"}


@pytest.mark.sanitize
def test_any_part_gives_the_stores_figures_on_ranks(nowag, mixture, words, tmp_path):
    model, store, _ = mixture
    nowag("export", store, tmp_path / "m.gguf", "--split=120K")
    parts, wanted = sorted(tmp_path.glob("m-*.gguf")), figures(score(nowag, store, model, words))
    assert len(parts) > 2 and wanted["kl"] > 1e-4
    process = nowag("eval", parts[-1], "--against", model, "--text", words, *WINDOWS, "--json", ranks=2)
    assert figures(json.loads(process.stdout)) == wanted
    assert "sends experts" not in process.stderr
    options = ["--against", model, "--text", words]
    parts[1].replace(parts[2])
    stores.assert_refused(nowag, "eval", parts[0], *options, saying=[parts[1].name, "missing"])
    parts[2].replace(parts[1])
    parts[0].replace(tmp_path / "alone.gguf")
    stores.assert_refused(nowag, "eval", tmp_path / "alone.gguf", *options, saying=["-00001-of-"])


JOINED = {
    "ffn_gate_up_exps.": ["ffn_gate_exps.", "ffn_up_exps."],
    "attn_qkv_gate.": ["attn_qkv.", "attn_gate."],
    "ssm_beta_alpha.": ["ssm_beta.", "ssm_alpha."],
    "attn_qkv.": ["attn_q.", "attn_k.", "attn_v."],
}


@pytest.mark.parametrize("family", ["deepseek-v3", "qwen2-moe", "qwen3-5"])
def test_the_converters_other_forms(nowag, shared, words, tmp_path, family):
    model, path = families.folder(shared, family), tmp_path / "m.gguf"
    nowag("export", model, path, "--dtype=f32")

    def join(tensors):
        count = len(tensors)
        for joined, parts in JOINED.items():
            for name in [name for name in tensors if parts[0] in name]:
                arrays = [tensors.pop(name.replace(parts[0], part))[0] for part in parts]
                tensors[name.replace(parts[0], joined)] = (np.concatenate(arrays, int("exps" in name)), None)
        for name in [name for name in tensors if "attn_k_b" in name]:
            keys, values = tensors.pop(name)[0].swapaxes(1, 2), tensors.pop(name.replace("k_b", "v_b"))[0]
            whole = np.concatenate([keys, values], 1)
            tensors[name.replace("k_b", "kv_b")] = (whole.reshape(-1, whole.shape[-1]), None)
        assert len(tensors) < count

    assert_same_model(nowag, rewritten(path, tmp_path / "joined.gguf", join), model, words)


def test_we_agree_with_llama_perplexity_on_its_own_file(nowag, llama_cpp, shared, tmp_path):
    model, text = shared / "models" / "stories260K", families.stories(shared, tmp_path / "text.txt")
    dense, small, logits = tmp_path / "dense.gguf", tmp_path / "small.gguf", tmp_path / "logits"
    nowag("export", model, dense, "--dtype=f32")
    llama_cpp("quantize", "--tensor-type", "ffn_down=f16", dense, small, "Q4_1", 1)  # its rows are 172 long
    theirs = llama_cpp.divergence(small, dense, text, logits, length=128, windows=8)
    options = ["--text", text, "--seq-len=128", "--windows=8", "--threads=1", "--protocol=llama.cpp"]
    ours = nowag.json("eval", small, "--against", model, *options)
    assert ours["kl"] == pytest.approx(theirs["kl"], rel=0.05)
    assert ours["perplexity"] == pytest.approx(theirs["perplexity"], rel=0.005)
    assert (ours["protocol"], ours["bos"]) == ("llama.cpp", "at the start of each window")


@pytest.mark.sanitize
def test_a_cut_or_lying_gguf_is_refused(nowag, mixture, words, tmp_path):
    model, _, path = mixture
    data, bad = path.read_bytes(), tmp_path / "bad.gguf"
    name = b"blk.0.attn_q.weight"
    sides = data.index(name) + len(name) + 4

    def patched(place, form, value):
        return data[:place] + struct.pack(form, value) + data[place + struct.calcsize(form) :]

    for content, saying in [
        (data[:1000], "cut short"),
        (data[:-100], "cut short"),
        (b"<html>" + data, "does not start as a GGUF"),
        (patched(8, "<Q", 1 << 60), "more tensors"),
        (patched(24, "<Q", 1 << 60), "claims more than it holds"),
        (patched(sides, "<Q", 1 << 62), "impossible"),
        (patched(sides + 8, "<Q", 1 << 30), "attn_q.weight ends past the end"),
        (patched(sides + 16, "<I", 99), "attn_q.weight has the type 99"),
        (patched(sides + 20, "<Q", 0), "attn_q.weight overlaps"),
        (data.replace(b"blk.0.attn_k.weight", name), "occurs twice"),
        (patched(gguf_files.tensors(path)[name.decode()].data_offset, "<e", np.inf), "not finite"),
    ]:
        bad.write_bytes(content)
        stores.assert_refused(
            nowag, "eval", bad, "--against", model, "--text", words, *WINDOWS, saying=[saying]
        )


def test_a_gguf_of_another_model_is_refused_by_name(nowag, mixture, words, tmp_path):
    model, _, path = mixture
    stores.assert_refused(nowag, "eval", path, "--text", words, saying=["--against MODEL"])
    for number, (change, saying) in enumerate(
        [
            ({"vocab_size": 300}, ["token_embd.weight is 128 x 320", "vocabulary"]),
            ({"num_local_experts": 3}, ["_exps.weight", "x 3"]),
            ({"num_hidden_layers": 2}, ["has 1 blocks"]),
            ({"model_type": "qwen2"}, ['"llama"', "qwen2"]),
        ]
    ):
        other = synthetic.write_model(tmp_path / str(number), synthetic.TINY_MIXTRAL | SIDES | change)
        stores.assert_refused(nowag, "eval", path, "--against", other, "--text", words, saying=saying)
    for name, change in {
        "output.weight": lambda tensors: tensors.pop("output.weight"),
        "blk.0.attn_q.scale": lambda tensors: tensors.update({"blk.0.attn_q.scale": (np.float32([2]), None)}),
    }.items():
        copy = rewritten(path, tmp_path / f"{name}.gguf", change)
        stores.assert_refused(
            nowag, "eval", copy, "--against", model, "--text", words, saying=[f"tensor {name}"]
        )


def test_a_gguf_is_planned_and_takes_tasks(nowag, mixture, words, tmp_path):
    model, store, path = mixture
    task = tmp_path / "rte.jsonl"
    task.write_text(json.dumps({"sentence1": "It rains.", "sentence2": "It is wet.", "label": 0}) + "\n")
    scores = [nowag.json("eval", one, "--against", model, f"--task=rte={task}") for one in (path, store)]
    assert scores[0]["tasks"] == scores[1]["tasks"]
    options = ["--command=eval", "--against", model, "--text", words, *WINDOWS, "--typical-core"]
    plans = [nowag.json("plan", one, *options) for one in (path, store)]
    assert plans[0]["peak_bytes_per_rank"] == plans[1]["peak_bytes_per_rank"]


def folder_of(nowag, model, words, tmp_path, form, *options):
    nowag("compress", model, tmp_path / "store", "--calib", words, *CALIBRATION, *options)
    nowag("export", tmp_path / "store", tmp_path / "out", "--format", form, "--dtype=f32")
    return tmp_path / "out", tmp_path / "store"


@pytest.mark.parametrize(
    ("usual", "of_experts"),
    [("W4A16", "FP8_BLOCK"), ("W8A8", "W8A16"), ("NVFP4A16", "NVFP4"), ("FP8_DYNAMIC", "MXFP4A16")],
)
def test_a_compressed_tensors_folder_is_its_store(nowag, mixture, words, tmp_path, usual, of_experts):
    job = stores.write_job(tmp_path / "job.yaml", {"*.experts.*": {"scheme": of_experts}})
    options = ["--scheme", usual, "--job", job]
    assert_same_model(
        nowag, *folder_of(nowag, mixture[0], words, tmp_path, "compressed-tensors", *options), words
    )


def test_a_rounding_of_inputs_that_we_lack_is_warned_of(nowag, mixture, words, tmp_path):
    folder, store = folder_of(
        nowag, mixture[0], words, tmp_path, "compressed-tensors", "--scheme=FP8_DYNAMIC"
    )
    config = folder / "config.json"
    config.write_text(re.sub('"dynamic": *true', '"dynamic": false', config.read_text()))
    process = nowag("eval", folder, "--against", store, "--text", words, *WINDOWS, "--json")
    assert process.stderr.count("a server also rounds the inputs") == 1
    assert json.loads(process.stdout)["kl"] > 1e-6


@pytest.mark.sanitize
def test_an_mlx_folder_with_several_widths_is_its_store(nowag, mixture, words, tmp_path):
    widths = {"*.w1.*": 2, "*.w2.*": 5, "*.q_proj.*": 6, "*.o_proj.*": 8, "*.k_proj.*": 4}
    rules = {name: {"scheme": f"MLX{bits}", "group": 32 << bits % 3} for name, bits in widths.items()}
    job = stores.write_job(tmp_path / "job.yaml", rules | {"*.w3.*": {"method": "dense"}})
    folder, store = folder_of(nowag, mixture[0], words, tmp_path, "mlx", "--scheme=MLX3", "--job", job)
    assert_same_model(nowag, folder, store, words, ranks=2)
    settings = json.loads((folder / "config.json").read_text())["quantization"]
    for change, saying in (({"group_size": 128}, "scales or biases"), ({"mode": "nvfp4"}, "not supported")):
        gguf_files.change_json(folder / "config.json", quantization=settings | {"bits": 3} | change)
        stores.assert_refused(nowag, "eval", folder, "--text", words, saying=[saying])


@pytest.mark.parametrize("name", SOME_FAMILIES)
def test_an_mlx_folder_of_a_family_is_its_store(nowag, shared, words, tmp_path, name):
    model = families.folder(shared, name)
    options = families.packing_what_fits(nowag, model, tmp_path, "MLX4", 32)
    assert_same_model(nowag, *folder_of(nowag, model, words, tmp_path, "mlx", *options), words)


def test_a_tensor_may_lie_400_gb_into_a_file(nowag, mixture, words, tmp_path):
    _, store, path = mixture
    last, data = list(gguf_files.tensors(path).values())[-1], bytearray(path.read_bytes())
    place, gap = data.index(last.name.encode()) + len(last.name) + 8 * len(last.shape) + 8, 400 << 30
    struct.pack_into("<Q", data, place, struct.unpack_from("<Q", data, place)[0] + gap)
    with (tmp_path / "sparse.gguf").open("wb") as file:
        file.write(data[: last.data_offset])
        file.seek(gap, 1)
        file.write(data[last.data_offset :])
    assert_same_model(nowag, tmp_path / "sparse.gguf", store, words, preexec_fn=stores.cap_memory)
    (tmp_path / "sparse.gguf").unlink()
