"""What a section of the benchmark is given, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from math import comb
from statistics import median

from .cases import Case
from .host import StealGuard
from .locks import Lock, Sample

# What to measure: the name of a row, then of a contender in it, then the call that runs it once.
Plan = Mapping[str, Mapping[str, Callable[[], Sample]]]


def matches(name: str, patterns: Sequence[str]) -> bool:
    """A pattern is a part of the name, or a glob for the whole of it."""
    return any(pattern in name or fnmatchcase(name, pattern) for pattern in patterns)


@dataclass(frozen=True)
class Options:
    only: Sequence[str]
    standard: bool  # whether any standard row is wanted
    cases: Sequence[Case]  # to run as well
    locks: Mapping[str, Lock]
    rounds: int | None
    seconds: float | None
    seed: int
    draws: int | None
    distances: Sequence[str]
    guard: StealGuard

    def wants(self, name: str) -> bool:
        return self.standard and matches(name, self.only or ["*"])


@dataclass(frozen=True)
class Ratio:
    """The median of some ratios, and the sign test's 95% interval, which assumes no distribution.

    Under six values have no such interval, so their whole range stands for it.
    """

    middle: float
    low: float
    high: float

    @staticmethod
    def of(ordered: Sequence[float]) -> "Ratio":
        count, rank = len(ordered), 1
        while sum(comb(count, below) for below in range(rank + 1)) / 2**count <= 0.025:
            rank += 1
        return Ratio(median(ordered), ordered[rank - 1], ordered[-rank])

    def __str__(self) -> str:
        return f"{self.middle:.2f} ({self.low:.2f}-{self.high:.2f})"


@dataclass
class Results:
    """Samples by row and contender, in the order of the rounds."""

    samples: dict[str, dict[str, list[Sample]]] = field(default_factory=dict)
    failures: dict[tuple[str, str], str] = field(default_factory=dict)

    def values(self, row: str, contender: str, metric: str) -> list[float]:
        """Empty for a contender that did not measure this, or that failed in any round."""
        if (row, contender) in self.failures:
            return []
        return [it[metric] for it in self.samples.get(row, {}).get(contender, []) if metric in it]

    def median(self, row: str, contender: str, metric: str) -> float | None:
        values = self.values(row, contender, metric)
        return median(values) if values else None

    def ratios(self, row: str, contender: str, base: str, metric: str) -> list[float]:
        """The quotient in each round, in ascending order."""
        ours, theirs = (self.values(row, who, metric) for who in (contender, base))
        return sorted(a / b for a, b in zip(ours, theirs, strict=False) if b)

    def ratio(self, row: str, contender: str, base: str, metric: str) -> Ratio | None:
        ratios = self.ratios(row, contender, base, metric)
        return Ratio.of(ratios) if ratios else None


@dataclass(frozen=True)
class Report:
    paragraphs: Sequence[str]
    results: Results
    missing: Mapping[str, str]
