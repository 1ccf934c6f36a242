"""`--refine` and `distill` against llama-quantize, by mean KL divergence, worst window and attention sink.

Both sides calibrate on the first windows of 512 tokens of one text. The peer's imatrix is what
`nowag stats --precision int8` gives for those windows. `llama-perplexity --kl-divergence` scores every file,
and a NoWag-VQ or 2:4 store through a dense export.

  NOWAG_BENCH_CASES     of q2k-32, q2k-more (distilled on other windows), q2k-256, q2k-quarter (of its windows
                        followed), vq, 2-4 and 3b, with commas between them (default: all but 3b)
  NOWAG_BENCH_STEPS     of peer, compress, distill, score and sinks, likewise (default: all)
  NOWAG_BENCH_WORK      a folder that keeps our stores, CASE and CASE-distilled, and their scores. A finished
                        store is used as it is, and an unfinished one is resumed
  NOWAG_BENCH_STORES    stores to score in place of one case's own: REFINED, REFINED,DISTILLED or ,DISTILLED
  NOWAG_BENCH_MODEL     a folder, or a name to download, in place of each case's model
  NOWAG_BENCH_SAMPLES   windows to calibrate on, in place of each case's
  NOWAG_BENCH_WINDOWS   windows to score on, each by its second half (default: 24)
  NOWAG_BENCH_SEED      of our refining, which moves a divergence by a few percent (default: 0)
  NOWAG_BENCH_THREADS   of every program (default: 2)
  NOWAG_BENCH_CALIB     the calibration text (default: C4, from ../shared)
  NOWAG_BENCH_TEXT      the plain text to score (default: WikiText-2, from ../shared)
"""

import functools
import os
import statistics
import sys
from pathlib import Path
from typing import NamedTuple

import harness
import sinks
from peer import (
    CALIB,
    LENGTH,
    TEXT,
    THREADS,
    Peer,
    Score,
    chosen,
    digest,
    find_model,
    is_finished,
    kept_score,
    make_store,
    manifest,
    nowag,
    tables_in,
)

GRANITE, SMOLLM3 = "ibm-granite/granite-4.0-350m", "HuggingFaceTB/SmolLM3-3B"
PURE = ("--pure", *tables_in("bf16"))  # our tables stay exact too
USUAL_DISTILLING = ("--pick=random", "--samples=128")  # the command's defaults


class Rival(NamedTuple):
    mix: str
    options: tuple[str, ...] = ()
    most: float | None = None  # of its divergence, for our distilled store

    def __str__(self) -> str:
        return f"{'pure' if self.options else 'usual'} {self.mix}"


class Case(NamedTuple):
    model: str
    samples: int
    options: tuple[str, ...]
    rivals: tuple[Rival, ...]
    is_gguf: bool  # so it has the first rival's types, and no more bytes
    most_distilled: float = 1  # of the refined store's divergence
    refined_by: str = ""  # another case, whose refined store it takes
    distilling: tuple[str, ...] = ()  # options that win over the calibration's


ALL_CASES = {
    "q2k-32": Case(GRANITE, 32, ("--type", "Q2_K"), (Rival("Q2_K", PURE, 0.55),), True, 0.85),
    "q2k-more": Case(GRANITE, 32, ("--type", "Q2_K"), (), True, 0.85, "q2k-32", USUAL_DISTILLING),
    "q2k-256": Case(GRANITE, 256, ("--type", "Q2_K"), (Rival("Q2_K", PURE, 0.45),), True, 0.85),
    "q2k-quarter": Case(GRANITE, 128, ("--type", "Q2_K", "--refine-samples=32"), (), True),
    "vq": Case(
        GRANITE,
        256,
        ("--dim", "6"),
        (Rival("IQ2_XS", PURE, 0.2), Rival("IQ2_XS")),
        False,
        distilling=USUAL_DISTILLING,
    ),
    "2-4": Case(GRANITE, 32, ("--method", "prune", "--sparsity", "2:4"), (), False),
    "3b": Case(
        SMOLLM3,
        128,
        ("--mix", "Q2_K"),
        (Rival("Q2_K", (), 0.55),),
        True,
        distilling=("--pick=random", "--samples=32", "--epochs=1"),
    ),
}
ALL_STEPS = ["peer", "compress", "distill", "score", "sinks"]
CASES = chosen("NOWAG_BENCH_CASES", list(ALL_CASES), list(ALL_CASES)[: 1 if harness.QUICK else -1])
STORES = os.environ.get("NOWAG_BENCH_STORES", "")
STEPS = chosen("NOWAG_BENCH_STEPS", ALL_STEPS, ["score", "sinks"] if STORES else ALL_STEPS)
WORK = Path(os.environ.get("NOWAG_BENCH_WORK", harness.SCRATCH / f"quality-{harness.TIER}"))
WINDOWS = int(os.environ.get("NOWAG_BENCH_WINDOWS", 4 if harness.QUICK else 24))
SEED = int(os.environ.get("NOWAG_BENCH_SEED", 0))


class Trial:
    def __init__(self, name: str) -> None:
        self.name, self.case = name, ALL_CASES[name]
        self.model = find_model(os.environ.get("NOWAG_BENCH_MODEL", self.case.model))
        self.samples = int(os.environ.get("NOWAG_BENCH_SAMPLES", self.case.samples))
        self.calibration = ["--calib", CALIB, "--samples", self.samples, "--seq-len", LENGTH]
        self.calibration += ["--pick", "first", "--precision", "int8"]
        self.peer = Peer(self.model, WINDOWS)
        paths = (
            STORES.split(",")
            if STORES
            else [WORK / (self.case.refined_by or name), WORK / f"{name}-distilled"]
        )
        self.stores = {
            kind: Path(path) for kind, path in zip(("refined", "distilled"), paths, strict=False) if path
        }

    @functools.cached_property
    def theirs(self) -> dict[Rival, Score]:
        name = f"stats-{digest(CALIB.read_text(), self.samples)}.gguf"
        scores = {}
        for rival in self.case.rivals:
            imatrix = self.peer.kept(name, lambda out: nowag("stats", self.model, out, *self.calibration))
            scores[rival] = self.peer.result(imatrix, rival.mix, rival.options)
            self.describe(f"llama-quantize, {rival}", scores[rival], True)
        return scores

    @functools.cached_property
    def probe(self) -> sinks.Probe:
        return sinks.Probe(self.model, TEXT, THREADS)

    def describe(self, label: str, score: Score, has_size: bool) -> None:
        windows = f"median window {statistics.median(score.windows):.4f}, worst {max(score.windows):.4f}"
        harness.note(label, f"{score}, {windows}" + (f", {score.size:,} bytes" if has_size else ""))

    def score(self, store: Path) -> Score:
        def measure() -> Score:
            file = harness.SCRATCH / "ours.gguf"
            nowag("export", store, file, *([] if self.case.is_gguf else self.peer.dense_type))
            score = self.peer.score(file)
            file.unlink()
            return score

        return kept_score(WORK / "scores" / f"{digest(manifest(store), self.peer.key)}.json", measure)

    def judge(self, kind: str, store: Path) -> Score:
        theirs, ours = self.theirs, self.score(store)
        self.describe(kind, ours, self.case.is_gguf)
        for rival, score in theirs.items():
            label, ratio = f"{kind}, over the {rival}", ours.mean / score.mean
            if kind == "distilled" and rival.most:
                harness.limit(label, ratio, rival.most, "x")
            else:
                harness.note(label, f"{ratio:.3f}x")
        if self.case.is_gguf and theirs:
            rival = self.case.rivals[0]
            harness.check(f"{kind}: a file no larger than the peer's", ours.size <= theirs[rival].size)
            if rival.options:
                harness.check(f"{kind}: the same tensor types", ours.types == theirs[rival].types)
        harness.limit(f"{kind}: the worst window over the median", ours.worst_over_median(), 2, "x")
        if "sinks" in STEPS:
            self.probe.check(kind, store)
        return ours

    def run(self) -> dict[str, Score]:
        harness.note(self.name, f"{self.samples} and {WINDOWS} windows of {LENGTH}")
        if "peer" in STEPS:
            _ = self.theirs
        if "compress" in STEPS:
            options = [*self.case.options, "--refine", "--seed", SEED, *self.calibration]
            make_store("compress", self.model, self.stores["refined"], *options)
        if "distill" in STEPS:
            options = ["--dense", self.model, *self.calibration, *self.case.distilling]
            make_store("distill", self.stores["refined"], self.stores["distilled"], *options)
        if "score" not in STEPS:
            return {}
        finished = {kind: store for kind, store in self.stores.items() if is_finished(store)}
        for kind in self.stores.keys() - finished.keys():
            harness.check(f"{kind}: a finished store", False, str(self.stores[kind]))
        scores = {kind: self.judge(kind, store) for kind, store in finished.items()}
        if len(scores) == 2:
            ratio, most = scores["distilled"].mean / scores["refined"].mean, self.case.most_distilled
            harness.check("distilled, over refined", ratio < most, f"{ratio:.3f}x, under {most:g}x")
        return scores


if __name__ == "__main__":
    if STORES and (len(CASES) > 1 or set(STEPS) - {"peer", "score", "sinks"}):
        sys.exit("NOWAG_BENCH_STORES is for scoring, in the one case that NOWAG_BENCH_CASES names")
    WORK.mkdir(parents=True, exist_ok=True)
    refined = {name: Trial(name).run().get("refined") for name in CASES}
    fewer, more = refined.get("q2k-32"), refined.get("q2k-256")
    if fewer and more:
        harness.check(
            "refined: 256 windows beat 32", more.mean < fewer.mean, f"{more.mean / fewer.mean:.3f}x"
        )
    harness.finish()
