"""The surroundings that a case can ask for: a single CPU, or a busy process on each."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from . import build
from .process import RunError


@contextmanager
def _one_cpu() -> Iterator[None]:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


@contextmanager
def _busy() -> Iterator[None]:
    with ExitStack() as stack:
        for _ in os.sched_getaffinity(0):
            process = subprocess.Popen([build.host(), "busy"], stdout=subprocess.PIPE)
            stack.enter_context(process)
            stack.callback(process.kill)
            if not (process.stdout and process.stdout.readline()):
                raise RunError("a busy process did not start")
        yield


def applied(setting: str) -> AbstractContextManager[None]:
    """Holds for the processes started inside it."""
    return _one_cpu() if setting == "one-cpu" else _busy() if setting == "busy" else nullcontext()
