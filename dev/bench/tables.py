"""A group's Markdown tables: every figure, then its score and its targets."""

from collections.abc import Iterator, Sequence

from .cells import Cell
from .groups import METRICS, RATE, Group, Target
from .markdown import at_cpu, figure, ratio, table
from .scores import LOST, Scores, Verdict, by_distance
from .section import Results

LEGEND = """\
A cell is workload-threads-inside-outside, and `cores` says whether the two were near or far.
`rlock` is linked, and `preload` is glibc's binary on the preload library. A lead (×) is over the
best peer in the cell: above 1 is better, for waits and CPU too. **Bold** is lost: by more than 3%,
or with a 95% interval (under six rounds, the whole range) that lies under 1. A score is the
geometric mean of the leads, without `unthreaded`. A wait marked `>` lasted for the whole run.
Spread is half the range of rlock's rounds over their median."""


def each_cell(views: Sequence[Scores]) -> Iterator[tuple[Cell, Scores, str]]:
    """Each cell at each distance; once only if the distance plays no part in it."""
    for cell in views[0].cells:
        for view in views if cell.spans_cpus else views[:1]:
            yield cell, view, (cell.spans_cpus and view.distance) or "-"


def entry(view: Scores, cell: Cell, lock: str, metric: str) -> str:
    if (cell.name, lock) in view.results.failures:
        return "**FAILED**"
    value = view.value(cell, lock, metric)
    if value is None:
        return "-"
    cores = view.value(cell, lock, "cores") if metric == RATE else None
    text = ">" * view.is_cut_short(cell, lock, metric) + figure(value)
    return f"{text} ({cores:.1f})" if cores else text


def marked(lead: float | None) -> str:
    return f"**{ratio(lead)}**" if lead and lead < LOST else ratio(lead)


def lead_text(view: Scores, cell: Cell, lock: str) -> str:
    text = ratio(view.lead(cell, lock))
    return f"**{text}**" if view.is_lost(cell, lock) else text


def over_glibc(view: Scores, lock: str) -> str:
    return marked(view.score(lock, "glibc")) + at_cpu(view.cpu(lock))


def _spread(view: Scores, cell: Cell) -> str:
    values = view.results.values(cell.name, "rlock", view.group.metric)
    middle = view.value(cell, "rlock")
    return f"{(max(values) - min(values)) / 2 / middle:.0%}" if middle and values[1:] else "-"


def _main_table(views: Sequence[Scores]) -> str:
    locks, challengers = views[0].locks, views[0].challengers
    header = ["cell", "cores", "rounds", *locks, "best", *(f"{it} ×" for it in challengers)]
    rows = [
        [
            *(cell.name, distance, str(view.rounds(cell))),
            *(entry(view, cell, lock, view.group.metric) for lock in locks),
            view.best(cell) or "-",
            *(lead_text(view, cell, lock) for lock in challengers),
            _spread(view, cell),
        ]
        for cell, view, distance in each_cell(views)
    ]
    return table([*header, "spread"], rows, left=(0, 1))


def _detail(views: Sequence[Scores], metric: str) -> list[str]:
    locks = views[0].locks
    rows = [
        [cell.name, distance, *(entry(view, cell, lock, metric) for lock in locks)]
        for cell, view, distance in each_cell(views)
        if any(view.value(cell, lock, metric) is not None for lock in locks)
    ]
    return (
        [_caption(views[0].group, metric), table(["cell", "cores", *locks], rows, left=(0, 1))]
        if rows
        else []
    )


def _caption(group: Group, metric: str) -> str:
    text = METRICS[metric].format(group.timed)
    return f"{text[0].upper()}{text[1:]}:"


def best_single(view: Scores) -> str:
    peer = view.best_single_peer()
    return f"{ratio(view.score(peer))} {peer}" if peer else "-"


def _score_table(views: Sequence[Scores]) -> str:
    challengers = views[0].challengers
    rows = [
        [
            *(view.distance or "-", ratio(view.score("glibc")), best_single(view)),
            *(marked(view.score(lock)) for lock in challengers),
            *(over_glibc(view, lock) for lock in challengers),
        ]
        for view in views
    ]
    header = ["score", "glibc", "the best single peer", *challengers]
    return table([*header, *(f"{lock} against glibc" for lock in challengers)], rows)


def _goal(target: Target) -> str:
    sign = "≥" if target.metric == RATE else "≤"
    return f"{target.case} {sign} {target.bound:.3g}× {target.against}"


def _verdict_row(it: Verdict) -> tuple[str, ...]:
    word = "met" if it.met else "**MISSED**"
    word += f" ({', '.join(it.gaps)})" if it.gaps else ""
    return _goal(it.target), it.distance or "-", it.lock, f"{it.figure:.3f}", word, it.worst.name


def _target_table(views: Sequence[Scores]) -> str:
    rows = list(dict.fromkeys(_verdict_row(it) for view in views for it in view.verdicts()))
    header = ["target", "cores", "lock", "figure", "verdict", "worst cell"]
    return table(header, rows, left=(0, 1, 2, 4, 5)) if rows else ""


def of_group(group: Group, results: Results) -> list[str]:
    if not results.samples:
        return ["No run gave a figure."]
    views = by_distance(group, results)
    details = [text for metric in group.details for text in _detail(views, metric)]
    main = [_caption(group, group.metric), _main_table(views)]
    return [*main, *details, _score_table(views), _target_table(views)]


def against_glibc(group: Group, results: Results) -> list[list[str]]:
    """The demo's rows: three figures, and the two leads."""
    view = Scores(group, results)
    return [
        [
            cell.name,
            *(entry(view, cell, lock, group.metric) for lock in ("glibc", "rlock", "preload")),
            *(ratio(view.lead(cell, lock, "glibc")) for lock in ("rlock", "preload")),
        ]
        for cell in view.cells
    ]
