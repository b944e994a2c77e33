"""A group's Markdown tables: every figure, and then its scores."""

from collections.abc import Iterator, Sequence

from .cases import Case
from .groups import METRICS, RATE, Group
from .markdown import at_cpu, figure, ratio, table
from .scores import LOSS, Scores, by_distance
from .section import Results

LEGEND = """\
A case is named WORKLOAD-THREADS-INSIDE-OUTSIDE, by its work inside and outside the lock.
`cores` says whether the two CPUs shared a cache (near) or not (far). `rlock` is linked with the
library, and `preload` is glibc's binary under the preload library. A column marked × compares with
the best peer in that case, and above 1 is better, for waits and CPU too. **Bold** is a loss: by
more than 3%, or with a 95% interval (under six rounds, the whole range) that lies under 1.
A score is the geometric mean of that column, without `unthreaded`. A wait marked `>` lasted for
the whole run. Spread is half the range of rlock's rounds, divided by their median."""


def _each_case(views: Sequence[Scores]) -> Iterator[tuple[Case, Scores, str]]:
    """Each case on near and on far cores. A case that runs on one CPU comes only once."""
    for case in views[0].cases:
        for view in views if case.spans_cpus else views[:1]:
            yield case, view, (case.spans_cpus and view.distance) or "-"


def _entry(view: Scores, case: Case, lock: str, metric: str) -> str:
    if (case.name, lock) in view.results.failures:
        return "**FAILED**"
    value = view.value(case, lock, metric)
    if value is None:
        return "-"
    cores = view.value(case, lock, "cores") if metric == RATE else None
    text = ">" * view.is_cut_short(case, lock, metric) + figure(value)
    if view.value(case, lock, "left_to_libc"):
        text += " on libc's lock"
    return f"{text} ({cores:.1f})" if cores else text


def marked(advantage: float | None) -> str:
    return f"**{ratio(advantage)}**" if advantage and advantage < LOSS else ratio(advantage)


def advantage_text(view: Scores, case: Case, lock: str) -> str:
    text = ratio(view.advantage(case, lock))
    return f"**{text}**" if view.is_loss(case, lock) else text


def _over_glibc(view: Scores, lock: str) -> str:
    return marked(view.score(lock, "glibc")) + at_cpu(view.cpu(lock))


def _spread(view: Scores, case: Case) -> str:
    values = view.results.values(case.name, "rlock", view.group.metric)
    middle = view.value(case, "rlock")
    return f"{(max(values) - min(values)) / 2 / middle:.0%}" if middle and values[1:] else "-"


def _main_table(views: Sequence[Scores]) -> str:
    locks, non_peers = views[0].locks, views[0].non_peers
    header = ["case", "cores", "rounds", *locks, "best", *(f"{it} ×" for it in non_peers)]
    rows = [
        [
            *(case.name, distance, str(view.rounds(case))),
            *(_entry(view, case, lock, view.group.metric) for lock in locks),
            view.best(case) or "-",
            *(advantage_text(view, case, lock) for lock in non_peers),
            _spread(view, case),
        ]
        for case, view, distance in _each_case(views)
    ]
    return table([*header, "spread"], rows, left=(0, 1))


def _detail(views: Sequence[Scores], metric: str) -> list[str]:
    locks = views[0].locks
    rows = [
        [case.name, distance, *(_entry(view, case, lock, metric) for lock in locks)]
        for case, view, distance in _each_case(views)
        if any(view.value(case, lock, metric) is not None for lock in locks)
    ]
    return (
        [_caption(views[0].group, metric), table(["case", "cores", *locks], rows, left=(0, 1))]
        if rows
        else []
    )


def _caption(group: Group, metric: str) -> str:
    text = METRICS[metric].format(group.timed)
    return f"{text[0].upper()}{text[1:]}:"


def _best_single(view: Scores) -> str:
    peer = view.best_single_peer()
    return f"{ratio(view.score(peer))} {peer}" if peer else "-"


def _score_table(views: Sequence[Scores]) -> str:
    non_peers = views[0].non_peers
    rows = [
        [
            *(view.distance or "-", ratio(view.score("glibc")), _best_single(view)),
            *(marked(view.score(lock)) for lock in non_peers),
            *(_over_glibc(view, lock) for lock in non_peers),
        ]
        for view in views
    ]
    header = ["score", "glibc", "the best single peer", *non_peers]
    return table([*header, *(f"{lock} against glibc" for lock in non_peers)], rows)


def of_group(group: Group, results: Results) -> list[str]:
    if not results.samples:
        return ["No run gave a figure."]
    views = by_distance(group, results)
    details = [text for metric in group.details for text in _detail(views, metric)]
    main = [_caption(group, group.metric), _main_table(views)]
    return [*main, *details, _score_table(views)]


def against_glibc(group: Group, results: Results) -> list[list[str]]:
    """The demo's rows: the figures of glibc, rlock and preload, and the last two against glibc."""
    view = Scores(group, results)
    return [
        [
            case.name,
            *(_entry(view, case, lock, group.metric) for lock in ("glibc", "rlock", "preload")),
            *(ratio(view.advantage(case, lock, "glibc")) for lock in ("rlock", "preload")),
        ]
        for case in view.cases
    ]
