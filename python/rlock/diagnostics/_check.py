"""Deadlocks, and the lock orders that could lead to one."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

from ._html import Row
from ._report import Path, Report, Stack, name_of, stack_of

_FINDINGS_SHOWN = 20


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
    """A fault of some `kind`, such as "order_cycle" or "holder_ended", that was seen `times`.

    Its `severity` is "error" or "warning". In a cycle of locks, each step asks for the lock that
    the next one holds. In any other hang, a step's `then` is a wait, and `held` is where that lock
    was taken. Where there is no such place, `held` repeats `then`.
    """

    kind: str
    severity: str
    times: int
    steps: tuple[Step, ...]


class Gap(NamedTuple):
    """Something that went unchecked. The suppression `incomplete:NAME` accepts that."""

    name: str
    reason: str


def _use(use: dict[str, Any]) -> Use:
    return Use(name_of(use["lock"]), use["lock"]["kind"], use["shared"], stack_of(use["stack"]))


def _finding(found: dict[str, Any]) -> Finding:
    steps = (
        Step(step["thread"], _use(step["held"]), _use(step["then"])) for step in found["steps"]
    )
    return Finding(found["kind"], found["severity"], found["count"], tuple(steps))


def _hang(hang: dict[str, Any]) -> Finding:
    threads = hang["threads"]
    steps = (
        Step(waiter["thread"], _use(other["held"] or wait), _use(wait))
        for waiter, other in zip(threads, threads[1:] + threads[:1], strict=True)
        if (wait := waiter["waits_for"])
    )
    return Finding(hang["kind"], hang["severity"], hang["count"], tuple(steps))


def _misuse(misuse: dict[str, Any]) -> Finding:
    step = Step(None, _use(misuse["held"] or misuse["at"]), _use(misuse["at"]))
    return Finding(misuse["kind"], misuse.get("severity", "warning"), misuse["count"], (step,))


def _cell(use: Use) -> list[str]:
    return [f"{use.name} ({use.kind}{', to read' * use.shared})", *map(str, use.stack)]


class Check(Report):
    """What rlock.check() found. It shows as text, and as a table in a notebook."""

    _checks = True

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """The errors, and then the warnings."""
        lists = (_finding, "findings"), (_hang, "hangs"), (_misuse, "misuses")
        findings = (read(found) for read, name in lists for found in self.data["check"][name])
        return tuple(sorted(findings, key=lambda finding: finding.severity != "error"))

    @property
    def errors(self) -> tuple[Finding, ...]:
        """The findings without the warnings. A test can assert that there are none."""
        return tuple(finding for finding in self.findings if finding.severity == "error")

    @property
    def complete(self) -> bool:
        """False if there are `gaps`, which may hide findings."""
        return bool(self.data["check"]["complete"])

    @property
    def gaps(self) -> tuple[Gap, ...]:
        """What went unchecked, without what a suppression accepts."""
        gaps = self.data["check"]["gaps"]
        return tuple(Gap(gap["name"], gap["reason"]) for gap in gaps if not gap["accepted"])

    def _table(self) -> tuple[list[str], list[Row]]:
        return ["finding", "a thread took", "then"], [
            [[] if index else [finding.severity, finding.kind], _cell(step.held), _cell(step.then)]
            for finding in self.findings[:_FINDINGS_SHOWN]
            for index, step in enumerate(finding.steps)
        ]


def check(*, quiet: bool = False, suppress: Path | Iterable[Path] = ()) -> Check:
    """Look for deadlocks during a `with` block, in every thread and the processes they start.

        with rlock.check() as report:
            serve()
        assert report.complete and not report.errors

    It finds cycles in lock order even if nothing hung. An acquire that would wait for ever raises
    DeadlockError instead. When the block ends the report goes to standard error, or into the
    notebook, unless `quiet`. `suppress` names files of findings to accept, in ThreadSanitizer's
    format.
    """
    return Check(quiet=quiet, suppress=suppress)
