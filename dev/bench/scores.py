"""Medians, ratios, scores and verdicts in one group of cells."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import geometric_mean

from .cells import Cell, parse_name
from .groups import BEST, CPU, ITSELF, RATE, Group, Target
from .host import DISTANCES, distance
from .locks import LOCKS, PEERS, REFERENCES, Sample, way_of
from .section import Results

# A lead under this is a lost cell, and not a tie.
LOST = 0.97


@dataclass(frozen=True)
class Verdict:
    target: Target
    lock: str
    distance: str
    figure: float
    worst: Cell
    gaps: Sequence[str]  # what the figure does not cover

    @property
    def met(self) -> bool:
        bound = self.target.bound
        return self.figure >= bound if self.target.metric == RATE else self.figure <= bound


@dataclass(frozen=True)
class Scores:
    """A group at one distance. An answer is None where something it needs was not measured."""

    group: Group
    results: Results
    distance: str = ""

    @property
    def cells(self) -> list[Cell]:
        return list(map(parse_name, self.results.samples))

    @property
    def locks(self) -> list[str]:
        ran = {lock for row in self.results.samples.values() for lock in row}
        ran |= {lock for _, lock in self.results.failures}
        usual = [lock for lock in LOCKS if lock in ran and lock not in REFERENCES]
        return usual + sorted(ran.difference(usual))

    @property
    def challengers(self) -> list[str]:
        return [lock for lock in self.locks if lock not in PEERS]

    def rounds(self, cell: Cell) -> int:
        return max(map(len, self.results.samples[cell.name].values()))

    @property
    def fewest_rounds(self) -> int:
        return min(map(self.rounds, self.cells), default=0)

    def value(self, cell: Cell, lock: str, metric: str = "") -> float | None:
        return self.results.median(cell.name, lock, metric or self.group.metric)

    def best(self, cell: Cell) -> str | None:
        values = {lock: value for lock in PEERS if (value := self.value(cell, lock))}
        choose = max if self.group.metric == RATE else min
        return choose(values, key=values.__getitem__) if values else None

    def ratio(self, cell: Cell, lock: str, against: str, metric: str = "") -> float | None:
        """The plain quotient, so lower is better for all but a rate."""
        if against == ITSELF:
            theirs = self.value(replace(cell, setting=""), lock, metric)
        else:
            theirs = self.value(
                cell, (self.best(cell) or "") if against == BEST else against, metric
            )
        ours = self.value(cell, lock, metric)
        return ours / theirs if ours and theirs else None

    def lead(self, cell: Cell, lock: str, against: str = BEST) -> float | None:
        """Above 1 is better, for waits and CPU too."""
        ratio = self.ratio(cell, lock, against)
        return 1 / ratio if ratio and self.group.metric != RATE else ratio

    def is_lost(self, cell: Cell, lock: str) -> bool:
        """To the best peer: by more than a tie, or with an interval that excludes 1."""
        lead, best = self.lead(cell, lock), self.best(cell)
        if not (lead and best):
            return False
        pair = (lock, best) if self.group.metric == RATE else (best, lock)
        rounds = self.results.ratio(cell.name, *pair, self.group.metric)
        return lead < LOST or (rounds is not None and rounds.high < 1)

    def leads(self, lock: str, against: str = BEST) -> dict[Cell, float]:
        """In the cells that count. Few programs with locks never start a thread."""
        counted = (cell for cell in self.cells if cell.workload != "unthreaded")
        return {cell: lead for cell in counted if (lead := self.lead(cell, lock, against))}

    def score(self, lock: str, against: str = BEST) -> float | None:
        leads = self.leads(lock, against)
        return geometric_mean(leads.values()) if leads else None

    def cpu(self, lock: str) -> float | None:
        """For each operation, as a multiple of glibc's: the mean over the cells that count."""
        found = [it for cell in self.leads(lock) if (it := self.ratio(cell, lock, "glibc", CPU))]
        return geometric_mean(found) if found else None

    def best_single_peer(self) -> str | None:
        """Of those that ran in the most cells."""
        ranks = {it: (len(self.leads(it)), score) for it in PEERS if (score := self.score(it))}
        return max(ranks, key=ranks.__getitem__) if ranks else None

    def is_cut_short(self, cell: Cell, lock: str, metric: str) -> bool:
        """Whether a wait lasted for about the whole run, and so ended only because the run did."""
        value, seconds = self.value(cell, lock, metric), self.value(cell, lock, "wall_s")
        return bool(
            metric in ("p99_ms", "p999_ms", "max_ms")
            and value
            and seconds
            and value > 900 * seconds
        )

    def verdicts(self) -> list[Verdict]:
        judged = (
            self._judge(target, lock)
            for target in self.group.targets
            for lock in self.challengers
            if lock not in REFERENCES and target.way in ("", way_of(lock))
        )
        return list(filter(None, judged))

    def _judge(self, target: Target, lock: str) -> Verdict | None:
        ratios = {
            cell: ratio
            for cell in filter(target.covers, self.cells)
            if (ratio := self.ratio(cell, lock, target.against, target.metric))
        }
        if not ratios:
            return None
        worst = (min if target.metric == RATE else max)(ratios, key=ratios.__getitem__)
        figure = geometric_mean(ratios.values()) if target.mean else ratios[worst]

        gaps = []
        twin = LOCKS["preload" if way_of(lock) == "preloaded" else "rlock"]
        due = [cell for cell in self.group.cells if target.covers(cell) and twin.serves(cell)]
        if any(cell not in ratios for cell in due):
            gaps.append("not all cells")
        if target.against == BEST and any(self._absent_peers(ratios)):
            gaps.append("not all peers")
        if any(self.value(cell, lock, "left_to_libc") for cell in ratios):
            gaps.append("libc's own code ran")
        if any(self.is_cut_short(cell, lock, target.metric) for cell in ratios):
            gaps.append("a wait lasted for the whole run")
        where = self.distance if any(cell.spans_cpus for cell in ratios) else ""
        return Verdict(target, lock, where, figure, worst, gaps)

    def _absent_peers(self, cells: Iterable[Cell]) -> Iterable[str]:
        for cell in cells:
            yield from (it for it in PEERS if PEERS[it].serves(cell) and not self.value(cell, it))


def by_distance(group: Group, results: Results) -> list[Scores]:
    """One view for each distance that has a whole round, or else one of all the samples.

    A cell that was not probed, as on one CPU, is in every view.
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
    """For a summary: leaves out a distance that has no more than half of the other's rounds."""
    views = by_distance(group, results)
    most = max(view.fewest_rounds for view in views)
    return [view for view in views if 2 * view.fewest_rounds > most] or views
