"""The speed targets of the cells, and the verdict on each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import geometric_mean

from .cells import GRID, MUTEX_KINDS, Cell
from .locks import OURS, PEERS
from .markdown import table
from .scores import Scores

THROUGHPUT_FLOOR = 0.9
WAIT_CEILING = 1.1


@dataclass(frozen=True)
class Target:
    case: str
    cells: Sequence[Cell]
    score: Callable[[Scores, Cell, str], float | None]
    bound: float
    at_most: bool = False
    as_mean: bool = False  # judge the geometric mean of the cells, not the worst of them
    locks: Sequence[str] = tuple(OURS)

    def met_by(self, value: float) -> bool:
        return value <= self.bound if self.at_most else value >= self.bound


_ONE = [Cell("mutex", 1)]
_THROUGHPUT = [cell for cell in GRID if not cell.is_latency]
_VICTIMS = [cell for cell in GRID if cell.is_latency]

TARGETS = (
    Target("one thread", _ONE, Scores.to_glibc, 1.5, locks=["rlock"]),
    Target("one thread", _ONE, Scores.to_best, 1.0, locks=["rlock"]),
    Target("one thread", _ONE, Scores.to_glibc, 1.1, locks=["preload"]),
    *(Target(f"{n} threads, empty", [Cell("mutex", n)], Scores.to_glibc, 2.0) for n in (8, 32)),
    Target("every throughput cell", _THROUGHPUT, Scores.to_best, THROUGHPUT_FLOOR),
    Target("geometric mean", _THROUGHPUT, Scores.to_best, 1.0, as_mean=True),
    Target("victim's p99 wait", _VICTIMS, Scores.to_best, WAIT_CEILING, at_most=True),
    Target("20 us holds", [Cell("mutex", 8, 20_000)], Scores.cores, 1.15, at_most=True),
    *(
        Target(f"{kind}, 1 and 8 threads", [Cell(kind, 1), Cell(kind, 8)], Scores.to_glibc, 1.0)
        for kind in MUTEX_KINDS
    ),
)
_UNITS: dict[object, str] = {
    Scores.to_glibc: "x glibc",
    Scores.to_best: "x best peer",
    Scores.cores: " cores busy",
}


def _judge(target: Target, lock: str, scores: Scores) -> list[str] | None:
    values = {
        cell.name: value
        for cell in target.cells
        if (value := target.score(scores, cell, lock)) is not None
    }
    if not values:
        return None
    notes = []
    if target.as_mean:
        result = geometric_mean(values.values())
    else:
        result = max(values.values()) if target.at_most else min(values.values())
        if len(target.cells) > 1:
            notes += [f"{name} {v:.3f}" for name, v in values.items() if not target.met_by(v)]

    gaps = []
    if len(values) < len(target.cells):
        gaps.append(f"only {len(values)} of {len(target.cells)} cells")
    if target.score is Scores.to_best:
        ran = [cell for cell in target.cells if cell.name in values]
        absent = [peer for peer in PEERS if any(scores.value(c, peer) is None for c in ran)]
        if absent:
            gaps.append(f"without {', '.join(absent)}")
    verdict = "met" if target.met_by(result) else "**MISSED**"
    bound = f"{'<=' if target.at_most else '>='} {target.bound}{_UNITS[target.score]}"
    verdict += " (partial)" if gaps else ""
    return [target.case, lock, bound, f"{result:.3f}", verdict, "; ".join(gaps + notes)]


def verdicts(scores: Scores) -> str:
    """A table of the targets that this run has figures for; empty if there is none."""
    rows = [row for t in TARGETS for lock in t.locks if (row := _judge(t, lock, scores))]
    header = ["case", "lock", "target", "figure", "verdict", "notes"]
    return table(header, rows, left=(0, 1, 2, 4, 5)) if rows else ""
