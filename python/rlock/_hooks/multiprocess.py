"""Hooks for `multiprocessing`'s Lock and RLock, and so for the classes that are built on them."""

import functools
import os
from collections.abc import Callable
from typing import Any

from .. import _rlock
from .layer import Layer
from .threads import hook_methods

_LOCK, _RLOCK = _rlock.LockClass("multiprocessing.Lock"), _rlock.LockClass("multiprocessing.RLock")


def _hook_locks(layer: Layer, module: Any) -> None:
    locks = (module.Lock, module.RLock)

    def register(lock: Any) -> _rlock.LockClass:
        kind = _RLOCK if isinstance(lock, module.RLock) else _LOCK
        # A semaphore with no name reaches other processes only by fork, with this object.
        kind.share(lock, os.fsencode(lock._semlock.name or os.urandom(8)), lock._semlock)
        return kind

    def registering(make_methods: Callable[[Any], None]) -> object:
        @functools.wraps(make_methods)
        def register_and_make(self: Any) -> None:
            """Runs when the lock is made, and when another process unpickles it."""
            if isinstance(self, locks):
                register(self).made(self)
            make_methods(self)

        return register_and_make

    hook_methods(layer, module._multiprocessing.SemLock)
    layer.wrap(module.SemLock, "_make_methods", registering)
    # This registry has every lock that the process has made so far, and every queue.
    for earlier in [ref() for ref in module.util._afterfork_registry.valuerefs()]:
        if isinstance(earlier, locks):
            register(earlier)


def hook(layer: Layer) -> None:
    layer.after_import("multiprocessing.synchronize", functools.partial(_hook_locks, layer))
