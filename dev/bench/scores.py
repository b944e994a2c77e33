"""Medians, ratios and scores in one group of cases.

A lock's *advantage* in a case is its figure against another lock's, turned so that above 1 is
always better. Its *score* is the geometric mean of its advantages over a group.
"""

from dataclasses import dataclass
from statistics import geometric_mean

from .cases import Case, parse_name
from .groups import CPU, RATE, Group
from .host import DISTANCES, distance
from .locks import LOCKS, PEERS, REFERENCES, Sample
from .section import Results

# An advantage under this is a loss, and not a tie.
LOSS = 0.97
# In place of a lock's name: whichever peer is best in each case.
BEST = "the best peer"


@dataclass(frozen=True)
class Scores:
    """A group's results on near or on far cores. A method gives None for what was not measured."""

    group: Group
    results: Results
    distance: str = ""

    @property
    def cases(self) -> list[Case]:
        return list(map(parse_name, self.results.samples))

    @property
    def locks(self) -> list[str]:
        ran = {lock for row in self.results.samples.values() for lock in row}
        ran |= {lock for _, lock in self.results.failures}
        usual = [lock for lock in LOCKS if lock in ran and lock not in REFERENCES]
        return usual + sorted(ran.difference(usual))

    @property
    def non_peers(self) -> list[str]:
        return [lock for lock in self.locks if lock not in PEERS]

    def rounds(self, case: Case) -> int:
        return max(map(len, self.results.samples[case.name].values()))

    @property
    def fewest_rounds(self) -> int:
        return min(map(self.rounds, self.cases), default=0)

    def value(self, case: Case, lock: str, metric: str = "") -> float | None:
        return self.results.median(case.name, lock, metric or self.group.metric)

    def best(self, case: Case) -> str | None:
        values = {lock: value for lock in PEERS if (value := self.value(case, lock))}
        choose = max if self.group.metric == RATE else min
        return choose(values, key=values.__getitem__) if values else None

    def ratio(self, case: Case, lock: str, against: str, metric: str = "") -> float | None:
        """The plain quotient, so lower is better for all but a rate."""
        other = (self.best(case) or "") if against == BEST else against
        theirs = self.value(case, other, metric)
        ours = self.value(case, lock, metric)
        return ours / theirs if ours and theirs else None

    def advantage(self, case: Case, lock: str, against: str = BEST) -> float | None:
        """Above 1 is better, for waits and CPU too."""
        ratio = self.ratio(case, lock, against)
        return 1 / ratio if ratio and self.group.metric != RATE else ratio

    def is_loss(self, case: Case, lock: str) -> bool:
        """Whether the best peer wins by over 3%, or by less but with statistical significance."""
        advantage, best = self.advantage(case, lock), self.best(case)
        if not (advantage and best):
            return False
        pair = (lock, best) if self.group.metric == RATE else (best, lock)
        rounds = self.results.ratio(case.name, *pair, self.group.metric)
        return advantage < LOSS or (rounds is not None and rounds.high < 1)

    def advantages(self, lock: str, against: str = BEST) -> dict[Case, float]:
        """Leaves out `unthreaded`, because few programs that lock never start a thread."""
        counted = (case for case in self.cases if case.workload != "unthreaded")
        return {
            case: advantage
            for case in counted
            if (advantage := self.advantage(case, lock, against))
        }

    def score(self, lock: str, against: str = BEST) -> float | None:
        advantages = self.advantages(lock, against)
        return geometric_mean(advantages.values()) if advantages else None

    def cpu(self, lock: str) -> float | None:
        """CPU time per operation, as a multiple of glibc's: the group's geometric mean."""
        found = [
            it for case in self.advantages(lock) if (it := self.ratio(case, lock, "glibc", CPU))
        ]
        return geometric_mean(found) if found else None

    def best_single_peer(self) -> str | None:
        """The peer with the best score, among those that ran in the most cases."""
        ranks = {it: (len(self.advantages(it)), score) for it in PEERS if (score := self.score(it))}
        return max(ranks, key=ranks.__getitem__) if ranks else None

    def is_cut_short(self, case: Case, lock: str, metric: str) -> bool:
        """Whether a wait lasted for about the whole run, and so ended only because the run did."""
        value, seconds = self.value(case, lock, metric), self.value(case, lock, "wall_s")
        return bool(
            metric in ("p99_ms", "p999_ms", "max_ms")
            and value
            and seconds
            and value > 900 * seconds
        )


def by_distance(group: Group, results: Results) -> list[Scores]:
    """Splits the samples into those from near cores and those from far cores.

    A distance is left out unless every lock ran at it. If neither is left, all the samples are
    returned together. A case with no distance, such as one on a single CPU, is in both parts.
    """

    def view(wanted: str) -> Scores | None:
        def belongs(sample: Sample) -> bool:
            return "line_ns" in sample and distance(sample["line_ns"]) == wanted

        rows = dict(results.samples)
        for row in probed:
            sound = {it: got for it, got in rows[row].items() if (row, it) not in results.failures}
            kept = {lock: list(filter(belongs, samples)) for lock, samples in sound.items()}
            whole = min(map(len, kept.values()), default=0)
            if whole == 0:
                return None
            rows[row] = {lock: samples[:whole] for lock, samples in kept.items()}
        return Scores(group, Results(rows, results.failures), wanted)

    probed = [
        row
        for row, locks in results.samples.items()
        if any("line_ns" in sample for samples in locks.values() for sample in samples)
    ]
    views = list(filter(None, map(view, DISTANCES))) if probed else []
    return views or [Scores(group, results)]


def well_measured(group: Group, results: Results) -> list[Scores]:
    """As `by_distance`, but without a distance that got at most half of the other's rounds."""
    views = by_distance(group, results)
    most = max(view.fewest_rounds for view in views)
    return [view for view in views if 2 * view.fewest_rounds > most] or views
