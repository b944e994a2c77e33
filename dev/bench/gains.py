"""Compares the profiler's bound on a gain with the real gain: python3 -m dev.bench.gains

Each program runs with its lock or pool, then without it, and then under the profiler, both recorded
and sampled from outside. The status is 1 if a recorded bound is under the real gain.
It needs a quiet machine.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from . import build
from .markdown import table
from .process import Command, run

SECONDS = 1
TIMEOUT = 60
# Two runs of one program differ by about this factor.
NOISE = 1.03
CPUS = len(os.sched_getaffinity(0))
# The first words for native/gains.c.
CASES = {
    "8 threads sleep in a mutex": "mutex 8 sleep 1000 1000",
    "8 threads seldom meet in a mutex": "mutex 8 sleep 100 5000",
    "8 threads share a pool of 2": "pool 8 sleep 2000 200",
    "8 threads compute in a mutex": "mutex 8 compute 200 20",
    "8 threads compute outside a mutex": "mutex 8 compute 5 200",
    "a thread for each CPU, short holds": f"mutex {min(CPUS, 64)} compute 0.5 0.5",
    "a thread for each CPU, a spin lock": f"spin {min(CPUS, 64)} compute 20 5",
}


def _bound(saved: Path) -> tuple[float, str]:
    """The highest bound for a lock or a pool, and what the report puts first."""
    found = json.loads(saved.read_text())["profile"]["bottlenecks"]
    bounds = [it["gain_limit"] for it in found if it["kind"] != "cpu"]
    is_limited = found and (found[0]["kind"] == "cpu" or found[0]["gain_limit"] >= 1.1)
    return max(bounds, default=1), found[0]["kind"] if is_limited else "none"


def _watch(command: Command, saved: Path, seconds: float) -> list[float]:
    """Saves a report on a running program, and returns the first number of each line it printed."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as program:
        try:
            time.sleep(seconds)
            window = ["--pid", str(program.pid), "--seconds", str(SECONDS), "--json", str(saved)]
            run([build.RLOCK, "report", *window], TIMEOUT)
        finally:
            program.kill()
        return [float(line.split()[0]) for line in program.communicate()[0].splitlines()]


def _case(words: list[str], saved: Path) -> tuple[float, tuple[float, str], float]:
    program, ours = build.gains(), [str(build.RLOCK), "run"]

    def rate(guard: str) -> float:
        return float(run([*ours, "--", program, guard, *words[1:], str(SECONDS)], TIMEOUT))

    real = rate("none") / rate(words[0])
    run([*ours, "--profile", "--json", saved, "--", program, *words, str(SECONDS)], TIMEOUT)
    recorded = _bound(saved)
    _watch([program, *words, str(TIMEOUT)], saved, 0.1)
    return real, recorded, _bound(saved)[0]


def _tutorial(saved: Path) -> list[tuple[float, tuple[float, str], float]]:
    """Before and after its fix. The fixed server's real gain is that of having no lock at all."""
    guide = build.ROOT / "docs/guide"
    source = (guide / "tutorial_server.c").read_text()
    [diff] = re.findall(r"^```diff\n(.*?)^```", (guide / "tutorial.md").read_text(), re.M | re.S)
    old, new = ("".join(it[1:] for it in diff.splitlines(True) if it[0] != no) for no in "+-")
    unlocked = re.sub(r"pthread_mutex_\w+\(&cache_lock\);", "", source)
    rates, bounds, server = [], [], saved.with_name("server")
    for text in (source, source.replace(old, new), unlocked):
        server.with_suffix(".c").write_text(text)
        run(["cc", "-g", "-O2", "-pthread", server.with_suffix(".c"), "-o", server], TIMEOUT)
        # Its cache is warm after three seconds. The fourth line is for a second with no profiler.
        rates.append(_watch([build.RLOCK, "run", "--", server], saved, 4.1)[3])
        recorded = _bound(saved)
        _watch([server], saved, 3)
        bounds.append((recorded, _bound(saved)[0]))
    return [(rates[at + 1] / rates[at], *bounds[at]) for at in (0, 1)]


def main() -> int:
    build.need_built(build.RLOCK)
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "report.json")
        results = {name: _case(words.split(), saved) for name, words in CASES.items()}
        results["the tutorial's server"], results["the same, fixed"] = _tutorial(saved)
    rows = [
        [name, first, f"{real:.2f}", f"{bound:.2f}", f"{sampled:.2f}"]
        for name, (real, (bound, first), sampled) in results.items()
    ]
    header = ["program", "named as the limit", "real gain", "bound", "sampled bound, on glibc"]
    print(table(header, rows, left=(0, 1)))
    return int(any(real > NOISE * bound for real, (bound, _), _ in results.values()))


if __name__ == "__main__":
    sys.exit(main())
