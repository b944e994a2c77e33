"""Runs moves one by one, and records them as steps that people can read."""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import linecache
from collections import Counter, deque
from types import CellType, MethodType
from typing import Any

from .._calls import Unsupported
from .._outcome import Change, Read, Step, ThreadState
from . import machine
from .containers import SCALARS
from .cpu import ATOMICS, Cpu, Log, Place, copy_of, place_of
from .experiment import Experiment, Verdict
from .prelude import NULL
from .state import CONTAINERS, CONTENTS, VALUE, State

_MAX_SHOWN = 8
_NOWHERE = Place("", "", 0)


class _Site(Log):
    """Identifies a step's access: the calls that led to it, and the variable."""

    def __init__(self) -> None:
        self.visit: tuple[object, ...] = ()

    def access(self, cpu: Cpu) -> None:
        self.visit = tuple((frame.routine, frame.pc) for frame in cpu.frames)

    def read(self, target: Any, name: Any, value: Any, shared: bool) -> None:
        if shared and self.visit:
            self.visit += (id(target), repr(name))


class Recorder(Log):
    """Names each object after the variable in which a thread first finds it."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._names: dict[int, tuple[object, str]] = {}
        self._counts: Counter[str] = Counter()
        for root in (experiment.lock, *experiment.arguments):
            is_record = not isinstance(root, (*CONTAINERS, *ATOMICS, tuple))
            self._name(root, "" if is_record else "shared")
        self.state = experiment.start
        self.verdict: Verdict | None = None
        self.schedule: list[int] = []
        self.steps: list[Step] = []
        # For each thread, where it has been since it last changed anything, and at which step.
        self._visits: list[dict[object, int]] = [{} for _ in self.state.threads]
        self._spins: set[int] = set()
        self._begin()

    def _begin(self) -> None:
        self._place: Place | None = None
        self._reads: list[Read] = []
        self._changes: list[Change] = []
        self._notes: list[str] = []
        self._cpu: Cpu | None = None
        self._site = _Site()
        self._judged: list[Read] | None = None
        self.has_yielded = False

    def _name(self, value: Any, name: str) -> None:
        if type(value) not in SCALARS and id(value) not in self._names:
            self._names[id(value)] = value, name
            if type(value) is tuple:
                for at, item in enumerate(value):
                    self._name(item, f"{name}[{at}]")

    def _name_of(self, value: Any) -> str:
        if isinstance(value, type):
            return value.__name__
        if id(value) not in self._names:
            kind = type(value).__name__
            self._counts[kind] += 1
            self._name(value, f"{kind}#{self._counts[kind]}")
        return self._names[id(value)][1]

    def _variable(self, target: Any, field: Any) -> str:
        if type(target) is CellType:
            if field is not VALUE:
                self._name(target, field)
            return self._name_of(target)
        if field is VALUE or field is CONTENTS:
            return self._name_of(target)
        if type(field) is not str:
            return (
                f"{self._name_of(target)}[{self._text(field if type(field) is int else field[0])}]"
            )
        owner = "" if type(target) is dict else self._name_of(target)
        return f"{owner}.{field}" if owner else field

    def _text(self, value: Any, depth: int = 0) -> str:
        if value is NULL:
            return "unset"
        if type(value) in SCALARS:
            return repr(value)
        if isinstance(value, enum.Enum):
            return value.name
        if type(value) is MethodType:
            return value.__func__.__name__
        if isinstance(value, CONTAINERS) and id(value) in self._names and depth:
            return self._name_of(value)
        value = copy_of(value) if isinstance(value, CONTAINERS) else value
        if isinstance(value, dict) and depth < 3:
            pairs = (f"{self._text(k, 1)}: {self._text(v, depth + 1)}" for k, v in value.items())
            return "{" + ", ".join(pairs) + "}"
        if isinstance(value, list | deque | set | tuple) and depth < 3:
            texts = ", ".join(self._text(item, depth + 1) for item in value)
            return f"({texts})" if isinstance(value, tuple) else f"[{texts}]"
        return self._name_of(value) or "self"

    def _shown(self, field: Any, value: Any) -> str:
        if field is not CONTENTS and isinstance(value, CONTAINERS) and self._cpu:
            value = self._cpu.peek(value, CONTENTS)
        return self._text(value)

    def access(self, cpu: Cpu) -> None:
        self._cpu = cpu
        if self._judged is None:
            self._place = place_of(cpu.frames)
            self._site.access(cpu)

    def judging(self) -> None:
        self._judged = []

    def invariant_read(self) -> str:
        """A sentence, after a space, if the last step ran the invariant."""
        reads = [f"{each.name} = {each.value}" for each in dict.fromkeys(self._judged or ())]
        return f" The invariant read {', '.join(reads[:_MAX_SHOWN])}." if reads else ""

    def read(self, target: Any, name: Any, value: Any, shared: bool) -> None:
        self._site.read(target, name, value, shared)
        is_part = isinstance(value, (*CONTAINERS, *ATOMICS, tuple))
        # A node moves from variable to variable, so it gets a number instead.
        is_fixed = not shared and type(name) is str and name is not VALUE and not callable(value)
        if name is not CONTENTS and value is not NULL and (is_part or is_fixed):
            self._name(value, self._variable(target, name))
        if shared and (value is not NULL or not self._reads):
            # An attribute that the object lacks is looked for in its class.
            reads = self._reads if self._judged is None else self._judged
            reads[:] = [each for each in reads if each.value != "unset"]
            reads.append(Read(self._variable(target, name), self._shown(name, value)))

    def change(self, target: Any, name: Any, old: Any, new: Any, buffered: bool) -> None:
        if self._judged is not None:
            return
        if type(name) is tuple:
            old, new = _item(old, name[0]), _item(new, name[0])
        texts = self._shown(name, old), self._shown(name, new)
        self._changes.append(Change(self._variable(target, name), *texts, buffered))

    def note(self, text: str, about: object = None) -> None:
        self._notes.append(text if about is None else text.format(self._name_of(about)))

    def yielded(self) -> None:
        self.has_yielded = True
        self.note("yields")

    def take(self, move: int) -> Verdict | None:
        before, thread = self.state, max(move, ~move)
        self._begin()
        self.state, self.verdict = self._experiment.step(before, move, self)
        self.schedule.append(move)
        place = self._place or _NOWHERE
        if move >= 0:
            if not self._site.visit:
                place = _place_without_access(self._experiment, before, self.state, thread)
            self._count_spins(before, thread)
        self.steps.append(
            Step(
                thread,
                *place,
                linecache.getline(place.file, place.line).strip(),
                tuple(self._reads),
                tuple(self._changes),
                tuple(self._notes),
                tuple(_state_of(self.state, at) for at in range(len(before.threads))),
                flush=move < 0,
            )
        )
        return self.verdict

    def _count_spins(self, before: State, thread: int) -> None:
        """Steps are spins if they bring the thread back to an access, and change nothing."""
        visits, now = self._visits[thread], len(self.steps)
        # A swap that finds its own value has failed, but a plain store has done its job.
        changed = any(change.old != change.new or not self._reads for change in self._changes)
        moved_on = self.state.threads[thread].phase != before.threads[thread].phase
        if changed or moved_on or _state_of(self.state, thread) == "asleep":
            visits.clear()
            return
        visits[self._site.visit] = now
        if not self.state.threads[thread].frames:
            return
        # The next access shows whether this step closed a loop, even if the trace ends here.
        upcoming = _Site()
        with contextlib.suppress(Unsupported):
            machine.step(self._experiment.rules, self.state, thread, upcoming)
        if (first := visits.get(upcoming.visit)) is not None:
            self._spins.update(at for at in visits.values() if at >= first)

    def trace(self, stuck: bool = False) -> tuple[Step, ...]:
        """The steps so far. If `stuck`, the threads that are left running will spin for ever."""
        spinning: set[int] = set()
        steps = []
        for at, step in enumerate(self.steps):
            spin = at in self._spins and not step.flush
            if not step.flush:
                (spinning.add if spin else spinning.discard)(step.thread)
            if stuck and at == len(self.steps) - 1:
                spinning.update(range(len(step.states)))
            states = tuple(
                "spinning" if state == "running" and thread in spinning else state
                for thread, state in enumerate(step.states)
            )
            steps.append(dataclasses.replace(step, spin=spin, states=states))
        return tuple(steps)


def _place_without_access(
    experiment: Experiment, before: State, after: State, thread: int
) -> Place:
    place = place_of(before.threads[thread].frames) or place_of(after.threads[thread].frames)
    if place is None and after.threads[thread].phase == "holding":
        code = getattr(getattr(experiment.lock, "acquire", None), "__code__", None)
        place = code and Place(code.co_name, code.co_filename, code.co_firstlineno)
    return place or _NOWHERE


def _item(contents: Any, key: Any) -> Any:
    try:
        return copy_of(contents)[key]
    except LookupError:
        return NULL


def _state_of(state: State, thread: int) -> ThreadState:
    phase = state.threads[thread].phase
    if any(each.thread == thread for each in state.sleepers):
        return "asleep"
    return "running" if phase == "acquiring" else phase


def describe_deadlock(state: State) -> str:
    parts = []
    for at, thread in enumerate(state.threads):
        if thread.frames:
            asleep = at not in state.moves()
            place = place_of(thread.frames)
            where = f" at {place}" if place else ""
            parts.append(f"Thread {at} {'sleeps' if asleep else 'spins'} for ever{where}.")
    return " ".join(parts)
