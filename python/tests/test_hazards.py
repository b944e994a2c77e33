"""The ways in which C's locks fail, on Python's: forks, crowds, priorities and odd moments."""

import os
import random
import threading
import time

import pytest
import rlock
from support import (
    EXCLUSIVE,
    TIMEOUT,
    Task,
    hold_elsewhere,
    in_child,
    interrupt,
    is_asleep,
    output_of,
    signalled,
    ticking,
    together,
    until,
    until_main_blocks,
)
from waits import WAITS

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
# A spin lock neither sleeps nor bounds a wait.
SLEEPING = [kind for kind in EXCLUSIVE if kind != "SpinLock"]


def visit(lock):
    with lock:
        return True


def pin_to_one_cpu():
    """Pins this thread, and those that it starts."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def test_a_waiter_that_times_out_uses_up_no_notification():
    condition, woken, delays = rlock.Condition(), [], random.Random(1)

    def wait(timeout):
        with condition:
            if condition.wait(timeout):
                woken.append(timeout)

    def waiting():
        return int(repr(condition).rstrip(")>").rpartition(" ")[2])

    for _ in range(30):
        woken.clear()
        timed = Task(wait, 0.002)
        untimed = Task(wait, None)
        until(lambda timed=timed: timed.is_alive() + 1 == waiting())
        time.sleep(delays.uniform(0, 0.002))
        with condition:
            condition.notify()
        timed.result()
        until(lambda: woken)
        with condition:
            condition.notify_all()
        untimed.result()


@pytest.mark.parametrize("prefer_writers", [False, True])
def test_tries_and_time_outs_on_an_rwlock_leave_nobody_asleep(prefer_writers, eager_switches):
    rw, seeds, barrier = rlock.RWLock(prefer_writers=prefer_writers), [1, 2, 3, 4], rlock.Barrier(4)

    def work():
        chance = random.Random(seeds.pop())
        for _ in range(150):
            side = chance.choice([rw.read(), rw.write()])
            if side.acquire(*chance.choice([(), (False,), (True, 1e-4)])):
                time.sleep(1e-5)
                side.release()
            # With steady traffic, the next release would make up for a lost wake.
            barrier.wait(TIMEOUT)

    together(4, work)
    assert rw.write().acquire(False)


# libc's robust mutex has no order.
@pytest.mark.parametrize("kind", sorted(set(EXCLUSIVE) - {"SpinLock", "shared.Lock"}))
def test_a_thread_that_relocks_at_once_does_not_starve_another(kind):
    lock, turns = EXCLUSIVE[kind](), []

    def hog():
        # Such threads do not preempt each other on waking, so the waiter cannot get in by luck.
        pin_to_one_cpu()
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        with lock:
            waiter = Task(visit, lock)
            assert waiter.is_blocked()
            while waiter.is_alive() and len(turns) < 100:
                turns.append(time.sleep(0.002))
                lock.release()
                lock.acquire()
        return waiter.result()

    assert Task(hog).result() and len(turns) < 100


def test_a_semaphore_serves_the_main_thread_although_another_takes_it_again_at_once():
    source = """
        import os, threading, time, rlock
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        semaphore, turns, served = rlock.Semaphore(0), [], []

        def hog():
            while not served and len(turns) < 40:
                turns.append(time.sleep(0.027))
                semaphore.release()
                semaphore.acquire()
            semaphore.release()

        threading.Thread(target=hog).start()
        with semaphore:
            served.append(len(turns))
        print(*served)
    """
    assert int(output_of(source)) < 20


def test_a_thread_that_polls_a_semaphore_does_not_starve_a_waiter():
    source = """
        import os, threading, time, rlock
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        semaphore, turns, served = rlock.Semaphore(0), [], []

        def hog():
            while not served and len(turns) < 40:
                time.sleep(0.005)
                poller = threading.Thread(target=poll)
                poller.start()
                turns.append(poller.join())
                semaphore.release()
                semaphore.acquire()
            semaphore.release()

        def poll():
            assert not semaphore.acquire(timeout=0.001)

        def wait():
            with semaphore:
                served.append(len(turns))

        threads = [threading.Thread(target=body) for body in (wait, hog)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        print(*served)
    """
    assert int(output_of(source)) < 20


def test_a_child_keeps_the_gil_for_spare_permits_although_its_parent_had_a_starving_waiter():
    source = """
        import os, sys, threading, time, warnings, rlock, support
        warnings.simplefilter("ignore")
        semaphore, ticks = rlock.Semaphore(0), []

        def tick():
            while True:
                ticks.append(time.sleep(0.0001))

        def fork():
            support.until_main_blocks()
            if child := os.fork():
                os.waitpid(child, 0)
                return semaphore.release()
            sys.setswitchinterval(100)
            semaphore.release(2)
            threading.Thread(target=tick, daemon=True).start()
            before = len(ticks)
            for _ in range(1000):
                with semaphore:
                    pass
            print(len(ticks) - before, flush=True)
            os._exit(0)

        threading.Thread(target=fork).start()
        semaphore.acquire()
    """
    assert int(output_of(source)) == 0


def test_a_semaphore_gives_a_free_permit_to_a_call_that_cannot_wait():
    semaphore, refusals = rlock.Semaphore(0), []

    def steal():
        until_main_blocks()
        for options in [{"blocking": False}, {"timeout": 0}] * 10:
            semaphore.release()
            if not semaphore.acquire(**options):
                return refusals.append(semaphore._value)
            time.sleep(0.001)
        semaphore.release()

    thief = Task(steal)
    assert semaphore.acquire(timeout=TIMEOUT)
    thief.result()
    assert not any(refusals)


def test_a_ticket_lock_skips_abandoned_turns():
    lock, order = rlock.TicketLock(), []

    def queue_up(number):
        with lock:
            order.append(number)

    tasks = []
    with lock:
        for number in range(3):
            tasks.append(Task(queue_up, number))
            assert tasks[-1].is_blocked()
            assert not lock.acquire(False) and not lock.acquire(timeout=1e-4)
    for task in tasks:
        task.result()
    assert order == [0, 1, 2] and lock.acquire(False)


@pytest.mark.parametrize("kind", EXCLUSIVE)
def test_a_hundred_threads_on_one_cpu_all_finish(kind):
    lock, total = EXCLUSIVE[kind](), [0]

    def work():
        for _ in range(3):
            with lock:
                seen = total[0]
                time.sleep(1e-6)
                total[0] = seen + 1

    def crowd():
        pin_to_one_cpu()
        with lock:
            tasks = [Task(work) for _ in range(100 if kind in SLEEPING else 5)]
        return sum(task.result() is None for task in tasks)

    assert Task(crowd).result() * 3 == total[0]


@pytest.mark.parametrize("kind", [kind for kind in WAITS if kind != "SpinLock"])
def test_a_waiter_sleeps_even_in_real_time(kind):
    wait, unblock = WAITS[kind]()

    def wait_in_real_time():
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        except PermissionError:
            pass  # It must sleep all the same.
        return wait()

    waiter = Task(wait_in_real_time)
    until(lambda: is_asleep(waiter.native_id))
    unblock()
    assert waiter.result()


def test_locks_work_in_finalisers_thread_local_destructors_and_at_exit():
    source = """
        import atexit, os, sys, threading
        import rlock

        class User:
            def __init__(self):
                rw, self.write = rlock.RWLock(), os.write
                names = "Lock RLock FutexMutex SpinLock TicketLock Condition Semaphore".split()
                self.locks = [getattr(rlock, name)() for name in names]
                self.locks += [rw.read(), rw.write(), rlock.shared.Lock()]
                self.event = rlock.Event()

            def use(self):
                for lock in self.locks:
                    with lock:
                        if lock.acquire(timeout=0.001):
                            lock.release()
                self.write(1, b"%r " % self.event.wait(0.001))

            __del__ = use

        local = threading.local()
        thread = threading.Thread(target=lambda: setattr(local, "user", User()))
        thread.start()
        thread.join()
        sys.user = User()
        atexit.register(lambda: sys.user.use())
    """
    assert output_of(source) == "False False False"


@pytest.mark.parametrize("kind", sorted(set(EXCLUSIVE) - {"shared.Lock"}))
def test_the_child_of_a_fork_can_release_and_reuse_a_lock_that_had_waiters(kind):
    lock = EXCLUSIVE[kind]()

    def reuse():
        lock.release()
        with lock:
            waiter = Task(visit, lock)
            assert waiter.is_blocked()
        return waiter.result() and lock.acquire(False)

    with lock:
        waiters = [Task(visit, lock) for _ in range(2)]
        assert all(waiter.is_blocked() for waiter in waiters)
        assert in_child(reuse)
    assert all(waiter.result() for waiter in waiters)


@pytest.mark.parametrize("kind", ["Condition.wait on Lock", "Event", "WaitGroup", "AtomicInt"])
def test_a_wake_in_the_child_of_a_fork_is_not_spent_on_its_parents_waiter(kind):
    wait, unblock = WAITS[kind]()

    def wake_a_new_waiter():
        waiter = Task(wait)
        assert waiter.is_blocked()
        unblock()
        return waiter.result()

    parents = Task(wait)
    assert parents.is_blocked()
    assert in_child(wake_a_new_waiter)
    unblock()
    assert parents.result()


@pytest.mark.parametrize("kind", ["Lock", "TicketLock", "RWLock.write", "shared.Lock"])
def test_an_interrupted_wait_is_counted_and_leaves_no_false_deadlock(kind):
    lock, other, ready, go = EXCLUSIVE[kind](), rlock.Lock(), threading.Event(), threading.Event()

    def hold_and_then_wait():
        with lock:
            ready.set()
            go.wait()
            return visit(other)

    with rlock.profile(quiet=True) as profile, rlock.check(quiet=True) as check:
        profile.name(lock, "it")
        holder = Task(hold_and_then_wait)
        assert ready.wait(TIMEOUT)
        with other:
            with pytest.raises(KeyboardInterrupt), signalled(interrupt):
                lock.acquire()
            go.set()
            assert holder.is_blocked()
        assert holder.result() and visit(lock)
    (found,) = [row for row in profile.locks if row.name == "it"]
    assert (found.waits, found.unfinished_waits) == (1, 0)
    assert [finding.kind for finding in check.findings] == ["order_cycle"]


def test_a_timed_wait_that_handlers_interrupt_is_one_wait_in_a_profile():
    lock = rlock.Lock()
    let_go = hold_elsewhere(lock)
    with rlock.profile(quiet=True) as report, ticking(lambda: visit(rlock.Lock())):
        assert not lock.acquire(timeout=0.06)
    let_go()
    assert [found.waits for found in report.locks] == [1] and report.total_wait >= 0.06


@pytest.mark.parametrize("start", ["profile", "check"])
def test_the_exit_is_clean_with_a_recording_open_and_daemon_threads_waiting(start):
    source = f"""
        import os, sys, threading, time
        import rlock, support

        def poll(lock):
            while True:
                lock.acquire(timeout=0.001)

        class Lingerer:
            def __del__(self, lock=rlock.Lock(), write=os.write):
                with lock:
                    write(1, b"%r" % lock.acquire(timeout=0.03))

        rlock.{start}().__enter__()
        lock = rlock.Lock()
        lock.acquire()
        support.Task(poll, lock)
        assert support.Task(lock.acquire).is_blocked()
        sys.lingerer = Lingerer()
    """
    assert output_of(source) == "False"


def test_a_check_of_very_many_live_locks_is_bounded_and_counts_its_drops():
    source = """
        import rlock
        outer, locks = rlock.Lock(), [rlock.Lock() for _ in range(500_000)]
        with rlock.check(quiet=True) as report, outer:
            for lock in locks:
                with lock:
                    pass
        print(report.data["dropped"]["orders"] > 0, report.complete, "incomplete" in str(report))
    """
    assert output_of(source) == "True False True"
