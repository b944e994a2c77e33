"""How tests run a command. Time-outs only end hangs, so they leave room for a busy machine."""

import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import time
from subprocess import DEVNULL, PIPE

import pytest

TIMEOUT = 120
SKIPPED = 77  # the exit status of a program that cannot test its subject on this machine
# The caller's preloads would change what is tested, and the options of its make are not for ours.
NOT_INHERITED = dict.fromkeys(["LD_PRELOAD", "RLOCK_PRELOAD", "MAKEFLAGS", "MAKELEVEL"])


def need(*programs):
    """Skips the test unless they are all installed."""
    for program in programs:
        if shutil.which(program) is None:
            pytest.skip(f"{program} is not installed")


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)


def kill_group(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def started(command, *, env=None, text=True, **options):
    """Gives a `Popen` with its output piped, and then kills it and whatever it forked.

    `env` adds to the environment. A value of None removes the variable.
    """
    variables = os.environ | NOT_INHERITED | (env or {})
    with subprocess.Popen(
        [str(word) for word in command],
        env={name: str(value) for name, value in variables.items() if value is not None},
        errors="replace" if text else None,
        start_new_session=True,
        **{"stdin": DEVNULL, "stdout": PIPE, "stderr": PIPE, **options},
    ) as process:
        try:
            yield process
        finally:
            kill_group(process)


def run_unchecked(command, *, input=None, timeout=TIMEOUT, **options):
    """Returns a `CompletedProcess`, whatever its status. The options are those of `started`."""
    with started(command, stdin=DEVNULL if input is None else PIPE, **options) as process:
        try:
            output, errors = process.communicate(input, timeout)
        except subprocess.TimeoutExpired as late:
            so_far = b"".join(filter(None, [late.output, late.stderr])).decode(errors="replace")
            message = f"{shlex.join(process.args)}: still running after {timeout} s"
            pytest.fail(f"{message}\n{so_far[-4000:]}", pytrace=False)
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def run(command, **options):
    """Returns the command's output. Fails the test unless it exits with 0."""
    done = run_unchecked(command, **options)
    if done.returncode == SKIPPED:
        pytest.skip(done.stderr.strip())
    if done.returncode != 0:
        message = f"{shlex.join(done.args)}: exit status {done.returncode}"
        pytest.fail(f"{message}\n{done.stdout[-4000:]}{done.stderr}", pytrace=False)
    # The loader only warns about this, and the test would pass on glibc's locks.
    assert "cannot be preloaded" not in done.stderr
    return done.stdout
