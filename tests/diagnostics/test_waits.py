"""The profile beyond waits for locks: other waits, holds, names, coverage and exports."""

import array
import json
import os
import re
import resource
import shutil
from pathlib import Path

import pytest
from diagnosed import SOURCES, functions, marked, place, rlock
from support import CC, STRICT, run


def line(mark: str) -> str:
    return marked("waits.c", mark)


def test_every_kind_of_wait_is_counted_with_its_waker_and_apart_from_locks(program, diagnose):
    outcome = diagnose("--profile", program("waits"), "every_kind")
    found = {it["kind"]: it for it in outcome.report["profile"]["other_waits"]}
    assert (outcome.locks, outcome.report["profile"]["waits"]) == ([], 0)
    wakers = {
        "cond": "signal",
        "semaphore": "post",
        "barrier": "last_to_arrive",
        "once": "runs_once",
    }
    for kind, waker in wakers.items():
        assert place(found[kind]["stack"]) == line(kind)
        assert place(found[kind]["wakers"][0]["stack"]) == line(waker)
    assert place(found["join"]["stack"]) == line("join")
    assert place(found["retake"]["wakers"][0]["stack"]) == line("signaller_locks")
    assert [it["waits"] for it in found.values()] == [1] * 6
    assert all(it["wait_ns"] > 10e6 for it in found.values())
    assert f"woken by   waker ({line('signal')})" in outcome.text


def test_a_lock_made_of_a_cond_ranks_above_an_idle_pool(program, diagnose):
    outcome = diagnose("--profile", program("waits"), "monitor_and_pool")
    row, pool = [it for it in outcome.report["profile"]["other_waits"] if it["kind"] == "cond"]
    assert (row["name"], row["contended"]) == ("row_cond", True)
    assert (pool["name"], pool["contended"]) == ("work_cond", False)
    assert pool["wait_ns"] > row["wait_ns"]
    order = ["hold each other up", "cond row_cond", "not contention", "cond work_cond"]
    assert sorted(order, key=outcome.text.index) == order


def test_sleep_that_was_not_recorded_is_named(program, diagnose):
    outcome = diagnose("--profile", program("waits"), "own_futex")
    asleep = outcome.report["profile"]["asleep"]
    rest = {it["cause"]: it for it in asleep["rest"]}
    if "unknown" in rest:
        pytest.skip("this kernel does not say what a thread is asleep in")
    for part in (asleep["recorded_ns"], rest["futex"]["asleep_ns"], rest["timer"]["asleep_ns"]):
        assert part / asleep["asleep_ns"] == pytest.approx(1 / 3, abs=0.15)
    assert "own_futex_user" in functions(rest["futex"]["stack"])
    assert "not covered" in outcome.text
    assert re.search(r"futexes that rlock does not see\n +\d+% at own_futex_user", outcome.text)


# The first are all timed, and the second sampled.
@pytest.mark.parametrize(("hold_us", "gap_us", "holds"), [(200, 600, 500), (3, 3, 40_000)])
def test_hold_times_match_the_programs_own(program, tmp_path, hold_us, gap_us, holds):
    words = [program("waits"), "known_holds", str(hold_us), str(gap_us), str(holds)]
    done = rlock("run", "--profile", "--json", tmp_path / "report", *words, text=False)
    *lengths, elapsed = array.array("q", done.stdout)
    [lock] = json.loads((tmp_path / "report").read_text())["profile"]["locks"]
    found, lengths = lock["holds"], sorted(lengths)
    assert found["holds"] == pytest.approx(holds, rel=0.15)
    assert found["median_ns"] == pytest.approx(lengths[holds // 2], rel=0.25)
    assert 0.75 * lengths[holds * 97 // 100] < found["p99_ns"] < 1.3 * lengths[-holds // 400]
    assert found["p99_ns"] <= found["longest_ns"] < 1.5 * lengths[-1]
    # A preempted hold that no thread waits for is counted only if it is a sample.
    least = sum(min(length, 8000 * hold_us) for length in lengths)
    assert 0.6 * least / elapsed < found["held_share"] < 1.25 * sum(lengths) / elapsed


def test_the_slow_reader_is_charged_and_not_the_quick_ones(program, diagnose):
    [lock] = diagnose("--profile", program("waits"), "slow_reader").locks
    holder = lock["holders"][0]
    assert place(holder["locked_at"]) == line("slow_reader")
    assert holder["wait_ns"] > 0.6 * lock["wait_ns"]
    assert lock["shared_holds"]["longest_ns"] > 40e6


def test_locks_from_one_wrapper_are_named_by_its_callers(program, diagnose):
    names = [lock["name"] for lock in diagnose("--profile", program("waits"), "wrapped", "-").locks]
    for number in (1, 2):
        assert f"first used in wrapped ({line(f'wrapped_{number}')})" in names
        assert any(it.endswith(f", from wrapped ({line(f'wrapped_{number + 2}')})") for it in names)


@pytest.mark.parametrize("has_pointers", [True, False])
def test_frame_pointers_serve_where_there_are_no_unwind_tables(diagnose, tmp_path, has_pointers):
    flags = ["-fno-asynchronous-unwind-tables", "-fno-unwind-tables"]
    flags.append("-fno-omit-frame-pointer" if has_pointers else "-fomit-frame-pointer")
    run([*CC, *STRICT, "-g", *flags, SOURCES / "contention.c", "-o", tmp_path / "program"])
    outcome = diagnose("--profile", tmp_path / "program", "hot")
    stack = functions(outcome.locks[0]["waiters"][0]["stack"])
    assert (outcome.status, stack[0], "worker" in stack) == (0, "slow_update", has_pointers)
    assert ("stacks stop short in program" in outcome.text) != has_pointers


@pytest.mark.parametrize("name", [b"caf\xe9", b"two\nlines"])
def test_odd_bytes_in_a_path_lose_no_symbols(program, diagnose, tmp_path, name):
    copy = shutil.copy(program("contention"), tmp_path / os.fsdecode(name))
    assert diagnose("--profile", copy, "ten_waiters").locks[0]["name"] == "hot_lock"


def test_names_in_any_script_print_as_text(program, diagnose):
    name = "\u0924\u093e\u0932\u0947 \u0e25\u0e47\u0e2d\u0e01 \u0644\u200c\u0647\u0627 e\u0301"
    assert name in diagnose("--profile", program("linked", "header_shared"), "named", name).text


def test_missing_symbols_are_named_and_fetched_if_debuginfod_is_set_up(program, diagnose, tmp_path):
    whole, stripped, client = program("contention"), tmp_path / "bare", tmp_path / "debuginfod-find"
    run(["strip", whole, "-o", stripped])
    found = re.search(r"Build ID: (\w+)", run(["readelf", "-n", whole]))
    if found is None:
        pytest.skip("this linker writes no build id")
    client.write_text(f'#!/bin/sh\n[ "$*" = "debuginfo {found[1]}" ] && echo "{whole}"\n')
    client.chmod(0o755)
    for urls in ("", f"file://{tmp_path}"):
        variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "DEBUGINFOD_URLS": urls}
        outcome = diagnose("--profile", stripped, "ten_waiters", env=os.environ | variables)
        assert (outcome.locks[0]["name"] == "hot_lock") == bool(urls)
        assert ("no debug symbols for bare" in outcome.text) != bool(urls)


def test_go_opens_the_pprof_file(program, diagnose, tmp_path):
    if shutil.which("go") is None:
        pytest.skip("go is not installed")
    [lock] = diagnose("--profile --pprof run.pb.gz", program("contention"), "ten_waiters").locks
    assert rlock("report", "report.json", "--pprof", "again.pb.gz", cwd=tmp_path).returncode == 0
    for name in ("run.pb.gz", "again.pb.gz"):
        top = run(
            ["go", "tool", "pprof", "-top", "-lines", "-unit=ns", name], cwd=tmp_path, timeout=300
        )
        assert f"of {lock['wait_ns']}ns total" in top
        assert (
            top.split("cum%\n")[1].splitlines()[0].count(marked("contention.c", "long_hold")) == 1
        )


def events_in(path: Path, title: str) -> list[dict]:
    return [it for it in json.loads(path.read_text())["traceEvents"] if it["name"] == title]


def test_the_trace_has_the_hold_and_each_wait_for_it(program, diagnose, tmp_path):
    [lock] = diagnose("--profile --trace trace", program("contention"), "ten_waiters").locks
    waits = events_in(tmp_path / "trace", "wait for hot_lock")
    begin, end = events_in(tmp_path / "trace", "hold hot_lock")[:2]
    assert len({wait["tid"] for wait in waits}) == 10
    assert sum(wait["dur"] for wait in waits) * 1e3 == pytest.approx(lock["wait_ns"], rel=0.01)
    assert marked("contention.c", "long_hold") in begin["args"]["at"]
    assert (begin["ph"], end["ph"], begin["id2"]) == ("b", "e", end["id2"])
    assert all(wait["ts"] < end["ts"] < wait["ts"] + wait["dur"] for wait in waits)


def test_the_trace_keeps_only_the_latest_events(program, tmp_path):
    words = [program("waits"), "known_holds", "20", "0", "40000"]
    rlock("run", "--profile", "--trace", tmp_path / "trace", *words, text=False)
    assert json.loads((tmp_path / "trace").read_text())["otherData"]["earlier_events_dropped"]
    assert len(events_in(tmp_path / "trace", "hold first_lock")) == 2 * 32_768


@pytest.mark.parametrize("beside", ["lock_count", "instances", "locked_at"])
def test_an_unknown_field_costs_no_memory(program, diagnose, tmp_path, beside):
    diagnose("--profile", program("contention"), "ten_waiters")
    saved = tmp_path / "report.json"
    field = f'"later": [{"0," * 8_000_000}0], "{beside}"'
    saved.write_text(saved.read_text().replace(f'"{beside}"', field, 1))
    limit = 128 << 20
    done = rlock(
        "report", saved, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    )
    assert (done.returncode, "1. hot_lock" in done.stdout) == (0, True)
