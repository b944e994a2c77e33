"""`rlock run`: what passes through it, and how it finds the program."""

import os
import signal
from pathlib import Path

import pytest
from paths import PRELOAD
from probed import assert_loaded, assert_refused, field, rlock_run, run_raw, write_program

# What passes through


@pytest.mark.parametrize("dashes", [[], ["--"]])
def test_arguments_pass_through(probe, dashes):
    words = ["probe", "--help", "--", "", "two words", os.fsdecode(b"\xff\xfe"), "-V"]
    result = rlock_run(*dashes, *words, env={"PATH": probe.parent})
    assert field(result, "arg") == words
    assert_loaded(result)


def test_dashes_straight_after_the_program_are_its_own(probe):
    assert field(rlock_run(probe, "--", "x"), "arg")[1:] == ["--", "x"]


def test_streams_and_status_pass_through():
    result = rlock_run("sh", "-c", "cat; echo oops >&2; exit 42", input=b"\0\xff")
    assert (result.returncode, result.stdout, result.stderr) == (42, b"\0\xff", b"oops\n")


def test_program_takes_over_the_process():
    result = rlock_run("sh", "-c", "echo $PPID; kill -TERM $$")
    assert (result.returncode, int(result.stdout)) == (-signal.SIGTERM, os.getpid())


@pytest.mark.parametrize(
    "prepare",
    [
        lambda: signal.signal(signal.SIGPIPE, signal.SIG_DFL),
        lambda: signal.signal(signal.SIGPIPE, signal.SIG_IGN),
        lambda: signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1]),
        lambda: (os.close(0), os.close(2)),
    ],
    ids=["default SIGPIPE", "ignored SIGPIPE", "blocked signal", "closed descriptors"],
)
def test_signals_and_descriptors_are_inherited(probe, prepare):
    plain, ours = run_raw(probe, preexec_fn=prepare), rlock_run(probe, preexec_fn=prepare)
    for name in ("fd", "ignored", "blocked"):
        assert field(ours, name) == field(plain, name)
    assert_loaded(ours)


def test_only_ld_preload_changes():
    env = {"ODD": os.fsdecode(b"\xff")}
    plain, ours = (
        set(start("env", "-0", env=env).stdout.split(b"\0")) for start in (run_raw, rlock_run)
    )
    assert plain ^ ours == {b"LD_PRELOAD=" + bytes(PRELOAD)}


# Finding the program


@pytest.mark.parametrize("name", ["no-such-program", "./absent", "/dev/null/x", ""])
def test_missing_program(name):
    assert_refused(rlock_run(name), 127, f"'{name}': program not found")


def test_not_executable(tmp_path):
    os.mkfifo(tmp_path / "fifo", 0o755)
    write_program(tmp_path / "plain", "echo ran", 0o644)
    for name in ("plain", "./plain", "./fifo", "./"):
        assert_refused(rlock_run(name, cwd=tmp_path, env={"PATH": tmp_path}), 126, "not executable")


def test_path_search(probe, tmp_path):
    write_program(tmp_path / "probe", "echo wrong", 0o644)
    assert_loaded(rlock_run("probe", env={"PATH": f"/absent:{tmp_path}:{probe.parent}"}))
    assert_loaded(rlock_run("probe", env={"PATH": "/absent:"}, cwd=probe.parent))
    assert_loaded(rlock_run("sh", "-c", probe, env={"PATH": None}))


@pytest.mark.parametrize("line", ["#!/bin/sh", "#! \t/bin/sh -e", "#!/usr/bin/env sh", "#!", ""])
def test_scripts_run(probe, tmp_path, line):
    script = write_program(tmp_path / "script", f'{line}\n"{probe}" "$@"\n')
    result = rlock_run(script, "a b")
    assert field(result, "arg")[1:] == ["a b"]
    assert_loaded(result)


def test_loader_run_by_name(probe):
    maps = Path("/proc/self/maps").read_text().split()
    loader = next(word for word in maps if "/ld-linux" in word or "/ld-2." in word)
    assert_loaded(rlock_run(loader, probe))
