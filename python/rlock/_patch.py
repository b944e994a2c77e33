"""Makes `threading` give out rlock's Lock and RLock, and undoes that.

`threading`'s other classes are written in Python over those two, so they stay as they are.
"""

from __future__ import annotations

import _thread
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from . import _aliases, _rlock
from ._hooks.layer import Layer
from ._hooks.threads import WAITS, is_standard
from ._modules import module_variables

if TYPE_CHECKING:
    from typing_extensions import Self

__all__ = ["Patch", "patch"]

# Their locks belong to the interpreter, or must block a real thread whatever `threading` does.
_LEFT_ALONE = (
    "_thread",
    "threading",
    "importlib",
    "_frozen_importlib",
    "rlock",
    "gevent",
    "eventlet",
)

_LOCK_TYPES: tuple[type, ...] = (_thread.LockType, _rlock.Lock)


def _others_variables() -> Iterator[dict[str, Any]]:
    for module, variables in module_variables():
        if module.partition(".")[0] not in _LEFT_ALONE:
            yield variables


class _EitherLock(type):
    """A class of this type makes our locks, and counts the interpreter's as its instances too."""

    __call__: Any = staticmethod(_rlock.Lock)

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, _LOCK_TYPES)

    def __subclasscheck__(cls, subclass: type) -> bool:
        return issubclass(subclass, _LOCK_TYPES)


def _lock_factory(original: object) -> object:
    """What stands for `threading.Lock`, which is a type from Python 3.13."""
    if not isinstance(original, type):
        return _rlock.Lock

    def refuse(subclass: type) -> None:
        raise TypeError("type 'threading.Lock' is not an acceptable base type")

    names = {"__module__": "threading", "__doc__": original.__doc__, "__init_subclass__": refuse}
    return _EitherLock("Lock", (_rlock.Lock,), names)


def _rlock_factory(original: Callable[..., object]) -> object:
    @functools.wraps(original)
    def RLock(*args: object, **kwargs: object) -> object:
        # trio asserts that this lock, which its signal handlers take, is the interpreter's.
        caller = sys._getframe().f_back
        if caller and caller.f_globals.get("__name__") == "trio._core._entry_queue":
            return original()
        if args or kwargs:
            # It ignores them, warns or raises, by the version of Python.
            original(*args, **kwargs)
        return _rlock.RLock()

    return RLock


_FACTORIES: dict[str, Callable[[Any], object]] = {"Lock": _lock_factory, "RLock": _rlock_factory}


def _replace_factories(layer: Layer) -> None:
    replaced: dict[int, object] = {}
    # Each variable to change, with its old and its new value.
    changes: list[tuple[dict[str, Any], str, object, object]] = []
    for name, make in _FACTORIES.items():
        # Another library's patch, such as gevent's, stays.
        if is_standard(old := getattr(threading, name)):
            replaced[id(old)] = make(old)
            changes.append((vars(threading), name, old, replaced[id(old)]))
    for variables in _others_variables():
        for name, old in variables.copy().items():
            # `_thread.allocate_lock` is `threading.Lock`, but whoever imports it wants the former.
            if id(old) in replaced and "allocate" not in str(name):
                changes.append((variables, name, old, replaced[id(old)]))
    for variables, name, _, new in changes:
        variables[name] = new

    def undo() -> None:
        for variables, name, old, new in changes:
            if variables.get(name) is new:
                variables[name] = old

    layer.on_undo(undo)


def _replace_idle_locks() -> None:
    """Those that modules made earlier, such as `logging`'s. They stay replaced."""
    if not getattr(sys, "_is_gil_enabled", lambda: True)() and len(sys._current_frames()) > 1:
        return
    handlers = [ref() for ref in getattr(sys.modules.get("logging"), "_handlerList", [])]
    for variables in [*_others_variables(), *(vars(handler) for handler in handlers if handler)]:
        _rlock.replace_idle_locks(variables)


def _install(layer: Layer) -> None:
    _aliases.install()
    _replace_factories(layer)
    _replace_idle_locks()


_PATCH = Layer(_install, needs=WAITS)


class Patch:
    """What rlock.patch() returns. As a context manager, it undoes the patch at the block's end."""

    def __init__(self) -> None:
        _PATCH.add_user()
        _rlock.note_patch()
        self._is_undone = _rlock.AtomicBool()

    def undo(self) -> None:
        """Put `threading`'s own locks back, once every patch is undone. Locks keep working."""
        if not self._is_undone.swap(True):
            _PATCH.remove_user()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()


def patch() -> Patch:
    """Make `threading` give out rlock's locks, so that profile() and check() see any program.

        with rlock.patch(), rlock.profile():
            serve()

    It replaces Lock and RLock, also where a module has imported them by name. Condition, Event,
    Semaphore, Barrier, `queue` and `logging` stay what they are, and run over those. Most locks
    that exist already stay too, so patch early. Outside a `with` block the patch is for good.
    """
    return Patch()
