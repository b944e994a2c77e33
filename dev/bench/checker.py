"""The `checker` section: how the cost of `--check` grows with the size of its job."""

import resource
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from . import build
from .clients import scratch_folder
from .locks import Sample
from .markdown import ratio, table
from .process import Command, RunError
from .process import run as run_command
from .rounds import take_rounds
from .section import Options, Report, Results

ROUNDS = 3
TIMEOUT = 120
# A finding is not a failure here, and the report comes on standard output.
REPORTING: Command = ["sh", "-c", '"$@" 2>&1 || [ $? = 66 ]', "sh"]


@dataclass(frozen=True)
class Job:
    title: str
    size: int
    # The program's first argument in native/large_checks.c.
    program: str
    # What the report must say, so that a check which gave up early does not count as fast.
    expected: str
    # More options for `rlock run --check`, given the size and a folder for files.
    options: Callable[[int, Path], Command] = lambda size, folder: []


def _suppressions(size: int, folder: Path) -> Command:
    """A file with every form of pattern. Only its last line accepts the ring."""
    forms = ("vendor_{}", "^Cache::get_{}$", "Table<*>::scan_{}(", "^lock_{} -> * in update$")
    patterns = [forms[at % len(forms)].format(at) for at in range(size - 1)]
    path = folder / f"{size}.supp"
    path.write_text("".join(f"deadlock:{it}\n" for it in [*patterns, "* -> * in nest$"]))
    return ["--suppress", path]


def _written_entry(size: int, folder: Path) -> Command:
    """What `--write-suppressions` writes for the transfers."""
    path = folder / "written.supp"
    path.write_text("deadlock:^first used in nest -> first used in nest in nest$\n")
    return ["--suppress", path]


JOBS = {
    "check-transfers": Job("accounts with random transfers", 10_000, "transfers", "a cycle in"),
    "check-accepted": Job(
        "accounts, with their cycles accepted", 10_000, "transfers", "0 errors", _written_entry
    ),
    "check-ring": Job("locks in a ring", 10_000, "ring", "a cycle in"),
    "check-forks": Job("forks", 10_000, "forks", "a cycle in"),
    "check-mappings": Job("shared mappings with locks", 10_000, "mappings", "a cycle in"),
    "check-chain": Job("waiters in a chain", 1_000, "chain", "still waiting"),
    "check-suppressions": Job(
        "suppressions, on a ring as large", 10_000, "ring", "suppressed 1 finding", _suppressions
    ),
}


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _sample(command: Command, expected: str) -> Sample:
    before = _children_cpu()
    report = run_command([*REPORTING, *command], TIMEOUT)
    if expected not in report:
        raise RunError(f"the report does not say {expected!r}: {report[-400:]}")
    return {"cpu_s": _children_cpu() - before}


def _ways(job: Job, folder: Path) -> dict[str, Callable[[], Sample]]:
    def command(size: int, *options: str | Path) -> Command:
        return [build.RLOCK, "run", *options, "--", build.large_checks(), job.program, str(size)]

    ways: dict[str, Callable[[], Sample]] = {"off": partial(_sample, command(job.size), "")}
    for way, size in (("whole", job.size), ("tenth", job.size // 10)):
        checked = command(size, "--check", *job.options(size, folder))
        ways[way] = partial(_sample, checked, job.expected)
    return ways


def costs(results: Results) -> str:
    rows = []
    for name, job in JOBS.items():
        if growth := results.ratio(name, "whole", "tenth", "cpu_s"):
            times = (ratio(results.median(name, way, "cpu_s")) for way in ("off", "whole", "tenth"))
            rows.append([f"{job.size:,} {job.title}", *times, f"{growth.middle:.1f}×"])
    return table(["job", "`rlock run`", "with `--check`", "at a tenth of the size", "growth"], rows)


def run(options: Options) -> Report | None:
    jobs = {name: job for name, job in JOBS.items() if options.wants(name)}
    if not jobs:
        return None
    try:
        build.need_built(build.RLOCK, build.PRELOAD)
    except build.Missing as advice:
        return Report([], Results(), {"rlock": str(advice)})
    rounds = options.rounds or ROUNDS
    with scratch_folder() as folder:
        plan = {name: _ways(job, Path(folder)) for name, job in jobs.items()}
        results = take_rounds(plan, rounds, options.guard)
    method = f"CPU seconds of `rlock` and the program together: medians of {rounds} rounds."
    return Report([method, costs(results)], results, {})
