"""The chart: rlock's lead over the best peer in each cell, as an SVG that needs no other file."""

import math
from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from .cells import Cell
from .groups import AGAINST_GLIBC_ALONE, GROUPS
from .host import DISTANCES
from .locks import OURS
from .markdown import ratio
from .process import RunError
from .saved import Run
from .scores import Scores, well_measured

# A heading, or a cell with the views that it is drawn in: near above far.
Line = str | tuple[Cell, Sequence[Scores]]

ROW = 19
TOP = 104
MARGIN = 14
LABEL, PLOT, FIGURE, GUTTER = 200, 170, 44, 16
PANEL = LABEL + PLOT + 2 * FIGURE
WIDTH = 2 * (MARGIN + PANEL) + GUTTER
# Powers of two. A bar beyond them is clipped, and ends in an arrow.
LOWEST, HIGHEST = -2, 2

# It has a background of its own, so it is legible even where the page ignores the colour scheme.
STYLE = """
text { font-family: sans-serif; font-size: 12px; fill: #1f2328 }
.page { fill: #fff } .rule { stroke: #d8dee4 } .level { stroke: #59636e } .quiet { fill: #59636e }
.bold { font-weight: bold } .title { font-size: 16px; font-weight: bold }
.bar, .clipped { fill: #0969da } .lost { fill: #c4161c } .preload { fill: #1f2328 }
@media (prefers-color-scheme: dark) {
  text, .preload { fill: #e6edf3 }
  .page { fill: #0d1117 } .rule { stroke: #30363d } .level { stroke: #9198a1 }
  .quiet { fill: #9198a1 } .bar, .clipped { fill: #58a6ff } .lost { fill: #ff8a80 }
}
"""


def _add(parent: Element, tag: str, style: str = "", **attributes: str | float) -> Element:
    written = {
        name.replace("_", "-"): value if isinstance(value, str) else f"{value:.1f}"
        for name, value in attributes.items()
    }
    return ElementTree.SubElement(parent, tag, written | ({"class": style} if style else {}))


def _text(
    parent: Element, x: float, y: float, text: str, style: str = "", anchor: str = "start"
) -> None:
    """`y` is the middle of the line."""
    _add(parent, "text", style, x=x, y=y + 4, text_anchor=anchor).text = text


def position(lead: float) -> float:
    power = min(max(math.log2(lead), LOWEST), HIGHEST)
    return LABEL + PLOT * (power - LOWEST) / (HIGHEST - LOWEST)


def _is_clipped(lead: float) -> bool:
    return not LOWEST <= math.log2(lead) <= HIGHEST


def _arrow(parent: Element, x: float, y: float, length: float, style: str) -> None:
    _add(parent, "path", style, d=f"M{x:.1f} {y - 4.5:.1f}v9l{length} -4.5z")


def _bar(group: Element, y: float, view: Scores, cell: Cell) -> None:
    if lead := view.lead(cell, "rlock"):
        lost, x = " lost" if view.is_lost(cell, "rlock") else "", position(lead)
        left, width = min(x, position(1)), max(abs(x - position(1)), 1)
        _add(group, "rect", f"bar{lost}", x=left, y=y - 2.5, width=width, height=5)
        if _is_clipped(lead):
            _arrow(group, x, y, 8 if lead > 1 else -8, f"clipped{lost}")
    if lead := view.lead(cell, "preload"):
        if _is_clipped(lead):
            _arrow(group, position(lead), y, 4 if lead > 1 else -4, "preload")
        else:
            _add(group, "circle", "preload", cx=position(lead), cy=y, r=2.2)


def _row(panel: Element, y: float, cell: Cell, views: Sequence[Scores]) -> None:
    group = _add(panel, "g")
    for power in range(LOWEST, HIGHEST + 1):
        x, style = position(2**power), "rule" if power else "level"
        _add(group, "line", style, x1=x, x2=x, y1=y - ROW / 2, y2=y + ROW / 2)
    _text(group, 0, y, cell.name)
    for index, view in enumerate(views):
        _bar(group, y + 7 * index - 3.5 * (len(views) - 1), view, cell)
        # A figure that holds at any distance stands between the two columns.
        column = {"near": 1, "far": 2}.get(view.distance if cell.spans_cpus else "", 1.5)
        if lead := view.lead(cell, "rlock"):
            style = "lost bold" if view.is_lost(cell, "rlock") else ""
            _text(group, LABEL + PLOT + column * FIGURE, y, ratio(lead), style, "end")


def _panel(panel: Element, lines: Sequence[Line]) -> None:
    for power in range(LOWEST, HIGHEST + 1):
        _text(panel, position(2**power), -ROW, f"{2**power:g}×", "quiet", "middle")
    for column, distance in enumerate(DISTANCES, 1):
        _text(panel, LABEL + PLOT + column * FIGURE, -ROW, distance, "quiet", "end")
    for index, line in enumerate(lines):
        if isinstance(line, str):
            _text(panel, 0, index * ROW, line, "bold")
        else:
            _row(panel, index * ROW, *line)


def _lines(run: Run) -> list[Line]:
    lines: list[Line] = []
    for name, report in run.sections.items():
        if name in GROUPS and name not in AGAINST_GLIBC_ALONE and report.results.samples:
            views = well_measured(GROUPS[name], report.results)
            cells = [it for it in views[0].cells if any(views[0].lead(it, lock) for lock in OURS)]
            lines += [GROUPS[name].title] if cells else []
            lines += [(cell, views if cell.spans_cpus else views[:1]) for cell in cells]
    return lines


def _heading(svg: Element) -> None:
    _text(svg, MARGIN, 22, "rlock against the best peer in each cell", "title")
    notes = [
        "Right of 1× is better, for waits and CPU too; red is lost. "
        "A cell is workload-threads-inside-outside.",
        "Bars and figures are linked, and dots preloaded. The upper of two bars is for near cores. "
        "An arrow marks a clipped bar or dot.",
    ]
    for index, note in enumerate(notes):
        _text(svg, MARGIN, 44 + 16 * index, note, "quiet")


def draw(run: Run) -> str:
    lines = _lines(run)
    if not lines:
        raise RunError("nothing to draw: the chart needs a cell with both rlock and a peer")
    half = math.ceil(len(lines) / 2)
    half += isinstance(lines[half - 1], str)  # a heading stays with its rows
    height = TOP + half * ROW + 26

    size = {"width": str(WIDTH), "height": str(height), "viewBox": f"0 0 {WIDTH} {height}"}
    svg = Element("svg", {"xmlns": "http://www.w3.org/2000/svg", "role": "img", **size})
    _add(svg, "title").text = "rlock's lead over the best peer in each cell of the benchmark"
    _add(svg, "style").text = STYLE
    _add(svg, "rect", "page", width=WIDTH, height=height, rx=6)
    _heading(svg)
    for index, part in enumerate(filter(None, [lines[:half], lines[half:]])):
        place = f"translate({MARGIN + index * (PANEL + GUTTER)} {TOP})"
        _panel(_add(svg, "g", transform=place), part)
    noisy = ". The host was noisy." if "NOISY" in run.steal else ""
    _text(svg, MARGIN, height - 16, run.machine + noisy, "quiet")
    return ElementTree.tostring(svg).decode() + "\n"
