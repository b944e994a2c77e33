"""`rlock status`, and `RLOCK_DISABLE`. A file, its process and its real behaviour must agree."""

import json
import re
from subprocess import PIPE

import pytest
from commands import run, run_unchecked, started
from compiler import LINK_SHARED, LINK_STATIC, REBUILT, build
from paths import LIB, PRELOAD, RLOCK
from sides import ALL, caller_of, library, program, wrapper

LINK_PRELOAD = ["-Wl,--no-as-needed", PRELOAD, f"-Wl,-rpath,{LIB}"]
# The two sides, the linking, the families that rlock serves, and the status.
PROGRAMS = {
    "plain": ("plain object", "plain library", [], set(), 1),
    "rebuilt": ("rebuilt object", "plain library", LINK_SHARED, ALL, 0),
    "relinked": ("plain object", "plain library", LINK_PRELOAD, ALL, 0),
    "only linked": (
        "plain object",
        "plain library",
        ["-Wl,--no-as-needed", *LINK_SHARED],
        set(),
        1,
    ),
    "library alone": ("plain object", "rebuilt library", [], {"mixed-mutex"}, 1),
    "archive": ("rebuilt object", "rebuilt object", [*LINK_STATIC, "-s"], ALL, 0),
    "half archive": ("rebuilt object", "plain object", [*LINK_STATIC, "-s"], {"mixed-mutex"}, 0),
    "static": ("rebuilt object", "rebuilt object", [*LINK_STATIC, "-static", "-s"], ALL, 0),
    "static c++": (
        "rebuilt object",
        "c++ object",
        [*LINK_STATIC, "-static", "-s"],
        {"mixed-mutex"},
        0,
    ),
}


def status(subject, **env):
    """The exit status, and each family's server and reason."""
    done = run_unchecked([RLOCK, "status", subject], env=env)
    assert done.stderr == ""
    rows = re.findall(r"^  (\w+) +(\w+) +(.*)", done.stdout, re.M)
    return done.returncode, {family: (server, reason) for family, server, reason in rows}


def observe(built, **env):
    """The families that rlock really served, and the status of the process."""
    with started([built, "stay"], env=env, stdin=PIPE) as process:
        served = set(iter(lambda: process.stdout.readline().strip() or "done", "done"))
        return served - {"wrapped"}, status(process.pid)


def on_rlock(rows):
    served = {family: rows[family][0] for family in ALL & set(rows) if rows[family][0] != "libc"}
    return {"mixed-" * (server == "both") + family for family, server in served.items()}


@pytest.mark.parametrize("name", PROGRAMS)
def test_file_and_process_say_what_really_happens(tmp_path, name):
    *sides, families, expected = PROGRAMS[name]
    built = program(tmp_path, *sides)
    served, (code, rows) = observe(built)
    assert (code, on_rlock(rows), served) == (expected, families, families)
    assert status(built) == (code, rows)


@pytest.mark.parametrize("name", ["plain", "rebuilt", "relinked", "archive", "static"])
def test_disabled_program_runs_on_libc(tmp_path, name):
    built = program(tmp_path, *PROGRAMS[name][:3])
    env = {"LD_PRELOAD": PRELOAD if name == "plain" else None}
    served, (code, rows) = observe(built, RLOCK_DISABLE=1, **env)
    assert (served, code) == (set(), 1)
    assert set(rows.values()) == {("libc", "RLOCK_DISABLE is set")}
    assert status(built, RLOCK_DISABLE=1, **env) == (code, rows)
    for value in "0", "":
        assert observe(built, RLOCK_DISABLE=value, **env)[0] == ALL


def test_a_wrapper_is_given_as_the_reason(tmp_path):
    built = program(tmp_path, *PROGRAMS["plain"][:3])
    preloads = f"{PRELOAD}:{wrapper(tmp_path, 'rwlock_wrlock')}"
    served, (code, rows) = observe(built, LD_PRELOAD=preloads)
    assert (code, on_rlock(rows)) == (0, served)
    assert rows["rwlock"] == ("libc", "another library defines these calls")


def test_a_library_is_judged_in_a_program_that_was_not_rebuilt(tmp_path):
    source = tmp_path / "entry.c"
    source.write_text(
        """#include <pthread.h>
        int entry(void) { static pthread_mutex_t it; return pthread_mutex_lock(&it); }"""
    )
    built = library(tmp_path / "entry.so", *REBUILT, source, *LINK_SHARED)
    _, rows = status(built)
    assert (rows["mutex"][0], rows["rwlock"][0]) == ("both", "libc")
    assert status(caller_of(tmp_path, built))[1]["rwlock"] == rows["rwlock"]


@pytest.mark.parametrize("flags", [["-static"], ["-Wl,-u,dlopen"]], ids=" ".join)
@pytest.mark.parametrize(("prefix", "expected"), [("rlock", 0), ("pthread", 1)])
def test_an_archive_counts_only_if_the_mutexes_are_its(tmp_path, flags, prefix, expected):
    source = tmp_path / "a.c"
    source.write_text(f"""#include <pthread.h>
        #include <rlock.h>
        static {prefix}_mutex_t mutex; static ticket_lock_t ticket;
        int main(void) {{ return {prefix}_mutex_lock(&mutex) || ticket_lock(&ticket); }}""")
    assert status(build(tmp_path / "a.out", source, *flags, *LINK_STATIC, "-s"))[0] == expected


def test_a_live_report_says_what_was_left_to_libc(tmp_path):
    built, saved = program(tmp_path, *PROGRAMS["library alone"][:3]), tmp_path / "report.json"
    with started([built, "stay"], stdin=PIPE) as process:
        while process.stdout.readline().strip() not in ("done", ""):
            pass
        words = ["report", "--pid", process.pid, "--seconds", "0.1", "--json", saved]
        done = run_unchecked([RLOCK, *words])
    report = json.loads(saved.read_text())
    assert {"mutex", "cond", "rwlock", "barrier"} <= {it["family"] for it in report["left_to_libc"]}
    assert report["unseen"] == ["mutex", "rwlock"]
    assert re.search(
        "left to libc: cond, rwlock, .*: code that was not rebuilt", done.stdout + done.stderr
    )


def test_nothing_of_the_file_is_run(tmp_path):
    source = tmp_path / "noisy.c"
    source.write_text(f"""#include <stdio.h>
        __attribute__((constructor)) static void start(void) {{ fopen("{tmp_path}/ran", "w"); }}
        int main(void) {{ return 0; }}""")
    built = build(tmp_path / "noisy", *REBUILT, source, *LINK_SHARED)
    assert status(built)[0] == 0
    assert not (tmp_path / "ran").exists()
    run([built])
    assert (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"#!/bin/sh\n", "is a script"),
        (b"", "not a 64-bit ELF"),
        (RLOCK.read_bytes()[:999], "not a 64-bit ELF"),
    ],
    ids=["script", "empty", "cut short"],
)
def test_what_cannot_be_judged_is_an_error(tmp_path, contents, cause):
    (tmp_path / "file").write_bytes(contents)
    done = run_unchecked([RLOCK, "status", tmp_path / "file"])
    assert (done.returncode, done.stdout) == (125, "")
    assert cause in done.stderr


def test_a_missing_library_or_process_is_an_error(tmp_path):
    built = program(tmp_path, "rebuilt object", "plain object", [f"-L{LIB}", "-lrlock"])
    for subject, cause in (built, "librlock.so.1 => not found"), (2**22, "there is no process"):
        done = run_unchecked([RLOCK, "status", subject])
        assert done.returncode == 125
        assert cause in done.stderr
