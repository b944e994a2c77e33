"""What every wait owes: the GIL, signals, time-outs and a clean exit."""

import _thread
import math
import os
import signal
import threading
import time
from pathlib import Path

import pytest
import rlock
from support import (
    A_WHILE,
    EXCLUSIVE,
    LOCKS,
    PATIENCE,
    Task,
    alarm,
    hold_elsewhere,
    output_of,
    until,
)
from waits import WAITS

every_wait = pytest.mark.parametrize("kind", WAITS)


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


@every_wait
@pytest.mark.parametrize("interrupt", [ctrl_c, _thread.interrupt_main])
def test_an_interrupt_ends_a_wait_and_leaves_it_usable(kind, interrupt):
    wait, unblock = WAITS[kind]()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    start = time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.03, interrupt).start()
            wait(timeout=PATIENCE) if interrupt is ctrl_c else wait()
    finally:
        signal.signal(signal.SIGINT, before)
    assert time.monotonic() - start < PATIENCE / 4
    unblock()
    assert wait(timeout=PATIENCE)


@every_wait
def test_a_timed_wait_resumes_after_a_handler_for_the_time_left(kind):
    wait, unblock = WAITS[kind]()
    calls, start = [], time.monotonic()
    # A wait that started afresh after each signal would never end.
    with alarm(lambda: calls.append(1), 0.005, every=0.005):
        assert not wait(timeout=0.12)
    assert time.monotonic() - start >= 0.12
    assert len(calls) >= 2
    unblock()


@every_wait
def test_a_waiter_lets_the_gil_go(kind):
    wait, unblock = WAITS[kind]()
    waiter = Task(wait)
    assert waiter.is_blocked()
    unblock()
    assert waiter.result()


@every_wait
def test_a_wake_between_two_slices_is_not_lost(kind):
    wait, unblock = WAITS[kind]()
    with alarm(unblock):
        assert wait(timeout=PATIENCE)


def test_daemon_threads_may_be_waiting_at_exit():
    source = """
        import os, sys, threading, time
        sys.path.insert(0, sys.argv[1])
        import rlock
        from waits import WAITS

        def start(function):
            threading.Thread(target=function, daemon=True).start()

        def poll(wait):
            while True:
                wait(timeout=0.001)

        def dawdle(*_):
            while True:
                time.sleep(0.001)

        class Slow:
            __eq__ = dawdle

        class Lingerer:
            # Keeps the interpreter finalising while those threads wake up.
            def __del__(self, lock=rlock.Lock(), write=os.write):
                with lock:
                    write(1, b"%r" % lock.acquire(timeout=0.1))

        for kind, make in WAITS.items():
            start(make()[0])
            if kind != "Barrier":
                start(lambda wait=make()[0]: poll(wait))
        start(lambda: rlock.Condition().wait_for(dawdle))
        start(lambda: rlock.AtomicValue(Slow()).compare_and_swap(Slow(), Slow()))
        start(rlock.Barrier(1, dawdle).wait)
        start(lambda: rlock.lab.compare("rlock", 1, seconds=60, progress=False))
        time.sleep(0.1)
        sys.lingerer = Lingerer()
    """
    assert output_of(source, str(Path(__file__).parent)) == "False"


@pytest.mark.parametrize(
    "kind", ["Lock", "RLock", "TicketLock", "RWLock.write", "shared.Lock", "Semaphore"]
)
def test_the_main_thread_is_not_starved_by_its_slices(kind):
    lock, running, turns, passed_by = EXCLUSIVE[kind](), [True], [], []

    def hog():
        while running:
            with lock:
                turns.append(time.sleep(0.012))
            time.sleep(0.001)

    # The line takes several slices to move once round, so only luck would serve a thread that went
    # to its back after each.
    hogs = [Task(hog) for _ in range(6)]
    try:
        for _ in range(3):
            turns.clear()
            until(lambda: len(turns) >= 2)
            turns.clear()
            assert lock.acquire(timeout=PATIENCE / 2)
            passed_by.append(len(turns))
            lock.release()
    finally:
        running.clear()
    for task in hogs:
        task.result()
    assert max(passed_by) <= 3 * len(hogs)


@pytest.fixture(params=["the main thread", "every thread"])
def in_slices(request):
    """Every thread waits in slices under a check that ends hangs, as the pytest plugin's does."""
    if request.param == "every thread":
        options = {"profile": False, "check": True, "loud": False, "suppress": []}
        recording = rlock._rlock.Recording(**options, hang_timeout=PATIENCE)
        request.addfinalizer(lambda: recording.stop([], False))


@pytest.mark.parametrize("kind", ["Lock", "RLock"])
def test_no_wait_passes_ten_long_holds(kind, in_slices):
    lock, holders, waits = LOCKS[kind](), [], []

    def work():
        while len(holders) < 40:
            before = len(holders)
            with lock:
                waits.append(len(holders) - before)
                if len(holders) < 40:
                    holders.append(threading.get_ident())
                    time.sleep(0.04)

    others = [Task(work) for _ in range(3)]
    with alarm(lambda: pytest.fail("the main thread is stuck"), PATIENCE):
        work()
    for task in others:
        task.result()
    assert len(set(holders)) == 4
    assert max(waits) <= 10


@pytest.mark.parametrize("kind", sorted(set(EXCLUSIVE) - {"TicketLock"}))
def test_an_acquire_that_cannot_wait_takes_a_lock_that_is_kept_for_a_waiter(kind):
    lock, taken = EXCLUSIVE[kind](), []
    let_go = hold_elsewhere(lock)

    def try_once():
        taken.append(lock.acquire(False) and not lock.release())
        taken.append(lock.acquire(blocking=False) and not lock.release())

    def handler():
        let_go()
        Task(try_once).result()

    with alarm(handler, A_WHILE):
        assert lock.acquire(timeout=PATIENCE)
    lock.release()
    assert taken == [True, True]


def test_a_handler_can_wait_for_a_thread_that_stands_aside_for_the_main_one():
    lock = rlock.Lock()
    lock.acquire()

    def latecomer():
        time.sleep(A_WHILE)
        with lock:
            return True

    def handler():
        lock.release()
        assert task.result()

    task = Task(latecomer)
    with alarm(handler, 2 * A_WHILE):
        assert lock.acquire(timeout=PATIENCE)


def outcome(function, *args, **kwargs):
    try:
        return function(*args, **kwargs)
    except Exception as error:
        return type(error)


ODD_TIMEOUTS = [-2, -0.5, -math.inf, 0, 1e-3, math.inf, 1e100, 10**30, rlock.TIMEOUT_MAX + 1, "1"]


@pytest.mark.parametrize("kind", LOCKS)
def test_a_lock_reads_its_arguments_as_threading_does(kind):
    for blocking in (True, False, 1, 0):
        for timeout in [*ODD_TIMEOUTS, -1, -1.0, math.nan, rlock.TIMEOUT_MAX, None]:
            ours = LOCKS[kind]()
            expected = outcome(threading.Lock().acquire, blocking, timeout)
            assert outcome(ours.acquire, blocking, timeout) == expected, (blocking, timeout)
            assert ours.locked() == (expected is True)
            if expected is True:
                ours.release()


def _wait(module, timeout):
    condition = module.Condition()
    with condition:
        return condition.wait(timeout)


def _wait_for(module, timeout):
    condition = module.Condition()
    with condition:
        return condition.wait_for(list, timeout)


BLOCKED_CALLS = {
    "Condition.wait": _wait,
    "Condition.wait_for": _wait_for,
    "Event": lambda module, timeout: module.Event().wait(timeout),
    "Semaphore": lambda module, timeout: module.Semaphore(0).acquire(timeout=timeout),
    "Semaphore, not blocking": lambda module, timeout: module.Semaphore().acquire(False, 1),
    "Barrier": lambda module, timeout: module.Barrier(2).wait(timeout),
}


@pytest.mark.parametrize("kind", BLOCKED_CALLS)
def test_a_wait_reads_its_timeout_as_threading_does(kind):
    call = BLOCKED_CALLS[kind]
    for timeout in ODD_TIMEOUTS + [math.nan] * (kind in ("Condition.wait", "Event")):
        assert outcome(call, rlock, timeout) == outcome(call, threading, timeout), timeout


@pytest.mark.parametrize("kind", ["Semaphore", "Condition.wait on Lock", "Barrier"])
def test_nan_is_refused_or_never_passes_where_threading_retries(kind):
    wait, unblock = WAITS[kind]()
    if outcome(threading.Event().wait, math.nan) is ValueError:
        assert outcome(wait, timeout=math.nan) is ValueError
        return
    waiter = Task(lambda: wait(timeout=math.nan))
    assert waiter.is_blocked()
    unblock()
    assert waiter.result()


@pytest.mark.parametrize("kind", LOCKS)
def test_the_longest_timeout_waits(kind):
    lock = LOCKS[kind]()
    let_go = hold_elsewhere(lock)
    with alarm(let_go):
        assert lock.acquire(timeout=rlock.TIMEOUT_MAX)
    lock.release()


@pytest.mark.parametrize("raises", [False, True])
def test_a_handler_may_fork_during_a_condition_wait(raises):
    source = f"""
        import os, signal, rlock
        condition = rlock.Condition()

        def handler(*_):
            if child := os.fork():
                os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
            with condition:
                condition.wait(0.001)
            if {raises}:
                raise KeyboardInterrupt

        signal.signal(signal.SIGALRM, handler)
        signal.setitimer(signal.ITIMER_REAL, 0.03)
        with condition:
            try:
                condition.wait(5)
            except KeyboardInterrupt:
                pass
            condition.notify_all()
            print(condition.wait(0.001))
    """
    assert output_of(source) == "False"
