"""Locks ranked by the waiting that they caused."""

from functools import cached_property
from typing import Any, NamedTuple

from .. import _rlock
from ._html import Row
from ._report import Report, Stack, name_of, stack_of

_LOCKS_SHOWN = 10
_PLACES_SHOWN = 3


class Place(NamedTuple):
    """A line that acquired a lock, and the waiting that it caused or suffered, in seconds.

    `stack` is the one that accounts for most of that, and is empty if the place is unknown.
    """

    stack: Stack
    waits: int
    total_wait: float


class Bottleneck(NamedTuple):
    """Something that limits the program: a lock, a "pool", the "gil" or the "cpu", by its `kind`.

    `gain_limit` is the most by which the program's rate could be multiplied without its waits.
    """

    name: str
    kind: str
    gain_limit: float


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


class OtherWait(NamedTuple):
    """What one stack waited, in seconds, for anything but a lock.

    `kind` is "cond", "event", "queue", "semaphore", "barrier", "join", "waitgroup", or "retake" for
    a condition's lock after a wait. `wakers` are the lines that ended those waits.
    """

    kind: str
    stack: Stack
    waits: int
    unfinished_waits: int
    total_wait: float
    longest_wait: float
    wakers: tuple[Place, ...]


def _places(rows: list[dict[str, Any]], field: str) -> tuple[Place, ...]:
    lines: dict[Stack, list[tuple[int, int, Stack]]] = {}
    for row in rows:
        stack = stack_of(row[field])
        lines.setdefault(stack[:1], []).append((row["wait_ns"], row["waits"], stack))
    places = (
        Place(max(line)[2], sum(part[1] for part in line), sum(part[0] for part in line) / 1e9)
        for line in lines.values()
    )
    return tuple(sorted(places, key=lambda place: -place.total_wait))


def _waiting(row: dict[str, Any]) -> tuple[int, int, float, float]:
    return row["waits"], row["unfinished_waits"], row["wait_ns"] / 1e9, row["longest_wait_ns"] / 1e9


def _lock(row: dict[str, Any]) -> ContendedLock:
    places = _places(row["holders"], "locked_at"), _places(row["waiters"], "stack")
    return ContendedLock(name_of(row), row["kind"], row["instances"], *_waiting(row), *places)


def _other_wait(row: dict[str, Any]) -> OtherWait:
    wakers = _places(row["wakers"], "stack")
    return OtherWait(row["kind"], stack_of(row["stack"]), *_waiting(row), wakers)


def _share(part: float, whole: float) -> str:
    return f"{part / whole if whole else 0:.0%}"


def _cell(lock: ContendedLock, places: tuple[Place, ...]) -> list[str]:
    return [
        f"{_share(total_wait, lock.total_wait)} {stack[0] if stack else 'an unknown place'}"
        for stack, _, total_wait in places[:_PLACES_SHOWN]
    ]


class Profile(Report):
    """What rlock.profile() found. It shows as text, and as a table in a notebook."""

    _checks = False

    @cached_property
    def bottlenecks(self) -> tuple[Bottleneck, ...]:
        """What limits the program, with the largest possible gain first."""
        rows = self.data["profile"]["bottlenecks"]
        return tuple(Bottleneck(name_of(row), row["kind"], row["gain_limit"]) for row in rows)

    @cached_property
    def locks(self) -> tuple[ContendedLock, ...]:
        """The locks that a thread waited for, up to 500, with the longest total wait first."""
        return tuple(map(_lock, self.data["profile"]["locks"]))

    @cached_property
    def other_waits(self) -> tuple[OtherWait, ...]:
        """The waits in conditions, events, queues, semaphores, barriers and joins."""
        return tuple(map(_other_wait, self.data["profile"]["other_waits"]))

    @property
    def total_wait(self) -> float:
        """The seconds that threads waited for locks in all, with the waits that were dropped."""
        return float(self.data["profile"]["wait_ns"] + self.data["dropped"]["wait_ns"]) / 1e9

    def _table(self) -> tuple[list[str], list[Row]]:
        columns = ["lock", "total wait", "share", "waits", "longest", "held from", "waited at"]
        return columns, [
            [
                [f"{lock.name} ({lock.kind})"],
                [_rlock.duration(round(lock.total_wait * 1e9))],
                [_share(lock.total_wait, self.total_wait)],
                [str(lock.waits)],
                [_rlock.duration(round(lock.longest_wait * 1e9))],
                _cell(lock, lock.holders),
                _cell(lock, lock.waiters),
            ]
            for lock in self.locks[:_LOCKS_SHOWN]
        ]


def profile(*, quiet: bool = False) -> Profile:
    """Rank rlock's locks by the waiting that they cause, in every thread, during a `with` block.

        with rlock.profile() as report:
            serve()
        hottest = report.locks[0]

    When the block ends the report goes to standard error, or into the notebook, unless `quiet`.
    Waits in conditions, events, queues and joins are listed apart.
    """
    return Profile(quiet=quiet)
