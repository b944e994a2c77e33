"""The `programs` section: unmodified programs, plain, plain again, and under `rlock run`."""

import re
import resource
import tempfile
from functools import partial
from pathlib import Path

from . import build
from .clients import CLIENTS, MORE_CLIENTS, TIMEOUT, Client, Launch, scratch_folder
from .locks import Lock, Sample
from .markdown import figure, table
from .process import Command, RunError
from .process import run as run_command
from .rounds import take_rounds
from .section import Options, Ratio, Report, Results

ROUNDS = 9
LEAST_GAIN = 1.03
PLAIN, AGAIN = "plain", "plain again"
FASTER, LEVEL, SLOWER = "faster", "no clear change", "slower"


def _plain(command: Command) -> str:
    return run_command(command, TIMEOUT)


def _on_rlock(lock: Lock, command: Command) -> str:
    env = {"RLOCK_PRELOAD": str(lock.library), **lock.env}
    return run_command([build.RLOCK, "run", "--", *command], TIMEOUT, env)


def _on_rlock_traced(lock: Lock, command: Command) -> str:
    """Fails unless the dynamic linker gave the program the preload library's mutex."""
    binding = re.compile(rf"to \S*{re.escape(build.PRELOAD.name)} .*`pthread_mutex_lock'")
    with tempfile.TemporaryDirectory() as logs:
        tracing = ["env", "LD_DEBUG=bindings", f"LD_DEBUG_OUTPUT={logs}/bindings"]
        output = _on_rlock(lock, [*tracing, *command])
        if not any(binding.search(log.read_text(errors="replace")) for log in Path(logs).iterdir()):
            raise RunError(f"the preload library did not serve the mutexes of {command[0]}")
    return output


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _sample(client: Client, launch: Launch) -> Sample:
    """The CPU is that of the whole program, without the commands that check its results."""
    sample = {"cpu_ms": 0.0}

    def counted(command: Command) -> str:
        before = _cpu_of_children()
        output = launch(command)
        sample["cpu_ms"] += (_cpu_of_children() - before) * 1e3
        return output

    sample["kops"] = client(counted) / 1e3
    return sample


def run(options: Options) -> Report | None:
    clients = {name: it for name, it in (CLIENTS | MORE_CLIENTS).items() if options.wants(name)}
    locks = {name: lock for name, lock in options.locks.items() if lock.preloaded}
    if not clients or not locks:
        return None
    try:
        build.need_built(build.RLOCK, *filter(None, (lock.library for lock in locks.values())))
    except build.Missing as advice:
        return Report([], Results(), {"rlock": str(advice)})
    rounds = options.rounds or ROUNDS
    launches: dict[str, Launch] = {PLAIN: _plain, AGAIN: _plain}
    launches |= {name: partial(_on_rlock, lock) for name, lock in locks.items()}

    with scratch_folder() as folder:
        plan, missing, failures = {}, {}, {}
        for name, prepare in clients.items():
            try:
                client = prepare(Path(folder))
                for lock in locks.values():
                    client(partial(_on_rlock_traced, lock))  # also the warm-up
            except build.Missing as advice:
                missing[name] = str(advice)
            except RunError as error:
                failures[name, "set-up"] = str(error)
            else:
                plan[name] = {who: partial(_sample, client, it) for who, it in launches.items()}
        results = take_rounds(plan, rounds, options.guard)
    results.failures.update(failures)

    spread = "its 95% interval" if rounds >= 6 else "its whole range"
    method = (
        "`plain` is the rate on glibc, in thousands of operations a second. CPU is for the\n"
        f"whole of a fixed job. A ratio is the median of {rounds} rounds' ratios to `plain`, with\n"
        f"{spread}. `plain again` is a second run on glibc, and so shows the noise.\n"
        "sysbench's `mutex` and `threads` are microtests of locking, not its database tests."
    )
    return Report([method, *tables(results)], results, missing)


def ratios(results: Results, name: str, contender: str) -> list[Ratio | None]:
    """Of the rate, and of the CPU."""
    return [results.ratio(name, contender, PLAIN, metric) for metric in ("kops", "cpu_ms")]


def outcome(results: Results, name: str) -> str:
    """A program is slower if its interval lies under 1. A gain must also be beyond the noise."""
    ours, noise = (results.ratio(name, who, PLAIN, "kops") for who in ("preload", AGAIN))
    if ours and noise and ours.low > 1 and ours.middle > max(noise.high, LEAST_GAIN):
        return FASTER
    return SLOWER if ours and ours.high < 1 else LEVEL


def tables(results: Results) -> list[str]:
    rows = []
    for name, contenders in results.samples.items():
        plain = (results.median(name, PLAIN, metric) for metric in ("kops", "cpu_ms"))
        base = [figure(it) if it else "-" for it in plain]
        noise, _ = ratios(results, name, AGAIN)
        for lock in sorted(set(contenders) - {PLAIN, AGAIN}):
            rate, cpu = ratios(results, name, lock)
            figures = [str(noise or "-"), lock, str(rate or "-"), str(cpu or "-")]
            rows.append([name, *base, *figures])
    header = ["program", PLAIN, "its CPU, ms", AGAIN, "lock", "rate", "CPU"]
    return [table(header, rows, left=(0, 4))] if rows else []
