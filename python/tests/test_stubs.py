"""The stubs agree with the module, and with the manual."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import rlock
from support import TIMEOUT
from test_documents import EXAMPLES

# The extras are no part of the stubs, and slow to analyse.
CONFIG = """
[mypy]
implicit_reexport = False
[mypy-matplotlib.*,pandas.*,tqdm.*]
follow_imports = skip
follow_imports_for_stubs = True
ignore_missing_imports = True
"""
# These have no stub but their source. stubtest misreads a Literal alias, and a tuple of classes.
MISJUDGED = r"""
rlock\.lab\._outcome\.(Problem|ThreadState)
rlock\.lab\._engine\..*
"""


def test_stubtest_finds_no_difference(tmp_path):
    assert Path(rlock.__file__).with_name("py.typed").exists()
    (tmp_path / "mypy.ini").write_text(CONFIG)
    (tmp_path / "allowed").write_text(MISJUDGED)
    command = [sys.executable, "-m", "mypy.stubtest", "--mypy-config-file", "mypy.ini", "rlock"]
    command += ["--allowlist", "allowed", "--ignore-unused-allowlist"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, timeout=2 * TIMEOUT
    )
    assert done.returncode == 0, done.stdout + done.stderr


USES = """
import multiprocessing, pathlib, threading
from typing_extensions import assert_type
import rlock
from rlock import shared

rw = rlock.RWLock()
reader: rlock.ReadLock = rw.read()
writer: rlock.WriteLock = rw.write()
for lock in (
    rlock.Lock(), rlock.RLock(), rlock.FutexMutex(), rlock.SpinLock(), rlock.TicketLock(), writer
):
    threading.Condition(lock)
    rlock.Condition(lock).acquire(timeout=1)
    with lock:
        assert_type(lock.acquire(blocking=False), bool)
rlock.Condition(threading.RLock())
rlock.Condition(multiprocessing.Lock())

class Named(rlock.Lock):
    def __init__(self, name: str) -> None:
        super().__init__()

assert_type(rlock.AtomicValue({"a": 1}).load()["a"], int)
assert_type(rlock.AtomicValue("a").swap("b"), str)
assert_type(rlock.AtomicValue[str]().load(), str | None)
annotated: rlock.AtomicValue[str] = rlock.AtomicValue("a")
rlock.AtomicValue[str]("a").compare_and_swap(None, "b")
tail = rlock.AtomicRef[Named | None]()
assert_type(tail.compare_exchange(None, Named("a")), Named | None)
rlock.AtomicRef().store(1)
rlock.AtomicArray(multiprocessing.RawValue("q")).add(0)
rlock.AtomicArray(bytearray(8), "I").store(0, int(shared.AtomicInt(1, "name")))
assert_type(shared.Lock("name").owner_died, bool)
with rlock.patch(), rlock.check(suppress=[pathlib.Path("a"), "b"]) as report:
    report.name(rw, "prices")
assert_type(report.errors[0].steps[0].held.stack[0].line, int)
"""
CHECKERS = {
    "mypy": [
        "--config-file=mypy.ini",
        "--check-untyped-defs",
        "--disable-error-code=var-annotated",
    ],
    "pyright": ["--pythonpath", sys.executable],
}


@pytest.mark.parametrize("checker", CHECKERS)
def test_a_type_checker_accepts_the_documented_uses(checker, tmp_path):
    if not find_spec(checker):
        pytest.skip(f"{checker} is not installed")
    (tmp_path / "mypy.ini").write_text(CONFIG + "[mypy-numpy.*]\nfollow_imports = skip\n")
    for number, source in enumerate([USES, *EXAMPLES]):
        (tmp_path / f"use_{number}.py").write_text(source)
    command = [sys.executable, "-m", checker, *CHECKERS[checker], "."]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, timeout=2 * TIMEOUT
    )
    assert done.returncode == 0, done.stdout + done.stderr
