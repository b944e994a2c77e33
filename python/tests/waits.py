"""Every kind of wait, set up to block.

Each entry returns `wait(**timeout)`, which tells whether it got through, and `unblock()`.
"""

import threading
from functools import partial

import rlock
from support import EXCLUSIVE, hold_elsewhere


def _pass_through(lock, **timeout):
    taken = lock.acquire(**timeout)
    if taken:
        lock.release()
    return taken


def _lock(make):
    lock = make()
    return partial(_pass_through, lock), hold_elsewhere(lock)


def _read():
    lock = rlock.RWLock()
    return partial(_pass_through, lock.read()), hold_elsewhere(lock.write())


def _preferred_write():
    lock = rlock.RWLock(prefer_writers=True)
    return partial(_pass_through, lock.write()), hold_elsewhere(lock.read())


def _condition(make_lock):
    condition, ready = rlock.Condition(make_lock()), []

    def wait(**timeout):
        with condition:
            return condition.wait_for(lambda: bool(ready), **timeout)

    def unblock():
        with condition:
            ready.append(True)
            condition.notify()

    return wait, unblock


def _event():
    event = rlock.Event()
    return event.wait, event.set


def _wait_group():
    group = rlock.WaitGroup()
    group.add()
    return group.wait, group.done


def _futex():
    futex = rlock.AtomicInt()

    def unblock():
        futex.store(1)
        futex.wake_all()

    return partial(futex.wait, 0), unblock


def _barrier():
    barrier = rlock.Barrier(2)

    def wait(**timeout):
        try:
            return barrier.wait(**timeout) in (0, 1)
        except rlock.BrokenBarrierError:
            return False

    return wait, threading.Thread(target=wait, daemon=True).start


WAITS = {
    **{name: partial(_lock, make) for name, make in EXCLUSIVE.items()},
    "RWLock.read": _read,
    "RWLock.write preferred": _preferred_write,
    "Condition.wait on Lock": partial(_condition, rlock.Lock),
    "Condition.wait on RLock": partial(_condition, rlock.RLock),
    "Condition.wait on threading.Lock": partial(_condition, threading.Lock),
    "Condition.wait on threading.RLock": partial(_condition, threading.RLock),
    "Event": _event,
    "WaitGroup": _wait_group,
    "AtomicInt": _futex,
    "Barrier": _barrier,
}
