"""What rlock's locks should reach on the simulated machines, and how far they are from it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import geometric_mean

from ..markdown import figure, table
from .cells import MACHINES, SLOW_MACHINES, is_subject
from .simulator import Cell, Results

Covers = Callable[[Cell], bool]

_METRICS = {"mops": "rate", "cpu_us": "CPU", "longest_ms": "longest wait"}


@dataclass(frozen=True)
class Target:
    """A bound on a quotient: at least this for a rate, and at most this for anything else."""

    text: str
    covers: Covers
    # None where the quotient is only shown.
    goal: float | None
    by_mean: bool = False
    metric: str = "mops"
    # The fastest of these in each cell is the one to beat.
    references: Sequence[str] = ("glibc",)
    scores: Callable[[str], bool] = is_subject

    def ratios(self, results: Results, lock: str, metric: str) -> dict[Cell, float]:
        found = {}
        for cell, locks in results.items():
            # An empty section would swamp a mean: it rewards running one thread alone.
            counts = not self.by_mean or cell.workload.inside_ns + cell.workload.outside_ns > 0
            if counts and self.covers(cell) and {lock, *self.references} <= locks.keys():
                best = max((locks[it] for it in self.references), key=lambda it: it["mops"])
                ours, theirs = locks[lock][metric], best[metric]
                found[cell] = 1 if ours == theirs else ours / theirs if theirs else math.inf
        return found

    def misses(self, ratio: float) -> bool:
        return self.goal is not None and (
            ratio < self.goal if self.metric == "mops" else ratio > self.goal
        )


def _mutex(machines: Sequence[str], is_drawn: bool = False) -> Covers:
    return lambda cell: (
        cell.workload.kind == "mutex"
        and cell.cores >= 4
        and cell.machine in machines
        and cell.is_drawn == is_drawn
    )


def _many_cores(kind: str) -> Covers:
    return lambda cell: (
        cell.workload.kind == kind
        and cell.threads == cell.cores >= 16
        and cell.machine in MACHINES
        and not cell.is_drawn
    )


def _crowd(kind: str) -> Covers:
    return lambda cell: cell.workload.kind == kind and cell.threads == 64


def _much_data(cell: Cell) -> bool:
    return _many_cores("mutex")(cell) and cell.cores == 64 and cell.workload.lines >= 8


def _of_mutex(text: str, covers: Covers) -> Iterator[Target]:
    yield Target(text, covers, 1.3, by_mean=True)
    yield Target(text, covers, 0.97)
    yield Target(text, covers, 0.8, by_mean=True, metric="cpu_us")
    yield Target(text, covers, 1, by_mean=True, metric="longest_ms")


def _targets() -> Iterator[Target]:
    for machine in MACHINES:
        yield from _of_mutex(f"mutex, {machine}", _mutex([machine]))
    yield Target("mutex, slow wakes", _mutex(SLOW_MACHINES), 0.95)
    yield from _of_mutex("mutex, drawn", _mutex(MACHINES, is_drawn=True))
    yield Target("mutex, drawn, slow wakes", _mutex(SLOW_MACHINES, is_drawn=True), 0.95)
    yield Target("mutex, two sockets and chiplets", _mutex(MACHINES[1:]), 1.6, by_mean=True)
    for other in ("mcs", "cohort"):
        text = "mutex, 16 to 128 threads on as many cores"
        yield Target(text, _many_cores("mutex"), None, by_mean=True, references=[other])
    for text, covers, goal, by_mean in (
        ("call", _mutex(MACHINES), 0.95, False),
        ("call, 8 to 64 lines, 64 cores", _much_data, 2, True),
    ):
        yield Target(text, covers, goal, by_mean, references=["rlock"], scores="rlock-call".__eq__)
    yield Target("sem_t", lambda cell: cell.workload.kind in ("sem", "items"), 0.97)
    rwlock = "rwlock, 16 to 128 cores"
    yield Target(rwlock, _many_cores("rwlock"), 0.85, references=["bravo", "counting"])
    for kind in ("barrier", "broadcast"):
        yield Target(f"{kind}, 64 threads", _crowd(kind), 0.97)


def _mean(ratios: Iterable[float]) -> float:
    ratios = list(ratios)
    return geometric_mean(ratios) if min(ratios) else 0


def _row(target: Target, lock: str, results: Results) -> list[str]:
    ratios = target.ratios(results, lock, target.metric)
    is_rate = target.metric == "mops"
    worst, mean = (min if is_rate else max)(ratios, key=ratios.__getitem__), _mean(ratios.values())
    goal = f"{'mean' if target.by_mean else 'each'} {_METRICS[target.metric]}"
    if target.goal is None:
        verdict = ""
    else:
        goal += f" {'≥' if is_rate else '≤'} {target.goal}"
        if target.by_mean:
            verdict = "MISSED" if target.misses(mean) else "met"
        elif misses := sum(map(target.misses, ratios.values())):
            verdict = f"MISSED in {misses} of {len(ratios)}"
        else:
            verdict = f"met in {len(ratios)}"
    cpu = figure(_mean(target.ratios(results, lock, "cpu_us").values())) if is_rate else ""
    figures = [figure(mean), cpu, figure(ratios[worst])]
    return [target.text, lock, " or ".join(target.references), goal, *figures, verdict, str(worst)]


def summary(results: Results, draw_seed: int) -> str:
    """Judges only the cells that ran, and names each target that had none."""
    locks = dict.fromkeys(lock for figures in results.values() for lock in figures)
    rows: list[list[str]] = []
    unjudged: dict[str, bool] = {}
    for target in _targets():
        scored = [it for it in filter(target.scores, locks) if target.ratios(results, it, "mops")]
        rows += [_row(target, lock, results) for lock in scored]
        unjudged[target.text] = unjudged.get(target.text, True) and not scored
    header = ["simulated", "lock", "against", "goal", "mean", "at CPU", "worst", ""]
    paragraphs = [table([*header, "the worst cell"], rows, left=(0, 1, 2, 3, 7, 8))] * bool(rows)
    if any(cell.is_drawn for cell in results):
        paragraphs += [f"The drawn cells are those of `--draw-seed {draw_seed}`."]
    if not_run := [text for text, is_unjudged in unjudged.items() if is_unjudged]:
        paragraphs += [f"Not run: {'; '.join(not_run)}."]
    return "\n\n".join(paragraphs)
