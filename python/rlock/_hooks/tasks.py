"""Hooks for the locks of `asyncio` and its like. To the checker, each task is a thread."""

import functools
import sys
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from typing import Any

from .. import _rlock
from . import loops
from .layer import Layer


def _asyncio_task() -> object:
    asyncio = sys.modules["asyncio"]
    return asyncio._get_running_loop() and asyncio.current_task()


def _trio_task() -> object:
    return sys.modules["trio"].lowlevel.current_task()


def _curio_task() -> object:
    tasks = sys.modules["curio"].meta._locals.kernel._tasks.values()
    return next((task for task in tasks if task.state == "RUNNING"), None)


# By the module whose `Lock` it is: what reports call that, and how to find the running task.
# Under trio, anyio uses trio's lock.
_LIBRARIES = {
    "asyncio": (_rlock.LockClass("asyncio.Lock"), _asyncio_task),
    "anyio._backends._asyncio": (_rlock.LockClass("anyio.Lock"), _asyncio_task),
    "trio": (_rlock.LockClass("trio.Lock"), _trio_task),
    "curio": (_rlock.LockClass("curio.Lock"), _curio_task),
}


def _hook(layer: Layer, module: Any) -> None:
    # A module of the program's may have a library's name, and an old anyio has no such class.
    if not hasattr(module, "Lock"):
        return
    # The library has imported it.
    from weakref import WeakKeyDictionary

    kind, running_task = _LIBRARIES[module.__name__]
    thread_ids = WeakKeyDictionary[object, int]()

    def thread_id() -> int:
        """Code outside any task gets a new id at each call."""
        try:
            task = running_task()
            return thread_ids.get(task) or thread_ids.setdefault(task, _rlock.new_thread_id())
        except (RuntimeError, TypeError, AttributeError):
            return _rlock.new_thread_id()

    async def acquire(original: Callable[[Any], Awaitable[object]], lock: Any) -> object:
        thread, must_wait, is_taken = thread_id(), lock.locked(), False
        if _rlock.holds_a_lock():
            _rlock.note_gap("await", "a task asked for a lock while its thread held another")
        kind.acquiring(lock, thread, must_wait)
        try:
            with loops.Wait() if must_wait else nullcontext():
                outcome = await original(lock)
            is_taken = True
        finally:
            kind.acquired(lock, thread, is_taken)
        return outcome

    def acquire_nowait(original: Callable[[Any], None], lock: Any) -> None:
        original(lock)
        kind.acquired(lock, thread_id(), True)

    def release(original: Callable[[Any], object], lock: Any) -> object:
        if lock.locked():
            kind.releasing(lock, thread_id())
        return original(lock)

    async def wait(original: Callable[[Any], Awaitable[object]], condition: Any) -> None:
        """trio hands the lock to a waiter that it wakes, with no call of `acquire`."""
        await original(condition)
        kind.acquired(condition._lock, thread_id(), True)

    for hook in acquire, acquire_nowait, release:
        layer.intercept(module.Lock, hook.__name__, hook)
    if module.__name__ == "trio":
        layer.intercept(module.Condition, "wait", wait)
    loops.hook(layer, module)


def hook(layer: Layer) -> None:
    for name in _LIBRARIES:
        layer.after_import(name, functools.partial(_hook, layer))
