"""The cells: a workload, a number of threads, and the work inside and outside the lock."""

from dataclasses import dataclass

MUTEX_KINDS = ("recursive", "errorcheck")
# `unthreaded` and the kinds are the mutex workload: in a process that never starts a thread, and
# on a mutex of that kind.
WORKLOADS = ("mutex", "victim", "queue", "read", "unthreaded", *MUTEX_KINDS)


@dataclass(frozen=True)
class Cell:
    workload: str
    threads: int
    inside_ns: int = 0
    outside_ns: int = 0

    @property
    def name(self) -> str:
        times = f"{_duration(self.inside_ns)}-{_duration(self.outside_ns)}"
        return f"{self.workload}-{self.threads}-{times}"

    @property
    def is_latency(self) -> bool:
        return self.workload == "victim"

    @property
    def metric(self) -> str:
        return "p99_ms" if self.is_latency else "mops"


def _duration(ns: int) -> str:
    if ns == 0:
        return "0"
    return f"{ns // 1000}us" if ns % 1000 == 0 else f"{ns}ns"


def parse_cell(text: str) -> Cell:
    workload, *numbers = text.split(":")
    if len(numbers) != 3 or not all(number.isdecimal() for number in numbers):
        raise ValueError("expected WORKLOAD:THREADS:INSIDE_NS:OUTSIDE_NS")
    if workload not in WORKLOADS:
        raise ValueError(f"the workload must be one of {', '.join(WORKLOADS)}")
    cell = Cell(workload, *map(int, numbers))
    fewest = 2 if workload in ("victim", "queue") else 1
    most = 1 if workload == "unthreaded" else 10_000
    if not fewest <= cell.threads <= most:
        raise ValueError(f"{workload} takes from {fewest} to {most} threads")
    if max(cell.inside_ns, cell.outside_ns) > 100_000_000:
        raise ValueError("work lasts at most 100 ms")
    return cell


GRID = (
    Cell("mutex", 1),
    Cell("mutex", 2),
    Cell("mutex", 8),
    Cell("mutex", 32),
    Cell("mutex", 2, 100, 100),
    Cell("mutex", 8, 100, 100),
    Cell("mutex", 2, 100, 1000),
    Cell("mutex", 8, 100, 1000),
    Cell("mutex", 8, 1000, 1000),
    Cell("mutex", 8, 20_000),
    Cell("queue", 2),
    Cell("queue", 8),
    Cell("read", 2),
    Cell("read", 8),
    Cell("victim", 2, 100_000),
    Cell("victim", 4, 10_000),
)
BESIDE_GRID = (Cell("unthreaded", 1), *(Cell(kind, n) for kind in MUTEX_KINDS for n in (1, 8)))
DEMO = (
    Cell("mutex", 1),
    Cell("mutex", 8),
    Cell("mutex", 8, 100, 100),
    Cell("queue", 8),
    Cell("read", 8),
    Cell("victim", 2, 100_000),
)
