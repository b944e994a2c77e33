"""The C tests under AddressSanitizer and UBSan. `make test-sanitized` runs this file alone.

The programs and the header's inline code are instrumented. The library is not.
"""

import functools

import pytest
from c_cases import SOURCES, Builder, find_cases
from support import CC, INCLUDE, LINK_SHARED, STRICT, run
from test_toolkit import find_cases as find_toolkit_cases

SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1"]

# What cannot run so, with parts of the cases' names.
LEFT_OUT = {
    "it replaces malloc, as AddressSanitizer does": ["allocator-"],
    "it forbids system calls, which AddressSanitizer makes": [
        "system_calls-no_system_call",
        "only_glibcs_system_calls",
    ],
    "it limits the address space, which AddressSanitizer needs": ["first_store_without_memory"],
    "it traps the cycle counter, which AddressSanitizer's allocator reads": ["spinning-"],
    "LeakSanitizer fails after a new pid namespace, with glibc's locks too": ["parents_process_id"],
}
# Cancellation leaves the red zones of unwound frames poisoned, with glibc's locks too.
FLAGS = dict.fromkeys(["cancellation", "small_locks", "stopped_waiters"], ("--param=asan-stack=0",))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return Builder(tmp_path_factory.mktemp("sanitized"))


@functools.cache
def build(folder, source, flags):
    program = folder / "-".join([source.parent.name, source.stem, *flags])
    flags = [*flags, *FLAGS.get(source.stem, [])]
    linking = [*LINK_SHARED, "-rdynamic", "-Wl,-z,now", "-ldl"]
    run([*CC, *STRICT, *SANITIZE, *flags, f"-I{INCLUDE}", source, *linking, "-o", program])
    return program


def cases():
    found = [
        (SOURCES / f"{name}.c", (), case) for name, case, way in find_cases() if way == "renamed"
    ]
    found += [parameters.values for parameters in find_toolkit_cases()]
    for source, flags, case in found:
        name = "-".join([source.stem, case, *flags])
        marks = [
            pytest.mark.skip(reason=why)
            for why, parts in LEFT_OUT.items()
            if any(part in name for part in parts)
        ]
        yield pytest.param(source, flags, case, id=name, marks=marks)


@pytest.mark.parametrize(("source", "flags", "case"), list(cases()))
def test_case(plain, source, flags, case):
    text, env = source.read_text(), {}
    if "PLAIN_PROGRAM" in text:
        env["PLAIN_PROGRAM"] = plain.program(source.stem, "plain")
    if "PLAIN_LIBRARY" in text:
        env["PLAIN_LIBRARY"] = plain.library("plain")
    if source.parent == SOURCES:
        source, flags = plain.renamed / source.name, ("-DRENAMED_SOURCE",)
    run([build(plain.folder, source, flags), case], env=env, timeout=30)
