"""The `programs` section: unmodified programs on glibc and on rlock, by `rlock compare`.

A lock's samples are its rounds, and then one that holds the ratios and the verdict.
"""

import json
import re
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from . import build, settings
from .clients import CLIENTS, MORE_CLIENTS, TIMEOUT, Program, scratch_folder
from .host import StealGuard
from .locks import Lock, Sample
from .markdown import figure, table
from .process import Command, RunError
from .process import run as run_command
from .rounds import show_progress
from .section import Options, Ratio, Report, Results

ROUNDS = 12
FASTER, SAME, LEVEL, SLOWER = "faster", "same", "no clear change", "slower"


def _environment(lock: Lock) -> dict[str, str]:
    return {"RLOCK_PRELOAD": str(lock.library), **lock.env}


def _on_rlock_traced(lock: Lock, command: Command) -> str:
    """Fails unless the dynamic linker gave the program the preload library's mutex."""
    binding = re.compile(rf"to \S*{re.escape(build.PRELOAD.name)} .*`pthread_mutex_lock'")
    with tempfile.TemporaryDirectory() as logs:
        tracing = ["env", "LD_DEBUG=bindings", f"LD_DEBUG_OUTPUT={logs}/bindings"]
        traced: Command = [build.RLOCK, "run", "--", *tracing, *command]
        output = run_command(traced, TIMEOUT, _environment(lock))
        if not any(binding.search(log.read_text(errors="replace")) for log in Path(logs).iterdir()):
            raise RunError(f"the preload library did not serve the mutexes of {command[0]}")
    return output


def _samples(program: Program, comparison: Any) -> list[Sample]:
    def of_run(run: Any, prefix: str = "") -> Sample:
        rate = program.rate(run["metric"] or run["time"])
        return {f"{prefix}kops": rate / 1e3, f"{prefix}cpu_ms": run["cpu"] * 1e3}

    summary = {comparison["verdict"]: 1.0}
    for name in ("speed", "cpu"):
        found = {f"{name}_{part}": comparison[name][part] for part in ("ratio", "low", "high")}
        summary |= {key: value for key, value in found.items() if value is not None}
    rounds = [of_run(it["rlock"]) | of_run(it["glibc"], "plain_") for it in comparison["rounds"]]
    return [*rounds, summary]


def compare(program: Program, lock: Lock, rounds: int) -> list[Sample]:
    given = {name: getattr(program, name) for name in ("metric", "prepare", "verify", "client")}
    options = [f"--{name}={value}" for name, value in given.items() if value]
    if program.metric and program.ops:
        options.append("--lower-is-better")
    with tempfile.TemporaryDirectory() as folder, settings.applied(program.setting):
        saved = Path(folder, "comparison.json")
        command: Command = [build.RLOCK, "compare", f"--runs={rounds}", "--json", saved, *options]
        run_command([*command, "--", *program.command], TIMEOUT + 10 * rounds, _environment(lock))
        return _samples(program, json.loads(saved.read_text()))


def _measure(program: Program, lock: Lock, rounds: int, guard: StealGuard) -> list[Sample]:
    program.run_once(partial(_on_rlock_traced, lock))
    guard.wait_for_quiet()
    return guard.undisturbed(partial(compare, program, lock, rounds))


def run(options: Options) -> Report | None:
    clients = {name: it for name, it in (CLIENTS | MORE_CLIENTS).items() if options.wants(name)}
    locks = {name: lock for name, lock in options.locks.items() if lock.preloaded}
    if not clients or not locks:
        return None
    try:
        build.need_built(build.RLOCK, *filter(None, (lock.library for lock in locks.values())))
    except build.Missing as advice:
        return Report([], Results(), {"rlock": str(advice)})
    rounds, results, missing = options.rounds or ROUNDS, Results(), {}

    with scratch_folder() as folder:
        for name, set_up in clients.items():
            show_progress(name)
            step = "set-up"
            try:
                program = set_up(Path(folder))
                for step, lock in locks.items():
                    samples = _measure(program, lock, rounds, options.guard)
                    results.samples.setdefault(name, {})[step] = samples
            except build.Missing as advice:
                missing[name] = str(advice)
            except RunError as error:
                results.failures[name, step] = str(error)
            finally:
                show_progress("")

    method = (
        "`plain` is the rate on glibc, in thousands of operations a second. CPU is for the\n"
        "whole of a fixed job. The ratios to glibc, their 95% intervals and the result are\n"
        f"those of `rlock compare --runs {rounds}`.\n"
        "sysbench's `mutex` and `threads` are microtests of locking, not its database tests."
    )
    return Report([method, *tables(results)], results, missing)


def ratios(results: Results, name: str, lock: str) -> list[Ratio | None]:
    """Of the speed, and of the CPU. With too few rounds, an interval is just its middle."""

    def ratio(of: str) -> Ratio | None:
        parts = (results.median(name, lock, f"{of}_{part}") for part in ("ratio", "low", "high"))
        middle, low, high = parts
        return Ratio(middle, low or middle, high or middle) if middle else None

    return [ratio("speed"), ratio("cpu")]


def outcome(results: Results, name: str, lock: str = "preload") -> str:
    return next((it for it in (FASTER, SAME, SLOWER) if results.values(name, lock, it)), LEVEL)


def tables(results: Results) -> list[str]:
    def show(it: Ratio | None) -> str:
        return "-" if it is None else f"{it.middle:.2f}" if it.low == it.high else str(it)

    rows = []
    for name, locks in results.samples.items():
        for lock in sorted(locks):
            plain = (results.median(name, lock, it) for it in ("plain_kops", "plain_cpu_ms"))
            base = [figure(it) if it else "-" for it in plain]
            figures = map(show, ratios(results, name, lock))
            rows.append([name, *base, lock, *figures, outcome(results, name, lock)])
    header = ["program", "plain", "its CPU, ms", "lock", "rate", "CPU", "result"]
    return [table(header, rows, left=(0, 3, 6))] if rows else []
