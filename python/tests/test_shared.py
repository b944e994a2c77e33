"""Objects across processes."""

import gc
import multiprocessing
import os
import pickle
import random
import signal
import stat
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from multiprocessing.shared_memory import SharedMemory
from pathlib import Path

import pytest
import rlock
from rlock import shared
from support import (
    TIMEOUT,
    Task,
    activity,
    in_child,
    output_of,
    run_python,
    together,
    until,
    when_main_blocks,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def path_of(name):
    return Path(f"/dev/shm/rlock-{os.geteuid()}-named-{name}")


def path_of_unnamed(token):
    return Path(f"/dev/shm/rlock-{os.geteuid()}-unnamed-{int(token):016x}")


def in_workers(method, count, target, *args):
    context = multiprocessing.get_context(method)
    workers = [context.Process(target=target, args=args, daemon=True) for _ in range(count)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(TIMEOUT)
    assert [worker.exitcode for worker in workers] == [0] * count


@contextmanager
def other_process(source, *args, **options):
    """Enters once the program has printed a line, and kills it on the way out."""
    command = [sys.executable, "-c", f"import rlock, sys, time\n{source}", *args]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            process.line = process.stdout.readline()
            assert process.line
            yield process
        finally:
            process.kill()


HOLD = "lock = rlock.shared.Lock(sys.argv[1]); print(lock.acquire(), flush=True); time.sleep(600)"


def count_up(lock, guarded, atomic, block):
    with rlock.AtomicArray(block.buf) as array:
        for _ in range(2000):
            with lock:
                seen = guarded.load()
                if seen % 10 == 0:
                    time.sleep(1e-6)
                guarded.store(seen + 1)
            atomic.add()
            array.add(0)


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_every_kind_of_worker_gets_the_same_objects(method, name):
    guarded, atomic = shared.AtomicInt(), shared.AtomicInt(10, name)
    block = SharedMemory(create=True, size=8)
    try:
        in_workers(method, 3, count_up, shared.Lock(), guarded, atomic, block)
        assert (guarded.load(), atomic.load()) == (6000, 6010)
        assert rlock.AtomicArray(block.buf).load(0) == 6000
    finally:
        block.unlink()


def create_together(name, barrier):
    for round_ in range(200):
        barrier.wait(TIMEOUT)
        shared.AtomicInt(100, f"{name}-{round_}").add()


def test_processes_that_create_one_name_at_once_get_one_object(name):
    names = [f"{name}-{round_}" for round_ in range(200)]
    try:
        in_workers("fork", 3, create_together, name, multiprocessing.get_context("fork").Barrier(3))
        assert {shared.AtomicInt(name=each).load() for each in names} == {103}
    finally:
        for each in names:
            shared.unlink(each, missing_ok=True)


def test_a_waiter_takes_over_from_a_killed_holder(name):
    lock = shared.Lock(name)
    with other_process(HOLD, name) as holder:
        assert lock.locked() and not lock.acquire(timeout=0.01)
        when_main_blocks(holder.kill)
        assert lock.acquire(timeout=TIMEOUT)
    assert lock.owner_died
    assert not Task(lambda: lock.owner_died).result()
    lock.release()
    with lock:
        assert not lock.owner_died


def test_a_name_left_by_a_crash_is_usable_and_a_look_keeps_the_news(name):
    with other_process(HOLD, name):
        pass
    lock = shared.Lock(name)
    assert not lock.locked()
    with lock:
        assert lock.owner_died


def test_a_killed_waiter_holds_nobody_up(name):
    lock = shared.Lock(name)
    with lock:
        with other_process(f"print(flush=True); {HOLD}", name) as victim:
            until(lambda: activity(victim.pid)[0])
            waiter = Task(lambda: lock.acquire() and (lock.owner_died, lock.release()))
            assert waiter.is_blocked()
    assert waiter.result() == (False, None)


def test_only_the_holding_thread_can_release_while_it_lives():
    lock = shared.Lock()
    with lock:
        with pytest.raises(RuntimeError, match="this thread"):
            Task(lock.release).result()
        assert not lock.acquire(timeout=0.01)
        if (child := os.fork()) == 0:
            try:
                lock.release()
            except RuntimeError:
                os._exit(0)
            os._exit(1)
        assert os.waitpid(child, 0)[1] == 0


def test_a_lock_stays_held_when_its_thread_ends_until_the_process_releases_it(name):
    lock = shared.Lock(name)
    assert Task(lock.acquire).result()
    assert lock.locked() and not lock.acquire(timeout=0.01)
    assert in_child(lambda: not lock.acquire(timeout=0.05) and is_refused(lock.release))
    waiter = Task(lambda: lock.acquire() and (lock.owner_died, lock.release()))
    until(lambda: activity(waiter.native_id)[0])
    shared.Lock(name).release()
    assert waiter.result() == (False, None)
    assert is_refused(lock.release) and in_child(lambda: lock.acquire(False))


def is_refused(call, error=RuntimeError):
    try:
        call()
    except error:
        return True
    return False


@pytest.mark.parametrize("end", ["exit", "kill", "exec"])
def test_the_end_of_the_process_frees_a_lock_that_a_thread_left_to_it(name, end):
    source = """
import os, support
lock = rlock.shared.Lock(sys.argv[1])
support.Task(lock.acquire).result()
if os.fork() == 0:
    # It outlives its parent, and must not keep the lock held.
    os.read(int(sys.argv[3]), 1), os._exit(0)
print(flush=True), input()
if sys.argv[2] == "exec":
    os.execlp("cat", "cat")
if sys.argv[2] == "kill":
    os.kill(os.getpid(), 9)
"""
    lock, (reader, writer) = shared.Lock(name), os.pipe()
    options = {"stdin": subprocess.PIPE, "pass_fds": [reader]}
    with open(reader), open(writer), other_process(source, name, end, str(reader), **options) as it:
        assert not lock.acquire(False)
        print(file=it.stdin, flush=True)
        assert lock.acquire(timeout=TIMEOUT) and lock.owner_died
        lock.release()


def crash_holding(lock):
    assert in_child(lock.acquire)


def fail_in_a_with_block(lock):
    with pytest.raises(KeyError), lock:
        assert lock.owner_died
        raise KeyError


def fail_before_a_finally(lock):
    with pytest.raises(KeyError):
        lock.acquire()
        try:
            assert lock.owner_died
            raise KeyError
        finally:
            lock.release()


def never_look(lock):
    with lock:
        pass
    assert not lock.locked() and not lock.owner_died


def end_the_thread_that_acquired(lock):
    Task(lock.acquire).result()
    lock.release()


@pytest.mark.parametrize(
    "holder",
    [fail_in_a_with_block, fail_before_a_finally, never_look, end_the_thread_that_acquired],
)
def test_a_death_is_reported_until_a_holder_has_read_that_and_released_cleanly(holder):
    lock = shared.Lock()
    crash_holding(lock)
    holder(lock)
    try:
        raise OSError
    except OSError:
        # An exception from before the hold does not count.
        with lock:
            assert lock.owner_died
    with lock:
        assert not lock.owner_died


def contend(lock, inside, torn, entries, seed):
    """Holds the lock in every way there is, and now and then dies with it."""
    chance = random.Random(seed)

    def hold(take):
        while not take():
            pass
        if lock.owner_died:
            inside.store(0)
        torn.add(inside.swap(seed) != 0)
        time.sleep(chance.choice([0, 1e-5]))
        if chance.random() < 0.01:
            os.kill(os.getpid(), signal.SIGKILL)
        torn.add(inside.swap(0) != seed)
        entries.add()
        lock.release()

    def work():
        while entries.load() < 1500:
            hold(lock.acquire)
            hold(lambda: lock.acquire(timeout=1e-4))
            if chance.random() < 0.1:
                hold(lambda: Task(lock.acquire).result())

    together(2, work)
    return True


def test_no_two_hold_it_amid_time_outs_ending_threads_and_crashes():
    lock, (inside, torn, entries, seeds) = shared.Lock(), (shared.AtomicInt() for _ in range(4))

    def restart_a_worker():
        while not in_child(lambda: contend(lock, inside, torn, entries, seeds.add())):
            assert seeds.load() < 200
        return True

    workers = [
        multiprocessing.get_context("fork").Process(target=restart_a_worker) for _ in range(3)
    ]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(TIMEOUT)
        worker.kill()
    assert [worker.exitcode for worker in workers] == [0] * 3
    assert torn.load() == 0 and entries.load() >= 1500 and seeds.load() > 3


@pytest.mark.parametrize("make", [rlock.Condition, threading.Condition])
def test_a_condition_refuses_a_shared_lock(make):
    with pytest.raises(TypeError, match="other processes"):
        make(shared.Lock())


def as_another_user(check):
    return in_child(lambda: os.setuid(65534) or check())


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
@pytest.mark.parametrize("is_from_release_1", [False, True])
def test_a_name_belongs_to_one_user_until_it_is_unlinked(name, is_from_release_1):
    store_lock_of_version_1(name) if is_from_release_1 else shared.Lock(name)
    for call in (shared.Lock, shared.unlink, lambda name: shared.AtomicInt(0, name)):
        assert as_another_user(lambda call=call: is_refused(lambda: call(name), PermissionError))
    assert not shared.Lock(name).locked()
    shared.unlink(name)
    assert as_another_user(lambda: shared.Lock(name))
    with pytest.raises(PermissionError, match="user 65534"):
        shared.Lock(name)
    shared.unlink(name)
    assert not list(Path("/dev/shm").glob(f"*{name}"))


def test_a_thread_is_refused_more_locks_than_its_death_would_free():
    *most, extra = locks = [shared.Lock() for _ in range(2001)]

    def fill_up():
        # A wait counts too, and a look does not.
        assert all(lock.acquire(timeout=TIMEOUT) for lock in most) and not extra.locked()
        for call in (extra.acquire, extra.__enter__, lambda: extra.acquire(False)):
            with pytest.raises(RuntimeError, match="at most 2000"):
                call()
        assert Task(lambda: extra.acquire() and extra.release() is None).result()
        assert in_child(extra.acquire)
        most[0].release()
        return most[0].acquire()

    with most[-1]:
        holder = Task(fill_up)
        until(most[-2].locked)
        assert holder.is_blocked()
    assert holder.result()
    for lock in most:
        lock.release()
    assert in_child(lambda: all(lock.acquire() for lock in most))
    for lock in locks:
        assert lock.acquire(timeout=TIMEOUT) and lock.owner_died
        lock.release()


def test_dropping_a_held_lock_keeps_it_held(name):
    source = """
        import rlock, sys
        rlock.shared.Lock(sys.argv[1]).acquire()
        others = [rlock.shared.AtomicInt() for _ in range(4)]
        with rlock.shared.Lock():
            print(rlock.shared.Lock(sys.argv[1]).acquire(False), sum(map(int, others)))
    """
    assert output_of(source, name) == "False 0"
    lock = shared.Lock(name)
    with lock:
        assert lock.owner_died


@pytest.mark.parametrize("bad", ["", "a/b", "/a", "..", "../a", "a\0b", "x" * 201])
def test_a_bad_name_is_refused(bad):
    for call in (shared.Lock, shared.unlink, lambda name: shared.AtomicInt(0, name)):
        with pytest.raises(ValueError, match="name must"):
            call(bad)


def test_unlink_frees_the_name_and_spares_the_object(name):
    old = shared.AtomicInt(1, name)
    pickled = pickle.dumps(old)
    shared.unlink(name)
    with pytest.raises(FileNotFoundError, match=name):
        shared.unlink(name)
    shared.unlink(name, missing_ok=True)
    new = shared.AtomicInt(5, name)
    assert (old.add(), new.load(), new.name) == (2, 5, name)
    with pytest.raises(FileNotFoundError):
        pickle.loads(pickled)


def test_other_users_have_no_access_whatever_the_umask(name):
    before = os.umask(0)
    try:
        shared.Lock(name)
    finally:
        os.umask(before)
    assert stat.S_IMODE(path_of(name).stat().st_mode) == 0o600
    path_of(name).chmod(0o666)
    with pytest.raises(PermissionError, match="not private"):
        shared.Lock(name)


def test_a_symbolic_link_is_not_followed(name, tmp_path):
    path_of(name).symlink_to(tmp_path / "elsewhere")
    with pytest.raises(OSError, match="symbolic"):
        shared.Lock(name)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "not an rlock object"),
        (lambda data: bytes(len(data)), "not an rlock object"),
        (lambda data: data[:8] + b"\x63" + data[9:], "layout version 99"),
        (lambda data: data[:-1], "another kind"),
    ],
)
def test_a_file_that_holds_something_else_is_refused_and_kept(name, damage, cause):
    shared.Lock(name)
    with pytest.raises(ValueError, match="another kind"):
        shared.AtomicInt(name=name)
    damaged = damage(path_of(name).read_bytes())
    path_of(name).write_bytes(damaged)
    with pytest.raises(ValueError, match=cause):
        shared.Lock(name)
    assert path_of(name).read_bytes() == damaged


def store_version_1(name, kind, payload):
    """Writes an object's file as the first release did."""
    header = b"rlockshm" + bytes([1, 0, 0, 0, kind, 0, 0, 0]) + b"anytoken"
    path_of(name).touch(0o600)
    path_of(name).write_bytes(header + payload)


def test_an_integer_of_layout_version_1_opens(name):
    store_version_1(name, 1, (42).to_bytes(8, "little"))
    assert shared.AtomicInt(name=name).add(1) == 43


def store_lock_of_version_1(name, owner_died=False):
    # glibc's robust, process-shared mutex.
    store_version_1(name, 2, bytes(16) + b"\x90" + bytes(39) + bytes([owner_died]) + bytes(7))


@pytest.mark.parametrize("owner_died", [False, True])
def test_a_lock_of_layout_version_1_opens(name, owner_died):
    store_lock_of_version_1(name, owner_died)
    lock = shared.Lock(name)
    with lock:
        assert lock.owner_died == owner_died
        assert not Task(lambda: shared.Lock(name).acquire(False)).result()


class Labelled(shared.AtomicInt):
    def __init__(self, label):
        super().__init__()
        self.label = label


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_pickle_refers_to_the_object_even_after_the_sender_drops_it(protocol):
    pickled = pickle.dumps(Labelled("hits"), protocol)
    gc.collect()
    first, second = pickle.loads(pickled), pickle.loads(pickled)
    assert (first.add(), second.add(), second.label, second.name) == (1, 2, "hits", None)


def test_unnamed_objects_leave_nothing_behind():
    source = """
        import os, rlock, signal, sys
        number = rlock.shared.AtomicInt()
        print(number.__reduce__()[2][1], flush=True)
        if sys.argv[1] == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
    """
    assert not path_of_unnamed(output_of(source, "exit")).exists()
    alive = shared.AtomicInt(7)
    crashed = run_python(source, "crash")
    assert crashed.returncode == -signal.SIGKILL
    output_of(source, "exit")
    assert not path_of_unnamed(crashed.stdout).exists()
    assert pickle.loads(pickle.dumps(alive)).load() == 7


def test_an_unnamed_object_outlives_its_creator():
    source = """
import pickle
print(pickle.dumps(rlock.shared.AtomicInt(3)).hex(), flush=True)
time.sleep(600)
"""
    with other_process(source) as creator:
        number = pickle.loads(bytes.fromhex(creator.line))
    output_of("import rlock; rlock.shared.Lock()")
    assert pickle.loads(pickle.dumps(number)).add() == 4


def test_objects_hold_no_file_descriptor():
    before = len(os.listdir("/proc/self/fd"))
    locks = [shared.Lock() for _ in range(50)]
    assert len(os.listdir("/proc/self/fd")) < before + len(locks) / 2
