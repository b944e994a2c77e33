"""Hooks for `asyncio`. To the checker, each task that uses an `asyncio.Lock` is a thread."""

import functools
from collections.abc import Awaitable, Callable
from typing import Any

from .. import _rlock
from .layer import Layer


def _hook_lock(layer: Layer, asyncio: Any) -> None:
    # asyncio has imported it.
    from weakref import WeakKeyDictionary

    thread_ids = WeakKeyDictionary[object, int]()

    def recorded_acquire(original: Callable[[Any], Awaitable[bool]]) -> object:
        @functools.wraps(original)
        async def acquire(self: Any) -> bool:
            loop = asyncio._get_running_loop()
            if (task := loop and asyncio.current_task(loop)) is None:
                return await original(self)
            thread = thread_ids.get(task) or thread_ids.setdefault(task, _rlock.new_thread_id())
            _rlock.task_acquiring(self, thread, self.locked())
            is_taken = False
            try:
                is_taken = await original(self)
            finally:
                _rlock.task_acquired(self, thread, is_taken)
            return is_taken

        return acquire

    def recorded_release(original: Callable[[Any], None]) -> object:
        @functools.wraps(original)
        def release(self: Any) -> None:
            _rlock.task_releasing(self)
            original(self)

        return release

    layer.wrap(asyncio.Lock, "acquire", recorded_acquire)
    layer.wrap(asyncio.Lock, "release", recorded_release)


def _recorded_turn(original: Callable[[Any], None]) -> object:
    @functools.wraps(original)
    def _run_once(loop: Any) -> None:
        """A loop with no callback and no timer is about to wait with no time-out."""
        if not (loop._ready or loop._stopping or any(not it.cancelled() for it in loop._scheduled)):
            # One descriptor is the loop's own, by which other threads wake it.
            has_input = len(loop._selector.get_map()) > 1 or bool(loop._signal_handlers)
            # This leaves the events in place for `original`.
            _rlock.wait_in_loop(loop._selector.select, loop, has_input)
        original(loop)

    return _run_once


def _hook(layer: Layer, asyncio: Any) -> None:
    _hook_lock(layer, asyncio)
    layer.wrap(asyncio.SelectorEventLoop, "_run_once", _recorded_turn)


def hook(layer: Layer) -> None:
    layer.after_import("asyncio", functools.partial(_hook, layer))
