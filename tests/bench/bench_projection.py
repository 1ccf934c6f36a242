"""The table of docs/cluster.md. It times nothing: it is `nowag plan --typical-core`, on nodes of 32 cores."""

import json
from typing import Any

import harness
import whole

MODELS = {
    "7B": (whole.LLAMA_7B | {"num_hidden_layers": 32}, 6),
    "70B": (whole.LLAMA_70B | {"num_hidden_layers": 80}, 7),
}


def plan(name: str, nodes: int, *options: str) -> Any:
    config, dim = MODELS[name]
    path = harness.SCRATCH / "config.json"
    path.write_text(json.dumps(config | {"torch_dtype": "bfloat16"}))
    cluster = ["--ranks", nodes, "--threads", 32, "--typical-core", "--network", 5 * 10**9]
    return whole.run("plan", path, "--dim", dim, *cluster, *options).result


def row(alone: Any, nodes: int, result: Any) -> str:
    minutes, efficiency = result["seconds"] / 60, alone["seconds"] / nodes / result["seconds"]
    sizes = f"{result['peak_bytes_per_rank'] / whole.GIB:.1f} | {result['sent_bytes'] / 1e12:.2f}"
    return f"{minutes:.{0 if minutes >= 10 else 1}f} | {efficiency:.0%} | {sizes}"


if __name__ == "__main__":
    for name in MODELS:
        plans = {
            nodes: [plan(name, nodes), plan(name, nodes, "--refine")] for nodes in (1, 4, 16, 64, 128, 256)
        }
        for nodes, both in plans.items():
            cells = (row(alone, nodes, result) for alone, result in zip(plans[1], both, strict=True))
            print(f"| {name} | {nodes} | {' | '.join(cells)} |")
    harness.limit(
        "70B --refine on 64 nodes: time over the ideal",
        64 * plans[64][1]["seconds"] / plans[1][1]["seconds"],
        1 / 0.8,
        "x",
    )
    harness.finish()
