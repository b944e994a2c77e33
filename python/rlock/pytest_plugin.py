"""`pytest --rlock-check` and `--rlock-profile`. Without one of them, it only adds its options."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Generator
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from . import _rlock, patch
from .diagnostics._report import as_text, finish

_LISTS = ("findings", "hangs", "misuses")
_HEADING = (
    "# For `pytest --rlock-suppress FILE`. A cycle is accepted if each of its steps is here.\n"
)


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("rlock", "lock contention and deadlocks").addoption
    add("--rlock-check", action="store_true", help="fail the test that completes a cycle or hangs")
    add("--rlock-profile", action="store_true", help="rank the locks by the waiting they caused")
    add(
        "--rlock-suppress",
        action="append",
        default=[],
        metavar="FILE",
        help="accept the findings that FILE matches, in ThreadSanitizer's format; may be repeated",
    )
    add(
        "--rlock-write-suppressions",
        metavar="FILE",
        help="write the entries that accept the findings; adds to a FILE in --rlock-suppress",
    )
    add("--rlock-strict", action="store_true", help="also fail for warnings and incomplete checks")
    add(
        "--rlock-hang-timeout",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="fail a test that stays this long in one wait with no time-out (default: 60)",
    )
    add("--rlock-json", metavar="FILE", help="also save the report, for `python -m rlock report`")


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config) -> None:
    """Before any conftest.py, so that the locks of what it imports are seen."""
    _start(early_config, early_config.known_args_namespace)


def pytest_configure(config: pytest.Config) -> None:
    """For a plug-in that was loaded too late for the hook above."""
    _start(config, config.option)


def _start(config: pytest.Config, options: Any) -> None:
    if not options.rlock_check:
        for name in ("suppress", "write-suppressions", "strict"):
            if getattr(options, f"rlock_{name.replace('-', '_')}"):
                raise pytest.UsageError(f"--rlock-{name} needs --rlock-check")
    if not options.rlock_check and not options.rlock_profile:
        if options.rlock_json:
            raise pytest.UsageError("--rlock-json needs --rlock-check or --rlock-profile")
    elif not config.pluginmanager.has_plugin("rlock-recording"):
        config.pluginmanager.register(_Watcher(config, options), "rlock-recording")


def _fault(finding: dict[str, Any]) -> tuple[str, frozenset[tuple[str, int]]]:
    """The kind, and the lines of each call: the same for a finding from one test to the next."""
    parts = finding.get("steps") or finding.get("threads") or [finding]
    uses = (part.get(key) for part in parts for key in ("held", "then", "waits_for", "at"))
    frames = (frame for use in uses if use for frame in use["stack"])
    return finding["kind"], frozenset((frame["file"], frame["line"]) for frame in frames)


def _output(name: str | None) -> Path | None:
    """Tests may change the folder, and a bad path should not wait for their end."""
    path = Path(name).absolute() if name else None
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise pytest.UsageError(f"rlock: cannot write {name!r}: no such folder, or it is one")
    return path


class _Result(NamedTuple):
    """What one process recorded."""

    summary: str
    entries: list[str]
    fails: bool
    report: str


class _Watcher:
    """Records the whole session, since one test may complete a cycle that another began."""

    def __init__(self, config: pytest.Config, options: Any) -> None:
        if not options.rlock_hang_timeout > 0:
            raise pytest.UsageError("--rlock-hang-timeout must be above 0")
        self._is_strict: bool = options.rlock_strict
        self._json = _output(options.rlock_json)
        self._entries = _output(options.rlock_write_suppressions)
        self._suppress = [Path(name).absolute() for name in options.rlock_suppress]
        if self._json in [self._entries, *self._suppress] and self._json:
            raise pytest.UsageError("--rlock-json names a file of suppressions")
        try:
            self._recording = _rlock.Recording(
                profile=options.rlock_profile,
                check=options.rlock_check,
                loud=False,
                suppress=options.rlock_suppress,
                hang_timeout=options.rlock_hang_timeout,
            )
        except ValueError as error:
            raise pytest.UsageError(f"rlock: {error}") from None
        config.add_cleanup(self._stop)
        config.add_cleanup(patch().undo)
        self._known: Counter[object] = Counter()
        self._has_strays = False
        self._workers: list[_Result] = []
        self._summaries: list[str] = []

    def _stop(self) -> None:
        self._recording.stop([], False)

    def _news(self) -> str | None:
        """The failing findings that are new or have come again, as text."""
        if (text := self._recording.news()) is None:
            return None
        check, counts = json.loads(text), Counter[object]()
        for name in _LISTS:
            failing = [it for it in check[name] if self._is_strict or it.get("severity") == "error"]
            for finding in failing:
                counts[_fault(finding)] += finding["count"]
            check[name] = [it for it in failing if counts[_fault(it)] > self._known[_fault(it)]]
        self._known |= counts
        check.update(suppressed=0, unused_suppressions=[])
        if any(check[name] for name in _LISTS):
            return _rlock.render_check(json.dumps(check)).strip("\n")
        return None

    def pytest_collection_finish(self) -> None:
        self._has_strays = self._news() is not None

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self) -> Generator[None, Any, None]:
        report = (yield).get_result()
        if (news := self._news()) is None:
            return
        if report.failed:
            report.sections.append(("rlock", news))
        else:
            report.outcome, report.longrepr = "failed", news
            vars(report).pop("wasxfail", None)

    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        self._has_strays |= self._news() is not None
        if (result := finish(self._recording, with_entries=bool(self._entries))) is None:
            return
        report, entries = result
        check = json.loads(report)["check"]
        fails = self._has_strays or (self._is_strict and not check["complete"])
        summary = "rlock: a finding came from outside any test\n" * self._has_strays + as_text(
            report
        )
        own = _Result(summary, sorted(entries), fails, report)
        # A worker of pytest-xdist leaves the summary and the files to its controller.
        if (output := getattr(session.config, "workeroutput", None)) is not None:
            output["rlock"] = tuple(own)
        else:
            self._conclude(session, self._workers or [own])

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any) -> None:
        if result := getattr(node, "workeroutput", {}).get("rlock"):
            self._workers.append(_Result(*result))

    def _conclude(self, session: pytest.Session, results: list[_Result]) -> None:
        summaries, entries, failures, reports = zip(*results, strict=True)
        self._summaries += summaries
        if any(failures) and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED
        if self._json:
            for number, report in enumerate(reports):
                path = self._json.with_stem(f"{self._json.stem}-{number}") if number else self._json
                _rlock.write_file(path, report + "\n", private=True)
        if self._entries:
            is_kept = any(path.resolve() == self._entries.resolve() for path in self._suppress)
            start = self._entries.read_text(encoding="utf-8") if is_kept else _HEADING
            new = sorted(set().union(*entries) - set(start.splitlines()))
            lines = [start.removesuffix("\n"), *new]
            _rlock.write_file(self._entries, "\n".join(lines) + "\n", private=False)

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        for summary in self._summaries:
            terminalreporter.section("rlock")
            terminalreporter.line(summary)
