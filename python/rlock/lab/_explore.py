"""explore() and run(): every interleaving of plain Python code, or one."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from ._outcome import Outcome
from ._progress import progress_bar

if TYPE_CHECKING:
    from ._engine.experiment import Experiment

__all__ = ["explore", "run"]

Subject = Callable[..., object] | Sequence[Callable[..., object]] | object


def explore(
    subject: Subject,
    threads: int | None = None,
    rounds: int = 1,
    permits: int = 1,
    memory: Literal["sc", "tso"] = "sc",
    *,
    setup: Callable[[], Any] | None = None,
    invariant: Callable[..., object] | None = None,
    max_states: int = 500_000,
    time_limit: float = 60.0,
    progress: bool = True,
) -> Outcome:
    """Try every interleaving, and return the shortest that goes wrong.

    subject: a class with acquire() and release(), or a function that makes such a lock. A
        constructor that requires `threads` or `permits` is given them. Or a list of functions,
        one for each thread.
    threads: how many threads take the lock (2), each `rounds` times.
    permits: how many may hold it at once.
    memory: "tso" gives each thread a store buffer, as on x86. A plain write waits there until it
        is flushed, or the thread makes a fence(), writes to an atomic, sleeps or wakes another.
    setup: makes the one argument of the functions. Without it they take none.
    invariant: is given that argument, or the lock, when all threads are done. It returns a truth
        value, or asserts.
    max_states, time_limit: a search that hits either is "incomplete".
    progress: show a bar once the search has taken a second, if tqdm is installed.

    The constructor and `setup` run once, as ordinary Python. The threads and the invariant are
    interpreted, and change no real object. Raises Unsupported if they use something that the
    search cannot follow. Ctrl-C raises KeyboardInterrupt.
    """
    from ._engine import outcomes
    from ._engine.search import Limits

    _check_counts(max_states=max_states)
    if not time_limit > 0:
        raise ValueError("time_limit must be above 0")
    experiment = _prepare(subject, threads, rounds, permits, memory, setup, invariant)
    deadline = time.monotonic() + time_limit
    with progress_bar(progress) as advance:

        def on_progress(states: int) -> None:
            used = max(states / max_states, 1 - (deadline - time.monotonic()) / time_limit)
            name = f"{states:,} states of {experiment.name}"
            advance(name, len(experiment.start.threads), min(used, 1))

        limits = Limits(max_states, deadline, on_progress)
        return outcomes.learning(experiment, lambda: outcomes.search(experiment, limits))


def run(
    subject: Subject,
    threads: int | None = None,
    rounds: int = 1,
    permits: int = 1,
    memory: Literal["sc", "tso"] = "sc",
    *,
    setup: Callable[[], Any] | None = None,
    invariant: Callable[..., object] | None = None,
    schedule: Iterable[int] | None = None,
    interrupt: int | None = None,
    seed: int | None = None,
    max_steps: int = 20_000,
) -> Outcome:
    """Run one interleaving, and count each thread's steps and spins.

    schedule: the thread of each step, or -1 - t to flush one write of thread t. An entry that
        cannot move is skipped. When the list ends, the threads take one step each in turn.
    interrupt: switch to the next thread after this many steps, or when one yields, sleeps or
        ends. A switch flushes the store buffer. This is the default, with 1.
    seed: choose each step at random.
    max_steps: a longer run is "incomplete".

    The other arguments are those of explore().
    """
    from ._engine import outcomes

    if sum(each is not None for each in (schedule, interrupt, seed)) > 1:
        raise ValueError("give only one of schedule, interrupt and seed")
    quantum = 1 if interrupt is None else interrupt
    _check_counts(interrupt=quantum, max_steps=max_steps)
    experiment = _prepare(subject, threads, rounds, permits, memory, setup, invariant)
    moves, count = [] if schedule is None else list(schedule), len(experiment.start.threads)
    for move in moves:
        if type(move) is not int or not -count * experiment.rules.tso <= move < count:
            raise ValueError(f"the schedule has {move!r}, but the threads are 0 to {count - 1}")
    return outcomes.learning(
        experiment, lambda: outcomes.run(experiment, moves, quantum, seed, max_steps)
    )


def _check_counts(**counts: object) -> None:
    for name, count in counts.items():
        if not isinstance(count, int):
            raise TypeError(f"{name} must be an integer, not {count!r}")
        if count < 1:
            raise ValueError(f"{name} must be at least 1")


def _prepare(
    subject: Any,
    threads: int | None,
    rounds: int,
    permits: int,
    memory: str,
    setup: Any,
    invariant: Any,
) -> Experiment:
    # The engine is imported late, since every program that imports rlock imports the lab.
    from ._engine.experiment import Experiment

    count = 2 if threads is None else threads
    _check_counts(threads=count, rounds=rounds, permits=permits)
    if memory not in ("sc", "tso"):
        raise ValueError(f'memory must be "sc" or "tso", not {memory!r}')
    if invariant is not None and not callable(invariant):
        raise TypeError("the invariant must be a function")
    if isinstance(subject, list | tuple):
        if threads not in (None, len(subject)) or rounds != 1 or permits != 1:
            raise ValueError("threads, rounds and permits are for a lock: each function runs once")
        experiment = Experiment.of_functions(subject, setup, memory == "tso")
    else:
        if setup is not None:
            raise ValueError("setup is for a list of functions: a lock has its constructor")
        experiment = Experiment.of_lock(subject, count, rounds, permits, memory == "tso")
        experiment.arguments = (experiment.lock,)
    experiment.invariant = invariant
    return experiment
