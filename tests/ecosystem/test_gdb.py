"""What gdb says of locks, in a live process and in a core."""

import contextlib
import re
import shutil
from collections import Counter
from pathlib import Path

import pytest
from commands import need, run, run_unchecked, started
from compiler import CXX, LINK_STATIC, REBUILT, build, build_once
from paths import PRELOAD, ROOT, TESTS

STATES = {
    "plain": "held by HOLDER",
    "twin": "held by HOLDER",
    "ours": "held by HOLDER",
    "standard": "held by HOLDER",
    "recursive": "held by HOLDER, 2 times",
    "accounts[1]": "{balance = 0, lock = held by HOLDER}",
    "unused": "free",
    "abandoned": "held by LWP N (exited, or in another process)",
    "written": "held by HOLDER for writing",
    "shared": "held by HOLDER for writing",
    "read_mostly": "held by 2 readers",
    "idle": "free",
    "cond": "2 waiters",
    "small": "held",
    "spin": "held",
    "ticket": "held",
}
WAITS = {
    "mutex plain, held by HOLDER": 1,
    "mutex accounts[1].lock, held by HOLDER": 1,
    "mutex from->lock, held by HOLDER": 1,
    "mutex to.lock, held by HOLDER": 1,
    "mutex standard, held by HOLDER": 1,
    "mutex ours, held by HOLDER": 1,
    "rwlock written, held by HOLDER for writing": 2,
    "futex mutex small, held": 1,
    "condition variable cond, 2 waiters": 2,
}
WAITS_WHEN_STRIPPED = {
    "mutex, held by HOLDER": 6,
    "rwlock, held by HOLDER for writing": 2,
    "futex": 1,
    "condition variable, 2 waiters": 2,
}
# Were glibc's printers to come first, they would take these types.
RIVAL = """import gdb.printing
class Printer:
    def __init__(self, value): pass
    def to_string(self): return "misread"
rival = gdb.printing.RegexpCollectionPrettyPrinter("glibc")
rival.add_printer("locks", "^pthread_(mutex|rwlock|cond)_t$", Printer)
gdb.printing.register_pretty_printer(gdb.current_objfile(), rival)
"""


def gdb(*commands, before=(), target=()):
    options = [f"-iex={it}" for it in ["set debuginfod enabled off", *before]]
    options += [f"-ex={it}" for it in commands]
    done = run_unchecked(["gdb", "-nx", "-batch", *options, *target], timeout=300)
    if "ptrace: Operation not permitted" in done.stderr:
        pytest.skip("gdb may not attach here")
    assert "Python Exception" not in done.stderr and "Traceback" not in done.stderr, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def program(shared_tmp, installed):
    need("gdb")
    if "42" not in gdb("python print(6 * 7)"):
        pytest.skip("gdb has no Python")
    source, lib = TESTS / "ecosystem/programs/blocked.cpp", installed / "lib"
    link = [f"-L{lib}", f"-Wl,-rpath,{lib}", "-lrlock_preload"]
    return build_once(
        shared_tmp / "blocked", "-std=c++17", "-O0", "-g", source, *link, compiler=CXX
    )


@contextlib.contextmanager
def blocked(program, **options):
    """Gives the process's id, and that of the thread that holds the locks."""
    with started([program], **options) as process:
        yield process.pid, int(process.stdout.readline())


def source_line(installed):
    [line] = re.findall(r"^source .*", (ROOT / "docs/guide/gdb.md").read_text(), re.M)
    return line.replace("/usr/local", str(installed))


def waits(output):
    found = re.findall(r"^#0 .*? \[waiting for (.*?) at 0x\w+(.*?)\] \(", output, re.M)
    return Counter(what + state for what, state in found)


def check_everything(holder, name, **how):
    output = gdb(*(f"print {it}" for it in STATES), "thread apply all backtrace", **how)
    [number] = re.findall(rf"^Thread (\d+) .*LWP {holder}\b", output, re.M)
    output = output.replace(f"thread {number} (LWP {holder}{name})", "HOLDER")
    printed = re.findall(r"^\$\d+ = (.*)", re.sub(r"by LWP \d+", "by LWP N", output), re.M)
    assert dict(zip(STATES, printed, strict=True)) == STATES
    assert waits(output) == WAITS


def test_auto_load_in_a_live_process_comes_before_glibcs_printers(program, installed, tmp_path):
    folders = f"{installed}/share/gdb/auto-load:{tmp_path}"
    before = [
        f"set auto-load {setting} {folders}" for setting in ("scripts-directory", "safe-path")
    ]
    with blocked(program) as (process, holder):
        libc = re.search(r"/\S*/libc[.-]\S*", Path(f"/proc/{process}/maps").read_text())[0]
        script = Path(f"{tmp_path}{libc}-gdb.py")
        script.parent.mkdir(parents=True)
        script.write_text(RIVAL)
        attach = ["-p", process]
        # This first stop also makes the timed wait resume through restart_syscall.
        rivals = [f"set auto-load {it} {tmp_path}" for it in ("scripts-directory", "safe-path")]
        assert "$1 = misread" in gdb("print plain", before=rivals, target=attach)
        check_everything(holder, ' "holder"', before=before, target=attach)


def test_core(program, installed, tmp_path):
    with blocked(program) as (process, holder):
        gdb(f"gcore {tmp_path / 'core'}", target=["-p", process])
    target = [program, tmp_path / "core"]
    check_everything(holder, "", before=[source_line(installed)], target=target)
    (tmp_path / "core").unlink()


def test_backtrace_with_everything_stripped(program, installed, tmp_path):
    for file in program, installed / "lib/librlock_preload.so":
        run(["strip", shutil.copy(file, tmp_path)])
    stripped = tmp_path / "librlock_preload.so"
    with blocked(tmp_path / program.name, env={"LD_PRELOAD": stripped}) as (process, holder):
        how = {"before": [source_line(installed)], "target": ["-p", process]}
        output = gdb("thread apply all backtrace 1", **how)
    output = re.sub(rf'thread \d+ \(LWP {holder} "holder"\)', "HOLDER", output)
    assert waits(output) == WAITS_WHEN_STRIPPED


@pytest.mark.usefixtures("program")
@pytest.mark.parametrize("way", ["preloaded", "static", "without rlock"])
def test_program_that_gdb_starts(installed, tmp_path, way):
    (tmp_path / "aborts.c").write_text("""#include <pthread.h>
        #include <stdlib.h>
        pthread_mutex_t mutex;
        int main(void) { pthread_mutex_lock(&mutex); abort(); }""")
    link = [*REBUILT, *LINK_STATIC] if way == "static" else []
    aborts = build(tmp_path / "aborts", "-g", tmp_path / "aborts.c", *link)
    preload = [f"set environment LD_PRELOAD={PRELOAD}"] * (way == "preloaded")
    how = {"before": [source_line(installed)], "target": [aborts]}
    output = gdb(*preload, "run", "print mutex", **how)
    assert "SIGABRT" in output
    assert ("$1 = held by thread 1 (LWP" in output) == (way != "without rlock"), output
