"""What a profile and a check share: starting, stopping, naming and showing.

The extension records and writes the report, with the code of the `rlock` command. The classes here
are views of its JSON.
"""

from __future__ import annotations

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from .. import _rlock
from .._hooks.children import checking
from .._hooks.threads import note_ctrl_c_handler, note_replaced_locks
from .._modules import module_variables
from . import _html

if TYPE_CHECKING:
    from typing_extensions import Self

Path = str | os.PathLike[str]


class Frame(NamedTuple):
    """A line of Python. A stack is a tuple of these, the innermost first."""

    function: str
    file: str
    line: int

    def __str__(self) -> str:
        return with_cells(f"{self.function} ({os.path.basename(self.file)}:{self.line})")


Stack = tuple[Frame, ...]


def stack_of(frames: list[dict[str, Any]]) -> Stack:
    """From the user's first frame on; all of it if there is none."""
    first = next((at for at, frame in enumerate(frames) if not frame.get("library")), 0)
    return tuple(
        Frame(it["function"], it["file"], it["line"]) for it in frames[first:] if it["file"]
    )


def _shell() -> Any:
    """IPython's shell, if the program runs in one."""
    return getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()


def with_cells(text: str) -> str:
    """Calls a notebook's cells by their numbers, and not by their files."""
    for file, number in getattr(getattr(_shell(), "compile", None), "_filename_map", {}).items():
        text = text.replace(f"({os.path.basename(file)}:", f"(In[{number}]:")
    return text


def name_of(lock: dict[str, Any]) -> str:
    return with_cells(lock["name"])


def _as_text(word: str) -> str:
    return word.encode(errors="backslashreplace").decode().replace("\0", "\\0")


def name_variables() -> None:
    for _, variables in module_variables():
        _rlock.name_variables(variables)


def finish(recording: _rlock.Recording, with_entries: bool = False) -> tuple[str, set[str]] | None:
    """Stops it. Returns its JSON and the entries that accept its findings; None after a fork."""
    try:
        name_variables()
        note_replaced_locks()
    finally:
        command = [_as_text(word) for word in getattr(sys, "orig_argv", [])]
        result = recording.stop(command, with_entries)
    return result


def as_text(report: str) -> str:
    """Without the first line, which says how the program ended."""
    return with_cells(_rlock.render(report)).partition("\n")[2].strip("\n")


class Report(ABC):
    """Records during a `with` block, and holds the result after it."""

    _checks: ClassVar[bool]

    def __init__(self, *, quiet: bool = False, suppress: Path | Iterable[Path] = ()) -> None:
        self._quiet = quiet
        self._suppress = [suppress] if isinstance(suppress, str | os.PathLike) else list(suppress)
        self._recording: _rlock.Recording | None = None
        self._named: list[tuple[object, str]] = []
        self._hooks = ExitStack()
        self._json = self._remark = ""
        self._data: dict[str, Any] | None = None

    def name(self, lock: object, name: str) -> None:
        """Call `lock` by `name` in this report. Do so before the block ends."""
        if _rlock.lock_address(lock) is None:
            kind = f"{type(lock).__module__}.{type(lock).__qualname__}"
            raise TypeError(f"only rlock's locks are recorded, and this {kind} is not one")
        if not isinstance(name, str):
            raise TypeError(f"name must be a str, not {type(name).__name__}")
        if self._data is not None:
            raise RuntimeError("a lock must be named before the `with` block ends")
        self._named.append((lock, _as_text(name)))

    def __enter__(self) -> Self:
        if self._recording is not None:
            raise RuntimeError("a report records only once: make a new one")
        self._recording = _rlock.Recording(
            profile=not self._checks,
            check=self._checks,
            loud=not self._quiet,
            suppress=self._suppress,
            hang_timeout=None,
        )
        if self._checks:
            self._hooks.enter_context(checking(self._recording))
            # An outer check may have put the hooks in place.
            note_ctrl_c_handler()
        return self

    def __exit__(self, *_: object) -> None:
        if self._recording is None:
            raise RuntimeError("this report has not started")
        for lock, name in self._named:
            self._recording.name(lock, name)
        if self._checks and not self._recording.has_seen_a_lock():
            self._remark = "rlock: the check saw no lock in this block\n"
        with self._hooks:
            result = finish(self._recording)
        self._named.clear()
        if result is None:
            return
        # Imported late, to keep `import rlock` quick.
        from json import loads

        self._json = result[0]
        self._data = loads(self._json)
        if self._quiet:
            return
        if hasattr(_shell(), "kernel"):
            sys.modules["IPython.display"].display(self)
        elif sys.stderr:
            print(self, file=sys.stderr)

    @property
    def data(self) -> dict[str, Any]:
        """The whole report, with the fields of `rlock run --json`."""
        if self._data is None:
            raise RuntimeError("the report is ready when its `with` block ends, in that process")
        return self._data

    def save(self, path: Path) -> None:
        """Write the report as JSON, for `rlock report` and `python -m rlock report`."""
        _ = self.data
        _rlock.write_file(path, self._json + "\n", private=True)

    @abstractmethod
    def _table(self) -> tuple[list[str], list[_html.Row]]: ...

    def __repr__(self) -> str:
        if self._data is None:
            return f"<rlock.diagnostics.{type(self).__name__}, ready when its `with` block ends>"
        return self._remark + as_text(self._json)

    def _repr_html_(self) -> str | None:
        if self._data is None:
            return None
        limits = map(with_cells, _rlock.render_limits(self._json))
        return _html.page(*self._table(), repr(self), limits)
