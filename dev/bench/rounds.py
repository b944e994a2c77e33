"""Takes a plan's samples, in rounds that are interleaved across the contenders."""

import sys
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .host import DISTANCES, StealGuard, distance
from .locks import Sample
from .process import RunError
from .section import Plan, Results

# A run during which the CPUs moved is repeated. After this many tries it is kept with no distance.
MOST_TRIES = 6


@dataclass
class _Step:
    turn: int
    row: str
    contender: str
    begins_round: bool
    tries: int = 0


def _steps(plan: Plan, rounds: int) -> deque[_Step]:
    """Each round visits every row, and starts one contender further on than the last round."""
    steps: deque[_Step] = deque()
    for turn in range(rounds):
        before = len(steps)
        for row, contenders in plan.items():
            names = deque(contenders)
            names.rotate(-turn)
            for name in names:
                steps.append(_Step(turn, row, name, len(steps) == before))
    return steps


def _take(step: _Step, plan: Plan, guard: StealGuard, results: Results) -> Sample | None:
    if (step.row, step.contender) in results.failures:
        return None
    show_progress(f"round {step.turn + 1}: {step.row}")
    if step.begins_round:
        guard.wait_for_quiet()
    try:
        return guard.undisturbed(plan[step.row][step.contender])
    except RunError as error:
        results.failures[step.row, step.contender] = str(error)
        return None
    finally:
        show_progress("")


def _keep(step: _Step, sample: Sample, results: Results) -> None:
    """Rounds to five digits, which keeps a saved run small."""
    rounded = {metric: float(f"{value:.5g}") for metric, value in sample.items()}
    results.samples.setdefault(step.row, {}).setdefault(step.contender, []).append(rounded)


def take_rounds(plan: Plan, rounds: int, guard: StealGuard) -> Results:
    results = Results()
    for step in _steps(plan, rounds):
        if sample := _take(step, plan, guard, results):
            _keep(step, sample, results)
    return results


def take_rounds_by_distance(
    plan: Plan,
    rounds: int,
    guard: StealGuard,
    cache_line_ns: Callable[[], float],
    wanted: Sequence[str],
) -> Results:
    """Keeps a series of rounds for near cores and one for far, and notes `line_ns` in each sample.

    The distance is probed between the runs, and a run counts only if it was the same on both sides.
    This ends when the `wanted` series are complete, or either one if none is named. It also ends
    when the guard stops waiting for the CPUs to move.
    """
    results = Results()
    remaining = {name: _steps(plan, rounds) for name in DISTANCES}
    before = cache_line_ns()
    while any(remaining[name] for name in wanted) if wanted else all(remaining.values()):
        here = distance(before)
        if not remaining[here] or (wanted and here not in wanted):
            if not guard.wait_for_move():
                break
            before = cache_line_ns()
            continue
        step = remaining[here][0]
        sample, after = _take(step, plan, guard, results), cache_line_ns()
        step.tries += 1
        if sample and distance(after) == here:
            _keep(step, sample | {"line_ns": (before + after) / 2}, results)
        elif sample and step.tries == MOST_TRIES:
            _keep(step, sample, results)
        if not sample or distance(after) == here or step.tries == MOST_TRIES:
            remaining[here].popleft()
        before = after
    return results


def show_progress(text: str) -> None:
    if sys.stderr.isatty():
        print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
