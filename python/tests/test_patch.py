"""rlock.patch()."""

import _thread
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

CLASSES = ["Condition", "Semaphore", "BoundedSemaphore", "Event", "Barrier"]


@pytest.fixture
def module(monkeypatch):
    """Returns a function that runs code as a module which has been imported."""

    def load(code):
        module = types.ModuleType("earlier")
        monkeypatch.setitem(sys.modules, "earlier", module)
        exec(code, vars(module))
        return module

    return load


def test_only_the_two_locks_are_replaced_and_only_until_the_last_patch_ends(module):
    earlier = module(
        "from threading import RLock, Lock as Mutex; from _thread import allocate_lock"
    )
    before, join = vars(threading).copy(), threading.Thread.join
    with rlock.patch():
        with rlock.patch() as inner:
            inner.undo()
        made = [make() for make in (threading.Lock, earlier.Mutex, threading.RLock, earlier.RLock)]
        assert list(map(type, made)) == [rlock.Lock] * 2 + [rlock.RLock] * 2
        assert earlier.allocate_lock is _thread.allocate_lock
        assert all(getattr(threading, name) is before[name] for name in CLASSES)
        items = queue.Queue()
    assert (vars(threading), threading.Thread.join) == (before, join)
    assert (earlier.RLock, earlier.Mutex) == (threading.RLock, threading.Lock)
    items.put(1)
    assert items.get() == 1 and isinstance(items.mutex, rlock.Lock)


@pytest.mark.skipif(not isinstance(threading.Lock, type), reason="it is a type from Python 3.13")
def test_locks_from_before_and_after_are_instances_of_threadings_lock():
    earlier = threading.Lock()
    with rlock.patch():
        assert isinstance(earlier, threading.Lock) and isinstance(threading.Lock(), threading.Lock)
        assert isinstance(earlier, threading.Lock | None)
        assert not isinstance(threading.RLock(), threading.Lock)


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


USES = """
    import collections, copy, multiprocessing, pickle, threading, warnings, weakref
    import dill
    warnings.simplefilter("ignore")

    class Slots(threading.Semaphore):
        def grow(self):
            with self._cond:
                self._value += 1
                self._cond.notify()
            return self.acquire(False)

    def mixed(*bases):
        return [base.__name__ for base in type("Mixed", bases, {}).__mro__]

    def held(lock):
        lock.acquire()
        return lock

    def made_twice():
        permits = threading.Semaphore(1)
        permits.__init__(3)
        return permits._value

    def nested():
        with (condition := threading.Condition(threading.Condition())):
            return condition.wait(0.001)

    for use in [
        "Slots(0).grow()",
        "mixed(dict, threading.Event), mixed(collections.deque, threading.Condition)",
        "mixed(threading.Event, threading.Semaphore)",
        "mixed(threading.Lock)[0] if LOCK_IS_TYPE else 0",
        "copy.copy(threading.Event()).is_set()",
        "copy.deepcopy(threading.Event())",
        "pickle.dumps(threading.Lock())",
        "pickle.dumps(threading.RLock())",
        "dill.copy(threading.Event()).wait(0.001), dill.copy(threading.Semaphore(2))._value",
        "dill.copy(held(threading.Lock())).locked(), dill.copy(threading.Lock()).locked()",
        "dill.copy(held(held(threading.RLock())))._is_owned()",
        "type(dill.copy(threading.Condition()))",
        "weakref.WeakMethod((event := threading.Event()).set)() == event.set",
        "made_twice()",
        "nested()",
        "held(threading.Lock()).__exit__()",
        "held(threading.Condition()).__exit__()",
        "threading.RLock(verbose=None).acquire()",
        "threading.Lock(1)",
        "threading.Lock().acquire_lock(), threading.Lock().locked_lock()",
        "held(threading.Condition()).notifyAll(), threading.Event().isSet()",
        "threading.Condition(multiprocessing.Lock()).acquire(block=False)",
        "hasattr(threading.Lock(), '_is_owned')",
        "'count=2 ' in repr(held(held(threading.RLock())))",
    ]:
        try:
            print(use, eval(use))
        except Exception as error:
            print(use, type(error))
"""


def test_a_program_cannot_tell_the_patch_by_its_uses_of_threading():
    pytest.importorskip("dill")
    start = f"    LOCK_IS_TYPE = {isinstance(threading.Lock, type)}\n"
    plain = output_of(start + USES)
    assert plain.startswith("Slots(0).grow() True")
    for patch in ["rlock.patch()", "rlock.patch(), rlock.check(quiet=True).__enter__()"]:
        assert output_of(f"{start}    import rlock; {patch}{USES}").split("\n") == plain.split("\n")


def test_gevent_keeps_the_real_locks_that_it_saved():
    pytest.importorskip("gevent")
    program = """
        import gevent._threading, rlock
        before = vars(gevent._threading).copy()
        rlock.patch()
        print(vars(gevent._threading) == before)
    """
    assert output_of(program) == "True"


def test_a_module_names_the_lock_of_a_condition_and_an_rlock(module):
    with rlock.patch(), rlock.check(quiet=True) as report:
        earlier = module("import threading; a, b = threading.Condition(), threading.RLock()")
        with earlier.a, earlier.b:
            pass
        with earlier.b, earlier.a:
            pass
        del sys.modules["earlier"].a, earlier.b
    assert {step.held.name for step in report.errors[0].steps} == {"earlier.a", "earlier.b"}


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
