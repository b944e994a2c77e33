"""`rlock bench`, as a user runs it. The figures that depend on speed are not judged."""

import csv
import functools
import io
import itertools
import json
import os
import pty
import re
import shlex
import signal
from pathlib import Path

import pytest
from commands import TIMEOUT, started, wait_until
from diagnosed import rlock
from paths import RLOCK, ROOT


def bench(arguments, **options):
    return rlock("bench", *shlex.split(arguments), **options)


def running(arguments, **options):
    return started([RLOCK, "bench", *shlex.split(arguments)], **options)


def rows(arguments):
    result = bench(f"--json {arguments}")
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)


def workers(process):
    tasks = Path(f"/proc/{process.pid}/task").iterdir()
    return [int(task.name) for task in tasks if int(task.name) != process.pid]


def test_list_agrees_in_every_format_and_with_the_docs():
    listed = rows("--list")
    names = [row["algorithm"] for row in listed]
    assert [line.split()[0] for line in bench("--list").stdout.splitlines()] == names
    as_csv = csv.DictReader(io.StringIO(bench("--list --csv").stdout))
    assert [row["summary"] for row in as_csv] == [row["summary"] for row in listed]
    assert [row["algorithm"] for row in listed if not row["sound"]] == ["flag"]
    page = (ROOT / "docs/reference/algorithms.md").read_text()
    assert [name for name in names if f"\n| `{name}` |" not in page] == []


def test_default_plan_runs_every_algorithm_and_no_sound_one_loses_updates():
    results = rows("--time 10ms")
    names = [row["algorithm"] for row in rows("--list")]
    assert [row["algorithm"] for row in results if row["threads"] == 1] == names
    assert len({row["threads"] for row in results}) == 3
    assert {row["threads"] for row in results if row["algorithm"] == "peterson"} <= {1, 2}
    assert [row for row in results if row["sound"] and row["lost_updates"]] == []


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="the race is rare on one CPU")
def test_flag_loses_updates():
    with running("-a flag -t 4 --time 3s --json") as process:
        # On a busy machine the scheduler may leave all the threads on one CPU.
        wait_until(lambda: len(workers(process)) == 4)
        for thread, cpu in zip(workers(process), itertools.cycle(os.sched_getaffinity(0))):
            os.sched_setaffinity(thread, [cpu])
        [row] = json.loads(process.communicate(timeout=TIMEOUT)[0])
    assert row["lost_updates"] > 0


def test_only_the_naive_futex_calls_the_kernel_without_contention():
    results = rows("-a futex-naive,futex-3state,rlock -t 1")
    assert [row["futex_calls_per_acquire"] for row in results] == [1, 0, None]


def test_spin_budget_decides_whether_two_phase_sleeps():
    def calls(spin):
        (row,) = rows(f"-a two-phase -t 2 --inside 20us --time 500ms --spin {spin}")
        return row["futex_calls_per_acquire"]

    assert calls("1s") == 0
    assert calls("0") > 0


def test_options_reach_the_result():
    (row,) = rows(
        "-a go -t 3 -w victim --time 0.3s --inside 2us --outside 1ms --spin 7ns --one-cpu"
    )
    asked = {"algorithm": "go", "threads": 3, "workload": "victim", "cpus": 1}
    asked |= {"inside_ns": 2000, "outside_ns": 1_000_000, "spin_ns": 7}
    assert {key: row[key] for key in asked} == asked
    assert row["seconds"] >= 0.3
    assert 0 < row["wait_p50_ns"] <= row["wait_p99_ns"] <= row["wait_p999_ns"] <= row["wait_max_ns"]
    assert row["cpus_used"] > 0
    assert row["context_switches"] > 0


def test_csv_has_the_documented_columns_of_json():
    arguments = "-a tas,rlock -t 1 --time 5ms"
    as_csv = list(csv.DictReader(io.StringIO(bench(f"--csv {arguments}").stdout)))
    assert [list(row) for row in as_csv] == [list(row) for row in rows(arguments)]
    assert (as_csv[1]["algorithm"], as_csv[1]["futex_calls_per_acquire"]) == ("rlock", "")
    page = (ROOT / "docs/reference/command.md").read_text()
    assert [column for column in as_csv[0] if f"`{column}`" not in page] == []


def test_work_can_be_swept_and_each_workload_has_its_table():
    arguments = "-a tas -t 1,2 --time 1ms --inside 10ns,2us"
    settings = [(row["inside_ns"], row["threads"]) for row in rows(arguments)]
    assert settings == [(10, 1), (10, 2), (2000, 1), (2000, 2)]
    tables = re.findall(
        r"Work: (\S+) inside.*\n\nalg.*\ntas +1 .*\ntas +2 ", bench(arguments).stdout
    )
    assert tables == ["10ns", "2.00us"]


def test_a_run_that_shares_its_cpu_says_that_the_machine_was_busy():
    pin = functools.partial(os.sched_setaffinity, 0, [min(os.sched_getaffinity(0))])
    spin = ["sh", "-c", "echo; while :; do :; done"]
    with started(spin, preexec_fn=pin) as rival:
        rival.stdout.readline()
        [row] = json.loads(bench("-a tas -t 1 --time 300ms --json", preexec_fn=pin).stdout)
        table = bench("-a tas -t 1 --time 300ms", preexec_fn=pin).stdout
    if row["busy"] is None:
        pytest.skip("/proc/stat has no idle time")
    assert row["busy"] and row["other_cpus"] > 0.1
    assert re.search(r"^tas .* busy\n(.*\n)+busy: the machine was busy in 1 of 1 runs", table, re.M)


def test_table_marks_flag_as_unsound():
    output = bench("-a flag,tas -t 1 --time 5ms").stdout
    assert re.search(r"^algorithm +threads +acquires/s .*\nflag\* +1 .*\ntas +1 ", output, re.M)
    assert "*: unsound" in output


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("-a tas,nope", "unknown algorithm 'nope'; choose from flag, dekker, peterson, tas"),
        ("-a ''", "unknown algorithm ''"),
        ("-a '\x1b[2J'", r"unknown algorithm '\u{1b}[2J'"),
        ("-t 1,0", "threads must be from 1 to 1024, not 0"),
        ("-t 1025", "threads must be from 1 to 1024"),
        ("-t -1", "invalid value '-1'"),
        ("-a tas,peterson -t 2,3", "peterson serves 2 threads at most, not 3"),
        ("-a dekker -t 3", "dekker serves 2 threads at most"),
        ("-w victim -t 1", "at least 2 threads"),
        ("-w nope", "choose from uniform, victim"),
        ("--time 0", "time must be from 1ms"),
        ("--time 5", "unit"),
        ("--time 100years", "time must be from 1ms"),
        ("--inside 2s", "inside can be 1s at most"),
        ("--json --csv", "cannot be used with"),
    ],
)
def test_bad_input_is_refused(arguments, complaint):
    result = bench(arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert complaint in result.stderr


@pytest.mark.parametrize(
    "arguments",
    ["-a ticket-spin,mcs -t 1024 --time 500ms", "-a queue,two-phase -t 200 --inside 1s --spin 1s"],
)
def test_a_run_ends_though_its_waiters_would_need_minutes(arguments):
    assert len(rows(f"{arguments} --one-cpu")) == 2


def test_one_cpu_keeps_every_thread_on_the_same_cpu():
    with running("-a queue -t 3 --one-cpu --time 1h") as process:
        wait_until(lambda: len(workers(process)) == 3)
        wait_until(lambda: len(set().union(*map(os.sched_getaffinity, workers(process)))) == 1)


@pytest.mark.parametrize("algorithm", ["ticket-spin", "sigmask"])
def test_ctrl_c_ends_a_run(algorithm):
    with running(f"-a {algorithm} -t 64 --time 1h --json") as process:
        wait_until(lambda: len(workers(process)) == 64)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=TIMEOUT)
    assert (process.returncode, json.loads(output)) == (-signal.SIGINT, [])
    assert "interrupted" in errors


def test_ctrl_c_keeps_the_complete_runs():
    with running(f"-a queue -t 1{',3' * 500} --json") as process:
        wait_until(lambda: len(workers(process)) == 3)
        process.send_signal(signal.SIGINT)
        output, _ = process.communicate(timeout=TIMEOUT)
    assert process.returncode == -signal.SIGINT
    assert json.loads(output)[0]["threads"] == 1


def test_an_ignored_sigint_stays_ignored():
    ignore = functools.partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    with running("-a tas -t 1 --time 500ms --json", preexec_fn=ignore) as process:
        wait_until(lambda: workers(process) or process.poll() is not None)
        process.send_signal(signal.SIGINT)
        output, _ = process.communicate(timeout=TIMEOUT)
    assert (process.returncode, len(json.loads(output))) == (0, 1)


def test_progress_bar_shows_on_a_terminal_and_stays_out_of_the_output():
    ours, theirs = pty.openpty()
    with open(ours, "rb", buffering=0) as screen, open(theirs, "wb") as terminal:
        os.set_blocking(ours, False)
        result = bench("-a tas -t 1 --json", stderr=terminal, env={"TERM": "xterm"})
        assert b"% tas, threads: 1" in screen.read(65536)
    assert len(json.loads(result.stdout)) == 1


def test_a_failed_write_is_reported():
    with open("/dev/full", "w") as full:
        result = bench("--list", stdout=full)
    assert result.returncode == 125
    assert "cannot write" in result.stderr
