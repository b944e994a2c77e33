"""A whole run: as Markdown, and as the file that `--json` writes and `--from` reads.

A file whose name ends in `.gz` is compressed.
"""

import gzip
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from . import programs, tables
from .cases import parse_name
from .groups import GROUPS
from .host import STEAL_LIMIT
from .locks import Sample
from .process import RunError
from .section import Report, Results, matches

# Version 1 had no such field and no text, and its cases were in these sections.
VERSION = 2
UNGROUPED = ("grid", "wide", "sweep")


@dataclass(frozen=True)
class Run:
    machine: str
    steal: str
    sections: Mapping[str, Report]

    def narrowed(self, sections: Sequence[str], only: Sequence[str]) -> "Run":
        """Keeps those sections and rows, or all if none is named, and rebuilds their tables."""
        kept = {}
        for name, report in self.sections.items():
            rows = {r: it for r, it in report.results.samples.items() if matches(r, only or ["*"])}
            results, text = replace(report.results, samples=rows), report.paragraphs
            if name in GROUPS:
                text = [*text[:1], *tables.of_group(GROUPS[name], results)]
            elif name == "programs":
                text = [*text[:1], *programs.tables(results)]
            if (rows or results.failures) and text and (name in sections or not sections):
                kept[name] = Report(text, results, report.missing)
        if not kept:
            raise RunError("the saved run has none of the chosen rows")
        return replace(self, sections=kept)

    def markdown(self) -> str:
        sections = (section_text(name, report) for name, report in self.sections.items())
        return "\n\n".join([*sections, self.footer()])

    def footer(self) -> str:
        legend = f"## legend\n\n{tables.LEGEND}\n\n" if set(self.sections) & set(GROUPS) else ""
        return f"{legend}{self.machine}.\n{self.steal}"


def section_text(name: str, report: Report) -> str:
    paragraphs = [
        f"## {name}",
        *report.paragraphs,
        *(f"**MISSING** {what}: {advice}." for what, advice in report.missing.items()),
        *(f"**FAILED** {row}, {who}: {why}" for (row, who), why in report.results.failures.items()),
    ]
    return "\n\n".join(filter(None, paragraphs))


def save(path: Path, run: Run) -> None:
    sections = {
        name: {
            "text": report.paragraphs,
            "samples": report.results.samples,
            "missing": report.missing,
            "failures": [
                {"row": row, "contender": who, "error": why}
                for (row, who), why in report.results.failures.items()
            ],
        }
        for name, report in run.sections.items()
    }
    document = {"version": VERSION, "machine": run.machine, "steal": run.steal}
    data = json.dumps(document | {"sections": sections}, separators=(",", ":")).encode() + b"\n"
    path.write_bytes(gzip.compress(data, mtime=0) if path.suffix == ".gz" else data)


def _sample(stored: Any) -> Sample:
    sample = {metric: float(value) for metric, value in stored.items()}
    if not all(0 <= value < math.inf for value in sample.values()) or sample.get("kops") == 0:
        raise ValueError("a figure is out of range")
    return sample


def _report(section: Any) -> Report:
    samples = {
        row: {who: list(map(_sample, samples)) for who, samples in contenders.items()}
        for row, contenders in section["samples"].items()
    }
    if not all(all(row.values()) and row for row in samples.values()):
        raise ValueError("a row is empty")
    failures = {(it["row"], it["contender"]): it["error"] for it in section["failures"]}
    text = list(map(str, section.get("text", [])))
    return Report(text, Results(samples, failures), dict(section["missing"]))


def _grouped(sections: Mapping[str, Report]) -> dict[str, Report]:
    """Puts each case in its group."""
    found = {}
    for name, report in sections.items():
        text, results = report.paragraphs, report.results
        if name not in (*GROUPS, *UNGROUPED):
            found[name] = replace(report, paragraphs=text or [""] * (name == "programs"))
            continue
        for row in dict.fromkeys([*results.samples, *(row for row, _ in results.failures)]):
            new = Report(text or [""], Results(), report.missing)
            home = found.setdefault(parse_name(row).group, new).results
            home.failures |= {key: why for key, why in results.failures.items() if key[0] == row}
            if row in results.samples:
                home.samples[row] = results.samples[row]
    return found


def _load(path: Path) -> Run:
    try:
        data = path.read_bytes()
        document = json.loads(gzip.decompress(data) if path.suffix == ".gz" else data)
        sections = {name: _report(section) for name, section in document["sections"].items()}
        if document.get("version", 1) > VERSION:
            raise ValueError("its version is newer than this benchmark's")
        return Run(str(document["machine"]), str(document["steal"]), _grouped(sections))
    except (ValueError, KeyError, TypeError, AttributeError, EOFError, zlib.error) as error:
        raise RunError(f"{path} was not written by --json: {error}") from None


def load(paths: Sequence[Path]) -> Run:
    """Joins runs from one machine. A folder stands for its JSON files; the last section wins."""
    files = [
        it for path in paths for it in (sorted(path.glob("*.json")) if path.is_dir() else [path])
    ]
    runs = list(map(_load, files))
    machines = {run.machine for run in runs}
    if len(machines) != 1:
        raise RunError(f"--from needs runs from one machine, and found {len(machines)}")
    steal = runs[0].steal
    if len(runs) > 1:
        noisy = [run.steal for run in runs if "NOISY" in run.steal]
        calm = [f"Steal was under {STEAL_LIMIT:.0%} before every round."]
        steal = "\n".join([f"Joined from {len(runs)} runs.", *(noisy or calm)])
    sections = {name: report for run in runs for name, report in run.sections.items()}
    order = [name for name in (*GROUPS, "programs") if name in sections]
    return Run(machines.pop(), steal, {name: sections[name] for name in [*order, *sections]})
