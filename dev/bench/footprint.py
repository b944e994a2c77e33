"""The `footprint` section: the libraries' sizes, and what preloading adds to a process's start."""

import time
from functools import partial
from statistics import median

from . import build
from .locks import Sample
from .process import run as run_command
from .rounds import take_rounds
from .section import Options, Report, Results

ROUNDS, STARTS = 5, 80
ROW = "start-up"
LIBRARIES = (build.LIB / "librlock.so", build.PRELOAD, build.LIB / "librlock.a")


def _start_ms(program: str, preload: str) -> float:
    start = time.perf_counter()
    run_command([program], 60, {"LD_PRELOAD": preload})
    return (time.perf_counter() - start) * 1e3


def _sample(program: str) -> Sample:
    pairs = [[_start_ms(program, it) for it in ("", str(build.PRELOAD))] for _ in range(STARTS)]
    plain, preloaded = map(median, zip(*pairs, strict=True))
    return {"plain_ms": plain, "preloaded_ms": preloaded}


def run(options: Options) -> Report | None:
    if not options.wants(ROW):
        return None
    try:
        build.need_built(*LIBRARIES)
        program = build.need_program("true", "coreutils")
    except build.Missing as advice:
        return Report([], Results(), {"footprint": str(advice)})
    rounds = options.rounds or ROUNDS
    results = take_rounds({ROW: {"preload": partial(_sample, program)}}, rounds, options.guard)
    if results.failures:
        return Report([], results, {})
    added = median(it["preloaded_ms"] - it["plain_ms"] for it in results.samples[ROW]["preload"])
    sizes = ", ".join(f"`{it.name}` {it.stat().st_size / 1e3:.0f} kB" for it in LIBRARIES)
    text = (
        f"Preloading adds {added:.2f} ms to the start of a process, over {rounds * STARTS} pairs "
        f"of `true`.\nThe libraries: {sizes}."
    )
    return Report([text], results, {})
