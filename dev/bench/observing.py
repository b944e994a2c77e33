"""What an observer costs a running program: how long a report takes, and the program's pauses."""

import subprocess
import time
from collections.abc import Sequence
from statistics import median

from . import build
from .markdown import table
from .process import run

WINDOW_S = 0.3
SNAPSHOT_TARGET_MS = 1000
PAUSE_TARGET_MS = 10
TIMEOUT = 60
# The options of `rlock run`, and those of `rlock report --pid` if it is run at all.
WAYS: dict[str, tuple[list[str], list[str] | None]] = {
    "nobody observes": ([], None),
    "all so far, under `--profile`": (["--profile"], []),
    "a window, started with no option": ([], ["--seconds", str(WINDOW_S)]),
}


def _once(run_options: Sequence[str], report_options: Sequence[str] | None) -> tuple[float, float]:
    """The time that the report takes beyond its window, and the longest pause, in milliseconds."""
    command = [str(build.RLOCK), "run", *run_options, "--", str(build.pauses())]
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=nowhere, bufsize=0) as program:

        def longest_pause() -> float:
            assert program.stdin
            assert program.stdout
            program.stdin.write(b"\n")
            return int(program.stdout.readline()) / 1e6

        time.sleep(WINDOW_S / 3)
        longest_pause()
        start = time.perf_counter()
        if report_options is None:
            time.sleep(WINDOW_S)
        else:
            run([build.RLOCK, "report", "--pid", str(program.pid), *report_options], TIMEOUT)
        took = time.perf_counter() - start - (0 if report_options == [] else WINDOW_S)
        return took * 1e3, longest_pause()


def _judged(values: Sequence[float], target: float) -> str:
    verdict = "met" if max(values) < target else "**MISSED**"
    return f"{median(values):.1f} ({max(values):.1f}) {verdict}"


def paragraphs(rounds: int) -> list[str]:
    samples = [[_once(*options) for options in WAYS.values()] for _ in range(rounds)]
    rows = []
    for (name, (_, report)), results in zip(WAYS.items(), zip(*samples, strict=True), strict=True):
        times, pauses = zip(*results, strict=True)
        took = "-" if report is None else _judged(times, SNAPSHOT_TARGET_MS)
        rows.append([name, took, _judged(pauses, PAUSE_TARGET_MS)])
    header = ["report", f"its time, under {SNAPSHOT_TARGET_MS}", f"pause, under {PAUSE_TARGET_MS}"]
    return [
        f"`rlock report --pid`, in milliseconds: the median and the worst of {rounds} runs.\n"
        "Its time leaves out the window. A pause is the longest that the program took for a\n"
        "2 µs hold.",
        table(header, rows),
    ]
