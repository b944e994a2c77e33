"""The machine: what it is, and whether a hypervisor is moving its CPUs or taking them away."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from . import build
from .process import parse_report, run

T = TypeVar("T")

# Steal is the share of our CPUs' time that the hypervisor gives to other virtual machines.
STEAL_LIMIT = 0.05
PROBE_SECONDS = 0.3
MOVE_SECONDS = 0.05
# Steal is counted in ticks, and over fewer than this a single one would look like high steal.
FEWEST_TICKS = 50
# Near cores share a cache, and pass a cache line in about 50 ns. Far cores take 150 ns or more.
# A hypervisor moves virtual CPUs between the two, and the fastest lock can change with that.
FAR_NS = 100
DISTANCES = ("near", "far")


def describe() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    facts = {name.strip(): value.strip() for name, _, value in (it.partition(":") for it in lines)}
    # A virtual machine may give no more of a name than "AMD EPYC".
    family = f" (family {facts['cpu family']})" if "cpu family" in facts else ""
    return (
        f"{facts.get('model name', platform.machine())}{family}, "
        f"{len(os.sched_getaffinity(0))} of {os.cpu_count()} CPUs, "
        f"Linux {platform.release()}, {' '.join(platform.libc_ver())}"
    )


def has_one_distance() -> bool:
    """Among more than two CPUs, some pairs are near while others are far."""
    return len(os.sched_getaffinity(0)) == 2


def cache_line_ns() -> float:
    """How long it takes just now until one CPU sees what the other writes to a cache line."""
    return float(parse_report(run([build.host(), "line"], 60))["line_ns"])


def distance(line_ns: float) -> str:
    return DISTANCES[line_ns >= FAR_NS]


def _ticks() -> tuple[int, int]:
    """The stolen and the total ticks of the CPUs that this process may use."""
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    rows = (line.split() for line in Path("/proc/stat").read_text().splitlines())
    ticks = [[int(field) for field in row[1:9]] for row in rows if row and row[0] in ours]
    return sum(row[7] for row in ticks), sum(map(sum, ticks))


def _steal_since(before: tuple[int, int]) -> float:
    stolen, total = _ticks()
    return (stolen - before[0]) / max(total - before[1], FEWEST_TICKS)


def _probe() -> float:
    """Steal shows only on a busy CPU, so this keeps all of ours busy for a moment."""
    spin = f"import time\nend = time.time() + {PROBE_SECONDS}\nwhile time.time() < end: pass"
    before = _ticks()
    spinners = [subprocess.Popen([sys.executable, "-Sc", spin]) for _ in os.sched_getaffinity(0)]
    for spinner in spinners:
        spinner.wait()
    return _steal_since(before)


class StealGuard:
    """Keeps measurements out of periods of high steal, and waits for the host to move the CPUs.

    A whole run spends at most `max_wait` seconds on each of the two.
    """

    def __init__(self, max_wait: float) -> None:
        self.max_wait = max_wait
        self.waited = 0.0
        self.waited_for_move = 0.0
        self.repeats = 0
        self.gave_up_at: float | None = None
        self.start = _ticks()

    def wait_for_quiet(self) -> bool:
        """Returns whether steal was high at first, and has now fallen."""
        was_noisy = False
        while self.gave_up_at is None:
            start = time.monotonic()
            steal = _probe()
            if steal < STEAL_LIMIT:
                return was_noisy
            was_noisy = True
            if self.waited >= self.max_wait:
                self.gave_up_at = steal
            else:
                if self.waited == 0:
                    notice = f"steal is {steal:.0%}; waiting up to {self.max_wait:g} s in all"
                    print(f"bench: {notice} (--max-wait)", file=sys.stderr)
                time.sleep(1)
                self.waited += time.monotonic() - start
        return False

    def wait_for_move(self) -> bool:
        """Waits for a moment. Returns False instead once `max_wait` is used up."""
        if self.waited_for_move >= self.max_wait:
            return False
        time.sleep(MOVE_SECONDS)
        self.waited_for_move += MOVE_SECONDS
        return True

    def undisturbed(self, measure: Callable[[], T]) -> T:
        """Measures again if steal was high meanwhile and a probe confirms it."""
        while True:
            before, start = _ticks(), time.monotonic()
            result = measure()
            took = time.monotonic() - start
            if _steal_since(before) < STEAL_LIMIT or not self.wait_for_quiet():
                return result
            self.repeats += 1
            self.waited += took

    def summary(self) -> str:
        spent = (
            f"{_steal_since(self.start):.1%} overall; "
            f"{self.waited:.0f} s went on waiting and on {self.repeats} repeats"
        )
        if self.gave_up_at is None:
            return f"Steal was under {STEAL_LIMIT:.0%} before every round ({spent})."
        return (
            f"**NOISY**: gave up waiting for steal under {STEAL_LIMIT:.0%}; it was "
            f"{self.gave_up_at:.0%} ({spent}). Treat the figures with care."
        )
