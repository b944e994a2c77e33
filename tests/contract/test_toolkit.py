"""Atomics, the counter, the value, semaphores, the wait group, the futex calls and the parker."""

import re

import pytest
from c_cases import TOOLKIT, find_toolkit_cases
from commands import run
from compiler import CC, CXX, LINK_STATIC, build
from paths import INCLUDE, LIB, TESTS

ATOMIC = re.compile(r"\brlock_atomic_\w+")


def cases():
    for program, flags, case in find_toolkit_cases():
        yield pytest.param(program, flags, case, id="-".join([program, case, *flags]))


@pytest.mark.parametrize(("program", "flags", "case"), list(cases()))
def test_case(builder, program, flags, case):
    run([builder.program(program, "toolkit", *flags), case])


def test_the_counter_is_exact_without_restartable_sequences(builder):
    program = builder.program("counter", "toolkit")
    case = "the_sum_is_exact_across_threads_and_processes"
    run([program, case], env={"GLIBC_TUNABLES": "glibc.pthread.rseq=0"})


def test_the_counter_works_from_the_static_library(tmp_path):
    program = tmp_path / "counter"
    build(program, TOOLKIT / "counter.c", *LINK_STATIC)
    run([program, "the_sum_is_exact_across_threads_and_processes"])


def test_a_thread_that_used_the_counter_survives_dlclose(tmp_path):
    source, program = TESTS / "linking/programs/counter_unloaded.c", tmp_path / "program"
    build(program, source, "-ldl")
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
    build(program, "-O0", "-pedantic", f"-std={standard}", source, compiler=compiler)
    run([program])
