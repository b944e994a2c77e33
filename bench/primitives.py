"""The `primitives` section: atomics, the counter, the semaphore and the spin lock."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

from . import build
from .cells import Cell
from .locks import HANG_SECONDS, calibrate
from .markdown import figure, table
from .process import RunError, parse_report
from .process import run as run_command
from .section import Options, Report, Results, Sample, take_rounds

# Many short rounds keep the two runs of a pair close in time, so that drift cancels.
ROUNDS = 11
SECONDS = 0.06
SIDES = ("baseline", "rlock")


@dataclass(frozen=True)
class Row:
    cell: Cell
    baseline: str
    target: float | None


ROWS = (
    Row(Cell("add", 1), "C11's add", 0.95),
    Row(Cell("add", 2), "C11's add", 0.95),
    Row(Cell("counter", 1), "one shared atomic", None),
    Row(Cell("counter", 2), "one shared atomic", 3.0),
    *(Row(Cell("sem", threads), "sem_t", 1.0) for threads in (1, 2, 8)),
    Row(Cell("sem", 8, 100, 1000), "sem_t", 1.0),
    Row(Cell("handoff", 2), "sem_t", 1.0),
    *(Row(Cell("items", threads), "sem_t", 1.0) for threads in (2, 8)),
    *(Row(Cell("spin", threads), "pthread_spin_lock", 1.0) for threads in (1, 2, 8)),
    Row(Cell("spin", 2, 100, 100), "pthread_spin_lock", 1.0),
    Row(Cell("spin", 2, 100, 1000), "pthread_spin_lock", 1.0),
)


def _build() -> Path:
    include, library = build.ROOT / "include", build.LIB / "librlock.so"
    build.need_built(include / "rlock.h", library)
    sources = [build.NATIVE / "primitives.c", build.NATIVE / "harness.c"]
    linking = [f"-L{build.LIB}", "-lrlock", f"-Wl,--disable-new-dtags,-rpath,{build.LIB}", "-ldl"]
    return build._make(
        "primitives",
        [*build.CC, *build.FLAGS, "-pie", f"-I{include}", *sources, *linking],
        [*sources, build.NATIVE / "harness.h", include / "rlock.h", library],
    )


def _measure(binary: Path, side: str, cell: Cell, ns_per_step: float, seconds: float) -> Sample:
    steps = [round(ns / ns_per_step) for ns in (cell.inside_ns, cell.outside_ns)]
    numbers = map(str, [cell.threads, *steps, max(round(seconds * 1000), 1)])
    output = run_command([binary, cell.workload, side, *numbers], seconds + HANG_SECONDS)
    report = {name: float(value) for name, value in parse_report(output).items()}
    if report["ops"] == 0:
        raise RunError("no operation finished")
    wall = report["wall_s"]
    return {"mops": report["ops"] / wall / 1e6, "cores": report["cpu_s"] / wall}


def run(options: Options) -> Report | None:
    rows = [row for row in ROWS if options.wants(row.cell.name)]
    if not rows:
        return None
    try:
        binary = _build()
    except build.Missing as advice:
        return Report([], Results(), {"rlock": str(advice)})
    rounds, seconds = options.rounds or ROUNDS, options.seconds or SECONDS
    ns_per_step = calibrate()
    plan = {
        row.cell.name: {
            side: partial(_measure, binary, side, row.cell, ns_per_step, seconds) for side in SIDES
        }
        for row in rows
    }
    results = take_rounds(plan, rounds, options.guard)

    header = ["cell", "beside", *SIDES, "ratio", "quartiles", "cores busy", "target", "verdict"]
    paragraphs = [
        f"Millions of operations a second: medians of {rounds} rounds of {seconds:g} s. "
        "The ratio is the median of the rounds' ratios.\n"
        "`sem` uses a semaphore as a lock. `handoff` and `items` pass 1 and 16 permits between two "
        "semaphores.",
        table(header, [_line(row, results) for row in rows], left=(0, 1, 8)),
    ]
    return Report(paragraphs, results, {})


def _line(row: Row, results: Results) -> list[str]:
    name = row.cell.name
    theirs, ours = (results.values(name, side, "mops") for side in SIDES)
    if not theirs or not ours:
        return [name, row.baseline, *["-"] * 6, "**FAILED**"]
    ratios = sorted(after / before for before, after in zip(theirs, ours, strict=True))
    ratio, low, high = median(ratios), ratios[len(ratios) // 4], ratios[-1 - len(ratios) // 4]
    target, verdict = "-", "-"
    if row.target is not None:
        target, verdict = f">= {row.target}", "met" if ratio >= row.target else "**MISSED**"
        verdict += " (within noise)" if low < row.target <= high else ""
    cores = " ".join(f"{median(results.values(name, side, 'cores')):.2f}" for side in SIDES)
    rates = [figure(median(theirs)), figure(median(ours))]
    return [
        name,
        row.baseline,
        *rates,
        f"{ratio:.3f}",
        f"{low:.2f}-{high:.2f}",
        cores,
        target,
        verdict,
    ]
