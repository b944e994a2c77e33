"""Hooks for the locks that processes know by a name: a `Manager`'s, and those on files."""

import _thread
import fcntl
import functools
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from .. import _rlock
from .layer import Layer


class _Library(NamedTuple):
    class_name: str
    kind: _rlock.LockClass
    # None for an object of that class that is no lock.
    name_of: Callable[[Any], str | bytes | None]
    # The attribute that says whether it is held. A proxy has none, so its holds are counted.
    is_held: str = ""
    # Its other locks, as `Class.method`. To take one is a gap.
    unchecked: tuple[str, ...] = ()


def _name_in_manager(proxy: Any) -> str | None:
    token = proxy._token
    return None if "Semaphore" in token.typeid else f"{token.address} {token.id}"


_FILE_LOCK = _rlock.LockClass("FileLock")
_LIBRARIES = {
    "multiprocessing.managers": _Library(
        "AcquirerProxy", _rlock.LockClass("Manager.Lock"), _name_in_manager
    ),
    "filelock": _Library(
        "BaseFileLock",
        _FILE_LOCK,
        lambda it: os.path.realpath(it.lock_file),
        "is_locked",
        ("BaseAsyncFileLock.acquire", "ReadWriteLock.acquire_read", "ReadWriteLock.acquire_write"),
    ),
    "fasteners": _Library(
        "InterProcessLock",
        _FILE_LOCK,
        lambda it: os.path.realpath(it.path),
        "acquired",
        tuple(f"InterProcessReaderWriterLock.acquire_{it}_lock" for it in ("read", "write")),
    ),
}


def _unchecked(original: Any, lock: object, /, *args: object, **kwargs: object) -> object:
    _rlock.note_gap(type(lock).__name__, f"{type(lock).__name__} is not checked")
    return original(lock, *args, **kwargs)


def _can_wait_for_ever(lock: object, arguments: dict[str, Any]) -> bool:
    """An argument that is missing or None may have its default in an attribute."""
    blocking, timeout = (
        getattr(lock, name, None) if arguments.get(name) is None else arguments[name]
        for name in ("blocking", "timeout")
    )
    return blocking not in (False, 0) and timeout in (None, -1)


def _hook(layer: Layer, module: Any) -> None:
    class_name, kind, name_of, is_held, unchecked = _LIBRARIES[module.__name__]
    # By a proxy's name: the process and thread that hold it, and how many times.
    holds: dict[object, tuple[tuple[int, int], int]] = {}

    def register(lock: object) -> object:
        if name := name_of(lock):
            kind.share(lock, os.fsencode(name))
        return name

    def take(lock: object, call: Callable[[], object], is_blocking: bool) -> object:
        name, me = register(lock), (os.getpid(), _thread.get_ident())
        if not name:
            return call()
        holder, count = holds.get(name, (None, 0))
        is_first, outcome = not getattr(lock, is_held) if is_held else holder != me, False
        if is_first and is_blocking:
            kind.acquiring(lock, None, True)
        try:
            outcome = call()  # type: ignore[assignment]
        finally:
            if outcome and not is_held:
                holds[name] = me, 1 if is_first else count + 1
            if is_first:
                kind.acquired(lock, None, bool(outcome))
        return outcome

    def acquire(original: Any, lock: object, *args: object, **kwargs: object) -> object:
        function = getattr(original, "__wrapped__", original)
        arguments = dict(zip(function.__code__.co_varnames[1:], args, strict=False)) | kwargs
        call = functools.partial(original, lock, *args, **kwargs)
        return take(lock, call, _can_wait_for_ever(lock, arguments))

    def release(original: Any, lock: object, *args: object, **kwargs: object) -> object:
        was_held = getattr(lock, is_held, False)
        name = None if is_held else register(lock)
        holder, count = holds.pop(name, ((0, 0), 1))
        if count > 1:
            holds[name] = holder, count - 1
        # It is recorded afterwards, since it may be refused, or do nothing.
        outcome = original(lock, *args, **kwargs)
        if (name and count == 1) or (was_held and not getattr(lock, is_held)):
            kind.releasing(lock, None)
        return outcome

    def wait(original: Any, condition: object, *args: object, **kwargs: object) -> object:
        name = register(condition)
        if hold := holds.pop(name, None):
            kind.releasing(condition, None)
            kind.acquiring(condition, None, False)
        try:
            return original(condition, *args, **kwargs)
        finally:
            if hold:
                holds[name] = hold
                kind.acquired(condition, None, True)

    hooks: dict[str, Callable[..., object]] = {"acquire": acquire, "release": release}
    if not is_held:
        # A proxy's `with` block calls neither `acquire` nor `release`.
        hooks |= {"__enter__": acquire, "__exit__": release}
        layer.intercept(module.ConditionProxy, "wait", wait)
        layer.intercept(module.Server, "create", _create_for_good)
    for method, hook in hooks.items():
        layer.intercept(getattr(module, class_name, None), method, hook)
    for owner, _, method in (it.partition(".") for it in unchecked):
        layer.intercept(getattr(module, owner, None), method, _unchecked)


_served: list[object] = []


def _create_for_good(original: Any, server: Any, /, *args: object, **kwargs: object) -> object:
    """A `Manager` names an object by its address, so no later lock may be given a lock's."""
    name, exposed = original(server, *args, **kwargs)
    if "acquire" in exposed:
        _served.append(server.id_to_obj[name][0])
    # These are the connection, the type, and then its arguments.
    if args[1] == "Condition" and any([*args[2:], *kwargs.values()]):
        _rlock.note_gap("Manager.Condition", "a Manager's Condition is not known by its given lock")
    return name, exposed


# The thread that last locked each descriptor.
_lockers: dict[int, int] = {}


def _is_still_locked(descriptor: int) -> bool:
    with suppress(OSError), open(f"/proc/self/fdinfo/{descriptor}", "rb") as facts:
        if b"\nlock:" in facts.read():
            return True
    _lockers.pop(descriptor, None)
    return False


def _lock_file(original: Any, file: Any, operation: int, /, *rest: object) -> object:
    """For `flock` and `lockf`, which are not checked, since any `close` may end their holds.

    One can be in a cycle only if a thread waits for it with another lock held, so that is a gap.
    """
    descriptor, me = file.fileno() if hasattr(file, "fileno") else file, _thread.get_ident()
    others = (it for it, thread in _lockers.copy().items() if thread == me and it != descriptor)
    is_blocking = operation in (fcntl.LOCK_SH, fcntl.LOCK_EX)
    if is_blocking and (_rlock.holds_a_lock() or any(map(_is_still_locked, others))):
        _rlock.note_gap("fcntl", "a thread that held a lock asked for one with flock or lockf")
    outcome = original(file, operation, *rest)
    _lockers[descriptor] = me
    return outcome


def hook(layer: Layer) -> None:
    for name in _LIBRARIES:
        layer.after_import(name, functools.partial(_hook, layer))
    for name in "flock", "lockf":
        layer.intercept(fcntl, name, _lock_file)
