"""Data for the K-means benchmarks, our calls on it, and the peers: blocked GEMM + argmin, and faiss."""

import ctypes
import subprocess
import sys
from functools import partial
from typing import Any

import faiss
import harness
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
OURS = ctypes.CDLL(str(harness.program("libclustering.so")))
GPT2_LAYER = "h.5.mlp.c_fc"
GEMM_BLOCKS = (16, 32, 48, 64, 128, 256, 768)


class Arguments(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("groups", "rows", "dim", "count")] + [
        (name, ctypes.c_void_p) for name in ("values", "weights", "centroids", "assignment")
    ]


class Problem:
    """A normalized matrix as subvectors [groups, rows, dim], with a codebook and an assignment."""

    def __init__(self, matrix: Floats, activations: Floats, dim: int, count: int) -> None:
        matrix = matrix / (np.linalg.norm(matrix, axis=0) + 1e-5)
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-5
        rows, padding = len(matrix), -matrix.shape[1] % dim
        padded = np.pad(matrix, ((0, 0), (0, padding)), constant_values=matrix.mean())
        self.values = np.zeros(padded.size + 16, np.float32)[:-16].reshape(-1, rows, dim)
        self.values[:] = padded.reshape(rows, -1, dim).transpose(1, 0, 2)
        self.weights = np.pad(activations, (0, padding)).astype(np.float32).reshape(-1, dim)
        self.centroids = np.zeros((count, dim), np.float32)
        self.assignment = np.zeros(self.values.shape[:2], np.uint16)

    def call(self, name: str, *numbers: int) -> float:
        """Runs a function of clustering.c, and returns its CPU seconds."""
        arrays = (self.values, self.weights, self.centroids, self.assignment)
        arguments = Arguments(*self.values.shape, len(self.centroids), *(a.ctypes.data for a in arrays))

        def run() -> None:
            if getattr(OURS, f"bench_{name}")(ctypes.byref(arguments), *numbers) != 0:
                raise RuntimeError(f"bench_{name} failed")

        return harness.cpu_seconds(run)

    def fit(self, *, paper: bool = False, iterations: int = 100, seed: int = 0) -> float:
        self.assignment[:] = 0
        return self.call("fit", paper, iterations, seed)

    def loss(self) -> float:
        weights = self.weights[:, None].astype(np.float64)
        gaps = self.values - self.centroids[self.assignment]
        return float((weights * gaps**2).sum() / (weights * self.values**2).sum())

    def nanoseconds(self, seconds: list[float]) -> str:
        return harness.spread([1e9 * each / self.assignment.size for each in seconds], " ns a subvector")


def save_gpt2_layer(folder: str, path: str) -> None:
    """A real matrix, with the squares of its real inputs."""
    import torch
    import transformers

    transformers.logging.disable_progress_bar()
    text = (harness.ROOT / "LICENSE").read_text()
    tokens = transformers.AutoTokenizer.from_pretrained(folder)(text, max_length=1024, truncation=True)
    model = transformers.AutoModel.from_pretrained(folder)
    layer = model.get_submodule(GPT2_LAYER)

    def save(_: object, inputs: Any) -> None:
        np.savez(
            path, matrix=layer.weight.numpy(force=True).T, activations=(inputs[0][0] ** 2).sum(0).numpy()
        )

    layer.register_forward_pre_hook(save)
    with torch.no_grad():
        model(torch.tensor([tokens["input_ids"]]))


def gpt2_problem(dim: int, count: int) -> Problem:
    path = harness.SCRATCH / "gpt2-layer.npz"
    if not path.exists():  # In another process, since PyTorch and faiss each bring their own OpenMP.
        subprocess.run([sys.executable, __file__, harness.gpt2(), path], check=True)
    with np.load(path) as layer:
        return Problem(layer["matrix"], layer["activations"], dim, count)


class GemmPeer:
    """Weighted K-means by one product for each block of subvectors, into a reused buffer.

    The weights are folded into the centroids, and their norms ride in the product as one more coordinate, so
    the scores are written once and read once. Only the first `groups` groups are timed, then scaled.
    """

    def __init__(self, problem: Problem, groups: int) -> None:
        self.problem = problem
        self.scale = len(problem.values) / groups
        self.points = np.pad(problem.values[:groups], ((0, 0), (0, 0), (0, 1)), constant_values=1)
        self.assignment = np.zeros(self.points.shape[:2], np.intp)
        trials = {
            block: partial(harness.cpu_seconds, partial(self.search, block, 1)) for block in GEMM_BLOCKS
        }
        costs = harness.alternate(trials, 5)
        self.block = min(costs, key=lambda block: min(costs[block]))

    def search(self, block: int, groups: int) -> None:
        centroids = self.problem.centroids.T
        buffer = np.empty((block, centroids.shape[1]), np.float32)
        for group, points in enumerate(self.points[:groups]):
            weighted = centroids * self.problem.weights[group, :, None]
            right = np.ascontiguousarray(np.vstack([-2 * weighted, (weighted * centroids).sum(0)]))
            for first in range(0, len(points), block):
                left = points[first : first + block]
                scores = np.matmul(left, right, out=buffer[: len(left)])
                scores.argmin(1, out=self.assignment[group, first : first + block])

    def add_up(self) -> None:
        groups, rows, width = self.points.shape
        for j in range(width - 1):
            weights = np.repeat(self.problem.weights[:groups, j], rows)
            for terms in (weights, weights * self.points[..., j].ravel()):
                np.bincount(self.assignment.ravel(), terms, len(self.problem.centroids))

    def pass_seconds(self) -> float:
        return self.scale * harness.cpu_seconds(partial(self.search, self.block, len(self.points)))

    def iteration_seconds(self) -> float:
        return self.pass_seconds() + self.scale * harness.cpu_seconds(self.add_up)


def faiss_iteration_seconds(problem: Problem, groups: int) -> float:
    """One iteration on the first `groups` groups, unweighted and with no subsampling, scaled to them all."""
    count, dim = problem.centroids.shape
    kmeans = faiss.Kmeans(dim, count, niter=1, min_points_per_centroid=1, max_points_per_centroid=1 << 18)
    points = problem.values[:groups].reshape(-1, dim)
    seconds = harness.cpu_seconds(lambda: kmeans.train(points, init_centroids=problem.centroids))
    return seconds * len(problem.values) / groups


def faiss_seconds_to_reach(problem: Problem, loss: float, most_iterations: int) -> tuple[float, int, float]:
    """With faiss's own seeding and sampling. Gives its seconds, its iterations and its loss, once that is
    as low as `loss` or it has had so many iterations. Measuring the loss is not timed."""
    count, dim = problem.centroids.shape
    points, step = problem.values.reshape(-1, dim), 5
    kmeans = faiss.Kmeans(dim, count, niter=step, min_points_per_centroid=1)
    seconds, iterations, reached = 0.0, 0, float("inf")
    while reached > loss and iterations < most_iterations:
        seconds += harness.cpu_seconds(partial(kmeans.train, points, init_centroids=kmeans.centroids))
        iterations += step
        reached = float(
            kmeans.index.search(points, 1)[0].sum(dtype=np.float64) / (points**2).sum(dtype=np.float64)
        )
    return seconds, iterations, reached


if __name__ == "__main__":
    save_gpt2_layer(*sys.argv[1:])
