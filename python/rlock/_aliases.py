"""What `threading`'s locks offer beyond their documented methods. The patch gives it to ours."""

import _thread
import sys
from typing import Any

from ._rlock import Lock, RLock


def _rebuild(kind: type[Lock | RLock], depth: int) -> Lock | RLock:
    lock = kind()
    for _ in range(depth):
        lock.acquire()
    return lock


def _reduce(lock: Any, protocol: int) -> Any:
    """A pickler that can save `threading`'s locks, as dill's can, saves ours too."""
    pickler = sys._getframe(1).f_locals.get("self")
    is_pickler = isinstance(pickler, getattr(sys.modules.get("pickle"), "_Pickler", ()))
    if is_pickler and _thread.LockType in pickler.dispatch:  # type: ignore[union-attr]
        if type(lock) is Lock:
            return _rebuild, (Lock, int(lock.locked()))
        if type(lock) is RLock:
            return _rebuild, (RLock, lock._recursion_count())
    return object.__reduce_ex__(lock, protocol)


def install() -> None:
    aliases: dict[type, dict[str, object]] = {
        Lock: {
            "acquire_lock": Lock.acquire,
            "release_lock": Lock.release,
            "locked_lock": Lock.locked,
            "__reduce_ex__": _reduce,
        },
        # gevent would give a held lock to the main greenlet through `_owner`. Ours needs no help.
        RLock: {"_owner": None, "__reduce_ex__": _reduce},
    }
    for owner, names in aliases.items():
        for name, value in names.items():
            setattr(owner, name, value)
