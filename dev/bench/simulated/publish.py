"""`simulated publish`: runs everything, and writes it into the docs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from .. import pages
from ..markdown import table
from . import curves, summary, tables, validation
from .cases import (
    DRAWN,
    DRAWS,
    EVERY_MACHINE,
    WORKLOADS,
    cases,
    draw_cases,
    parse_workload,
    usual_runs,
)
from .simulator import ROOT, Case, Results, simulate_all

INTRODUCTION = """# Simulated results

Every figure here is simulated, with seed 1. This is the output of `make figures`, and
[the simulator's page](../../../docs/internals/simulation.md) explains it. A workload is named
KIND-INSIDE-OUTSIDE, by its work inside and outside the lock. `8lines` is the cache lines that a
critical section writes, and `1in100` the share of a rwlock's calls that are writes.
"""
# The cases that the docs show, on 64 cores in two sockets: a title, the workload and the threads.
HEADLINE = (
    ("mutex, 100 ns inside and 1 µs outside", "mutex-100ns-1us", 64),
    ("the same, with 256 threads", "mutex-100ns-1us", 256),
    ("mutex over 8 cache lines", "mutex-100ns-2us-8lines", 64),
    ("rwlock, one write in 1,000", "rwlock-100ns-200ns-1in1000", 64),
)


def _headline(results: Results) -> str:
    rows = []
    for title, workload, threads in HEADLINE:
        found = results[Case(parse_workload(workload), "two-sockets", 64, threads)]
        rates = {lock: tables.rate_text(figures) for lock, figures in found.items()}
        others = [it for it in rates if it != "glibc" and not it.startswith("rlock")]
        references = ", ".join(f"{lock} {rates[lock]}" for lock in others)
        rows.append([title, rates["rlock"], rates["glibc"], references])
    header = ["simulated Mops/s (cores kept busy), 64 cores in two sockets", "rlock", "glibc"]
    return table([*header, "other references"], rows, left=(0, 3))


def write(
    catalogue: Mapping[str, Sequence[str]], draw_seed: int, root: Path = ROOT, length: float = 1
) -> None:
    grids = {it.name: list(cases(it, EVERY_MACHINE, [], [])) for it in WORKLOADS}
    grids[DRAWN] = list(draw_cases(draw_seed, DRAWS, EVERY_MACHINE))
    results: Results = {}
    sections = []
    for name, grid in grids.items():
        found = simulate_all(usual_runs(grid, catalogue[grid[0].workload.kind]), length=length)
        results |= found
        sections.append(f"## {name}\n\n{tables.of_cases(found, tables.FIGURES)}\n")
    checks = validation.report(length)
    sections.append(f"{checks.text}\n")
    blocks = {
        "simulated-headline": _headline(results),
        "simulated-summary": f"{summary.of_results(results)}\n\n{summary.seed_note(draw_seed)}",
        "simulated-validation": checks.counts,
    }
    files = {
        "dev/bench/results/simulated_results.md": "\n".join([INTRODUCTION, *sections]),
        curves.FILE: curves.as_csv(catalogue, length),
    }
    pages.write(root, blocks, files)
