"""Pruning a 7B-shaped block on two cores, calibration aside, beside the same steps in PyTorch."""

from functools import partial

import harness
import torch
import whole
from safetensors.torch import load_file

ROUNDS = 3


def prune_in_torch(matrices: list[torch.Tensor], sparsity: str) -> None:
    """Its best settings: steps in place, and a selection instead of a sort."""
    for weights in matrices:
        scores = weights.float()
        scores /= torch.linalg.vector_norm(scores, dim=0) + 1e-5
        scores /= torch.linalg.vector_norm(scores, dim=1, keepdim=True) + 1e-5
        scores.square_().mul_(torch.rand(weights.shape[1]) + 0.5)
        if sparsity == "2:4":
            groups = scores.view(-1, 4)
            best = groups.topk(2, sorted=False).indices
            kept = torch.zeros_like(groups, dtype=torch.bool).scatter_(1, best, True).view_as(scores)
        else:
            kept = scores > scores.view(-1).kthvalue(scores.numel() // 2).values
        weights.mul(kept)


def prune_in_nowag(model: object, sparsity: str) -> float:
    options = [*whole.calibration(1, 16), "--method", "prune", "--sparsity", sparsity, "--threads", 2]
    job = whole.run("compress", model, harness.SCRATCH / "pruned", "--overwrite", *options)
    return float(job.result["seconds"]["compress"])


if __name__ == "__main__":
    torch.set_num_threads(2)
    folder = whole.model(
        "7b-block", (whole.SMALL if harness.QUICK else whole.LLAMA_7B) | {"vocab_size": 512}, 1
    )
    block = [tensor for name, tensor in load_file(folder / "model.safetensors").items() if "_proj" in name]
    for pattern in ("0.5", "2:4"):
        rivals = {
            "ours": partial(prune_in_nowag, folder, pattern),
            "torch": partial(harness.wall_seconds, partial(prune_in_torch, block, pattern)),
        }
        costs = harness.alternate(rivals, ROUNDS)
        for name, seconds in costs.items():
            harness.note(f"{pattern}: {name}", harness.spread(seconds, " s"))
        harness.ratio(f"{pattern}: against PyTorch", costs["ours"], costs["torch"], 5)
    harness.finish()
