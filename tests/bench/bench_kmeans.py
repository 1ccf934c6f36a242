"""K-means on a whole matrix, seeding and the last assignment included, on one core."""

import statistics

import harness
import numpy as np
from clustering import GemmPeer, Problem, faiss_seconds_to_reach, gpt2_problem

SIDE = 1024 if harness.QUICK else 4096
ROUNDS = 1 if harness.QUICK else 2
PEER_GROUPS = 32
PAPER_ITERATIONS = 100
MOST_FAISS_ITERATIONS = 20 if harness.QUICK else 150


def synthetic(rows: int, columns: int) -> Problem:
    """Heavy tails, and activations that span orders of magnitude, as in a trained model."""
    random = np.random.default_rng(0)
    matrix = random.standard_t(5, (rows, columns)).astype(np.float32)
    return Problem(matrix, random.lognormal(0, 1, columns).astype(np.float32), 6, 4096)


def paper_loss(name: str, problem: Problem) -> float:
    """Measured on the first tier of a run and kept for the next, as tiers differ in rounding at most."""
    path = harness.SCRATCH / f"paper-loss-{name}"
    if not path.exists():
        harness.note(f"{name}: paper schedule", f"{problem.fit(paper=True):.1f} s")
        path.write_text(repr(problem.loss()))
    return float(path.read_text())


def compare_loss(name: str, problem: Problem) -> None:
    fast = problem.loss()
    paper = paper_loss(name, problem)
    harness.note(f"{name}: loss", f"fast {fast:.5f}, paper {paper:.5f}")
    harness.limit(f"{name}: loss above the paper schedule's", 100 * (fast / paper - 1), 0.2, "%")


def whole_matrix() -> None:
    name, problem = f"{SIDE} x {SIDE}", synthetic(SIDE, SIDE)
    problem.fit(iterations=0)
    peer = GemmPeer(problem, PEER_GROUPS)
    costs = harness.alternate(
        {"ours": problem.fit, "gemm": lambda: PAPER_ITERATIONS * peer.iteration_seconds()}, ROUNDS
    )
    harness.note(f"{name}: fast schedule", harness.spread(costs["ours"], " s"))
    harness.ratio(
        "against 100 iterations of GEMM + argmin", costs["ours"], costs["gemm"], {"avx512": 75, "avx2": 50}
    )
    compare_loss(name, problem)


def real_matrix() -> None:
    problem = gpt2_problem(6, 4096)
    harness.note("GPT-2: fast schedule", f"{problem.fit():.1f} s")
    compare_loss("GPT-2", problem)


def against_faiss() -> None:
    """faiss has no column weights, so neither side gets them. It runs until its loss is as low as ours."""
    problem = gpt2_problem(6, 4096)
    problem.weights[:] = 1
    ours = problem.fit()
    seconds, iterations, loss = faiss_seconds_to_reach(problem, problem.loss(), MOST_FAISS_ITERATIONS)
    harness.note("GPT-2, unweighted: ours", f"loss {problem.loss():.5f} in {ours:.1f} s")
    harness.note("GPT-2, unweighted: faiss", f"loss {loss:.5f} in {seconds:.1f} s, {iterations} iterations")
    label = "against faiss to the same loss" + (
        "" if loss <= problem.loss() else ", which it has not reached"
    )
    harness.ratio(label, [ours], [seconds], {"avx512": 20, "avx2": 15})


def growth() -> None:
    problems = {rows: synthetic(rows, SIDE // 8) for rows in (2048, 20480)}
    small, large = harness.alternate({rows: problem.fit for rows, problem in problems.items()}, 1).values()
    harness.limit("time at ten times the rows", statistics.median(large) / statistics.median(small), 11, "x")


if __name__ == "__main__":
    whole_matrix()
    real_matrix()
    against_faiss()
    growth()
    harness.finish()
