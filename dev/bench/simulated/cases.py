"""The simulated cases: each workload, on each machine, at each size."""

import argparse
import re
from collections.abc import Iterable, Iterator, Sequence
from random import Random

from ..groups import between
from .simulator import Case, Workload

MACHINES = ("one-socket", "two-sockets", "chiplets")
# The same, but a wake to an idle core takes twice as long. Only the mutex runs on them.
SLOW_MACHINES = tuple(f"{machine}-slow-wakes" for machine in MACHINES)
EVERY_MACHINE = MACHINES + SLOW_MACHINES
DRAWN, DRAWS = "mutex-drawn", 24
KINDS = ("mutex", "sem", "items", "rwlock", "queue", "broadcast", "barrier")
SYNTAX = "KIND-INSIDE-OUTSIDE[-Nlines][-1inN][-writers]"

WORKLOADS = (
    Workload("mutex", 0, 0, lines=0),
    Workload("mutex", 100, 1_000),
    Workload("mutex", 100, 10_000),
    Workload("mutex", 1_000, 10_000),
    Workload("mutex", 5_000, 20_000),
    Workload("mutex", 100, 2_000, lines=8),
    Workload("mutex", 0, 10_000, lines=64),
    Workload("sem", 100, 1_000),
    Workload("sem", 1_000, 10_000),
    Workload("items", 100, 1_000),
    Workload("rwlock", 100, 200),
    *(
        Workload("rwlock", 100, 200, write_one_in=one_in, prefers_writers=writers)
        for one_in in (10_000, 1_000, 100, 10)
        for writers in (False, True)
    ),
    Workload("queue", 100, 1_000),
    Workload("broadcast", 0, 1_000),
    Workload("barrier", 0, 1_000),
)

# Cores, and threads for each core.
_SIZES = {
    "mutex": [(cores, each) for each in (1, 4) for cores in (4, 16, 64, 128)],
    "rwlock": [(16, 1), (64, 1), (128, 1)],
}
_OTHER_SIZES = [(2, 1), (16, 1), (64, 1), (128, 1), (16, 4)]


def usual_runs(cases: Iterable[Case], locks: Sequence[str]) -> list[tuple[Case, str]]:
    """What runs if no lock is named. Random cases and slow wakes run only rlock and glibc."""

    def is_usual(case: Case, lock: str) -> bool:
        if case.is_drawn or case.machine in SLOW_MACHINES:
            return lock == "glibc" or is_rlock(lock)
        return not lock.startswith(("classic-", "folly-"))

    return [(case, lock) for case in cases for lock in locks if is_usual(case, lock)]


def is_rlock(lock: str) -> bool:
    """Whether it is rlock's lock, or an experimental variant whose name starts with `rlock`."""
    return lock.startswith("rlock") and not lock.startswith("rlock-call")


def parse_workload(name: str) -> Workload:
    """The inverse of `Workload.name`."""
    time = r"(\d{1,8})(ns|us)?"
    pattern = rf"({'|'.join(KINDS)})-{time}-{time}(?:-(\d+)lines)?(?:-1in(\d+))?(-writers)?"
    if not (match := re.fullmatch(pattern, name, re.ASCII)):
        raise argparse.ArgumentTypeError(f"expected {SYNTAX}, as in mutex-100ns-2us-8lines")
    kind, inside, inside_unit, outside, outside_unit, lines, one_in, writers = match.groups()
    if kind != "rwlock" and (one_in or writers):
        raise argparse.ArgumentTypeError("only a rwlock takes -1inN and -writers")
    return Workload(
        kind,
        int(inside) * (1000 if inside_unit == "us" else 1),
        int(outside) * (1000 if outside_unit == "us" else 1),
        int(lines or 1),
        int(one_in or 0),
        bool(writers),
    )


def cases(
    workload: Workload, machines: Sequence[str], cores: Sequence[int], per_core: Sequence[int]
) -> Iterator[Case]:
    """An empty `cores` or `per_core` leaves that choice to the workload."""
    sizes = _SIZES.get(workload.kind, _OTHER_SIZES)
    if cores or per_core:
        cores = cores or sorted({count for count, _ in sizes})
        per_core = per_core or sorted({each for _, each in sizes})
        sizes = [(count, each) for each in per_core for count in cores]
    for machine in machines:
        if workload.kind == "mutex" or machine not in SLOW_MACHINES:
            yield from (Case(workload, machine, count, count * each) for count, each in sizes)


def draw_cases(seed: int, count: int, machines: Sequence[str]) -> Iterator[Case]:
    """Random cases of the mutex, on each machine in turn. Each also runs with slow wakes."""
    random = Random(seed)
    for index in range(count):
        inside, outside = between(random, 50, 5_000), between(random, 100, 20_000)
        workload = Workload("mutex", inside, outside, random.choice([1, between(random, 2, 64)]))
        cores = min(between(random, 4, 128), 128)
        threads = cores * random.choice([1, 4])
        for machine in EVERY_MACHINE[index % len(MACHINES) :: len(MACHINES)]:
            if machine in machines:
                yield Case(workload, machine, cores, threads, is_drawn=True)
