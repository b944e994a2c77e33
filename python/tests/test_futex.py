"""AtomicInt's wait and wake. test_waiting.py has what they share with every other wait."""

import time

import pytest
import rlock
from support import TIMEOUT, Task, interrupt, signalled, together, when_main_blocks


def sleeper(futex, expected=0):
    task = Task(futex.wait, expected)
    assert task.is_blocked()
    return task


@pytest.mark.parametrize("value", [1, 2**32, -(2**63)])
def test_a_wait_compares_all_64_bits(value):
    futex = rlock.AtomicInt(value)
    assert futex.wait(0, TIMEOUT) is True
    assert futex.wait(value, 0) is futex.wait(expected=value, timeout=0.001) is False


def test_a_wake_counts_its_waiters_and_takes_the_oldest_first():
    futex = rlock.AtomicInt()
    assert futex.wake() == futex.wake_all() == 0
    first, second, third, fourth = (sleeper(futex) for _ in range(4))
    futex.store(1)
    assert futex.wake(0) == 0 and first.is_blocked()
    assert futex.wake() == 1 and first.result()
    assert futex.wake(2) == 2 and second.result() and third.result()
    assert fourth.is_blocked()
    assert (futex.wake(5), futex.wake_all()) == (1, 0) and fourth.result()


def test_each_wake_that_was_counted_ends_one_wait_however_the_time_outs_fall(eager_switches):
    futex = rlock.AtomicInt()
    waiters = [Task(lambda: sum(futex.wait(0, 1e-5) for _ in range(200))) for _ in range(3)]
    woken = 0
    while any(waiter.is_alive() for waiter in waiters):
        woken += futex.wake()
        time.sleep(0)
    assert sum(waiter.result() for waiter in waiters) == woken


def test_an_interrupted_waiter_passes_its_wake_on():
    futex, others = rlock.AtomicInt(), []

    def handler():
        others.append(sleeper(futex))
        assert futex.wake() == 1
        interrupt()

    with pytest.raises(KeyboardInterrupt), signalled(handler):
        futex.wait(0)
    assert others[0].result()


def test_a_signal_handler_that_waits_gets_the_wake_and_not_the_wait_beneath_it():
    futex, woken = rlock.AtomicInt(), []

    def handler():
        waker = when_main_blocks(futex.wake)
        woken.extend([futex.wait(0, TIMEOUT), waker.result()])

    with signalled(handler):
        assert futex.wait(0, TIMEOUT)
    assert woken == [True, 1]


def test_a_mutex_on_the_futex_loses_no_wake_and_no_update(eager_switches):
    state, total = rlock.AtomicInt(), [0]

    def work():
        for turn in range(1000):
            if state.compare_exchange(0, 1):
                while state.swap(2):
                    state.wait(2)
            seen = total[0]
            if turn % 10 == 0:
                time.sleep(0)
            total[0] = seen + 1
            if state.fetch_sub() != 1:
                state.store(0)
                state.wake()

    together(4, work)
    assert (total[0], state.load(), state.wake_all()) == (4000, 0, 0)


def test_threads_that_take_turns_lose_no_wake(eager_switches):
    turn, seats = rlock.AtomicInt(), rlock.AtomicInt()

    def play():
        for mine in range(seats.fetch_add(), 300, 3):
            while (seen := turn.load()) != mine:
                turn.wait(seen)
            turn.add()
            turn.wake_all()

    together(3, play)
    assert turn.load() == 300


def test_a_profile_shows_the_wait():
    with rlock.profile(quiet=True) as profile:
        rlock.AtomicInt().wait(0, 0.002)
    assert [wait["kind"] for wait in profile.data["profile"]["other_waits"]] == ["cond"]


def test_what_cannot_work_is_refused():
    futex, across = rlock.AtomicInt(), rlock.shared.AtomicInt()
    for call, error, cause in [
        (lambda: futex.wake(-1), ValueError, "negative"),
        (lambda: futex.wait(2**64), OverflowError, None),
        (lambda: futex.wait(None), TypeError, None),
        (futex.load_linked, RuntimeError, "only in lab"),
        (lambda: futex.store_conditional(1), RuntimeError, "compare_exchange"),
        (lambda: across.wait(0), TypeError, "another process"),
        (across.wake, TypeError, "another process"),
        (across.wake_all, TypeError, "another process"),
    ]:
        with pytest.raises(error, match=cause):
            call()
    assert futex.load() == 0
