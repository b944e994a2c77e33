"""A set of changes to other modules, which stays in place for as long as anyone needs it."""

from __future__ import annotations

import _thread
import functools
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from importlib.machinery import ModuleSpec
from types import BuiltinFunctionType, CodeType, FunctionType, MethodDescriptorType, ModuleType
from typing import Any

from .. import _rlock

_changing = _thread.RLock()
_IS_COROUTINE = 0x80


def _forward(*args: object, **kwargs: object) -> object:
    return "hook".__call__(*args, **kwargs)  # type: ignore[operator]


async def _forward_and_await(*args: object, **kwargs: object) -> object:
    return await "hook".__call__(*args, **kwargs)  # type: ignore[operator]


def _forwarding(hook: Callable[..., object], original: Any) -> CodeType:
    """Code that calls `hook(original, ...)`, and needs no variable of the function that runs it."""
    is_async = type(original) is FunctionType and original.__code__.co_flags & _IS_COROUTINE
    code = (_forward_and_await if is_async else _forward).__code__
    target = functools.partial(hook, original)
    return code.replace(co_consts=tuple(target if it == "hook" else it for it in code.co_consts))


class _Loader:
    """Stands in for a module's loader, to call `then` once the module has run."""

    def __init__(self, loader: Any, then: Callable[[Any], None]) -> None:
        self._loader, self._then = loader, then

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__spec__.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        self._then(module)


class Layer:
    """Each of `installers` makes its changes through the layer, which can then undo them."""

    def __init__(self, *installers: Callable[[Layer], None], needs: Layer | None = None) -> None:
        self._installers, self._needs = installers, needs
        self._users = 0
        self._undo = ExitStack()
        self._awaited: dict[str, Callable[[Any], None]] = {}

    def add_user(self) -> None:
        with _changing:
            if self._users == 0:
                if self._needs:
                    self._needs.add_user()
                    self.on_undo(self._needs.remove_user)
                try:
                    for install in self._installers:
                        install(self)
                except BaseException:
                    self._undo.close()
                    raise
                if self._awaited:
                    # A new list, since another thread's import may be going through the old one.
                    sys.meta_path = [self, *sys.meta_path]
                    self.on_undo(self._stop_awaiting)
            self._users += 1

    def remove_user(self) -> None:
        with _changing:
            self._users -= 1
            if self._users == 0:
                self._undo.close()

    def on_undo(self, call: Callable[[], object]) -> None:
        self._undo.callback(call)

    def wrap(self, owner: object, name: str, make: Callable[[Any], object]) -> None:
        """Replaces an attribute by `make(old)`. A later change by someone else is not undone."""
        old, is_inherited = getattr(owner, name), name not in vars(owner)
        new = make(old)
        setattr(owner, name, new)

        def undo() -> None:
            if vars(owner).get(name) is new:
                delattr(owner, name) if is_inherited else setattr(owner, name, old)

        self.on_undo(undo)

    def intercept(self, owner: object, name: str, hook: Callable[..., object]) -> None:
        """Has each call of a function or a method go to `hook(original, ...)`.

        The function itself is changed, so a reference that the program saved earlier is hooked too.
        What is missing, or is no such function, as a mock is not, is left alone.
        """
        function: Any = getattr(owner, name, None)
        if type(function) is not FunctionType:
            function = getattr(function, "__wrapped__", function)
        if (
            type(function) in (BuiltinFunctionType, MethodDescriptorType)
            and function.__name__ == name
        ):
            _rlock.intercept(function, hook, True)
            self.on_undo(functools.partial(_rlock.intercept, function, hook, False))
        elif type(function) is FunctionType and not function.__closure__:
            code = function.__code__
            original = FunctionType(code, function.__globals__, None, function.__defaults__)
            original.__kwdefaults__ = function.__kwdefaults__
            function.__code__ = _forwarding(hook, original)
            self.on_undo(functools.partial(setattr, function, "__code__", code))
            # `inspect` and `mock` then still find its signature.
            if vars(function).setdefault("__wrapped__", original) is original:
                self.on_undo(functools.partial(vars(function).pop, "__wrapped__", None))
        elif type(function) is FunctionType:
            # A closure cannot be given other code.
            new = FunctionType(_forwarding(hook, function), {})
            self.wrap(owner, name, lambda old: functools.update_wrapper(new, old))

    def after_import(self, name: str, then: Callable[[Any], None]) -> None:
        """Calls `then` with a module, now or when the program imports it.

        To import it here would slow every start, and come before gevent's patch.
        """
        if sys.modules.get(name) is not None:
            # This waits if another thread is still importing it.
            __import__(name)
            then(sys.modules[name])
        else:
            self._awaited[name] = then

    def _stop_awaiting(self) -> None:
        self._awaited.clear()
        sys.meta_path = [finder for finder in sys.meta_path if finder is not self]

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """The import system calls this."""
        if (then := self._awaited.pop(name, None)) is None:
            return None
        try:
            finders = (it for it in sys.meta_path if hasattr(it, "find_spec"))
            spec: Any = next(
                filter(None, (it.find_spec(name, path, target) for it in finders)), None
            )
        finally:
            self._awaited[name] = then
        if spec:
            spec.loader = _Loader(spec.loader, then)
        return spec  # type: ignore[no-any-return]
