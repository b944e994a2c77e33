"""`--publish`: writes a whole run into the docs: the results, the chart and the marked tables."""

from collections.abc import Callable, Iterable
from pathlib import Path

from . import build, calibration, chart, pages, programs
from .cells import Cell
from .groups import GROUPS, RATE
from .locks import OURS
from .markdown import ratio, table
from .process import RunError
from .saved import Run
from .scores import Scores, well_measured
from .tables import best_single, each_cell, entry, lead_text, marked, over_glibc

SECTIONS = [*GROUPS, "programs", "footprint", "calibration", "diagnostics"]
HEADLINE = ("work", "queues", "rwlock", "victim", "longest", "pools", "empty")
INTRODUCTION = """# Benchmark results

The output of `make bench BENCH=--publish`. [Performance](performance.md) has the workloads, the
method and a summary.
"""


def _views(run: Run, names: Iterable[str]) -> list[list[Scores]]:
    return [well_measured(GROUPS[name], run.sections[name].results) for name in names]


def _headline(run: Run) -> str:
    def line(views: list[Scores], text: Callable[[Scores], str]) -> str:
        return ", ".join(map(text, views))

    rows = [
        [
            views[0].group.title,
            line(views, lambda view: view.distance or "any"),
            line(views, lambda view: over_glibc(view, "rlock")),
            line(views, lambda view: marked(view.score("rlock"))),
            line(views, lambda view: marked(view.score("preload"))),
        ]
        for views in _views(run, HEADLINE)
    ]
    header = ["group", "cores", "against glibc", "against the best peer", "the same, preloaded"]
    return table(header, rows, left=(0, 1))


def _work(run: Run) -> str:
    def row(view: Scores, cell: Cell, distance: str) -> list[str]:
        best = view.best(cell) or ""
        glibc, peer, ours = (entry(view, cell, it, RATE) for it in ("glibc", best, "rlock"))
        leads = (lead_text(view, cell, lock) for lock in OURS)
        return [cell.name, distance, glibc, f"{peer} {best}", ours, *leads]

    [views] = _views(run, ["work"])
    rows = [row(view, cell, distance) for cell, view, distance in each_cell(views)]
    header = ["Mops/s (cores kept busy)", "cores", "glibc", "the best peer", "rlock", "lead"]
    return table([*header, "lead, preloaded"], rows, left=(0, 1, 3))


def _score_row(view: Scores) -> list[str]:
    leads, verdicts = view.leads("rlock"), view.verdicts()
    worst = min(leads, key=leads.__getitem__)
    return [
        *(view.group.title, view.distance or "any", str(view.fewest_rounds)),
        *(ratio(view.score("glibc")), best_single(view)),
        *(marked(view.score(lock)) for lock in OURS),
        ratio(view.cpu("rlock")),
        f"{lead_text(view, worst, 'rlock')} {worst.name}",
        f"{sum(it.met and not it.gaps for it in verdicts)} of {len(verdicts)}",
    ]


def _scores(run: Run) -> str:
    rows = [_score_row(view) for views in _views(run, GROUPS) for view in views]
    header = ["group", "cores", "rounds", "glibc", "the best single peer", "rlock", "preloaded"]
    header += ["rlock's CPU, × glibc's", "rlock's worst cell", "targets met"]
    return table(header, rows, left=(0, 1, 4, 8))


def _text(run: Run, section: str, count: int | None = None) -> str:
    return "\n\n".join(run.sections[section].paragraphs[:count])


BLOCKS: dict[str, Callable[[Run], str]] = {
    "headline": _headline,
    "work": _work,
    "scores": _scores,
    "programs-in-brief": lambda run: programs.in_brief(run.sections["programs"].results),
    "programs": lambda run: _text(run, "programs"),
    "footprint": lambda run: _text(run, "footprint"),
    "diagnostics": lambda run: _text(run, "diagnostics"),
    "calibration": lambda run: _text(run, "calibration", calibration.SUMMARY),
    "machine": lambda run: f"{run.machine}.\n{run.steal}",
}


def write(run: Run, root: Path = build.ROOT) -> None:
    """Writes nothing unless the run is whole."""
    lacking = [name for name in SECTIONS if name not in run.sections]
    for name, report in run.sections.items():
        lacking += [*report.missing, *(row for row, _ in report.results.failures)]
        cells = GROUPS[name].cells if name in GROUPS else []
        lacking += [cell.name for cell in cells if cell.name not in report.results.samples]
    if lacking:
        raise RunError(f"--publish needs a whole run, and this lacks {', '.join(lacking)}")
    files = {
        "dev/bench/results/results.md": f"{INTRODUCTION}\n{run.markdown()}\n",
        "docs/reference/chart.svg": chart.draw(run),
    }
    pages.write(root, {name: block(run) for name, block in BLOCKS.items()}, files)
