"""How reports name locks and stack frames, whatever symbols the program has."""

import os
import re
import shutil

import pytest
from commands import run
from compiler import build
from diagnosed import SOURCES, functions, marked


def test_locks_from_one_wrapper_are_named_by_its_callers(program, diagnose):
    names = [lock["name"] for lock in diagnose("--profile", program("waits"), "wrapped").locks]
    for number in (1, 2):
        assert f"first used in wrapped ({marked('waits.c', f'wrapped_{number}')})" in names
        assert any(
            it.endswith(f", from wrapped ({marked('waits.c', f'wrapped_{number + 2}')})")
            for it in names
        )


@pytest.mark.parametrize("has_pointers", [True, False])
def test_frame_pointers_serve_where_there_are_no_unwind_tables(diagnose, tmp_path, has_pointers):
    flags = ["-fno-asynchronous-unwind-tables", "-fno-unwind-tables"]
    flags.append("-fno-omit-frame-pointer" if has_pointers else "-fomit-frame-pointer")
    build(tmp_path / "program", "-g", *flags, SOURCES / "contention.c")
    outcome = diagnose("--profile", tmp_path / "program", "hot")
    stack = functions(outcome.locks[0]["waiters"][0]["stack"])
    assert (outcome.status, stack[0], "worker" in stack) == (0, "slow_update", has_pointers)
    assert ("stacks stop short in program" in outcome.text) != has_pointers


@pytest.mark.parametrize("name", [b"caf\xe9", b"two\nlines"])
def test_odd_bytes_in_a_path_lose_no_symbols(program, diagnose, tmp_path, name):
    copy = shutil.copy(program("contention"), tmp_path / os.fsdecode(name))
    assert diagnose("--profile", copy, "ten_waiters").locks[0]["name"] == "hot_lock"


def test_names_in_any_script_print_as_text(program, diagnose):
    name = "\u0924\u093e\u0932\u0947 \u0e25\u0e47\u0e2d\u0e01 \u0644\u200c\u0647\u0627 e\u0301"
    assert name in diagnose("--profile", program("linked", "header_shared"), "named", name).text


def test_missing_symbols_are_named_and_fetched_if_debuginfod_is_set_up(program, diagnose, tmp_path):
    whole, stripped, client = program("contention"), tmp_path / "bare", tmp_path / "debuginfod-find"
    run(["strip", whole, "-o", stripped])
    found = re.search(r"Build ID: (\w+)", run(["readelf", "-n", whole]))
    if found is None:
        pytest.skip("this linker writes no build id")
    client.write_text(f'#!/bin/sh\n[ "$*" = "debuginfo {found[1]}" ] && echo "{whole}"\n')
    client.chmod(0o755)
    for urls in ("", f"file://{tmp_path}"):
        variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "DEBUGINFOD_URLS": urls}
        outcome = diagnose("--profile", stripped, "ten_waiters", env=variables)
        assert (outcome.locks[0]["name"] == "hot_lock") == bool(urls)
        assert ("no debug symbols for bare" in outcome.text) != bool(urls)
