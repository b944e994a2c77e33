"""rlock.profile(), and what it shares with rlock.check()."""

import contextlib
import errno
import inspect
import json
import linecache
import resource
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from html.parser import HTMLParser

import pytest
import rlock
from support import LOCKS, TIMEOUT, Task, hold_elsewhere, output_of, run_python, together, until

GLOBAL = rlock.Lock()


def source(place):
    frame = place.stack[0]
    return linecache.getline(frame.file, frame.line).strip()


def take(lock):
    start = time.perf_counter()
    with lock:  # waiter
        return time.perf_counter() - start


def waiters(lock, count=1):
    """Threads that have reached the lock."""
    tasks = [Task(take, lock) for _ in range(count)]
    assert all(task.is_blocked() for task in tasks)
    return tasks


def time_out(lock):
    with lock:
        assert not lock.acquire(timeout=1e-6)


def test_the_hot_lock_is_ranked_among_a_hundred_with_the_wait_that_the_program_timed():
    quiet = [rlock.Lock() for _ in range(100)]
    with rlock.profile() as report:
        for lock in quiet:
            take(lock)
        time_out(quiet[0])
        with GLOBAL:  # holder
            tasks = waiters(GLOBAL, 3)
            time.sleep(0.05)
        timed = [task.result() for task in tasks]
    assert report.locks[0].total_wait >= report.locks[1].total_wait
    warm, hot = sorted(report.locks, key=lambda lock: lock.waits)
    assert (hot.name, hot.kind, hot.waits, warm.waits) == (f"{__name__}.GLOBAL", "Lock", 3, 1)
    assert warm.name.startswith("first used in take (")
    # Each wait covers the sleep, and lies within its own call. The two clocks may differ a little.
    assert 3 * 0.05 <= hot.total_wait <= 1.05 * sum(timed)
    assert 0.05 <= hot.longest_wait <= 1.05 * max(timed)
    assert source(hot.holders[0]).endswith("# holder")
    assert source(hot.waiters[0]).endswith("# waiter")
    assert f"{report.locks.index(hot) + 1}. {__name__}.GLOBAL (Lock)" in str(report)
    assert f"held from  {hot.holders[0].stack[0]}" in str(report)


@pytest.mark.parametrize("kind", LOCKS)
def test_a_long_hold_is_charged_with_all_the_waits_that_it_caused(kind):
    lock, count = LOCKS[kind](), 2 if kind == "SpinLock" else 10
    with rlock.profile() as report:
        report.name(lock, "it")
        with lock:  # holder
            tasks = waiters(lock, count)
        for task in tasks:
            task.result()
    (found,) = report.locks
    (holder,) = [place for place in found.holders if source(place).endswith("# holder")]
    assert (found.name, found.waits, holder.waits) == ("it", count, count)
    assert sum(place.total_wait for place in found.holders) == pytest.approx(found.total_wait)


def test_a_long_reader_is_charged_although_short_ones_come_and_go():
    rw = rlock.RWLock()
    with rlock.profile() as report:
        with rw.read():  # holder
            (writer,) = waiters(rw.write())
            take(rw.read())
            assert writer.is_blocked()
        writer.result()
    (holder,) = report.locks[0].holders
    assert source(holder).endswith("# holder")


@pytest.mark.parametrize(
    "make",
    [
        rlock.Condition,
        lambda: rlock.Condition(rlock.Lock()),
        lambda: threading.Condition(rlock.RLock()),
        lambda: threading.Condition(rlock.Lock()),
    ],
)
def test_a_cond_wait_is_not_contention_even_while_it_takes_the_lock_again(make):
    condition, go, inside = make(), threading.Event(), threading.Event()

    def wait():
        with condition:
            inside.set()
            condition.wait()

    # The thread starts first, since the patch would record the locks that `Thread.start` uses.
    task = Task(lambda: go.wait() and wait())
    with rlock.patch(), rlock.profile() as report:
        go.set()
        inside.wait()
        assert task.is_blocked()
        until(lambda: condition.acquire(False))
        condition.notify()
        assert task.is_blocked()
        condition.release()
        task.result()
    assert report.locks == ()
    assert "rlock: no thread waited for a lock" in str(report)
    assert [wait.waits for wait in report.other_waits if wait.kind == "retake"] == [1]


def test_a_failed_try_is_no_wait_and_an_earlier_holder_is_unknown():
    lock = rlock.Lock()
    let_go = hold_elsewhere(lock)
    with rlock.profile() as report:
        assert not lock.acquire(False)
        (task,) = waiters(lock)
    let_go()
    task.result()
    (found,) = report.locks
    assert (found.waits, found.unfinished_waits, found.holders[0].stack) == (1, 1, ())


def test_a_wrapper_is_looked_past():
    lock = rlock.Lock()
    with rlock.profile() as report, contextlib.ExitStack() as stack:
        line = inspect.currentframe().f_lineno + 1
        stack.enter_context(lock)
        lock.acquire(timeout=1e-6)
    assert report.locks[0].holders[0].stack[0][1:] == (__file__, line)


def test_short_lived_locks_from_one_place_are_one_row():
    with rlock.profile() as report:
        for _ in range(20):
            time_out(rlock.TicketLock())
    (found,) = report.locks
    assert (found.instances, found.waits) == (20, 20)


def test_many_quiet_locks_do_not_crowd_out_a_hot_one():
    quiet = [rlock.Lock() for _ in range(70_000)]
    with rlock.profile() as report:
        for lock in quiet:
            with lock:
                pass
        time_out(rlock.Lock())
    assert len(report.locks) == 1 and not any(report.data["dropped"].values())


def test_a_million_short_lived_locks_take_bounded_memory_and_none_is_dropped():
    program = """
        import mmap, pathlib, rlock
        outer = rlock.Lock()
        def bytes_after(count):
            for _ in range(count):
                with rlock.Lock():
                    pass
            return int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
        with rlock.profile(quiet=True), rlock.check(quiet=True) as report, outer:
            early, late = bytes_after(100_000), bytes_after(900_000)
        print(late - early < 2**22, report.data["dropped"]["orders"], report.complete)
    """
    assert output_of(program) == "True 0 True"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("start", [rlock.profile, rlock.check])
def test_names_stay_text(start):
    name, shown = "<script>\"'&amp;\x1b[2J\n\ud800", "<script>\"'&amp;\\u{1b}[2J\\n\\ud800"
    code = compile("with a, b: b.acquire(timeout=1e-6)\nwith b, a: pass", "<img>\x1b.py", "exec")
    locks = {"a": rlock.Lock(), "b": rlock.Lock()}
    with start(quiet=True) as report:
        report.name(locks["b"], name)
        exec(code, locks)
    page = Page(report._repr_html_())
    assert "table" in page.tags and not page.tags & {"script", "img"}
    for text in (str(report), page.text):
        assert shown in text and "<img>\\u{1b}.py:1" in text and "\x1b" not in text


def test_the_report_is_shown_and_kept_when_the_block_raises(capsys):
    with pytest.raises(KeyError), rlock.profile() as report:
        time_out(rlock.Lock())
        raise KeyError
    assert capsys.readouterr() == ("", f"{report}\n") and report.locks
    with rlock.profile(quiet=True):
        pass
    assert capsys.readouterr() == ("", "")


def test_a_saved_report_reads_the_same(tmp_path):
    with rlock.profile() as report:
        time_out(rlock.Lock())
    report.save(tmp_path / "saved.json")
    command = [sys.executable, "-m", "rlock", "report", tmp_path / "saved.json"]
    assert subprocess.check_output(command, text=True, timeout=TIMEOUT).endswith(f"\n{report}\n")


def test_a_report_is_saved_whole_or_not_at_all_and_is_private(tmp_path):
    with rlock.profile(quiet=True) as report:
        pass
    saved, limits = tmp_path / "saved.json", resource.getrlimit(resource.RLIMIT_FSIZE)
    saved.write_text("earlier")
    saved.chmod(0o644)
    with pytest.raises(OSError) as failure, ExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_FSIZE, limits)
        resource.setrlimit(resource.RLIMIT_FSIZE, (40, limits[1]))
        report.save(saved)
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(saved))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
    report.save(saved)
    assert (json.loads(saved.read_text()), saved.stat().st_mode & 0o777) == (report.data, 0o600)


def test_a_fork_leaves_the_report_with_the_parent():
    program = """
        import os, rlock
        lock = rlock.Lock()
        with rlock.profile(), lock:
            lock.acquire(timeout=0.001)
            child = os.fork()
        if child:
            assert os.wait()[1] == 0
        else:
            with rlock.check():
                pass
    """
    done = run_python(program)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("1. lock (Lock)") == done.stderr.count("the check found") == 1


@pytest.mark.parametrize("start", [rlock.profile, rlock.check])
def test_misuse_gets_a_clear_error(start):
    report = start()
    with report:
        assert "ready when" in repr(report)
        with pytest.raises(RuntimeError, match="block ends"):
            _ = report.data
        with pytest.raises(TypeError, match="_thread.lock is not one"):
            report.name(threading.Lock(), "a")
        with pytest.raises(TypeError, match="must be a str"):
            report.name(rlock.RWLock(), 3)
    with pytest.raises(RuntimeError, match="only once"), report:
        pass
    with pytest.raises(RuntimeError, match="before"):
        report.name(GLOBAL, "late")


def test_recordings_may_start_and_stop_while_threads_work(eager_switches):
    outer, inner, total, done = rlock.RLock(), rlock.Lock(), [0], threading.Event()

    def work():
        rounds = 0
        while not done.is_set():
            with outer, outer, inner:
                before = total[0]
                time.sleep(0)
                total[0] = before + 1
            rounds += 1
        return rounds

    workers = Task(together, 3, work)
    try:
        for _ in range(10):
            with rlock.profile(quiet=True), rlock.check(quiet=True) as report:
                seen = total[0]
                until(lambda seen=seen: total[0] > seen + 20)
            assert report.findings == ()
    finally:
        done.set()
    assert sum(workers.result()) == total[0] > 0
