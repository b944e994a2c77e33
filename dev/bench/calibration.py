"""The `calibration` section: measures cases on two CPUs, and has the simulator predict them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from random import Random
from statistics import median

from . import build, host, run_cases
from .cases import WORKLOADS, Case, parse_name
from .groups import GROUPS, between
from .locks import LOCKS, Sample
from .markdown import error_text, figure, table
from .process import parse_report
from .process import run as run_command
from .scores import Scores, well_measured
from .section import Options, Report, Results
from .simulated import simulator

TOLERANCE = 0.3
SECONDS, DRAWS = 0.04, 3
CASES = """
    mutex-2-0-0 mutex-2-100ns-100ns mutex-2-100ns-1us mutex-2-1us-1us mutex-2-10us-10us
    list4-2-0-200ns list32-2-300ns-1us list64-2-0-500ns
    mutex-8-0-0 mutex-8-100ns-100ns mutex-8-100ns-1us mutex-8-1us-1us list32-6-300ns-1us
""".split()
# Each measured lock, and its name in the simulator.
SIMULATED_AS = {"glibc": "glibc", "rlock": "rlock", "mcs": "classic-mcs"}
# What native/costs.c reports, and the simulator takes as settings.
COSTS = """
    exchange pause read-ticks tick system-call switch wake-busy wake-idle leave-idle
""".split()
# The costs are taken in the same rounds as the cases, in a row named like a case of two threads.
COSTS_ROW = "handoff-2-0-0"
# Which of the report's paragraphs is the table that counts the close predictions.
COUNTS = 1


@dataclass(frozen=True)
class Prediction:
    case: Case
    distance: str
    lock: str
    measured: float
    simulated: float

    @property
    def error(self) -> float:
        return self.simulated / self.measured - 1

    @property
    def is_close(self) -> bool:
        return abs(self.error) <= TOLERANCE

    def __str__(self) -> str:
        error = error_text(self.error, TOLERANCE)
        return f"{figure(self.measured)}, {figure(self.simulated)} ({error})"


def _draw(random: Random) -> Case:
    workload = random.choice(["mutex", f"list{between(random, 4, 64)}"])
    threads = random.choice([2, 2, 4, 16])
    return Case(workload, threads, between(random, 50, 5000), between(random, 50, 5000))


def _costs() -> Sample:
    report = parse_report(run_command([build.costs()], 60))
    return {name: float(report[name]) for name in COSTS}


def _settings(view: Scores) -> dict[str, float]:
    samples = [it for row in view.results.samples.values() for got in row.values() for it in got]
    found = {key: median(it[key] for it in samples if key in it) for key in ("line_ns", *COSTS)}
    # A pass of the probe moves its cache line twice: to the writer, and then back to the reader.
    return {"transfer": found.pop("line_ns") / 2, **found}


def _predictions(view: Scores) -> Iterator[Prediction]:
    settings = tuple((name, round(ns, 3)) for name, ns in _settings(view).items())

    def simulated(case: Case) -> simulator.Case:
        # Every critical section also updates a count, which has a cache line of its own.
        lines = WORKLOADS[case.workload].size + 1
        workload = simulator.Workload("mutex", case.inside_ns, case.outside_ns, lines)
        return simulator.Case(workload, "host", 2, case.threads, settings)

    rates = {
        (case, lock): rate
        for case in view.cases
        for lock in SIMULATED_AS
        if (rate := view.value(case, lock))
    }
    found = simulator.simulate_all((simulated(case), SIMULATED_AS[lock]) for case, lock in rates)
    for (case, lock), rate in rates.items():
        predicted = found[simulated(case)][SIMULATED_AS[lock]]["mops"]
        yield Prediction(case, view.distance, lock, rate, predicted)


def _count(predictions: Sequence[Prediction]) -> str:
    return f"{sum(it.is_close for it in predictions)} of {len(predictions)}"


def _count_row(distance: str, found: Sequence[Prediction]) -> list[str]:
    each = (_count([it for it in found if it.lock == lock]) for lock in SIMULATED_AS)
    return [f"{distance} cores", *each, _count(found)]


def _table(found: Sequence[Prediction]) -> str:
    texts: dict[tuple[str, str], dict[str, str]] = {}
    for it in found:
        texts.setdefault((it.case.name, it.distance), {})[it.lock] = str(it)
    rows = [[*key, *(row.get(lock, "") for lock in SIMULATED_AS)] for key, row in texts.items()]
    return table(["case", "cores", *SIMULATED_AS], rows, left=(0, 1))


def tables(results: Results) -> list[str]:
    views = [view for view in well_measured(GROUPS["work"], results) if view.distance]
    if not views:
        return ["No round ran at one distance throughout, so there is nothing to compare."]
    found = {view.distance: list(_predictions(view)) for view in views}
    every = [it for predictions in found.values() for it in predictions]
    counts = [[*_count_row(it.distance, found[it.distance]), str(it.fewest_rounds)] for it in views]
    header = [f"cases within {TOLERANCE:.0%}", *SIMULATED_AS, "all", "rounds"]
    costs = [[view.distance, *map(figure, _settings(view).values())] for view in views]
    return [
        table(header, counts),
        "Millions of operations a second: measured, simulated (the error).",
        _table(every),
        "The costs that were measured without a lock and given to the model, in ns:",
        table(["cores", *_settings(views[0])], costs),
    ]


def run(options: Options) -> Report | None:
    random = Random(f"{options.seed} calibration")
    drawn = [_draw(random) for _ in range(DRAWS if options.draws is None else options.draws)]
    cases = [
        it for it in dict.fromkeys([*map(parse_name, CASES), *drawn]) if options.wants(it.name)
    ]
    if not cases:
        return None
    if not host.has_one_distance():
        return Report([], Results(), {"two CPUs": "choose two with `taskset`"})
    simulator.build()
    build.costs()
    locks = {name: LOCKS[name] for name in SIMULATED_AS}
    # With more threads than cores MCS collapses, to a rate that a short run cannot measure.
    locks["mcs"] = replace(locks["mcs"], most_threads=2)
    seconds = options.seconds or SECONDS
    plan, missing = run_cases.plan_of(cases, replace(options, locks=locks), seconds)
    results = run_cases.take({COSTS_ROW: {"costs": _costs}, **plan}, options, by_distance=True)
    method = f"Measured rates are medians of runs of {seconds:g} s."
    if names := [it.name for it in drawn if it in cases]:
        method += f"\nRandom cases, from seed {options.seed}: {', '.join(names)}."
    return Report([method, *tables(results)], results, missing)
