"""Compares the verdicts on each lock of `lab.locks` with Spin's on models/locks.pml."""

import inspect

from rlock import lab

from .verifier import MEMORIES, Memory, compiled

Verdict = tuple[str | None, bool | None]

FOR_TWO_THREADS = {"TwoFlags", "Dekker", "FencedDekker", "Peterson", "FencedPeterson"}
PERMITS = {"SpinSemaphore": 2, "RacySemaphore": 2}


def by_spin(name: str, memory: Memory, threads: int, rounds: int) -> list[Verdict]:
    """Return every right verdict: a lock with two faults may be reported for either."""
    sizes = {"THREADS": threads, "ROUNDS": rounds, "PERMITS": PERMITS.get(name, 1)}
    with compiled('#include "locks.pml"\n', memory, **sizes, **{name: 1}) as verifier:
        claims = {"exclusion": False, "deadlock": True}
        faults = [claim for claim, fair in claims.items() if verifier.run(claim, fair=fair)[0]]
        if faults:
            return [(fault, None) for fault in faults]
        return [(None, verifier.run("starvation", fair=True)[0])]


def by_search(name: str, memory: Memory, threads: int, rounds: int) -> Verdict:
    lock, permits = getattr(lab.locks, name), PERMITS.get(name, 1)
    result = lab.explore(lock, threads, rounds, permits, memory, time_limit=600, progress=False)
    return result.problem, None if result.problem else result.can_starve


def _text(verdict: Verdict) -> str:
    return verdict[0] or {True: "can starve", False: "fair", None: "starvation unknown"}[verdict[1]]


def compare() -> int:
    """Print a row for each case, and return the number that differ."""
    cases = [
        (name, memory, threads, rounds)
        for name, lock in inspect.getmembers(lab.locks, inspect.isclass)
        if hasattr(lock, "acquire")
        for threads, rounds in [(2, 2), (3, 1)]
        if threads == 2 or name not in FOR_TWO_THREADS
        for memory in MEMORIES
    ]
    differences = 0
    print(f"{'lock':20} memory threads rounds  {'lab.explore':20} Spin")
    for case in cases:
        ours, theirs = by_search(*case), by_spin(*case)
        differences += ours not in theirs
        row = "{:20} {:6} {:7} {:6}".format(*case)
        mark = "" if ours in theirs else "   DIFFERENT"
        print(f"{row}  {_text(ours):20} {', '.join(map(_text, theirs))}{mark}", flush=True)
    print(f"locks: {len(cases) - differences} of {len(cases)} verdicts agree")
    return differences
