"""The `python` section: the package beside its peers, in an environment of their own."""

import sys
from collections.abc import Callable
from functools import partial
from platform import python_version
from statistics import median

from . import build
from .locks import Sample
from .markdown import figure, table
from .process import RunError, parse_report
from .process import run as run_command
from .python_cases import CASES, OURS, Contender
from .rounds import take_rounds
from .section import Options, Report, Results

ROUNDS = 5
SECONDS = 0.06
THREADS = (1, 4)

PROGRAM = "python-program"
JOBS_A_SECOND = 30_000
# The interpreter's arguments before the program's name.
MODES = {
    "threading": [],
    "patched": ["-m", "rlock", "run"],
    "--profile": ["-m", "rlock", "run", "--profile"],
    "--check": ["-m", "rlock", "run", "--check"],
}

# A lock of lab.locks, then its threads, rounds and memory.
SEARCHES = {
    "python-explore-futex-3": ("Futex3State", "3", "1", "sc"),
    "python-explore-futex-3-twice": ("Futex3State", "3", "2", "sc"),
    "python-explore-mcs-3-tso": ("MCS", "3", "1", "tso"),
}

HOME = build.OUT / f"python-{sys.implementation.cache_tag}{sys.abiflags}"
PYTHON = HOME / "env/bin/python"


def _install() -> dict[str, str]:
    """Installs this checkout and the peers. Returns advice for each peer that is missing."""
    if not (HOME / "env/bin/pip").exists():
        run_command([sys.executable, "-m", "venv", HOME / "env"], build.TIMEOUT)

    def pip(*arguments: str) -> None:
        command = [str(PYTHON), "-m", "pip", "install", "--quiet", *arguments]
        run_command(command, build.TIMEOUT, {"CARGO_TARGET_DIR": str(HOME / "cargo")})

    pip(str(build.ROOT))
    missing = {}
    for pin in (build.BENCH / "python_requirements.txt").read_text().split():
        try:
            pip(pin)
        except RunError:
            missing[pin.partition("==")[0]] = f"pip could not install {pin} for this Python"
    return missing


def _sample(contender: Contender, threads: int, seconds: float) -> Sample:
    worker = [str(build.BENCH / "python_worker.py"), *contender.program(threads)]
    output = run_command([PYTHON, "-I", *worker, str(threads), str(seconds)], seconds + 60)
    return {"ns": float(parse_report(output)["ns"])}


def _program_sample(prefix: list[str], seconds: float) -> Sample:
    program = [build.BENCH / "python_program.py", str(round(seconds * JOBS_A_SECOND))]
    output = run_command([PYTHON, *prefix, *map(str, program)], seconds * 20 + 60)
    return {"ns": float(parse_report(output)["ns"])}


def _search_sample(arguments: tuple[str, ...]) -> Sample:
    output = run_command([PYTHON, "-I", build.BENCH / "python_explore.py", *arguments], 120)
    return {name: float(value) for name, value in parse_report(output).items()}


def run(options: Options) -> Report | None:
    every = {f"python-{name}-{n}": (name, n) for n in THREADS for name in CASES}
    rows = {row: case for row, case in every.items() if options.wants(row)}
    searches = {row: search for row, search in SEARCHES.items() if options.wants(row)}
    if not rows and not searches and not options.wants(PROGRAM):
        return None
    try:
        missing = _install()
    except RunError as error:
        return Report([], Results(failures={("python", "set-up"): str(error)}), {})
    rounds, seconds = options.rounds or ROUNDS, options.seconds or SECONDS
    plan: dict[str, dict[str, Callable[[], Sample]]] = {
        row: {
            who: partial(_sample, contender, threads, seconds)
            for who, contender in CASES[name].items()
            if who not in missing
        }
        for row, (name, threads) in rows.items()
    }
    if options.wants(PROGRAM):
        plan[PROGRAM] = {
            mode: partial(_program_sample, prefix, seconds) for mode, prefix in MODES.items()
        }
    plan |= {row: {OURS: partial(_search_sample, search)} for row, search in searches.items()}
    results = take_rounds(plan, rounds, options.guard)

    lines = [
        _line(row, name, threads, peer, results)
        for row, (name, threads) in rows.items()
        for peer in CASES[name]
        if peer != OURS
    ]
    header = ["case", "threads", "rlock", "peer", "its time", "speed-up"]
    paragraphs = [
        f"Nanoseconds an operation on Python {python_version()}: medians of {rounds} rounds.\n"
        "With one thread the critical section is empty. With four it calls a Python function.",
        table(header, lines, left=(0, 3)),
    ]
    if PROGRAM in plan:
        costs = [_cost(mode, results) for mode in MODES if mode != "threading"]
        paragraphs += [
            "A pool of threads that parses JSON, with a queue, a log and a lock: its time under\n"
            "`python -m rlock run`, over its time on threading in the same round.",
            table(["mode", "median", "range"], costs),
        ]
    if searches:
        paragraphs += [
            "`lab.explore` on a correct lock: every interleaving, then the search for starvation.\n"
            "The states are those of the first search.",
            table(
                ["lock", "threads", "rounds", "memory", "states", "seconds"],
                [[*search, *_search_cost(row, results)] for row, search in searches.items()],
                left=(0, 3),
            ),
        ]
    return Report(paragraphs, results, missing)


def _search_cost(row: str, results: Results) -> list[str]:
    states, ns = results.median(row, OURS, "states"), results.median(row, OURS, "ns")
    return [f"{states:,.0f}", f"{ns / 1e9:.2f}"] if states and ns else ["-", "-"]


def _cost(mode: str, results: Results) -> list[str]:
    if not (ratios := results.ratios(PROGRAM, mode, "threading", "ns")):
        return [mode, "-", "-"]
    return [mode, f"{median(ratios):.2f}", f"{ratios[0]:.2f}-{ratios[-1]:.2f}"]


def _line(row: str, name: str, threads: int, peer: str, results: Results) -> list[str]:
    ours, theirs = results.median(row, OURS, "ns"), results.median(row, peer, "ns")
    compared = [figure(theirs), f"{theirs / ours:.2f}"] if ours and theirs else ["-", "-"]
    return [name, str(threads), figure(ours) if ours else "-", peer, *compared]
