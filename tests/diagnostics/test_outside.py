"""Reading a process from outside, by samples of its sleeping threads."""

import os
import re
import shutil
import signal
import sys
from pathlib import Path

import pytest
from commands import run_unchecked, started, wait_until
from compiler import CXX, build
from diagnosed import SOURCES, functions, marked, place, rlock
from observed import (
    CONTAINER,
    PLAIN,
    RECORDED,
    need_container,
    observe,
    serving,
    skip_if_yama_forbids,
)
from paths import LIB, RLOCK

pytestmark = pytest.mark.skipif(
    not Path("/proc/self/syscall").exists(), reason="/proc shows no system calls"
)

# The function in which each thread of `every_wait` sleeps, and the kind of its wait.
KINDS = {
    "on_mutex": "mutex",
    "on_rwlock": "rwlock",
    "on_cond": "cond",
    "on_semaphore": "semaphore",
    "on_barrier": "barrier",
    "on_join": "join",
    "on_stream": "libc_lock",
    "on_futex": "futex",
    "on_own_lock": "futex",
}
ATOMIC_WAIT = """
#include <atomic>
#include <cstdio>
#include <thread>
std::atomic<int> busy;
[[gnu::noinline]] void write_journal() { busy.wait(0); std::puts("woken"); }
int main() { std::thread(write_journal).detach(); std::puts("ready"); fflush(0); getchar(); }
"""
PYTHON_WAIT = """
import os, threading
lock = threading.Lock()
lock.acquire()
threading.Thread(target=lock.acquire, daemon=True).start()
print("ready", flush=True)
os.read(0, 1)
"""


def look(pid, *words):
    return observe(pid, "--seconds", "0.1", *words)


def by_function(report):
    """The blocked threads, by the function of sleepers.c that each sleeps in."""
    found = ((name, it) for it in report["blocked"] for name in functions(it["stack"]))
    return {name: it for name, it in found if name and name.startswith("on_")}


def holder(blocked):
    [blocker] = blocked["waits_for"]
    return blocker["thread"]


def field_of_each_thread(pid, field):
    files = sorted(Path(f"/proc/{pid}/task").glob("*/status"))
    return [re.search(rf"^{field}:\s(\S+)", it.read_text(), re.M)[1] for it in files]


def wait_until_all_are(pid, state):
    wait_until(lambda: set(field_of_each_thread(pid, "State")) == {state})


@pytest.mark.parametrize("way", ["glibc", "static", "rlock", "no symbols for libc"])
def test_each_kind_of_wait_is_told_apart_and_has_its_holder(program, tmp_path, way):
    command = [*(PLAIN if way == "rlock" else []), program("sleepers")]
    if way == "static":
        command = [build(tmp_path / "static", "-g", "-static", SOURCES / "sleepers.c")]
    if way == "no symbols for libc":
        command = ["env", f"LD_LIBRARY_PATH={bare_libc(tmp_path, command[0])}", *command]
    with serving(*command, "every_wait") as server:
        report, _ = look(server.pid)
    blocked = by_function(report)
    assert {name: it["kind"] for name, it in blocked.items()} == KINDS
    for function, name in [("on_mutex", "accounts"), ("on_rwlock", "table")]:
        assert (blocked[function]["lock"]["name"], holder(blocked[function])) == (name, server.pid)
    assert holder(blocked["on_join"]) == blocked["on_mutex"]["thread"]
    assert (bool(blocked["on_own_lock"]["lock"]), blocked["on_futex"]["lock"]) == (True, None)
    assert not any(it["deadlocked"] for it in report["blocked"])
    assert ("sampled" in report) == (way != "rlock")


def bare_libc(folder, program):
    """A copy of the program's libc, for which no debug package can be found."""
    libc = re.search(r"libc\.so\.6 => (\S+)", run_unchecked(["ldd", program]).stdout)[1]
    links = ["-R", ".note.gnu.build-id", "-R", ".gnu_debuglink", "-R", ".gnu_debugdata"]
    assert run_unchecked(["objcopy", *links, libc, folder / "libc.so.6"]).returncode == 0
    return folder


def test_the_profile_says_that_it_is_sampled_and_where_the_holder_sleeps(program, tmp_path):
    with serving(program("sleepers"), "every_wait") as server:
        report, text = look(server.pid, "--flamegraph", tmp_path / "flame.svg")
        table = rlock("top", server.pid, "--seconds", "0.1").stdout
    [lock] = [it for it in report["profile"]["locks"] if it["name"] == "accounts"]
    assert lock["wait_ns"] == pytest.approx(report["elapsed_ns"])
    assert lock["waits"] == report["sampled"]["samples"]
    assert place(lock["holders"][0]["locked_at"]) == marked("sleepers.c", "serve")
    others = {it["kind"]: it["name"] for it in report["profile"]["other_waits"]}
    assert (others["cond"], others["semaphore"]) == ("work", "permits")
    for output in text, table:
        assert re.search("sampled from outside .* does not run on rlock", output)
        assert re.search(r"held by +a thread \(sleepers\S+ that sleeps at serve", output)
    assert re.search(r"1\.00 .* accounts\n", table)
    assert "serve" in (tmp_path / "flame.svg").read_text()


def test_no_thread_runs_even_if_the_observer_is_killed(program):
    def switches():
        fields = "voluntary_ctxt_switches", "nonvoluntary_ctxt_switches"
        return [field_of_each_thread(server.pid, field) for field in fields]

    with serving(program("sleepers"), "every_wait") as server:
        wait_until_all_are(server.pid, "S")
        before = switches()
        look(server.pid)
        with started([RLOCK, "top", server.pid]) as top:
            assert top.stdout.readline()
            assert set(field_of_each_thread(server.pid, "TracerPid")) == {"0"}
            top.kill()
        assert switches() == before


@pytest.mark.parametrize("prefix", [[], PLAIN, RECORDED], ids=["glibc", "rlock", "recorded"])
@pytest.mark.parametrize(("way", "members"), [("mutex", 2), ("join", 2), ("timed", 0)])
def test_a_cycle_of_untimed_waits_is_called_a_deadlock(program, prefix, way, members):
    with serving(*prefix, program("sleepers"), "cycle", way) as server:
        report, text = look(server.pid)
    cycle = [it for it in report["blocked"] if it["deadlocked"]]
    assert (len(report["blocked"]), len(cycle)) == (3, members)
    assert {holder(it) for it in cycle} == {it["thread"] for it in cycle}
    assert ("deadlock: 2 threads wait for each other" in text.splitlines()[1]) == bool(members)
    assert "no thread waited" not in text


def test_a_stripped_library_still_shows_its_deadlock(program, tmp_path):
    library = tmp_path / "librlock_preload.so"
    assert run_unchecked(["strip", "-o", library, LIB / library.name]).returncode == 0
    with serving(program("sleepers"), "cycle", "mutex", env={"LD_PRELOAD": library}) as server:
        assert "deadlock: 2 threads" in look(server.pid)[1]


def test_heap_mutexes_of_every_sort_are_named_by_their_waiters(program):
    with serving(program("sleepers"), "heap_mutexes") as server:
        report, _ = look(server.pid)
    [lock] = report["profile"]["locks"]
    assert (lock["name"].split(" (")[0], lock["instances"]) == ("locked in on_mutex", 3)
    assert [holder(it) for it in report["blocked"]] == [server.pid] * 3


def test_a_holder_that_has_ended_is_said_to_have(program):
    with serving(program("sleepers"), "abandoned") as server:
        assert re.search(r"held by thread \d+, which has ended", look(server.pid)[1])


def test_a_timed_wait_is_seen_while_stopped_and_afterwards(program):
    with serving(program("sleepers"), "timed_wait") as server:
        for number, state in (signal.SIGSTOP, "T"), (signal.SIGCONT, "S"):
            os.kill(server.pid, number)
            wait_until_all_are(server.pid, state)
            [blocked] = look(server.pid)[0]["blocked"]
            assert (blocked["lock"]["name"], holder(blocked)) == ("accounts", server.pid)


@pytest.mark.parametrize("prefix", [[], PLAIN], ids=["glibc", "rlock"])
def test_a_container_is_read_from_outside_with_our_ids(program, prefix):
    need_container()
    with serving(*CONTAINER, *prefix, program("sleepers"), "cycle", "mutex") as container:
        pid = int(Path(f"/proc/{container.pid}/task/{container.pid}/children").read_text())
        threads = set(map(int, os.listdir(f"/proc/{pid}/task")))
        report, text = look(pid)
        status = rlock("status", pid)
    assert "deadlock: 2 threads" in text
    assert "another pid namespace" in report["sampled"]["reason"]
    assert {holder(it) for it in report["blocked"]} < threads
    assert status.returncode == (0 if prefix else 1), status.stderr


def test_a_process_under_check_alone_is_sampled_for_top(program):
    with serving(RLOCK, "run", "--check", program("sleepers"), "timed_wait") as server:
        done = rlock("top", server.pid, "--seconds", "0.1")
    skip_if_yama_forbids(done.stderr)
    assert re.search(" accounts\n.*started with --check alone", done.stdout, re.S)


def test_python_with_our_package_is_sampled_and_told_how_to_see_its_locks(tmp_path):
    """The package's extension is known by its path, so a copy of the library stands in for it."""
    (tmp_path / "rlock").mkdir()
    extension = shutil.copy(LIB / "librlock_preload.so", tmp_path / "rlock/_rlock.abi3.so")
    with serving(sys.executable, "-c", PYTHON_WAIT, env={"LD_PRELOAD": extension}) as server:
        wait_until_all_are(server.pid, "S")
        report, text = look(server.pid)
    assert "Python's locks" in report["sampled"]["reason"]
    assert report["blocked"]
    assert "use `python -m rlock run --profile" in text


@pytest.mark.parametrize("flags", ["-O0", "-O2"])
def test_a_stack_with_frame_pointers_has_its_callers_and_no_old_frames(tmp_path, flags):
    arguments = [flags, "-g", "-fno-omit-frame-pointer", SOURCES / "sleepers.c"]
    with serving(build(tmp_path / "sleepers", *arguments), "old_frames") as server:
        [blocked] = look(server.pid)[0]["blocked"]
    # aarch64 keeps the caller of a leaf function, here of `syscall`, in a register.
    wanted = ["sleep_over_old_frames", "read_page"][os.uname().machine == "aarch64" :]
    assert functions(blocked["stack"])[: len(wanted)] == wanted


def test_a_futex_in_the_cpp_library_is_shown_at_its_user(tmp_path):
    (tmp_path / "wait.cpp").write_text(ATOMIC_WAIT)
    built = build(tmp_path / "wait", "-g", "-std=c++20", tmp_path / "wait.cpp", compiler=CXX)
    with serving(*RECORDED, built) as server:
        pid = observe(server.pid)[0]["end"]["running"]
        wait_until_all_are(pid, "S")
        assert re.search(r"does not see\n +\d+% at write_journal", look(pid)[1])


def test_the_child_of_any_thread_is_sampled(program, diagnose):
    outcome = diagnose("--profile", program("sleepers"), "child_of_a_thread")
    stacks = (it["stack"] for it in outcome.report["profile"]["asleep"]["rest"])
    assert any("start_child" in functions(stack) for stack in stacks)
