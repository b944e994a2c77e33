"""Sums up the simulated cases: rlock's figures as multiples of a reference lock's."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import geometric_mean

from ..markdown import ratio, table
from .cases import MACHINES, SLOW_MACHINES, is_rlock
from .simulator import Case, Results

Covers = Callable[[Case], bool]


@dataclass(frozen=True)
class Comparison:
    """A row of the summary, for each lock that `is_subject` accepts."""

    title: str
    covers: Covers
    # In each case, the fastest of these is the one compared with.
    references: Sequence[str] = ("glibc",)
    is_subject: Callable[[str], bool] = is_rlock

    def ratios(self, results: Results, lock: str, metric: str) -> dict[Case, float]:
        found = {}
        for case, locks in results.items():
            if self.covers(case) and {lock, *self.references} <= locks.keys():
                best = max((locks[it] for it in self.references), key=lambda it: it["mops"])
                ours, theirs = locks[lock][metric], best[metric]
                found[case] = 1 if ours == theirs else ours / theirs if theirs else math.inf
        return found


def _mutex(machines: Sequence[str], is_drawn: bool = False) -> Covers:
    return lambda case: (
        case.workload.kind == "mutex" and case.machine in machines and case.is_drawn == is_drawn
    )


def _many_cores(kind: str) -> Covers:
    return lambda case: (
        case.workload.kind == kind
        and case.threads == case.cores >= 16
        and case.machine in MACHINES
        and not case.is_drawn
    )


def _64_threads(kind: str) -> Covers:
    return lambda case: case.workload.kind == kind and case.threads == 64


def _much_data(case: Case) -> bool:
    return _many_cores("mutex")(case) and case.cores == 64 and case.workload.lines >= 8


_is_call = "rlock-call".__eq__
COMPARISONS = (
    *(Comparison(f"mutex, {machine}", _mutex([machine])) for machine in MACHINES),
    Comparison("mutex, slow wakes", _mutex(SLOW_MACHINES)),
    Comparison("mutex, random cases", _mutex(MACHINES, is_drawn=True)),
    Comparison("mutex, random cases, slow wakes", _mutex(SLOW_MACHINES, is_drawn=True)),
    Comparison("mutex, 16 to 128 cores", _many_cores("mutex"), ["mcs"]),
    Comparison("mutex, 16 to 128 cores", _many_cores("mutex"), ["cohort"]),
    Comparison("mutex", _mutex(MACHINES), ["rlock"], _is_call),
    Comparison("mutex, 8 to 64 cache lines, 64 cores", _much_data, ["rlock"], _is_call),
    Comparison("sem_t", lambda case: case.workload.kind in ("sem", "items")),
    Comparison("rwlock, 16 to 128 cores", _many_cores("rwlock"), ["bravo", "counting"]),
    Comparison("barrier, 64 threads", _64_threads("barrier")),
    Comparison("broadcast, 64 threads", _64_threads("broadcast")),
)


def _mean(ratios: Iterable[tuple[Case, float]]) -> float | None:
    """Leaves out the cases with no work, which reward a lock for running one thread alone."""
    counted = [it for case, it in ratios if case.workload.inside_ns or case.workload.outside_ns]
    return None if not counted else geometric_mean(counted) if min(counted) else 0


def _row(comparison: Comparison, lock: str, results: Results) -> list[str]:
    rates, cpus, waits = (
        comparison.ratios(results, lock, metric) for metric in ("mops", "cpu_us", "longest_ms")
    )
    worst = min(rates, key=rates.__getitem__)
    means = (ratio(_mean(it.items())) for it in (rates, cpus, waits))
    against = " or ".join(comparison.references)
    return [comparison.title, lock, against, *means, f"{ratio(rates[worst])} {worst}"]


def of_results(results: Results) -> str:
    """Has a row only for the comparisons whose cases ran."""
    locks = dict.fromkeys(lock for figures in results.values() for lock in figures)
    rows = [
        _row(comparison, lock, results)
        for comparison in COMPARISONS
        for lock in filter(comparison.is_subject, locks)
        if comparison.ratios(results, lock, "mops")
    ]
    header = ["simulated", "lock", "against", "rate", "CPU", "longest wait", "the worst rate"]
    return table(header, rows, left=(0, 1, 2, 6))


def seed_note(draw_seed: int) -> str:
    return f"The random cases are those of `--draw-seed {draw_seed}`."
