"""The groups of cells. Each has one measure, its own score, and its targets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random

from .cells import Cell, parse_name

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
    "free_max_ms": "the longest that the lock stood free beside a waiter, in ms",
    "timed_percent": "the percentage of the threads' time that is inside unlock",
}
# What a target can be against, besides a peer: the best peer in each cell, or the same lock in the
# same cell without its setting.
BEST, ITSELF = "the best peer", "itself with other ids"


@dataclass(frozen=True)
class Target:
    """A bound on a quotient: at least this for a rate, and at most this for anything else."""

    case: str
    bound: float
    against: str
    metric: str = RATE
    mean: bool = False  # judge the geometric mean of the cells, not the worst of them
    way: str = ""  # only for the contenders of this `locks.way_of`
    covers: Callable[[Cell], bool] = lambda cell: cell.workload != "unthreaded"


@dataclass(frozen=True)
class Group:
    title: str
    cells: Sequence[Cell]
    targets: Sequence[Target]
    seconds: float = 0.04
    metric: str = RATE
    timed: str = "wait"  # what the metrics in ms are of
    details: Sequence[str] = ()
    draw: Callable[[Random], Cell] | None = None
    draws: int = 1
    # False where a run lasts about as long as the host leaves its CPUs in one place.
    by_distance: bool = True


def _cells(names: str) -> list[Cell]:
    return list(map(parse_name, names.split()))


def between(random: Random, low: int, high: int) -> int:
    """Even on a logarithmic scale, and to two digits."""
    return round(float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.2g}"))


def _draw_work(random: Random) -> Cell:
    lines = f"list{between(random, 4, 64)}"
    workload = random.choice(["mutex", "random", lines, lines, "hash", "lru"])
    inside, outside = between(random, 20, 3000), between(random, 50, 5000)
    return Cell(workload, between(random, 2, 32), inside, outside)


def _draw_pool(random: Random) -> Cell:
    job = between(random, 2000, 50_000)
    return Cell("pool", random.randint(3, 17), job, job * random.randint(2, 8))


def _draw_read(random: Random) -> Cell:
    work = [random.choice([0, between(random, 20, 2000)]) for _ in ("inside", "outside")]
    workload = f"read{101 - between(random, 1, 51)}"
    return Cell(workload, between(random, 2, 32), work[0], work[1])


def _drawing(workload: str, *ranges: tuple[int, int]) -> Callable[[Random], Cell]:
    """The ranges are of the threads, and then of any work inside and outside."""

    def draw(random: Random) -> Cell:
        threads, inside, outside, *_ = [*(between(random, *it) for it in ranges), 0, 0]
        return Cell(workload, threads, inside, outside)

    return draw


def _on_one_cpu(cell: Cell) -> bool:
    return cell.setting == "one-cpu"


def _has_work(cell: Cell) -> bool:
    return cell.outside_ns != 0


def _any_cell(_: Cell) -> bool:
    return True


GROUPS = {
    "work": Group(
        "work or data in the section",
        _cells("""
            mutex-2-100ns-100ns mutex-8-100ns-1us mutex-8-1us-1us random-16-10us-10us
            skewed-16-100ns-100ns list4-2-0-200ns list32-6-300ns-1us list64-2-0-500ns
            hash-4-0-200ns lru-8-0-500ns
        """),
        [Target("mean", 1, BEST, mean=True), Target("every cell", 0.9, BEST)],
        draw=_draw_work,
        draws=3,
    ),
    "empty": Group(
        "empty sections",
        _cells("mutex-1-0-0 mutex-2-0-0 mutex-3-0-0 mutex-32-0-0 unthreaded-1-0-0"),
        [Target("mean", 0.7, BEST, mean=True), Target("every cell", 1, "glibc", covers=_any_cell)],
        details=("evenness",),
        draw=_drawing("mutex", (4, 24)),
    ),
    "victim": Group(
        "a victim's p99 wait",
        _cells("victim-2-100us-0 victim-4-10us-0"),
        [Target("every p99", 1 / 1.5, BEST, "p99_ms")],
        seconds=0.12,
        metric="p99_ms",
        details=("max_ms", RATE),
        draw=_drawing("victim", (3, 16), (500, 50_000)),
    ),
    "longest": Group(
        "the longest wait of any thread",
        _cells("tail-16-2us-0 tail-128-200ns-200ns"),
        [Target("every longest", 0.5, "glibc", "max_ms")],
        seconds=0.5,
        metric="max_ms",
        details=("p999_ms", "evenness", RATE, "switches_per_ms"),
        draw=_drawing("tail", (24, 96), (100, 3000), (100, 3000)),
        by_distance=False,
    ),
    "bursts": Group(
        "a burst's p99.9",
        _cells("burst-4-1us-0 burst-3-100ns-200ns"),
        [Target("every p99.9", 1, "glibc", "p999_ms")],
        seconds=0.3,
        timed="burst",
        metric="p999_ms",
        details=("p50_ms", "p99_ms", "free_max_ms"),
        draw=_drawing("burst", (4, 8), (50, 1000), (20, 500)),
        by_distance=False,
    ),
    "pools": Group(
        "CPU for each job in a thread pool",
        _cells("pool-5-3us-60us pool-5-3us-15us pool-5-10us-20us pool-9-45us-50us"),
        [Target("CPU in every cell", 1.1, "glibc", CPU)],
        seconds=0.06,
        timed="latency of a job",
        metric=CPU,
        details=("p50_ms", "p99_ms"),
        draw=_draw_pool,
    ),
    "waiters": Group(
        "CPU for each hold among 10,000 waiters",
        _cells("waiters-10000-50ns-100ns"),
        [Target("CPU in every cell", 1.1, "glibc", CPU)],
        seconds=1,
        metric=CPU,
        details=(RATE, "switches_per_ms"),
        by_distance=False,
    ),
    "queues": Group(
        "bounded queues",
        _cells("queue-2-0-0 queue-16-0-0 queue-2-100ns-1us queue-4-200ns-5us"),
        [
            Target("mean with work", 0.95, BEST, mean=True, covers=_has_work),
            Target("every cell", 1, "glibc"),
        ],
        draw=_drawing("queue", (3, 32), (20, 1000), (100, 5000)),
    ),
    "crowded": Group(
        "on one CPU, or beside busy processes",
        _cells("""
            mutex-4-100ns-100ns-one-cpu unlock-8-20us-0-one-cpu queue-4-0-0-one-cpu
            read-8-200ns-0-one-cpu unlock-8-1us-5us-busy queue-4-100ns-1us-busy read-8-200ns-0-busy
        """),
        [
            Target("every cell on one CPU", 0.97, "glibc", covers=_on_one_cpu),
            Target("CPU on one CPU", 1.1, "glibc", CPU, covers=_on_one_cpu),
            Target("every other cell", 0.97, "glibc", covers=lambda cell: not _on_one_cpu(cell)),
        ],
        seconds=0.08,
        timed="unlock",
        details=(CPU, "timed_percent", "max_ms"),
    ),
    "rwlock": Group(
        "the reader-writer lock",
        _cells("""
            read-1-0-0 read50-2-0-0 read50-8-200ns-200ns read90-8-0-0 read90-2-200ns-0
            read-64-200ns-0 read-2-0-0 read-2-0-0-collide read100-2-0-0 read100-2-0-0-collide
            read100-16-200ns-0
        """),
        [
            Target("mean", 1.3, BEST, mean=True),
            Target("every cell", 0.9, BEST),
            Target("colliding ids", 0.9, ITSELF, covers=lambda cell: cell.setting == "collide"),
        ],
        draw=_draw_read,
        draws=2,
    ),
    "barrier": Group(
        "barrier and broadcast",
        _cells("barrier-4-0-1us barrier-64-0-0 broadcast-5-0-0 broadcast-64-0-0"),
        [Target("every cell", 0.97, "glibc")],
        details=(CPU,),
    ),
    "call": Group(
        "rlock_mutex_call beside lock and unlock",
        _cells("""
            call-1-0-0 call-2-0-0 call-2-100ns-100ns call-8-100ns-1us call8-2-0-200ns
            call8-2-100ns-1us call16-4-100ns-2us call32-6-300ns-1us call64-2-0-500ns call64-2-0-5us
        """),
        [Target("every cell", 0.95, "rlock", way="call")],
    ),
    "sem-c11": Group(
        "sem_t, and C11's mtx_t and cnd_t",
        _cells("""
            sem-1-0-0 sem-8-0-0 sem-8-100ns-1us handoff-2-0-0 items-8-0-0
            mtx-1-0-0 mtx-8-100ns-100ns mtx-4-1us-1us cnd-4-100ns-1us
        """),
        [Target("every cell", 0.97, "glibc")],
    ),
    "spinning": Group(
        "the spin locks and the ticket lock",
        _cells("""
            small-1-0-0 small-8-0-0 small-2-100ns-100ns ticket-1-0-0 ticket-2-100ns-100ns
            spin-1-0-0 spin-8-0-0 spin-2-100ns-100ns
        """),
        [Target("one thread", 0.97, BEST, way="linked", covers=lambda cell: cell.threads == 1)],
    ),
    "toolkit": Group(
        "atomics, the counter and the other mutex types",
        _cells("""
            add-1-0-0 add-2-0-0 counter-1-0-0 counter-2-0-0 recursive-1-0-0 errorcheck-8-100ns-100ns
        """),
        [
            Target("every cell", 0.95, "glibc"),
            Target("the counter", 3, "glibc", covers=Cell("counter", 2).__eq__),
        ],
    ),
}
# No other peer runs these, so the chart leaves them out.
AGAINST_GLIBC_ALONE = ("waiters", "sem-c11", "toolkit")


def draw_cells(name: str, seed: int, count: int | None = None) -> list[Cell]:
    """A group draws the same cells from a seed, whichever other groups run."""
    group, random = GROUPS[name], Random(f"{seed} {name}")
    if group.draw is None:
        return []
    return [group.draw(random) for _ in range(group.draws if count is None else count)]
