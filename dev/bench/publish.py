"""`--publish`: writes a complete run to results/, and its chart and short tables to the docs."""

from collections.abc import Callable, Iterable
from pathlib import Path

from . import build, calibration, checker, classic, diagnostics, pages, programs, saved
from .groups import GROUPS
from .markdown import ratio, table
from .process import RunError
from .saved import Run
from .scores import Scores, well_measured
from .tables import advantage_text, marked

SECTIONS = [*GROUPS, "programs", "footprint", "calibration", "diagnostics", "checker", "classic"]
RESULTS = "dev/bench/results/results.md"
SAMPLES = "dev/bench/results/samples.json.gz"
CHART = "docs/reference/chart.svg"
INTRODUCTION = """# Benchmark results

The output of `make figures`. [Performance](../../../docs/reference/performance.md) describes the
workloads and the method, and [the last paragraphs](#legend) explain the tables.
"""
# What the README shows. The choice is fixed, so that a new run cannot drop a loss.
HEADLINE_GROUPS = ("work", "queues", "rwlock", "victim", "longest")
HEADLINE_PROGRAMS = {
    "sqlite": "SQLite, 4 threads on one connection",
    "memcached": "memcached, sets and gets",
    "git-grep": "`git grep`, 4 threads",
}


def _views(run: Run, names: Iterable[str]) -> list[Scores]:
    return [it for name in names for it in well_measured(GROUPS[name], run.sections[name].results)]


def _program_table(run: Run, titles: dict[str, str]) -> str:
    results = run.sections["programs"].results
    rows = []
    for name, title in titles.items():
        rate, cpu = programs.ratios(results, name, "preload")
        figures = [f"{it.middle:.2f}×" if it else "-" for it in (rate, cpu)]
        rows.append([title, *figures, programs.outcome(results, name)])
    return table(["program", "speed", "CPU time", "result"], rows, left=(0, 3))


def _comparison(view: Scores) -> list[str]:
    against_glibc, against_best = view.score("rlock", "glibc"), view.score("rlock")
    return [marked(against_glibc), ratio(view.cpu("rlock")), marked(against_best)]


def _headline(run: Run) -> str:
    """One row for each group: that of the distance at which rlock does worse."""
    rows = []
    for name in HEADLINE_GROUPS:
        view = min(_views(run, [name]), key=lambda view: view.score("rlock") or 0)
        rows.append([view.group.title, *_comparison(view)])
    return table(["microbenchmarks", "against glibc", "CPU time", "against the best peer"], rows)


def _scores(run: Run) -> str:
    rows = []
    for view in _views(run, GROUPS):
        advantages = view.advantages("rlock")
        worst = min(advantages, key=advantages.__getitem__)
        row = [view.group.title, view.distance or "any", *_comparison(view)]
        row += [
            marked(view.score("preload")),
            f"{advantage_text(view, worst, 'rlock')} {worst.name}",
        ]
        rows.append(row)
    header = ["group", "cores", "against glibc", "CPU time", "against the best peer"]
    return table([*header, "the same, preloaded", "the worst case"], rows, left=(0, 1, 6))


BLOCKS: dict[str, Callable[[Run], str]] = {
    "three-programs": lambda run: _program_table(run, HEADLINE_PROGRAMS),
    "programs": lambda run: _program_table(
        run, {name: name for name in run.sections["programs"].results.samples}
    ),
    "headline": _headline,
    "scores": _scores,
    "footprint": lambda run: run.sections["footprint"].paragraphs[0],
    "diagnostics": lambda run: diagnostics.slowdowns(run.sections["diagnostics"].results),
    "checker": lambda run: checker.costs(run.sections["checker"].results),
    "calibration": lambda run: run.sections["calibration"].paragraphs[calibration.COUNTS],
    "classic-rates": lambda run: classic.rates(run.sections["classic"].results),
    "classic-waits": lambda run: classic.waits(run.sections["classic"].results),
    "machine": lambda run: f"{run.machine}.\n{run.steal}",
}


def check_complete(run: Run) -> None:
    lacking = [name for name in SECTIONS if name not in run.sections]
    for name, report in run.sections.items():
        lacking += [*report.missing, *(row for row, _ in report.results.failures)]
        cases = GROUPS[name].cases if name in GROUPS else []
        lacking += [case.name for case in cases if case.name not in report.results.samples]
    if lacking:
        names = ", ".join(dict.fromkeys(lacking))
        raise RunError(f"--publish needs a whole run, and this lacks {names}")


def write(run: Run, chart: str, root: Path = build.ROOT) -> None:
    """`run` must have passed `check_complete`."""
    files = {RESULTS: f"{INTRODUCTION}\n{run.markdown()}\n", CHART: chart}
    pages.write(root, {name: block(run) for name, block in BLOCKS.items()}, files)
    saved.save(root / SAMPLES, run)
