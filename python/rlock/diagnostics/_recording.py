"""What a profile and a check share: starting, stopping, naming and showing."""

from __future__ import annotations

import contextlib
import itertools
import os
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from .. import _rlock
from . import _text

if TYPE_CHECKING:
    from typing_extensions import Self

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_WRAPPERS = (threading.__file__, contextlib.__file__)
_RUNS_CELLS = "/IPython/core/interactiveshell.py"
_DROPPED = {
    "waits": "wait",
    "stacks": "stack",
    "orders": "lock order",
    "acquires": "acquire",
    "findings": "finding",
}


class Frame(NamedTuple):
    """A line of Python. A stack is a tuple of these, the innermost first."""

    function: str
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.function} ({_short(self.file)}:{self.line})"


Stack = tuple[Frame, ...]


def _shell() -> Any:
    """IPython's shell, if the program runs in one."""
    return getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()


def _short(file: str) -> str:
    """A notebook's cell by its number, and a file below this folder by its relative path."""
    cells = getattr(getattr(_shell(), "compile", None), "_filename_map", {})
    if file in cells:
        return f"In[{cells[file]}]"
    with contextlib.suppress(OSError):
        return file.removeprefix(os.path.join(os.getcwd(), ""))
    return file


def where(stack: Stack) -> str:
    return str(stack[0]) if stack else "an unknown place"


def _stack(raw: list[tuple[Any, int]]) -> Stack:
    """Leaves out threading, contextlib, rlock and IPython, unless that leaves no frame."""
    frames = [Frame(code.co_name, code.co_filename, line) for code, line in raw]
    in_cell = itertools.takewhile(lambda frame: not frame.file.endswith(_RUNS_CELLS), frames)
    own = [f for f in in_cell if f.file not in _WRAPPERS and not f.file.startswith(_PACKAGE)]
    return tuple(own or frames)


def _global_locks() -> Iterator[tuple[object, str]]:
    """Every lock in a module's variable, `__main__`'s first. It runs none of their code."""
    modules = sys.modules.copy()
    for title, module in {"__main__": None, **modules}.items():
        if not issubclass(type(module), ModuleType):
            continue
        prefix = "" if title == "__main__" else f"{title}."
        for name, value in object.__getattribute__(module, "__dict__").copy().items():
            # `_` and `_3` are an interactive session's past results.
            if _rlock.lock_address(value) and type(name) is str and name.strip("_0123456789"):
                yield value, prefix + name


class Recording:
    """The extension's records, with their stacks and names looked up."""

    def __init__(self, raw: dict[str, Any], names: dict[int | None, str]) -> None:
        self.raw = raw
        self._names = names
        self._stacks = [_stack(frames) for frames in raw["stacks"]]

    def stack(self, number: int | None) -> Stack:
        return () if number is None else self._stacks[number]

    def name(self, label: dict[str, Any]) -> str:
        if label["serial"] in self.raw["alive"] and label["address"] in self._names:
            return self._names[label["address"]]
        return f"first used in {where(self.stack(label['first_use']))}"


class Report(ABC):
    """Records during a `with` block, and holds the result after it."""

    _checks: ClassVar[bool]

    def __init__(self, *, quiet: bool = False) -> None:
        self._quiet = quiet
        self._token: int | None = None
        self._named: list[tuple[object, str]] = []
        self._dropped: dict[str, int] | None = None

    def name(self, lock: object, name: str) -> None:
        """Call `lock` by `name` in this report. Do so before the block ends."""
        if _rlock.lock_address(lock) is None:
            kind = f"{type(lock).__module__}.{type(lock).__qualname__}"
            raise TypeError(f"only rlock's locks are recorded, and this {kind} is not one")
        if not isinstance(name, str):
            raise TypeError(f"name must be a str, not {type(name).__name__}")
        if self._dropped is not None:
            raise RuntimeError("a lock must be named before the `with` block ends")
        self._named.append((lock, name))

    def __enter__(self) -> Self:
        if self._token is not None:
            raise RuntimeError("a report records only once: make a new one")
        self._token = _rlock.start_recording(self._checks)
        return self

    def __exit__(self, *_: object) -> None:
        if self._token is None:
            raise RuntimeError("this report has not started")
        try:
            # Kept alive past the end of the recording, so that an address means one lock.
            named = [*reversed(self._named), *_global_locks()]
        finally:
            raw = _rlock.stop_recording(self._token)
        if raw is None:  # in the child of a fork
            return
        names = {_rlock.lock_address(lock): name for lock, name in reversed(named)}
        self._read(Recording(raw, names))
        self._dropped = raw["dropped"]
        self._named.clear()
        if self._quiet:
            return
        if hasattr(_shell(), "kernel"):
            sys.modules["IPython.display"].display(self)
        elif sys.stderr:
            print(self, file=sys.stderr)

    @property
    def dropped(self) -> dict[str, int]:
        """How many waits, stacks, orders, acquires and findings found no room."""
        return dict(self._require_end())

    def _require_end(self) -> dict[str, int]:
        if self._dropped is None:
            raise RuntimeError("the report is ready when its `with` block ends, in that process")
        return self._dropped

    @abstractmethod
    def _read(self, recording: Recording) -> None: ...

    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _lines(self) -> Iterator[str]: ...

    @abstractmethod
    def _table(self) -> tuple[list[str], list[_text.Row]]: ...

    def _notes(self) -> Iterator[str]:
        if parts := [_text.count(n, _DROPPED[key]) for key, n in self.dropped.items() if n]:
            yield f"dropped for lack of room: {', '.join(parts)}"

    def __repr__(self) -> str:
        if self._dropped is None:
            return f"<rlock.diagnostics.{type(self).__name__}, ready when its `with` block ends>"
        notes = (f"rlock: {note}" for note in self._notes())
        return "\n".join(map(_text.plain, [f"rlock: {self._headline()}", *self._lines(), *notes]))

    def _repr_html_(self) -> str | None:
        if self._dropped is None:
            return None
        return _text.page(self._headline(), *self._table(), self._notes())
