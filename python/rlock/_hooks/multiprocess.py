"""Hooks for `multiprocessing`'s Lock and RLock, and so for the classes that are built on them."""

import functools
import os
from collections.abc import Callable
from typing import Any

from .. import _rlock
from .layer import Layer


def _hook_locks(layer: Layer, module: Any) -> None:
    locks = (module.Lock, module.RLock)

    def hooking(make_methods: Callable[[Any], None]) -> object:
        @functools.wraps(make_methods)
        def hook_and_make(self: Any) -> None:
            """Runs when the lock is made, and when another process unpickles it."""
            if isinstance(self, locks) and not isinstance(self._semlock, _rlock.ProcessLock):
                # A semaphore with no name reaches other processes only by fork, with this object.
                name = self._semlock.name or os.urandom(8).hex()
                is_reentrant = isinstance(self, module.RLock)
                self._semlock = _rlock.ProcessLock(self, self._semlock, name, is_reentrant)
            make_methods(self)

        return hook_and_make

    layer.wrap(module.SemLock, "_make_methods", hooking)
    # This registry has every lock that the process has made so far, and every queue.
    earlier = [ref() for ref in module.util._afterfork_registry.valuerefs()]
    for lock in earlier:
        if isinstance(lock, locks) and not isinstance(lock._semlock, _rlock.ProcessLock):
            lock._make_methods()


def hook(layer: Layer) -> None:
    layer.after_import("multiprocessing.synchronize", functools.partial(_hook_locks, layer))
