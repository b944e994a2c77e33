"""Fast locks and atomics.

Lock, RLock, Condition, Semaphore, BoundedSemaphore, Event and Barrier stand in for their twins in
`threading`. Beside them are SpinLock, TicketLock, FutexMutex, RWLock and WaitGroup, and the atomics
AtomicInt, AtomicBool, AtomicValue, AtomicRef and AtomicArray. Every wait lets other threads run,
and Ctrl-C ends it.

`rlock.shared` has a lock and an integer that work across processes. `rlock.lab` measures the
classic lock algorithms on native threads. `profile()` finds the lock that threads wait for, and
`check()` finds deadlocks. `patch()` puts Lock and RLock in `threading`'s place, and
`python -m rlock run` does so for a whole program.

PYTEST_DONT_REWRITE: that command imports this package before pytest could.
"""

from threading import TIMEOUT_MAX, BrokenBarrierError

from . import diagnostics, lab, shared
from ._barrier import Barrier
from ._patch import patch
from ._rlock import (
    AtomicArray,
    AtomicBool,
    AtomicInt,
    AtomicRef,
    AtomicValue,
    BoundedSemaphore,
    Condition,
    DeadlockError,
    Event,
    FutexMutex,
    Lock,
    RLock,
    RWLock,
    Semaphore,
    SpinLock,
    TicketLock,
    WaitGroup,
)
from ._rlock import ReadLock as ReadLock
from ._rlock import WriteLock as WriteLock
from ._rlock import __version__ as __version__
from .diagnostics import check, profile

__all__ = [
    "TIMEOUT_MAX",
    "AtomicArray",
    "AtomicBool",
    "AtomicInt",
    "AtomicRef",
    "AtomicValue",
    "Barrier",
    "BoundedSemaphore",
    "BrokenBarrierError",
    "Condition",
    "DeadlockError",
    "Event",
    "FutexMutex",
    "Lock",
    "RLock",
    "RWLock",
    "Semaphore",
    "SpinLock",
    "TicketLock",
    "WaitGroup",
    "check",
    "diagnostics",
    "lab",
    "patch",
    "profile",
    "shared",
]
