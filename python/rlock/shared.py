"""A lock and an integer that work across the processes of one user.

Pass one to a `multiprocessing` worker, inherit it through `fork`, or open it by name:

    with rlock.shared.Lock("ledger"):
        ...

A name lasts until `unlink(name)` or a reboot. An unnamed object lasts while any process has it.
"""

from ._rlock import SharedAtomicInt as AtomicInt
from ._rlock import SharedLock as Lock
from ._rlock import unlink

__all__ = ["AtomicInt", "Lock", "unlink"]
