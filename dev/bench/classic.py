"""The `classic` section: the tables of docs/reference/algorithms.md that have rlock's mutex."""

import json
from functools import partial

from . import build
from .locks import Sample
from .markdown import figure, table
from .process import run as run_command
from .rounds import take_rounds
from .section import Options, Report, Results

ROUNDS = 3
THREADS = (1, 2, 8)
RATE_LOCKS = ("two-phase", "go", "rlock", "pthread")
WAIT_LOCKS = ("futex-3state", "go", "rlock", "pthread")
WAIT_ROW = "classic-waits"
METRICS = ("throughput", "wait_p50_ns", "wait_max_ns")


def _rate_row(threads: int) -> str:
    return f"classic-rate-{threads}"


def _sample(lock: str, arguments: str, seconds: float) -> Sample:
    words = f"bench --json -a {lock} {arguments} --time {max(round(seconds * 1000), 1)}ms".split()
    [found] = json.loads(run_command([build.RLOCK, *words], seconds + 60))
    return {metric: found[metric] for metric in METRICS if found[metric] is not None}


def _median(results: Results, row: str, lock: str, metric: str, unit: float) -> str:
    value = results.median(row, lock, metric)
    return "-" if value is None else figure(value / unit)


def rates(results: Results) -> str:
    rows = [
        [f"`{lock}`", *(_median(results, _rate_row(n), lock, "throughput", 1e6) for n in THREADS)]
        for lock in RATE_LOCKS
    ]
    return table(["million acquires/s, by threads", *map(str, THREADS)], rows)


def waits(results: Results) -> str:
    rows = [
        [f"`{lock}`", *(_median(results, WAIT_ROW, lock, metric, 1e3) for metric in METRICS[1:])]
        for lock in WAIT_LOCKS
    ]
    return table(["lock", "median wait, µs", "longest wait, µs"], rows)


def run(options: Options) -> Report | None:
    # Each row's locks, its arguments for `rlock bench`, and the seconds of one run.
    rows = {_rate_row(n): (RATE_LOCKS, f"-t {n}", 0.2) for n in THREADS}
    rows[WAIT_ROW] = (WAIT_LOCKS, "-w victim", 1)
    plan = {
        row: {it: partial(_sample, it, arguments, options.seconds or seconds) for it in locks}
        for row, (locks, arguments, seconds) in rows.items()
        if options.wants(row)
    }
    if not plan:
        return None
    try:
        build.need_built(build.RLOCK)
    except build.Missing as advice:
        return Report([], Results(), {"rlock": str(advice)})
    rounds = options.rounds or ROUNDS
    results = take_rounds(plan, rounds, options.guard)
    method = (
        f"Medians of {rounds} runs of `rlock bench`. The waits are those of a thread that seldom\n"
        "locks, beside one that relocks at once."
    )
    return Report([method, rates(results), waits(results)], results, {})
