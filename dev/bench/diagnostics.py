"""The `diagnostics` section: what `--profile` and `--check` cost, in time and in memory."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from . import build, observing
from .clients import CLIENTS, TIMEOUT, Client, memcached, scratch_folder, sqlite, sysbench_mutex
from .locks import Sample
from .markdown import table
from .process import Command, RunError
from .process import run as run_command
from .rounds import take_rounds
from .section import Options, Report, Results

# About three minutes. One round varies by several times the 2% that is asked of it.
ROUNDS = 27
# The most that each may multiply a program's time by.
TARGETS = {"--profile": 1.05, "--check": 2.0}
LOCKS_ONLY_TARGETS = TARGETS | {"--profile": 1.15}
LOCKS_ONLY = ("sysbench-mutex", "sysbench-threads")
OFF_TARGET = 1.02
PROGRAMS = CLIENTS | {"memcached": memcached}
OBSERVING_ROUNDS = 5
# Helgrind is too slow for more programs than these, for all of their work, or for a second round.
UNDER_HELGRIND: dict[str, Callable[[Path, int], Client]] = {
    "sysbench-mutex": sysbench_mutex,
    "sqlite": sqlite,
}
HELGRIND_SHRINK = 20
MEMORY_LIMIT_MIB = 64


def _sample(client: Client, prefix: Command) -> Sample:
    return {"kops": client(lambda command: run_command([*prefix, *command], TIMEOUT)) / 1e3}


def _prefixes() -> dict[str, Command]:
    prefixes: dict[str, Command] = {"off": [build.RLOCK, "run", "--"]}
    for flag in TARGETS:
        # A finding is not a failure here.
        prefixes[flag] = ["sh", "-c", '"$@" || [ $? = 66 ]', "sh", build.RLOCK, "run", flag, "--"]
    prefixes["bare"] = ["env", f"RLOCK_PRELOAD={build.bare_preload()}", *prefixes["off"]]
    return prefixes


def _cost(results: Results, name: str, base: str, other: str, target: float) -> str:
    ratios = results.ratios(name, base, other, "kops")
    if not ratios:
        return "-"
    ratio, quarter = median(ratios), len(ratios) // 4
    verdict = "met" if ratio < target else "**MISSED**"
    return f"{ratio:.3f} ({ratios[quarter]:.2f}-{ratios[-1 - quarter]:.2f}) {verdict}"


def _row(name: str, results: Results) -> list[str]:
    off, helgrind = (results.median(name, way, "kops") for way in ("off", "helgrind"))
    targets = LOCKS_ONLY_TARGETS if name in LOCKS_ONLY else TARGETS
    return [
        name,
        _cost(results, name, "bare", "off", OFF_TARGET),
        *(_cost(results, name, "off", flag, target) for flag, target in targets.items()),
        f"{off / helgrind:.0f}" if off and helgrind else "-",
    ]


def _memory(sysbench: str) -> str:
    """The recording's size after sysbench, with ten times the locks and ten times the work."""
    script = '"$@" >/dev/null && stat -L -c "%b %B" "$RLOCK_RECORDING"'
    rows = []
    for locks, acquires in [(20_000, 100_000), (200_000, 100_000), (20_000, 1_000_000)]:
        work = f"mutex --threads=4 --mutex-num={locks} --mutex-locks={acquires} --mutex-loops=10"
        command: Command = ["sh", "-c", script, "sh", sysbench, *work.split(), "run"]
        output = run_command([build.RLOCK, "run", *TARGETS, "--", *command], TIMEOUT)
        blocks, size = map(int, output.split())
        mib = blocks * size / 2**20
        verdict = "met" if mib < MEMORY_LIMIT_MIB else "**MISSED**"
        rows.append([str(locks), str(4 * acquires), f"{mib:.1f}", verdict])
    return table(["locks", "acquires", "MiB", f"under {MEMORY_LIMIT_MIB}"], rows, left=(3,))


def run(options: Options) -> Report | None:
    names = [name for name in PROGRAMS if options.wants(name)]
    if not names and not options.wants("observing"):
        return None
    try:
        build.need_built(build.RLOCK, build.PRELOAD)
        prefixes = _prefixes()
    except build.Missing as advice:
        return Report([], Results(), {"rlock": str(advice)})
    rounds, valgrind = options.rounds or ROUNDS, shutil.which("valgrind")
    missing = {} if valgrind else {"Helgrind": "install valgrind"}

    with scratch_folder() as folder:
        plan: dict[str, dict[str, Callable[[], Sample]]] = {}
        slow_plan, failures = {}, {}
        for name in names:
            try:
                client = PROGRAMS[name](Path(folder))
            except build.Missing as advice:
                missing[name] = str(advice)
            except RunError as error:
                failures[name, "set-up"] = str(error)
            else:
                plan[name] = {way: partial(_sample, client, it) for way, it in prefixes.items()}
                if valgrind and name in UNDER_HELGRIND:
                    prefix = [valgrind, "--quiet", "--tool=helgrind"]
                    small = UNDER_HELGRIND[name](Path(folder), HELGRIND_SHRINK)
                    slow_plan[name] = {"helgrind": partial(_sample, small, prefix)}
        results = take_rounds(plan, rounds, options.guard)
        slow = take_rounds(slow_plan, 1, options.guard)
    for name, samples in slow.samples.items():
        results.samples.setdefault(name, {}).update(samples)
    results.failures.update(failures | slow.failures)

    targets = (f"{flag}, under {target}" for flag, target in TARGETS.items())
    header = ["program", f"off, under {OFF_TARGET}", *targets, "Helgrind"]
    paragraphs = [
        "Each program's own timing, as a multiple of that under plain `rlock run`: medians of\n"
        f"{rounds} rounds' ratios, with their quartiles. Helgrind runs once, on glibc's locks,\n"
        f"with 1/{HELGRIND_SHRINK} of the work, and is compared by its rate. `off` is plain\n"
        "`rlock run` as a multiple of a build with no hooks. sysbench only locks, so its target\n"
        f"for `--profile` is {LOCKS_ONLY_TARGETS['--profile']}.",
        table(header, [_row(name, results) for name in plan]),
    ]
    if "sysbench-mutex" in plan:
        paragraphs += ["Memory of the recording, with both on:", _memory("sysbench")]
    if options.wants("observing"):
        try:
            paragraphs += observing.paragraphs(min(rounds, OBSERVING_ROUNDS))
        except RunError as error:
            missing["observing"] = str(error)
    return Report(paragraphs, results, missing)
