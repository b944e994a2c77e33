"""What the `python` section times."""

from dataclasses import dataclass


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


OURS = "rlock"
_WITH = "with x: BODY"
_CALLS = "x.acquire(); BODY; x.release()"


def _with_threading(name: str, statement: str, tally: str = "total") -> dict[str, Contender]:
    return {who: Contender(who, f"{who}.{name}()", statement, tally) for who in (OURS, "threading")}


def _mutex(name: str, statement: str) -> dict[str, Contender]:
    fast = Contender("fastrlock.rlock", "fastrlock.rlock.FastRLock()", statement)
    return {**_with_threading(name, statement), "fastrlock": fast}


_PEER_RW = ("readerwriterlock.rwlock", "readerwriterlock.rwlock.RWLockRead()")
_LOCKED_ADD = "with x.get_lock(): x.value += 1"

CASES = {
    "with-Lock": _mutex("Lock", _WITH),
    "with-RLock": _mutex("RLock", _WITH),
    "acquire-release-Lock": _mutex("Lock", _CALLS),
    "acquire-release-RLock": _mutex("RLock", _CALLS),
    "with-Semaphore": _with_threading("Semaphore", _WITH),
    "Condition-notify": _with_threading("Condition", "with x: BODY; x.notify()"),
    "Event-set-clear": _with_threading("Event", "x.set(); x.clear()", ""),
    "with-RWLock-read": {
        OURS: Contender(OURS, "rlock.RWLock()", "with x.read(): BODY", ""),
        "readerwriterlock": Contender(*_PEER_RW, "with x.gen_rlock(): BODY", ""),
    },
    "AtomicInt-add": {
        OURS: Contender(OURS, "rlock.AtomicInt()", "x.add(1)", "x.load()"),
        "cereggii": Contender(
            "cereggii", "cereggii.AtomicInt64(0)", "x.increment_and_get(1)", "x.get()"
        ),
    },
    "with-shared-Lock": {
        OURS: Contender(OURS, "rlock.shared.Lock()", _WITH),
        "multiprocessing": Contender("multiprocessing", "multiprocessing.Lock()", _WITH),
    },
    "shared-AtomicInt-add": {
        OURS: Contender(OURS, "rlock.shared.AtomicInt()", "x.add(1)", "x.load()"),
        "multiprocessing": Contender(
            "multiprocessing", "multiprocessing.Value('q')", _LOCKED_ADD, "x.value"
        ),
    },
}
