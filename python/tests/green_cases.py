"""What test_green.py runs in a process whose threads are greenlets. Import it after the patch."""

import faulthandler
import math
import os
import random
import sys
import threading
import time
import traceback

import greenlet
import rlock
from support import (
    EXCLUSIVE,
    LOCKS,
    QUEUEING,
    TIMEOUT,
    Task,
    hold_elsewhere,
    in_child,
    together,
    until,
)
from waits import WAITS

if "gevent" in sys.modules:
    import gevent as library
    from gevent.monkey import get_original

    # gevent does this only after its first fork, and then never learns of a child that has ended.
    library.get_hub().loop.install_sigchld()
    start_real_thread, real_sleep = (
        get_original("_thread", "start_new_thread"),
        get_original("time", "sleep"),
    )
else:
    import eventlet as library

    start_real_thread = library.patcher.original("_thread").start_new_thread
    real_sleep = library.patcher.original("time").sleep


def raises(kind, function, *args):
    try:
        function(*args)
    except kind:
        return True
    return False


def settle():
    """Lets every greenlet that is ready run, without giving a timer time to expire."""
    for _ in range(20):
        library.sleep(0)


def count_under(lock, greenlets=5, turns=4):
    total = [0]

    def work():
        for _ in range(turns):
            with lock:
                seen = total[0]
                library.sleep(0)
                total[0] = seen + 1

    together(greenlets, work)
    return total[0] == greenlets * turns


def case_every_lock_admits_one_greenlet():
    for kind, make in EXCLUSIVE.items():
        assert count_under(make()), kind


def case_locks_from_before_the_patch_keep_their_owner_and_exclude():
    for lock in sys.modules["__main__"].held_since_before_the_patch:
        assert not Task(lock.acquire, False).result()
        lock.release()
        assert count_under(lock)


def case_every_wait_lets_other_greenlets_run_and_times_out():
    for kind, make in WAITS.items():
        wait, unblock = make()
        waiter = Task(wait)
        time.sleep(0.005)
        assert waiter.is_alive(), kind
        unblock()
        assert waiter.result(), kind
        wait, unblock = make()
        start = time.monotonic()
        assert not wait(timeout=0.01) and time.monotonic() - start >= 0.01, kind
        unblock()


def case_a_release_wakes_every_waiter_without_a_poll():
    kinds = [kind for kind in WAITS if "Condition.wait" not in kind and kind != "Barrier"]
    waits = {kind: WAITS[kind]() for kind in kinds}
    waiters = {kind: [library.spawn(wait) for _ in range(3)] for kind, (wait, _) in waits.items()}
    settle()
    for kind, (_, unblock) in waits.items():
        unblock()
        settle()
        assert all(waiter.dead for waiter in waiters[kind]), kind


def case_a_killed_waiter_holds_nobody_up():
    for kind in sorted(WAITS.keys() - {"Barrier"}):
        wait, unblock = WAITS[kind]()
        victim = library.spawn(wait)
        settle()
        survivor = Task(wait)
        victim.kill()
        unblock()
        assert survivor.result() and wait(timeout=TIMEOUT), kind


def case_a_failed_try_runs_other_greenlets_if_the_librarys_own_does():
    def runs_others(attempt):
        other = library.spawn(int)
        assert not any(attempt() for _ in range(5))
        return other.dead

    def try_held(lock):
        let_go = hold_elsewhere(lock)
        outcome = runs_others(lambda: lock.acquire(False))
        let_go()
        return outcome

    expected = try_held(threading.Lock())
    for kind, make in LOCKS.items():
        assert try_held(make()) == expected, kind
    assert runs_others(lambda: rlock.Event().wait(0)) == expected


def case_only_the_holding_greenlet_owns_a_lock():
    for make in (rlock.RLock, rlock.Condition, rlock.shared.Lock):
        lock = make()
        let_go = hold_elsewhere(lock)
        assert raises(RuntimeError, lock.release) and raises(
            RuntimeError, Task(lock.release).result
        )
        assert make is not rlock.Condition or raises(RuntimeError, lock.notify)
        let_go()
    lock = rlock.RLock()
    assert Task(lambda: lock.acquire() and lock.acquire(False)).result()


def case_a_shared_lock_stays_held_when_its_greenlet_ends_and_any_other_may_release_it():
    lock = rlock.shared.Lock()
    holder = greenlet.greenlet(lock.acquire)
    assert holder.switch() and holder.dead
    assert not lock.acquire(False) and not lock.acquire(timeout=0.01)
    Task(lock.release).result()
    with lock:
        assert not lock.owner_died


def case_the_hub_takes_a_free_lock_that_a_greenlet_has_reserved():
    for kind, make in EXCLUSIVE.items():
        lock, taken = make(), []

        def callback(lock=lock, taken=taken):
            with lock:
                taken.append(True)

        with lock:
            waiter = Task(callback)
            settle()
            time.sleep(QUEUEING)
            if "gevent" in sys.modules:
                library.get_hub().loop.run_callback(callback)
            else:
                library.hubs.get_hub().schedule_call_global(0, callback)
        waiter.result()
        settle()
        assert len(taken) == 2, kind


def case_notifications_come_in_order():
    for condition in (
        rlock.Condition(),
        rlock.Condition(rlock.Lock()),
        rlock.Condition(threading.RLock()),
        threading.Condition(rlock.RLock()),
    ):
        woken = []

        def wait(number, condition=condition, woken=woken):
            with condition:
                condition.wait()
                woken.append(number)

        for number in range(5):
            library.spawn(wait, number)
        settle()
        for notify, count in [(condition.notify, 1), (condition.notify_all, 5)]:
            with condition:
                notify()
            settle()
            assert woken == list(range(count))


def case_a_killed_condition_waiter_has_the_lock_again_first():
    condition, seen = rlock.Condition(), []

    def wait():
        with condition:
            try:
                condition.wait()
            except greenlet.GreenletExit:
                seen.append(condition._is_owned())

    victim = library.spawn(wait)
    settle()
    with condition:
        for _ in range(2):
            library.spawn(victim.kill)
            settle()
        assert not seen
    settle()
    assert seen == [True] and not condition.locked()


def case_readers_queue_behind_a_writer_only_if_writers_are_preferred():
    for prefer_writers, expected in [(True, "wr"), (False, "rw")]:
        rw, order = rlock.RWLock(prefer_writers=prefer_writers), []

        def visit(side, mark, order=order):
            with side:
                order.append(mark)

        with rw.read():
            writer = Task(visit, rw.write(), "w")
            time.sleep(0.03)
            assert writer.is_alive()
            # The hub stalls for longer than a reservation holds other threads off.
            real_sleep(0.25 * prefer_writers)
            assert rw.read().acquire(False) != prefer_writers
            prefer_writers or rw.read().release()
            reader = Task(visit, rw.read(), "r")
            settle()
        writer.result(), reader.result()
        assert "".join(order) == expected


def case_a_greenlet_that_relocks_at_once_does_not_starve_another():
    for kind, make in EXCLUSIVE.items():
        lock, turns = make(), 0
        with lock:
            waiter = Task(count_under, lock, 1, 1)
            while waiter.is_alive() and (turns := turns + 1) < 100:
                time.sleep(0.005)
                lock.release()
                lock.acquire()
        assert waiter.result() and turns < 100, kind


def case_real_threads_and_greenlets_share_a_lock():
    for kind, make in EXCLUSIVE.items():
        lock, total, done = make(), [0], rlock.WaitGroup()

        def work(sleep, seed, lock=lock, total=total, done=done):
            chance = random.Random(seed)
            for _ in range(15):
                while not lock.acquire(timeout=chance.choice([1e-4, TIMEOUT])):
                    pass
                seen = total[0]
                sleep(chance.choice([0, 1e-4]))
                total[0] = seen + 1
                lock.release()
            done.done()

        done.add(4)
        for seed in range(2):
            start_real_thread(work, (real_sleep, seed))
            library.spawn(work, library.sleep, seed)
        assert done.wait(TIMEOUT) and total == [60], kind


def case_a_shared_lock_is_handed_over_between_processes():
    lock, number = rlock.shared.Lock(), rlock.shared.AtomicInt()
    with lock:
        assert in_child(lambda: not lock.acquire(timeout=0.01))
    if (child := os.fork()) == 0:
        lock.acquire()
        number.store(1)
        real_sleep(0.03)
        os._exit(0)
    until(number.load)
    with lock:
        assert lock.owner_died and not Task(lambda: lock.owner_died).result()
    os.waitpid(child, 0)


def case_a_check_tells_greenlets_apart():
    a, b, asking = rlock.Lock(), rlock.RLock(), []
    with rlock.check(quiet=True) as report:
        assert count_under(a) and count_under(b)
    assert not report.findings

    def take(first, second):
        with first:
            asking.append(True)
            return not raises(rlock.DeadlockError, count, second)

    def count(lock):
        with lock:
            pass

    with rlock.check(quiet=True) as report:
        with a:
            other = Task(take, b, a)
            until(lambda: asking)
            assert raises(rlock.DeadlockError, b.acquire)
        assert other.result()
    assert report.errors[0].kind == "deadlock"


def case_nan_is_no_wait():
    assert not rlock.Event().wait(math.nan)


def main():
    """Prints the name of each case that passes."""
    faulthandler.dump_traceback_later(TIMEOUT, exit=True)
    for name, case in list(globals().items()):
        if name.startswith("case_"):
            try:
                case()
            except Exception:
                traceback.print_exc()
            else:
                print(name, flush=True)
