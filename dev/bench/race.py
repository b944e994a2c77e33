"""Runs a group of cells on every lock that serves them."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from . import host, tables
from .build import Missing
from .cells import Cell, parse_name
from .groups import GROUPS, draw_cells
from .locks import Sample, calibrate, measure
from .markdown import table
from .rounds import take_rounds, take_rounds_by_distance
from .section import Options, Plan, Report, Results

ROUNDS = 5
DEMO = (
    *("mutex-8-100ns-100ns", "list32-6-300ns-1us", "lru-8-0-500ns", "queue-4-100ns-1us"),
    *("read-8-200ns-0", "victim-2-100us-0", "mutex-1-0-0"),
)


def plan_of(cells: Sequence[Cell], options: Options, seconds: float) -> tuple[Plan, dict[str, str]]:
    """Builds what the cells need. Also returns advice for each lock that is missing."""
    plan: dict[str, dict[str, Callable[[], Sample]]] = {}
    binaries: dict[tuple[Cell, str], Path] = {}
    missing = {}
    for name, lock in options.locks.items():
        try:
            binaries |= {(cell, name): lock.binary(cell) for cell in filter(lock.serves, cells)}
        except Missing as advice:
            missing[name] = str(advice)
    ns_per_step = calibrate()
    for cell in cells:
        for name, lock in options.locks.items():
            if binary := binaries.get((cell, name)):
                call = partial(measure, lock, binary, cell, ns_per_step, seconds)
                plan.setdefault(cell.name, {})[name] = call
    return plan, missing


def take(plan: Plan, options: Options, by_distance: bool) -> Results:
    rounds, guard = options.rounds or ROUNDS, options.guard
    by_distance = by_distance and host.has_one_distance()
    probed = {row: plan[row] for row in plan if by_distance and parse_name(row).spans_cpus}
    parts = [take_rounds({row: plan[row] for row in plan if row not in probed}, rounds, guard)]
    if probed:
        parts += [take_rounds_by_distance(probed, rounds, guard, host.line_ns, options.distances)]
    return Results(
        {row: part.samples[row] for row in plan for part in parts if row in part.samples},
        {key: why for part in parts for key, why in part.failures.items()},
    )


def run(name: str, options: Options) -> Report | None:
    group = GROUPS[name]
    drawn = [
        cell
        for cell in draw_cells(name, options.seed, options.draws)
        if options.wants(cell.name) or options.wants("drawn")
    ]
    standard = [cell for cell in group.cells if options.wants(cell.name)]
    extra = [cell for cell in options.cells if cell.group == name]
    seconds = options.seconds or group.seconds
    plan, missing = plan_of(list(dict.fromkeys(standard + drawn + extra)), options, seconds)
    if not (plan or missing):
        return None
    results = take(plan, options, group.by_distance)

    method = f"The group: {group.title}. Figures are medians of runs of {seconds:g} s."
    if drawn:
        method += f"\nDrawn from seed {options.seed}: {', '.join(cell.name for cell in drawn)}."
    return Report([method, *tables.of_group(group, results)], results, missing)


def demo(options: Options) -> Report | None:
    cells = [*map(parse_name, filter(options.wants, DEMO)), *options.cells]
    plan, missing = plan_of(cells, options, options.seconds or 0.1)
    results = take_rounds(plan, options.rounds or 3, options.guard)
    rows = [
        line
        for row, samples in results.samples.items()
        for line in tables.against_glibc(GROUPS[parse_name(row).group], Results({row: samples}))
    ]
    paragraphs = [
        "Millions of operations a second (and the cores kept busy); for `victim`, the p99 wait\n"
        "in ms. A lead (×) is over glibc, and above 1 is better. A cell is\n"
        "workload-threads-inside-outside.",
        table(["cell", "glibc", "rlock", "preload", "rlock ×", "preload ×"], rows),
    ]
    return Report(paragraphs, results, missing) if cells else None
