"""The command's help, usage errors, and the quoting of names in its messages."""

import os

import pytest
from paths import RLOCK
from probed import rlock_run, run_raw, write_program


@pytest.mark.parametrize("words", [[], ["run"], ["run", "--"], ["run", "--what", "true"], ["what"]])
def test_usage_errors(words):
    result = run_raw(RLOCK, *words)
    assert (result.returncode, result.stdout) == (2, b"")
    assert b"Usage: rlock" in result.stderr


def test_help_and_version():
    for words, text in [(["run", "--help"], b"RLOCK_PRELOAD"), (["--version"], b"rlock ")]:
        result = run_raw(RLOCK, *words)
        assert result.returncode == 0
        assert text in result.stdout


def test_terminal_escapes_are_spelled_out(tmp_path):
    name = "a\x1b[2J\x07\x9b\u202e" + os.fsdecode(b"\xff")
    script = write_program(tmp_path / "script", f"#!/{name}\n")
    for result in (
        rlock_run(name),
        rlock_run(script),
        rlock_run("true", env={"RLOCK_PRELOAD": name}),
        rlock_run(f"--{name}"),
        run_raw(RLOCK, name),
    ):
        text = result.stderr.decode()
        assert r"a\u{1b}[2J\u{7}\u{9b}\u{202e}" in text
        assert text.replace("\n", "").isprintable()
