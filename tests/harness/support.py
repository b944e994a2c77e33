"""Where the built files are, and how tests compile and run a program."""

import os
import re
import shlex
import signal
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
TESTS = ROOT / "tests"
INCLUDE = ROOT / "include"
BUILD = ROOT / "build"
LIB = BUILD / "lib"
RLOCK = BUILD / "bin" / "rlock"
PRELOAD = LIB / "librlock_preload.so"

CC = shlex.split(os.environ.get("CC", "cc"))
CXX = shlex.split(os.environ.get("CXX", "c++"))
STRICT = ["-O2", "-Wall", "-Wextra", "-Werror", "-pthread"]
LINK_SHARED = [f"-L{LIB}", f"-Wl,-rpath,{LIB}", "-lrlock"]
LINK_STATIC = [LIB / "librlock.a", "-ldl"]

LOCK_NAME = re.compile(r"\bpthread_(?=mutex|cond|rwlock|spin|barrier|once)")
SKIPPED = 77  # the exit status of a program that cannot test its subject on this machine


def run(command, *, env=None, cwd=None, timeout=60):
    """Returns the command's output. Fails the test unless it exits with 0 in time."""
    command = [str(word) for word in command]
    inherited = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    process = subprocess.Popen(
        command,
        env=inherited | {name: str(value) for name, value in (env or {}).items()},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        start_new_session=True,
        # A background job inherits an ignored SIGINT, which CPython's own tests cannot bear.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        output, errors = process.communicate(timeout=timeout)
        verdict = f"exit status {process.returncode}"
    except BaseException as error:
        os.killpg(process.pid, signal.SIGKILL)  # the whole group: a test may have forked
        output, errors = process.communicate()
        if not isinstance(error, subprocess.TimeoutExpired):
            raise
        verdict = f"still running after {timeout} s"
    if process.returncode == SKIPPED:
        pytest.skip(errors.strip())
    if process.returncode != 0:
        pytest.fail(f"{shlex.join(command)}: {verdict}\n{output[-4000:]}{errors}", pytrace=False)
    # The loader only warns about this, and the test would pass on glibc's locks.
    assert "cannot be preloaded" not in errors
    return output


def imported_symbols(binary):
    """The names that an object or program leaves to others, without their versions."""
    return {line.split()[-1].split("@")[0] for line in run(["nm", "-u", binary]).splitlines()}


def exported_symbols(library):
    """The functions and data that a library offers, without their versions."""
    table = "--extern-only" if str(library).endswith(".a") else "--dynamic"
    rows = [line.split() for line in run(["nm", table, "--defined-only", library]).splitlines()]
    return {row[2].split("@")[0] for row in rows if len(row) == 3 and row[1] not in "AV"}


def declared_functions(header):
    """The public functions of a copy of rlock.h."""
    names = re.findall(r"^\w[\w ]*?[ *]\**(\w+)\(", header.read_text(), re.MULTILINE)
    return {name for name in names if "private" not in name.lower()}
