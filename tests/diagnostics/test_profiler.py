"""`rlock run --profile`."""

import os

import pytest
from commands import run
from diagnosed import MEMORY_LIMIT_KIB, functions, marked, place


@pytest.mark.parametrize("way", ["preloaded", "shared", "static", "fully_static"])
def test_the_hot_lock_is_first_with_its_holders_line(program, diagnose, way):
    outcome = diagnose("--profile", program("contention", way), "hot")
    first, line = outcome.locks[0], marked("contention.c", "hot")
    assert (outcome.status, first["name"], first["named_by"]) == (0, "hot_lock", "symbol")
    assert place(first["holders"][0]["locked_at"]) == place(first["waiters"][0]["stack"]) == line
    # The program's own times have more in them than the waits, if it loses the CPU around one.
    unpreempted_ns, all_ns = map(int, outcome.output.split())
    assert 0.8 * unpreempted_ns < first["wait_ns"] < 1.05 * all_ns
    assert first["wait_ns"] > first["longest_wait_ns"] >= first["wait_ns"] / first["waits"]
    screen = "\n".join(outcome.text.splitlines()[:11])
    assert "1. hot_lock (mutex)" in screen
    assert f"held from  slow_update ({line})" in screen
    assert f"in worker ({marked('contention.c', 'worker')})" in screen


def test_one_long_hold_is_charged_with_all_ten_waits(program, diagnose):
    [lock] = diagnose("--profile", program("contention"), "ten_waiters").locks
    holder = lock["holders"][0]
    assert place(holder["locked_at"]) == marked("contention.c", "long_hold")
    assert holder["waits"] == lock["waits"] == 10
    assert 0.95 * 10 * 200e6 < holder["wait_ns"] <= lock["wait_ns"]  # the hold lasts 200 ms
    assert place(lock["waiters"][0]["stack"]) == marked("contention.c", "visit")


def test_a_lock_on_the_heap_is_named_by_its_first_use(program, diagnose):
    [lock] = diagnose("--profile", program("contention"), "on_the_heap").locks
    assert lock["name"] == f"first used in on_the_heap ({marked('contention.c', 'made')})"


@pytest.mark.parametrize(
    ("scenario", "name", "mark"),
    [("reader_blocks_writer", "table_lock", "read"), ("robust", "hot_lock", "long_hold")],
)
def test_rwlocks_and_libcs_mutexes_are_profiled(program, diagnose, scenario, name, mark):
    [lock] = diagnose("--profile", program("contention"), scenario).locks
    assert lock["name"] == name
    assert place(lock["holders"][0]["locked_at"]) == marked("contention.c", mark)


def test_callers_at_one_depth_are_told_apart(program, diagnose):
    [lock] = diagnose("--profile", program("contention"), "two_callers").locks
    line = marked("contention.c", "long_hold")
    holders = [it for it in lock["holders"] if it["locked_at"] and place(it["locked_at"]) == line]
    waits = {functions(it["unlocked_at"])[1]: it["waits"] for it in holders}
    assert waits == {"first_caller": 1, "second_caller": 2}


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="a spin needs two CPUs to succeed")
def test_short_waits_are_all_timed_and_shared_out_by_samples(program, diagnose):
    outcome = diagnose("--profile", program("short_waits"))
    [lock], [longer_ns, shorter_ns, preempted_ns] = outcome.locks, map(int, outcome.output.split())
    all_ns = longer_ns + shorter_ns
    assert 3600 <= lock["waits"] <= 4000
    for part in ("waits", "wait_ns"):
        assert sum(waiter[part] for waiter in lock["waiters"]) == lock[part]
    # A preemption may fall inside or outside what rlock times, so its length is a margin of error.
    assert 0.8 * (all_ns - preempted_ns) < lock["wait_ns"] < 1.2 * all_ns
    expected = pytest.approx(longer_ns / all_ns, abs=0.2 + 2 * preempted_ns / all_ns)
    for side, stack, name in [("waiters", "stack", "wait"), ("holders", "unlocked_at", "hold")]:
        longer = [it for it in lock[side] if f"{name}_longer" in functions(it[stack])]
        assert sum(it["wait_ns"] for it in longer) / lock["wait_ns"] == expected
        assert sum(it["waits"] for it in longer) / lock["waits"] == pytest.approx(0.5, abs=0.15)


def test_a_cond_wait_is_not_contention(program, diagnose):
    outcome = diagnose("--profile --check", program("contention"), "cond_wait")
    assert (outcome.locks, outcome.findings) == ([], [])


@pytest.mark.parametrize(
    ("end", "status", "waits"),
    [("fork", 0, 2), ("exec", 3, 2), ("_exit", 3, 1), ("11", -11, 1), ("9", -9, 1)],
)
def test_the_report_survives_the_programs_end(program, diagnose, end, status, waits):
    outcome = diagnose("--profile", program("contention"), "then", end)
    [lock] = outcome.locks
    assert (outcome.status, lock["name"], lock["waits"]) == (status, "hot_lock", waits)
    assert place(lock["holders"][0]["locked_at"]) == marked("contention.c", "long_hold")


def test_a_wait_that_never_ends_is_counted_and_charged(program, diagnose):
    [lock] = diagnose("--profile", program("contention"), "killed_while_holding").locks
    [holder] = lock["holders"]
    assert lock["waits"] == lock["unfinished_waits"] == 1
    assert holder["wait_ns"] == lock["wait_ns"] > 100e6
    assert place(holder["locked_at"]) == marked("contention.c", "forever")


def test_the_wait_of_a_process_that_died_earlier_is_kept(program, diagnose):
    [lock] = diagnose("--profile", program("contention"), "then", "outlive").locks
    assert (lock["waits"], lock["unfinished_waits"]) == (2, 1)


def test_a_stripped_binary_gives_module_and_offset(program, diagnose):
    stripped, whole = program("contention", "stripped"), program("contention")
    [lock] = diagnose("--profile", stripped, "ten_waiters").locks
    [symbol] = [line for line in run(["nm", whole]).splitlines() if line.endswith(" hot_lock")]
    assert lock["name"] == f"{stripped.name}+{int(symbol.split()[0], 16):#x}"
    [frame] = lock["holders"][0]["locked_at"]
    assert (frame["module"], frame["function"]) == (str(stripped.resolve()), None)
    line = run(["addr2line", "-e", whole, hex(frame["offset"])])
    assert marked("contention.c", "long_hold") in line


def test_a_million_locks_take_bounded_memory_and_the_rest_is_counted(program, diagnose):
    outcome = diagnose("--profile --check", program("contention"), "many_locks", "1000000")
    dropped = outcome.report["dropped"]
    assert 0 < int(outcome.output) < MEMORY_LIMIT_KIB
    assert dropped["waits"] > 0
    assert dropped["waits"] + outcome.report["profile"]["waits"] == 100_000
    assert dropped["orders"] > 1_000_000 - 524_288  # the limit in docs/reference/checker.md
    assert not outcome.report["check"]["complete"]
    assert f"dropped for lack of room: {dropped['waits']} waits" in outcome.text
