"""`pytest --rlock-check` and `--rlock-profile`. Without one of them, it only adds its options."""

from __future__ import annotations

import gc
import json
import os
from collections import Counter
from collections.abc import Generator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from . import _rlock, patch
from ._hooks.children import checking
from ._workers import LISTS, fault, joined_check, joined_orders, with_keys
from .diagnostics._report import as_text, finish, name_variables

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
    add("--rlock-strict", action="store_true", help="also fail for warnings")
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


def _output(name: str | None) -> Path | None:
    """Tests may change the folder, and a bad path should not wait for their end."""
    path = Path(name).absolute() if name else None
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise pytest.UsageError(f"rlock: cannot write {name!r}: no such folder, or it is one")
    return path


class _Result(NamedTuple):
    """What one process recorded."""

    report: str
    entries: list[str]
    has_strays: bool
    # Only from a worker of pytest-xdist, under a check.
    orders: str | None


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
        self._hooks = ExitStack()
        config.add_cleanup(self._hooks.close)
        config.add_cleanup(patch().undo)
        self._checks: bool = options.rlock_check
        self._is_worker = "PYTEST_XDIST_WORKER" in os.environ
        self._scopes: list[str | None] = []
        if self._checks:
            self._hooks.enter_context(checking(self._recording))
        self._enter_scope("")
        self._known: Counter[object] = Counter()
        # By a test and its phase: the findings that failed it, and so fail it if it is run again.
        self._failures: dict[tuple[str, str], str] = {}
        self._has_strays = False
        self._workers: list[_Result] = []
        self._summaries: list[str] = []

    def _enter_scope(self, scope: str | None) -> None:
        """Tells a worker's recording what makes locks from here on: None for a test's own code."""
        self._scopes.append(scope)
        if self._is_worker:
            self._recording.set_scope(scope)

    def _leave_scope(self) -> None:
        self._scopes.pop()
        self._enter_scope(self._scopes.pop())

    def _stop(self) -> None:
        self._recording.stop([], False)

    def _news(self) -> str | None:
        """The failing findings that are new or have come again, as text."""
        if (text := self._recording.news()) is None:
            return None
        check, counts = json.loads(text), Counter[object]()
        for name in LISTS:
            failing = [it for it in check[name] if self._is_strict or it.get("severity") == "error"]
            for finding in failing:
                counts[fault(finding)] += finding["count"]
            check[name] = [it for it in failing if counts[fault(it)] > self._known[fault(it)]]
        self._known |= counts
        check.update(suppressed=0, unused_suppressions=[], gaps=[], limits=[], complete=True)
        if any(check[name] for name in LISTS):
            return _rlock.render_check(json.dumps(check)).strip("\n")
        return None

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionstart(self, session: pytest.Session) -> None:
        """A controller's workers keep recordings of their own, and are not to join this one."""
        if session.config.pluginmanager.has_plugin("dsession"):
            self._hooks.close()

    def pytest_collection_finish(self) -> None:
        self._has_strays = self._news() is not None
        # A worker may wait any time for its next test.
        self._recording.set_timed(False)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_protocol(self) -> Generator[None, Any, None]:
        self._enter_scope(None)
        self._recording.set_timed(True)
        yield
        self._recording.set_timed(False)
        self._leave_scope()

    @pytest.hookimpl(hookwrapper=True)
    def pytest_fixture_setup(self, request: Any) -> Generator[None, Any, None]:
        name = f"{request.node.nodeid} {request.fixturename} {request.param_index}"
        self._enter_scope(None if request.scope == "function" else name)
        yield
        self._leave_scope()

    @pytest.hookimpl(hookwrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self) -> Generator[None, Any, None]:
        report = (yield).get_result()
        phase = report.nodeid, report.when
        if (news := self._news() or self._failures.get(phase)) is None:
            return
        self._failures[phase] = news
        if report.failed:
            report.sections.append(("rlock", news))
        else:
            report.outcome, report.longrepr = "failed", news
            vars(report).pop("wasxfail", None)

    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        self._has_strays |= self._news() is not None
        output, orders = getattr(session.config, "workeroutput", None), None
        if output is not None and self._checks:
            name_variables()
            # A lock that is still there may be a singleton.
            gc.collect()
            orders = self._recording.orders()
            orders = orders and with_keys(orders, {str(item.path) for item in session.items})
        if joined := [worker.orders for worker in self._workers if worker.orders]:
            self._recording.replay(joined_orders(joined))
        if (result := finish(self._recording, with_entries=bool(self._entries))) is None:
            return
        own = _Result(result[0], sorted(result[1]), self._has_strays, orders)
        # A worker of pytest-xdist leaves the summary and the files to its controller.
        if output is not None:
            output["rlock"] = tuple(own)
        else:
            self._conclude(session, own)

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any) -> None:
        if result := getattr(node, "workeroutput", {}).get("rlock"):
            self._workers.append(_Result(*result))
        else:
            self._recording.add_gap("pytest-xdist", "a worker of pytest-xdist left no report")

    def _joined_reports(self, own: _Result) -> list[str]:
        """Each worker's report, with the check of the whole run in the first."""
        reports = [worker.report for worker in self._workers] or [own.report]
        if self._checks and self._workers:
            checks = [json.loads(report)["check"] for report in [own.report, *reports]]
            reports[0] = json.dumps(json.loads(reports[0]) | {"check": joined_check(checks)})
        return reports

    def _conclude(self, session: pytest.Session, own: _Result) -> None:
        results, reports = [own, *self._workers], self._joined_reports(own)
        entries = [result.entries for result in results]
        has_strays = any(result.has_strays for result in results)
        others = (it | {"check": None} for it in map(json.loads, reports[1:]) if it["profile"])
        self._summaries = [as_text(json.dumps(report)) for report in others]
        strays = "rlock: a finding came from outside any test\n" * has_strays
        self._summaries.append(strays + as_text(reports[0]))
        # The whole check decides, since another plug-in may have let a failed test pass.
        if _rlock.fails(reports[0], self._is_strict) and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED
        if self._json:
            for number, report in enumerate(reports):
                path = self._json.with_stem(f"{self._json.stem}-{number}") if number else self._json
                _rlock.write_file(path, report + "\n", private=True)
        if self._entries:
            is_kept = any(path.resolve() == self._entries.resolve() for path in self._suppress)
            start = _rlock.read_file(self._entries) if is_kept else _HEADING
            new = sorted(set().union(*entries) - set(start.splitlines()))
            lines = [start.removesuffix("\n"), *new]
            _rlock.write_file(self._entries, "\n".join(lines) + "\n", private=False)

    def pytest_terminal_summary(self, terminalreporter: Any) -> None:
        for summary in self._summaries:
            terminalreporter.section("rlock")
            terminalreporter.line(summary)
