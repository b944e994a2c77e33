"""Deadlocks, and the lock orders that could lead to one."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ._recording import Recording, Report, Stack
from ._text import Row, count

_FINDINGS_SHOWN = 20
# The most urgent first, each with its title and what a thread did after it took a lock.
_KINDS = {
    "deadlock": ("deadlock on {locks}", "waits for"),
    "relock": ("a thread locked what it already held", "then asked for"),
    "order_cycle": ("a cycle in the order of {locks}", "then asked for"),
    "foreign_unlock": ("a lock was unlocked by another thread", "another unlocked"),
}


class Use(NamedTuple):
    """A lock, and where a thread used it. `shared` is true for the read side of an RWLock."""

    name: str
    kind: str
    shared: bool
    stack: Stack


class Step(NamedTuple):
    """A thread took `held`, and `then` came next. `thread` is its native id, if one is known."""

    thread: int | None
    held: Use
    then: Use


class Finding(NamedTuple):
    """A "deadlock", "relock", "order_cycle" or "foreign_unlock", seen `times` with these stacks.

    The last is of `severity` "warning", and the others "error". In a cycle each step asks for the
    lock that the next one holds.
    """

    kind: str
    severity: str
    times: int
    steps: tuple[Step, ...]


def _finding(recording: Recording, raw: dict[str, Any]) -> Finding:
    def use(label: dict[str, Any], shared: bool, stack: int | None) -> Use:
        return Use(recording.name(label), label["kind"], shared, recording.stack(stack))

    steps = (Step(step["thread"], use(*step["held"]), use(*step["then"])) for step in raw["steps"])
    severity = "warning" if raw["kind"] == "foreign_unlock" else "error"
    return Finding(raw["kind"], severity, raw["count"], tuple(steps))


def _title(finding: Finding) -> str:
    title = _KINDS[finding.kind][0].format(locks=count(len(finding.steps), "lock"))
    times = f" ({finding.times} times)" if finding.times > 1 else ""
    return f"{finding.severity}: {title}{times}"


def _halves(finding: Finding, step: Step) -> Iterator[list[str]]:
    """For each of the two uses, a line that says what happened, and then its stack."""
    who = "a thread" if step.thread is None else f"thread {step.thread}"
    for lead, use in ((f"{who} took", step.held), (_KINDS[finding.kind][1], step.then)):
        mode = ", to read" if use.shared else ""
        yield [f"{lead} {use.name} ({use.kind}{mode})", *map(str, use.stack)]


class Check(Report):
    """What rlock.check() found. It shows as text, and as a table in a notebook."""

    _checks = True

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The errors, and then the warnings."""
        self._require_end()
        return self._findings

    @property
    def errors(self) -> tuple[Finding, ...]:
        """The findings without the warnings. A test can assert that there are none."""
        return tuple(finding for finding in self.findings if finding.severity == "error")

    @property
    def complete(self) -> bool:
        """False if something was dropped or the search stopped at its limit: there may be more."""
        return not any(self.dropped.values()) and self._searched_all

    def _read(self, recording: Recording) -> None:
        findings = (_finding(recording, raw) for raw in recording.raw["findings"])
        self._findings = tuple(sorted(findings, key=lambda found: list(_KINDS).index(found.kind)))
        self._searched_all: bool = recording.raw["complete"]

    def _headline(self) -> str:
        warnings = count(len(self.findings) - len(self.errors), "warning")
        return f"the check found {count(len(self.errors), 'error')} and {warnings}"

    def _lines(self) -> Iterator[str]:
        for finding in self.findings[:_FINDINGS_SHOWN]:
            yield ""
            yield _title(finding)
            for step in finding.steps:
                for indent, (lead, *stack) in zip((2, 4), _halves(finding, step), strict=True):
                    yield " " * indent + lead
                    yield from (f"        {frame}" for frame in stack)

    def _table(self) -> tuple[list[str], list[Row]]:
        return ["finding", "first", "then"], [
            [[] if index else [_title(finding)], *_halves(finding, step)]
            for finding in self.findings[:_FINDINGS_SHOWN]
            for index, step in enumerate(finding.steps)
        ]

    def _notes(self) -> Iterator[str]:
        if (more := len(self.findings) - _FINDINGS_SHOWN) > 0:
            yield f"{count(more, 'more finding')} in the report's `findings`"
        if not self._searched_all:
            yield "the search for cycles stopped at its limit, so there may be more"
        yield from super()._notes()


def check(*, quiet: bool = False) -> Check:
    """Look for deadlocks among rlock's locks, in every thread, during a `with` block.

        with rlock.check() as report:
            serve()
        assert not report.errors

    It finds cycles in lock order even if nothing hung. An acquire that would wait for ever raises
    DeadlockError instead. When the block ends the report goes to standard error, or into the
    notebook, unless `quiet`.
    """
    return Check(quiet=quiet)
