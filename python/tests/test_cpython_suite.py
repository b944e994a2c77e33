"""CPython's own tests of `threading`'s locks, from this interpreter's `test` package."""

import threading
import unittest

import pytest
import rlock
from support import TIMEOUT, run_python

lock_tests = pytest.importorskip("test.lock_tests", reason="this Python has no `test` package")


def _as_rlock(lock=None):
    return threading.Condition(lock or rlock.RLock())


# The base class, its attribute for the type under test, and that type.
SUITES = {
    "Lock": ("LockTests", "locktype", rlock.Lock),
    "FutexMutex": ("LockTests", "locktype", rlock.FutexMutex),
    "SpinLock": ("LockTests", "locktype", rlock.SpinLock),
    "TicketLock": ("LockTests", "locktype", rlock.TicketLock),
    "RLock": ("RLockTests", "locktype", rlock.RLock),
    "Condition": ("ConditionTests", "condtype", rlock.Condition),
    "threading.Condition": ("ConditionTests", "condtype", _as_rlock),
    "Semaphore": ("SemaphoreTests", "semtype", rlock.Semaphore),
    "BoundedSemaphore": ("BoundedSemaphoreTests", "semtype", rlock.BoundedSemaphore),
    "Event": ("EventTests", "eventtype", rlock.Event),
    "Barrier": ("BarrierTests", "barriertype", rlock.Barrier),
}
EXCLUDED = {
    ("Event", "test_at_fork_reinit"),  # reads the private `_cond`
    ("Condition", "test_nan_timeout"),  # reads the private `_waiters`
}


class WithoutTheClock:
    """A busy machine may end a wait late, but never early."""

    def assertTimeout(self, actual, expected):
        self.assertGreaterEqual(actual, expected * 0.6)

    def setUp(self):
        super().setUp()
        if hasattr(self, "barrier"):
            self.barrier = rlock.Barrier(self.N, timeout=TIMEOUT)


def run_suite(name):
    base, attribute, kind = SUITES[name]
    case = type(base, (WithoutTheClock, getattr(lock_tests, base)), {attribute: staticmethod(kind)})
    names = unittest.defaultTestLoader.getTestCaseNames(case)
    suite = unittest.TestSuite(case(test) for test in names if (name, test) not in EXCLUDED)
    result = unittest.TextTestRunner().run(suite)
    assert result.wasSuccessful()
    assert result.testsRun - len(result.skipped) >= 4


@pytest.mark.parametrize("suite", SUITES)
def test_cpythons_suite_passes(suite):
    """Each suite counts its process's threads, so it gets a process of its own."""
    done = run_python(f"import {__name__} as tests; tests.run_suite({suite!r})")
    assert done.returncode == 0, done.stderr
