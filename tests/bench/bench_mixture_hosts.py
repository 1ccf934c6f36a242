"""A mixture's traffic on 4 test hosts, which need root, and what `plan` projects for DeepSeek-V3."""

import importlib

import harness
import whole

hosts = importlib.import_module("hosts")

MIXTURE = whole.LLAMA | {
    "model_type": "qwen3_moe",
    "vocab_size": 512,
    "head_dim": 128,
    "num_key_value_heads": 2,
}
MIXTURE |= {"hidden_size": 1024, "num_attention_heads": 8, "moe_intermediate_size": 512}
MIXTURE |= {"num_experts": 32 if harness.QUICK else 64, "num_experts_per_tok": 4, "norm_topk_prob": True}
DEEPSEEK_V3 = harness.ROOT.parent / "shared" / "data" / "families" / "configs" / "DeepSeek-V3.json"


def shards(store: str) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in (harness.SCRATCH / store).glob("*.h5")}


def measure() -> None:
    model = whole.model("mixture", MIXTURE, 2)
    size = (model / "model.safetensors").stat().st_size
    options = ["--type", "Q4_0", *whole.calibration(8, 128), "--threads", 1]
    whole.run("compress", model, harness.SCRATCH / "one", *options, "--overwrite")
    for label, hidden in {"seen by all": [], "hidden": [model]}.items():
        with hosts.Hosts(4) as four:
            job = ["compress", model, harness.SCRATCH / "four", *options, "--overwrite"]
            four.run(harness.NOWAG, *job, hidden=hidden)
            received, sent = next(iter(four.traffic().values()))
        harness.limit(f"{label}: rank 0 sends, of the model's bytes", sent / size, 1 if hidden else 0.25)
        harness.check(f"{label}: the shards of one rank", shards("four") == shards("one") != {})
        planning = ["--ranks", 4, "--typical-core", *(["--hidden-model"] if hidden else [])]
        ratio = whole.run("plan", model, *options, *planning).result["sent_bytes"] / (received + sent)
        harness.check(
            f"{label}: planned over measured traffic", 0.9 <= ratio <= 1.1, f"{ratio:.3f}, 0.9 to 1.1"
        )


def measure_refined() -> None:
    """With fewer windows than hosts in some rounds, so that teams share them, as on a large cluster."""
    model = whole.model("mixture", MIXTURE, 2)
    options = [
        "--type",
        "Q4_0",
        "--refine",
        "--refine-samples",
        2,
        *whole.calibration(8, 1024),
        "--threads",
        1,
    ]
    with hosts.Hosts(4) as four:
        four.run(harness.NOWAG, "compress", model, harness.SCRATCH / "four", *options, "--overwrite")
        measured = sum(next(iter(four.traffic().values())))
    ratio = whole.run("plan", model, *options, "--ranks", 4, "--typical-core").result["sent_bytes"] / measured
    harness.check("refined: planned over measured traffic", 0.9 <= ratio <= 1.1, f"{ratio:.3f}, 0.9 to 1.1")


def planned_seconds(nodes: int, *options: str) -> float:
    cluster = ["--ranks", nodes, "--threads", 32, "--typical-core"]
    return float(
        whole.run("plan", DEEPSEEK_V3, "--mix", "Q2_K", "--refine", *cluster, *options).result["seconds"]
    )


def project() -> None:
    alone = planned_seconds(1)
    cases: list[tuple[int, list[str]]] = [
        (16, []),
        (64, []),
        (64, ["--network=10G"]),
        (64, ["--file-system=2G"]),
        (64, ["--hidden-model"]),
    ]
    for nodes, options in cases:
        seconds = planned_seconds(nodes, *options)
        label, efficiency = " ".join([f"DeepSeek-V3 on {nodes} nodes", *options]), alone / nodes / seconds
        text = f"{seconds / 60:.0f} minutes, {efficiency:.1%}"
        if nodes == 64 and not options:
            harness.check(label, efficiency >= 0.8, f"{text}, target 80%")
        else:
            harness.note(label, text)


if __name__ == "__main__":
    try:
        measure()
        measure_refined()
    except hosts.UnavailableError as error:
        harness.note("no test hosts", str(error))
    project()
    harness.finish()
