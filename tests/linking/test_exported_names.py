"""The libraries export only what the header declares, and need only libc."""

import re

import pytest
from commands import run
from paths import INCLUDE, LIB, PRELOAD
from symbols import declared_functions, exported_symbols

# The calls by which --check follows the programs and the mappings of a process.
WRAPPED = ["f?exec[lv]", "posix_spawnp?$", "system$", "popen$", "wordexp$", "prctl$", "syscall$"]
WRAPPED += ["dlm?open$", "thrd_create$", "wait(3|4|id|pid)?$"]
WRAPPED += ["mmap(64)?$", "munmap$", "mremap$", "shm(at|dt)$"]


@pytest.mark.parametrize("library", ["librlock.so", "librlock.a"])
def test_library_exports_what_the_header_declares(library):
    headers = (INCLUDE / "rlock.h").read_text() + (INCLUDE / "rlock_pthread.h").read_text()
    renamed = re.findall(
        r'(?:redefine_extname \w+ |__asm__\("|void )(rlock_(?!private)\w+)', headers
    )
    # Data, the trap for release 0.1, and what librlock_pthread.so asks.
    data = {"rlock_thread_id_offset", "rlock_spin_limit"}
    others = data | {"rlock_displaced", "rlock_pthread_target"}
    exported = exported_symbols(LIB / library)
    if library == "librlock.a":
        exported = {name for name in exported if not name.startswith("rlock_entry_")}
    assert exported == declared_functions(INCLUDE / "rlock.h") | set(renamed) | others


def test_preload_library_adds_only_libcs_names_and_its_tables_and_has_no_short_ones():
    prefixed = {name for name in exported_symbols(LIB / "librlock.so") if name.startswith("rlock_")}
    added = exported_symbols(PRELOAD) ^ prefixed
    libcs = re.compile(r"(__)?pthread_|sem_|mtx_|cnd_|call_once$|" + "|".join(WRAPPED))
    assert [name for name in added if not libcs.match(name)] == ["rlock_preload_tables"]


@pytest.mark.parametrize("library", ["librlock.so", "librlock_preload.so"])
def test_library_needs_only_glibc(library):
    needed = re.findall(r"\(NEEDED\).*\[(.*?)\.so", run(["readelf", "-d", LIB / library]))
    assert "libc" in needed
    assert set(needed) <= {"libc", "libpthread", "libdl"}


def test_every_version_that_this_glibc_has_of_our_names_is_exported():
    def versioned(library):
        lines = run(["nm", "--dynamic", "--defined-only", library]).splitlines()
        return {tuple(re.split("@+", line.split()[-1])) for line in lines if "@" in line}

    ours = versioned(PRELOAD)
    glibcs = re.findall(r"libc.so.6 => (\S+)", run(["ldd", PRELOAD]))
    needed = {it for it in versioned(glibcs[0]) if it[0] in {name for name, _ in ours}}
    assert needed
    assert needed <= ours
