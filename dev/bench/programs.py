"""The `programs` section: unmodified programs, plain, plain again, and under `rlock run`."""

import re
import resource
import tempfile
from functools import partial
from pathlib import Path

from . import build
from .clients import CLIENTS, MORE_CLIENTS, TIMEOUT, Client, Launch, scratch_folder
from .locks import Lock, Sample
from .markdown import at_cpu, figure, table
from .process import Command, RunError
from .process import run as run_command
from .rounds import take_rounds
from .section import Options, Ratio, Report, Results

ROUNDS = 9
MOST_CPU = 1.25
LEAST_GAIN = 1.03
PLAIN, AGAIN = "plain", "plain again"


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
            raise RunError(f"the preload library did not take in {command[0]}")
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
        "Thousands of operations a second, and the CPU for the whole of a fixed job. A ratio is\n"
        f"the median of {rounds} rounds' ratios to plain, with {spread}. That of plain\n"
        "against plain is the noise. A program is slower if all of that lies under 1.\n"
        "sysbench's `mutex` and `threads` are microtests of locking, not its database tests."
    )
    return Report([method, *tables(results)], results, missing)


def _ratios(results: Results, name: str, contender: str) -> list[Ratio | None]:
    """Of the rate, and of the CPU."""
    return [results.ratio(name, contender, PLAIN, metric) for metric in ("kops", "cpu_ms")]


def _verdict(rate: Ratio | None, cpu: Ratio | None) -> str:
    if rate is None:
        return "**FAILED**"
    misses = ["slower"] * (rate.high < 1) + ["CPU"] * (cpu is not None and cpu.middle > MOST_CPU)
    return f"**MISSED**: {', '.join(misses)}" if misses else "met"


def in_brief(results: Results) -> str:
    """A program is slower if its interval lies under 1. A gain must also be beyond the noise."""
    kinds: dict[str, list[str]] = {"Faster": [], "Within the noise": [], "Slower": []}
    faster, level, slower = kinds.values()
    for name in results.samples:
        (ours, cpu), (noise, _) = (_ratios(results, name, who) for who in ("preload", AGAIN))
        if ours and noise:
            is_faster = ours.low > 1 and ours.middle > max(noise.high, LEAST_GAIN)
            kind = faster if is_faster else slower if ours.high < 1 else level
            kind.append(f"{name} {ours.middle:.2f}x{at_cpu(cpu.middle if cpu else None)}")
    return "\n".join(f"- {kind}: {', '.join(names)}." for kind, names in kinds.items() if names)


def tables(results: Results) -> list[str]:
    rows = []
    for name, contenders in results.samples.items():
        plain = (results.median(name, PLAIN, metric) for metric in ("kops", "cpu_ms"))
        base = [figure(it) if it else "-" for it in plain]
        noise, _ = _ratios(results, name, AGAIN)
        for lock in sorted(set(contenders) - {PLAIN, AGAIN}):
            rate, cpu = _ratios(results, name, lock)
            figures = [str(noise or "-"), lock, str(rate or "-"), str(cpu or "-")]
            rows.append([name, *base, *figures, _verdict(rate, cpu)])
    header = ["program", PLAIN, "its CPU, ms", AGAIN, "lock", "rate", "CPU"]
    goal = f"not slower, CPU ≤ {MOST_CPU}×"
    return [table([*header, goal], rows, left=(0, 4, 7))] if rows else []
