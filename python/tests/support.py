"""Threads, processes and waits for the tests. Each has a time-out."""

import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
import traceback
from contextlib import contextmanager
from pathlib import Path

import rlock

# Only a test that has failed waits this long.
TIMEOUT = 60
# A little longer than a waiter takes to move to a lock's queue, where it reserves the lock.
QUEUEING = 0.025


class Task(threading.Thread):
    """Runs a function on a thread of its own, at once."""

    def __init__(self, function, *args):
        super().__init__(daemon=True)
        self.call = lambda: function(*args)
        self.value = self.error = None
        self.start()

    def run(self):
        try:
            self.value = self.call()
        except BaseException as error:
            self.error = error

    def result(self):
        self.join(TIMEOUT)
        assert not self.is_alive(), "the thread is stuck"
        if self.error:
            raise self.error
        return self.value

    def is_blocked(self):
        return is_blocked(self)


def together(count, function):
    return [task.result() for task in [Task(function) for _ in range(count)]]


def until(predicate):
    end = time.monotonic() + TIMEOUT
    while not predicate():
        assert time.monotonic() < end, "it never came true"
        time.sleep(0.001)


def activity(task_id):
    """Whether a thread of any process is asleep, its context switches, and its seconds on a CPU."""
    status = Path(f"/proc/{task_id}/task/{task_id}/status").read_text()
    fields = dict(line.split(":", 1) for line in status.splitlines())
    switches = sum(int(fields[f"{kind}voluntary_ctxt_switches"]) for kind in ("", "non"))
    stat = Path(f"/proc/{task_id}/task/{task_id}/stat").read_text().rpartition(")")[2].split()
    return stat[0] == "S", switches, (int(stat[11]) + int(stat[12])) / os.sysconf("SC_CLK_TCK")


def is_asleep(task_id, seconds=QUEUEING):
    """Whether a thread sleeps through `seconds`. One that waits for the GIL wakes more often."""
    before = activity(task_id)
    time.sleep(seconds)
    return before[0] and activity(task_id) == before


def falls_into_long_sleep(task_id):
    """Whether a thread comes to sleep for ten of the periods at which rlock polls."""
    end = time.monotonic() + TIMEOUT / 2
    while not is_asleep(task_id, 0.2):
        if time.monotonic() > end:
            return False
    return True


def is_blocked(thread):
    """Waits until a thread is stuck in one call, or has ended. A lack of CPU is not being stuck."""

    def position():
        frame = sys._current_frames().get(thread.ident)
        return frame and (frame.f_code, frame.f_lasti)

    end, start = time.monotonic() + TIMEOUT, None
    while thread.is_alive():
        assert time.monotonic() < end, "the thread neither blocks nor ends"
        before = position()
        try:
            slept, (_, switches, seconds) = is_asleep(thread.native_id), activity(thread.native_id)
        except (FileNotFoundError, ProcessLookupError):
            break
        if position() != before:
            start = None
            continue
        # A waiter that spins or polls never sleeps for long, so its chances to go on are counted.
        start = start or (switches, seconds)
        if slept or switches - start[0] >= 8 or seconds - start[1] >= 0.03:
            return True
    return False


def until_main_blocks():
    assert is_blocked(threading.main_thread())


def when_main_blocks(function, *args):
    """Calls `function` on another thread, once the main thread waits."""
    return Task(lambda: until_main_blocks() or function(*args))


@contextmanager
def _handling_alarms(handler):
    before = signal.signal(signal.SIGALRM, lambda *_: handler())
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@contextmanager
def signalled(handler):
    """Runs `handler` as a signal handler, once the main thread waits."""
    with _handling_alarms(handler):
        sender = when_main_blocks(signal.pthread_kill, threading.get_ident(), signal.SIGALRM)
        try:
            yield
        finally:
            sender.result()


@contextmanager
def ticking(handler):
    """Runs `handler` as a signal handler every 5 ms."""
    with _handling_alarms(handler):
        signal.setitimer(signal.ITIMER_REAL, 0.005, 0.005)
        yield


def interrupt():
    raise KeyboardInterrupt


def in_child(function):
    """Whether `function` returns a true value, in time, in the child of a fork."""
    if (child := os.fork()) == 0:
        try:
            signal.alarm(TIMEOUT)
            os._exit(0 if function() else 1)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    return os.waitpid(child, 0)[1] == 0


def run_python(source, *args, timeout=2 * TIMEOUT):
    command = [sys.executable, "-c", textwrap.dedent(source), *args]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout)


def output_of(source, *args):
    done = run_python(source, *args)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


def can_take(lock):
    return lock.acquire(False) and lock.release() is None


def write_lock():
    return rlock.RWLock().write()


# Everything with Lock's interface that lets one thread in at a time.
LOCKS = {
    "Lock": rlock.Lock,
    "RLock": rlock.RLock,
    "FutexMutex": rlock.FutexMutex,
    "SpinLock": rlock.SpinLock,
    "TicketLock": rlock.TicketLock,
    "RWLock.write": write_lock,
    "Condition": rlock.Condition,
    "shared.Lock": rlock.shared.Lock,
}
EXCLUSIVE = {**LOCKS, "Semaphore": rlock.Semaphore, "BoundedSemaphore": rlock.BoundedSemaphore}


def hold_elsewhere(lock):
    """Has another thread take the lock. Returns the function that makes it let go."""
    held, done = threading.Event(), threading.Event()

    def hold():
        with lock:
            held.set()
            done.wait()

    task = Task(hold)
    assert held.wait(TIMEOUT)

    def let_go():
        done.set()
        task.result()

    return let_go
