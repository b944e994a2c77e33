"""Each lock's simulated rate and CPU against the number of cores, for plotting."""

import csv
import io
from collections.abc import Mapping, Sequence

from .simulator import Case, Workload, simulate_all

FILE = "python/rlock/notebooks/simulated_curves.csv"

_COLUMNS = "workload machine lock cores threads simulated_mops simulated_busy_cores".split()
_MACHINE = "two-sockets"
_CORES = (2, 4, 8, 16, 32, 64, 128)
# Each workload, with its threads for each core.
_CURVES = (
    (Workload("mutex", 100, 1_000), 1),
    (Workload("mutex", 100, 1_000), 4),
    (Workload("rwlock", 100, 200, write_one_in=1_000), 1),
)
# `flag` does not exclude, and the other two work only for two threads.
_LEFT_OUT = ("classic-flag", "classic-dekker", "classic-peterson")


def as_csv(catalogue: Mapping[str, Sequence[str]], length: float = 1) -> str:
    runs = [
        (Case(workload, _MACHINE, cores, cores * each), lock)
        for workload, each in _CURVES
        for lock in catalogue[workload.kind]
        for cores in _CORES
        if lock not in _LEFT_OUT
    ]
    results = simulate_all(runs, length=length)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for case, lock in runs:
        figures = (f"{results[case][lock][name]:.3g}" for name in ("mops", "cpus"))
        writer.writerow([case.workload.name, _MACHINE, lock, case.cores, case.threads, *figures])
    return text.getvalue()
