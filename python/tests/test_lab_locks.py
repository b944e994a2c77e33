"""The verdict on each class in lab.locks. `make spin` checks the same verdicts against Spin."""

import inspect
import time

import pytest
from rlock import lab
from rlock.lab import locks
from support import together

FAIR, UNFAIR = (None, False), (None, True)
TWO_HOLDERS, HANGS = ("exclusion", None), ("deadlock", None)

# With two threads: under sequential consistency, and with store buffers.
VERDICTS = {
    "Flag": (TWO_HOLDERS, TWO_HOLDERS),
    "TwoFlags": (HANGS, TWO_HOLDERS),
    "Dekker": (FAIR, TWO_HOLDERS),
    "FencedDekker": (FAIR, FAIR),
    "Peterson": (FAIR, TWO_HOLDERS),
    "FencedPeterson": (FAIR, FAIR),
    "TestAndSet": (UNFAIR, UNFAIR),
    "TestAndTestAndSet": (UNFAIR, UNFAIR),
    "CompareAndSwap": (UNFAIR, UNFAIR),
    "LoadLinked": (UNFAIR, UNFAIR),
    "Yield": (UNFAIR, UNFAIR),
    "RacyTicket": (TWO_HOLDERS, TWO_HOLDERS),
    "Ticket": (FAIR, FAIR),
    "HastyMCS": (HANGS, HANGS),
    "MCS": (FAIR, FAIR),
    "QueueWithoutSetpark": (HANGS, HANGS),
    "Queue": (UNFAIR, UNFAIR),
    "FutexNaive": (UNFAIR, UNFAIR),
    "ForgetfulFutex": (UNFAIR, UNFAIR),
    "Futex3State": (UNFAIR, UNFAIR),
    "FutexCount": (UNFAIR, UNFAIR),
    "TwoPhase": (UNFAIR, UNFAIR),
    "QueueSemaphore": (UNFAIR, UNFAIR),
    "Go": (UNFAIR, UNFAIR),
}
# The classes whose point shows only with three threads: the permits, and the verdict.
WITH_THREE = {
    "ForgetfulFutex": (1, HANGS),
    "Futex3State": (1, UNFAIR),
    "RacySemaphore": (2, TWO_HOLDERS),
    "SpinSemaphore": (2, UNFAIR),
}


def verdict(name, **options):
    result = lab.explore(getattr(locks, name), **options)
    return result.problem, None if result.problem else result.can_starve


def test_every_lock_has_a_verdict():
    classes = inspect.getmembers(locks, inspect.isclass)
    assert {name for name, it in classes if hasattr(it, "acquire")} == {*VERDICTS, *WITH_THREE}


@pytest.mark.parametrize("name", VERDICTS)
def test_the_verdicts_with_two_threads(name):
    assert (verdict(name), verdict(name, memory="tso")) == VERDICTS[name]


@pytest.mark.parametrize("name", WITH_THREE)
def test_the_verdicts_with_three_threads(name):
    permits, expected = WITH_THREE[name]
    for memory in ("sc", "tso"):
        assert verdict(name, threads=3, permits=permits, memory=memory) == expected


def test_go_hands_the_lock_to_a_waiter_that_woke_to_find_it_taken():
    states = {
        int(change.new)
        for seed in range(10)
        for step in lab.run(locks.Go, threads=3, rounds=5, seed=seed).trace
        for change in step.changes
        if change.name == "state"
    }
    assert any(state & (locks.Go.STARVING | locks.Go.HELD) == locks.Go.STARVING for state in states)


class SleepsOnlyOnce(locks.FutexNaive):
    def acquire(self):
        if self.word.swap(1):
            self.word.wait(1)


def test_a_fault_that_needs_more_rounds_is_not_called_a_pass():
    result = lab.explore(SleepsOnlyOnce)
    assert result.message.startswith("The lock is wrong, but it takes rounds=2 to show it.")
    assert lab.explore(SleepsOnlyOnce, rounds=2).problem == "exclusion"


def test_a_method_without_self_is_told_so():
    with pytest.raises(TypeError, match="needs `self`"):
        lab.explore(type("Mine", (locks.Flag,), {"release": lambda: None}))


class Job:
    def __init__(self):
        self.group, self.result = locks.WaitGroup(1), None


def work(job):
    job.result = 42
    job.group.done()


def collect(job):
    job.group.wait()
    assert job.result == 42


@pytest.mark.parametrize("memory", ["sc", "tso"])
def test_a_wait_group_lets_every_waiter_go_once_the_work_is_done(memory):
    assert lab.explore([work, collect, collect], setup=Job, memory=memory).problem is None


def test_a_wait_group_waits_for_work_that_is_not_done_and_refuses_too_much():
    assert lab.explore([collect], setup=Job).problem == "deadlock"
    assert "below zero" in str(lab.explore([work, work], setup=Job).error)


def test_a_futex_lock_runs_on_real_threads_too():
    lock, inside = locks.Futex3State(), []

    def enter():
        for _ in range(50):
            lock.acquire()
            inside.append(1)
            time.sleep(0)
            assert inside == [1]
            inside.pop()
            lock.release()

    together(3, enter)
