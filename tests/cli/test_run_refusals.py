"""`rlock run` refuses, with the cause, a program that it cannot preload."""

import struct

import pytest
from compiler import CC, need_toolchain
from probed import assert_refused, build_probe, rlock_run, write_program


@pytest.fixture
def static(tmp_path):
    need_toolchain(tmp_path, *CC, "-static")
    return build_probe(tmp_path / "static", "-static")


def elf32_header():
    fields = struct.pack("<HHIIIIIHHHHHH", 2, 3, 1, 0, 0, 0, 0, 52, 32, 0, 40, 0, 0)
    return b"\x7fELF\x01\x01\x01".ljust(16, b"\0") + fields


def test_static(static):
    assert_refused(rlock_run(static), 126, "statically linked")


def test_static_pie(tmp_path):
    need_toolchain(tmp_path, *CC, "-fPIE", "-static-pie")
    program = build_probe(tmp_path / "program", "-fPIE", "-static-pie")
    assert_refused(rlock_run(program), 126, "(static-pie)")


@pytest.mark.parametrize(
    "loader, cause", [("/lib/ld-musl-x86_64.so.1", "with musl"), ("/absent", "loader '/absent'")]
)
def test_other_loader(tmp_path, loader, cause):
    program = build_probe(tmp_path / "program", f"-Wl,--dynamic-linker={loader}")
    assert_refused(rlock_run(program), 126, cause)


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda elf: elf32_header(), "32-bit"),
        (lambda elf: elf[:18] + struct.pack("<H", 243) + elf[20:], "another machine"),
        (lambda elf: elf[:16] + struct.pack("<H", 1) + elf[18:], "not a program"),
        (lambda elf: elf[:4], "damaged"),
        (lambda elf: elf[:100], "damaged"),
        (lambda elf: bytes(100), "Exec format error"),
    ],
)
def test_foreign_or_damaged_file(probe, tmp_path, change, cause):
    program = write_program(tmp_path / "program", change(probe.read_bytes()))
    assert_refused(rlock_run(program), 126, cause)


def test_script_with_a_static_interpreter(static, tmp_path):
    direct = write_program(tmp_path / "direct", f"#!{static} -x\n")
    nested = write_program(tmp_path / "nested", f"#!{direct}\n")
    by_env = write_program(tmp_path / "by-env", f"#!/usr/bin/env {static.name}\n")
    for script in (direct, nested, by_env):
        result = rlock_run(script, env={"PATH": static.parent})
        assert_refused(result, 126, f"interpreter '{static}' is statically linked")


@pytest.mark.parametrize("line, cause", [("#!/bin/sh\r", r"'/bin/sh\r'"), ("#!./script", "loop")])
def test_script_with_a_bad_interpreter(tmp_path, line, cause):
    script = write_program(tmp_path / "script", f"{line}\necho ran\n")
    assert_refused(rlock_run(script, cwd=tmp_path), 126, cause)
