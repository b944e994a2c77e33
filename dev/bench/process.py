"""Runs child processes, and turns every way that they can fail into one error."""

import os
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

Command = Sequence[str | Path]


class RunError(Exception):
    """A command failed, hung, or gave a wrong result."""


def run(
    command: Command, timeout: float, env: Mapping[str, str] | None = None, stdin: str = ""
) -> str:
    """Returns the command's standard output. An inherited LD_PRELOAD is dropped."""
    inherited = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    try:
        done = subprocess.run(
            command,
            env={**inherited, **(env or {})},
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"{command[0]} did not finish in {timeout:.0f} s") from None
    except OSError as error:
        raise RunError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode != 0:
        said = (done.stderr or done.stdout).strip()[-4000:]
        raise RunError(f"{command[0]} ended with status {done.returncode}: {said}")
    return done.stdout


def parse_report(output: str) -> dict[str, str]:
    """Reads the `name value` lines that the benchmark's own programs print."""
    return {name: value for name, _, value in (line.partition(" ") for line in output.splitlines())}
