"""Builds programs whose two sides share locks, and libraries that wrap pthread's calls."""

from pathlib import Path

from commands import run
from compiler import CC, CXX, LINK_SHARED, LINK_STATIC, REBUILT, build
from paths import TESTS

SOURCES = TESTS / "linking/programs"
LINKINGS = {"shared": LINK_SHARED, "archive": LINK_STATIC, "static": [*LINK_STATIC, "-static"]}
ALL = {"mutex", "cond", "rwlock", "barrier"}
Words = list[str | Path]


def library(output: Path, *arguments: str | Path) -> Path:
    return build(output, "-shared", "-fPIC", *arguments)


def side(folder: Path, name: str, form: str) -> Path:
    """`form` is "rebuilt", "plain" or "c11", then "object" or "library"; or else "c++ object"."""
    how, what = form.split()
    flags: Words = [*(REBUILT if how == "rebuilt" else []), f"-DSIDE={name}", SOURCES / "side.c"]
    flags += ["-DC11"] if how == "c11" else []
    if what == "library":
        return library(folder / f"{name}.so", *flags, *(LINK_SHARED if how == "rebuilt" else []))
    compiler = [*CXX, "-xc++"] if how == "c++" else CC
    return build(folder / f"{name}.o", "-c", *flags, compiler=compiler)


def program(folder: Path, first: str, second: str, linking: Words) -> Path:
    """A second side that is a "plug-in" is a library that the program opens."""
    inputs: Words = [side(folder, "first_side", first)]
    other = side(folder, "second_side", second.replace("plug-in", "library"))
    inputs += [f'-DPLUG_IN="{other}"', "-ldl"] if "plug-in" in second else [other]
    inputs += ["-lstdc++"] if "c++" in second else []
    return build(folder / "share", SOURCES / "share.c", *inputs, *linking)


def rlocks(program: Path, *preloads: Path) -> set[str]:
    """The families that rlock served, and "wrapped" if the wrapper was called."""
    return set(run([program], env={"LD_PRELOAD": ":".join(map(str, preloads))}).split())


def wrapper(folder: Path, call: str, *flags: str) -> Path:
    source = SOURCES / "wrapper.c"
    name = call if call.startswith(("mtx_", "cnd_", "sem_", "call_")) else f"pthread_{call}"
    return library(folder / "wrapper.so", f"-DCALL={name}", *flags, source, "-ldl")


def caller_of(folder: Path, library: Path) -> Path:
    """A program that is not rebuilt. It uses an rwlock itself, and then calls `entry`."""
    (folder / "user.c").write_text("""#include <pthread.h>
        int entry(void);
        pthread_rwlock_t own;
        int main(void) { return pthread_rwlock_rdlock(&own) || entry(); }
    """)
    return build(folder / "a.out", folder / "user.c", library)
