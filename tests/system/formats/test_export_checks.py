"""What an export would refuse or do badly is said by `plan` and at the start of `compress`."""

import json

import families
import gguf_files
import pytest
import runs
import stores
import synthetic

QWEN_72B = {
    "model_type": "qwen2",
    "hidden_size": 8192,
    "intermediate_size": 29568,
    "num_attention_heads": 64,
    "num_key_value_heads": 8,
    "num_hidden_layers": 80,
    "vocab_size": 152064,
}
DEEPSEEK = {
    "model_type": "deepseek_v3",
    **dict.fromkeys(["hidden_size", "intermediate_size", "moe_intermediate_size", "q_lora_rank"], 64),
    **{"n_routed_experts": 16, "n_group": 2, "topk_group": 1, "num_hidden_layers": 4, "vocab_size": 128256},
}
GGUF, INT = ["--type", "Q8_0"], ["--method", "int", "--group", 32]


def plan(nowag, tmp_path, config, *options, status=0):
    (tmp_path / "config.json").write_text(json.dumps(config))
    return nowag("plan", tmp_path / "config.json", "--typical-core", *options, status=status).stderr


@pytest.mark.parametrize(
    ("config", "options", "words"),
    [
        (QWEN_72B, ["--method", "int"], ["of only 1,", "29568 columns", "--group 32 allows 1, 2 or 4"]),
        (QWEN_72B, ["--method", "int", "--group", 64], ["of only 1 or 2,"]),
        (runs.TINY_GPT2, ["--method", "int", "--group", 8], ["cannot be exported", "Conv1D"]),
        (synthetic.TINY_MIXTRAL | {"num_local_experts": 600}, GGUF, ["512 in build 9222", "has 600"]),
        (synthetic.TINY_LLAMA | {"num_hidden_layers": 513}, GGUF, ["LLAMA_MAX_LAYERS"]),
        (DEEPSEEK | {"rms_norm_eps": 1e-5}, GGUF, ["rms_norm_eps", "latent"]),
        (QWEN_72B, ["--target-size", "30G"], ["size of the store", "about 13", "--method gguf"]),
        (QWEN_72B, ["--mix", "Q2_K", "--mix=Q8_0"], ["--mix is given twice"]),
        (QWEN_72B, [*GGUF, "--sensitivity", "s.json"], ["--sensitivity has no effect"]),
        (QWEN_72B, [*GGUF, "--refine-samples", 2], ["--refine-samples has no effect"]),
    ],
)
def test_plan_warns(nowag, tmp_path, config, options, words):
    warnings = plan(nowag, tmp_path, config, *options, "--quiet").splitlines()
    assert sum(all(word in line for word in words) for line in warnings) == 1, warnings


def test_plan_is_calm_where_all_is_well(nowag, tmp_path):
    log = plan(
        nowag, tmp_path, QWEN_72B | {"intermediate_size": 28672}, "--method=int", "--bits=4", "--bits", 4
    )
    assert "size of 1, 2, 4 or 8" in log and "warning" not in log
    assert "warning" not in plan(nowag, tmp_path, DEEPSEEK, *GGUF)


def test_a_deepseek_that_llama_cpp_takes_for_lite_is_refused(nowag, tmp_path):
    assert "q_lora_rank" in plan(nowag, tmp_path, DEEPSEEK | {"num_hidden_layers": 48}, *GGUF, status=2)


def test_compress_speaks_before_it_reads_the_text(nowag, tiny, tmp_path):
    def start(output, *options):
        (tmp_path / "empty.txt").touch()
        return nowag(
            "compress", tiny, tmp_path / output, "--calib", tmp_path / "empty.txt", *options, status=2
        ).stderr

    assert "out.gguf will be a store" in start("out.gguf", *GGUF)
    assert "`export --format nowag` keeps vq matrices packed" in start("store")
    job = stores.write_job(tmp_path / "job.json", {"*.v_proj.*": {"method": "prune"}})
    assert "a GGUF has no sparse tensors" in start("store", *GGUF, "--job", job)
    assert "cannot be exported as a compressed-tensors" in start("store", *INT, "--job", job)
    assert "is written dense" in start("store", *INT, "--head", "Q8_0")


@pytest.mark.parametrize("name", ["deepseek-v3", "qwen3-moe", "gemma2"])
def test_a_tuned_store_can_still_be_a_gguf(nowag, shared, text, tmp_path, name):
    model, calibration = families.folder(shared, name), ["--calib", text, *runs.WINDOWS, "--threads=1"]
    nowag("compress", model, tmp_path / "store", *calibration, "--method=prune")
    for _ in range(2):
        nowag(
            "finetune", tmp_path / "store", tmp_path / "tuned", "--dense", model, *calibration, "--epochs=1"
        )
    nowag("export", tmp_path / "tuned", tmp_path / "m.gguf")


def test_latent_keys_are_no_wider_than_the_config_says(nowag, shared, text, tmp_path):
    model = runs.edited(
        families.changed(shared, "deepseek-v3", tmp_path / "bf16"), tmp_path / "f32", lambda _: None
    )
    nowag("compress", model, tmp_path / "store", "--calib", text, *runs.WINDOWS, *GGUF)
    nowag("export", tmp_path / "store", tmp_path / "m.gguf")
    assert gguf_files.types(tmp_path / "m.gguf")["blk.0.attn_k_b.weight"] == "BF16"
