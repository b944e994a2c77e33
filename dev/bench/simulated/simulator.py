"""Builds `dev/sim`, and runs one lock in one case on it."""

import math
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from ..process import RunError, parse_report, run

ROOT = Path(__file__).resolve().parents[3]
BINARY = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "sim" / "rlock-sim"

# A run ends early after this many simulated accesses and pauses. Only a rwlock's parallel readers
# should reach the limit: longest waits can be compared only between runs of the same length.
STEPS = 60_000_000
READERS_STEPS = 4_000_000
# In simulated time. Threads that share cores need many time slices.
MICROS = 20_000
SHARED_CORES_MICROS = 60_000

# `mops`, `longest_ms` and `cpus`. For each operation: `cpu_us`, `transfers`, `calls`, `sleeps` and
# `switches`.
Figures = dict[str, float]


@dataclass(frozen=True)
class Workload:
    kind: str
    inside_ns: int = 0
    outside_ns: int = 0
    lines: int = 1
    write_one_in: int = 0
    prefers_writers: bool = False

    @property
    def name(self) -> str:
        words = [self.kind, _duration(self.inside_ns), _duration(self.outside_ns)]
        words += [f"{self.lines}lines"] * (self.lines != 1)
        words += [f"1in{self.write_one_in}"] * (self.write_one_in != 0)
        return "-".join(words + ["writers"] * self.prefers_writers)


def _duration(ns: int) -> str:
    return "0" if ns == 0 else f"{ns // 1000}us" if ns % 1000 == 0 else f"{ns}ns"


@dataclass(frozen=True)
class Case:
    workload: Workload
    machine: str
    cores: int
    threads: int
    # Replacements for the machine's costs: each name, and its nanoseconds.
    costs: tuple[tuple[str, float], ...] = ()
    is_drawn: bool = False

    def __str__(self) -> str:
        return f"{self.workload.name}, {self.machine}, {self.threads} on {self.cores}"


Results = dict[Case, dict[str, Figures]]


def build() -> dict[str, list[str]]:
    """Returns the locks that each kind of workload can run."""
    run(["make", "-C", ROOT, "simulator"], timeout=900)
    locks: dict[str, list[str]] = {}
    for line in run([BINARY, "list"], timeout=60).splitlines():
        kind, lock = line.split()
        if not lock.startswith("test-"):
            locks.setdefault(kind, []).append(lock)
    return locks


def simulate(case: Case, lock: str, seed: int = 1, length: float = 1) -> Figures:
    """`length` scales the run. A lock that breaks exclusion or hangs raises `RunError`."""
    workload = case.workload
    micros = SHARED_CORES_MICROS if case.threads > case.cores else MICROS
    steps = READERS_STEPS if workload.kind == "rwlock" and case.threads <= case.cores else STEPS
    settings: Mapping[str, object] = {
        "workload": workload.kind,
        "lock": lock,
        "machine": case.machine,
        "cores": case.cores,
        "threads": case.threads,
        **dict(case.costs),
        "inside": workload.inside_ns,
        "outside": workload.outside_ns,
        "lines": workload.lines,
        "write-one-in": workload.write_one_in,
        "prefer-writers": str(workload.prefers_writers).lower(),
        "seed": seed,
        "micros": round(micros * length),
        "steps": round(steps * length),
    }
    words = [f"{name}={value}" for name, value in settings.items()]
    try:
        output = run([BINARY, *words], timeout=300 * max(length, 1))
    except RunError as error:
        raise RunError(f"{error}\nTo repeat it: {BINARY} {' '.join(words)}") from None
    figures = {name: float(value) for name, value in parse_report(output).items()}
    return figures | {"cpu_us": figures["cpus"] / figures["mops"] if figures["mops"] else math.inf}


def simulate_all(runs: Iterable[tuple[Case, str]], seed: int = 1, length: float = 1) -> Results:
    """Uses every CPU, which changes no result."""
    runs = list(runs)
    results: Results = {}
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        outcomes = pool.map(lambda pair: simulate(pair[0], pair[1], seed, length), runs)
        for (case, lock), figures in zip(runs, outcomes, strict=True):
            results.setdefault(case, {})[lock] = figures
    return results
