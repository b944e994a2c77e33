"""The experiments, their tables and their plots."""

import itertools
import math
import os
import signal
import sys
import threading

import matplotlib
import pytest
from matplotlib import pyplot
from rlock import lab
from rlock.lab import _progress
from support import TIMEOUT, Task, until

matplotlib.use("agg")

ENDLESS = {
    "compare": lambda: lab.compare("ticket-spin", 8, seconds=10 * TIMEOUT),
    "race": lambda: lab.race("tas", adds=10**15, time_limit=10 * TIMEOUT),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def comparison():
    return lab.compare(["futex-naive", "rlock"], range(1, 3), seconds=0.05)


def test_every_algorithm_in_the_catalogue_runs():
    catalogue = lab.algorithms()
    assert [row["name"] for row in catalogue if not row["sound"]] == ["flag"]
    rows = lab.compare(threads=2, seconds=0.01)
    assert [row["algorithm"] for row in rows] == [row["name"] for row in catalogue]
    assert not any(row["lost_updates"] for row in rows if row["sound"])


def test_a_comparison_has_a_row_for_each_pair(comparison):
    pairs = {(row["algorithm"], row["threads"], len(row["per_thread"])) for row in comparison}
    assert pairs == {(name, n, n) for name in ("futex-naive", "rlock") for n in (1, 2)}
    assert comparison[0]["acquires"] > 0
    assert comparison[0]["futex_calls_per_acquire"] >= 1


def test_options_reach_the_engine():
    options = {"inside_ns": 1000, "outside_ns": 2000, "spin_ns": 3000, "workload": "victim"}
    (row,) = lab.compare("two-phase", 2, seconds=0.01, one_cpu=True, **options)
    assert row.items() >= {**options, "cpus": 1}.items()


def test_only_unsound_methods_lose_updates():
    for row in lab.race(threads=3, adds=50_000):
        assert row["counted"] + row["lost_updates"] == row["expected"] == 150_000
        assert row["sound"] == (row["method"] not in ("plain", "flag"))
        assert not (row["sound"] and row["lost_updates"])
    # Long enough for dozens of preemptions, even if the threads never run at once.
    (row,) = lab.race("plain", adds=50_000_000, time_limit=TIMEOUT, preempt=False)
    assert row["lost_updates"] > 0 and not row["preempt"]


def test_the_racy_counter_loses_updates_however_it_is_scheduled_and_says_why():
    result = lab.race(["plain", "rlock"], adds=1, one_cpu=True)
    assert [row["lost_updates"] for row in result] == [3, 0]
    assert "as if preempted" in repr(result)
    assert {"3 lost", "0 lost"} <= {text.get_text() for text in result.plot().texts}
    lucky = lab.Race([{**result[0], "lost_updates": 0, "finished": False}])
    assert "only by luck: plain." in repr(lucky) and "time limit: plain." in repr(lucky)


def altered(result, **columns):
    """Copies of the first row, with one value from each list in `columns`."""
    each = (
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    )
    return type(result)({**result[0], "busy": False, "throughput": 1e6, **it} for it in each)


def test_a_busy_machine_is_named_wherever_a_result_shows(comparison):
    for result in (comparison, lab.race("atomic", adds=1)):
        for busy in (True, False, None):
            shown = altered(result, busy=[busy, False], other_cpus=[1.5, 0.1])
            drawn = " ".join(text.get_text() for text in shown.plot().texts).replace("\n", " ")
            for text in (repr(shown), shown._repr_html_(), drawn):
                assert ("busy in 1 of 2 runs, with other work on up to 1.5" in text) == bool(busy)


def test_a_stalled_lock_has_its_point_and_its_bar(comparison):
    stalled = altered(comparison, threads=[1, 8], throughput=[5e6, 0.0], fairness=[1.0, None])
    assert "Stalled: futex-naive" in repr(stalled)
    axes = stalled.plot()
    low, high = axes.get_ylim()
    assert list(axes.lines[0].get_ydata()) == [5e6, 0] and low < 0 and high > 5e6
    assert "no fairness" in stalled.plot("fairness").texts[0].get_text()
    for rates in ([0.0], [0.0, 10, 1e7]):
        axes = altered(comparison, algorithm="abc"[: len(rates)], throughput=rates).plot()
        assert axes.get_xlim()[0] == 0 and axes.texts[0].get_text() == "0"


@pytest.mark.parametrize(
    ("setting", "values"),
    [
        ("inside_ns", [1_000_000, 1_000_001]),
        ("outside_ns", [0, 80]),
        ("spin_ns", [1, 2]),
        ("workload", ["uniform", "victim"]),
        ("cpus", [1, 2]),
        ("time_ns", [10**7, 10**9]),
    ],
)
def test_different_workloads_are_never_averaged(comparison, setting, values):
    rates = [1e6, 2e6, 4e6, 8e6]
    for threads in ([2, 2], [1, 1, 2, 2]):
        size = len(threads)
        columns = {setting: values * (size // 2), "threads": threads, "throughput": rates[:size]}
        result = altered(comparison, **columns)
        axes = result.plot()
        drawn = [y for line in axes.lines for y in line.get_ydata()]
        assert sorted(drawn or (bar.get_width() for bar in axes.patches)) == rates[:size]
        assert setting in repr(result).splitlines()[0]


def test_work_can_be_swept():
    result = lab.compare("rlock", [1, 2], seconds=0.001, inside_ns=(0, 1500), outside_ns=[5, 7])
    settings = [(row["inside_ns"], row["outside_ns"], row["threads"]) for row in result]
    assert settings == list(itertools.product([0, 1500], [5, 7], [1, 2]))
    axes = result.plot(x="inside_ns")
    assert [list(line.get_xdata()) for line in axes.lines] == [[0, 1500]] * 4
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0 ns", "1.5 µs"]
    assert axes.lines[0].get_label() == "rlock, threads: 1, 5 ns outside"
    with pytest.raises(ValueError, match="choose from"):
        result.plot(x="colour")


def test_results_show_as_text_html_and_data_frames(comparison):
    lines = len(repr(comparison).splitlines()) - len(comparison.notes)
    assert lines == comparison._repr_html_().count("<tr>") == 5
    assert list(comparison.to_pandas()["throughput"]) == [row["throughput"] for row in comparison]
    assert "&lt;b&gt;" in lab.Table([{"name": "<b>"}])._repr_html_()


def test_several_runs_show_as_a_median_and_a_range():
    result = lab.compare("tas", [1, 2], seconds=0.002, runs=3)
    axes = result.plot()
    runs = [sorted(row["throughput"] for row in result if row["threads"] == n) for n in (1, 2)]
    assert list(axes.get_lines()[0].get_ydata()) == [middle for _, middle, _ in runs]
    whiskers = [list(ends[:, 1]) for ends in axes.collections[0].get_segments()]
    assert whiskers == [pytest.approx([least, most]) for least, _, most in runs]
    with pytest.raises(ValueError, match="runs"):
        lab.compare("tas", runs=0)


def test_plots_draw_the_figures(comparison):
    lines = comparison.plot("acquires").get_lines()
    drawn = {line.get_label(): list(line.get_ydata()) for line in lines}
    assert drawn["rlock"] == [row["acquires"] for row in comparison if row["algorithm"] == "rlock"]
    single = lab.Comparison(comparison[:2])
    assert [bar.get_width() for bar in single.plot("threads").patches] == [1, 1]
    assert [bar.get_width() for bar in lab.race("atomic", adds=10).plot().patches] == [100, 0]
    with pytest.raises(ValueError, match="choose from"):
        comparison.plot("speed")


def test_a_missing_extra_is_named_and_needed_only_for_its_feature(monkeypatch):
    for module in ("pandas", "matplotlib.pyplot", "tqdm.auto"):
        monkeypatch.setitem(sys.modules, module, None)
    result = lab.race("atomic", adds=10)
    assert "atomic" in repr(result)
    for call, package in [(result.plot, "matplotlib"), (result.to_pandas, "pandas")]:
        with pytest.raises(ImportError, match=f"{package}.*`lab` extra"):
            call()


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_run_shows_progress(progress, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "DELAY", 0.01)
    lab.compare("rlock", 1, seconds=0.4, progress=progress)
    assert ("rlock x 1" in capsys.readouterr().err) == progress


@pytest.mark.parametrize("experiment", ENDLESS)
def test_an_experiment_lets_the_gil_go_and_an_interrupt_ends_it_and_its_threads(experiment):
    def new_threads():
        return set(os.listdir("/proc/self/task")) - before

    def interrupt_once_it_runs():
        # This thread, the engine's, and a worker.
        until(lambda: len(new_threads()) >= 3)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    lab.race("atomic", adds=1)  # tqdm starts a thread of its own on first use
    before = set(os.listdir("/proc/self/task"))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Task(interrupt_once_it_runs)
            ENDLESS[experiment]()
    finally:
        signal.signal(signal.SIGINT, handler)
    until(lambda: not new_threads())


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: lab.compare("nope"), ValueError, "unknown algorithm 'nope'"),
        (lambda: lab.compare([]), ValueError, "at least one"),
        (lambda: lab.compare("dekker", 3), ValueError, "2 threads at most"),
        (lambda: lab.compare(threads=0), ValueError, "threads"),
        (lambda: lab.compare(threads=[-1]), ValueError, "threads"),
        (lambda: lab.compare(threads=1.5), TypeError, "float"),
        (lambda: lab.compare(seconds=math.nan), ValueError, "seconds"),
        (lambda: lab.compare(inside_ns=-1), ValueError, "inside_ns"),
        (lambda: lab.compare(inside_ns=[]), ValueError, "at least one"),
        (lambda: lab.compare(seconds=3600, inside_ns=[1, 2e9]), ValueError, "inside can be"),
        (lambda: lab.compare(workload="nope"), ValueError, "workload"),
        (lambda: lab.race("nope"), ValueError, "nope"),
        (lambda: lab.race(adds=-1), ValueError, "adds"),
    ],
)
def test_a_bad_plan_is_refused_with_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
