"""One assignment pass and one K-means iteration on a real GPT-2 matrix, on one core."""

from functools import partial

import harness
import numpy as np
from clustering import GemmPeer, Problem, faiss_iteration_seconds, gpt2_problem

ROUNDS = 3 if harness.QUICK else 7
PEER_GROUPS = 16 if harness.QUICK else 128
ITERATIONS = 3


def cold_pass(problem: Problem) -> float:
    problem.assignment[:] = 0
    return problem.call("search")


def iteration(problem: Problem) -> float:
    return problem.call("iterate", ITERATIONS) / ITERATIONS


def differences_from_brute_force(problem: Problem, step: int) -> tuple[int, int]:
    """Among every `step`-th row, how many subvectors are not given the centroid that f64 finds nearest."""
    cold_pass(problem)
    centroids = problem.centroids.astype(np.float64)
    wrong = 0
    for group, weights in enumerate(problem.weights):
        points = problem.values[group, ::step].astype(np.float64)
        scores = (centroids**2) @ weights - 2 * (points * weights) @ centroids.T
        ours = problem.assignment[group, ::step]
        excess = scores[np.arange(len(points)), ours] - scores.min(1)
        # A tie within the rounding of f32 may go either way.
        wrong += int((excess > 1e-5 * ((points - centroids[ours]) ** 2 @ weights)).sum())
    return wrong, problem.assignment[:, ::step].size


def against_gemm(problem: Problem) -> None:
    peer = GemmPeer(problem, PEER_GROUPS)
    rivals = {
        "our pass, with no guesses": partial(cold_pass, problem),
        "GEMM + argmin pass": peer.pass_seconds,
        "our iteration": partial(iteration, problem),
        "GEMM + argmin iteration": peer.iteration_seconds,
    }
    costs = harness.alternate(rivals, ROUNDS)
    for name, seconds in costs.items():
        harness.note(name, problem.nanoseconds(seconds))
    harness.note("GEMM's best block", f"{peer.block} subvectors")
    our_pass, gemm_pass, our_iteration, gemm_iteration = costs.values()
    harness.ratio("pass against GEMM + argmin", our_pass, gemm_pass, {"avx512": 8, "avx2": 6})
    harness.ratio(
        "iteration against GEMM + argmin", our_iteration, gemm_iteration, {"avx512": 15, "avx2": 10}
    )
    wrong, checked = differences_from_brute_force(problem, 32 if harness.QUICK else 1)
    harness.check("same assignments as brute force", wrong == 0, f"{wrong} of {checked} differ")


def against_faiss(problem: Problem) -> None:
    problem.weights[:] = 1
    rivals = {
        "our iteration, unweighted": partial(iteration, problem),
        "faiss iteration": partial(faiss_iteration_seconds, problem, PEER_GROUPS),
    }
    costs = harness.alternate(rivals, ROUNDS)
    for name, seconds in costs.items():
        harness.note(name, problem.nanoseconds(seconds))
    ours, peer = costs.values()
    harness.ratio("iteration against faiss", ours, peer, {"avx512": 4, "avx2": 3})


def other_dimensions() -> None:
    for dim in (2, 3, 4, 5, 7, 8):
        problem = gpt2_problem(dim, 4**dim)
        problem.fit(iterations=1)
        seconds = [problem.call("iterate", 1) for _ in range(3)]
        harness.note(f"our iteration, d = {dim}, K = {4**dim}", problem.nanoseconds(seconds))


def main() -> None:
    problem = gpt2_problem(6, 4096)
    problem.fit(paper=True, iterations=3)
    harness.note("GPT-2, 3072 x 768, real activations", "d = 6, K = 4096")
    against_gemm(problem)
    against_faiss(problem)
    if not harness.QUICK:
        other_dimensions()
    harness.finish()


if __name__ == "__main__":
    main()
