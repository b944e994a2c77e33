"""explore() and run(): every interleaving of plain Python code, or one."""

from __future__ import annotations

import dataclasses
import functools
import random
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

from ._engine.cpu import NewVariable
from ._engine.drift import Drift, Inexact
from ._engine.experiment import Experiment, Verdict, is_finished, taking_turns
from ._engine.search import Graph, Limits
from ._engine.state import State
from ._engine.trace import Recorder, describe_deadlock
from ._outcome import Outcome, Starvation
from ._progress import progress_bar

__all__ = ["explore", "run"]

Subject = Callable[..., object] | Sequence[Callable[..., object]] | object

# A search that has a deadlock in hand goes on to this many states, since two holders matter more.
_STATES_BEFORE_DEADLOCK = 20_000
# The search for starvation gets this many states, or this multiple of the first search's.
_STARVATION_STATES, _STARVATION_FACTOR = 20_000, 20
# It first looks for a cycle at this many.
_FIRST_LOOK_STATES = 500
# How far run() looks for a way out when its threads go round in a circle.
_WAY_OUT_STATES = 500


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
        return _learning(experiment, lambda: _search(experiment, limits))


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
    if sum(each is not None for each in (schedule, interrupt, seed)) > 1:
        raise ValueError("give only one of schedule, interrupt and seed")
    quantum = 1 if interrupt is None else interrupt
    _check_counts(interrupt=quantum, max_steps=max_steps)
    experiment = _prepare(subject, threads, rounds, permits, memory, setup, invariant)
    moves, count = [] if schedule is None else list(schedule), len(experiment.start.threads)
    for move in moves:
        if type(move) is not int or not -count * experiment.rules.tso <= move < count:
            raise ValueError(f"the schedule has {move!r}, but the threads are 0 to {count - 1}")
    return _learning(experiment, lambda: _run(experiment, moves, quantum, seed, max_steps))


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


def _learning(experiment: Experiment, attempt: Callable[[], Outcome]) -> Outcome:
    while True:
        try:
            return attempt()
        except NewVariable as found:
            experiment.rules.variables.add(found.args[0])


def _replay(experiment: Experiment, schedule: Iterable[int]) -> Recorder:
    recorder = Recorder(experiment)
    for move in schedule:
        recorder.take(move)
    return recorder


def _outcome(experiment: Experiment, run: Recorder, verdict: Verdict | None, fine: str) -> Outcome:
    problem, message, error = verdict or (None, fine, None)
    message += run.invariant_read()
    memory = "tso" if experiment.rules.tso else "sc"
    trace = run.trace(stuck=problem == "deadlock")
    threads = len(experiment.start.threads)
    return Outcome(experiment.name, threads, memory, problem, message, trace, run.schedule, error)


def _search(experiment: Experiment, limits: Limits) -> Outcome:
    graph, trap = Graph(experiment, experiment.start), None
    for _ in graph.grow(limits, _STATES_BEFORE_DEADLOCK):
        if not graph.found and (trap := graph.deadlock()) is not None:
            break
    verdict, schedule = graph.found or (None, [] if trap is None else graph.schedule(trap))
    recorder = _replay(experiment, schedule)
    if trap is not None:
        verdict = Verdict("deadlock", describe_deadlock(recorder.state))
    elif not verdict and not graph.is_complete:
        limit = "max_states" if len(graph) >= limits.states else "time_limit"
        verdict = Verdict(
            "incomplete",
            f"The search hit {limit} after {len(graph):,} states, so it proves nothing. Raise the "
            "limit, use fewer threads or rounds, or remove any count that grows as a thread spins.",
        )
    fine = f"No interleaving goes wrong ({len(graph):,} states)."
    outcome = _outcome(experiment, recorder, verdict, fine)
    answer = functools.partial(dataclasses.replace, outcome, states=len(graph))
    if trap is not None:
        return answer(can_starve=True, starvation_message="A deadlocked thread waits for ever.")
    if verdict:
        return answer(starvation_message="Starvation is checked only once the search passes.")
    if livelock := graph.starvation():
        return answer(**_starved(experiment, *livelock))
    if experiment.lock is None:
        message = "Each thread finishes if all keep getting steps. Only a lock's threads repeat."
        return answer(starvation_message=message)
    budget = min(limits.states, max(_STARVATION_STATES, _STARVATION_FACTOR * len(graph)))
    return answer(**_repeat_for_ever(experiment, dataclasses.replace(limits, states=budget)))


def _starved(
    experiment: Experiment, thread: int, way: list[int], cycle: list[int]
) -> dict[str, Any]:
    trace = _replay(experiment, way + cycle).trace()
    message = f"Thread {thread} can wait for ever, though every thread that is awake gets steps."
    starvation = Starvation(thread, trace, len(way))
    return {"can_starve": True, "starvation_message": message, "starvation": starvation}


def _repeat_for_ever(once: Experiment, limits: Limits) -> dict[str, Any]:
    """The outcome's fields on starvation."""
    threads = len(once.start.threads)
    exact = dataclasses.replace(once, start=taking_turns(once.lock, threads, None))
    drift: Drift | None = Drift(threshold=threads + 1)
    while True:
        experiment = dataclasses.replace(exact, rules=dataclasses.replace(once.rules, drift=drift))
        graph = Graph(experiment, experiment.start)
        try:
            for _ in graph.grow(limits, _FIRST_LOOK_STATES):
                if found := graph.starvation():
                    return _starved(exact, *found)
            break
        except Inexact as inexact:
            drift = Drift(threads + 1, inexact.period) if inexact.period else None
    if graph.found:
        advice = "it goes wrong with more rounds, so raise `rounds` to see how"
        return {"starvation_message": f"Unknown: {advice}. {graph.found[0].message}"}
    if graph.is_complete:
        return {"can_starve": False, "starvation_message": "No thread can wait for ever."}
    reason = f"repeating threads reach more than {len(graph):,} states, and none of those starves"
    return {"starvation_message": f"Unknown: {reason}."}


def _is_trapped(experiment: Experiment, state: State) -> bool:
    """Whether every schedule from here only comes back here."""
    graph = Graph(experiment, state)
    for _ in graph.grow(Limits(_WAY_OUT_STATES, float("inf")), _WAY_OUT_STATES):
        pass
    return graph.is_complete and graph.deadlock() == 0


def _run(
    experiment: Experiment, schedule: list[int], quantum: int, seed: int | None, max_steps: int
) -> Outcome:
    recorder, verdict = Recorder(experiment), None
    choices, count = random.Random(seed), len(experiment.start.threads)
    planned = iter(schedule)
    current, left = 0, quantum
    pinned: dict[int, object] = {}
    # For each state since the schedule ended, the step that last reached it.
    reached: dict[object, int] = {}
    last_step = dict.fromkeys(range(-count, count), -1)
    cleared: set[object] = set()
    while not verdict and not is_finished(state := recorder.state):
        moves, now = state.moves(), len(recorder.steps)
        move = next((move for move in planned if move in moves), None)
        if move is None:
            key = state.key(pinned)
            circled = all(last_step[move] >= reached.get(key, now) for move in moves)
            if (circled or (schedule and not reached)) and key not in cleared:
                if _is_trapped(experiment, state):
                    verdict = Verdict("deadlock", describe_deadlock(state))
                    break
                cleared.add(key)
            reached.setdefault(key, now)
            if seed is not None:
                move = choices.choice(moves)
            else:
                while not (left and current in moves) and ~current not in moves:
                    current, left = (current + 1) % count, quantum
                move = current if left and current in moves else ~current
        if now >= max_steps:
            message = f"The threads had not finished after {max_steps:,} steps (max_steps)."
            verdict = Verdict("incomplete", message)
            break
        verdict = recorder.take(move)
        last_step[move] = now
        if move == current and reached:
            left = 0 if recorder.has_yielded else left - 1
    return _outcome(experiment, recorder, verdict, "Nothing goes wrong in this interleaving.")
