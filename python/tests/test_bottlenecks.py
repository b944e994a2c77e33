"""What a profile says limits a Python program."""

import json
import queue
import subprocess
import sys
import time

import pytest
import rlock
from support import TIMEOUT, Task

# A call through PyDLL keeps the GIL, so these sleeps stand for computing.
KEEPING_THE_GIL = """
import ctypes, sys, threading
sys.setswitchinterval(10)
everyone = threading.Barrier(6)
def work():
    everyone.wait()
    ctypes.PyDLL(None).usleep(400_000)
for _ in range(6):
    threading.Thread(target=work).start()
"""


def all_blocked(count, function):
    tasks = [Task(function) for _ in range(count)]
    assert all(task.is_blocked() for task in tasks)
    return tasks


def test_the_bound_covers_what_threads_that_take_turns_would_gain():
    def take_turn():
        start = time.perf_counter()
        with lock:
            waited = time.perf_counter() - start
            time.sleep(0.1)
        return waited

    lock = rlock.Lock()
    with rlock.profile(quiet=True) as report:
        report.name(lock, "<cache>")
        with lock:
            tasks = all_blocked(4, take_turn)
        longest = max(task.result() for task in tasks)
    worst, elapsed = report.bottlenecks[0], report.data["elapsed_ns"] / 1e9
    assert (worst.name, worst.kind) == ("<cache>", "Lock")
    assert 0.9 * elapsed / (elapsed - longest) < worst.gain_limit < 1.2 * elapsed / 0.1
    assert repr(report).startswith("rlock: the limit is <cache> (")
    assert "the limit is &lt;cache&gt; (" in report._repr_html_().partition("<table>")[0]


def test_a_queue_is_a_pool_only_if_its_takers_refill_it():
    def borrow():
        for _ in range(4):
            connection = pool.get(timeout=TIMEOUT)
            time.sleep(0.02)
            pool.put(connection)
            time.sleep(0.005)

    with rlock.patch(), rlock.profile(quiet=True) as report:
        pool, jobs = queue.Queue(), queue.Queue()
        [idle], borrowers = all_blocked(1, jobs.get), all_blocked(6, borrow)
        pool.put("connection")
        for task in borrowers:
            task.result()
        jobs.put("job")
        idle.result()
    [found] = [it for it in report.bottlenecks if it.kind == "pool"]
    assert found.name.startswith("the pool in borrow (")
    queues = [it for it in report.data["profile"]["other_waits"] if it["kind"] == "queue"]
    assert sorted(it["contended"] for it in queues) == [False, True]


@pytest.mark.skipif(not getattr(sys, "_is_gil_enabled", lambda: True)(), reason="it has no GIL")
def test_threads_are_seen_to_wait_for_the_gil(tmp_path):
    saved = tmp_path / "report.json"
    command = [sys.executable, "-m", "rlock", "run", "--profile", "--json", saved, "-c"]
    done = subprocess.run([*command, KEEPING_THE_GIL], capture_output=True, timeout=2 * TIMEOUT)
    assert b"the GIL (" in done.stderr
    profile = json.loads(saved.read_text())["profile"]
    [gil] = [it for it in profile["bottlenecks"] if it["kind"] == "gil"]
    assert 0 < gil["waiting_threads"] <= 6
    assert gil["gain_limit"] > 1.1
