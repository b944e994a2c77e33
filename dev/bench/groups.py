"""The groups of cases. Each has one main metric, and its own score."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random

from .cases import Case, parse_name

# What a sample can hold. More is better only for a rate.
RATE, CPU = "mops", "cpu_us"
METRICS = {
    RATE: "millions of operations a second (and the cores kept busy)",
    CPU: "CPU for each operation, in µs",
    "evenness": "Jain's index of the threads' operations; 1 is even",
    "switches_per_ms": "context switches a millisecond",
    "p50_ms": "the median {}, in ms",
    "p99_ms": "the p99 {}, in ms",
    "p999_ms": "the p99.9 {}, in ms",
    "max_ms": "the longest {}, in ms",
    "free_max_ms": "the longest that the lock stayed free while a thread waited, in ms",
    "timed_percent": "the percentage of the threads' time that is inside unlock",
}


@dataclass(frozen=True)
class Group:
    title: str
    cases: Sequence[Case]
    seconds: float = 0.04
    metric: str = RATE
    timed: str = "wait"  # what the metrics in ms measure
    details: Sequence[str] = ()  # further metrics, each of which gets a table
    draw: Callable[[Random], Case] | None = None  # makes a random case
    draws: int = 1
    # Whether near and far cores are reported apart; see `host.DISTANCES`. False where runs are
    # so long that the hypervisor often moves the CPUs during one.
    by_distance: bool = True


def _cases(names: str) -> list[Case]:
    return list(map(parse_name, names.split()))


def between(random: Random, low: int, high: int) -> int:
    """A log-uniform random number, rounded to two significant digits."""
    return round(float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.2g}"))


def _draw_work(random: Random) -> Case:
    lines = f"list{between(random, 4, 64)}"
    workload = random.choice(["mutex", "random", lines, lines, "hash", "lru"])
    inside, outside = between(random, 20, 3000), between(random, 50, 5000)
    return Case(workload, between(random, 2, 32), inside, outside)


def _draw_pool(random: Random) -> Case:
    job = between(random, 2000, 50_000)
    return Case("pool", random.randint(3, 17), job, job * random.randint(2, 8))


def _draw_read(random: Random) -> Case:
    work = [random.choice([0, between(random, 20, 2000)]) for _ in ("inside", "outside")]
    workload = f"read{101 - between(random, 1, 51)}"
    return Case(workload, between(random, 2, 32), work[0], work[1])


def _drawing(workload: str, *ranges: tuple[int, int]) -> Callable[[Random], Case]:
    """Draws from up to three ranges: the threads, the ns inside the lock, and the ns outside."""

    def draw(random: Random) -> Case:
        threads, inside, outside, *_ = [*(between(random, *it) for it in ranges), 0, 0]
        return Case(workload, threads, inside, outside)

    return draw


GROUPS = {
    "work": Group(
        "mutex, with work inside the lock",
        _cases("""
            mutex-2-100ns-100ns mutex-8-100ns-1us mutex-8-1us-1us random-16-10us-10us
            skewed-16-100ns-100ns list4-2-0-200ns list32-6-300ns-1us list64-2-0-500ns
            hash-4-0-200ns lru-8-0-500ns
        """),
        draw=_draw_work,
        draws=3,
    ),
    "empty": Group(
        "mutex, with no work at all",
        _cases("mutex-1-0-0 mutex-2-0-0 mutex-3-0-0 mutex-32-0-0 unthreaded-1-0-0"),
        details=("evenness",),
        draw=_drawing("mutex", (4, 24)),
    ),
    "victim": Group(
        "p99 wait of a thread that seldom locks",
        _cases("victim-2-100us-0 victim-4-10us-0"),
        seconds=0.12,
        metric="p99_ms",
        details=("max_ms", RATE),
        draw=_drawing("victim", (3, 16), (500, 50_000)),
    ),
    "longest": Group(
        "longest wait of any thread",
        _cases("tail-16-2us-0 tail-128-200ns-200ns"),
        seconds=0.5,
        metric="max_ms",
        details=("p999_ms", "evenness", RATE, "switches_per_ms"),
        draw=_drawing("tail", (24, 96), (100, 3000), (100, 3000)),
        by_distance=False,
    ),
    "bursts": Group(
        "p99.9 time of a burst of locking",
        _cases("burst-4-1us-0 burst-3-100ns-200ns"),
        seconds=0.3,
        timed="burst",
        metric="p999_ms",
        details=("p50_ms", "p99_ms", "free_max_ms"),
        draw=_drawing("burst", (4, 8), (50, 1000), (20, 500)),
        by_distance=False,
    ),
    "pools": Group(
        "CPU per job in a thread pool",
        _cases("pool-5-3us-60us pool-5-3us-15us pool-5-10us-20us pool-9-45us-50us"),
        seconds=0.06,
        timed="latency of a job",
        metric=CPU,
        details=("p50_ms", "p99_ms"),
        draw=_draw_pool,
    ),
    "waiters": Group(
        "CPU per lock with 10,000 waiters",
        _cases("waiters-10000-50ns-100ns"),
        seconds=1,
        metric=CPU,
        details=(RATE, "switches_per_ms"),
        by_distance=False,
    ),
    "queues": Group(
        "producer-consumer queues",
        _cases("queue-2-0-0 queue-16-0-0 queue-2-100ns-1us queue-4-200ns-5us"),
        draw=_drawing("queue", (3, 32), (20, 1000), (100, 5000)),
    ),
    "crowded": Group(
        "on one CPU, or beside busy processes",
        _cases("""
            mutex-4-100ns-100ns-one-cpu unlock-8-20us-0-one-cpu queue-4-0-0-one-cpu
            read-8-200ns-0-one-cpu unlock-8-1us-5us-busy queue-4-100ns-1us-busy read-8-200ns-0-busy
        """),
        seconds=0.08,
        timed="unlock",
        details=(CPU, "timed_percent", "max_ms"),
    ),
    "rwlock": Group(
        "reader-writer lock",
        _cases("""
            read-1-0-0 read50-2-0-0 read50-8-200ns-200ns read90-8-0-0 read90-2-200ns-0
            read-64-200ns-0 read-2-0-0 read-2-0-0-collide read100-2-0-0 read100-2-0-0-collide
            read100-16-200ns-0
        """),
        draw=_draw_read,
        draws=2,
    ),
    "barrier": Group(
        "barrier and broadcast",
        _cases("barrier-4-0-1us barrier-64-0-0 broadcast-5-0-0 broadcast-64-0-0"),
        details=(CPU,),
    ),
    "call": Group(
        "lock and unlock, in the cases for rlock_mutex_call",
        _cases("""
            call-1-0-0 call-2-0-0 call-2-100ns-100ns call-8-100ns-1us call8-2-0-200ns
            call8-2-100ns-1us call16-4-100ns-2us call32-6-300ns-1us call64-2-0-500ns call64-2-0-5us
        """),
    ),
    "sem-c11": Group(
        "sem_t, and C11's mtx_t and cnd_t",
        _cases("""
            sem-1-0-0 sem-8-0-0 sem-8-100ns-1us handoff-2-0-0 items-8-0-0
            mtx-1-0-0 mtx-8-100ns-100ns mtx-4-1us-1us cnd-4-100ns-1us
        """),
    ),
    "spinning": Group(
        "spin locks and the ticket lock",
        _cases("""
            small-1-0-0 small-8-0-0 small-2-100ns-100ns ticket-1-0-0 ticket-2-100ns-100ns
            spin-1-0-0 spin-8-0-0 spin-2-100ns-100ns
        """),
    ),
    "toolkit": Group(
        "atomics, the counter and the other mutex types",
        _cases("""
            add-1-0-0 add-2-0-0 counter-1-0-0 counter-2-0-0 recursive-1-0-0 errorcheck-8-100ns-100ns
        """),
    ),
}


def draw_cases(name: str, seed: int, count: int | None = None) -> list[Case]:
    """A group draws the same cases from a seed, whichever other groups run."""
    group, random = GROUPS[name], Random(f"{seed} {name}")
    if group.draw is None:
        return []
    return [group.draw(random) for _ in range(group.draws if count is None else count)]
