"""Programs that know nothing of rlock, under `rlock run`."""

import ctypes.util
import importlib.util
import sys

import pytest
from commands import run
from compiler import build
from paths import RLOCK, TESTS

PROGRAMS = TESTS / "ecosystem/programs"


def rlock_run(*command, **options):
    return run([RLOCK, "run", "--", *command], **options)


def test_the_program_really_runs_on_rlock():
    assert "librlock_preload.so" in rlock_run("cat", "/proc/self/maps")


@pytest.mark.parametrize(
    "case",
    ["mutex", "timed_mutex", "condition_variable", "shared_mutex", "call_once_that_throws"],
)
def test_cxx_standard_library(std_locks, case):
    assert rlock_run(std_locks, case) == run([std_locks, case]) == "ok\n"


def test_c11_threads(tmp_path):
    program = tmp_path / "c11_threads"
    build(program, "-std=c11", PROGRAMS / "c11_threads.c")
    assert rlock_run(program) == run([program]) == "ok\n"


def test_replaced_malloc(builder):
    rlock_run(builder.program("allocator", "plain"), "locks_work_inside_malloc")


@pytest.mark.parametrize("background_thread", ["false", "true"])
def test_jemalloc(tmp_path, background_thread):
    jemalloc = ctypes.util.find_library("jemalloc")
    if jemalloc is None:
        pytest.skip("jemalloc is not installed")
    program = tmp_path / "malloc_and_fork"
    build(program, PROGRAMS / "malloc_and_fork.c")
    # With one arena and no thread caches, every call meets the others on jemalloc's mutexes.
    options = f"narenas:1,tcache:false,background_thread:{background_thread}"
    assert rlock_run(program, env={"LD_PRELOAD": jemalloc, "MALLOC_CONF": options}) == "ok\n"


@pytest.mark.parametrize("module", ["test_threading", "test_queue"])
def test_cpython(tmp_path, module):
    if not (importlib.util.find_spec("test") and importlib.util.find_spec(f"test.{module}")):
        pytest.skip(f"this Python was installed without test.{module}")
    assert "SUCCESS" in rlock_run(sys.executable, "-m", "test", module, cwd=tmp_path, timeout=300)
