"""What every wait owes: the GIL, signals, time-outs and a clean exit."""

import _thread
import itertools
import math
import os
import signal
import threading
import time

import pytest
import rlock
from support import (
    EXCLUSIVE,
    LOCKS,
    TIMEOUT,
    Task,
    activity,
    falls_into_long_sleep,
    hold_elsewhere,
    is_asleep,
    output_of,
    signalled,
    ticking,
    until,
    when_main_blocks,
)
from waits import WAITS

every_wait = pytest.mark.parametrize("kind", WAITS)


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


@every_wait
@pytest.mark.parametrize("send", [ctrl_c, _thread.interrupt_main])
def test_an_interrupt_ends_a_wait_and_leaves_it_usable(kind, send):
    wait, unblock = WAITS[kind]()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            when_main_blocks(send)
            wait(timeout=rlock.TIMEOUT_MAX) if send is ctrl_c else wait()
    finally:
        signal.signal(signal.SIGINT, before)
    unblock()
    assert wait(timeout=TIMEOUT)


@every_wait
def test_a_timed_wait_resumes_after_a_handler_for_the_time_left(kind):
    wait, unblock = WAITS[kind]()
    start = time.monotonic()
    # A wait that started afresh after each signal would never end.
    with ticking(int):
        assert not wait(timeout=0.06)
    assert time.monotonic() - start >= 0.06
    unblock()


@every_wait
def test_a_wait_goes_on_through_many_handlers(kind):
    (wait, unblock), calls = WAITS[kind](), itertools.count()
    with ticking(lambda: next(calls) == 8 and unblock()):
        assert wait(timeout=TIMEOUT)


@pytest.mark.parametrize(
    "kind", ["Lock", "TicketLock", "shared.Lock", "Condition.wait on Lock", "Event"]
)
def test_an_idle_main_thread_sleeps_and_a_signal_wakes_it(kind):
    (wait, unblock), main = WAITS[kind](), threading.main_thread()

    def signal_the_sleeper():
        sleeps = falls_into_long_sleep(main.native_id)
        before = activity(main.native_id)
        signal.pthread_kill(main.ident, signal.SIGUSR1)
        # Had it gone straight back to sleep, it would now be asleep with the handler still to run.
        until(lambda: handled or activity(main.native_id) != before and is_asleep(main.native_id))
        was_handled = bool(handled)
        unblock()
        return sleeps, was_handled

    handled = []
    before = signal.signal(signal.SIGUSR1, lambda *_: handled.append(True))
    try:
        sender = when_main_blocks(signal_the_sleeper)
        assert wait()
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert sender.result() == (True, True)


@pytest.mark.parametrize("kind", EXCLUSIVE)
def test_a_handler_can_take_the_lock_whose_wait_it_interrupted(kind):
    lock, taken = EXCLUSIVE[kind](), []
    let_go = hold_elsewhere(lock)

    def handler():
        threading.Thread(target=let_go).start()
        with lock:
            taken.append(True)

    with signalled(handler), lock:
        assert taken


@every_wait
def test_a_waiter_lets_the_gil_go(kind):
    wait, unblock = WAITS[kind]()
    waiter = Task(wait)
    assert waiter.is_blocked()
    unblock()
    assert waiter.result()


@every_wait
def test_a_wake_during_a_signal_handler_is_not_lost(kind):
    wait, unblock = WAITS[kind]()
    with signalled(unblock):
        assert wait(timeout=TIMEOUT)


def test_daemon_threads_may_be_waiting_at_exit():
    source = """
        import os, sys, threading, time
        import rlock, support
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
        start(lambda: rlock.lab.compare("rlock", 1, seconds=600, progress=False))
        assert support.Task(WAITS["Lock"]()[0]).is_blocked()
        sys.lingerer = Lingerer()
    """
    assert output_of(source) == "False"


@pytest.mark.parametrize(
    "kind", ["Lock", "RLock", "TicketLock", "RWLock.write", "shared.Lock", "Semaphore"]
)
def test_the_main_thread_is_not_starved_by_its_checks_for_signals(kind):
    lock, running, turns = EXCLUSIVE[kind](), [True], []
    let_go = hold_elsewhere(lock)

    def hog():
        while running:
            with lock:
                turns.append(time.sleep(0.012))
            time.sleep(0.001)

    # The queue takes several checks to move once round, so only luck would serve a thread that went
    # to its back after each.
    hogs = [Task(hog) for _ in range(6)]
    try:
        when_main_blocks(let_go)
        assert lock.acquire(timeout=TIMEOUT)
        passed_by = len(turns)
        lock.release()
    finally:
        running.clear()
    for task in hogs:
        task.result()
    assert passed_by <= 3 * len(hogs)


@pytest.fixture(params=["the main thread", "every thread"])
def who_checks(request):
    """Every thread looks for interrupts under a check that ends hangs, such as pytest's."""
    if request.param == "every thread":
        options = {"profile": False, "check": True, "loud": False, "suppress": []}
        recording = rlock._rlock.Recording(**options, hang_timeout=TIMEOUT)
        request.addfinalizer(lambda: recording.stop([], False))


@pytest.mark.parametrize("kind", ["Lock", "RLock"])
def test_no_wait_passes_ten_long_holds(kind, who_checks):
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

    with signalled(handler):
        assert lock.acquire(timeout=TIMEOUT)
    lock.release()
    assert taken == [True, True]


def test_a_handler_can_wait_for_a_thread_that_stands_aside_for_the_main_one():
    lock = rlock.Lock()
    lock.acquire()

    def handler():
        latecomer = Task(lock.acquire)
        assert latecomer.is_blocked()
        lock.release()
        assert latecomer.result()
        lock.release()

    with signalled(handler):
        assert lock.acquire(timeout=TIMEOUT)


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
    with signalled(let_go):
        assert lock.acquire(timeout=rlock.TIMEOUT_MAX)
    lock.release()


@pytest.mark.parametrize("raises", [False, True])
def test_a_handler_may_fork_during_a_condition_wait(raises):
    source = f"""
        import os, signal, threading, warnings, rlock, support
        warnings.simplefilter("ignore")
        condition = rlock.Condition()

        def handler(*_):
            if child := os.fork():
                os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
            with condition:
                condition.wait(0.001)
            if {raises}:
                raise KeyboardInterrupt

        signal.signal(signal.SIGALRM, handler)
        support.when_main_blocks(signal.pthread_kill, threading.get_ident(), signal.SIGALRM)
        with condition:
            try:
                condition.wait()
            except KeyboardInterrupt:
                pass
            condition.notify_all()
            print(condition.wait(0.001))
    """
    assert output_of(source) == "False"
