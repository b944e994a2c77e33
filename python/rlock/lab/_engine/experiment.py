"""The threads to run, and the verdict on each state that they reach."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._outcome import Problem
from . import bytecode, machine, prelude
from .cpu import Log, Rules, refuse
from .state import State, Thread
from .variables import assigned_names

QUIET = Log()
_MAX_INVARIANT_STEPS = 100_000


class Verdict(NamedTuple):
    problem: Problem
    message: str
    error: BaseException | None = None


def listed(threads: Sequence[int]) -> str:
    *rest, last = map(str, threads)
    return f"threads {', '.join(rest)} and {last}" if rest else f"thread {last}"


def _name(subject: object) -> str:
    return getattr(subject, "__name__", type(subject).__name__)


def _describe(error: BaseException) -> str:
    return traceback.format_exception_only(error)[-1].strip()


def _check_callable(function: Any, args: tuple[object, ...], advice: str) -> None:
    if not callable(function):
        raise TypeError(f"{advice}, not {function!r}")
    if inspect.isgeneratorfunction(function):
        raise TypeError(f"{_name(function)}() has a `yield`, so a call would run none of it")
    if inspect.isfunction(function) or inspect.ismethod(function):
        try:
            inspect.signature(function, follow_wrapped=False).bind(*args)
        except TypeError as error:
            raise TypeError(f"{_name(function)}(): {error}; {advice}") from None
        except ValueError:
            raise TypeError(f"{_name(function)}() is a method, so it needs `self`") from None


@dataclass
class Experiment:
    name: str
    rules: Rules
    start: State
    lock: object = None
    """None for a list of functions."""
    permits: int = 1
    invariant: Callable[..., object] | None = None
    arguments: tuple[object, ...] = ()
    """What the invariant is given."""

    @classmethod
    def of_lock(
        cls, subject: Any, threads: int, rounds: int, permits: int, tso: bool
    ) -> Experiment:
        lock = subject
        if isinstance(subject, type) or (callable(subject) and not hasattr(subject, "acquire")):
            lock = subject(**_required(subject, threads=threads, permits=permits))
        for method in ("acquire", "release"):
            if not hasattr(lock, method):
                advice = "give a class with acquire() and release(), or a list of functions"
                raise TypeError(f"{type(lock).__name__} has no {method}(): {advice}")
            advice = "it must take no arguments, and can ask for lab.thread_index()"
            _check_callable(getattr(lock, method), (), advice)
        rules = Rules(tso, assigned_names(lock))
        return cls(type(lock).__name__, rules, taking_turns(lock, threads, rounds), lock, permits)

    @classmethod
    def of_functions(cls, functions: Sequence[Any], setup: Any, tso: bool) -> Experiment:
        if not functions:
            raise ValueError("the list of functions is empty")
        args = () if setup is None else (setup(),)
        advice = "each thread is a function of what setup() returns, or of nothing without a setup"
        for function in functions:
            _check_callable(function, args, advice)
        frames = [machine.new_frame(prelude.work, [function, args]) for function in functions]
        rules = Rules(tso, assigned_names(*functions, *args))
        start = State([Thread((frame,)) for frame in frames])
        return cls(", ".join(map(_name, functions)), rules, start, arguments=args)

    def step(self, state: State, move: int, log: Log = QUIET) -> tuple[State, Verdict | None]:
        state, failure, _ = machine.step(self.rules, state, move, log)
        if failure:
            log.note(f"raises {_describe(failure.error)}")
            where = f" at {failure.place}" if failure.place else ""
            message = f"Thread {move} raises an exception{where}: {_describe(failure.error)}"
            return state, Verdict("exception", message, failure.error)
        holders = [at for at, thread in enumerate(state.threads) if thread.phase == "holding"]
        if len(holders) > self.permits:
            limit = f", which has {self.permits} permits," if self.permits > 1 else ""
            message = f"T{listed(holders)[1:]} hold the lock{limit} at once."
            return state, Verdict("exclusion", message)
        if self.invariant and is_finished(state):
            log.judging()
            return state, self._judge(state, self.invariant, log)
        return state, None

    def _judge(self, state: State, invariant: Callable[..., object], log: Log) -> Verdict | None:
        """Runs the invariant as one more thread, since only the machine can read a state."""
        frame = machine.new_frame(prelude.work, [invariant, self.arguments])
        changed, rules = state.heap, replace(self.rules, tso=False)
        state = State([*state.threads, Thread((frame,))], changed)
        for _ in range(_MAX_INVARIANT_STEPS):
            state, failure, holds = machine.step(rules, state, len(state.threads) - 1, log)
            if failure:
                is_assertion = isinstance(failure.error, AssertionError)
                message = f"The invariant raises at {failure.place}: {_describe(failure.error)}"
                return Verdict("invariant" if is_assertion else "exception", message, failure.error)
            if state.sleepers:
                break
            if not state.threads[-1].frames:
                if any(not (each.fresh or at in changed) for at, each in state.heap.items()):
                    raise refuse("an invariant that changes an object: the change would be lost")
                if holds is None and not _asserts(invariant):
                    raise TypeError("the invariant returned None: return a truth value, or assert")
                if holds is False:
                    return Verdict("invariant", "The invariant is false once the threads are done.")
                return None
        return Verdict("incomplete", "The invariant did not return.")


def _asserts(function: Any) -> bool:
    code = getattr(function, "__code__", None)
    return code is not None and any(i.op == "raise" for i in bytecode.routine(code).instructions)


def _required(maker: Any, **offered: int) -> dict[str, int]:
    """Those of the offered arguments that the constructor cannot do without."""
    try:
        parameters = inspect.signature(maker).parameters
    except ValueError:
        return {}
    needed = [name for name, each in parameters.items() if each.default is each.empty]
    return {name: value for name, value in offered.items() if name in needed}


def taking_turns(lock: object, threads: int, rounds: int | None) -> State:
    """Threads that acquire and release `rounds` times, or with None, for ever."""
    return State([Thread((machine.new_frame(prelude.take_turns, [lock, rounds]),))] * threads)


def is_finished(state: State) -> bool:
    return not any(thread.frames or thread.buffer for thread in state.threads)
