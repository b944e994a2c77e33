"""The real programs: how each is started, checked and scored. Each does a fixed amount of work."""

import os
import re
import shlex
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from random import Random

from . import build, memcached_client
from .process import Command, RunError, run

TIMEOUT = 60
DB_BENCH_RATE = r"micros/op (\d+) ops/sec"

# Runs a command in some way, such as on rlock, and returns its output.
Launch = Callable[[Command], str]


@dataclass(frozen=True)
class Program:
    """All but `ops` and `setting` are what `rlock compare` takes by the same names."""

    command: Command
    # Finds the program's own timing. Without it, the whole process is timed.
    metric: str = ""
    # The operations in a run. If this is given, the metric is in seconds, and otherwise a rate.
    ops: int | None = None
    prepare: str = ""
    verify: str = ""
    client: str = ""
    setting: str = ""

    def rate(self, figure: float) -> float:
        """Operations a second."""
        return self.ops / figure if self.ops else figure

    def run_once(self, launch: Launch) -> str:
        """Returns the output, after checking it. Only `command` goes through `launch`."""
        if self.prepare:
            run(["sh", "-c", self.prepare], TIMEOUT)
        if self.client:
            output = memcached_client.drive(launch, self.command)
        else:
            output = launch(self.command)
        if self.verify:
            run(["sh", "-c", self.verify], TIMEOUT, stdin=output)
        return output

    def rate_once(self, launch: Launch) -> float:
        output = self.run_once(launch)
        match = re.search(self.metric, output, re.M)
        if match is None:
            raise RunError(f"expected /{self.metric}/ in the output: {output[-1000:]}")
        return self.rate(float(match[1]))


def scratch_folder() -> "tempfile.TemporaryDirectory[str]":
    """Files in memory keep the disk's noise out."""
    parent = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    return tempfile.TemporaryDirectory(prefix="rlock-bench-", dir=parent)


def _shell(*words: str | Path) -> str:
    return shlex.join(map(str, words))


def _sysbench(arguments: str, events: int, ops: int) -> Program:
    sysbench = build.need_program("sysbench", "sysbench")
    command = [sysbench, *arguments.split(), "--time=0", "--rand-seed=1", "run"]
    return Program(command, rf"total time:\s+([\d.]+)s\s+total number of events:\s+{events}$", ops)


def sysbench_mutex(_folder: Path, shrink: int = 1) -> Program:
    # With its defaults, 4096 mutexes and 10,000 idle loops, sysbench would hardly time the lock.
    threads, locks = 8, 250_000 // shrink
    arguments = f"mutex --threads={threads} --mutex-num=8 --mutex-locks={locks} --mutex-loops=100"
    return _sysbench(arguments, events=threads, ops=threads * locks)


def sysbench_threads(_folder: Path) -> Program:
    events, yields = 800, 100
    arguments = f"threads --threads=16 --thread-locks=8 --thread-yields={yields} --events={events}"
    return _sysbench(arguments, events=events, ops=events * yields)


def _db_bench(database: Path, arguments: str) -> Command:
    db_bench = build.need_program("db_bench", "rocksdb-tools")
    return [db_bench, f"--db={database}", "--seed=1", "--compression_type=none", *arguments.split()]


def rocksdb_write(folder: Path) -> Program:
    """The database must hold the same keys as after a plain run."""
    database, expected = folder / "rocksdb-write", folder / "rocksdb-keys"
    ldb = build.need_program("ldb", "rocksdb-tools")
    scan = [ldb, f"--db={database}", "scan", "--no_value", "--hex"]
    # The keys are seeded, and drawn from so many that a lost write shows as a missing key.
    fill = _db_bench(database, "--benchmarks=fillrandom --threads=4 --writes=7500 --num=1000000000")
    run(fill, TIMEOUT)
    if not expected.write_text(run(scan, TIMEOUT)):
        raise RunError("db_bench wrote no keys")
    verify = f"{_shell(*scan)} | {_shell('cmp', '-', expected)}"
    return Program(fill, DB_BENCH_RATE, prepare=_shell("rm", "-rf", database), verify=verify)


def rocksdb_read(folder: Path) -> Program:
    database, keys, reads = folder / "rocksdb-read", 100_000, 20_000
    run(_db_bench(database, f"--benchmarks=fillseq,compact --num={keys}"), TIMEOUT)
    arguments = f"--benchmarks=readrandom --threads=4 --num={keys} --reads={reads}"
    command = _db_bench(database, f"{arguments} --use_existing_db")
    return Program(command, rf"{DB_BENCH_RATE}.*\({reads} of {reads} found\)")


def _our_own(command: Command, ops: int, **more: str) -> Program:
    """Our own clients check themselves, and fail with a status."""
    return Program(command, rf"^ops {ops}\nseconds (\S+)", ops, **more)


def sqlite(folder: Path, shrink: int = 1) -> Program:
    database, threads, rows = folder / "items.db", 4, 6000 // shrink
    command: Command = [build.sqlite_client(), database, str(threads), str(rows)]
    return _our_own(command, threads * rows, prepare=_shell("rm", "-f", database))


def python(_folder: Path) -> Program:
    pairs, items = 4, 10_000
    script = build.BENCH / "python_client.py"
    return _our_own([sys.executable, "-I", script, str(pairs), str(items)], pairs * items)


def git_grep(folder: Path) -> Program:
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
    command = [*git, "grep", "--cached", "--threads=4", "-l", "ne*dle"]
    return Program(command, ops=files, verify=f"test $(wc -l) = {files // 2}")


def memcached(folder: Path) -> Program:
    path = folder / "memcached.socket"
    server = memcached_client.server(build.need_program("memcached", "memcached"), path)
    load = _shell(sys.executable, "-m", memcached_client.__name__, path)
    client = f"{_shell('cd', build.ROOT)} && {load}"
    return _our_own(server, memcached_client.OPS, prepare=_shell("rm", "-f", path), client=client)


def node_on_one_cpu(_folder: Path) -> Program:
    node, jobs = build.need_program("node", "nodejs"), 20_000
    return _our_own([node, build.BENCH / "node_client.js"], jobs, setting="one-cpu")


# Each entry sets a program up, which may keep files in the folder that it is given.
CLIENTS: dict[str, Callable[[Path], Program]] = {
    "sysbench-mutex": sysbench_mutex,
    "sysbench-threads": sysbench_threads,
    "rocksdb-write": rocksdb_write,
    "rocksdb-read": rocksdb_read,
    "sqlite": sqlite,
    "cpython": python,
}
# The `programs` section runs these too.
MORE_CLIENTS: dict[str, Callable[[Path], Program]] = {
    "git-grep": git_grep,
    "memcached": memcached,
    "node-one-cpu": node_on_one_cpu,
}
