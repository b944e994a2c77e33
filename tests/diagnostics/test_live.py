"""`rlock report --pid` and `rlock top`."""

import json
import os
import pty
import re
import resource
import select
import shutil
import signal
import sys
import tempfile
import termios
import time
from pathlib import Path
from subprocess import PIPE

import pytest
from commands import TIMEOUT, run_unchecked, started, wait_until
from diagnosed import functions, marked, place, rlock
from observed import (
    CONTAINER,
    PLAIN,
    RECORDED,
    ask,
    need_container,
    observe,
    serving,
    skip_if_yama_forbids,
    wait_until_ready,
)
from paths import BUILD, RLOCK

NOBODY = {"user": 65534, "group": 65534, "extra_groups": []}
# Runs inside a container. It starts a server, and observes it until it has served some requests.
START_AND_OBSERVE = """
import pathlib, re, subprocess, sys, time
server = subprocess.Popen(sys.argv[1:], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
server.stdout.readline()
observer = subprocess.Popen([sys.argv[1], "report", "--seconds", "600", "--pid", str(server.pid)])
# A sandboxed server never records, so then wait until the observer catches SIGINT.
file, text = "maps", "rlock-recording"
if sys.argv[-1] != "server":
    file, text = "status", "SigCgt:.*[2367abef]$"
shown = pathlib.Path(f"/proc/{observer.pid}/{file}")
while observer.poll() is None and not re.search(text, shown.read_text(), re.M):
    time.sleep(0.01)
server.communicate(b"first\\n")
sys.exit(observer.wait())
"""


def line(mark):
    return marked("servers.c", mark)


def observe_requests(server, lock, pid=None, **options):
    """Observes a window in which all the server's workers contend for the first or second lock."""
    ask(server, lock)
    return observe(pid or server.pid, during=lambda: ask(server, lock), **options)


def names(report):
    return [lock["name"] for lock in report["profile"]["locks"]]


def test_a_recorded_process_gives_all_so_far_or_only_a_window(program):
    with serving(*RECORDED, program("servers"), "server") as server:
        time.sleep(0.3)
        report, _ = observe(server.pid)
        assert (names(report), report["command"][1]) == (["first_lock"], "server")
        assert report["elapsed_ns"] > 300e6
        own_pid = report["end"]["running"]
        window, _ = observe_requests(server, "second", own_pid)
        [lock] = window["profile"]["locks"]
        assert lock["name"] == "second_lock"
        # The window has at least 20 waits, by three workers, and a hold lasts at least 2 ms.
        assert lock["waits"] >= 10
        assert 10 * 1e6 < lock["wait_ns"] <= 3 * window["elapsed_ns"]
        assert (lock["holds"]["holds"] - 1) * 2e6 <= 1.1 * window["elapsed_ns"]
        assert sorted(names(observe(own_pid)[0])) == ["first_lock", "second_lock"]


def test_each_of_tops_windows_has_only_its_own_part_of_a_wait(program):
    with serving(*RECORDED, program("servers"), "hung") as server:
        with started([RLOCK, "top", server.pid, "--seconds", TIMEOUT]) as top:
            rows = (row for row in top.stdout if row.endswith(" second_lock\n"))
            mean_waiters = [float(next(rows).split()[0]) for _ in range(2)]
        assert mean_waiters == pytest.approx([1, 1], abs=0.02)


def test_a_wait_that_ends_in_a_window_counts_only_until_then(program):
    def unlock_and_idle():
        ask(server, "unlock")
        time.sleep(0.3)

    with serving(*RECORDED, program("servers"), "hung") as server:
        window, _ = observe(server.pid, during=unlock_and_idle)
        [lock] = [it for it in window["profile"]["locks"] if it["name"] == "second_lock"]
        assert 0 < lock["wait_ns"] < window["elapsed_ns"] - 290e6


@pytest.mark.parametrize("way", ["preloaded", "shared", "fully_static"])
def test_a_process_with_no_option_records_only_while_asked(program, way):
    prefix = PLAIN if way == "preloaded" else []
    with serving(*prefix, program("servers", way), "server") as server:
        folder = Path(f"/proc/{server.pid}")
        assert "rlock-recording" not in (folder / "maps").read_text()
        report, text = observe_requests(server, "first")
        [lock] = report["profile"]["locks"]
        assert lock["name"] == "first_lock"
        assert place(lock["holders"][0]["locked_at"]) == line("request")
        assert "in worker" in text
        assert len(os.listdir(folder / "task")) == 4
        assert names(observe_requests(server, "second")[0]) == ["second_lock"]


def test_the_program_stops_recording_when_its_observer_is_killed(program):
    with serving(*PLAIN, program("servers"), "server") as server:
        observe_requests(server, "first")
        with started([RLOCK, "top", server.pid]) as top:
            assert top.stdout.readline()
            top.kill()
        descriptors = Path(f"/proc/{server.pid}/fd").iterdir()
        [recording] = [it for it in descriptors if "rlock-recording" in os.readlink(it)]

        def has_stopped_recording():
            before = recording.read_bytes()
            ask(server, "first")
            return recording.read_bytes() == before

        wait_until(has_stopped_recording)
        assert names(observe_requests(server, "first")[0]) == ["first_lock"]


def test_a_forked_worker_has_a_recording_of_its_own(program):
    with serving(*PLAIN, program("servers"), "forking_server") as server:
        [before] = observe_requests(server, "work")[0]["profile"]["locks"]
        ask(server, "fork")
        [child] = Path(f"/proc/{server.pid}/task/{server.pid}/children").read_text().split()
        of_child = []

        def observe_child():
            of_child.extend(observe_requests(server, "first", child)[0]["profile"]["locks"])

        assert names(observe(server.pid, during=observe_child)[0]) == []
        [lock] = of_child
        assert (lock["name"], lock["first_used"]) == ("first_lock", before["first_used"])
        assert lock["first_used"] != []


def test_an_earlier_observers_dead_locks_leave_room_for_the_next(program):
    with serving(*PLAIN, program("servers"), "churning_server") as server:
        assert observe_requests(server, "churn")[0]["dropped"]["waits"] > 0
        ask(server, "serve")
        report, _ = observe_requests(server, "second")
        assert (names(report), report["dropped"]["waits"]) == (["second_lock"], 0)
        assert report["profile"]["locks"][0]["holds"]["holds"] > 0


def check_blocked(report, holder, is_recorded):
    blocked = {it["kind"]: it for it in report["blocked"]}
    assert [it["kind"] for it in report["blocked"]][2:] == ["cond"]
    assert place(blocked["mutex"]["stack"]) == line("visit")
    assert functions(blocked["rwlock"]["stack"])[0] == "writer"
    assert functions(blocked["cond"]["stack"])[0] == "pool_thread"
    assert blocked["mutex"]["lock"]["name"] == "second_lock"
    assert blocked["mutex"]["waits_for"][0]["thread"] == holder
    for kind, mark in [("mutex", "never_unlocked"), ("rwlock", "never_unread")]:
        [blocker] = blocked[kind]["waits_for"]
        assert blocked[kind]["wait_ns"] > 100e6
        assert blocked[kind]["before_recording"] == blocker["before_recording"] != is_recorded
        assert not is_recorded or (blocker["thread"], place(blocker["locked_at"])) == (
            holder,
            line(mark),
        )


def test_a_live_and_a_killed_process_list_their_blocked_threads(program, tmp_path):
    command = [RLOCK, "run", "--profile", "--json", tmp_path / "end", program("servers"), "hung"]
    with started(command, stdin=PIPE) as server:
        wait_until_ready(server)
        report, text = observe(server.pid)
        pid = report["end"]["running"]
        os.kill(pid, signal.SIGKILL)
        server.wait(TIMEOUT)
    check_blocked(report, pid, is_recorded=True)
    check_blocked(json.loads((tmp_path / "end").read_text()), pid, is_recorded=True)
    assert f"held by thread {pid} (servers-preload), from hung ({line('never_unlocked')})" in text
    assert "either idle threads are parked here" in text


def test_threads_that_blocked_before_the_recording_are_listed(program):
    with serving(*PLAIN, program("servers"), "hung") as server:
        report, text = observe(server.pid, "--seconds", "0.3")
        check_blocked(report, server.pid, is_recorded=False)
        assert "the hold began before the recording" in text
        assert "waits that began before the recording" in text


@pytest.mark.parametrize("way", ["header_shared", "header_static"])
def test_a_holder_that_locked_inline_is_named(program, way):
    with serving(program("linked", way), "held_inline") as server:
        report, text = observe(server.pid, "--seconds", "0.1")
        [blocked] = report["blocked"]
        assert (blocked["kind"], blocked["waits_for"][0]["thread"]) == ("mutex", server.pid)
        assert f"held by thread {server.pid}" in text


@pytest.fixture
def unprivileged(program):
    """A folder with rlock and the program, and the options that run them without root."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        for part in ("bin", "lib"):
            shutil.copytree(BUILD / part, Path(folder, part))
        shutil.copy(program("servers"), Path(folder, "servers"))
        yield (
            Path(folder),
            {"executable": Path(folder, "bin/rlock"), **(NOBODY if os.getuid() == 0 else {})},
        )


def test_a_daemon_is_named_at_the_end_and_can_be_read_without_root(unprivileged):
    folder, options = unprivileged
    with serving(*RECORDED, folder / "servers", "daemon_server", **options) as server:
        [pid] = re.findall(
            r"servers is still running.*`rlock report --pid (\d+)`", server.stderr.read()
        )
        assert names(observe(pid, **options)[0]) == ["first_lock"]
        assert names(observe_requests(server, "second", pid, **options)[0]) == ["second_lock"]


def test_another_users_process_is_refused(program, unprivileged):
    if os.getuid() != 0:
        pytest.skip("needs two users")
    with serving(*PLAIN, program("servers"), "server") as server:
        done = rlock("report", "--pid", server.pid, "--seconds", "1", **unprivileged[1])
        assert (done.returncode, "may attach a debugger" in done.stderr) == (125, True)


@pytest.mark.parametrize("words", ["top --seconds 1", "report --seconds 1 --pid", "report --pid"])
def test_a_process_with_a_seccomp_filter_is_sampled_and_lives(program, words):
    with serving(*PLAIN, program("servers"), "sandboxed_server") as server:
        done = rlock(*words.split(), server.pid)
        skip_if_yama_forbids(done.stderr)
        assert done.returncode == 0
        assert re.search("sampled from outside .* has a seccomp filter", done.stdout)
        ask(server, "first")
        assert "rlock-recording" not in Path(f"/proc/{server.pid}/maps").read_text()


@pytest.mark.parametrize("scenario", ["server", "sandboxed_server"])
def test_a_containers_own_filter_does_not_prevent_a_recording(program, scenario):
    need_container()
    first = [
        *CONTAINER,
        program("servers"),
        "as_container",
        sys.executable,
        "-c",
        START_AND_OBSERVE,
    ]
    done = run_unchecked([*first, *PLAIN, program("servers"), scenario])
    skip_if_yama_forbids(done.stderr)
    assert done.returncode == 0, done.stderr
    assert ("first_lock" if scenario == "server" else "sampled from outside") in done.stdout
    assert ("sampled from outside" in done.stdout) == (scenario != "server")


def small_files():
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))


@pytest.mark.parametrize(
    ("prefix", "before", "words", "cause"),
    [
        ([], None, "report --trace /dev/null --pid", "samples make no trace"),
        (PLAIN, small_files, "report --seconds 30 --pid", "File too large"),
    ],
)
def test_a_process_that_cannot_be_observed_gets_the_cause(program, prefix, before, words, cause):
    with serving(*prefix, program("servers"), "server", preexec_fn=before) as server:
        done = rlock(*words.split(), server.pid)
        skip_if_yama_forbids(done.stderr)
        assert (done.returncode, done.stdout, cause in done.stderr) == (125, "", True)


@pytest.mark.parametrize(
    ("words", "status"),
    [
        ("report --pid 0", 125),
        ("top 4000000000", 125),
        ("report", 2),
        ("report file --seconds 1", 2),
        ("report file --trace other", 2),
        ("report --pid 0 --seconds nan", 2),
        ("run --check --pprof file true", 2),
    ],
)
def test_bad_arguments_are_refused(tmp_path, words, status):
    done = rlock(*words.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (status, "", [])


def test_a_program_that_ends_in_the_window_still_gets_its_report(program):
    with serving(*PLAIN, program("servers"), "server") as server:
        skip_if_yama_forbids(rlock("status", server.pid).stderr)
        with started([RLOCK, "report", "--pid", server.pid, "--seconds", "600"]) as observer:
            wait_until(lambda: "rlock-recording" in Path(f"/proc/{observer.pid}/maps").read_text())
            ask(server, "first")
            server.stdin.close()
            text, errors = observer.communicate(timeout=TIMEOUT)
    assert ("1. first_lock" in text, "ended early" in errors) == (True, True)


def test_top_ends_with_its_terminal(program):
    with serving(*RECORDED, program("servers"), "server") as server:
        ours, theirs = pty.openpty()
        with started([RLOCK, "top", server.pid], stdin=theirs, stdout=theirs) as top:
            os.close(theirs)
            assert select.select([ours], [], [], TIMEOUT)[0]
            os.close(ours)
            top.wait(TIMEOUT)


@pytest.mark.parametrize("end", ["key", "signal"])
def test_top_draws_on_a_terminal_and_restores_it(program, end):
    with serving(*RECORDED, program("servers"), "server") as server:
        ours, theirs = pty.openpty()
        settings, screen = termios.tcgetattr(theirs), bytearray()

        def shows(text):
            while select.select([ours], [], [], 0)[0]:
                screen.extend(os.read(ours, 4096))
            return text in screen

        with (
            open(ours, "wb", buffering=0) as keyboard,
            open(theirs, "r+b", buffering=0) as terminal,
            started([RLOCK, "top", server.pid], stdin=terminal, stdout=terminal) as top,
        ):
            wait_until(lambda: shows(b"held at handle_request"))
            if end == "key":
                keyboard.write(b"q")
            else:
                top.terminate()
            wait_until(lambda: shows(b"\x1b[?1049l"))
            assert top.wait(TIMEOUT) == (0 if end == "key" else -signal.SIGTERM)
            assert termios.tcgetattr(theirs) == settings
