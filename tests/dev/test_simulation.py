"""The many-core simulator, and every lock on it. A seed fixes each run: nothing is timed."""

import json
import sys

import pytest
from commands import run_unchecked
from paths import LIB, RLOCK, ROOT

from dev.bench import pages
from dev.bench.process import RunError
from dev.bench.simulated import publish, summary, validation
from dev.bench.simulated.cases import EVERY_MACHINE, MACHINES, WORKLOADS, draw_cases, parse_workload
from dev.bench.simulated.simulator import (
    BINARY,
    Case,
    Workload,
    build,
    simulate,
    simulate_all,
)

MUTEX = Workload("mutex", 100, 1000)


@pytest.fixture(scope="module", autouse=True)
def catalogue():
    return build()


def launch(*command):
    return run_unchecked(command, cwd=ROOT, timeout=300)


def bench(*arguments):
    return launch(sys.executable, "-m", "dev.bench", "simulated", *arguments)


def raw(settings):
    done = launch(BINARY, *settings.split())
    assert done.returncode == 0, done.stderr
    return {name: float(value) for name, value in map(str.split, done.stdout.splitlines())}


@pytest.mark.parametrize("workload", WORKLOADS, ids=lambda workload: workload.name)
def test_locks_keep_exclusion_and_make_progress(catalogue, workload):
    """The simulator fails a run with two holders, wrong data, or a thread that never finishes."""
    locks = [lock for lock in catalogue[workload.kind] if not lock.startswith("classic-")]
    assert {"rlock", "glibc"} <= set(locks)
    sizes = [(3, 12), (16, 16), (128, 128)]
    for seed, (machine, (cores, threads)) in enumerate(zip(MACHINES, sizes, strict=True)):
        case = Case(workload, machine, cores, threads)
        found = simulate_all([(case, lock) for lock in locks], seed, length=0.15)[case]
        for lock, figures in found.items():
            assert figures["operations"] >= 2, (case, lock)
            assert 0 < figures["cpus"] <= cores + 1e-9, (case, lock)


def test_the_classic_locks_run(catalogue):
    locks = [lock for lock in catalogue["mutex"] if lock.startswith("classic-")]
    locks.remove("classic-flag")
    assert {"classic-tas", "classic-mcs", "classic-go", "classic-dekker"} <= set(locks)
    for lock in locks:
        threads = 2 if lock in ("classic-dekker", "classic-peterson") else 16
        assert simulate(Case(MUTEX, "chiplets", 16, threads), lock, length=0.1)["operations"] > 100


@pytest.mark.parametrize(
    ("workload", "lock", "complaint"),
    [
        (MUTEX, "classic-flag", "two threads hold the lock"),
        (MUTEX, "test-no-wake", "deadlock"),
        (MUTEX, "test-no-unlock", "hung"),
        (Workload("rwlock", 100, write_one_in=10), "test-careless", "holds the lock beside"),
        (Workload("barrier"), "test-careless", "opened early"),
    ],
)
def test_a_broken_lock_is_caught(workload, lock, complaint):
    with pytest.raises(RunError, match=complaint):
        simulate(Case(workload, "one-socket", 8, 8), lock)


@pytest.mark.parametrize("cores", [1, 4])
def test_the_futex_has_channels_and_time_outs(cores):
    figures = raw(f"workload=kernel lock=test-kernel machine=one-socket cores={cores}")
    assert figures["operations"] == 1


@pytest.mark.parametrize(
    ("workload", "lock"),
    [(MUTEX, "test-addresses"), (Workload("rwlock", 100, 200, write_one_in=100), "rlock")],
)
def test_the_seed_alone_decides_a_run(workload, lock):
    case = Case(workload, "two-sockets", 8, 16)
    first, second, third, other = (simulate(case, lock, seed, 0.1) for seed in (5, 5, 5, 6))
    assert first == second == third != other


@pytest.mark.parametrize("lock", ["mcs", "folly-lock", "classic-mcs"])
def test_skipping_polls_saves_steps_and_keeps_the_rate(lock):
    settings = f"workload=mutex lock={lock} machine=two-sockets cores=24 inside=500 micros=5000"
    quick, full = raw(settings), raw(settings + " every-poll=true")
    assert quick["steps"] < full["steps"] / 2
    assert quick["mops"] == pytest.approx(full["mops"], rel=0.05)


def test_work_takes_its_time_and_threads_share_a_core():
    figures = simulate(Case(Workload("mutex", 0, 100_000), "one-socket", 2, 8), "glibc")
    assert figures["mops"] == pytest.approx(2 / 100, rel=0.02)
    assert figures["cpus"] == pytest.approx(2)
    assert figures["switches"] * figures["operations"] > 8 + 20


def test_the_model_keeps_what_is_published():
    shapes = validation.shapes(length=0.5)
    rates = {lock: [it["mops"] for it in found] for lock, found in shapes.items()}
    assert rates["classic-tas"][2] < rates["classic-tas"][0] / 5
    assert rates["mcs"][2] > 0.8 * rates["mcs"][0]
    assert rates["mcs"][3] < rates["glibc"][3] / 10
    for row in validation.folly(length=0.3):
        assert max(map(abs, row.errors())) <= validation.TOLERANCE, row


def summarised(results):
    """Each lock has its rate, its CPU and its longest wait. Gives each row's figures."""
    names = ("mops", "cpu_us", "longest_ms")
    found = {
        case: {lock: dict(zip(names, it, strict=True)) for lock, it in locks.items()}
        for case, locks in results.items()
    }
    lines = summary.of_results(found).splitlines()[2:]
    rows = [[word.strip() for word in line.split("|")] for line in lines]
    return {row[1]: [*row[4:7], row[7].split()[0]] for row in rows}


def test_the_summary_has_the_cases_that_ran_against_the_fastest_reference():
    locks = dict(rlock=(17, 1, 6), bravo=(10, 1, 1), counting=(20, 2, 2))
    found = summarised({Case(Workload("rwlock", 100), "chiplets", 64, 64): locks})
    assert found == {"rwlock, 16 to 128 cores": ["0.85", "0.50", "3.00", "0.85"]}


def test_a_case_with_no_work_is_in_no_mean_but_can_be_the_worst():
    rates = {MUTEX: 2, Workload("mutex", 5, 5): 8, Workload("mutex"): 0.5}
    results = {
        Case(workload, "chiplets", 4, 16): dict(rlock=(rate, 1, 1), glibc=(1, 1, 1))
        for workload, rate in rates.items()
    }
    assert summarised(results) == {"mutex, chiplets": ["4.00", "1.00", "1.00", "0.50"]}


def test_slow_wakes_double_two_costs_and_change_nothing_else():
    doubled = (("wake-idle", 1400), ("leave-idle", 6000))
    usual, slow, same = (
        simulate(Case(MUTEX, machine, 16, 16, costs), "glibc", length=0.1)
        for machine, costs in (("chiplets", ()), ("chiplets-slow-wakes", ()), ("chiplets", doubled))
    )
    assert usual != slow == same


def test_a_seed_fixes_the_drawn_cases_and_they_cover_every_machine():
    first, again, other = (list(draw_cases(seed, 200, EVERY_MACHINE)) for seed in (1, 1, 2))
    assert first == again != other
    assert {case.machine for case in first} == set(EVERY_MACHINE)
    assert all(4 <= it.cores <= 128 and it.threads / it.cores in (1, 4) for it in first)


def test_publishing_fills_every_simulated_block(catalogue, tmp_path, monkeypatch):
    workloads = {parse_workload(name) for _, name, _ in publish.HEADLINE}
    assert workloads <= set(WORKLOADS)
    monkeypatch.setattr(publish, "WORKLOADS", workloads)
    monkeypatch.setattr(publish, "EVERY_MACHINE", ["two-sockets", "two-sockets-slow-wakes"])
    for folder in (
        "docs/reference",
        "docs/internals",
        "dev/bench/results",
        "python/rlock/notebooks",
    ):
        (tmp_path / folder).mkdir(parents=True)
    for page in pages.PAGES:
        (tmp_path / page).write_text(pages.BLOCK.sub(r"\1stale\3", (ROOT / page).read_text()))
    publish.write({kind: ["rlock", "glibc"] for kind in catalogue}, 7, tmp_path, length=0.02)
    for page in pages.PAGES:
        for block in pages.BLOCK.finditer((tmp_path / page).read_text()):
            assert ("simulated" in block[0].partition("-->")[2]) == block[2].startswith("simulated")
    results = (tmp_path / "dev/bench/results/simulated_results.md").read_text()
    assert (
        "## mutex-100ns-1us" in results and "slow-wakes" in results.partition("## mutex-drawn")[2]
    )
    assert "## Against folly's figures" in results
    assert "--draw-seed 7" in (tmp_path / "docs/internals/simulation.md").read_text()
    assert (
        "two-sockets,glibc,64,256,"
        in (tmp_path / "python/rlock/notebooks/simulated_curves.csv").read_text()
    )


def test_a_workload_is_found_from_its_name():
    assert tuple(parse_workload(workload.name) for workload in WORKLOADS) == WORKLOADS


def test_the_command_runs_what_is_chosen(tmp_path):
    options = "--only 8lines --machines chiplets --cores 16 --per-core 1 --locks rlock,mcs"
    done = bench(*options.split(), "--length", "0.1", "--json", tmp_path / "runs.json")
    assert done.returncode == 0, done.stderr
    assert "Simulated Mops/s" in done.stdout and "16 to 128 cores | rlock | mcs" in done.stdout
    runs = json.loads((tmp_path / "runs.json").read_text())["runs"]
    found = [
        (run["lock"], run["machine"], run["threads"], run["workload"]["lines"]) for run in runs
    ]
    assert found == [("rlock", "chiplets", 16, 8), ("mcs", "chiplets", 16, 8)]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--cores 129", "from 1 to 128"),
        ("--locks nope", "the locks are"),
        ("--machines nope", "the machines are"),
        ("--only nope", "choose no run"),
        ("--length nan", "--length must be"),
        ("--draws -1", "--draws must be"),
        ("--workload mutex-1", "expected KIND"),
        ("--workload mutex-0-0-129lines --cores 2", "lines must be from 0 to 128"),
        ("--only queue --cores 1 --per-core 1", "needs two threads"),
    ],
)
def test_bad_options_are_refused(arguments, complaint):
    done = bench(*arguments.split())
    assert done.returncode != 0 and complaint in done.stderr and "Traceback" not in done.stderr


def test_nothing_that_ships_has_the_simulator():
    mark = b"no simulated machine is running"
    assert mark in BINARY.read_bytes()
    for product in [RLOCK, *LIB.glob("librlock*")]:
        assert mark not in product.read_bytes()
