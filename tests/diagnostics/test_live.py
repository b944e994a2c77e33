"""`rlock report --pid` and `rlock top`."""

import contextlib
import json
import os
import pty
import re
import resource
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import termios
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest
from diagnosed import functions, marked, place, rlock
from support import BUILD, RLOCK

RECORDED = [RLOCK, "run", "--profile", "--"]
PLAIN = [RLOCK, "run", "--"]
START_AND_LOOK = """
import subprocess, sys
server = subprocess.Popen(sys.argv[1:], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
server.stdout.readline()
sys.exit(subprocess.call([sys.argv[1], "report", "--seconds", "0.3", "--pid", str(server.pid)]))
"""
NOBODY = {"user": 65534, "group": 65534, "extra_groups": []}


def line(mark: str) -> str:
    return marked("waits.c", mark)


@contextlib.contextmanager
def serving(*command: object, **options) -> Iterator[subprocess.Popen]:
    """The program must come through unharmed: it ends with status 0 when its input does."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        command, text=True, start_new_session=True, **pipes, **options
    ) as process:
        try:
            assert select.select([process.stdout], [], [], 30)[0]
            assert process.stdout.readline() == "ready\n"
            yield process
            process.stdin.close()
            assert process.wait(30) == 0
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def needs_debugger(errors: str) -> None:
    if "Yama" in errors:
        pytest.skip(errors)


def observe(pid: int, *words: str, **options) -> tuple[dict, str]:
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, options.get("user", -1), -1)
        saved = Path(folder, "report.json")
        done = rlock("report", "--pid", str(pid), "--json", saved, *words, **options)
        needs_debugger(done.stderr)
        assert done.returncode == 0, done.stderr
        assert rlock("report", saved).stdout == done.stdout
        return json.loads(saved.read_text()), done.stdout


def names(report: dict) -> list[str]:
    return [lock["name"] for lock in report["profile"]["locks"]]


def eventually(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_recorded_process_gives_all_so_far_or_only_a_window(program):
    with serving(*RECORDED, program("waits"), "server") as process:
        time.sleep(0.3)
        report, _ = observe(process.pid)
        assert (names(report), report["command"][1]) == (["first_lock"], "server")
        assert report["elapsed_ns"] > 300e6
        process.send_signal(signal.SIGUSR1)
        own_pid = report["end"]["running"]
        eventually(lambda: names(observe(own_pid, "--seconds", "0.3")[0]) == ["second_lock"])
        [lock] = (window := observe(own_pid, "--seconds", "0.5")[0])["profile"]["locks"]
        assert window["elapsed_ns"] / 4 < lock["wait_ns"] <= 3 * window["elapsed_ns"]
        assert lock["holds"]["holds"] * 2e6 <= 1.1 * window["elapsed_ns"]
        assert sorted(names(observe(own_pid)[0])) == ["first_lock", "second_lock"]


def test_a_window_has_only_its_own_part_of_a_wait(program):
    with serving(*RECORDED, program("waits"), "hung") as process:
        command = [RLOCK, "top", str(process.pid), "--seconds", "2"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as top:
            first = top.stdout.readline()
            print(file=process.stdin, flush=True)
            tables = first + top.stdout.read()
        # The mean number of threads that wait.
        whole, part = map(float, re.findall(r"^ +([\d.]+) .* second_lock$", tables, re.M))
        assert whole == pytest.approx(1, abs=0.02)
        assert part < 0.9


@pytest.mark.parametrize("way", ["preloaded", "shared", "fully_static"])
def test_a_process_with_no_option_records_only_while_asked(program, way):
    prefix = PLAIN if way == "preloaded" else []
    with serving(*prefix, program("waits", way), "server") as process:
        folder = Path(f"/proc/{process.pid}")
        assert "rlock-recording" not in (folder / "maps").read_text()
        report, text = observe(process.pid, "--seconds", "0.5")
        [lock] = report["profile"]["locks"]
        assert (lock["name"], place(lock["holders"][0]["locked_at"])) == (
            "first_lock",
            line("request"),
        )
        assert "in worker" in text
        assert len(os.listdir(folder / "task")) == 4
        process.send_signal(signal.SIGUSR1)
        eventually(lambda: names(observe(process.pid, "--seconds", "0.2")[0]) == ["second_lock"])


def test_the_program_stops_recording_when_its_observer_is_killed(program):
    with serving(*PLAIN, program("waits"), "server") as process:
        observe(process.pid, "--seconds", "0.2")
        with subprocess.Popen([RLOCK, "top", str(process.pid)], stdout=subprocess.PIPE) as top:
            assert top.stdout.readline()
            top.kill()
        descriptors = Path(f"/proc/{process.pid}/fd").iterdir()
        [recording] = [it for it in descriptors if "rlock-recording" in os.readlink(it)]

        def is_still() -> bool:
            before = recording.read_bytes()
            time.sleep(0.3)
            return recording.read_bytes() == before

        eventually(is_still)
        assert names(observe(process.pid, "--seconds", "0.3")[0]) == ["first_lock"]


def check_blocked(report: dict, holder: int, is_recorded: bool) -> None:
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
    command = [RLOCK, "run", "--profile", "--json", tmp_path / "end", program("waits"), "hung"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        report, text = observe(process.pid)
        pid = report["end"]["running"]
        os.kill(pid, signal.SIGKILL)
        process.wait(30)
    check_blocked(report, pid, is_recorded=True)
    check_blocked(json.loads((tmp_path / "end").read_text()), pid, is_recorded=True)
    assert f"held by thread {pid} (waits-preloaded), from hung ({line('never_unlocked')})" in text
    assert "either idle threads are parked here" in text


def test_threads_that_blocked_before_the_recording_are_listed(program):
    with serving(*PLAIN, program("waits"), "hung") as process:
        report, text = observe(process.pid, "--seconds", "0.3")
        check_blocked(report, process.pid, is_recorded=False)
        assert "the hold began before the recording" in text
        assert "waits that began before the recording" in text


@pytest.mark.parametrize("way", ["header_shared", "header_static"])
def test_a_holder_that_locked_inline_is_named(program, way):
    with serving(program("linked", way), "held_inline") as process:
        report, text = observe(process.pid, "--seconds", "0.1")
        [blocked] = report["blocked"]
        assert (blocked["kind"], blocked["waits_for"][0]["thread"]) == ("mutex", process.pid)
        assert f"held by thread {process.pid}" in text


@pytest.fixture
def unprivileged(program) -> Iterator[tuple[Path, dict]]:
    """A folder with rlock and the program, and the options that run them without root."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        for part in ("bin", "lib"):
            shutil.copytree(BUILD / part, Path(folder, part))
        shutil.copy(program("waits"), Path(folder, "waits"))
        yield (
            Path(folder),
            {"executable": Path(folder, "bin/rlock"), **(NOBODY if os.getuid() == 0 else {})},
        )


def test_a_daemon_is_named_at_the_end_and_can_be_read_without_root(unprivileged):
    folder, options = unprivileged
    with serving(*RECORDED, folder / "waits", "daemon_server", **options) as process:
        [pid] = re.findall(
            r"waits is still running.*`rlock report --pid (\d+)`", process.stderr.read()
        )
        assert names(observe(pid, **options)[0]) == ["first_lock"]
        os.kill(int(pid), signal.SIGUSR1)
        eventually(lambda: names(observe(pid, "--seconds", "0.3", **options)[0]) == ["second_lock"])


def test_another_users_process_is_refused(program, unprivileged):
    if os.getuid() != 0:
        pytest.skip("needs two users")
    with serving(*PLAIN, program("waits"), "server") as process:
        done = rlock("report", "--pid", str(process.pid), "--seconds", "1", **unprivileged[1])
        assert (done.returncode, "may attach a debugger" in done.stderr) == (125, True)


@pytest.mark.parametrize("words", ["top --seconds 1", "report --seconds 1 --pid", "report --pid"])
def test_a_process_with_a_seccomp_filter_is_refused_and_lives(program, words):
    with serving(*PLAIN, program("waits"), "sandboxed_server") as process:
        done = rlock(*words.split(), str(process.pid))
        needs_debugger(done.stderr)
        assert (done.returncode, done.stdout, "seccomp filter" in done.stderr) == (125, "", True)


@pytest.mark.parametrize(("scenario", "status"), [("server", 0), ("sandboxed_server", 125)])
def test_a_containers_own_filter_is_no_bar(program, scenario, status):
    container = ["unshare", "--map-root-user", "--pid", "--kill-child", "--mount-proc"]
    if not shutil.which("unshare") or subprocess.run([*container, "true"]).returncode != 0:
        pytest.skip("cannot make a pid namespace")
    first = [*container, program("waits"), "as_container", sys.executable, "-c", START_AND_LOOK]
    done = subprocess.run(
        [*first, *PLAIN, program("waits"), scenario], capture_output=True, text=True, timeout=60
    )
    needs_debugger(done.stderr)
    assert (done.returncode, "first_lock" in done.stdout) == (status, status == 0), done.stderr


def small_files() -> None:
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))


@pytest.mark.parametrize(
    ("prefix", "before", "words", "cause"),
    [
        ([], None, "top", "does not run on rlock"),
        (PLAIN, None, "report --pid", "is not recording: add --seconds"),
        ([RLOCK, "run", "--check"], None, "top", "started with --check alone"),
        (PLAIN, small_files, "report --seconds 30 --pid", "File too large"),
    ],
)
def test_a_process_that_cannot_be_observed_gets_the_cause(program, prefix, before, words, cause):
    with serving(*prefix, program("waits"), "server", preexec_fn=before) as process:
        done = rlock(*words.split(), str(process.pid))
        needs_debugger(done.stderr)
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
    with serving(*PLAIN, program("waits"), "server") as process:
        needs_debugger(rlock("report", "--pid", str(process.pid)).stderr)
        command = [RLOCK, "report", "--pid", str(process.pid), "--seconds", "50"]
        observer = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        eventually(lambda: "rlock-recording" in Path(f"/proc/{observer.pid}/maps").read_text())
        time.sleep(0.2)
    text, errors = observer.communicate(timeout=30)
    assert ("1. first_lock" in text, "ended early" in errors) == (True, True)


@pytest.mark.parametrize("end", ["key", "signal"])
def test_top_draws_on_a_terminal_and_restores_it(program, end):
    with serving(*RECORDED, program("waits"), "server") as process:
        ours, theirs = pty.openpty()
        settings, screen = termios.tcgetattr(theirs), bytearray()

        def shows(text: bytes) -> bool:
            while select.select([ours], [], [], 0)[0]:
                screen.extend(os.read(ours, 4096))
            return text in screen

        top = subprocess.Popen([RLOCK, "top", str(process.pid)], stdin=theirs, stdout=theirs)
        try:
            eventually(lambda: shows(b"held at handle_request"))
            if end == "key":
                os.write(ours, b"q")
            else:
                top.terminate()
            eventually(lambda: shows(b"\x1b[?1049l"))
            assert top.wait(30) == (0 if end == "key" else -signal.SIGTERM)
            assert termios.tcgetattr(theirs) == settings
        finally:
            top.kill()
            os.close(ours)
            os.close(theirs)
