"""Linking with the library, statically or not, and loading it at run time."""

import shutil
import struct

import pytest
from commands import run
from compiler import LINK_SHARED, LINK_STATIC, build
from diagnosed import SOURCES, WAYS, marked, place
from paths import INCLUDE, LIB, TESTS

LINKINGS = {"shared": LINK_SHARED, "static": LINK_STATIC}


@pytest.mark.parametrize("linking", LINKINGS)
def test_program_keeps_its_own_spin_lock(tmp_path, linking):
    source = TESTS / "linking/programs/own_short_names.c"
    build(tmp_path / "program", source, *LINKINGS[linking])
    assert run([tmp_path / "program"]) == "own calls: 3\n"


@pytest.mark.parametrize(
    ("program", "case"),
    [
        ("cancellation", "cancelled_waiter_holds_the_mutex_in_its_handler"),
        ("robust", "cond_wait_reports_a_dead_holder"),
        ("start_and_exit", "locks_work_before_any_constructor"),
        ("small_locks", "short_and_prefixed_names_are_the_same_lock"),
    ],
)
def test_case_passes_with_the_static_library(builder, tmp_path, program, case):
    source = builder.renamed / f"{program}.c"
    output = tmp_path / program
    build(output, "-DRENAMED_SOURCE", source, *LINK_STATIC)
    run([output, case])


def test_threads_exit_and_fork_works_after_dlclose(builder):
    case = "threads_exit_and_fork_works_after_dlclose"
    builder.run("dlopen", case, "glibc", LIBRARY=LIB / "librlock.so")


def test_reader_slots_outlive_the_copy_that_opened_them(builder, tmp_path):
    first, second = (shutil.copy(LIB / "librlock.so", tmp_path / f"copy{i}.so") for i in range(2))
    case = "slots_outlive_the_copy_that_opened_them"
    builder.run("rwlock_slots", case, "glibc", FIRST=first, SECOND=second)


def test_many_copies_fit_in_static_tls(builder, tmp_path):
    copies = [shutil.copy(LIB / "librlock.so", tmp_path / f"copy{i}.so") for i in range(12)]
    paths = ":".join(map(str, copies))
    builder.run("dlopen", "many_copies_fit_in_static_tls", "glibc", LIBRARY=paths)


def protect_dynamic_section(library):
    """Marks it read-only, as a vDSO's is. glibc then leaves the addresses in it as they are."""
    dynamic, readable = 2, 4
    data = bytearray(library.read_bytes())
    start, size, count = struct.unpack_from("Q14xHH", data, 32)
    for header in range(start, start + size * count, size):
        if struct.unpack_from("I", data, header) == (dynamic,):
            struct.pack_into("I", data, header + 4, readable)
    library.write_bytes(data)


@pytest.mark.parametrize("way", ["preloaded", "shared", "static"])
@pytest.mark.parametrize("is_like_vdso", [False, True])
def test_a_module_may_be_loaded_below_its_own_addresses(diagnose, tmp_path, way, is_like_vdso):
    """gVisor links its vDSO at this address, so the loader's sums wrap around."""
    library, program, source = tmp_path / "libhigh.so", tmp_path / "program", SOURCES / "high.c"
    high = ["-shared", "-fPIC", "-nostartfiles", "-Wl,-Ttext-segment=0xffffffffff700000"]
    build(library, "-g", *high, source)
    if is_like_vdso:
        protect_dynamic_section(library)
    flags = ["-DPROGRAM", f"-I{INCLUDE}", "-Wl,--no-as-needed"]
    build(program, *flags, source, library, *WAYS[way])
    run([program])
    outcome = diagnose("--check", program)
    assert outcome.findings == [("order_cycle", "first", "second")]
    [step, _] = outcome.report["check"]["findings"][0]["steps"]
    assert place(step["then"]["stack"]) == marked("high.c", "inner")
