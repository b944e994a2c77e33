"""The `diagnostics` section: what `--profile` and `--check` cost, in time and in memory."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from . import build, live_report, observing
from .clients import CLIENTS, TIMEOUT, Program, memcached, scratch_folder, sqlite, sysbench_mutex
from .locks import Sample
from .markdown import table
from .process import Command, RunError
from .process import run as run_command
from .rounds import take_rounds
from .section import Options, Report, Results

# About three minutes. A single round is too noisy to show a cost of a few percent.
ROUNDS = 27
FLAGS = ("--profile", "--check")
PROGRAMS = CLIENTS | {"memcached": memcached}
LIVE_REPORT_ROUNDS = 5
# Helgrind is too slow for more programs than these, for all of their work, or for a second round.
UNDER_HELGRIND: dict[str, Callable[[Path, int], Program]] = {
    "sysbench-mutex": sysbench_mutex,
    "sqlite": sqlite,
}
HELGRIND_SHRINK = 20


def _sample(program: Program, prefix: Command) -> Sample:
    return {"kops": program.rate_once(lambda it: run_command([*prefix, *it], TIMEOUT)) / 1e3}


def _prefixes() -> dict[str, Command]:
    prefixes: dict[str, Command] = {"off": [build.RLOCK, "run", "--"]}
    for flag in FLAGS:
        # A finding is not a failure here.
        prefixes[flag] = ["sh", "-c", '"$@" || [ $? = 66 ]', "sh", build.RLOCK, "run", flag, "--"]
    prefixes["bare"] = ["env", f"RLOCK_PRELOAD={build.bare_preload()}", *prefixes["off"]]
    return prefixes


def _slowdown(results: Results, name: str, base: str, other: str) -> str:
    ratios = results.ratios(name, base, other, "kops")
    if not ratios:
        return "-"
    quarter = len(ratios) // 4
    return f"{median(ratios):.2f} ({ratios[quarter]:.2f}-{ratios[-1 - quarter]:.2f})"


def slowdowns(results: Results) -> str:
    rows = []
    for name in results.samples:
        off, helgrind = (results.median(name, way, "kops") for way in ("off", "helgrind"))
        flags = (_slowdown(results, name, "off", flag) for flag in FLAGS)
        under_helgrind = f"{off / helgrind:.0f}" if off and helgrind else "-"
        rows.append([name, _slowdown(results, name, "bare", "off"), *flags, under_helgrind])
    return table(["program", "idle hooks", *(f"`{flag}`" for flag in FLAGS), "Helgrind"], rows)


def _memory(sysbench: str) -> str:
    """The recording's size after sysbench, with ten times the locks and ten times the work."""
    script = '"$@" >/dev/null && stat -L -c "%b %B" "$RLOCK_RECORDING"'
    rows = []
    for locks, acquires in [(20_000, 100_000), (200_000, 100_000), (20_000, 1_000_000)]:
        work = f"mutex --threads=4 --mutex-num={locks} --mutex-locks={acquires} --mutex-loops=10"
        command: Command = ["sh", "-c", script, "sh", sysbench, *work.split(), "run"]
        output = run_command([build.RLOCK, "run", *FLAGS, "--", *command], TIMEOUT)
        blocks, size = map(int, output.split())
        mib = blocks * size / 2**20
        rows.append([str(locks), str(4 * acquires), f"{mib:.1f}"])
    return table(["locks", "acquires", "MiB"], rows, left=())


def run(options: Options) -> Report | None:
    names = [name for name in PROGRAMS if options.wants(name)]
    if not names and not any(map(options.wants, ["live-report", "from-outside"])):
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
                program = PROGRAMS[name](Path(folder))
            except build.Missing as advice:
                missing[name] = str(advice)
            except RunError as error:
                failures[name, "set-up"] = str(error)
            else:
                plan[name] = {way: partial(_sample, program, it) for way, it in prefixes.items()}
                if valgrind and name in UNDER_HELGRIND:
                    prefix = [valgrind, "--quiet", "--tool=helgrind"]
                    small = UNDER_HELGRIND[name](Path(folder), HELGRIND_SHRINK)
                    slow_plan[name] = {"helgrind": partial(_sample, small, prefix)}
        results = take_rounds(plan, rounds, options.guard)
        slow = take_rounds(slow_plan, 1, options.guard)
    for name, samples in slow.samples.items():
        results.samples.setdefault(name, {}).update(samples)
    results.failures.update(failures | slow.failures)

    paragraphs = [
        "Each program's own timing, as a multiple of that under plain `rlock run`: medians of\n"
        f"{rounds} rounds' ratios, with their quartiles. Helgrind runs once, on glibc's locks,\n"
        f"with 1/{HELGRIND_SHRINK} of the work, and is compared by its rate. `idle hooks` is\n"
        "plain `rlock run` as a multiple of a build with no hooks.",
        slowdowns(results),
    ]
    if "sysbench-mutex" in plan:
        paragraphs += ["Memory of the recording, with both options:", _memory("sysbench")]
    if options.wants("from-outside"):
        paragraphs += observing.paragraphs(options, missing)
    if options.wants("live-report"):
        try:
            paragraphs += live_report.paragraphs(min(rounds, LIVE_REPORT_ROUNDS))
        except RunError as error:
            missing["live-report"] = str(error)
    return Report(paragraphs, results, missing)
