"""The plots of the timed experiments."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["SWEPT", "draw_comparison", "draw_race", "varying"]

Rows = Sequence[dict[str, Any]]
# For each line or bar's name, the runs' values at each x.
Series = dict[str, dict[float, list[float]]]

# The settings that can go along the bottom.
SWEPT = ("threads", "inside_ns", "outside_ns", "spin_ns")
# Rows are repeats of one run only if they agree in all of these. Each has its form in a label.
_SETTINGS = {
    "threads": "threads: {}",
    "inside_ns": "{} inside",
    "outside_ns": "{} outside",
    "spin_ns": "spin {}",
    "workload": "{}",
    "cpus": "CPUs: {}",
    "time_ns": "{} runs",
}
# For an axis. Any other column goes by its name.
_LABELS = {
    "inside_ns": "work with the lock held",
    "outside_ns": "time between acquires",
    "spin_ns": "spinning before a sleep",
    "throughput": "acquires a second",
    "fairness": "fairness (1: every thread had an equal share)",
    "wait_p50_ns": "median wait (nanoseconds)",
    "wait_p99_ns": "99th percentile of waits (nanoseconds)",
    "wait_max_ns": "longest wait (nanoseconds)",
    "cpus_used": "CPUs kept busy",
    "other_cpus": "CPUs kept busy by other work",
    "context_switches": "context switches",
    "futex_calls_per_acquire": "futex system calls for each acquire",
    "lost_updates": "updates lost",
}
_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": "small"}


def varying(rows: Rows) -> list[str]:
    """The settings in which the rows differ."""
    return [name for name in _SETTINGS if len({row.get(name) for row in rows}) > 1]


def _value(setting: str, value: Any) -> str:
    """Exact, since two settings that shared a label would share a line."""
    if not setting.endswith("_ns"):
        return str(value)
    units = [("s", 10**9), ("ms", 10**6), ("µs", 10**3)]
    unit, size = next(((unit, size) for unit, size in units if value >= size), ("ns", 1))
    return f"{value / size:.13g} {unit}"


def _describe(row: dict[str, Any], settings: Iterable[str]) -> list[str]:
    return [_SETTINGS[name].format(_value(name, row[name])) for name in settings if name in row]


def _name(name: str, row: dict[str, Any]) -> str:
    return name if row["sound"] else f"{name} (unsound)"


def _spread(points: Iterable[list[float]]) -> tuple[list[float], list[list[float]] | None]:
    """Each point's median, and how far its runs reach below and above; None for single runs."""
    # Imported late, to keep `import rlock` quick.
    from statistics import median

    runs = [(median(values), values) for values in points]
    reach = [
        [mid - min(values) for mid, values in runs],
        [max(values) - mid for mid, values in runs],
    ]
    return [mid for mid, _ in runs], reach if any(len(values) > 1 for _, values in runs) else None


def _logarithmic(values: Sequence[float]) -> dict[str, Any]:
    """The arguments for a logarithmic scale. That has no 0, so a linear stretch leads to one."""
    if 0 not in values:
        return {"value": "log"}
    least = min(filter(None, values), default=1)
    return {"value": "symlog", "linthresh": 10 ** math.floor(math.log10(least))}


def _write_notes(ax: Axes, notes: list[str]) -> None:
    from textwrap import fill

    if notes:
        ax.annotate(
            "\n".join(fill(note, 70) for note in notes),
            (0.5, 0),
            (0, -6),
            xycoords=ax.xaxis.label,
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize="small",
            color="darkred",
        )


def draw_comparison(ax: Axes, rows: Rows, metric: str, x: str | None, notes: list[str]) -> None:
    differing = varying(rows)
    x = x or next((name for name in SWEPT if name in differing), None)
    apart = [name for name in differing if name != x]
    series: Series = {}
    missing = set()
    for row in rows:
        name = ", ".join([_name(row["algorithm"], row), *_describe(row, apart)])
        if row[metric] is None:
            missing.add(row["algorithm"])
        else:
            series.setdefault(name, {}).setdefault(row[x] if x else 0, []).append(row[metric])

    values = [row[metric] for row in rows if row[metric] is not None]
    is_log = bool(values) and (metric == "throughput" or metric.startswith("wait_"))
    if x:
        # The scales come first, so that the margins are worked out on them.
        places = sorted({row[x] for row in rows})
        ax.set_xscale(**_logarithmic(places))
        if is_log:
            ax.set_yscale(**_logarithmic(values))
        _draw_lines(ax, series)
        _mark_places(ax, x, places)
        ax.set(xlabel=_LABELS.get(x, x), ylabel=_LABELS.get(metric, metric))
    else:
        # Bars start at 0, and lengths compare best on a linear scale, until the shortest vanishes.
        if is_log and max(values) > 100 * min(filter(None, values), default=0) > 0:
            ax.set_xscale(**_logarithmic([0, *values]))
        _draw_bars(ax, series)
        ax.set(xlabel=_LABELS.get(metric, metric))
    shared = [name for name in _SETTINGS if name not in (*differing, x, "spin_ns", "time_ns")]
    ax.set_title(", ".join(_describe(rows[0], shared)), fontsize="medium")
    if missing:
        notes = [*notes, f"Runs with no {metric} are left out: {', '.join(sorted(missing))}."]
    _write_notes(ax, notes)


def _draw_lines(ax: Axes, series: Series) -> None:
    for index, (name, points) in enumerate(series.items()):
        # The colours repeat after ten lines.
        style = ("o-", "s--", "^:")[index // 10 % 3]
        places = sorted(points)
        medians, reach = _spread(points[place] for place in places)
        (line,) = ax.plot(places, medians, style, label=name)
        if reach:
            ax.errorbar(places, medians, reach, fmt="none", color=line.get_color(), capsize=3)
    if series:
        ax.legend(**_BESIDE)


def _mark_places(ax: Axes, x: str, places: list[float]) -> None:
    ax.set_xticks(places, [_value(x, place) for place in places])
    ax.set_xticks([], minor=True)
    if len(places) > 6 and x != "threads":
        ax.tick_params(axis="x", labelrotation=90)


def _draw_bars(ax: Axes, series: Series) -> None:
    medians, reach = _spread(points[0] for points in series.values())
    bars = ax.barh(list(series), medians, xerr=reach, capsize=3)
    labels = [f"{value:,.0f}" if value >= 100 else f"{value:.3g}" for value in medians]
    ax.bar_label(bars, labels, padding=3, fontsize="small")
    ax.margins(x=0.2)
    ax.set_xlim(left=0)
    ax.invert_yaxis()


def draw_race(ax: Axes, rows: Rows, notes: list[str]) -> None:
    # By position, so that two rows of one method get a bar each.
    places = range(len(rows))
    lost = [100 * row["lost_updates"] / max(row["expected"], 1) for row in rows]
    kept = [100 - share for share in lost]
    ax.barh(places, kept, label="counted")
    bars = ax.barh(places, lost, left=kept, label="lost", color="tab:red")
    # A few lost updates among millions would not show as a bar.
    ax.bar_label(bars, [f"{row['lost_updates']:,} lost" for row in rows], padding=4)
    ax.set_yticks(places, [_name(row["method"], row) for row in rows])
    ax.set(xlabel="percent of adds", xlim=(0, 100))
    ax.invert_yaxis()
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    _write_notes(ax, notes)
