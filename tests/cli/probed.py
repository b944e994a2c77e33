"""What the tests of `rlock run` share. Most run programs/probe.c, and read what it prints."""

import os
import shutil

from commands import run_unchecked
from compiler import build_once
from paths import PRELOAD, RLOCK, TESTS


def run_raw(*words, env=None, **options):
    """Runs a command with no LD_LIBRARY_PATH but that in `env`, and keeps its output as bytes."""
    return run_unchecked(words, env={"LD_LIBRARY_PATH": None} | (env or {}), text=False, **options)


def rlock_run(*words, rlock=RLOCK, **options):
    return run_raw(rlock, "run", *words, **options)


def build_probe(output, *flags):
    return build_once(output, *flags, TESTS / "cli/programs/probe.c")


def field(result, name):
    """The values of the `name=value` lines in the output."""
    assert result.returncode == 0, result.stderr
    pairs = (os.fsdecode(line).partition("=") for line in result.stdout.splitlines())
    return [value for key, _, value in pairs if key == name]


def assert_loaded(result, library=PRELOAD):
    assert field(result, "rlock") == [str(library)]
    assert result.stderr == b""


def assert_refused(result, status, cause):
    assert (result.returncode, result.stdout) == (status, b""), result.stderr
    assert result.stderr.startswith(b"rlock: ")
    assert cause in result.stderr.decode()


def write_program(path, content, mode=0o755):
    path.write_bytes(os.fsencode(content))
    path.chmod(mode)
    return path


def copy(source, destination):
    destination.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, destination)
    return destination


def install(prefix, folder="lib"):
    return copy(RLOCK, prefix / "bin/rlock"), copy(PRELOAD, prefix / folder / PRELOAD.name)
