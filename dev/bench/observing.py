"""What sampling from outside costs a program that runs on glibc's locks.

The program and `rlock report --pid` both keep running. The observer is stopped for every other
slice of work, so that the two slices of a round are close in time.
"""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from . import build, memcached_client
from .clients import scratch_folder
from .markdown import table
from .process import Command, RunError, parse_report
from .section import Options, Ratio

# Each program gets as many rounds as fit in this time.
BUDGET_S = 20
SLICE_S = 0.1
# In this time the observer reads the symbols that it needs.
WARM_UP_S = 1.5
TIMEOUT = 60

Process = subprocess.Popen[bytes]
# A running program's id, and a call that does a slice of its work and returns the rate.
Running = tuple[int, Callable[[], float]]


@contextmanager
def _started(command: Command) -> Iterator[Process]:
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, bufsize=0) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def _memcached() -> Iterator[Running]:
    program = build.need_program("memcached", "memcached")
    with scratch_folder() as folder, socket.socket(socket.AF_UNIX) as probe:
        path = Path(folder, "memcached.socket")

        def rate() -> float:
            seconds = parse_report(memcached_client.load(str(path)))["seconds"]
            return memcached_client.OPS / float(seconds)

        with _started(memcached_client.server(program, path)) as server:
            while probe.connect_ex(str(path)) != 0:
                if server.poll() is not None:
                    raise RunError("memcached ended early")
                time.sleep(0.005)
            yield server.pid, rate


@contextmanager
def _only_locks() -> Iterator[Running]:
    with _started([build.pauses(), "crowded"]) as program:

        def turns() -> tuple[int, float]:
            assert program.stdin
            assert program.stdout
            program.stdin.write(b"\n")
            return int(program.stdout.readline().split()[1]), time.perf_counter()

        def rate() -> float:
            before, start = turns()
            time.sleep(SLICE_S)
            after, end = turns()
            return max(after - before, 1) / (end - start)

        turns()
        yield program.pid, rate


PROGRAMS = {"memcached": _memcached, "8 threads that only lock": _only_locks}


def _round(observer: Process, rate: Callable[[], float], number: int) -> float:
    """The slowdown in one round. Every other round has its slices in the opposite order."""
    rates = {}
    for sent in [signal.SIGSTOP, signal.SIGCONT][:: -1 if number % 2 else 1]:
        observer.send_signal(sent)
        rates[sent] = rate()
    return rates[signal.SIGSTOP] / rates[signal.SIGCONT]


def _measure(name: str, options: Options) -> list[float]:
    options.guard.wait_for_quiet()
    with ExitStack() as stack:
        pid, rate = stack.enter_context(PROGRAMS[name]())
        command: Command = [build.RLOCK, "report", "--pid", str(pid), "--seconds", "100000"]
        observer = stack.enter_context(_started(command))
        warm = time.monotonic() + WARM_UP_S
        while time.monotonic() < warm:
            rate()
        end = time.monotonic() + BUDGET_S
        slowdowns: list[float] = []
        while len(slowdowns) != options.rounds and time.monotonic() < end:
            slowdowns.append(_round(observer, rate, len(slowdowns)))
        # The observer reports once its program has ended.
        observer.send_signal(signal.SIGCONT)
        os.kill(pid, signal.SIGKILL)
        report, errors = observer.communicate(timeout=TIMEOUT)
    if b"sampled from outside" not in report:
        raise RunError(f"the program was not sampled: {errors.decode(errors='replace').strip()}")
    return sorted(slowdowns)


def paragraphs(options: Options, missing: dict[str, str]) -> list[str]:
    """Adds to `missing` the programs that could not be measured."""
    rows = []
    for name in PROGRAMS:
        try:
            slowdowns = _measure(name, options)
        except (build.Missing, RunError, OSError, subprocess.TimeoutExpired) as error:
            missing[f"{name}, from outside"] = str(error)
        else:
            rows.append([name, str(len(slowdowns)), str(Ratio.of(slowdowns))])
    return [
        "Time while `rlock report --pid` samples the program from outside, as a multiple of that\n"
        "while the observer is stopped: the median of the rounds, and its 95% interval. The\n"
        "programs run on glibc's locks. The observer's reading of symbols is left out.",
        table(["program", "rounds", "from outside"], rows),
    ]
