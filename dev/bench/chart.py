"""The chart: the real programs against glibc, or else each case against its best peer."""

import io
from collections.abc import Mapping
from dataclasses import dataclass

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from . import programs
from .groups import GROUPS
from .process import RunError
from .saved import Run
from .scores import well_measured
from .section import Ratio, Results

BLUE, GREY, RED = "#0969da", "#afb8c1", "#c4161c"
OUTCOMES = {programs.FASTER: BLUE, programs.SLOWER: RED}


@dataclass(frozen=True)
class Bar:
    ratio: Ratio
    colour: str


def _figure(rows: int, title: str) -> Figure:
    figure = Figure(figsize=(8.5, 1.9 + 0.3 * rows), layout="constrained")
    figure.suptitle(title)
    return figure


def _panel(axes: Axes, title: str, bars: Mapping[str, Bar]) -> None:
    """Each bar starts at 1 on a logarithmic axis, and has a line for its interval."""
    for row, bar in enumerate(bars.values()):
        middle, low, high = bar.ratio.middle, bar.ratio.low, bar.ratio.high
        axes.barh(row, middle - 1, left=1, height=0.6, color=bar.colour)
        axes.plot([low, high], [row, row], color="black", linewidth=0.8)
        axes.text(1.02, row, f"{middle:.2f}×", va="center", transform=axes.get_yaxis_transform())
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xscale("log", base=2)
    least, most = axes.get_xlim()
    axes.set_xlim(min(least, 0.48), max(most, 2.1))
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set_yticks(range(len(bars)), list(bars))
    axes.set_ylim(len(bars) - 0.5, -0.5)
    axes.tick_params(left=False)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.set_title(title, fontsize="medium")


def _programs(results: Results) -> Figure | None:
    rates, cpus = {}, {}
    for name in results.samples:
        rate, cpu = programs.ratios(results, name, "preload")
        if rate and cpu:
            rates[name] = Bar(rate, OUTCOMES.get(programs.outcome(results, name), GREY))
            is_clear = cpu.low < cpu.high and not cpu.low <= 1 <= cpu.high
            cpus[name] = Bar(cpu, (BLUE if cpu.middle < 1 else RED) if is_clear else GREY)
    if not rates:
        return None
    order = sorted(rates, key=lambda name: -rates[name].ratio.middle)
    figure = _figure(len(order), "Unmodified programs on rlock's locks, against glibc's")
    left, right = figure.subplots(1, 2, sharey=True, gridspec_kw={"wspace": 0.08})
    _panel(left, "speed (right is better)", {name: rates[name] for name in order})
    _panel(right, "CPU time (left is better)", {name: cpus[name] for name in order})
    key = {"better": BLUE, programs.LEVEL: GREY, "worse": RED}
    handles = [Patch(color=colour, label=label) for label, colour in key.items()]
    left.lines[0].set_label("95% interval")
    figure.legend(
        handles=[*handles, left.lines[0]], loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _cases(run: Run) -> Figure | None:
    bars = {}
    for name in filter(GROUPS.__contains__, run.sections):
        for view in well_measured(GROUPS[name], run.sections[name].results):
            for case, advantage in view.advantages("rlock").items():
                label = (
                    f"{case.name}, {view.distance}"
                    if case.spans_cpus and view.distance
                    else case.name
                )
                colour = RED if view.is_loss(case, "rlock") else BLUE
                bars[label] = Bar(Ratio(advantage, advantage, advantage), colour)
    if not bars:
        return None
    figure = _figure(len(bars), "rlock against the best peer in each case")
    _panel(figure.subplots(), "right is better, for waits and CPU too", bars)
    return figure


def draw(run: Run) -> str:
    """Returns SVG."""
    # Text stays text, and element ids are fixed, so that one run always gives the same file.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "rlock"}):
        report = run.sections.get("programs")
        figure = (report and _programs(report.results)) or _cases(run)
        if figure is None:
            raise RunError("nothing to draw: the chart needs a program, or rlock and a peer")
        noisy = ". The host was noisy." if "NOISY" in run.steal else ""
        figure.suptitle(f"{figure.get_suptitle()}\n{run.machine}{noisy}", parse_math=False)
        picture = io.StringIO()
        figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return picture.getvalue()
