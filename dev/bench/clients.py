"""The real programs: how each is started, checked and scored. Each does a fixed amount of work."""

import os
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from random import Random

from . import build, memcached_client, settings
from .process import Command, RunError, parse_report, run

TIMEOUT = 60
DB_BENCH_RATE = r"micros/op (\d+) ops/sec"

# Runs a command, plainly or on rlock, and returns its output.
Launch = Callable[[Command], str]
# Runs a program once, checks its results, and returns its operations a second.
Client = Callable[[Launch], float]


def scratch_folder() -> "tempfile.TemporaryDirectory[str]":
    """Files in memory keep the disk's noise out."""
    parent = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    return tempfile.TemporaryDirectory(prefix="rlock-bench-", dir=parent)


def _find(pattern: str, output: str) -> float:
    match = re.search(pattern, output)
    if match is None:
        raise RunError(f"expected /{pattern}/ in the output: {output[-1000:]}")
    return float(match[1])


def _sysbench(arguments: str, events: int, ops: int) -> Client:
    sysbench = build.need_program("sysbench", "sysbench")

    def once(launch: Launch) -> float:
        output = launch([sysbench, *arguments.split(), "--time=0", "--rand-seed=1", "run"])
        if _find(r"total number of events:\s+(\d+)", output) != events:
            raise RunError(f"sysbench did not finish exactly {events} events")
        return ops / _find(r"total time:\s+([\d.]+)s", output)

    return once


def sysbench_mutex(_folder: Path, shrink: int = 1) -> Client:
    # With its defaults, 4096 mutexes and 10,000 idle loops, sysbench would hardly time the lock.
    threads, locks = 8, 250_000 // shrink
    arguments = f"mutex --threads={threads} --mutex-num=8 --mutex-locks={locks} --mutex-loops=100"
    return _sysbench(arguments, events=threads, ops=threads * locks)


def sysbench_threads(_folder: Path) -> Client:
    events, yields = 800, 100
    arguments = f"threads --threads=16 --thread-locks=8 --thread-yields={yields} --events={events}"
    return _sysbench(arguments, events=events, ops=events * yields)


def _db_bench(database: str | Path, arguments: str) -> Command:
    db_bench = build.need_program("db_bench", "rocksdb-tools")
    return [db_bench, f"--db={database}", "--seed=1", "--compression_type=none", *arguments.split()]


def rocksdb_write(folder: Path) -> Client:
    ldb = build.need_program("ldb", "rocksdb-tools")
    # The keys are seeded, and drawn from so many that a lost write shows as a missing key.
    arguments = "--benchmarks=fillrandom --threads=4 --writes=7500 --num=1000000000"

    def fill(launch: Launch) -> tuple[float, str]:
        with tempfile.TemporaryDirectory(dir=folder) as database:
            output = launch(_db_bench(database, arguments))
            keys = run([ldb, f"--db={database}", "scan", "--no_value", "--hex"], TIMEOUT)
        return _find(DB_BENCH_RATE, output), keys

    _, expected = fill(lambda command: run(command, TIMEOUT))
    if not expected:
        raise RunError("db_bench wrote no keys")

    def once(launch: Launch) -> float:
        rate, keys = fill(launch)
        if keys != expected:
            raise RunError("the database holds other keys than after a plain run")
        return rate

    return once


def rocksdb_read(folder: Path) -> Client:
    database, keys, reads = folder / "rocksdb-read", 100_000, 20_000
    run(_db_bench(database, f"--benchmarks=fillseq,compact --num={keys}"), TIMEOUT)
    arguments = f"--benchmarks=readrandom --threads=4 --num={keys} --reads={reads}"

    def once(launch: Launch) -> float:
        output = launch(_db_bench(database, f"{arguments} --use_existing_db"))
        if _find(rf"\((\d+) of {reads} found\)", output) != reads:
            raise RunError("db_bench did not find every key")
        return _find(DB_BENCH_RATE, output)

    return once


def _own_rate(output: str) -> float:
    """Our own clients check themselves, and fail with a status."""
    report = parse_report(output)
    return float(report["ops"]) / float(report["seconds"])


def sqlite(folder: Path, shrink: int = 1) -> Client:
    client, rows = build.sqlite_client(), 6000 // shrink

    def once(launch: Launch) -> float:
        with tempfile.TemporaryDirectory(dir=folder) as place:
            return _own_rate(launch([client, Path(place, "items.db"), "4", str(rows)]))

    return once


def python(_folder: Path) -> Client:
    command: Command = [sys.executable, "-I", build.BENCH / "python_client.py", "4", "10000"]
    return lambda launch: _own_rate(launch(command))


def git_grep(folder: Path) -> Client:
    """Searches the index, so that the threads take turns at git's store of objects."""
    tree, files, random = folder / "git", 4000, Random(1)
    tree.mkdir()
    for number in range(files):
        lines = [f"{random.getrandbits(128):x}" for _ in range(40)] + ["needle"] * (number % 2)
        (tree / f"{number}.txt").write_text("\n".join(lines) + "\n")
    # Without the caller's GIT_DIR and the like, which would name some other repository.
    unset = [f"--unset={name}" for name in os.environ if name.startswith("GIT_")]
    alone = ["env", *unset, "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1"]
    git: Command = [*alone, build.need_program("git", "git"), "-C", tree]
    for step in ("init", "add ."):
        run([*git, *step.split()], TIMEOUT)

    def once(launch: Launch) -> float:
        start = time.perf_counter()
        found = launch([*git, "grep", "--cached", "--threads=4", "-l", "ne*dle"])
        took = time.perf_counter() - start
        if len(found.splitlines()) != files // 2:
            raise RunError("git grep did not find every file")
        return files / took

    return once


def memcached(folder: Path) -> Client:
    server = build.need_program("memcached", "memcached")
    return lambda launch: memcached_client.drive(launch, server, folder / "memcached.socket")


def node_on_one_cpu(_folder: Path) -> Client:
    command: Command = [build.need_program("node", "nodejs"), build.BENCH / "node_client.js"]

    def once(launch: Launch) -> float:
        with settings.applied("one-cpu"):
            return _own_rate(launch(command))

    return once


# Each entry prepares a client, which may keep files in the folder that it is given.
CLIENTS: dict[str, Callable[[Path], Client]] = {
    "sysbench-mutex": sysbench_mutex,
    "sysbench-threads": sysbench_threads,
    "rocksdb-write": rocksdb_write,
    "rocksdb-read": rocksdb_read,
    "sqlite": sqlite,
    "cpython": python,
}
# The `programs` section runs these too.
MORE_CLIENTS: dict[str, Callable[[Path], Client]] = {
    "git-grep": git_grep,
    "memcached": memcached,
    "node-one-cpu": node_on_one_cpu,
}
