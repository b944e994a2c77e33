"""rlock.patch()."""

import concurrent.futures
import logging
import math
import queue
import sys
import threading
import types

import pytest
import rlock
from support import TIMEOUT, Task, output_of
from test_profile import source

NAMES = ["Lock", "RLock", "Condition", "Semaphore", "BoundedSemaphore", "Event"]


@pytest.fixture
def module(monkeypatch):
    """Returns a function that runs code as a module which has been imported."""

    def load(code):
        module = types.ModuleType("earlier")
        monkeypatch.setitem(sys.modules, "earlier", module)
        exec(code, vars(module))
        return module

    return load


def test_the_classes_are_replaced_until_the_last_patch_ends(module):
    earlier = module("from threading import Event, Lock as Mutex")
    before = [getattr(threading, name) for name in NAMES], threading.Thread.join
    with rlock.patch():
        with rlock.patch() as inner:
            inner.undo()
        assert all(getattr(threading, name) is getattr(rlock, name) for name in NAMES)
        assert (earlier.Event, earlier.Mutex) == (rlock.Event, rlock.Lock)
        made = queue.Queue()
    assert ([getattr(threading, name) for name in NAMES], threading.Thread.join) == before
    assert (earlier.Event, earlier.Mutex) == (threading.Event, threading.Lock)
    made.put(1)
    assert made.get() == 1 and isinstance(made.mutex, rlock.Lock)


@pytest.mark.skipif(not getattr(sys, "_is_gil_enabled", lambda: True)(), reason="needs the GIL")
def test_an_earlier_lock_is_replaced_only_if_nothing_could_notice(module):
    earlier = module("""if True:
        import threading, weakref
        idle, held, shared, bound, weak = (threading.Lock() for _ in range(5))
        reentrant, owned = threading.RLock(), threading.RLock()
        held.acquire(), owned.acquire()
        others = [shared, bound.acquire, weakref.ref(weak)]
    """)
    handler = logging.Handler()
    with rlock.patch():
        ours = {name for name, value in vars(earlier).items() if rlock._rlock.lock_address(value)}
    assert ours == {"idle", "reentrant"} and isinstance(earlier.reentrant, rlock.RLock)
    assert isinstance(handler.lock, rlock.RLock)


def test_a_class_stays_if_a_subclass_calls_it_by_name():
    program = """
        import threading, rlock
        class Mine(threading.Event):
            def __init__(self):
                threading.Event.__init__(self)
        rlock.patch()
        mine = Mine()
        mine.set()
        print(mine.wait(), threading.Event is rlock.Event, threading.Lock is rlock.Lock)
    """
    assert output_of(program) == "True False True"


def test_old_and_private_names_work_and_leave_subclasses_their_own():
    with rlock.patch():
        lock, event = threading.Lock(), threading.Event()
        condition = threading.Condition(lock)

        class Mine(threading.Event):
            def __init__(self):
                self._flag = "mine"

        assert lock.acquire_lock() and lock.locked_lock() and condition._lock is lock
        with pytest.deprecated_call():
            condition.notifyAll()
        with pytest.deprecated_call():
            assert event.isSet() is event._flag is False
        assert Mine()._flag == "mine"
        with (nested := threading.Condition(threading.Condition())):
            assert not nested.wait(0.001)


def test_nan_is_read_as_without_the_patch():
    def outcome():
        try:
            return threading.Event().wait(math.nan)
        except ValueError:
            return ValueError

    unpatched = outcome()
    with rlock.patch():
        assert outcome() == unpatched


def test_a_librarys_lock_is_blamed_on_the_users_line():
    class Slow(logging.Handler):
        def emit(self, record):
            if record.msg == "first":
                tasks.append(Task(second))
                assert tasks[0].is_blocked()

    def second():
        logger.error("second")  # waiter

    logger, tasks = logging.Logger("slow"), []
    with rlock.patch(), rlock.profile() as report:
        logger.addHandler(Slow())
        logger.error("first")  # holder
        tasks[0].result()
    hot = report.locks[0]
    assert hot.name.startswith("first used in test_a_library") and hot.name.endswith("by logging")
    assert source(hot.holders[0]).endswith("# holder")
    assert source(hot.waiters[0]).endswith("# waiter")
    assert f"held from  {hot.holders[0].stack[0]}" in str(report)


def test_a_cycle_through_a_library_names_its_calls_too():
    with rlock.patch(), rlock.check() as report:
        items, lock = queue.Queue(), threading.Lock()
        with lock:
            items.put(1)  # user
        with items.mutex, lock:
            pass
    assert any(source(step.then).endswith("# user") for step in report.errors[0].steps)
    assert "(in queue.put:" in str(report)


def test_other_waits_are_listed_apart_with_the_line_that_ended_each():
    def wait_for_a_result(future):
        future.result(TIMEOUT)

    with rlock.patch(), rlock.profile() as report:
        items, event, barrier = queue.Queue(), threading.Event(), threading.Barrier(2)
        permits, future = threading.Semaphore(0), concurrent.futures.Future()
        waits = {
            "queue": (lambda: items.get(), lambda: items.put(1)),
            "event": (lambda: event.wait(), lambda: event.set()),
            "semaphore": (lambda: permits.acquire(), lambda: permits.release()),
            "barrier": (lambda: barrier.wait(), lambda: barrier.wait()),
            "cond": (lambda: wait_for_a_result(future), lambda: future.set_result(1)),
        }
        for wait, wake in waits.values():
            task = Task(wait)
            assert task.is_blocked()
            task.join(0.001)
            wake()
            task.result()
    for kind in waits:
        (found,) = [it for it in report.other_waits if it.kind == kind and is_a_tasks(it)]
        assert source(found.wakers[0]).startswith(f'"{kind}"')
    assert sum(it.waits for it in report.other_waits if it.kind == "join") >= len(waits)
    assert not any(is_a_tasks(waiter) for lock in report.locks for waiter in lock.waiters)


def is_a_tasks(wait):
    return wait.stack[0].function in ("<lambda>", "wait_for_a_result")


@pytest.mark.parametrize("first", ["rlock.patch()", "monkey.patch_all()"])
def test_it_goes_with_gevents_patch(first):
    pytest.importorskip("gevent")
    program = f"""
        import warnings; warnings.simplefilter("ignore")
        from gevent import monkey
        import rlock
        {first}
        monkey.patch_all(), rlock.patch()
        import queue, threading
        items = queue.Queue()
        thread = threading.Thread(target=lambda: print(items.get()))
        thread.start()
        items.put("passed")
        thread.join()
    """
    assert output_of(program) == "passed"
