"""What a check sees of the standard library's locks and waits."""

import _thread
import asyncio
import concurrent.futures
import contextlib
import multiprocessing
import os
import sys
import threading

import pytest
import rlock
from support import TIMEOUT, Task, is_blocked, output_of, until
from test_check import kinds, nest, raises, wait_and_notify

STANDARD = {
    "_thread": _thread.allocate_lock,
    "RLock": threading.RLock,
    "Condition": threading.Condition,
    "multiprocessing.Lock": multiprocessing.get_context("fork").Lock,
    "multiprocessing.RLock": multiprocessing.get_context("fork").RLock,
}


@pytest.mark.parametrize("kind", STANDARD)
def test_locks_from_before_the_block_are_checked_without_the_patch(kind):
    a, b = STANDARD[kind](), STANDARD[kind]()
    with rlock.check(quiet=True) as report:
        nest(a, b)
        with b:
            a.acquire()
            a.release()
    assert kinds(report) == ["order_cycle"] and report.complete


def test_threadings_rlock_in_python_is_checked():
    a, b = threading._PyRLock(), threading._PyRLock()
    with rlock.check(quiet=True) as report:
        nest(a, b)
        nest(b, a)
    assert kinds(report) == ["order_cycle"]


@pytest.mark.parametrize("kind", STANDARD)
def test_methods_that_were_saved_before_the_block_are_checked(kind):
    a, b = STANDARD[kind](), STANDARD[kind]()
    take, give = a.acquire, a.release
    with rlock.check(quiet=True) as report:
        nest(a, b)
        with b:
            take()
            give()
    assert kinds(report) == ["order_cycle"]


@pytest.mark.parametrize("make", [rlock.Lock, *STANDARD.values()])
@pytest.mark.parametrize("is_under_hold", [True, False])
def test_a_hold_from_before_the_block_sets_its_orders(make, is_under_hold):
    outer, inner, check = make(), make(), rlock.check(quiet=True)
    with contextlib.ExitStack() as hold:
        hold.enter_context(outer)
        with check as report:
            if not is_under_hold:
                hold.close()
            with inner:
                pass
            hold.close()
            nest(inner, outer)
    assert kinds(report) == ["order_cycle"] * is_under_hold and report.complete


@pytest.mark.parametrize("is_nested", [True, False])
def test_a_hold_around_the_block_is_a_gap_if_it_could_be_in_a_cycle(is_nested):
    outer, inner = threading.Lock(), threading.Lock()
    with outer, rlock.check(quiet=True) as report:
        with inner:
            pass
        waiter = Task(nest, *([inner, outer] if is_nested else [outer, inner]))
        until(lambda: "nest (" in rlock._rlock.blocked_threads(False))
    waiter.result()
    assert [gap.name for gap in report.gaps] == ["earlier hold"] * is_nested


@pytest.mark.parametrize("kind", STANDARD)
def test_their_correct_use_is_no_finding(kind):
    fixed, other = STANDARD[kind](), STANDARD[kind]()
    with rlock.check(quiet=True) as report:
        for turn in range(50):
            nest(*[fixed, STANDARD[kind]()][:: 1 if turn % 2 else -1])
        nest(fixed, other)
        with other:
            assert fixed.acquire(True, TIMEOUT)
            fixed.release()
    assert kinds(report) == []


@pytest.mark.parametrize("kind", ["RLock", "multiprocessing.RLock"])
def test_a_reentrant_lock_is_held_until_its_last_release(kind):
    a, b = STANDARD[kind](), STANDARD[kind]()
    with rlock.check(quiet=True) as report:
        with a:
            nest(a, a)
            nest(b, b)
        nest(b, a)
    assert kinds(report) == ["order_cycle"]


@pytest.mark.parametrize("make", [threading.Lock, threading.RLock])
def test_a_wait_on_a_condition_lets_its_lock_go(make):
    with rlock.check(quiet=True) as report:
        wait_and_notify(threading.Condition(make()))
    assert kinds(report) == []


def test_a_lock_of_the_interpreters_may_serve_as_a_signal():
    signal = _thread.allocate_lock()
    with rlock.check(quiet=True) as report:
        waiter = Task(lambda: signal.acquire() and signal.acquire())
        until(signal.locked)
        assert waiter.is_blocked()
        signal.release()
        assert waiter.result()
    assert not report.errors


@pytest.mark.parametrize(
    "use", ["acquire(1, 2, 3)", "acquire(False, 1)", "acquire(block=1)", "release()", "acquire('')"]
)
@pytest.mark.parametrize("lock", ["_thread.allocate_lock()", "_thread.RLock()"])
def test_a_hooked_lock_answers_as_before(lock, use):
    def outcome():
        try:
            return eval(f"{lock}.{use}")
        except Exception as error:
            return repr(error)

    before = outcome()
    with rlock.check(quiet=True):
        assert outcome() == before


def test_the_hooks_end_with_the_block():
    owners = [_thread.LockType, _thread.RLock, threading.Thread, os, asyncio.Lock]

    def state():
        return (
            [dict(vars(it)) for it in owners],
            asyncio.SelectorEventLoop._run_once,
            asyncio.Lock.acquire.__code__,
            sys.meta_path[:],
        )

    before = state()
    with rlock.check(quiet=True):
        assert state() != before
    assert state() == before


def test_a_block_that_saw_no_lock_says_so():
    with rlock.check(quiet=True) as report:
        pass
    assert "saw no lock" in str(report)


def test_gevents_locks_are_a_gap():
    pytest.importorskip("gevent")
    program = """
        from gevent import monkey; monkey.patch_thread()
        import rlock
        with rlock.check(quiet=True) as report:
            pass
        print(report.complete, report.gaps[0].name)
    """
    assert output_of(program) == "False gevent"


@pytest.mark.parametrize("make", [rlock.Lock, threading.Lock])
def test_an_executor_may_take_a_lock_for_its_submitter(make):
    lock = make()
    with rlock.check(quiet=True) as report, concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: lock.acquire()).result(TIMEOUT)
        worker = pool.submit(threading.current_thread).result(TIMEOUT)
        second = pool.submit(lock.acquire)
        until(lambda: second.running() or second.done())
        assert is_blocked(worker)
        lock.release()
        assert second.result(TIMEOUT)
    assert kinds(report) == []


def test_with_blocks_that_deadlock_raise_though_another_thread_runs():
    a, b, all_hold = threading.Lock(), threading.Lock(), threading.Barrier(2)

    def dine(first, second):
        with first:
            all_hold.wait(TIMEOUT)
            with second:
                pass

    with rlock.check(quiet=True) as report:
        tasks = [Task(raises, dine, a, b), Task(raises, dine, b, a)]
        assert any([task.result() for task in tasks])
    assert kinds(report) == ["deadlock"]


def test_a_block_ends_the_hangs_that_the_command_would_and_lists_them_as_errors():
    program = """
        import asyncio, concurrent.futures, rlock, threading
        def ended_holder():
            lock = threading.Lock()
            thread = threading.Thread(target=lock.acquire)
            thread.start(), thread.join()
            lock.acquire()
        def future():
            with concurrent.futures.ThreadPoolExecutor(1) as pool, (lock := threading.Lock()):
                pool.submit(lock.acquire).result()
        async def tasks():
            async with (lock := asyncio.Lock()):
                await asyncio.create_task(lock.acquire())
        for hang in ended_holder, future, lambda: asyncio.run(tasks()):
            try:
                with rlock.check(quiet=True) as report:
                    hang()
            except rlock.DeadlockError:
                (error,) = report.errors
                print(error.kind, error.steps[0].held.stack[0].function)
    """
    assert output_of(program).split("\n") == ["holder_ended run", "stalled future", "stalled tasks"]


@pytest.mark.parametrize("is_set_in_block", [False, True])
def test_a_wait_that_the_programs_handler_for_ctrl_c_ends_is_no_hang(is_set_in_block):
    program = """
        import rlock, signal, subprocess, sys, threading
        lock = threading.Lock()
        handle = lambda: signal.signal(signal.SIGINT, lambda *_: lock.release())
        # It is sent well after a certain hang would have been ended.
        sender = subprocess.Popen("read _; sleep 3; kill -INT $PPID", shell=True, stdin=-1)
        if sys.argv[1] == "False":
            handle()
        with rlock.check(quiet=True) as report:
            handle() if sys.argv[1] == "True" else None
            lock.acquire()
            sender.stdin.close()
            lock.acquire()
        print(sender.wait(), len(report.errors))
    """
    assert output_of(program, str(is_set_in_block)) == "0 0"


def test_a_thread_that_ends_with_a_lock_held_is_a_warning():
    lock = rlock.Lock()
    with rlock.check(quiet=True) as report:
        Task(lock.acquire).result()
    assert (kinds(report), report.errors) == (["ended_holding"], ())


async def nest_in_task(first, second):
    async with first:
        await asyncio.sleep(0)
        async with second:
            pass


def test_asyncios_locks_are_checked_for_each_task():
    async def run(*rounds):
        for pairs in rounds:
            await asyncio.wait_for(asyncio.gather(*(nest_in_task(*it) for it in pairs)), TIMEOUT)

    a, b, c, d = (asyncio.Lock() for _ in range(4))
    with rlock.check(quiet=True) as report:
        asyncio.run(run([(a, b), (c, d)], [(c, d), (a, b), (a, b)]))
    assert kinds(report) == []
    with rlock.check(quiet=True) as report:
        asyncio.run(run([(c, d)], [(d, c)]))
    assert [step.held.kind for step in report.errors[0].steps] == ["asyncio.Lock"] * 2


def test_the_saved_methods_of_asyncios_locks_are_checked():
    a, condition = asyncio.Lock(), asyncio.Condition()
    take = a.acquire

    async def main():
        await nest_in_task(a, condition)
        async with condition:
            await take()

    with rlock.check(quiet=True) as report:
        asyncio.run(main())
    assert kinds(report) == ["order_cycle"]
