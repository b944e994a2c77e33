"""A state of an experiment, and the key that tells it from others.

A step copies what it changes, so states share their threads and heap entries.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from types import BuiltinMethodType, FunctionType, MethodType
from typing import Any, Literal, NamedTuple

from .bytecode import Routine
from .drift import Drift, Large
from .prelude import NULL

CONTENTS = "<contents>"
"""The field that holds a container's items, as a container that is never changed."""
VALUE = "<value>"
"""The field of an atomic or a cell, and a suspended generator's frame."""
CONTAINERS = (list, dict, set, deque)
Phase = Literal["acquiring", "holding", "releasing", "done"]


class Generator:
    """Stands for a generator."""

    __slots__ = ()


class Super(NamedTuple):
    after: type
    instance: Any


@dataclass(slots=True)
class Frame:
    routine: Routine
    globals: dict[str, Any]
    pc: int
    locals: list[Any]
    stack: list[Any]
    handling: BaseException | None = None
    blocks: tuple[tuple[int, int], ...] = ()
    """Python 3.10's handlers and their stack depths. -1 marks a handler that is running."""
    generator: Generator | None = None
    caller_pc: int = -1
    """The call that this frame is making, while it is not the top one."""

    def copy(self) -> Frame:
        return Frame(
            self.routine,
            self.globals,
            self.pc,
            self.locals[:],
            self.stack[:],
            self.handling,
            self.blocks,
            self.generator,
            self.caller_pc,
        )

    def values(self) -> list[Any]:
        live = [self.locals[slot] for slot in self.routine.live[self.pc]]
        return [*live, *self.stack, self.handling, self.generator]


class Write(NamedTuple):
    """Sets a field to `args[0]`, or with a `method`, calls that on a copy of the contents."""

    target: Any
    field: Any
    method: Callable[..., Any] | None
    args: tuple[Any, ...]

    @property
    def label(self) -> Any:
        """What a trace calls the variable: the field, or for one item, its key in a tuple."""
        is_item = self.method and self.method.__name__ == "__setitem__"
        return self.args[:1] if is_item and type(self.args[0]) is not slice else self.field


class Thread(NamedTuple):
    frames: tuple[Frame, ...]
    phase: Phase = "acquiring"
    buffer: tuple[Write, ...] = ()
    link: object = None
    """The atomic of the last load_linked(), until somebody stores to it."""
    parking: Literal["no", "announced", "unparked"] = "no"


class Sleeper(NamedTuple):
    thread: int
    word: object
    """The futex, or None in park()."""
    timed: bool


class Entry(NamedTuple):
    """The fields in which an object differs from the real one."""

    target: Any
    fields: dict[Any, Any]
    fresh: bool
    """A thread made the object, so it counts by its shape and not by its address."""
    shared: bool


def parts(value: Any) -> Iterable[Any]:
    """What a value refers to, other than through its fields."""
    kind = type(value)
    if kind is Frame:
        return value.values()  # type: ignore[no-any-return]
    if isinstance(value, tuple | frozenset):
        return value
    if kind is MethodType:
        return value.__func__, value.__self__
    if kind is slice:
        return value.start, value.stop, value.step
    if kind is FunctionType:
        keywords = tuple((value.__kwdefaults__ or {}).items())
        return value.__code__, value.__globals__, value.__defaults__, keywords, value.__closure__
    if isinstance(value, BaseException):
        return value.args
    return ()


def items(contents: Any) -> list[Any]:
    if isinstance(contents, dict):
        return [part for item in dict.items(contents) for part in item]
    if isinstance(contents, set) and all(type(item) is int for item in contents):
        return sorted(contents)
    return list(contents)


_END, _OLD, _SEEN, _TRUE, _FALSE = (object() for _ in range(5))
_BY_VALUE = (MethodType, slice, tuple, frozenset)
_SELF_EVIDENT = frozenset((int, str, type(None), type(NULL)))


@dataclass(slots=True)
class State:
    threads: list[Thread]
    heap: dict[int, Entry] = field(default_factory=dict)
    sleepers: tuple[Sleeper, ...] = ()
    """The longest asleep comes first."""
    lowest: int = 0
    """See Drift.compute. key() sets it."""

    def moves(self) -> list[int]:
        """The threads that can take a step, and as -1 - t, those that have a write to flush."""
        stuck = [sleeper.thread for sleeper in self.sleepers if not sleeper.timed]
        threads = list(enumerate(self.threads))
        moves = [at for at, thread in threads if thread.frames and at not in stuck]
        return moves + [~at for at, thread in threads if thread.buffer]

    def key(self, pinned: dict[int, object], drift: Drift | None = None) -> tuple[Any, ...]:
        """Equal keys mean equal futures. This also drops the objects that nothing refers to.

        `pinned` keeps alive each object whose address is in a key.
        """
        heap, out = self.heap, list[Any]()
        add = out.append
        numbers: dict[int, int] = {}
        large: list[int] = []
        pending = [heap[at] for at in sorted(at for at in heap if not heap[at].fresh)]

        def walk(values: Iterable[Any]) -> None:
            for value in values:
                kind = type(value)
                if kind in _SELF_EVIDENT:
                    add(value)
                elif kind is bool:
                    add(_TRUE if value else _FALSE)
                elif kind is Frame:
                    out.extend((value.routine, value.pc, value.caller_pc, value.blocks))
                    add(id(value.globals))
                    walk(value.values())
                elif kind is Large:
                    large.append(len(out) + 1)
                    out.extend((Large, value))
                elif kind in (float, complex, bytes, range):
                    out.extend((kind, repr(value)))
                elif id(value) not in heap and isinstance(value, _BY_VALUE):
                    add(kind)
                    walk(parts(value))
                elif (at := id(value)) in numbers:
                    out.extend((_SEEN, numbers[at]))
                elif (entry := heap.get(at)) and entry.fresh:
                    numbers[at] = len(numbers)
                    out.extend((_SEEN, kind, entry.shared))
                    pending.append(entry)
                elif kind is BuiltinMethodType:
                    out.extend((kind, value.__name__))
                    walk([value.__self__])
                else:
                    pinned[at] = value
                    out.extend((_OLD, at))
            add(_END)

        for thread in self.threads:
            out.extend((thread.phase, thread.parking))
            walk((*thread.frames, thread.link, *thread.buffer))
        walk(self.sleepers)
        # The list grows as the loop finds objects, so a long chain of nodes needs no recursion.
        for target, fields, fresh, _ in pending:
            if fresh:
                walk(parts(target))
            else:
                add(id(target))
            for name in sorted(fields, key=str) if len(fields) > 1 else fields:
                add(name)
                if name is CONTENTS:
                    walk([getattr(target, "maxlen", None), *items(fields[name])])
                else:
                    walk([fields[name]])
            add(_END)
        if len(pending) < len(heap):
            self.heap = {id(entry.target): entry for entry in pending}
        self.lowest = 0
        if drift and large and (lowest := min(out[at] for at in large)) >= drift.floor:
            self.lowest = lowest
            for at in large:
                out[at] -= lowest - lowest % drift.period
            add(Large)
        return tuple(out)
