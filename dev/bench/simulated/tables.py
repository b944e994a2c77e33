"""The tables of simulated cases."""

from collections.abc import Mapping, Sequence

from ..markdown import figure, table
from .simulator import Figures, Results

FIGURES = {"mops": "Mops/s", "cpus": "busy cores", "longest_ms": "longest wait in ms"}
DETAILS = {"transfers": "cache-line transfers", "calls": "system calls", "sleeps": "sleeps"}


def _entry(figures: Figures, metrics: Sequence[str]) -> str:
    mark = "* " * (figures["share_run"] < 1)
    return mark + " / ".join(f"{figure(figures[name]):>7}" for name in metrics)


def rate_text(figures: Figures) -> str:
    return f"{figure(figures['mops'])} ({figures['cpus']:.1f})"


def of_cases(results: Results, metrics: Mapping[str, str]) -> str:
    locks = list(dict.fromkeys(lock for figures in results.values() for lock in figures))
    rows = [
        [f"{case.workload.name}, " * case.is_drawn + case.machine]
        + [str(case.cores), str(case.threads)]
        + [_entry(figures[lock], list(metrics)) if lock in figures else "" for lock in locks]
        for case, figures in results.items()
    ]
    each = ", for each operation" * (metrics is DETAILS)
    text = table(["machine", "cores", "threads", *locks], rows)
    note = "\n\n(*) Cut short by the limit on steps." * ("*" in text)
    return f"Simulated {' / '.join(metrics.values())}{each}.\n\n{text}{note}"
