"""The C tests on aarch64, under qemu, and on musl. `make test-cross` runs this file alone.

docs/reference/install.md lists the packages that it needs.
"""

import pytest
from c_cases import Builder, find_cases, find_toolkit_cases, skip_marks
from commands import run
from compiler import make_once
from paths import BUILD, ROOT

ARM = "aarch64-unknown-linux-gnu"
MUSL = "x86_64-unknown-linux-musl"
TOOLS = {
    ARM: {name.upper(): f"aarch64-linux-gnu-{name}" for name in ("ld", "ar", "objcopy")}
    | {"CC": "aarch64-linux-gnu-gcc"},
    MUSL: {"CC": "musl-gcc"},
}
# musl-gcc has no kernel headers of its own.
FLAGS = {ARM: [], MUSL: ["-idirafter/usr/include", "-idirafter/usr/include/x86_64-linux-gnu"]}
WAYS = {ARM: {"preload", "rebuilt", "renamed"}, MUSL: {"renamed"}}

# What the platform or the emulator cannot do, with parts of the cases' names.
LEFT_OUT = {
    ARM: {
        "qemu cannot start a thread after a threaded fork": [
            "fork-child_unlocks",
            "fork-atfork_handlers_guard",
            "fork-child_does_not_own",
            "fork-child_initialises",
            "fork-childs_signals",
            "waits-the_child_of_a_fork",
            "child_of_a_raw_fork",
            "rwlock_waiters-lock_outlives_a_waiter_that_is_lost",
        ],
        "qemu ignores RLIMIT_AS": ["first_store_without_memory"],
        # C11's own atomics show this too. Dekker's and Peterson's locks rest on that order.
        "qemu on x86 lets a sequentially consistent load pass a store": ["sound_locks_lose_no"],
        "qemu has no robust list": [
            "dead_holder",
            "unrecoverable",
            "holding_process_was_killed",
            "every_kind_is_held",
        ],
        "qemu cannot exec": ["shared_with_a", "process_on_glibc", "saved_lock_serves"],
        "qemu makes up /proc": ["reaches_the_kernel", "holder_inherits", "holder_runs_at"],
    },
    MUSL: {
        "musl has no priority ceilings": [
            "attributes-mutex_attributes",
            "holder_runs_at",
            "ceiling_can_be_read",
        ],
        "musl accepts any clock id": ["attributes-cond_attributes_keep"],
        "musl never refuses destroy": ["shared_mutex_keeps_its_type", "destroyed_mutex_is_refused"],
        "musl's longjmp runs no clean-up": ["cond_waiters-waiter_that_leaves_by_longjmp"],
        "musl ignores .preinit_array": ["before_any_constructor"],
        "it is about glibc": ["glibc", "allocator-", "flags_at_offset_16"],
    },
}
NEEDS_A_LIBRARY = {"it needs a library built for the host": ["inside_the_loader"]}


@pytest.fixture(scope="module")
def builders(shared_tmp):
    def make_libraries(target):
        # Debian's Rust has the sources from which to build `core` for the target.
        variables = TOOLS[target] | {"TARGET": target, "CARGO_TARGET_DIR": "build/cross"}
        variables |= {"CARGO": "/usr/bin/cargo", "CARGO_FLAGS": "-Zbuild-std=core"}
        command = ["make", "libraries", *(f"{name}={text}" for name, text in variables.items())]
        run(command, env={"RUSTC": "/usr/bin/rustc", "RUSTC_BOOTSTRAP": 1}, cwd=ROOT, timeout=900)

    def builder_for(target):
        folder = make_once(shared_tmp / target, lambda: make_libraries(target))
        return Builder(folder, [TOOLS[target]["CC"], *FLAGS[target]], BUILD / target / "lib")

    return builder_for


def cases():
    found = [(name, way, (), case) for name, case, way in find_cases()]
    found += [(name, "toolkit", flags, case) for name, flags, case in find_toolkit_cases()]
    for target in TOOLS:
        for program, way, flags, case in found:
            if way in WAYS[target] | {"toolkit"}:
                name = "-".join([target, program, case, way, *flags])
                marks = skip_marks(name, LEFT_OUT[target] | NEEDS_A_LIBRARY)
                yield pytest.param(target, program, way, flags, case, id=name, marks=marks)


@pytest.mark.parametrize(("target", "program", "way", "flags", "case"), list(cases()))
def test_case(builders, target, program, way, flags, case):
    emulator = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"] if target == ARM else []
    if way == "preload":
        emulator += ["-E", f"LD_PRELOAD={BUILD / target / 'lib' / 'librlock_preload.so'}"]
    form = "plain" if way == "preload" else way
    run([*emulator, builders(target).program(program, form, *flags), case])
