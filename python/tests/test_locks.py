"""The locks, the semaphores, and what is built on them."""

import os
import queue
import threading
import time

import pytest
import rlock
from support import (
    EXCLUSIVE,
    LOCKS,
    TIMEOUT,
    Task,
    can_take,
    hold_elsewhere,
    signalled,
    together,
    until,
    until_main_blocks,
    when_main_blocks,
)


@pytest.mark.parametrize("kind", EXCLUSIVE)
def test_no_update_is_lost_under_a_lock(kind, eager_switches):
    lock, total = EXCLUSIVE[kind](), [0]

    def work():
        for turn in range(1500):
            while not lock.acquire(timeout=(1e-5, TIMEOUT)[turn % 2]):
                pass
            seen = total[0]
            if turn % 7 == 0:
                time.sleep(1e-6)
            total[0] = seen + 1
            lock.release()

    tasks = [Task(work) for _ in range(3)]
    work()
    for task in tasks:
        task.result()
    assert total == [6000]


@pytest.mark.parametrize("kind", LOCKS)
def test_releasing_a_free_lock_raises_and_changes_nothing(kind):
    lock = LOCKS[kind]()
    with pytest.raises(RuntimeError, match="release"):
        lock.release()
    with pytest.raises(RuntimeError, match="release"), lock:
        lock.release()
    with lock:
        assert lock.locked()
        assert not Task(lock.acquire, False).result()
    assert not lock.locked()


@pytest.mark.parametrize("kind", ["Lock", "RLock", "SpinLock", "TicketLock"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_child_of_a_fork_can_reset_a_lock_that_had_waiters(kind):
    lock = LOCKS[kind]()
    let_go = hold_elsewhere(lock)
    waiter = Task(lambda: lock.acquire() and lock.release())
    assert waiter.is_blocked()
    if (child := os.fork()) == 0:
        lock._at_fork_reinit()
        os._exit(sum(not lock.acquire(timeout=1) or bool(lock.release()) for _ in range(3)))
    assert os.waitpid(child, 0)[1] == 0
    let_go()
    waiter.result()


def test_a_ticket_lock_keeps_its_order_past_signal_checks_and_time_outs():
    lock, order, tasks = rlock.TicketLock(), [], []
    let_go = hold_elsewhere(lock)

    def take(who, timeout=-1):
        if lock.acquire(timeout=timeout):
            order.append(who)
            lock.release()

    def queue_up(*entries):
        for entry in entries:
            tasks.append(Task(take, *entry))
            tasks[-1].is_blocked()

    def later():
        queue_up(("quitter", 0.2), ("third",))
        tasks[1].result()
        let_go()

    queue_up(("first",))
    helper = when_main_blocks(later)
    take("main")
    for task in [helper, *tasks]:
        task.result()
    assert order == ["first", "main", "third"]
    assert not lock.locked()


def test_a_ticket_lock_survives_thousands_of_time_outs_in_one_hold():
    lock = rlock.TicketLock()
    lock.acquire()
    assert not any(lock.acquire(timeout=1e-9) for _ in range(4200))
    waiter = Task(lock.acquire)
    assert waiter.is_blocked()
    lock.release()
    assert waiter.result()
    lock.release()
    assert not lock.locked()


def test_readers_share_and_a_writer_excludes(eager_switches):
    rw, pair = rlock.RWLock(), [0, 0]
    with rw.read():
        assert Task(lambda: rw.read().acquire(False) and not rw.read().release()).result()
        assert not rw.write().acquire(False)

    def work():
        for _ in range(500):
            with rw.write():
                pair[0] += 1
                time.sleep(1e-6)
                pair[1] += 1
            with rw.read():
                assert pair[0] == pair[1]

    together(4, work)
    assert pair == [2000, 2000]


@pytest.mark.parametrize("prefer_writers", [False, True])
def test_a_new_reader_passes_a_waiting_writer_only_by_default(prefer_writers):
    rw = rlock.RWLock(prefer_writers=prefer_writers)
    with rw.read():
        writer = Task(rw.write().acquire)
        assert writer.is_blocked()
        if prefer_writers:
            until(lambda: not rw.read().acquire(False) or rw.read().release())
        else:
            with rw.read():
                assert writer.is_alive()
    assert writer.result()


def test_readers_proceed_when_the_writer_before_them_times_out():
    rw = rlock.RWLock(prefer_writers=True)
    with rw.read():
        writer = Task(rw.write().acquire, True, 0.2)
        until(lambda: not (writer.is_alive() and can_take(rw.read())))
        assert Task(rw.read().acquire).result()
        assert not writer.result()


def test_one_side_of_an_rwlock_cannot_release_the_other():
    rw = rlock.RWLock()
    for held, other in [(rw.read(), rw.write()), (rw.write(), rw.read())]:
        with held:
            with pytest.raises(RuntimeError, match="not held"):
                other.release()
            assert (held.locked(), other.locked()) == (True, False)


@pytest.mark.parametrize("make_condition", [rlock.Condition, threading.Condition])
@pytest.mark.parametrize("make_lock", [rlock.Lock, rlock.RLock, rlock.TicketLock, threading.Lock])
def test_a_queue_runs_on_any_mix_of_conditions_and_locks(make_condition, make_lock, eager_switches):
    items = queue.Queue(2)
    items.mutex = make_lock()
    items.not_empty, items.not_full = make_condition(items.mutex), make_condition(items.mutex)
    producers = [Task(lambda: [items.put(n) for n in range(300)]) for _ in range(3)]
    totals = together(3, lambda: sum(items.get() for _ in range(300)))
    assert sum(totals) == 3 * sum(range(300))
    for task in producers:
        task.result()


@pytest.mark.parametrize("make_condition", [rlock.Condition, threading.Condition])
@pytest.mark.parametrize("make_lock", [rlock.RLock, threading.RLock])
def test_a_wait_gives_up_and_restores_every_level_of_an_rlock(make_condition, make_lock):
    condition = make_condition(make_lock())

    def notify():
        with condition:
            condition.notify()

    with condition, condition:
        task = Task(notify)
        assert condition.wait(TIMEOUT)
    task.result()
    assert not condition._is_owned()


def _waiters(condition):
    return int(repr(condition).rpartition(" ")[2].rstrip(")>"))


def _wait_behind_the_main_thread(condition):
    until(lambda: _waiters(condition) == 1)
    with condition:
        return condition.wait(TIMEOUT)


def test_the_main_thread_keeps_its_place_in_a_condition():
    condition = rlock.Condition()
    second = Task(_wait_behind_the_main_thread, condition)

    def notify_once():
        until(lambda: _waiters(condition) == 2)
        until_main_blocks()
        with condition:
            condition.notify()

    Task(notify_once)
    with condition:
        assert condition.wait(TIMEOUT)
        assert _waiters(condition) == 1
        condition.notify(2**62)
    assert second.result()


def test_an_interrupted_waiter_passes_its_notification_on():
    condition = rlock.Condition()
    second = Task(_wait_behind_the_main_thread, condition)

    def notify_and_interrupt():
        until(lambda: _waiters(condition) == 2)
        with condition:
            condition.notify()
        raise KeyboardInterrupt

    with condition, pytest.raises(KeyboardInterrupt), signalled(notify_and_interrupt):
        condition.wait()
    assert second.result()


def test_a_condition_refuses_what_is_not_a_lock():
    with pytest.raises(TypeError, match="acquire"):
        rlock.Condition(3)


def test_a_refused_semaphore_release_changes_nothing():
    bounded, huge = rlock.BoundedSemaphore(2), rlock.Semaphore(2**63 - 1)
    bounded.acquire()
    for count in (2, 0, -1):
        with pytest.raises(ValueError):
            bounded.release(count)
    with pytest.raises(OverflowError):
        huge.release()
    assert (bounded._value, huge._value) == (1, 2**63 - 1)


def test_a_pulse_in_a_signal_handler_releases_the_waiter():
    event, group = rlock.Event(), rlock.WaitGroup()
    with signalled(lambda: (event.set(), event.clear())):
        assert event.wait(TIMEOUT)
    group.add()
    with signalled(lambda: (group.done(), group.add())):
        assert group.wait(TIMEOUT)
    assert not event.wait(0) and not group.wait(0)


def test_a_wait_group_waits_for_every_task():
    group, finished = rlock.WaitGroup(), []
    assert group.wait()
    for round_ in range(1, 30):
        group.add(4)
        for _ in range(4):
            Task(lambda: (finished.append(1), group.done()))
        assert group.wait(TIMEOUT)
        assert len(finished) == 4 * round_


def test_a_refused_wait_group_change_changes_nothing():
    group = rlock.WaitGroup()
    with pytest.raises(ValueError, match="below zero"):
        group.done()
    group.add(2)
    for delta, error in [(-3, ValueError), (2**31, OverflowError), (1.0, TypeError)]:
        with pytest.raises(error):
            group.add(delta)
    assert group.count == 2


def test_a_barrier_numbers_each_round_once_with_more_threads_than_parties(eager_switches):
    rounds = rlock.AtomicInt()
    barrier, left = rlock.Barrier(3, rounds.add, TIMEOUT), rlock.AtomicInt(900)

    def work():
        return [barrier.wait() for _ in iter(lambda: left.add(-1) < 0, True)]

    assert sorted(sum(together(5, work), [])) == sorted([0, 1, 2] * 300)
    assert rounds.load() == 300


def test_an_interrupted_barrier_wait_frees_its_number():
    barrier, tasks = rlock.Barrier(3), []

    def join_and_interrupt():
        tasks.append(Task(barrier.wait))
        until(lambda: barrier.n_waiting == 2)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), signalled(join_and_interrupt):
        barrier.wait()
    assert (barrier.broken, barrier.n_waiting) == (False, 1)
    assert sorted([*together(2, barrier.wait), tasks[0].result()]) == [0, 1, 2]


@pytest.mark.parametrize("parties", [1, 3])
def test_every_party_counts_as_waiting_inside_the_action(parties):
    seen = []
    barrier = rlock.Barrier(parties, lambda: seen.append(barrier.n_waiting))
    for _ in range(2):
        together(parties, barrier.wait)
    assert (seen, barrier.n_waiting) == ([parties] * 2, 0)


def test_a_failing_action_breaks_the_barrier():
    barrier = rlock.Barrier(2, lambda: 1 / 0)
    other = Task(barrier.wait)
    until(lambda: barrier.n_waiting == 1)
    with pytest.raises(ZeroDivisionError):
        barrier.wait()
    with pytest.raises(threading.BrokenBarrierError):
        other.result()
    assert barrier.broken


@pytest.mark.parametrize("make", [rlock.Lock, rlock.FutexMutex, rlock.TicketLock])
def test_each_release_by_another_thread_lets_one_waiter_through(make):
    lock = make()
    lock.acquire()
    waiters = [Task(lambda: lock.acquire(timeout=TIMEOUT)) for _ in range(4)]
    assert all(waiter.is_blocked() for waiter in waiters)
    for _ in waiters:
        until(lock.locked)
        lock.release()
    assert [waiter.result() for waiter in waiters] == [True] * len(waiters)
