"""The libraries export only what the header declares, and need only libc."""

import re

import pytest
from commands import run
from paths import INCLUDE, LIB, PRELOAD
from symbols import declared_functions, exported_symbols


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
