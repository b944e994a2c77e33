"""Runs a group of cases on every lock that supports them."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from . import host, tables
from .build import Missing
from .cases import Case, parse_name
from .groups import GROUPS, draw_cases
from .locks import Sample, calibrate, measure
from .markdown import table
from .rounds import take_rounds, take_rounds_by_distance
from .section import Options, Plan, Report, Results

ROUNDS = 5
DEMO = (
    *("mutex-8-100ns-100ns", "list32-6-300ns-1us", "lru-8-0-500ns", "queue-4-100ns-1us"),
    *("read-8-200ns-0", "victim-2-100us-0", "mutex-1-0-0"),
)


def plan_of(cases: Sequence[Case], options: Options, seconds: float) -> tuple[Plan, dict[str, str]]:
    """Builds what the cases need. Also returns advice for each lock that is missing."""
    plan: dict[str, dict[str, Callable[[], Sample]]] = {}
    binaries: dict[tuple[Case, str], Path] = {}
    missing = {}
    for name, lock in options.locks.items():
        try:
            binaries |= {(case, name): lock.binary(case) for case in filter(lock.serves, cases)}
        except Missing as advice:
            missing[name] = str(advice)
    ns_per_step = calibrate()
    for case in cases:
        for name, lock in options.locks.items():
            if binary := binaries.get((case, name)):
                call = partial(measure, lock, binary, case, ns_per_step, seconds)
                plan.setdefault(case.name, {})[name] = call
    return plan, missing


def take(plan: Plan, options: Options, by_distance: bool) -> Results:
    rounds, guard = options.rounds or ROUNDS, options.guard
    by_distance = by_distance and host.has_one_distance()
    probed = {row: plan[row] for row in plan if by_distance and parse_name(row).spans_cpus}
    parts = [take_rounds({row: plan[row] for row in plan if row not in probed}, rounds, guard)]
    if probed:
        parts += [
            take_rounds_by_distance(probed, rounds, guard, host.cache_line_ns, options.distances)
        ]
    return Results(
        {row: part.samples[row] for row in plan for part in parts if row in part.samples},
        {key: why for part in parts for key, why in part.failures.items()},
    )


def run(name: str, options: Options) -> Report | None:
    group = GROUPS[name]
    drawn = [
        case
        for case in draw_cases(name, options.seed, options.draws)
        if options.wants(case.name) or options.wants("drawn")
    ]
    standard = [case for case in group.cases if options.wants(case.name)]
    extra = [case for case in options.cases if case.group == name]
    seconds = options.seconds or group.seconds
    plan, missing = plan_of(list(dict.fromkeys(standard + drawn + extra)), options, seconds)
    if not (plan or missing):
        return None
    results = take(plan, options, group.by_distance)

    method = f"The group: {group.title}. Figures are medians of runs of {seconds:g} s."
    if drawn:
        method += (
            f"\nRandom cases, from seed {options.seed}: {', '.join(case.name for case in drawn)}."
        )
    return Report([method, *tables.of_group(group, results)], results, missing)


def demo(options: Options) -> Report | None:
    cases = [*map(parse_name, filter(options.wants, DEMO)), *options.cases]
    plan, missing = plan_of(cases, options, options.seconds or 0.1)
    results = take_rounds(plan, options.rounds or 3, options.guard)
    rows = [
        line
        for row, samples in results.samples.items()
        for line in tables.against_glibc(GROUPS[parse_name(row).group], Results({row: samples}))
    ]
    paragraphs = [
        "Millions of operations a second (and the cores kept busy). A case is named\n"
        "WORKLOAD-THREADS-INSIDE-OUTSIDE, by its work inside and outside the lock. For `victim`,\n"
        "the figure is the p99 wait in ms of a thread that seldom locks. A column marked ×\n"
        "compares with glibc, and above 1 is better.",
        table(["case", "glibc", "rlock", "preload", "rlock ×", "preload ×"], rows),
    ]
    return Report(paragraphs, results, missing) if cases else None
