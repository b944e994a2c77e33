"""How long `rlock report --pid` takes, and for how long it makes the program pause."""

import subprocess
import time
from collections.abc import Sequence
from statistics import median

from . import build
from .markdown import table
from .process import Command, run

WINDOW_S = 0.3
TIMEOUT = 60
WINDOW = ["--seconds", str(WINDOW_S)]
# What starts the program, and the options of `rlock report --pid` if it is run at all.
WAYS: dict[str, tuple[Command, list[str] | None]] = {
    "no report": ([build.RLOCK, "run", "--"], None),
    "all so far, under `--profile`": ([build.RLOCK, "run", "--profile", "--"], []),
    "a window, started with no option": ([build.RLOCK, "run", "--"], WINDOW),
    "a window, from outside, on glibc": ([], WINDOW),
}


def _once(prefix: Command, report_options: Sequence[str] | None) -> tuple[float, float]:
    """The time that the report takes beyond its window, and the longest pause, in milliseconds."""
    command = [*prefix, build.pauses()]
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=nowhere, bufsize=0) as program:

        def longest_pause() -> float:
            assert program.stdin
            assert program.stdout
            program.stdin.write(b"\n")
            return int(program.stdout.readline().split()[0]) / 1e6

        time.sleep(WINDOW_S / 3)
        longest_pause()
        start = time.perf_counter()
        if report_options is None:
            time.sleep(WINDOW_S)
        else:
            run([build.RLOCK, "report", "--pid", str(program.pid), *report_options], TIMEOUT)
        took = time.perf_counter() - start - (0 if report_options == [] else WINDOW_S)
        return took * 1e3, longest_pause()


def _median_and_worst(values: Sequence[float]) -> str:
    return f"{median(values):.1f} ({max(values):.1f})"


def paragraphs(rounds: int) -> list[str]:
    samples = [[_once(*options) for options in WAYS.values()] for _ in range(rounds)]
    rows = []
    for (name, (_, report)), results in zip(WAYS.items(), zip(*samples, strict=True), strict=True):
        times, pauses = zip(*results, strict=True)
        took = "-" if report is None else _median_and_worst(times)
        rows.append([name, took, _median_and_worst(pauses)])
    header = ["report", "its time", "longest pause"]
    return [
        f"`rlock report --pid`, in milliseconds: the median and the worst of {rounds} runs.\n"
        "Its time leaves out the `--seconds` that it records for. A pause is the longest that the\n"
        "program took for a 2 µs critical section.",
        table(header, rows),
    ]
