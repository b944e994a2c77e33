"""rlock.check()."""

import threading

import pytest
import rlock
from support import LOCKS, TIMEOUT, Task, hold_elsewhere, run_python, until
from test_profile import source


def wait_and_notify(condition):
    waiting = []

    def wait():
        with condition:
            waiting.append(True)
            return condition.wait(TIMEOUT)

    waiter = Task(wait)
    until(lambda: waiting)
    with condition:
        condition.notify()
    assert waiter.result()


def nest(first, second):
    with first:  # first
        with second:  # second
            pass


def kinds(report):
    return [finding.kind for finding in report.findings]


def raises(function, *args):
    try:
        function(*args)
    except rlock.DeadlockError:
        return True
    return False


@pytest.mark.parametrize("kind", LOCKS)
def test_an_inversion_is_found_with_its_stacks_although_nothing_hung(kind):
    a, b = LOCKS[kind](), LOCKS[kind]()
    with rlock.check() as report:
        report.name(a, "a")
        report.name(b, "b")
        Task(nest, a, b).result()
        nest(b, a)
    (found,) = report.errors
    assert found.kind == "order_cycle" and report.complete
    assert {(step.held.name, step.then.name) for step in found.steps} == {("a", "b"), ("b", "a")}
    for step in found.steps:
        assert source(step.held).endswith("# first") and source(step.then).endswith("# second")
    assert len({step.then.stack[1] for step in found.steps}) == 2
    assert "error: a cycle in the order of 2 locks" in str(report)


def test_a_transfer_each_way_from_one_line_is_a_cycle():
    with rlock.check(quiet=True) as report:
        locks = [rlock.Lock() for _ in range(64)]
        for a, b in zip(locks[::2], locks[1::2], strict=True):
            for accounts in (a, b), (a, b), (b, a):
                nest(*accounts)
    assert [(it["kind"], it["count"]) for it in report.data["check"]["findings"]] == [
        ("order_cycle", 32)
    ]


def test_a_cycle_of_three_is_found_through_a_read_lock_and_after_the_locks_are_gone():
    with rlock.check() as report:
        a, b, rw = rlock.Lock(), rlock.RLock(), rlock.RWLock()
        nest(a, b)
        nest(b, rw.read())
        nest(rw.write(), a)
        del a, b, rw
    (found,) = report.findings
    assert sorted(step.then.shared for step in found.steps) == [False, False, True]


@pytest.mark.parametrize("prefer_writers", [False, True])
def test_readers_block_each_other_only_behind_writers(prefer_writers):
    a, b = (rlock.RWLock(prefer_writers=prefer_writers).read() for _ in range(2))
    with rlock.check() as report:
        nest(a, b)
        nest(b, a)
    assert kinds(report) == ["order_cycle"] * prefer_writers


@pytest.mark.parametrize("how", [{"blocking": False}, {"timeout": 1}])
def test_an_acquire_that_gives_up_sets_no_order_but_holds(how):
    a, b, c = rlock.Lock(), rlock.Lock(), rlock.Lock()
    with rlock.check() as outer:
        with rlock.check() as inner:
            nest(a, b)
            with b:
                assert a.acquire(**how)
            with c:
                a.release()
        nest(c, a)
    assert (kinds(inner), kinds(outer)) == ([], ["order_cycle"])


def test_opposite_orders_under_one_outer_lock_are_safe():
    outer, a, b = rlock.Lock(), rlock.Lock(), rlock.Lock()
    with rlock.check() as report, outer:
        nest(a, b)
        nest(b, a)
    assert kinds(report) == []


@pytest.mark.parametrize("kind", [kind for kind in LOCKS if kind != "shared.Lock"])
def test_a_new_lock_at_an_old_address_is_a_new_lock(kind):
    fixed, addresses = rlock.Lock(), []
    with rlock.check() as report:
        for turn in range(2000):  # mimalloc is slow to use an address again
            lock = LOCKS[kind]()
            addresses.append(rlock._rlock.lock_address(lock))
            nest(*((fixed, lock) if turn % 2 else (lock, fixed)))
            del lock
    assert len(set(addresses)) < len(addresses)
    assert kinds(report) == []


@pytest.mark.parametrize("kind", [kind for kind in LOCKS if kind not in ("RLock", "Condition")])
def test_a_relock_raises_and_leaves_the_lock_usable(kind):
    lock = LOCKS[kind]()
    with rlock.check() as report:
        for _ in range(2):
            with pytest.raises(rlock.DeadlockError, match="already holds"):
                Task(nest, lock, lock).result()
    assert [(found.kind, found.times) for found in report.errors] == [("relock", 2)]
    assert not lock.locked()


def test_one_name_opened_twice_is_one_lock(name):
    outer, inner = rlock.shared.Lock(name), rlock.shared.Lock(name)
    with rlock.check() as report:
        assert Task(raises, nest, outer, inner).result()
    assert kinds(report) == ["relock"]


@pytest.mark.parametrize("prefer_writers", [False, True])
def test_a_read_under_ones_own_write_lock_raises(prefer_writers):
    rw = rlock.RWLock(prefer_writers=prefer_writers)
    with rlock.check() as report:
        assert Task(raises, nest, rw.write(), rw.read()).result()
    assert kinds(report) == ["relock"]


def test_a_known_cycle_is_accepted(tmp_path):
    (known := tmp_path / "known").write_text("deadlock:^nest$\n")
    a, b = rlock.Lock(), rlock.Lock()
    with rlock.check(suppress=known) as report:
        nest(a, b)
        nest(b, a)
    assert (kinds(report), report.data["check"]["suppressed"]) == ([], 1)


def test_a_lock_that_is_dropped_while_held_guards_nothing():
    a, b = rlock.Lock(), rlock.Lock()
    with rlock.check() as report:
        rlock.Lock().acquire()
        nest(a, b)
        nest(b, a)
    assert kinds(report) == ["order_cycle"]


def test_an_upgrade_is_a_relock_but_reentry_and_a_timed_relock_are_not():
    rw, reentrant, lock = rlock.RWLock(), rlock.RLock(), rlock.Lock()
    with rlock.check() as report:
        nest(rw.read(), rw.read())
        with reentrant:
            nest(lock, reentrant)
        with lock:
            assert not lock.acquire(timeout=0.001)
        assert Task(raises, nest, rw.read(), rw.write()).result()
    assert kinds(report) == ["relock"]


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("kind", LOCKS)
def test_a_real_deadlock_raises_in_one_thread_and_the_others_go_on(kind, count):
    locks, all_hold = [LOCKS[kind]() for _ in range(count)], threading.Barrier(count)

    def dine(seat):
        with locks[seat - 1]:
            all_hold.wait(TIMEOUT)
            with locks[seat]:
                pass

    with rlock.check() as report:
        for seat, lock in enumerate(locks):
            report.name(lock, str(seat))
        tasks = [Task(raises, dine, seat) for seat in range(count)]
        assert sum(task.result() for task in tasks) == 1
    (found,) = report.findings
    assert found.kind == "deadlock"
    assert {step.thread for step in found.steps} == {task.native_id for task in tasks}
    held = [step.held.name for step in found.steps]
    assert [step.then.name for step in found.steps] == held[1:] + held[:1]


def test_a_nested_read_behind_a_waiting_writer_raises():
    rw = rlock.RWLock(prefer_writers=True)

    def read_twice():
        with rw.read():
            writer = Task(nest, rw.write(), rlock.Lock())
            until(lambda: not rw.read().acquire(False) or rw.read().release())
            return writer, raises(rw.read().acquire)

    with rlock.check() as report:
        writer, raised = Task(read_twice).result()
        writer.result()
    assert raised and kinds(report) == ["deadlock"]


def test_a_nested_read_looks_past_a_writer_that_will_give_up():
    rw = rlock.RWLock(prefer_writers=True)

    def read_twice():
        with rw.read():
            timed = Task(lambda: rw.write().acquire(timeout=TIMEOUT) and rw.write().release())
            until(lambda: not rw.read().acquire(False) or rw.read().release())
            untimed = Task(nest, rw.write(), rlock.Lock())
            assert untimed.is_blocked()
            return timed, untimed, raises(rw.read().acquire)

    with rlock.check() as report:
        *writers, raised = Task(read_twice).result()
        for writer in writers:
            writer.result()
    assert raised and kinds(report) == ["deadlock"]


@pytest.mark.parametrize("make", [rlock.Lock, rlock.RLock])
@pytest.mark.parametrize("module", [rlock, threading])
def test_a_deadlock_through_a_cond_wait_raises_in_the_other_thread(make, module):
    condition, other = module.Condition(make()), rlock.Lock()

    def wait():
        with other, condition:
            condition.wait()

    def notify():
        until(other.locked)
        until(lambda: repr(condition).endswith(", 1)>"))
        with condition:
            condition.notify()
            return raises(other.acquire)

    with rlock.patch(), rlock.check() as report:
        waiter = Task(wait)
        assert Task(notify).result()
        waiter.result()
    assert kinds(report) == ["deadlock"]


def test_an_ordinary_wait_is_no_finding():
    a, b = rlock.Lock(), rlock.Lock()
    with rlock.check() as report:
        let_go = hold_elsewhere(b)
        task = Task(nest, a, b)
        assert task.is_blocked()
        let_go()
        task.result()
    assert str(report) == "rlock: the check found 0 errors and 0 warnings"


def test_a_release_by_another_thread_is_a_warning_and_makes_the_lock_a_signal():
    lock, other = rlock.Lock(), rlock.Lock()
    with rlock.check() as report:
        lock.acquire()
        with other:
            Task(lock.release).result()
        nest(other, lock)
        task = Task(lambda: lock.acquire() and lock.acquire())
        until(lock.locked)
        assert task.is_blocked()
        lock.release()
        assert task.result()
    assert (kinds(report), report.errors) == (["foreign_unlock"], ())


@pytest.mark.parametrize("count, dropped", [(70, 0), (16_420, 4)])
def test_holds_beyond_the_limit_are_counted(count, dropped):
    locks = [rlock.Lock() for _ in range(count)]
    with rlock.check() as report:
        for lock in locks:
            lock.acquire(False)
    assert (report.data["dropped"]["acquires"], report.complete) == (dropped, not dropped)


@pytest.mark.parametrize("make", [rlock.Lock, threading.Lock])
def test_a_suppression_matches_a_caller_at_any_depth_and_only_for_its_own_locks(make, tmp_path):
    def descend(depth, *locks):
        return descend(depth - 1, *locks) if depth else nest(*locks)

    def accepted_caller(*locks):
        descend(400, *locks)

    (tmp_path / "accepted").write_text("deadlock:^accepted_caller$")
    a, b, c, d = (make() for _ in range(4))
    with rlock.check(quiet=True, suppress=tmp_path / "accepted") as report:
        accepted_caller(a, b)
        descend(400, c, d)
        nest(b, a)
        nest(d, c)
    assert (kinds(report), report.data["check"]["suppressed"]) == (["order_cycle"], 1)


def test_a_check_that_runs_out_of_memory_says_so_and_does_not_abort(monkeypatch):
    # A second arena would reserve 64 MiB, which takes long to fill.
    monkeypatch.setenv("MALLOC_ARENA_MAX", "1")
    program = """
        import resource, rlock
        locks = [rlock.Lock() for _ in range(200_000)]
        with rlock.check(quiet=True):
            size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (size, size))
            for lock in locks:
                lock.acquire()
                lock.release()
    """
    done = run_python(program)
    # The last is the loader's, if the check's thread starts only under the cap.
    said = {125: "rlock: out of memory", 1: "MemoryError", 127: "cannot allocate memory"}
    assert said[done.returncode] in done.stderr
