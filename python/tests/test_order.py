"""The main thread keeps its turn at a lock, although it must also run signal handlers."""

import os
import signal
import sys
import threading
import time

import pytest
import rlock
from support import (
    EXCLUSIVE,
    QUEUEING,
    TIMEOUT,
    Task,
    hold_elsewhere,
    in_child,
    interrupt,
    is_blocked,
    signalled,
    until,
    until_main_blocks,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def _sides(waits, competes, **options):
    rw = rlock.RWLock(**options)
    return getattr(rw, waits)(), getattr(rw, competes)()


# What the main thread waits for, and what its rival holds and takes again.
RIVALS = {
    **{kind: lambda make=make: [make()] * 2 for kind, make in EXCLUSIVE.items()},
    "read": lambda: _sides("read", "write"),
    "write, against a reader": lambda: _sides("write", "read"),
    "preferred write": lambda: _sides("write", "write", prefer_writers=True),
    "preferred write, against a reader": lambda: _sides("write", "read", prefer_writers=True),
}


@pytest.fixture
def no_forced_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(100)
    yield
    sys.setswitchinterval(before)


def compute(seconds):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        pass


@pytest.mark.parametrize("kind", RIVALS)
def test_nobody_passes_the_main_thread_while_it_waits_for_the_gil(kind, no_forced_switches):
    (ours, theirs), held, order = RIVALS[kind](), threading.Event(), []

    def rival():
        with theirs:
            held.set()
            until_main_blocks()
            compute(0.03)
        with theirs:
            order.append("rival")

    task = Task(rival)
    assert held.wait(TIMEOUT)
    with ours:
        order.append("main")
    task.result()
    assert order == ["main", "rival"]


@pytest.mark.parametrize("on_main", [True, False])
def test_no_reader_passes_a_preferred_writer(on_main, no_forced_switches):
    rw, waiting, passed = rlock.RWLock(prefer_writers=True), [], []
    let_go = hold_elsewhere(rw.read())

    def write():
        waiting.append(threading.current_thread())
        with rw.write():
            pass

    def try_to_read():
        until(lambda: waiting)
        # The GIL changes hands only once the writer waits. Without it, that takes a look.
        assert getattr(sys, "_is_gil_enabled", lambda: True)() or is_blocked(waiting[0])
        for pause in (0, 0.03, 0, 0.03):
            compute(pause)
            if rw.read().acquire(timeout=0):
                passed.append(rw.read().release())
            time.sleep(0)
        let_go()

    task = Task(try_to_read if on_main else write)
    write() if on_main else try_to_read()
    task.result()
    assert not passed


def test_a_waiter_on_a_condition_does_not_pass_the_main_thread(no_forced_switches):
    condition, held, order = rlock.Condition(), threading.Event(), []

    def rival():
        with condition:
            held.set()
            until_main_blocks()
            compute(0.03)
            condition.wait(0)
            order.append("rival")

    task = Task(rival)
    assert held.wait(TIMEOUT)
    with condition:
        order.append("main")
    task.result()
    assert order == ["main", "rival"]


def test_a_reader_may_still_join_readers_when_the_main_thread_starves():
    rw = rlock.RWLock()
    let_go = hold_elsewhere(rw.read())

    def read():
        until_main_blocks()
        taken = rw.read().acquire(False) and rw.read().release() is None
        let_go()
        return taken

    reader = Task(read)
    with rw.write():
        assert reader.result()


def test_a_handler_may_read_under_the_write_that_it_interrupted_and_others_may_later():
    rw = rlock.RWLock(prefer_writers=True)
    let_go = hold_elsewhere(rw.read())

    def read(*args):
        return rw.read().acquire(*args) and rw.read().release() is None

    def handler():
        assert read(False)
        assert Task(read).result()
        let_go()

    with signalled(handler):
        assert rw.write().acquire(timeout=TIMEOUT)


def test_a_writer_that_gives_up_lets_readers_in():
    rw = rlock.RWLock(prefer_writers=True)

    with rw.read():
        assert not rw.write().acquire(timeout=2 * QUEUEING)
        with pytest.raises(KeyboardInterrupt), signalled(interrupt):
            rw.write().acquire()
        assert Task(rw.read().acquire, False).result()


def test_the_child_of_a_fork_gives_no_way_to_its_parents_writer():
    rw = rlock.RWLock(prefer_writers=True)
    with rw.read():
        writer = Task(rw.write().acquire)
        until(lambda: not (rw.read().acquire(False) and rw.read().release() is None))
        assert in_child(lambda: rw.read().acquire(False))
    assert writer.result()


def test_threads_of_another_process_do_not_starve_the_main_thread():
    lock, turns = rlock.shared.Lock(), rlock.shared.AtomicInt()

    def hog():
        while True:
            with lock:
                turns.add()
                time.sleep(0.011)
            time.sleep(0.001)

    if (child := os.fork()) == 0:
        [Task(hog) for _ in range(5)]
        time.sleep(3 * TIMEOUT)
        os._exit(0)
    try:
        for _ in range(3):
            turns.store(0)
            until(lambda: turns.load() >= 5)
            assert lock.acquire(timeout=TIMEOUT)
            lock.release()
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
