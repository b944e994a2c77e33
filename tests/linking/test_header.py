"""The headers compile cleanly everywhere, and the libraries export only what they declare."""

import re
import shutil
import subprocess

import pytest
from support import CC, INCLUDE, LIB, PRELOAD, declared_functions, exported_symbols, run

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
    if not shutil.which(compilers[is_cxx]):
        pytest.skip(f"{compilers[is_cxx]} is not installed")
    source = tmp_path / ("user.cc" if is_cxx else "user.c")
    source.write_text(user_of_the_header())
    flags = [f"-std={standard}", "-O2", "-Wall", "-Wextra", "-pedantic", "-Werror", f"-I{INCLUDE}"]
    run([compilers[is_cxx], *flags, "-c", source], cwd=tmp_path)


def test_the_twins_call_on_a_spin_lock_t_does_not_compile():
    source = "#include <rlock.h>\nspin_lock_t it;\nint main(void) { return rlock_spin_lock(&it); }"
    command = [*CC, "-w", "-fsyntax-only", f"-I{INCLUDE}", "-xc", "-"]
    result = subprocess.run(command, input=source, capture_output=True, text=True, timeout=60)
    assert result.returncode != 0
    assert "a spin_lock_t needs spin_lock" in result.stderr


def test_rlock_pthread_h_says_that_it_is_for_c():
    if not shutil.which("c++"):
        pytest.skip("c++ is not installed")
    command = ["c++", "-fsyntax-only", "-xc++", INCLUDE / "rlock_pthread.h"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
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
    flags = ["-Wall", "-Werror", f"-I{INCLUDE}", "-include", "rlock_pthread.h"]
    run([*CC, *flags, "-c", source], cwd=tmp_path)
    assert "pthread_" not in run(["nm", "-u", tmp_path / "user.o"])


@pytest.mark.parametrize("library", ["librlock.so", "librlock.a"])
def test_library_exports_what_the_header_declares(library):
    others = {"rlock_thread_id_offset", "rlock_displaced"}  # data, and the trap for release 0.1
    assert exported_symbols(LIB / library) == declared_functions(INCLUDE / "rlock.h") | others


def test_preload_library_adds_only_libcs_names_and_has_no_short_ones():
    prefixed = {name for name in exported_symbols(LIB / "librlock.so") if name.startswith("rlock_")}
    added = exported_symbols(PRELOAD) ^ prefixed
    libcs = re.compile(r"(__)?pthread_|sem_|mtx_|cnd_|call_once$")
    assert [name for name in added if not libcs.match(name)] == []


@pytest.mark.parametrize("library", ["librlock.so", "librlock_preload.so"])
def test_library_needs_only_libc_and_libgcc(library):
    needed = re.findall(r"\(NEEDED\).*\[(.*?)\.so", run(["readelf", "-d", LIB / library]))
    assert "libc" in needed
    assert set(needed) <= {"libc", "libgcc_s", "libpthread", "libdl"}
