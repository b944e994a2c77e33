"""What the `python` section times, and its targets."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Contender:
    module: str
    make: str  # an expression for `x`
    statement: str  # BODY stands for the critical section
    tally: str = "total"  # an expression for the number of updates; empty if there is none

    def program(self, threads: int) -> list[str]:
        """The worker's set-up, statement and tally. One thread has an empty critical section."""
        statement = self.statement.replace("BODY", "pass" if threads == 1 else "bump()")
        tally = "" if threads == 1 and self.tally == "total" else self.tally
        return [f"import {self.module}\nx = {self.make}", statement, tally]


@dataclass(frozen=True)
class Case:
    contenders: Mapping[str, Contender]
    # The least speed-up over each peer, uncontended.
    targets: Mapping[str, float] = field(default_factory=dict)


OURS = "rlock"
_WITH = "with x: BODY"
_CALLS = "x.acquire(); BODY; x.release()"


def _twins(name: str, statement: str, tally: str = "total") -> dict[str, Contender]:
    return {who: Contender(who, f"{who}.{name}()", statement, tally) for who in (OURS, "threading")}


def _mutex(name: str, statement: str) -> Case:
    fast = Contender("fastrlock.rlock", "fastrlock.rlock.FastRLock()", statement)
    return Case({**_twins(name, statement), "fastrlock": fast}, {"fastrlock": 1, "threading": 2})


_PEER_RW = ("readerwriterlock.rwlock", "readerwriterlock.rwlock.RWLockRead()")
_LOCKED_ADD = "with x.get_lock(): x.value += 1"

CASES = {
    "with-Lock": _mutex("Lock", _WITH),
    "with-RLock": _mutex("RLock", _WITH),
    "acquire-release-Lock": _mutex("Lock", _CALLS),
    "acquire-release-RLock": _mutex("RLock", _CALLS),
    "with-Semaphore": Case(_twins("Semaphore", _WITH), {"threading": 10}),
    "Condition-notify": Case(_twins("Condition", "with x: BODY; x.notify()"), {"threading": 1}),
    "Event-set-clear": Case(_twins("Event", "x.set(); x.clear()", ""), {"threading": 1}),
    "with-RWLock-read": Case(
        {
            OURS: Contender(OURS, "rlock.RWLock()", "with x.read(): BODY", ""),
            "readerwriterlock": Contender(*_PEER_RW, "with x.gen_rlock(): BODY", ""),
        },
        {"readerwriterlock": 10},
    ),
    "AtomicInt-add": Case(
        {
            OURS: Contender(OURS, "rlock.AtomicInt()", "x.add(1)", "x.load()"),
            "cereggii": Contender(
                "cereggii", "cereggii.AtomicInt64(0)", "x.increment_and_get(1)", "x.get()"
            ),
        },
        {"cereggii": 1.5},
    ),
    "with-shared-Lock": Case(
        {
            OURS: Contender(OURS, "rlock.shared.Lock()", _WITH),
            "multiprocessing": Contender("multiprocessing", "multiprocessing.Lock()", _WITH),
        },
        {"multiprocessing": 2.5},
    ),
    "shared-AtomicInt-add": Case(
        {
            OURS: Contender(OURS, "rlock.shared.AtomicInt()", "x.add(1)", "x.load()"),
            "multiprocessing": Contender(
                "multiprocessing", "multiprocessing.Value('q')", _LOCKED_ADD, "x.value"
            ),
        },
        {"multiprocessing": 10},
    ),
}
