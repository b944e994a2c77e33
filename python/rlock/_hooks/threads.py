"""Hooks for the interpreter's own locks, `threading`'s waits, and executors."""

import _signal  # type: ignore[import-not-found]
import _thread
import atexit
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

from .. import _rlock
from .layer import Layer


def _recorded_join(join: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(join)
    def recorded(self: threading.Thread, timeout: float | None = None) -> None:
        try:
            _rlock.join(join, self, timeout)
        except BaseException as error:
            # The traceback is to read as it does without the hook.
            error.__traceback__ = error.__traceback__ and error.__traceback__.tb_next
            raise

    return recorded


def is_standard(factory: object) -> bool:
    """False for what another library, such as gevent, has put in `threading`."""
    return getattr(factory, "__module__", None) in ("threading", "_thread")


def _hook_waits(layer: Layer) -> None:
    layer.wrap(threading.Thread, "join", _recorded_join)
    # Each wait of a Condition sleeps on a lock from here.
    if is_standard(vars(threading)["_allocate_lock"]):
        layer.wrap(
            threading, "_allocate_lock", lambda old: functools.partial(_rlock.allocate_lock, old)
        )


WAITS = Layer(_hook_waits)


def note_replaced_locks() -> None:
    """gevent and eventlet put their own class in `threading.Lock`'s place, and it has no hooks."""
    library = str(getattr(threading.Lock, "__module__", None)).partition(".")[0]
    if library in ("gevent", "eventlet"):
        _rlock.note_gap(library, f"{library} replaced threading's locks by its own")


def _noting_end(run: Callable[[threading.Thread], None]) -> Callable[[threading.Thread], None]:
    @functools.wraps(run)
    def noting(self: threading.Thread) -> None:
        try:
            run(self)
        finally:
            _rlock.note_thread_end()

    return noting


def _hook_executor(layer: Layer, module: Any) -> None:
    """A task that returns with a lock held, as `lock.acquire` does, took it for its submitter."""

    def handing_on(set_result: Callable[[object, object], None]) -> object:
        @functools.wraps(set_result)
        def hand_on(self: object, result: object) -> None:
            if sys._getframe(1).f_globals is vars(module):
                _rlock.hand_on_holds()
            set_result(self, result)

        return hand_on

    layer.wrap(module._base.Future, "set_result", handing_on)


def note_ctrl_c_handler() -> None:
    """Python's own handler only raises, and those of `asyncio.run` and trio only cancel."""
    handler = _signal.getsignal(_signal.SIGINT)
    module = getattr(getattr(handler, "func", handler), "__module__", None)
    if callable(handler) and module not in ("_signal", "asyncio.runners", "trio._core._ki"):
        _rlock.note_ctrl_c_handler()


def _set_handler(original: Callable[..., object], *args: object) -> object:
    old = original(*args)
    note_ctrl_c_handler()
    return old


def hook_methods(layer: Layer, kind: type) -> None:
    """For one of the standard library's locks that are written in C."""
    for name, hook in _rlock.lock_hooks(kind):
        layer.intercept(kind, name, hook)


def hook_locks(layer: Layer) -> None:
    for kind in filter(is_standard, (_thread.LockType, _thread.RLock)):
        hook_methods(layer, kind)
    layer.intercept(_signal, "signal", _set_handler)
    note_ctrl_c_handler()
    layer.wrap(threading.Thread, "_bootstrap_inner", _noting_end)
    layer.after_import("concurrent.futures.thread", functools.partial(_hook_executor, layer))
    atexit.register(note_replaced_locks)
    layer.on_undo(functools.partial(atexit.unregister, note_replaced_locks))
