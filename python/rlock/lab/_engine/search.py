"""The graph of an experiment's states, searched breadth first, so that schedules are shortest."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .experiment import Experiment, Verdict, is_finished
from .state import State


@dataclass
class Limits:
    states: int
    deadline: float
    on_progress: Callable[[int], None] = lambda states: None


class Graph:
    """States are numbered as they are found. Only those still to be expanded are kept whole."""

    def __init__(self, experiment: Experiment, start: State) -> None:
        self._experiment = experiment
        self._threads = len(start.threads)
        self._pinned: dict[int, object] = {}
        self._numbers: dict[object, int] = {}
        self._frontier: deque[State] = deque()
        self._parents: list[tuple[int, int]] = []
        self._holders: list[int] = []
        """For each state, a bit for each thread that holds the lock or is done."""
        self._finished: set[int] = set()
        self.edges: list[dict[int, int]] = []
        """For each expanded state, where each move leads."""
        self.found: tuple[Verdict, list[int]] | None = None
        self._add(start, (-1, 0))

    def __len__(self) -> int:
        return len(self._parents)

    @property
    def is_complete(self) -> bool:
        return not self._frontier and not self.found

    def _add(self, state: State, parent: tuple[int, int]) -> int:
        key = state.key(self._pinned, self._experiment.rules.drift)
        number = self._numbers.setdefault(key, len(self._parents))
        if number == len(self._parents):
            self._parents.append(parent)
            self._frontier.append(state)
            served = [thread.phase in ("holding", "done") for thread in state.threads]
            self._holders.append(sum(bit << at for at, bit in enumerate(served)))
            if is_finished(state):
                self._finished.add(number)
        return number

    def grow(self, limits: Limits, first: int) -> Iterator[None]:
        """Expands states until a step fails, none is left, or a limit is hit.

        Yields at `first` states, whenever they have doubled, and at the end: the caller may have
        its answer before then.
        """
        checkpoint = first
        while self._frontier and len(self) < limits.states and time.monotonic() < limits.deadline:
            state, number, edges = self._frontier.popleft(), len(self.edges), {}
            for move in state.moves():
                following, verdict = self._experiment.step(state, move)
                if verdict:
                    self.found = verdict, [*self.schedule(number), move]
                    yield
                    return
                edges[move] = self._add(following, (number, move))
            self.edges.append(edges)
            if number % 256 == 0:
                limits.on_progress(len(self))
            if len(self) >= checkpoint and self._frontier:
                checkpoint *= 2
                yield
        yield

    def schedule(self, number: int) -> list[int]:
        moves = []
        while number:
            number, move = self._parents[number]
            moves.append(move)
        return moves[::-1]

    def _components(self, allowed: Callable[[int], bool]) -> Iterator[set[int]]:
        """The strongly connected components of the expanded states that are allowed (Tarjan)."""
        edges, closed = self.edges, len(self) + 1
        order = [0 if allowed(at) else closed for at in range(len(edges))]
        order += [closed] * (len(self) - len(edges))
        low, stack, count = order[:], [], 0
        for root in range(len(edges)):
            path = [] if order[root] else [(root, iter(edges[root].values()))]
            while path:
                at, successors = path[-1]
                if not order[at]:
                    count = order[at] = low[at] = count + 1
                    stack.append(at)
                for successor in successors:
                    if not order[successor]:
                        path.append((successor, iter(edges[successor].values())))
                        break
                    low[at] = min(low[at], order[successor])
                else:
                    path.pop()
                    if path:
                        low[path[-1][0]] = min(low[path[-1][0]], low[at])
                    if low[at] == order[at]:
                        component = set()
                        while at not in component:
                            component.add(member := stack.pop())
                            order[member] = closed
                        yield component

    def deadlock(self) -> int | None:
        """The nearest state of a component that has no way out, and in which threads remain."""
        traps = [
            min(component)
            for component in self._components(lambda at: at not in self._finished)
            if all(to in component for at in component for to in self.edges[at].values())
        ]
        return min(traps, default=None)

    def starvation(self) -> tuple[int, list[int], list[int]] | None:
        """A thread that never gets the lock, the moves to a fair cycle, and those of the cycle.

        A cycle is fair if each thread, and each store buffer, moves in it or at some point cannot.
        """
        movers = range(-self._threads, self._threads)
        best = None
        for thread in range(self._threads):
            waits = [not holders >> thread & 1 for holders in self._holders]
            for component in self._components(waits.__getitem__):
                if all(any(self._serves(at, m, component) for at in component) for m in movers):
                    if best is None or min(component) < min(best[1]):
                        best = thread, component
        if best is None:
            return None
        thread, component = best
        at = first = min(component)
        cycle: list[int] = []
        for mover in movers:
            if mover in cycle:
                continue
            goals = {each for each in component if self._serves(each, mover, component)}
            at = self._walk(at, goals, component, cycle)
            if mover in self.edges[at]:
                cycle.append(mover)
                at = self.edges[at][mover]
        self._walk(at, {first}, component, cycle)
        return thread, self.schedule(first), cycle

    def _serves(self, at: int, mover: int, component: set[int]) -> bool:
        return self.edges[at].get(mover, at) in component

    def _walk(self, start: int, goals: set[int], component: set[int], moves: list[int]) -> int:
        """Adds to `moves` a shortest way to a goal within the component, and returns that goal."""
        ways: dict[int, list[int]] = {start: []}
        queue = deque([start])
        while (at := queue.popleft()) not in goals:
            for move, to in self.edges[at].items():
                if to in component and to not in ways:
                    ways[to] = [*ways[at], move]
                    queue.append(to)
        moves += ways[at]
        return at
