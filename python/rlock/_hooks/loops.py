"""Finds an event loop that has nothing to do, so that a hang of its tasks is explained.

`asyncio`'s own loop has a hook for that. Any other, such as uvloop's, is given a timer while a task
waits for a lock, and counts as idle if its thread uses no CPU from one tick to the next.
"""

from __future__ import annotations

import functools
import gc
import sys
import time
from collections.abc import Callable
from typing import Any

from .. import _rlock
from .layer import Layer

_SHOWN_AFTER = 3.0
_LONGEST_TICK = 0.25
# The CPU time that a tick alone may take, in seconds.
_IDLE_TICK = 0.001
# A timer that fired with the tick wakes a task. That has this many turns to set its next one.
_TURNS_TO_SETTLE = 16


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


# The tasks' waits that are under way, and that standard error has not shown.
_unshown: set[Wait] = set()


def _show(heading: str = "") -> None:
    if _unshown and (text := _rlock.blocked_threads(True)) and sys.stderr:
        print(heading, text, sep="", end="", file=sys.stderr, flush=True)
    _unshown.clear()


def _on_ctrl_c(original: Callable[..., None], *args: object, **kwargs: object) -> None:
    """The library is about to cancel the tasks, after which nothing shows what they waited for."""
    _show()
    original(*args, **kwargs)


def hook(layer: Layer, library: Any) -> None:
    if library.__name__ == "asyncio":
        layer.wrap(library.SelectorEventLoop, "_run_once", _recorded_turn)
        if sys.version_info >= (3, 11):
            layer.intercept(library.Runner, "_on_sigint", _on_ctrl_c)
    elif library.__name__ == "trio" and hasattr(library._core._run.Runner, "deliver_ki"):
        layer.intercept(library._core._run.Runner, "deliver_ki", _on_ctrl_c)


class _Ticker:
    """Watches one loop for as long as any of its tasks waits for a lock."""

    def __init__(self, loop: Any) -> None:
        self._loop, self._idle = loop, 0.0
        self.waits: dict[Wait, None] = {}
        self._schedule()

    def _schedule(self) -> None:
        self._period = min(_LONGEST_TICK, (_rlock.hang_timeout() or _SHOWN_AFTER) / 4)
        self.timer = self._loop.call_later(self._period, self._tick)
        self._cpu_time = time.thread_time()

    def _tick(self) -> None:
        is_idle = time.thread_time() - self._cpu_time < _IDLE_TICK
        self._idle = self._idle + self._period if is_idle else 0.0
        if self._is_overdue() or (self._idle >= _SHOWN_AFTER and _unshown & self.waits.keys()):
            self._judge(self.timer, self._loop.time() - self._period, _TURNS_TO_SETTLE)
        else:
            self._schedule()

    def _is_overdue(self) -> bool:
        limit = _rlock.hang_timeout()
        return limit is not None and self._idle >= limit

    def _judge(self, tick: object, tick_time: float, turns: int) -> None:
        if turns:
            self.timer = self._loop.call_soon(self._judge, tick, tick_time, turns - 1)
            return
        # No loop has a call that lists its timers.
        timers: Any = (it for it in gc.get_objects() if type(it) is type(tick))
        if any(it is not tick and not it.cancelled() and it.when() >= tick_time for it in timers):
            self._idle = 0.0
        elif self._is_overdue():
            heading = f"this wait has not ended in {self._idle:.1f} s\n"
            next(iter(self.waits)).end(heading + (_rlock.blocked_threads(False) or ""))
            self._idle = 0.0
        else:
            _show("rlock: the event loop is idle, and a task waits for a lock\n")
        self._schedule()


_tickers: dict[object, _Ticker] = {}


class Wait:
    """A `with` block around a task's wait for a lock."""

    def __enter__(self) -> None:
        asyncio: Any = sys.modules.get("asyncio")
        loop, self._message = asyncio and asyncio._get_running_loop(), ""
        self._loop = None if loop and isinstance(loop, asyncio.SelectorEventLoop) else loop
        _unshown.add(self)
        if self._loop:
            self._task = asyncio.current_task()
            if loop not in _tickers:
                _tickers[loop] = _Ticker(loop)
            _tickers[loop].waits[self] = None

    def end(self, message: str) -> None:
        self._message = message
        self._task.cancel()

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        # Before Python 3.11, `asyncio.run` cancels the tasks as Ctrl-C's exception passes.
        if self._loop and error and isinstance(error.__context__, KeyboardInterrupt):
            _show()
        _unshown.discard(self)
        if self._loop:
            del _tickers[self._loop].waits[self]
            if not _tickers[self._loop].waits:
                _tickers.pop(self._loop).timer.cancel()
        if error and self._message:
            if sys.version_info >= (3, 11):
                self._task.uncancel()
            raise _rlock.DeadlockError(self._message) from None
