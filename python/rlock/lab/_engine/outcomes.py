"""From an experiment to its outcome: by a search, or by one run."""

import contextlib
import dataclasses
import functools
import random
from collections.abc import Callable, Iterable
from typing import Any

from .._outcome import Outcome, Starvation
from .cpu import NewVariable
from .drift import Drift, Inexact
from .experiment import Experiment, Verdict, is_finished, taking_turns
from .search import Graph, Limits
from .state import State
from .trace import Recorder, describe_deadlock

# A search looks for deadlocks only at this many states, or at its end: two holders matter more.
_SMALL_STATES = 10_000
# The states allowed to the search that shifts counters.
_SHIFTED_STATES = 5_000
# The search for starvation gets this many states, or this multiple of the first search's.
_STARVATION_STATES, _STARVATION_FACTOR = 20_000, 20
# It first looks for a cycle at this many.
_FIRST_LOOK_STATES = 500
# How far run() looks for a way out when its threads go round in a circle.
_WAY_OUT_STATES = 500


def learning(experiment: Experiment, attempt: Callable[[], Outcome]) -> Outcome:
    """Repeats the attempt until it knows every name that threads assign."""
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


def _grow(graph: Graph, limits: Limits) -> bool:
    """Returns whether the graph gives a verdict."""
    for _ in graph.grow(limits, 2 * _SMALL_STATES):
        if graph.found or graph.is_complete or graph.deadlock() is not None:
            return True
    return False


def _graph(experiment: Experiment, limits: Limits) -> Graph:
    """If the exact graph is not small, tries whether a growing counter is why."""
    small = dataclasses.replace(limits, states=min(limits.states, _SMALL_STATES))
    exact = Graph(experiment, experiment.start)
    if _grow(exact, small):
        return exact
    rules = dataclasses.replace(experiment.rules, drift=Drift(len(experiment.start.threads) + 1))
    shifted = Graph(dataclasses.replace(experiment, rules=rules), experiment.start)
    with contextlib.suppress(Inexact):
        if _grow(shifted, dataclasses.replace(small, states=min(limits.states, _SHIFTED_STATES))):
            return shifted
    _grow(exact, limits)
    return exact


def search(experiment: Experiment, limits: Limits) -> Outcome:
    graph = _graph(experiment, limits)
    trap = None if graph.found else graph.deadlock()
    verdict, schedule = graph.found or (None, [] if trap is None else graph.schedule(trap))
    recorder = _replay(experiment, schedule)
    if verdict:
        # The replay's has no Large numbers in its exception.
        verdict = recorder.verdict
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


def _rounds_begun(experiment: Experiment, schedule: list[int]) -> int:
    """The most rounds that any one thread begins in the schedule."""
    state, most = experiment.start, 1
    acquired = [0] * len(state.threads)
    for move in schedule:
        is_acquiring = move >= 0 and state.threads[move].phase == "acquiring"
        state, _ = experiment.step(state, move)
        if is_acquiring:
            most = max(most, acquired[move] + 1)
            acquired[move] += state.threads[move].phase == "holding"
    return most


def _repeat_for_ever(once: Experiment, limits: Limits) -> dict[str, Any]:
    """The outcome's fields on starvation, and its message if repeating shows a worse fault."""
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
        verdict, schedule = graph.found
        rounds = _rounds_begun(exact, schedule)
        message = f"The lock is wrong, but it takes rounds={rounds} to show it. {verdict.message}"
        unknown = "Unknown whether a thread can starve: the lock goes wrong with more rounds."
        return {"message": message, "starvation_message": unknown}
    if graph.is_complete:
        return {"can_starve": False, "starvation_message": "No thread can wait for ever."}
    reason = f"repeating threads reach more than {len(graph):,} states, and none of those starves"
    return {"starvation_message": f"Unknown whether a thread can starve: {reason}."}


def _is_trapped(experiment: Experiment, state: State) -> bool:
    """Whether every schedule from here only comes back here."""
    graph = Graph(experiment, state)
    for _ in graph.grow(Limits(_WAY_OUT_STATES, float("inf")), _WAY_OUT_STATES):
        pass
    return graph.is_complete and graph.deadlock() == 0


def run(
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
