"""What a check sees of a Manager's locks, and of other libraries' locks and event loops."""

import asyncio
import fcntl
import inspect
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import types
from contextlib import nullcontext
from unittest import mock

import filelock
import pytest
import rlock
import trio.testing
from support import TIMEOUT
from test_check import kinds, nest, wait_and_notify

FORK = multiprocessing.get_context("fork")


@pytest.mark.parametrize("kind", ["Lock", "RLock", "Condition"])
def test_a_managers_lock_is_one_lock_in_every_process(kind):
    with rlock.check(quiet=True) as report, FORK.Manager() as manager:
        proxy, other = getattr(manager, kind)(), FORK.Lock()
        worker = FORK.Process(target=nest, args=(proxy, other))
        worker.start()
        worker.join(TIMEOUT)
        nest(other, proxy)
    assert kinds(report) == ["order_cycle"] and report.complete


def test_a_cycle_of_a_managers_locks_is_reported_once_at_the_programs_lines():
    with rlock.check(quiet=True) as report, FORK.Manager() as manager:
        a, b = manager.Lock(), manager.RLock()
        nest(a, b)
        nest(b, a)
    (cycle,) = report.findings
    assert {step.then.stack[0].function for step in cycle.steps} == {"nest"}


def test_the_correct_use_of_a_managers_objects_is_no_finding():
    fixed = threading.Lock()
    with rlock.check(quiet=True) as report, FORK.Manager() as manager:
        for turn in range(6):
            nest(*[fixed, manager.Lock()][:: 1 if turn % 2 else -1])
        reentrant, permits, condition = manager.RLock(), manager.Semaphore(2), manager.Condition()
        with reentrant, permits, fixed:
            nest(reentrant, permits)
        wait_and_notify(condition)
    assert kinds(report) == [] and report.complete


@pytest.mark.parametrize("library", ["trio", "anyio", "curio"])
@pytest.mark.parametrize("is_inverted", [True, False])
def test_the_locks_of_other_async_libraries_are_checked(library, is_inverted):
    module = pytest.importorskip(library)

    async def main():
        a, b = module.Lock(), module.Lock()
        for first, second in (a, b), (b, a) if is_inverted else (a, b):
            async with first, second:
                pass

    with rlock.patch(), rlock.check(quiet=True) as report:
        module.run(main)
    assert kinds(report) == ["order_cycle"] * is_inverted and report.complete


@pytest.mark.parametrize("library", ["filelock.FileLock", "fasteners.InterProcessLock"])
@pytest.mark.parametrize("timeout", [None, TIMEOUT])
def test_a_lock_file_is_one_lock_by_its_path(library, timeout, tmp_path):
    module, _, name = library.partition(".")
    make, other = getattr(pytest.importorskip(module), name), threading.Lock()
    with rlock.check(quiet=True) as report:
        nest(make(tmp_path / "lock"), other)
        with other:
            again = make(tmp_path / "lock")
            assert again.acquire(timeout=timeout)
            again.release()
    assert kinds(report) == ["order_cycle"] * (timeout is None) and report.complete


def test_a_release_that_frees_nothing_sets_no_order(tmp_path):
    file, task, other = filelock.FileLock(tmp_path / "lock"), asyncio.Lock(), threading.Lock()

    async def release_and_take():
        async with (outer := asyncio.Lock()):
            pytest.raises(RuntimeError, task.release)
        async with outer, task:
            pass

    with rlock.check(quiet=True) as report:
        nest(other, file)
        file.release(True)
        file.acquire(), file.acquire(), file.release(True)
        nest(other, file)
        asyncio.run(release_and_take())
    assert kinds(report) == [] and report.complete


def test_a_lock_file_is_one_lock_through_a_link(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path)
    other = threading.Lock()
    with rlock.check(quiet=True) as report:
        nest(filelock.FileLock(tmp_path / "lock"), other)
        nest(other, filelock.FileLock(tmp_path / "link/lock"))
    assert kinds(report) == ["order_cycle"]


def test_a_librarys_other_locks_are_gaps(tmp_path):
    async def take():
        async with filelock.AsyncFileLock(tmp_path / "lock"):
            pass

    with rlock.check(quiet=True) as report, FORK.Manager() as manager:
        asyncio.run(take())
        manager.Condition(manager.Lock())
    names = {filelock.AsyncFileLock.__name__, "Manager.Condition"}
    assert {gap.name for gap in report.gaps} == names


def test_trios_condition_holds_its_lock_after_a_wait():
    async def main():
        condition, other = trio.Condition(), trio.Lock()

        async def wait():
            async with condition:
                await condition.wait()
                async with other:
                    pass

        async with trio.open_nursery() as tasks:
            tasks.start_soon(wait)
            await trio.testing.wait_all_tasks_blocked()
            async with other, condition:
                condition.notify()

    with rlock.check(quiet=True) as report:
        trio.run(main)
    assert kinds(report) == ["order_cycle"]


def test_mocks_and_modules_of_a_librarys_name_are_left_alone(monkeypatch):
    calls, signature = [], inspect.signature(asyncio.Lock.acquire)
    monkeypatch.setattr(os, "system", calls.append)
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setattr(fcntl, "flock", mock.Mock())
    monkeypatch.setitem(sys.modules, "curio", None)
    for name in "trio", "filelock":
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
    with rlock.check(quiet=True) as report:
        os.system("a"), fcntl.flock(1), subprocess.run("true", timeout=TIMEOUT)
        fcntl.flock.assert_called_once_with(1)
        assert inspect.signature(asyncio.Lock.acquire) == signature and os.execve in os.supports_fd
    assert (calls, report.complete) == (["a"], True) and os.execve in os.supports_fd


@pytest.mark.parametrize("lock_file", [fcntl.flock, fcntl.lockf])
@pytest.mark.parametrize("held", [None, "lock", "file"])
def test_waiting_for_a_files_lock_is_a_gap_only_under_another(lock_file, held, tmp_path):
    lock = threading.Lock()
    with rlock.check(quiet=True) as report:
        with open(tmp_path / "a", "w") as a, open(tmp_path / "b", "w") as b:
            lock_file(a, fcntl.LOCK_EX)
            if held != "file":
                a.close()
            with lock:
                lock_file(b, (fcntl.LOCK_NB * (held != "lock")) | fcntl.LOCK_EX)
            lock_file(b, fcntl.LOCK_EX)
    assert [gap.name for gap in report.gaps] == ["fcntl"] * bool(held)


@pytest.mark.parametrize("is_outer", [False, True])
def test_a_threads_lock_is_a_gap_only_outside_a_tasks(is_outer):
    async def nest_both():
        with threading.Lock() if is_outer else nullcontext():
            async with asyncio.Lock():
                nest(threading.Lock(), threading.Lock())

    with rlock.check(quiet=True) as report:
        asyncio.run(nest_both())
    assert [gap.name for gap in report.gaps] == ["await"] * is_outer


HANGS_IN_UVLOOP = """
import asyncio, signal, uvloop

async def hang(is_interrupted=False):
    async with (lock := asyncio.Lock()):
        waiter = asyncio.create_task(lock.acquire())
        await asyncio.sleep(0)
        if is_interrupted:
            asyncio.get_running_loop().call_soon(signal.raise_signal, signal.SIGINT)
        await waiter

async def wait_for_a_timer():
    async with (lock := asyncio.Lock()):
        waiter = asyncio.create_task(lock.acquire())
        await asyncio.sleep(0.6)
    await waiter

def test_hang():
    uvloop.run(hang())

def test_timer():
    uvloop.run(wait_for_a_timer())
"""


def python_in(folder, *args):
    pytest.importorskip("uvloop")
    (folder / "test_it.py").write_text(HANGS_IN_UVLOOP)
    return subprocess.run(
        [sys.executable, *args],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def test_pytests_hang_timeout_ends_a_hang_in_uvloop_but_no_wait_for_a_timer(tmp_path):
    done = python_in(tmp_path, "-m", "pytest", "--rlock-check", "--rlock-hang-timeout=0.2")
    assert "FAILED test_it.py::test_hang" in done.stdout and "1 failed, 1 passed" in done.stdout
    assert "DeadlockError" in done.stdout and "(asyncio.Lock)" in done.stdout


def test_ctrl_c_explains_a_hang_in_uvloop(tmp_path):
    program = "import rlock, test_it\nwith rlock.check(): test_it.uvloop.run(test_it.hang(True))"
    shown = python_in(tmp_path, "-c", program).stderr
    assert "blocked now" in shown and "from hang (test_it.py:5)" in shown
