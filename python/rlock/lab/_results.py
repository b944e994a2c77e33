"""Rows that print as a table, in a terminal and in a notebook."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, overload

from . import _timed_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

__all__ = ["Comparison", "Race", "Table"]

Row = dict[str, Any]


def _need(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        advice = f"this needs {package}: install it, or rlock-sync with its `lab` extra"
        raise ModuleNotFoundError(advice, name=package) from error


def _text(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if isinstance(value, int) or value >= 100 else f"{value:#.3g}"
    return str(value)


class Table(Sequence[Row]):
    """A sequence of rows, each a dictionary. Printing may show only the main columns."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._rows = list(rows)

    @property
    def columns(self) -> list[str]:
        """The keys of each row."""
        return list(self._rows[0]) if self._rows else []

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...
    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        return self._rows[index]

    def to_pandas(self) -> DataFrame:
        """Return every column as a pandas DataFrame."""
        frame: DataFrame = _need("pandas").DataFrame(self._rows)
        return frame

    @property
    def notes(self) -> list[str]:
        """What a reader must know before trusting the rows. Tables and plots show these."""
        return []

    def _shown(self) -> list[str]:
        return self.columns

    def _layout(self) -> tuple[list[list[str]], list[bool]]:
        """The header and the rows as text, and which columns go to the left."""
        columns = self._shown()
        left = [any(isinstance(row[column], str) for row in self) for column in columns]
        return [columns, *([_text(row[column]) for column in columns] for row in self)], left

    def __repr__(self) -> str:
        lines, left = self._layout()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        forms = [
            f"{{:{'<' if to_left else '>'}{n}}}" for to_left, n in zip(left, widths, strict=True)
        ]
        table = ["  ".join(forms).format(*line).rstrip() for line in lines]
        return "\n".join(table + self.notes)

    def _repr_html_(self) -> str:
        from html import escape

        (header, *body), left = self._layout()

        def line(tag: str, cells: list[str]) -> str:
            parts = (
                f'<{tag} style="text-align:{"left" if to_left else "right"}">{escape(cell)}</{tag}>'
                for cell, to_left in zip(cells, left, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        rows = "".join(line("td", cells) for cells in body)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<table><thead>{line('th', header)}</thead><tbody>{rows}</tbody></table>{notes}"


def _axes(given: Axes | None) -> Axes:
    return given or _need("matplotlib.pyplot").subplots(layout="constrained")[1]


def _busy_notes(rows: Sequence[Row], distorted: str) -> list[str]:
    others = [row["other_cpus"] for row in rows if row.get("busy")]
    if not others:
        return []
    return [
        f"The machine was busy in {len(others)} of {len(rows)} runs, with other work on up to "
        f"{max(others):.1f} CPUs. {distorted}"
    ]


def _names(rows: Iterable[Row], column: str) -> str:
    return ", ".join(dict.fromkeys(row[column] for row in rows))


class Comparison(Table):
    """What compare() measured: one row for each algorithm, thread count, workload and run."""

    @property
    def notes(self) -> list[str]:
        """What a reader must know before trusting the rows. Tables and plots show these."""
        notes = _busy_notes(self, "Those figures show the scheduler as much as the lock.")
        if stalled := _names((row for row in self if row["throughput"] == 0), "algorithm"):
            notes.append(
                f"Stalled: {stalled}. A throughput of 0 means no acquire in all the counted time; "
                "raise `seconds` for a rate."
            )
        return notes

    def _shown(self) -> list[str]:
        settings = [name for name in _timed_plots.varying(self) if name != "threads"]
        return [
            *("algorithm", "sound", "threads", *settings, "throughput", "fairness", "wait_p99_ns"),
            *("wait_max_ns", "cpus_used", "futex_calls_per_acquire", "lost_updates"),
            *(["busy"] if any(row.get("busy") for row in self) else []),
        ]

    def plot(
        self, metric: str = "throughput", *, x: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a numeric column: a line for each algorithm, or bars if no setting was swept.

        x: the setting along the bottom: "threads", "inside_ns", "outside_ns" or "spin_ns". The
            default is the first of those that varies.

        Rows that differ in any other setting get lines or bars of their own. Repeats of one run
        show as their median, with a whisker from the least to the greatest. Lines of throughput
        and waits get a logarithmic scale, with a place for 0 if needed. Return the Axes.
        """
        known = [name for name in self.columns if not isinstance(self[0][name], str | bool | list)]
        if metric not in known:
            raise ValueError(f"unknown metric {metric!r}; choose from {', '.join(known)}")
        if x is not None and x not in _timed_plots.SWEPT:
            raise ValueError(f"unknown x {x!r}; choose from {', '.join(_timed_plots.SWEPT)}")
        ax = _axes(ax)
        _timed_plots.draw_comparison(ax, self, metric, x, self.notes)
        return ax


class Race(Table):
    """What race() counted: one row for each method."""

    @property
    def notes(self) -> list[str]:
        """What a reader must know before trusting the rows. Tables and plots show these."""
        notes = []
        crowded = [row for row in self if row["threads"] > 1]
        if any(row.get("preempt") for row in crowded):
            notes.append("Each thread was stopped once in mid-add, as if preempted.")
        lucky = (row for row in crowded if not row["sound"] and not row["lost_updates"])
        if names := _names(lucky, "method"):
            notes.append(f"Unsound, and lost nothing only by luck: {names}.")
        if names := _names((row for row in self if not row["finished"]), "method"):
            notes.append(f"Stopped at the time limit: {names}.")
        return notes + _busy_notes(self, "The threads overlapped less, and took longer.")

    def _shown(self) -> list[str]:
        return [name for name in self.columns if name not in ("preempt", "other_cpus", "busy")]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the share of each method's adds that were counted and lost. Return the Axes."""
        ax = _axes(ax)
        _timed_plots.draw_race(ax, self, self.notes)
        return ax
