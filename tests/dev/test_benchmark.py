"""`make bench`: its cases, workloads, rounds, scores and output. No figure of speed is judged."""

import itertools
import json
import os
import re
import shutil
import sys
from xml.etree import ElementTree

import pytest
from commands import run_unchecked
from compiler import locked
from paths import ROOT

from dev.bench import (
    build,
    calibration,
    cases,
    chart,
    clients,
    groups,
    host,
    locks,
    pages,
    process,
    programs,
    publish,
    rounds,
    saved,
    scores,
    settings,
    tables,
)
from dev.bench.cases import Case
from dev.bench.groups import GROUPS
from dev.bench.section import Report, Results

SVG = "{http://www.w3.org/2000/svg}"
NEAR, FAR = 45, 200
QUICK = "--rounds 1 --max-wait 0 --seconds 0.2".split()


@pytest.fixture(autouse=True)
def one_at_a_time(shared_tmp):
    """The benchmark builds its programs in one folder, and expects to be alone there."""
    with locked(shared_tmp / "bench"):
        yield


def bench(*arguments, env=None):
    command = [sys.executable, "-m", "dev.bench", *map(str, arguments)]
    return run_unchecked(command, cwd=ROOT, env=env, timeout=300)


def samples(line_ns=None, **figures):
    """One round for each lock, in which the figure is every metric."""
    where = {"line_ns": line_ns} if line_ns else {}
    return {
        lock: [dict.fromkeys([*groups.METRICS, "cores"], it) | where]
        for lock, it in figures.items()
    }


def texts(svg):
    return {it.text for it in ElementTree.fromstring(svg).iter(f"{SVG}text")}


def measure(lock, binary, case):
    """A loaded machine may not start the threads within a short run."""
    for seconds in (0.005, 0.1, 2):
        try:
            return locks.measure(lock, binary, case, 1.0, seconds)
        except process.RunError as error:
            if "no operation finished" not in str(error) or seconds == 2:
                raise


def test_cases_parse_and_each_belongs_to_the_group_that_lists_or_draws_it():
    assert cases.parse_case("mutex:8:100:1000").name == "mutex-8-100ns-1us"
    assert cases.parse_case("queue:4:0:0:one-cpu").name == "queue-4-0-0-one-cpu"
    for name, group in GROUPS.items():
        for case in [*group.cases, *groups.draw_cases(name, 1, 200)]:
            assert (cases.parse_name(case.name), case.group) == (case, name)


def test_a_seed_fixes_the_drawn_cases():
    first, again, other = (groups.draw_cases("work", seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--case mutex:2:0", "expected"),
        ("--case mutex:2:0:0:idle", "one-cpu, busy"),
        ("--case read101:2:0:0", "workload must be"),
        ("--case broadcast:1:0:0", "from 2 to"),
        ("--peers glibc,nobody", "'nobody' is not one of"),
        ("--also new=docs", "found no rlock.h"),
        ("--also glibc=.", "another name"),
        ("--env mcs:A=1", "for a lock that runs"),
        ("--cores close", "near, far"),
        ("--rounds 0", "--rounds must be"),
        ("work --publish", "a whole run"),
        ("work --only nothing", "choose no row"),
    ],
)
def test_bad_options_are_refused(arguments, complaint):
    done = bench(*arguments.split())
    assert done.returncode == 2 and complaint in done.stderr


def test_the_sweep_follows_the_number_of_cpus():
    assert sorted({case.threads for case in cases.sweep(24)}) == [1, 2, 4, 8, 16, 24, 48, 96]


@pytest.mark.parametrize("name", ["glibc", "rlock", "preload", "mcs"])
def test_every_workload_runs_and_finds_its_data_intact(name):
    lock = locks.LOCKS[name]
    kinds = [it for it in cases.WORKLOADS if not it[-1].isdigit()] + ["list64", "read50", "read100"]
    chosen = [Case(it, 1 if it == "unthreaded" else 2, 50, 500) for it in kinds]
    chosen += [Case("mutex", 2, setting=it) for it in cases.SETTINGS]
    for case in filter(lock.serves, chosen):
        sample = measure(lock, lock.binary(case), case)
        assert sample[GROUPS[case.group].metric] >= 0 and sample["ops"] > 0


def with_adapter(folder, text):
    """The workloads on a lock for one thread that does `text` when it is taken."""
    (folder / "adapter.h").write_text(
        "#include <unistd.h>\ntypedef char bench_mutex;\n#define mutex_init(mutex, kind) true\n"
        f"#define mutex_lock(mutex) (void)(mutex), {text}\n#define mutex_unlock(mutex) (void)0\n"
    )
    sources = [build.NATIVE / name for name in ("workloads.c", "harness.c", "times.c")]
    adapter = f'-DADAPTER="{folder}/adapter.h"'
    process.run([*build.CC, *build.FLAGS, adapter, *sources, "-ldl", "-o", folder / "it"], 120)
    return folder / "it"


def test_a_lock_that_excludes_nobody_is_caught(tmp_path):
    binary = with_adapter(tmp_path, "(void)0")
    for workload in ("mutex", "list8", "tail"):
        with pytest.raises(process.RunError, match="overlapped|lost"):
            locks.measure(locks.PEERS["glibc"], binary, Case(workload, 4, 20_000_000), 1.0, 0.3)


def test_colliding_threads_have_equal_ids_modulo_64(tmp_path):
    binary = with_adapter(tmp_path, 'require(gettid() % 64 == 0, "another id")')
    lock = locks.PEERS["glibc"]
    assert measure(lock, binary, Case("mutex", 1, setting="collide"))["ops"] > 0
    with pytest.raises(process.RunError, match="another id"):
        locks.measure(lock, binary, Case("mutex", 4), 1.0, 2)


def test_percentiles_are_right_to_one_percent(tmp_path):
    (tmp_path / "it.c").write_text("""#include "harness.h"
        int main(void) {
            struct worker two[2] = {{.times = new_times()}, {.times = new_times()}};
            for (uint64_t i = 1; i <= 2000; i++) record(two[i % 2].times, i * i * 1000);
            report_times(two, 2);
        }""")
    sources = [tmp_path / "it.c", build.NATIVE / "harness.c", build.NATIVE / "times.c"]
    flags = [*build.FLAGS, f"-I{build.NATIVE}"]
    process.run([*build.CC, *flags, *sources, "-ldl", "-o", tmp_path / "it"], 120)
    found = process.parse_report(process.run([tmp_path / "it"], 30))
    assert (found["timed"], found["max_ms"]) == ("2000", "4000")
    for name, rank in {"p50_ms": 1000, "p99_ms": 1980, "p999_ms": 1998}.items():
        assert 1 <= float(found[name]) / (rank**2 / 1000) < 1.01


def test_one_cpu_holds_for_children_and_then_ends():
    before = os.sched_getaffinity(0)
    with settings.applied("one-cpu"):
        ask = [sys.executable, "-c", "import os; print(len(os.sched_getaffinity(0)))"]
        assert process.run(ask, 30) == "1\n"
    assert os.sched_getaffinity(0) == before


def test_another_build_runs_on_its_own_libraries_and_environment(tmp_path):
    shutil.copytree(build.INCLUDE, tmp_path / "include")
    shutil.copytree(build.LIB, tmp_path / "lib", symlinks=True)
    options = ["--case", "mutex:1:0:0", "--locks", "rlock", "--also", f"copy={tmp_path}", *QUICK]
    assert bench(*options, "--json", tmp_path / "run.json").returncode == 0
    [row] = saved.load([tmp_path]).sections["empty"].results.samples.values()
    assert list(row) == ["rlock", "copy", "copy-preload"]

    done = bench(*options, "--env", f"copy:LD_PRELOAD={build.LIB}/librlock.so")
    assert done.returncode == 1 and "mutex-1-0-0, rlock" not in done.stdout
    assert f"mutex-1-0-0, copy: the lock came from {build.LIB}" in done.stdout
    assert "mutex-1-0-0, copy-preload: the lock came from" in done.stdout


def test_a_missing_peer_is_named():
    done = bench("--case", "mutex:1:0:0", "--peers", "glibc,tbb", *QUICK, env={"CXX": "absent"})
    assert done.returncode == 0 and "**MISSING** tbb: install" in done.stdout


class Calm(host.StealGuard):
    def wait_for_quiet(self):
        return False

    def undisturbed(self, measure):
        return measure()


def take(places, wanted=(), guard=None):
    """Three rounds of two locks, on a host that moves to the next of `places` during each run."""
    here = [next(places)]

    def run():
        ran_at, here[0] = here[0], next(places)
        return {"mops": ran_at, "ended_at": here[0]}

    plan = {"mutex-2-0-0": {"glibc": run, "rlock": run}}
    return rounds.take_rounds_by_distance(plan, 3, guard or Calm(0.1), lambda: here[0], wanted)


def test_near_is_compared_with_near_and_far_with_far():
    results = take(itertools.cycle([NEAR] * 4 + [FAR] * 7))
    for sample in itertools.chain(*results.samples["mutex-2-0-0"].values()):
        assert sample["mops"] == sample["ended_at"] == sample["line_ns"]
    case, views = Case("mutex", 2), scores.by_distance(GROUPS["empty"], results)
    found = [(it.distance, it.rounds(case), it.value(case, "rlock")) for it in views]
    assert found == [("near", 1, NEAR), ("far", 3, FAR)]


def test_rounds_end_on_a_host_that_always_moves_or_never_does():
    [view] = scores.by_distance(GROUPS["empty"], take(itertools.cycle([NEAR, FAR])))
    assert view.distance == "" and view.rounds(Case("mutex", 2)) >= 3
    results = take(itertools.repeat(FAR), wanted=["near", "far"])
    assert [it.distance for it in scores.by_distance(GROUPS["empty"], results)] == ["far"]


def test_a_whole_run_shares_one_wait_for_the_other_distance(monkeypatch):
    naps, guard = [], Calm(1)
    monkeypatch.setattr(host.time, "sleep", naps.append)
    for _group in range(3):
        assert take(itertools.repeat(FAR), ["near", "far"], guard).samples
    assert sum(naps) == pytest.approx(1, abs=0.1)


def test_a_summary_leaves_out_a_distance_with_few_rounds():
    results = take(itertools.cycle([NEAR] * 4 + [FAR] * 7))
    assert [it.distance for it in scores.well_measured(GROUPS["empty"], results)] == ["far"]


@pytest.mark.parametrize(
    ("case", "figures", "shown"),
    [
        ("hash-4-0-200ns", dict(rlock=89, glibc=1, tbb=100), "**0.89**"),
        ("hash-4-0-200ns", dict(rlock=2, glibc=1, mcs=9), "2.00"),
        ("victim-2-100us-0", dict(rlock=20, glibc=30, std=40), "1.50"),
        ("pool-5-3us-15us", dict(rlock=20, glibc=10), "**0.50**"),
    ],
)
def test_above_one_is_better_than_the_best_peer_for_every_metric(case, figures, shown):
    case = cases.parse_name(case)
    view = scores.Scores(GROUPS[case.group], Results({case.name: samples(**figures)}))
    assert tables.advantage_text(view, case, "rlock") == shown


def test_a_score_is_a_geometric_mean_without_the_unthreaded_case():
    rows = {
        "mutex-2-0-0": samples(rlock=8, glibc=1, tbb=2),
        "mutex-3-0-0": samples(rlock=4, glibc=4, tbb=3),
        "unthreaded-1-0-0": samples(rlock=99, glibc=1),
    }
    view = scores.Scores(GROUPS["empty"], Results(rows))
    assert (view.score("rlock"), view.best_single_peer()) == (pytest.approx(2), "tbb")


@pytest.mark.parametrize(("last", "shown"), [(99, "**0.99**"), (101, " 0.99 ")])
def test_a_small_loss_is_marked_where_its_interval_excludes_one(last, shown):
    rates = {"glibc": [100] * 6, "rlock": [99] * 5 + [last]}
    row = {lock: [{"mops": it, "cores": 1.5} for it in rates[lock]] for lock in rates}
    main = tables.of_group(GROUPS["work"], Results({"hash-4-0-200ns": row}))[1]
    assert shown in main and "99.0 (1.5)" in main


def printing(glibc, rlock, **fields):
    script = f'[ "$RLOCK_DISABLE" ] && echo {glibc} || echo {rlock}'
    return clients.Program(["sh", "-c", script], r"(\d+)", **fields)


@pytest.mark.parametrize(
    ("program", "rounds", "row"),
    [
        (printing(4000, 5000), 6, r"4\.00 .* 1\.25 .* faster"),
        (printing(4, 5, ops=8000), 6, r"2\.00 .* 0\.80 .* slower"),
        (printing(4000, 4040), 6, r"4\.00 .* 1\.01 .* same"),
        (printing(4000, 5000), 1, r"4\.00 .* 1\.25 .* no clear change"),
    ],
)
def test_a_programs_row_has_the_verdict_of_rlock_compare(program, rounds, row):
    results = Results({"it": {"preload": programs.compare(program, locks.OURS["preload"], rounds)}})
    assert re.search(row, programs.tables(results)[0])


def test_a_program_with_a_wrong_result_gives_no_figure():
    program = printing(4, 5, verify="grep 4")
    with pytest.raises(process.RunError, match="on rlock failed: --verify"):
        programs.compare(program, locks.OURS["preload"], 1)
    assert program.rate_once(lambda command: "4") == 4
    with pytest.raises(process.RunError, match="status 1"):
        program.rate_once(lambda command: "5")


@pytest.mark.parametrize("name", ["memcached", "sqlite"])
def test_a_real_program_is_compared(name):
    done = bench("programs", "--only", name, *QUICK)
    if "**MISSING**" in done.stdout:
        pytest.skip(f"{name} is not installed")
    assert done.returncode == 0 and re.search(rf"{name} +\| +\d.* preload", done.stdout)


def test_the_calibration_gives_the_model_the_measured_costs_and_marks_its_misses():
    """Far cores take 100 ns to move a line, and the 65 lines of this case move for every hold."""
    calibration.simulator.build()
    costs = dict.fromkeys(calibration.COSTS, 5) | {"line_ns": FAR}
    rate = 1e3 / (65 * FAR / 2)
    rows = {
        calibration.COSTS_ROW: {"costs": [costs]},
        "list64-2-0-500ns": samples(FAR, mcs=rate),
        "list64-2-0-400ns": samples(FAR, mcs=2 * rate),
    }
    counts, _, predictions, *_ = calibration.tables(Results(rows))
    assert "1 of 2" in counts
    assert ["400ns" in line for line in predictions.splitlines() if "**" in line] == [True]


def test_every_cost_of_the_calibration_is_measured():
    report = process.parse_report(process.run([build.costs()], 120))
    assert sorted(report) == sorted(calibration.COSTS)
    assert all(0 <= float(ns) < float("inf") for ns in report.values())


def test_a_run_saved_by_the_first_version_yields_tables_and_a_marked_chart(tmp_path):
    rows = {
        "mutex-2-0-0": samples(glibc=5, nsync=10, rlock=20, preload=15),
        "victim-2-100us-0": samples(glibc=40, rlock=1),
        "queue-2-0-0-busy": samples(glibc=10, rlock=5, preload=10),
    }
    sections = {"grid": {"samples": rows, "missing": {}, "failures": []}}
    file, picture = tmp_path / "run.json", tmp_path / "run.svg"
    file.write_text(json.dumps({"machine": "a <small> one", "steal": "", "sections": sections}))
    done = bench("--from", file, "--chart", picture)
    assert (done.returncode, done.stderr) == (0, "")
    assert "**0.50**" in done.stdout.partition("## crowded")[2]

    rows = {"mutex-2-0-0", "2.00×", "victim-2-100us-0", "40.00×", "queue-2-0-0-busy", "0.50×"}
    assert rows | {"a <small> one"} <= texts(picture.read_text())
    assert picture.read_text().count(f"fill: {chart.RED}") == 1


def test_a_run_prints_and_draws_the_same_as_its_saved_file(tmp_path):
    file, first, second = (tmp_path / name for name in ("run.json", "first.svg", "second.svg"))
    options = "--only mutex-[12]-0-0 --draws 0 --locks glibc,rlock,limit".split()
    done = bench("grid", *options, *QUICK, "--json", file, "--chart", first)
    assert done.returncode == 0 and "limit ×" in done.stdout and "mutex-2-0-0" in done.stdout
    assert bench("--from", file, "--chart", second).stdout == done.stdout
    assert first.read_text() == second.read_text()


@pytest.mark.parametrize("text", ["", "[]", '{"sections": {"grid": {"samples": 3}}}'])
def test_a_bad_saved_file_is_refused_and_the_old_chart_kept(tmp_path, text):
    file, picture = tmp_path / "run.json", tmp_path / "run.svg"
    file.write_text(text)
    picture.write_text("old")
    done = bench("--from", file, "--chart", picture)
    assert (done.returncode, picture.read_text()) == (1, "old")
    assert "was not written by --json" in done.stderr


def test_the_classic_tables_have_a_figure_for_every_lock():
    done = bench("classic", *QUICK, "--seconds", "0.01")
    assert done.returncode == 0, done.stdout
    assert (
        done.stdout.count("| `rlock` ") == 2 and " - |" not in done.stdout.partition("median w")[0]
    )


def whole_run():
    def report(rows):
        return Report(["the method", "a table"], Results(rows), {})

    figures = samples(FAR, glibc=7, nsync=7, rlock=77, preload=77)
    sections = {name: report({it.name: figures for it in GROUPS[name].cases}) for name in GROUPS}
    summary = {"speed_ratio": 0.75, "cpu_ratio": 1.33, "slower": 1}
    program = {"preload": [summary], "off": [{"kops": 4}], "--check": [{"kops": 1}]}
    rows = dict.fromkeys(publish.HEADLINE_PROGRAMS, program)
    sections |= {name: report(rows) for name in publish.SECTIONS[len(GROUPS) :]}
    return saved.Run("a machine", "", sections)


def test_only_a_whole_run_is_published():
    run = whole_run()
    publish.check_complete(run)
    del run.sections["longest"].results.samples["tail-16-2us-0"]
    with pytest.raises(process.RunError, match="lacks tail-16-2us-0"):
        publish.check_complete(run)


def test_publishing_fills_the_pages_and_saves_what_redraws_them(tmp_path):
    for folder in ("docs/reference", "docs/internals", "dev/bench/results"):
        (tmp_path / folder).mkdir(parents=True)
    page = "".join(f"<!-- bench: {name} -->\nstale\n<!-- end -->\n" for name in publish.BLOCKS)
    page = f"above\n{page}<!-- bench: simulated-summary -->\nkept\n<!-- end -->\nbelow\n"
    for name in pages.PAGES:
        (tmp_path / name).write_text(page)

    def published(run):
        publish.write(run, chart.draw(run), tmp_path)
        return [(tmp_path / name).read_text() for name in ("README.md", publish.CHART)]

    text, picture = published(whole_run())
    assert text.startswith("above") and text.endswith("below\n") and "stale" not in text
    assert "11.00" in text and "**0.091**" in text and "4.00 (4.00-4.00)" in text and "kept" in text
    assert "0.75× |    1.33× | slower" in text
    assert {"a machine", "git-grep", "0.75×", "1.33×"} <= texts(picture)
    assert "## longest" in (tmp_path / publish.RESULTS).read_text()
    assert published(saved.load([tmp_path / publish.SAMPLES])) == [text, picture]


def test_measuring_needs_no_package():
    command = [sys.executable, "-S", "-m", "dev.bench", "--case", "mutex:1:0:0", "--locks", "glibc"]
    done = run_unchecked([*command, *QUICK], cwd=ROOT)
    assert done.returncode == 0, done.stderr
    done = run_unchecked([*command, "--chart", "a.svg"], cwd=ROOT)
    assert done.returncode == 2 and "need matplotlib" in done.stderr


def test_the_pages_have_every_block_filled_and_no_other():
    texts = [(ROOT / page).read_text() for page in pages.PAGES]
    found = {it[2]: it[0] for text in texts for it in pages.BLOCK.finditer(text)}
    assert {name for name in found if not name.startswith("simulated-")} == set(publish.BLOCKS)
    assert [name for name, text in found.items() if text.count("\n") < 4] == []
