"""A trace as a chart of who runs, spins, sleeps and holds the lock, step by step."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import TYPE_CHECKING

from ._results import _need

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._outcome import Step

# The height and colour of each kind of bar, from back to front. The colours suit colour blindness.
_BARS = {
    "holds the lock": (0.8, "#f0c04a"),
    "is in release()": (0.8, "#faecc3"),
    "waits for the CPU": (0.04, "#888888"),
    "sleeps": (0.4, "#c4c4c4"),
    "runs": (0.4, "#0072b2"),
    "spins": (0.4, "#d55e00"),
    "store reaches memory": (0.2, "#009e73"),
}
_BACKGROUNDS = {"holding": ["holds the lock"], "releasing": ["is in release()"]}
# What a thread does between its steps, unless it waits for the CPU.
_IDLE = {"asleep": ["sleeps"], "done": []}
# After the last step, the chart shows how each thread was left.
_LEFT = {**_IDLE, **_BACKGROUNDS, "spinning": ["spins"], "running": ["waits for the CPU"]}


def _activities(trace: Sequence[Step], thread: int) -> Iterable[list[str]]:
    """The bars of one thread in each step."""
    state = "running"
    for step in trace:
        bars = _IDLE.get(state, ["waits for the CPU"])
        if step.thread == thread and step.flush:
            bars = [*bars, "store reaches memory"]
        elif step.thread == thread:
            bars = ["spins" if step.spin else "runs"]
        yield bars + _BACKGROUNDS.get(state, [])
        state = step.states[thread]


def draw(
    trace: Sequence[Step], threads: int, title: str, ax: Axes | None, cycle_start: int | None = None
) -> Axes:
    """Step n, counted from 1 as in the table, is centred on n."""
    if ax is None:
        size = (9, min(1.9 + 0.45 * threads, 12))
        ax = _need("matplotlib.pyplot").subplots(figsize=size, layout="constrained")[1]
    end = len(trace) + 0.5
    is_unfinished = bool(trace) and set(trace[-1].states) != {"done"}
    repeats = cycle_start is not None and cycle_start < len(trace)
    tail = max(1, len(trace) / 10) if is_unfinished and not repeats else 0

    rows = [list(_activities(trace, thread)) for thread in range(threads)]
    for bar, (height, colour) in _BARS.items():
        label = bar
        for thread, row in enumerate(rows):
            spans: list[tuple[float, float]] = []
            start = 0.5
            for is_shown, steps in groupby(bar in bars for bars in row):
                length = len(list(steps))
                spans += [(start, length)] * is_shown
                start += length
            if tail and bar in _LEFT[trace[-1].states[thread]]:
                spans.append((end, tail))
            if spans:
                band = (thread - height / 2, height)
                ax.broken_barh(spans, band, facecolors=colour, linewidth=0, label=label)
                label = "_nolegend_"

    if tail:
        ax.axvline(end, color="black", linestyle=":", linewidth=1, label="end of the trace")
    elif cycle_start is not None and repeats:
        ax.axvline(cycle_start + 0.5, color="black", linestyle="--", label="repeats from here")
    ax.set(xlabel="step", xlim=(0.5, max(end + tail, 1.5)), ylim=(threads - 0.5, -0.5))
    ticks = _need("matplotlib.ticker").MaxNLocator(integer=True).tick_values(1, max(len(trace), 2))
    ax.set_xticks([tick for tick in ticks if 1 <= tick <= len(trace)])
    labelled = range(0, threads, 1 + threads // 25)
    ax.set_yticks(labelled, [f"thread {thread}" for thread in labelled])
    ax.set_title(
        textwrap.fill(title, 95, max_lines=3), fontsize="medium", loc="left", parse_math=False
    )
    if trace:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False)
    return ax
