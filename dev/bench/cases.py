"""A case: a workload, a number of threads, and the work inside and outside the lock."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Workload:
    native: str  # its name in native/workloads.c
    group: str
    needs: str = "mutex"  # of a lock; see `Lock.offers`
    fewest_threads: int = 1
    size: int = 0  # cache lines, permits or the percentage of reads


WORKLOADS = {
    **{name: Workload(name, "work") for name in ("mutex", "random", "skewed", "hash", "lru")},
    "lines": Workload("list", "work", size=8),
    "unthreaded": Workload("mutex", "empty"),
    "victim": Workload("victim", "victim", fewest_threads=2),
    "tail": Workload("tail", "longest"),
    "burst": Workload("burst", "bursts"),
    "pool": Workload("pool", "pools", "cond", 2),
    "waiters": Workload("waiters", "waiters", "many_waiters", 2),
    "queue": Workload("queue", "queues", "cond", 2),
    "unlock": Workload("unlock", "crowded"),
    "read": Workload("read", "rwlock", "rwlock", size=99),
    "barrier": Workload("barrier", "barrier", "barrier", 2),
    "broadcast": Workload("broadcast", "barrier", "cond", 2),
    "sem": Workload("mutex", "sem-c11", "sem"),
    "handoff": Workload("permits", "sem-c11", "sem", 2, size=1),
    "items": Workload("permits", "sem-c11", "sem", 2, size=16),
    "mtx": Workload("mutex", "sem-c11", "c11"),
    "cnd": Workload("queue", "sem-c11", "c11", 2),
    "call": Workload("mutex", "call"),
    **{name: Workload("mutex", "spinning", name) for name in ("spin", "small", "ticket")},
    **{name: Workload("mutex", "toolkit", "kinds") for name in ("recursive", "errorcheck")},
    **{name: Workload(name, "toolkit", "atomics") for name in ("add", "counter")},
}
WORKLOAD_NAMES = ", ".join(
    [*WORKLOADS, "list1 to list1024", "call1 to call1024", "read0 to read100"]
)
WORKLOADS |= {f"list{n}": Workload("list", "work", size=n) for n in range(1, 1025)}
WORKLOADS |= {f"call{n}": Workload("list", "call", size=n) for n in range(1, 1025)}
WORKLOADS |= {f"read{n}": Workload("read", "rwlock", "rwlock", size=n) for n in range(101)}
SETTINGS = ("one-cpu", "busy", "collide")
SYNTAX = "WORKLOAD:THREADS:INSIDE_NS:OUTSIDE_NS[:SETTING]"


@dataclass(frozen=True)
class Case:
    workload: str
    threads: int
    inside_ns: int = 0
    outside_ns: int = 0
    setting: str = ""

    @property
    def name(self) -> str:
        times = f"{_duration(self.inside_ns)}-{_duration(self.outside_ns)}"
        return "-".join(filter(None, [self.workload, str(self.threads), times, self.setting]))

    @property
    def group(self) -> str:
        group = WORKLOADS[self.workload].group
        if self.setting in ("one-cpu", "busy") and group in ("work", "queues", "rwlock"):
            return "crowded"
        has_data = self.workload not in ("mutex", "random", "skewed")
        return "empty" if not (has_data or self.inside_ns or self.outside_ns) else group

    @property
    def spans_cpus(self) -> bool:
        return self.threads > 1 and self.setting != "one-cpu"


def _duration(ns: int) -> str:
    if ns == 0:
        return "0"
    return f"{ns // 1000}us" if ns % 1000 == 0 else f"{ns}ns"


def parse_case(text: str) -> Case:
    workload, *fields = text.split(":")
    numbers, setting = fields[:3], fields[3:]
    if len(fields) not in (3, 4) or not all(number.isdecimal() for number in numbers):
        raise ValueError(f"expected {SYNTAX}")
    if workload not in WORKLOADS:
        raise ValueError(f"the workload must be one of {WORKLOAD_NAMES}")
    if setting and setting[0] not in SETTINGS:
        raise ValueError(f"the setting must be one of {', '.join(SETTINGS)}")
    threads, inside_ns, outside_ns = map(int, numbers)
    case = Case(workload, threads, inside_ns, outside_ns, *setting)
    fewest = WORKLOADS[workload].fewest_threads
    most = 1 if workload == "unthreaded" else 10_000
    if not fewest <= case.threads <= most:
        raise ValueError(f"{workload} takes from {fewest} to {most} threads")
    if max(case.inside_ns, case.outside_ns) > 100_000_000:
        raise ValueError("work lasts at most 100 ms")
    return case


def parse_name(name: str) -> Case:
    """The inverse of `Case.name`."""
    fields = name.split("-", 4)
    fields[2:4] = (re.sub("ns$", "", re.sub("us$", "000", time)) for time in fields[2:4])
    return parse_case(":".join(fields))


def sweep(cpus: int) -> list[Case]:
    """Thread counts that double up to the number of CPUs, then twice and four times that."""
    counts = sorted({*(1 << power for power in range(cpus.bit_length())), cpus, 2 * cpus, 4 * cpus})
    shapes = [
        *(("mutex", 0, 0), ("mutex", 100, 100), ("mutex", 100, 10_000), ("skewed", 100, 100)),
        *(("list8", 0, 1000), ("read", 0, 0), ("read90", 200, 0), ("queue", 0, 0)),
    ]
    return [
        Case(workload, threads, inside_ns, outside_ns)
        for workload, inside_ns, outside_ns in shapes
        for threads in counts
        if threads >= WORKLOADS[workload].fewest_threads
    ]
