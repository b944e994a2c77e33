"""Locks ranked by the waiting that they caused."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ._recording import Recording, Report, Stack, where
from ._text import Row, count, duration, share

_LOCKS_SHOWN = 10
_PLACES_SHOWN = 3


class Place(NamedTuple):
    """A line that acquired a lock, and the waiting that it caused or suffered, in seconds.

    `stack` is the one that accounts for most of that, and is empty if the place is unknown.
    """

    stack: Stack
    waits: int
    total_wait: float


class ContendedLock(NamedTuple):
    """A lock that threads waited for, or `instances` of them with one name. Times are seconds."""

    name: str
    kind: str
    instances: int
    waits: int
    unfinished_waits: int
    total_wait: float
    longest_wait: float
    holders: tuple[Place, ...]
    waiters: tuple[Place, ...]


def _places(recording: Recording, sums: Iterable[dict[int, tuple[int, int]]]) -> tuple[Place, ...]:
    lines: dict[Stack, list[tuple[int, int, Stack]]] = {}
    for by_stack in sums:
        for number, (waits, ns) in by_stack.items():
            stack = recording.stack(number)
            lines.setdefault(stack[:1], []).append((ns, waits, stack))
    places = (
        Place(max(line)[2], sum(part[1] for part in line), sum(part[0] for part in line) / 1e9)
        for line in lines.values()
    )
    return tuple(sorted(places, key=lambda place: -place.total_wait))


def _lock(recording: Recording, name: str, kind: str, rows: list[Any]) -> ContendedLock:
    return ContendedLock(
        name=name,
        kind=kind,
        instances=sum(row["instances"] for row in rows),
        waits=sum(row["total"][0] for row in rows),
        unfinished_waits=sum(row["unfinished"] for row in rows),
        total_wait=sum(row["total"][1] for row in rows) / 1e9,
        longest_wait=max(row["longest_ns"] for row in rows) / 1e9,
        holders=_places(recording, (row["holders"] for row in rows)),
        waiters=_places(recording, (row["waiters"] for row in rows)),
    )


def _title(lock: ContendedLock) -> str:
    several = f", {lock.instances} of them" if lock.instances > 1 else ""
    return f"{lock.name} ({lock.kind}{several})"


def _unfinished(lock: ContendedLock) -> str:
    return f", {lock.unfinished_waits} unfinished" if lock.unfinished_waits else ""


def _shares(lock: ContendedLock, places: tuple[Place, ...]) -> list[tuple[str, str]]:
    shown = places[:_PLACES_SHOWN]
    return [(share(place.total_wait, lock.total_wait), where(place.stack)) for place in shown]


class Profile(Report):
    """What rlock.profile() found. It shows as text, and as a table in a notebook."""

    _checks = False

    @property
    def locks(self) -> tuple[ContendedLock, ...]:
        """Every lock that a thread waited for, with the longest total wait first."""
        self._require_end()
        return self._locks

    @property
    def total_wait(self) -> float:
        """The seconds that threads waited in all, with the waits that were dropped."""
        return sum(lock.total_wait for lock in self.locks) + self._dropped_wait

    def _read(self, recording: Recording) -> None:
        groups: dict[tuple[str, str], list[Any]] = {}
        for label, row in recording.raw["locks"]:
            groups.setdefault((recording.name(label), label["kind"]), []).append(row)
        locks = (_lock(recording, name, kind, rows) for (name, kind), rows in groups.items())
        self._locks = tuple(sorted(locks, key=lambda lock: -lock.total_wait))
        self._dropped_wait: float = recording.raw["dropped_wait_ns"] / 1e9

    def _headline(self) -> str:
        if not self.locks:
            return "no thread waited for a lock"
        locks = count(sum(lock.instances for lock in self.locks), "lock")
        return f"threads waited {duration(self.total_wait)} in all, for {locks}"

    def _lines(self) -> Iterator[str]:
        for rank, lock in enumerate(self.locks[:_LOCKS_SHOWN], 1):
            yield ""
            yield f"{rank}. {_title(lock)}"
            yield (
                f"   {duration(lock.total_wait)}, {share(lock.total_wait, self.total_wait)} of all"
                f" waiting: {count(lock.waits, 'wait')}, the longest"
                f" {duration(lock.longest_wait)}{_unfinished(lock)}"
            )
            for verb, places in (("held from", lock.holders), ("waited at", lock.waiters)):
                yield from (f"   {part:>4} {verb}  {line}" for part, line in _shares(lock, places))

    def _table(self) -> tuple[list[str], list[Row]]:
        columns = ["lock", "total wait", "share", "waits", "longest", "held from", "waited at"]
        return columns, [
            [
                [_title(lock)],
                [duration(lock.total_wait)],
                [share(lock.total_wait, self.total_wait)],
                [f"{lock.waits}{_unfinished(lock)}"],
                [duration(lock.longest_wait)],
                [" ".join(pair) for pair in _shares(lock, lock.holders)],
                [" ".join(pair) for pair in _shares(lock, lock.waiters)],
            ]
            for lock in self.locks[:_LOCKS_SHOWN]
        ]

    def _notes(self) -> Iterator[str]:
        if (more := len(self.locks) - _LOCKS_SHOWN) > 0:
            yield f"{count(more, 'more lock')} in the report's `locks`"
        yield from super()._notes()


def profile(*, quiet: bool = False) -> Profile:
    """Rank rlock's locks by the waiting that they cause, in every thread, during a `with` block.

        with rlock.profile() as report:
            serve()
        hottest = report.locks[0]

    When the block ends the report goes to standard error, or into the notebook, unless `quiet`.
    Time in Condition.wait() is not contention.
    """
    return Profile(quiet=quiet)
