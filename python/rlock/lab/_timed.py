"""The timed experiments: the catalogue's locks, on native threads."""

from collections.abc import Iterable
from typing import Any

from .. import _rlock
from ._progress import progress_bar
from ._results import Comparison, Race, Table

__all__ = ["algorithms", "compare", "race"]

# A bound on the memory that a mistyped `runs` can take.
_MOST_RUNS = 10_000


def algorithms() -> Table:
    """Return the catalogue: each lock's name, soundness, limit on threads, and summary."""
    return Table(_rlock.algorithms())


def compare(
    algorithms: str | Iterable[str] | None = None,
    threads: int | Iterable[int] | None = None,
    *,
    seconds: float | None = None,
    runs: int = 1,
    workload: str = "uniform",
    inside_ns: float | Iterable[float] | None = None,
    outside_ns: float | Iterable[float] | None = None,
    spin_ns: float | Iterable[float] | None = None,
    one_cpu: bool = False,
    progress: bool = True,
) -> Comparison:
    """Measure each algorithm at each thread count, as `rlock bench` does.

    algorithms: names from algorithms(). The default is all of them.
    threads: the default is one thread, one for each CPU, and four for each CPU; two with a victim.
    seconds: the length of each run. The default is 0.2, or 0.5 with a victim.
    runs: how often to repeat the whole comparison. Each run has its own rows, and a plot shows
        their median and range.
    workload: in "uniform", each thread works for `inside_ns` (20) under the lock, and then for
        `outside_ns` (80). In "victim", one thread sleeps for `outside_ns` between acquires while
        the others hold the lock for `inside_ns` (both 100,000) and take it again at once; only the
        victim's waits are reported.
    spin_ns: how long "two-phase" spins before it sleeps.
    one_cpu: keep every thread on one CPU.
    progress: show a bar once the experiment has taken a second, if tqdm is installed.

    `inside_ns`, `outside_ns` and `spin_ns` each take a list too, and every combination is measured.
    The table and the plot say if other work on the machine distorted a run; so does its `busy`.
    Ctrl-C ends the threads and raises KeyboardInterrupt.
    """
    if not 1 <= runs <= _MOST_RUNS:
        raise ValueError(f"runs must be from 1 to {_MOST_RUNS}")
    names, counts = _listed(algorithms), _listed(threads)
    steps = [_seconds(times) for times in (inside_ns, outside_ns, spin_ns)]
    with progress_bar(progress) as on_progress:
        rows = _rlock.compare(names, counts, workload, (seconds, runs), steps, one_cpu, on_progress)
    return Comparison(rows)


def race(
    methods: str | Iterable[str] | None = None,
    threads: int = 4,
    *,
    adds: int = 1_000_000,
    time_limit: float = 10.0,
    preempt: bool = True,
    one_cpu: bool = False,
    progress: bool = True,
) -> Race:
    """Have each thread add 1 to one counter `adds` times, and count the updates that were lost.

    methods: "plain" (a load, then a store), "atomic", "cas-loop", or the name of an algorithm for
        a plain add under that lock. The default is plain, flag, rlock, atomic and cas-loop.
    time_limit: a method that has not finished after this many seconds stops there.
    preempt: stop each thread between the load and the store of its first add until all have begun
        theirs, as a preemption could. Every method gets this treatment, and "plain" then always
        loses updates. With False, that depends on the scheduler.

    `one_cpu`, `progress` and Ctrl-C are as for compare().
    """
    with progress_bar(progress) as on_progress:
        rows = _rlock.race(
            _listed(methods), threads, adds, time_limit, one_cpu, preempt, on_progress
        )
    return Race(rows)


def _listed(given: object) -> list[Any] | None:
    """One value or several, as a list."""
    if given is None:
        return None
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _seconds(nanoseconds: float | Iterable[float] | None) -> list[float] | None:
    times = _listed(nanoseconds)
    return None if times is None else [time / 1e9 for time in times]
