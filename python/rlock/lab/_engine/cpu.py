"""One thread's view of memory during one step.

A step is one shared access, and the private work up to the next. That next access raises Pause,
and its instruction starts again in the thread's next step. So a model changes nothing before it
has called access(). What one instruction does is atomic.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from types import CellType, MemberDescriptorType
from typing import Any, NamedTuple, TypeVar

from ... import _rlock
from .._calls import Unsupported
from . import prelude
from .drift import Drift
from .prelude import NULL
from .state import CONTAINERS, CONTENTS, VALUE, Entry, Frame, State, Write, items, parts

_T = TypeVar("_T")
Model = Callable[..., Any]
MODELS: dict[int, Model] = {}
"""By the address of the function that each stands for. A model takes the Cpu first."""
_MODELLED: list[object] = []
"""Keeps those functions alive, so that no other gets one's address."""


def models(*functions: object) -> Callable[[Model], Model]:
    def register(model: Model) -> Model:
        _MODELLED.extend(functions)
        MODELS.update((id(function), model) for function in functions)
        return model

    return register


class Call(NamedTuple):
    """What a model returns to have the machine call something else in its place."""

    function: Any
    args: tuple[Any, ...]
    keywords: dict[str, Any] | None = None


class Pause(BaseException):
    """The thread has come to its next shared access."""


class NewVariable(BaseException):
    """A thread wrote to a name that was taken for a constant, so the search must start again."""


class Place(NamedTuple):
    function: str
    file: str
    line: int

    def __str__(self) -> str:
        return f"line {self.line}, in {self.function}"


def place_of(frames: list[Frame] | tuple[Frame, ...]) -> Place | None:
    """The innermost line of the user's code."""
    for frame in reversed(frames):
        if frame.globals is not vars(prelude):
            code = frame.routine.code
            at = frame.pc if frame is frames[-1] else frame.caller_pc
            # Only some versions give a comprehension a frame.
            if not code.co_name.endswith(("comp>", "expr>")) or frame is frames[0]:
                line = frame.routine.instructions[at].line or code.co_firstlineno
                return Place(code.co_name, code.co_filename, line)
    return None


def refuse(what: str) -> Unsupported:
    return Unsupported(f"the search cannot follow {what}")


_REASONS = {
    "time": "which reads the clock",
    "datetime": "which reads the clock",
    "random": "since it tries interleavings, and not random choices",
    "threading": "since threads run in turn here: use atomics, lab.locks or lab.thread_index()",
    "io": "which is input or output",
}
_REASONS |= {"_thread": _REASONS["threading"], "rlock": _REASONS["threading"]}


def refuse_call(module: str | None, name: str) -> Unsupported:
    module = module or ""
    reason = _REASONS.get(module) or _REASONS.get(module.lstrip("_"))
    prefix = "" if module in ("", "builtins") else f"{module}."
    return refuse(f"{prefix}{name}(), {reason or 'which may have state or effects of its own'}")


class Log:
    """Is told what a step does. This one, for the search, keeps nothing."""

    def access(self, cpu: Cpu) -> None:
        pass

    def read(self, target: Any, name: Any, value: Any, shared: bool) -> None:
        pass

    def change(self, target: Any, name: Any, old: Any, new: Any, buffered: bool) -> None:
        pass

    def note(self, text: str, about: object = None) -> None:
        """`{}` in the text stands for the name of `about`."""

    def yielded(self) -> None:
        pass

    def judging(self) -> None:
        """What follows is done by the invariant."""


@dataclass
class Rules:
    """What stays the same from step to step."""

    tso: bool
    variables: set[str]
    drift: Drift | None = None
    array: object = None
    """The one AtomicArray that the threads use."""


def original(target: Any, name: Any) -> Any:
    """A field of the real object."""
    if name is CONTENTS:
        return target
    if type(target) is dict:
        return target.get(name, NULL)
    if type(target) is CellType:
        try:
            return target.cell_contents
        except ValueError:
            return NULL
    if name is VALUE or type(name) is int:
        kind: Any = next(kind for kind in type(target).__mro__ if kind in ATOMICS)
        return kind.load(target) if name is VALUE else kind.load(target, name)
    if isinstance(target, type):
        return vars(target).get(name, NULL)
    try:
        slot = getattr(type(target), name, None)
        if type(slot) is MemberDescriptorType:
            return slot.__get__(target)
        return object.__getattribute__(target, "__dict__").get(name, NULL)
    except (AttributeError, TypeError):
        return NULL


ATOMICS = (
    _rlock.AtomicInt,
    _rlock.AtomicBool,
    _rlock.AtomicRef,
    _rlock.AtomicValue,
    _rlock.AtomicArray,
)


def same(one: Any, other: Any) -> bool:
    return one is other or (type(one) is type(other) and type(one) in (int, str) and one == other)


def copy_of(contents: Any) -> Any:
    """A copy as the built-in class, so that no method of a subclass runs."""
    kind: Any = next(kind for kind in CONTAINERS if isinstance(contents, kind))
    if kind is dict:
        return dict(dict.items(contents))
    if kind in (list, set):
        return kind.copy(contents)
    return kind(kind.__iter__(contents), contents.maxlen)


def after(write: Write, value: Any) -> Any:
    """The field's value after the write."""
    if write.method is None:
        return write.args[0]
    value = copy_of(value)
    # The thread saw this succeed, but the item may have gone while the write was in its buffer.
    with contextlib.suppress(LookupError, ValueError):
        write.method(value, *write.args)
    return value


class Cpu:
    def __init__(self, rules: Rules, state: State, index: int, log: Log) -> None:
        self.rules, self.index, self.log = rules, index, log
        self.state = State(state.threads[:], state.heap.copy(), state.sleepers, state.lowest)
        self.frames: list[Frame] = []
        self.accessed = False
        self.spent = False
        """An earlier instruction of this step made its access."""
        self.stopped = False
        """The thread has gone to sleep."""

    def update(self, index: int, **changes: Any) -> None:
        self.state.threads[index] = self.state.threads[index]._replace(**changes)

    def access(self) -> None:
        if self.spent:
            raise Pause
        if not self.accessed:
            self.accessed = True
            self.log.access(self)

    def compute(self, function: Callable[..., Any], *args: Any) -> Any:
        """Calls a function that has no effects, on values that cannot change."""
        drift = self.rules.drift
        return drift.compute(function, args, self.state.lowest) if drift else function(*args)

    def new(self, target: _T, fields: dict[Any, Any] | None = None) -> _T:
        """Registers an object that this thread has made, and that no other can reach yet."""
        if isinstance(target, CONTAINERS):
            fields = {CONTENTS: copy_of(target), **(fields or {})}
        self.state.heap[id(target)] = Entry(target, fields or {}, True, False)
        return target

    def is_shared(self, target: object) -> bool:
        entry = self.state.heap.get(id(target))
        return entry is None or entry.shared

    def in_memory(self, target: Any, name: Any) -> Any:
        entry = self.state.heap.get(id(target))
        if entry and name in entry.fields:
            return entry.fields[name]
        return NULL if entry and entry.fresh else original(target, name)

    def peek(self, target: Any, name: Any) -> Any:
        """What this thread would read: memory, with its own buffered writes on top."""
        value = self.in_memory(target, name)
        for write in self.state.threads[self.index].buffer:
            if write.target is target and write.field == name:
                value = after(write, value)
        return value

    def touch(self, target: object) -> bool:
        """Makes an access if the object is shared, and returns whether it is."""
        if shared := self.is_shared(target):
            self.access()
        return shared

    def read(self, target: Any, name: Any, label: str | None = None) -> Any:
        """Reads a field. One with a `label` is a constant, unless threads assign to that name."""
        shared = (label is None or label in self.rules.variables) and self.touch(target)
        value = self.peek(target, name)
        self.log.read(target, label or name, value, shared)
        return value

    def assign(self, target: Any, name: Any, value: Any, label: str) -> None:
        if label not in self.rules.variables and self.is_shared(target):
            raise NewVariable(label)
        self.write(Write(target, name, None, (value,)), label)

    def write(self, write: Write, label: Any = None, *, atomic: bool = False) -> None:
        target, name = write.target, write.field
        if not self.touch(target):
            self._set(target, name, after(write, self.in_memory(target, name)))
            return
        self._publish(write.args)
        old = self.peek(target, name)
        new = after(write, old)
        buffered = self.rules.tso and not atomic
        self.log.change(target, label or write.label, old, new, buffered)
        if buffered:
            self.update(self.index, buffer=(*self.state.threads[self.index].buffer, write))
        else:
            self._set(target, name, new)

    def flush(self) -> None:
        """Moves the oldest buffered write to memory."""
        write, *rest = self.state.threads[self.index].buffer
        self.update(self.index, buffer=tuple(rest))
        old = self.in_memory(write.target, write.field)
        new = after(write, old)
        self.log.change(write.target, write.label, old, new, False)
        self._set(write.target, write.field, new)

    def fence(self) -> None:
        self.access()
        while self.state.threads[self.index].buffer:
            self.flush()

    def _set(self, target: Any, name: Any, value: Any) -> None:
        heap = self.state.heap
        _, fields, fresh, shared = heap.get(id(target)) or (target, {}, False, True)
        fields = {**fields, name: value}
        # A value that is back where it began must give the key that it had then.
        if not fresh:
            first = original(target, name)
            if name is CONTENTS:
                now, then = items(value), items(copy_of(first))
                unchanged = len(now) == len(then) and all(map(same, now, then))
            else:
                unchanged = same(value, first)
            if unchanged:
                del fields[name]
        if fields or fresh:
            heap[id(target)] = Entry(target, fields, fresh, shared)
        else:
            heap.pop(id(target), None)

    def _publish(self, values: tuple[Any, ...]) -> None:
        """Marks as shared all that the values lead to."""
        heap, pending = self.state.heap, list(values)
        while pending:
            value = pending.pop()
            entry = heap.get(id(value))
            if entry is None:
                pending += parts(value)
            elif not entry.shared:
                heap[id(value)] = entry._replace(shared=True)
                pending += parts(value)
                for name, held in entry.fields.items():
                    pending += items(held) if name is CONTENTS else [held]
