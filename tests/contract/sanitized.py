"""The C tests under AddressSanitizer and UBSan. `make test-sanitized` runs this file alone.

The programs and the header's inline code are instrumented. The library is not.
"""

import pytest
from c_cases import find_cases, find_toolkit_cases, skip_marks
from commands import run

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


def cases():
    found = [(name, way, (), case) for name, case, way in find_cases() if way == "renamed"]
    found += [(name, "toolkit", flags, case) for name, flags, case in find_toolkit_cases()]
    for program, form, flags, case in found:
        name = "-".join([program, case, *flags])
        yield pytest.param(program, form, flags, case, id=name, marks=skip_marks(name, LEFT_OUT))


@pytest.mark.parametrize(("program", "form", "flags", "case"), list(cases()))
def test_case(builder, program, form, flags, case):
    built = builder.program(program, form, *SANITIZE, *flags, *FLAGS.get(program, []))
    run([built, case], env=builder.companions(program) if form == "renamed" else {})
