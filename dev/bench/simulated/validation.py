"""Checks the model against what has been published about machines with many cores."""

from dataclasses import dataclass

from ..markdown import error_text, figure, table
from .simulator import Case, Figures, Workload, simulate_all
from .tables import rate_text

TOLERANCE = 0.4

# From the comment that ends folly's SmallLocksBenchmark.cpp, for two Xeon E5-2680 v4: µs for each
# iteration of a thread, with std::mutex, DistributedMutex, and DistributedMutex combining.
_FOLLY = {
    2: (1.27, 0.938, 0.977),
    4: (2.40, 1.90, 1.44),
    8: (4.85, 2.99, 1.92),
    16: (11.36, 6.84, 3.22),
    32: (32.12, 17.83, 8.15),
    64: (36.76, 20.45, 9.36),
    128: (73.05, 43.85, 19.23),
}
_FOLLY_LOCKS = ("glibc", "folly-lock", "folly-combine")
_FOLLY_CPUS = 56
# 100 and 1000 turns of an empty loop, where one thread takes about 690 ns for both and the lock.
_FOLLY_WORKLOAD = Workload("mutex", 60, 620)


@dataclass(frozen=True)
class FollyRow:
    threads: int
    published: tuple[float, ...]
    simulated: tuple[float, ...]

    def speed_up(self, lock: int) -> tuple[float, float]:
        """Over std::mutex: published, and simulated."""
        return self.published[0] / self.published[lock], self.simulated[0] / self.simulated[lock]

    def errors(self) -> list[float]:
        return [simulated / published - 1 for published, simulated in map(self.speed_up, (1, 2))]


def folly(length: float = 1) -> list[FollyRow]:
    rows = []
    for nominal, published in _FOLLY.items():
        # Its benchmark always fills the machine, with as many locks as `nominal` fits into it.
        threads = max(nominal, -(-_FOLLY_CPUS // max(1, _FOLLY_CPUS // nominal)))
        case = Case(_FOLLY_WORKLOAD, "broadwell", min(threads, _FOLLY_CPUS), threads)
        found = simulate_all([(case, lock) for lock in _FOLLY_LOCKS], length=length)[case]
        simulated = tuple(threads / found[lock]["mops"] for lock in _FOLLY_LOCKS)
        rows.append(FollyRow(nominal, published, simulated))
    return rows


def _folly_table(length: float) -> tuple[str, list[float]]:
    """Also returns each relative error."""
    found = folly(length)
    rows = [
        [
            str(row.threads),
            *(", ".join(map(figure, times)) for times in (row.published, row.simulated)),
            *(
                f"{', '.join(map(figure, row.speed_up(lock)))} ({error_text(error, TOLERANCE)})"
                for lock, error in enumerate(row.errors(), 1)
            ),
        ]
        for row in found
    ]
    header = ["threads", "published µs", "simulated µs", "queue lock", "combining"]
    legend = (
        "Times are for std::mutex, the queue lock and combining. The last two columns are\n"
        "speed-ups over std::mutex: published, simulated (the error)."
    )
    return f"{legend}\n\n{table(header, rows)}", [it for row in found for it in row.errors()]


# Travis Downs's measurements on a Graviton2 of 16 cores, in Mops/s: medians of
# results/g2-16/combined.csv in github.com/travisdowns/concurrency-hierarchy-bench.
_DOWNS_THREADS = (1, 2, 4, 8, 16)
_DOWNS = (
    ("std::mutex", "glibc", (50.3, 6.5, 7.0, 8.0, 7.9)),
    ("a spin lock that pauses", "classic-tas", (71.9, 15.7, 12.1, 7.4, 4.9)),
    ("a ticket lock", "classic-ticket-spin", (82.0, 7.5, 5.9, 4.0, 2.3)),
    ("an atomic add", "atomic", (189, 118, 115, 106, 106)),
)
# His counter may or may not share the lock's cache line, so both layouts are simulated.
_DOWNS_LAYOUTS = {"same cache line": 0, "another cache line": 1}


def _downs_table(length: float) -> tuple[str, list[float]]:
    """Also returns each relative error."""
    length /= 4  # with no work, a short run has operations enough
    rows, errors = [], []
    for title, lock, measured in _DOWNS:
        rows.append([title, "measured", *map(figure, measured)])
        layouts = {
            f"`{lock}`, {name}": Workload("mutex", lines=n) for name, n in _DOWNS_LAYOUTS.items()
        }
        for name, workload in (
            {"one word": Workload("add")} if lock == "atomic" else layouts
        ).items():
            cases = [Case(workload, "one-socket", 16, threads) for threads in _DOWNS_THREADS]
            found = simulate_all([(case, lock) for case in cases], length=length)
            rates = [found[case][lock]["mops"] for case in cases]
            row = [ours / theirs - 1 for ours, theirs in zip(rates, measured, strict=True)]
            texts = (
                f"{figure(a)} ({error_text(b, TOLERANCE)})" for a, b in zip(rates, row, strict=True)
            )
            rows.append(["", f"simulated: {name}", *texts])
            errors += row
    header = ["Mops/s, by threads", "", *map(str, _DOWNS_THREADS)]
    return table(header, rows, left=(0, 1)), errors


SIZES = ((8, 8), (32, 32), (128, 128), (128, 512))


def shapes(length: float = 1) -> dict[str, list[Figures]]:
    """Each lock's simulated figures at each of `SIZES`."""
    cases = [Case(Workload("mutex", 100, 1000), "two-sockets", *size) for size in SIZES]
    locks = ("classic-tas", "mcs", "glibc")
    found = simulate_all([(case, lock) for case in cases for lock in locks], length=length)
    return {lock: [found[case][lock] for case in cases] for lock in locks}


def _collapses_table(length: float) -> str:
    header = [
        "simulated Mops/s (cores kept busy)",
        *(f"{threads} on {cores}" for cores, threads in SIZES),
    ]
    rows = [[lock, *map(rate_text, found)] for lock, found in shapes(length).items()]
    return table(header, rows)


@dataclass(frozen=True)
class Report:
    text: str  # every table
    counts: str  # how many of the simulated figures are close to the published ones


def report(length: float = 1) -> Report:
    (folly_text, folly_errors), (downs_text, downs_errors) = (
        _folly_table(length),
        _downs_table(length),
    )
    sections = {
        "Against folly's figures": folly_text,
        "Against Travis Downs's figures": downs_text,
        "Known collapses": _collapses_table(length),
    }
    sources = {"folly's speed-ups": folly_errors, "Travis Downs's rates": downs_errors}
    rows = [
        [source, f"{sum(abs(it) <= TOLERANCE for it in errors)} of {len(errors)}"]
        for source, errors in sources.items()
    ]
    return Report(
        "\n\n".join(f"## {title}\n\n{text}" for title, text in sections.items()),
        table(["published figures", f"simulated to within {TOLERANCE:.0%}"], rows),
    )
