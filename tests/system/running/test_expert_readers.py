"""Ranks that see a mixture read their own experts, and rank 0 serves the others."""

import json
import shutil
import struct

import numpy as np
import pytest
import synthetic
from running.test_hosts import cluster
from stores import contents, flip

MIXTURE = synthetic.TINY_MIXTRAL | {"hidden_size": 256, "intermediate_size": 512, "num_hidden_layers": 1}
MIXTURE |= {"num_local_experts": 10}  # so that the last wave has teams of two
SMALL = MIXTURE | {"hidden_size": 64, "intermediate_size": 128, "num_local_experts": 4}
OPTIONS = ["--samples=4", "--seq-len=32", "--threads=1", "--type=Q4_0"]


@pytest.fixture(scope="module")
def mixture(tmp_path_factory):
    """So large that the small messages, which the plan leaves out, count for little."""
    config = MIXTURE | {"num_local_experts": 32, "intermediate_size": 768}
    return synthetic.write_model(tmp_path_factory.mktemp("mixture"), config)


@pytest.fixture(scope="module")
def small(nowag, text, tmp_path_factory):
    """A mixture, and what one rank makes of it."""
    folder = tmp_path_factory.mktemp("small")
    model = synthetic.write_model(folder / "model", SMALL)
    nowag("compress", model, folder / "one", "--calib", text, *OPTIONS)
    return model, contents(folder / "one")


def with_fp8_experts(folder):
    tensors = synthetic.read_safetensors(synthetic.write_model(folder, MIXTURE))
    arrays, random = {}, np.random.default_rng(0)
    for name, tensor in tensors.items():
        if ".experts." not in name:
            arrays[name] = "BF16", synthetic.narrow(tensor, "bf16")
            continue
        arrays[name] = "F8_E4M3", random.integers(0, 256, tensor.shape, np.uint8) & 0xBF
        arrays[f"{name}_scale_inv"] = (
            "F32",
            random.uniform(0.05, 0.1, np.array(tensor.shape) // 128).astype("f4"),
        )
    header, end = {}, 0
    for name, (dtype, array) in arrays.items():
        header[name] = {
            "dtype": dtype,
            "shape": array.shape,
            "data_offsets": [end, end := end + array.nbytes],
        }
    text = json.dumps(header).encode()
    data = b"".join(array.tobytes() for _, array in arrays.values())
    (folder / "model.safetensors").write_bytes(struct.pack("<Q", len(text)) + text + data)
    quantization = {"quant_method": "fp8", "weight_block_size": [128, 128]}
    config = json.loads((folder / "config.json").read_text()) | {"quantization_config": quantization}
    (folder / "config.json").write_text(json.dumps(config))
    return folder


def size_of(model):
    return (model / "model.safetensors").stat().st_size


def on_four_hosts(*command, **how):
    """The process, and what rank 0's host received and sent."""
    with cluster(4) as hosts:
        process = hosts.run(*command, "--peer-timeout=0", **how)
        return process, *next(iter(hosts.traffic().values()))


def in_place_of(model, other, rank):
    """A prefix for a command, under which that rank finds `other` at the model's path."""
    script = f'[ "$OMPI_COMM_WORLD_RANK" != {rank} ] || mount --bind "$1" "$2"; shift 2; exec "$@"'
    return ["unshare", "--mount", "sh", "-ec", script, "sh", other, model]


@pytest.mark.parametrize("is_hidden", [False, True], ids=["seen", "hidden"])
def test_rank_0_sends_experts_only_to_ranks_that_cannot_see_them(nowag, mixture, text, tmp_path, is_hidden):
    nowag("compress", mixture, tmp_path / "one", "--calib", text, *OPTIONS)
    job = [nowag.path, "compress", mixture, tmp_path / "four", "--calib", text, *OPTIONS]
    process, received, sent = on_four_hosts(*job, hidden=[mixture] * is_hidden)
    assert contents(tmp_path / "four") == contents(tmp_path / "one")
    assert sent > 0.7 * size_of(mixture) if is_hidden else sent < 0.25 * size_of(mixture)
    assert ("the 3 of 4 ranks that do not see" in process.stderr) == is_hidden
    plan = nowag.json(
        "plan", mixture, *OPTIONS, "--ranks=4", "--typical-core", *["--hidden-model"] * is_hidden
    )
    assert plan["sent_bytes"] == pytest.approx(received + sent, rel=0.15)
    assert "hidden-model" not in plan["sbatch"]


def test_fp8_experts_travel_packed_and_are_planned_so_from_a_config(nowag, text, tmp_path):
    model = with_fp8_experts(tmp_path / "model")
    nowag("compress", model, tmp_path / "one", "--calib", text, *OPTIONS)
    nowag("compress", model, tmp_path / "three", "--calib", text, *OPTIONS, ranks=3)
    job = [nowag.path, "compress", model, tmp_path / "four", "--calib", text, *OPTIONS]
    _, received, sent = on_four_hosts(*job, hidden=[model])
    assert contents(tmp_path / "four") == contents(tmp_path / "three") == contents(tmp_path / "one")
    assert sent < 1.2 * size_of(model)
    planning = [*OPTIONS, "--ranks=4", "--typical-core", "--hidden-model"]
    plan = nowag.json("plan", model / "config.json", *planning)
    assert plan["sent_bytes"] == pytest.approx(received + sent, rel=0.2)


@pytest.mark.parametrize("found", ["a copy", "other weights", "other shapes"])
def test_a_rank_reads_a_copy_of_the_model_but_no_other(nowag, small, text, tmp_path, found):
    mixture, expected = small
    other = shutil.copytree(mixture, tmp_path / "other")
    if found == "other weights":
        flip(other / "model.safetensors", size_of(other) // 2)
    if found == "other shapes":
        synthetic.write_model(other, SMALL | {"intermediate_size": 96})
    job = [nowag.path, "compress", mixture, tmp_path / "four", "--calib", text, *OPTIONS]
    process, *_ = on_four_hosts(*in_place_of(mixture, other, 2), *job)
    assert contents(tmp_path / "four") == expected
    for words in ("on rank 2", "not the model that rank 0 has", "the 1 of 4 ranks that do not see"):
        assert (words in process.stderr) == (found != "a copy")


def test_ranks_read_a_store_too_and_its_damage_is_found(nowag, mixture, text, tmp_path):
    store, scoring = (
        tmp_path / "store",
        ["--text", text, "--seq-len=32", "--windows=4", "--threads=1", "--json"],
    )
    nowag("compress", mixture, store, "--calib", text, *OPTIONS)
    process, _, sent = on_four_hosts(nowag.path, "eval", store, *scoring)
    assert process.stdout == nowag("eval", store, *scoring).stdout
    shard = store / "block-0000.h5"
    assert sent < 0.5 * shard.stat().st_size
    copy = shutil.copytree(store, tmp_path / "copy")
    flip(copy / shard.name, shard.stat().st_size // 2)
    process, *_ = on_four_hosts(*in_place_of(store, copy, 1), nowag.path, "eval", store, *scoring, status=2)
    assert shard.name in process.stderr
    assert shard.name in nowag("eval", copy, *scoring, ranks=2, status=2).stderr


def test_a_slower_file_system_lengthens_the_plan_by_the_time_to_read_and_write(nowag, mixture):
    def seconds(*options):
        return nowag.json("plan", mixture, *OPTIONS, "--typical-core", "--ranks=4", *options)["seconds"]

    output = nowag.json("plan", mixture, *OPTIONS, "--typical-core")["output_bytes"]
    assert seconds("--file-system=1K") == pytest.approx((size_of(mixture) + output) / 1024, rel=0.05)
    assert seconds("--file-system=10G") == seconds()
