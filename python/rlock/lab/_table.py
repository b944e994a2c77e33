"""A trace as a table with a column for each thread: text for a terminal, HTML for a notebook."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from itertools import groupby
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._outcome import Outcome, Starvation, Step

# A longer table loses its middle.
MAX_ROWS = 120
# More threads than this share one column.
MAX_COLUMNS = 6
# The steps that are shown of one unbroken spin.
SPINS_SHOWN = 2

# Text keeps the theme's colour, and every tint is translucent, so both suit light and dark themes.
_GREY = "rgba(128,128,128,.35)"
_TINTS = {"holding": "rgba(230,159,0,.3)", "releasing": "rgba(230,159,0,.12)"}
_STYLES = {
    "code": "font-family:monospace;white-space:pre-wrap",
    "read": "opacity:.75",
    "change": "font-weight:bold",
    "note": "font-style:italic",
}
_PASSED, _UNSURE, _FAILED = "#009e73", "#e69f00", "#d55e00"


@dataclass(frozen=True)
class _Row:
    """What one thread did in some steps. Each part has a key of _STYLES, and a text."""

    steps: str
    thread: int
    parts: list[tuple[str, str]]
    states: Sequence[str]


def _parts(step: Step) -> Iterator[tuple[str, str]]:
    if step.line:
        yield "code", step.source or f"{step.function}, line {step.line}"
    replaced = [(change.name, change.old) for change in step.changes]
    for read in step.reads:
        if (read.name, read.value) not in replaced:
            yield "read", f"{read.name} is {read.value}"
    for change in step.changes:
        text = f"{change.name}: {change.old} -> {change.new}{' (buffered)' * change.buffered}"
        yield "read" if change.old == change.new else "change", text
    for note in step.notes:
        yield "note", note
    if step.spin:
        yield "note", "spins"


def _rows(trace: Sequence[Step], first: int = 1) -> list[_Row | str]:
    """A row for each step, but one for the rest of a long spin. A string spans the table."""
    rows: list[_Row | str] = []
    for (thread, spin), group in groupby(
        enumerate(trace, first), lambda pair: (pair[1].thread, pair[1].spin)
    ):
        steps = list(group)
        shown = steps[:SPINS_SHOWN] if spin and len(steps) > SPINS_SHOWN + 1 else steps
        rows += [_Row(str(n), thread, list(_parts(step)), step.states) for n, step in shown]
        if rest := steps[len(shown) :]:
            note = [("note", f"spins for {len(rest):,} more steps")]
            rows.append(_Row(f"{rest[0][0]}-{rest[-1][0]}", thread, note, rest[-1][1].states))
    if len(rows) > MAX_ROWS:
        gap = f"{len(rows) - MAX_ROWS:,} rows are left out here. `.trace` has every step."
        rows[MAX_ROWS // 2 : -MAX_ROWS // 2] = [gap]
    return rows


def _starvation_rows(starvation: Starvation) -> list[_Row | str]:
    start = starvation.cycle_start
    cycle = _rows(starvation.trace[start:], start + 1)
    turn = "These steps can repeat for ever:" if cycle else "No thread runs again."
    return [*_rows(starvation.trace[:start]), turn, *cycle]


def _columns(rows: list[_Row | str]) -> tuple[list[str], list[_Row | str]]:
    """The header, and rows whose `thread` is the index of a column."""
    threads = max((len(row.states) for row in rows if isinstance(row, _Row)), default=0)
    if threads <= MAX_COLUMNS:
        return [f"thread {thread}" for thread in range(threads)], rows
    return [f"{threads} threads"], [
        _Row(row.steps, 0, [("change", f"thread {row.thread}"), *row.parts], [""])
        if isinstance(row, _Row)
        else row
        for row in rows
    ]


def _printable(text: str) -> str:
    """The student's text must not drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _text_table(rows: list[_Row | str]) -> list[str]:
    header, rows = _columns(rows)
    if not header:
        return []
    steps = [row for row in rows if isinstance(row, _Row)]
    margin = max(len("step"), *(len(row.steps) for row in steps))
    room = (shutil.get_terminal_size((100, 0)).columns - margin) // len(header) - len(" | ")
    longest = max((len(text) + 2 for row in steps for _, text in row.parts), default=0)
    width = max(min(room, longest), 20)

    def line(label: str, cells: list[str]) -> str:
        return " | ".join([label.rjust(margin), *(cell.ljust(width) for cell in cells)]).rstrip()

    lines = [line("step", header), "-+-".join(["-" * margin, *["-" * width] * len(header)])]
    for row in rows:
        if isinstance(row, str):
            lines.append(f"{'':{margin}} | {row}")
            continue
        label = row.steps
        for kind, text in row.parts:
            indent = "" if kind == "code" else "  "
            for piece in textwrap.wrap(
                _printable(text), width, initial_indent=indent, subsequent_indent=indent + "  "
            ):
                lines.append(line(label, [piece * (n == row.thread) for n in range(len(header))]))
                label = ""
    return lines


def _html_table(rows: list[_Row | str]) -> str:
    header, rows = _columns(rows)
    if not header:
        return ""

    def cell(content: str, style: str = "", tag: str = "td", span: int = 1) -> str:
        base = f"text-align:left;vertical-align:top;padding:2px 10px;border:1px solid {_GREY}"
        return f'<{tag} colspan="{span}" style="{base};{style}">{content}</{tag}>'

    lines = ["".join(cell(title, tag="th") for title in ["step", *header])]
    for row in rows:
        if isinstance(row, str):
            lines.append(cell(escape(row), "font-weight:bold", span=len(header) + 1))
            continue
        content = "".join(
            f'<div style="{_STYLES[kind]}">{escape(text)}</div>' for kind, text in row.parts
        )
        cells = (
            cell(content * (n == row.thread), f"background:{_TINTS.get(state, 'none')}")
            for n, state in enumerate(row.states)
        )
        lines.append(cell(row.steps, "text-align:right;opacity:.75") + "".join(cells))
    body = "".join(f'<tr style="background:none">{line}</tr>' for line in lines)
    return f'<table style="border-collapse:collapse;margin:8px 0;color:inherit">{body}</table>'


def _counts(outcome: Outcome) -> str:
    if not outcome.trace:
        return ""
    return f"Steps of each thread: {outcome.steps}. Wasted in spinning: {outcome.spins}."


def _html(colour: str, *blocks: str) -> str:
    # The classes keep a notebook's MathJax from reading text between dollar signs as a formula.
    style = f"border-left:4px solid {colour};padding-left:10px;overflow-x:auto"
    return f'<div class="tex2jax_ignore mathjax_ignore" style="{style}">{"".join(blocks)}</div>'


def _paragraph(text: str) -> str:
    return f'<div style="margin:4px 0;white-space:pre-wrap">{escape(text)}</div>' if text else ""


def _on_starvation(outcome: Outcome) -> str:
    """Beside a worse problem, starvation would only distract."""
    return "" if outcome.problem else outcome.starvation_message


def _colour(outcome: Outcome) -> str:
    if outcome.problem:
        return _UNSURE if outcome.problem == "incomplete" else _FAILED
    return _UNSURE if outcome.starvation_message.startswith("Unknown") else _PASSED


def _starves(starvation: Starvation) -> str:
    return f"Thread {starvation.thread} never gets the lock in this run."


def outcome_text(outcome: Outcome) -> str:
    verdict = f"{outcome.name}: {outcome.message}\n{_on_starvation(outcome)}"
    blocks = [_printable(verdict).strip(), "\n".join(_text_table(_rows(outcome.trace)))]
    return "\n\n".join(filter(None, [*blocks, _counts(outcome)]))


def outcome_html(outcome: Outcome) -> str:
    starvation = ""
    if outcome.starvation:
        table = _html_table(_starvation_rows(outcome.starvation))
        summary = f"A run in which thread {outcome.starvation.thread} starves"
        starvation = f"<details><summary>{summary}</summary>{table}</details>"
    return _html(
        _colour(outcome),
        f"<div><b>{escape(outcome.name)}</b></div>",
        _paragraph(outcome.message),
        _paragraph(_on_starvation(outcome)),
        _html_table(_rows(outcome.trace)),
        _paragraph(_counts(outcome)),
        starvation,
    )


def starvation_text(starvation: Starvation) -> str:
    return "\n".join([_starves(starvation), "", *_text_table(_starvation_rows(starvation))])


def starvation_html(starvation: Starvation) -> str:
    table = _html_table(_starvation_rows(starvation))
    return _html(_FAILED, _paragraph(_starves(starvation)), table)
