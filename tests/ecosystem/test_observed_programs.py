"""Real programs keep working under `--profile` and `--check`, and get no false finding."""

import ctypes.util
import sys

import pytest
from commands import need
from compiler import CC, LINK_SHARED, REBUILT, build, need_toolchain
from diagnosed import rlock
from paths import ROOT, TESTS


def test_sqlite_is_clean_and_its_locks_are_named(diagnose, tmp_path):
    client = tmp_path / "client"
    need_toolchain(tmp_path, *CC, "-include", "sqlite3.h", "-lsqlite3")
    build(client, "-D_GNU_SOURCE", ROOT / "dev/bench/sqlite_client.c", "-lsqlite3")
    outcome = diagnose("--profile --check", client, "items.db", "4", "6000")
    assert (outcome.status, outcome.findings) == (0, [])
    assert all("sqlite3" in lock["name"] for lock in outcome.locks)
    # The library may be stripped, and the name must still say which connection this is.
    for lock in outcome.locks:
        if lock["named_by"] == "first_use" and lock["first_used"][0]["function"] is None:
            assert ", under " in lock["name"]


@pytest.mark.parametrize(
    ("source", "case"),
    [
        ("allocator", "locks_work_inside_malloc"),
        ("start_and_exit", "locks_work_before_any_constructor"),
        ("cancellation", "cancelled_waiter_holds_the_mutex_in_its_handler"),
        ("robust", "cond_wait_reports_a_dead_holder"),
    ],
)
def test_locks_keep_their_contract_while_observed(builder, diagnose, source, case):
    outcome = diagnose("--profile --check", builder.program(source, "plain"), case)
    assert outcome.report["end"] == {"status": 0}


def test_jemalloc_is_observed_across_forks(diagnose, tmp_path):
    jemalloc = ctypes.util.find_library("jemalloc")
    if jemalloc is None:
        pytest.skip("jemalloc is not installed")
    build(tmp_path / "program", TESTS / "ecosystem/programs/malloc_and_fork.c")
    variables = {"LD_PRELOAD": jemalloc, "MALLOC_CONF": "narenas:1,tcache:false"}
    outcome = diagnose("--profile --check", tmp_path / "program", env=variables)
    assert (outcome.output, outcome.report["end"]) == ("ok\n", {"status": 0})


@pytest.mark.parametrize(
    "source", sorted((ROOT / "c-examples").glob("*.c")), ids=lambda source: source.stem
)
def test_the_examples_are_clean(diagnose, tmp_path, source):
    rebuild = [] if "rlock.h" in source.read_text() else REBUILT
    build(tmp_path / "example", *rebuild, source, *LINK_SHARED)
    outcome = diagnose("--check", tmp_path / "example")
    assert (outcome.status, outcome.findings) == (0, [])


@pytest.mark.parametrize("test", ["mutex --mutex-loops=100", "threads --events=100"])
def test_sysbench_is_clean(diagnose, test):
    need("sysbench")
    outcome = diagnose("--check", "sysbench", *test.split(), "--threads=4", "run")
    assert (outcome.status, outcome.findings) == (0, [])


@pytest.mark.parametrize("case", ["mutex", "condition_variable", "shared_mutex"])
def test_the_cxx_library_is_clean(diagnose, std_locks, case):
    outcome = diagnose("--profile --check", std_locks, case)
    assert (outcome.status, outcome.output, outcome.findings) == (0, "ok\n", [])


def test_a_report_on_python_names_the_command_that_sees_its_locks():
    done = rlock("run", "--check", "--", sys.executable, "-c", "import threading")
    assert done.returncode == 66 and "`python -m rlock run --check SCRIPT`" in done.stderr
    assert "incomplete: Python's own locks were not seen" in done.stderr
