"""The profile of waits for anything but a lock, and of sleep that was not recorded."""

import re
from pathlib import Path

import pytest
from diagnosed import functions, marked, place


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
        assert place(found[kind]["stack"]) == marked("waits.c", kind)
        assert place(found[kind]["wakers"][0]["stack"]) == marked("waits.c", waker)
    assert place(found["join"]["stack"]) == marked("waits.c", "join")
    assert place(found["retake"]["wakers"][0]["stack"]) == marked("waits.c", "signaller_locks")
    assert [it["waits"] for it in found.values()] == [1] * 6
    assert all(it["wait_ns"] > 10e6 for it in found.values())
    assert f"woken by   waker ({marked('waits.c', 'signal')})" in outcome.text


def test_a_lock_made_of_a_cond_ranks_above_an_idle_pool(program, diagnose):
    outcome = diagnose("--profile", program("waits"), "monitor_and_pool")
    row, pool = [it for it in outcome.report["profile"]["other_waits"] if it["kind"] == "cond"]
    assert (row["name"], row["contended"]) == ("row_cond", True)
    assert (pool["name"], pool["contended"]) == ("work_cond", False)
    assert pool["wait_ns"] > row["wait_ns"]
    order = ["hold each other up", "cond row_cond", "not contention", "cond work_cond"]
    assert sorted(order, key=outcome.text.index) == order


@pytest.mark.skipif(not Path("/proc/self/syscall").exists(), reason="/proc shows no system calls")
def test_sleep_that_was_not_recorded_is_named(program, diagnose):
    outcome = diagnose("--profile", program("waits"), "own_futex")
    asleep = outcome.report["profile"]["asleep"]
    rest = {it["cause"]: it for it in asleep["rest"]}
    for part in (asleep["recorded_ns"], rest["futex"]["asleep_ns"], rest["timer"]["asleep_ns"]):
        assert part / asleep["asleep_ns"] == pytest.approx(1 / 3, abs=0.15)
    assert "own_futex_user" in functions(rest["futex"]["stack"])
    assert "not covered" in outcome.text
    assert re.search(r"futexes that rlock does not see\n +\d+% at own_futex_user", outcome.text)
