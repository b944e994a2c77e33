"""The headers compile cleanly everywhere, and refuse a wrong use."""

import re

import pytest
from commands import need, run, run_unchecked
from compiler import CC, LINK_SHARED, REBUILT, build
from paths import INCLUDE, RLOCK

HEADER = (INCLUDE / "rlock.h").read_text()
INITIALISERS = {
    "rlock_mutex_t": ["MUTEX", "RECURSIVE_MUTEX", "ERRORCHECK_MUTEX", "ADAPTIVE_MUTEX"],
    "rlock_cond_t": ["COND"],
    "rlock_rwlock_t": ["RWLOCK", "RWLOCK_WRITER_NONRECURSIVE"],
    "futex_mutex_t": ["FUTEX_MUTEX"],
    "rlock_spinlock_t": ["SPIN_LOCK"],
    "spin_lock_t": ["SMALL_SPIN"],
    "ticket_lock_t": ["TICKET_LOCK"],
}


def user_of_the_header():
    lines = ["#include <rlock.h>", "#include <rlock.h>"]
    for kind, names in INITIALISERS.items():
        for name in names:
            macro = re.search(rf"RLOCK_{name}_INITIALIZER(_NP)?\b", HEADER)[0]
            lines.append(f"{kind} a_{name} = {macro};")
    calls = "rlock_mutex_lock(&a_MUTEX) + futex_mutex_unlock(&a_FUTEX_MUTEX)"
    calls += " + rlock_spin_lock(&a_SPIN_LOCK) + ticket_lock(&a_TICKET_LOCK)"
    return "\n".join([*lines, f"int main(void) {{ return {calls}; }}\n"])


@pytest.mark.parametrize("standard", ["c99", "c11", "c++11", "c++20"])
@pytest.mark.parametrize("compilers", [("gcc", "g++"), ("clang", "clang++")], ids=lambda c: c[0])
def test_header_is_clean(tmp_path, compilers, standard):
    is_cxx = "++" in standard
    source = tmp_path / ("user.cc" if is_cxx else "user.c")
    source.write_text(user_of_the_header())
    flags = [f"-std={standard}", "-pedantic", "-c"]
    build(tmp_path / "user.o", *flags, source, compiler=[compilers[is_cxx]])


def test_rlock_spin_lock_on_a_spin_lock_t_does_not_compile():
    source = "#include <rlock.h>\nspin_lock_t it;\nint main(void) { return rlock_spin_lock(&it); }"
    command = [*CC, "-w", "-fsyntax-only", f"-I{INCLUDE}", "-xc", "-"]
    result = run_unchecked(command, input=source)
    assert result.returncode != 0
    assert "a spin_lock_t needs spin_lock" in result.stderr


def test_rlock_pthread_h_says_that_it_is_for_c():
    need("c++")
    command = ["c++", "-fsyntax-only", "-xc++", INCLUDE / "rlock_pthread.h"]
    result = run_unchecked(command)
    assert result.returncode != 0
    assert "for C only" in result.stderr


def test_both_headers_go_together_and_leave_gnu_source_to_the_program(tmp_path):
    source = tmp_path / "user.c"
    source.write_text("""#define _GNU_SOURCE
        #include <pthread.h>
        #include <rlock.h>
        static pthread_mutex_t theirs = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
        static rlock_mutex_t ours;
        int main(void) { return pthread_mutex_lock(&theirs) + rlock_mutex_trylock(&ours); }
    """)
    build(tmp_path / "user.o", "-O0", *REBUILT, "-c", source)
    assert " pthread_" not in run(["nm", "-u", tmp_path / "user.o"])


def test_header_library_and_command_have_one_version(tmp_path):
    (tmp_path / "version.c").write_text("""#include <rlock.h>
        #include <stdio.h>
        int main(void) {
            printf("%s %s %d.%d.%d", rlock_version(), RLOCK_VERSION,
                   RLOCK_VERSION_MAJOR, RLOCK_VERSION_MINOR, RLOCK_VERSION_PATCH);
        }""")
    versions = run([build(tmp_path / "version", tmp_path / "version.c", *LINK_SHARED)])
    assert versions.split() == [run([RLOCK, "--version"]).split()[-1]] * 3
