"""What explore() and run() return. The views are imported late, to keep `import rlock` quick."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Change", "Outcome", "Problem", "Read", "Starvation", "Step", "ThreadState"]

Problem = Literal["exclusion", "deadlock", "invariant", "exception", "incomplete"]
ThreadState = Literal["running", "spinning", "asleep", "holding", "releasing", "done"]


@dataclass(frozen=True)
class Read:
    """A shared variable, such as `flag[1]` or `Node#2.next`, and the value read, as text."""

    name: str
    value: str


@dataclass(frozen=True)
class Change:
    """A write to a shared variable. A write of the value that it had has `old == new`."""

    name: str
    old: str
    new: str
    buffered: bool = False
    """The write went to the thread's store buffer, so no other thread sees it yet."""


@dataclass(frozen=True)
class Step:
    """One shared access by one thread, with the private work that follows it."""

    thread: int
    function: str
    """Such as "acquire". The critical section and a flush have no code: "", and line 0."""
    file: str
    line: int
    source: str
    """The line's text, without its indent, or "" where Python has kept no source."""
    reads: tuple[Read, ...]
    changes: tuple[Change, ...]
    notes: tuple[str, ...]
    """What else happened, in order, such as "wakes thread 1" or "acquires the lock"."""
    states: tuple[ThreadState, ...]
    """Each thread's state after the step."""
    spin: bool = False
    """The step was wasted: the thread changed nothing, and came round to the same access."""
    flush: bool = False
    """The thread ran no code: the oldest write in its store buffer reached memory."""


@dataclass(frozen=True, repr=False)
class Starvation:
    """A run in which `thread` waits for ever: `trace[cycle_start:]` can repeat without end.

    That part is empty if every thread is asleep.
    """

    thread: int
    trace: tuple[Step, ...]
    cycle_start: int

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the run as Outcome.plot() does, with a line where it starts to repeat."""
        from . import _timeline

        threads, title = len(self.trace[0].states), f"Thread {self.thread} starves"
        return _timeline.draw(self.trace, threads, title, ax, self.cycle_start)

    def __repr__(self) -> str:
        from . import _table

        return _table.starvation_text(self)

    def _repr_html_(self) -> str:
        from . import _table

        return _table.starvation_html(self)


@dataclass(frozen=True, repr=False)
class Outcome:
    """The verdict of a search or of one run, and the steps that show it."""

    name: str
    """The lock's class, or the functions."""
    threads: int
    memory: str
    problem: Problem | None
    message: str
    """The verdict in a sentence or two, with the lines at fault or the limit that was hit."""
    trace: tuple[Step, ...]
    """From explore(), the shortest run that shows the problem. Empty if there is none."""
    schedule: list[int]
    """The thread of each step, for run(). A flush of thread t's store buffer is -1 - t."""
    error: BaseException | None = None
    """What a thread raised, if the problem is "exception"."""
    can_starve: bool | None = None
    """Whether one thread could wait for ever if all repeated, and each kept getting steps.

    None means unknown.
    """
    starvation_message: str = ""
    """Why `can_starve` is what it is. Empty from run()."""
    starvation: Starvation | None = None
    states: int = 0
    """How many different states explore() reached. 0 from run()."""

    @property
    def steps(self) -> list[int]:
        """How many steps of the trace each thread took, not counting flushes."""
        taken = [step.thread for step in self.trace if not step.flush]
        return [taken.count(thread) for thread in range(self.threads)]

    @property
    def spins(self) -> list[int]:
        """How many of each thread's steps were wasted in spinning."""
        wasted = [step.thread for step in self.trace if step.spin]
        return [wasted.count(thread) for thread in range(self.threads)]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw who runs, spins, sleeps and holds the lock at each step. Return the Axes.

        A search that found no problem has no trace. It draws a run that starves, if there is one.
        """
        from . import _timeline

        if self.starvation and not self.trace:
            return self.starvation.plot(ax=ax)
        return _timeline.draw(self.trace, self.threads, f"{self.name}: {self.message}", ax)

    def __repr__(self) -> str:
        from . import _table

        return _table.outcome_text(self)

    def _repr_html_(self) -> str:
        from . import _table

        return _table.outcome_html(self)
