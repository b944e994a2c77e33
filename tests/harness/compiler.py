"""How tests build a program, and share it with the tests in pytest's other worker processes."""

import contextlib
import fcntl
import os
import shlex

import pytest
from commands import need, run, run_unchecked
from paths import INCLUDE, LIB

CC = shlex.split(os.environ.get("CC", "cc"))
CXX = shlex.split(os.environ.get("CXX", "c++"))
STRICT = ["-O2", "-Wall", "-Wextra", "-Werror", "-pthread"]
REBUILT = ["-include", "rlock_pthread.h"]
LINK_SHARED = [f"-L{LIB}", f"-Wl,-rpath,{LIB}", "-lrlock"]
LINK_STATIC = [LIB / "librlock.a", "-ldl"]


def build(output, *arguments, compiler=CC):
    """Compiles with warnings as errors, and returns `output`. Skips if there is no compiler."""
    need(compiler[0])
    run([*compiler, *STRICT, f"-I{INCLUDE}", *arguments, "-o", output])
    return output


@contextlib.contextmanager
def locked(path):
    """Keeps pytest's other workers from `path`. Gives the lock's file, open for appending."""
    with open(f"{path}.lock", "a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield lock


def make_once(path, make):
    """Returns `path`, after `make()` has succeeded for it in this process or in another."""
    with locked(path) as lock:
        if os.fstat(lock.fileno()).st_size == 0:
            make()
            lock.write("made")
    return path


def build_once(output, *arguments, compiler=CC):
    """For an output in the `shared_tmp` folder."""
    return make_once(output, lambda: build(output, *arguments, compiler=compiler))


def need_toolchain(folder, *command):
    """Skips the test unless this compiler, with these flags, makes an empty program that runs."""
    need(command[0])
    empty, source = folder / "empty", "int main(void) { return 0; }"
    for step in [*command, "-xc", "-", "-o", empty], [empty]:
        done = run_unchecked(step, input=source)
        if done.returncode != 0:
            pytest.skip(f"`{shlex.join(command)}` does not work here: {done.stderr}")
