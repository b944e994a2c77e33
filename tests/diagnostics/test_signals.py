"""Under diagnostics, each signal arrives exactly once, and a service manager's variables hold."""

import contextlib
import ctypes
import os
import select
import signal
import sys
from pathlib import Path
from signal import SIGCONT, SIGRTMAX, SIGRTMIN, SIGSTOP, SIGTERM, SIGTSTP, SIGUSR1
from subprocess import PIPE

import pytest
from commands import TIMEOUT, run, run_unchecked, started, wait_until
from paths import RLOCK

PROFILED = [RLOCK, "run", "--profile", "--"]
# Starts the command as a job-control shell would, and prints what happens to it and who signals.
SHELL = """
import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD, signal.SIGRTMIN])
job = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, setpgroup=0)
while (info := signal.sigwaitinfo([signal.SIGCHLD, signal.SIGRTMIN])).si_code != os.CLD_EXITED:
    if info.si_signo == signal.SIGRTMIN:
        os.write(1, b"signal from the job\\n" if info.si_pid == job else b"stray signal\\n")
    elif info.si_code == os.CLD_STOPPED:
        os.write(1, b"stopped by %d\\n" % info.si_status)
"""


def stat(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()


def is_stopped(pid):
    return stat(pid)[0] == "T"


def children(pid):
    return [int(it) for it in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


class Job:
    """programs/signals.c. `pid` is the id that its user has, and `own_pid` its real one."""

    def __init__(self, process):
        self.process = process
        self.own_pid = int(self.line())
        self.pid = int(stat(self.own_pid)[1])

    def line(self):
        assert select.select([self.process.stdout], [], [], TIMEOUT)[0]
        return self.process.stdout.readline().decode().strip()

    def tell(self, line):
        self.process.stdin.write(f"{line}\n".encode())

    def rest(self):
        """The lines before a last signal, which takes the same way as any copy, and comes after."""
        os.kill(self.pid, SIGRTMAX)
        return list(iter(self.line, f"{SIGRTMAX:d} 0"))

    def expect_once(self, number):
        assert (self.line(), self.rest()) == (f"{number:d} 0", [])


@contextlib.contextmanager
def running(*command):
    with started(command, stdin=PIPE, text=False, bufsize=0) as process:
        yield Job(process)
        _, text = process.communicate(timeout=TIMEOUT)
        assert (process.returncode, b"exited with status 0" in text) == (0, True)


@pytest.fixture(params=["session leader", "shell's job"])
def job(request, program):
    shell = [] if request.param == "session leader" else [sys.executable, "-c", SHELL]
    with running(*shell, *PROFILED, program("signals")) as job:
        yield job


def test_a_signal_to_the_program_or_its_group_arrives_once(job):
    for number in (SIGTERM, signal.SIGHUP, signal.SIGCHLD, SIGRTMIN):
        for send in (os.killpg, os.kill, lambda _, number: job.tell(f"group {number:d}")):
            send(job.pid, number)
            job.expect_once(number)


def test_real_time_signals_keep_their_count_and_values(job):
    for value in range(1, 21):
        os.killpg(job.pid, SIGRTMIN + 1)
        assert ctypes.CDLL(None).sigqueue(job.pid, SIGRTMIN, ctypes.c_void_p(value)) == 0
    lines = job.rest()
    assert [it for it in lines if not it.endswith(" 0")] == [
        f"{SIGRTMIN:d} {value}" for value in range(1, 21)
    ]
    assert lines.count(f"{SIGRTMIN + 1} 0") == 20


def test_a_program_that_starts_a_group_still_gets_the_jobs_signals(job):
    job.tell("leave")
    assert job.line() == "left"
    os.killpg(job.pid, SIGTERM)
    job.expect_once(SIGTERM)


@pytest.mark.parametrize("text", [b"", b"signals-preloaded", b"rlock\0run"])
def test_a_signal_to_each_process_with_some_text_in_its_command_arrives_once(program, text):
    with running(*PROFILED, program("signals")) as job:
        # While it is stopped, rlock cannot act between two of the signals.
        os.kill(job.pid, SIGSTOP)
        wait_until(lambda: is_stopped(job.own_pid))
        for pid in [job.pid, *children(job.pid)]:
            if text in Path(f"/proc/{pid}/cmdline").read_bytes():
                os.kill(pid, SIGRTMIN)
        os.kill(job.pid, SIGCONT)
        assert sorted(job.rest()) == [f"{SIGCONT:d} 0", f"{SIGRTMIN:d} 0"]


@pytest.mark.parametrize("stop", [os.kill, os.killpg])
@pytest.mark.parametrize("resume", [os.kill, os.killpg])
def test_sigstop_stops_the_program_and_sigcont_continues_it(program, stop, resume):
    with running(*PROFILED, program("signals")) as job:
        stop(job.pid, SIGSTOP)
        wait_until(lambda: is_stopped(job.own_pid))
        os.killpg(job.pid, SIGUSR1)
        resume(job.pid, SIGCONT)
        assert [it for it in job.rest() if it != f"{SIGCONT:d} 0"] == [f"{SIGUSR1:d} 0"]


def test_the_parent_gets_the_programs_signals_and_sees_it_stop(program):
    with running(sys.executable, "-c", SHELL, *PROFILED, program("signals")) as job:
        job.tell(f"parent {SIGRTMIN:d}")
        assert (job.line(), job.rest()) == ("signal from the job", [])
        for stop in (os.killpg, os.kill):
            stop(job.pid, SIGTSTP)
            assert job.line() == f"stopped by {SIGTSTP:d}"
            os.killpg(job.pid, SIGCONT)
            job.expect_once(SIGCONT)


def test_a_signal_to_the_parent_arrives_though_the_program_ends_at_once():
    script = "trap 'echo signalled' USR1; \"$@\" sh -c 'kill -USR1 $PPID'; echo $?"
    assert run(["sh", "-c", script, "sh", *PROFILED]) == "signalled\n0\n"


def test_a_service_managers_variables_name_the_program():
    start = 'export LISTEN_PID=$$ WATCHDOG_PID=$$ SYSTEMD_EXEC_PID=1; exec "$@" 3<&0'
    service = "echo $$ $LISTEN_PID $WATCHDOG_PID $SYSTEMD_EXEC_PID; cat <&3"
    done = run_unchecked(["sh", "-c", start, "sh", *PROFILED, "sh", "-c", service], input="data")
    pid, *rest = done.stdout.split()
    assert rest == [pid, pid, "1", "data"]


def test_no_process_outlives_a_killed_rlock(program):
    with started([*PROFILED, program("signals")], stdin=PIPE, text=False, bufsize=0) as process:
        Job(process)
        ends = [os.pidfd_open(child) for child in children(process.pid)]
        process.kill()
        for end in ends:
            assert select.select([end], [], [], TIMEOUT)[0]
            os.close(end)
        assert len(ends) == 2
