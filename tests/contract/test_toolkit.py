"""Atomics, the counter, the value, semaphores, the wait group, the futex calls and the parker."""

import functools
import re

import pytest
from c_cases import CASE
from support import CC, CXX, INCLUDE, LIB, LINK_SHARED, LINK_STATIC, STRICT, TESTS, run

SOURCES = TESTS / "contract/toolkit"
ATOMIC = re.compile(r"\brlock_atomic_\w+")


def find_cases():
    """Yields (source, flags, case). What precedes `#ifndef SPIN` runs again with -DSPIN."""
    for source in sorted(SOURCES.glob("*.c")):
        text = source.read_text()
        for _, case in CASE.findall(text):
            yield pytest.param(source, (), case, id=f"{source.stem}-{case}")
        both, has_variant, _ = text.partition("#ifndef SPIN")
        for _, case in CASE.findall(both if has_variant else ""):
            yield pytest.param(source, ("-DSPIN",), case, id=f"spin_{source.stem}-{case}")


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    @functools.cache
    def build(source, flags):
        program = tmp_path_factory.mktemp("toolkit") / source.stem
        linking = [*LINK_SHARED, "-Wl,-z,now"]
        run([*CC, *STRICT, *flags, f"-I{INCLUDE}", source, *linking, "-o", program])
        return program

    return build


@pytest.mark.parametrize(("source", "flags", "case"), list(find_cases()))
def test_case(build, source, flags, case):
    run([build(source, flags), case], timeout=30)


def test_the_counter_is_exact_without_restartable_sequences(build):
    program = build(SOURCES / "counter.c", ())
    case = "the_sum_is_exact_across_threads_and_processes"
    run([program, case], env={"GLIBC_TUNABLES": "glibc.pthread.rseq=0"})


def test_the_counter_works_from_the_static_library(tmp_path):
    program = tmp_path / "counter"
    run([*CC, *STRICT, f"-I{INCLUDE}", SOURCES / "counter.c", *LINK_STATIC, "-o", program])
    run([program, "the_sum_is_exact_across_threads_and_processes"])


def test_a_thread_that_used_the_counter_survives_dlclose(tmp_path):
    source, program = TESTS / "linking/programs" / "counter_unloaded.c", tmp_path / "program"
    run([*CC, *STRICT, f"-I{INCLUDE}", source, "-ldl", "-o", program])
    run([program, LIB / "librlock.so"])


def test_the_header_and_the_library_have_the_same_atomics():
    everywhere = ["load", "store", "swap", "cas", "compare_exchange"]
    integers = [*everywhere, "add", "fetch_add", "and", "or", "min", "max", "update"]
    operations = dict.fromkeys(["i32", "i64", "u32", "u64", "uptr"], integers)
    operations |= dict.fromkeys(["ptr", "bool"], everywhere)
    names = {f"rlock_atomic_{kind}_{name}" for kind in operations for name in operations[kind]}
    assert set(ATOMIC.findall((INCLUDE / "rlock.h").read_text())) == names
    assert set(ATOMIC.findall(run(["nm", "-D", "--defined-only", LIB / "librlock.so"]))) == names


@pytest.mark.parametrize("standard", ["c99", "c++11"])
def test_atomics_need_no_library_and_the_sizes_are_fixed(tmp_path, standard):
    sizes = {"counter": 4096, "value": 64, "sem": 32, "spinsem": 16, "waitgroup": 16, "parker": 32}
    wrong_size = " || ".join(f"sizeof(rlock_{name}_t) != {size}" for name, size in sizes.items())
    source, program = tmp_path / "source", tmp_path / "program"
    source.write_text(f"""#include <rlock.h>
        int main(void) {{
            int32_t x = 1;
            return rlock_atomic_i32_max(&x, 2) != 1 || x != 2 || {wrong_size};
        }}
    """)
    compiler = [*CXX, "-xc++"] if "++" in standard else [*CC, "-xc"]
    flags = [*STRICT, "-O0", "-pedantic", f"-std={standard}", f"-I{INCLUDE}"]
    run([*compiler, *flags, source, "-o", program])
    run([program])
