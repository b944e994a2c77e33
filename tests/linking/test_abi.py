"""Source that was written for an earlier release compiles. What 0.1 compiled is refused.

Each folder in abi/ has one release's rlock.h, and the names that its preload library defined.
Never edit them. Add a folder when a release adds to the interface.
"""

import re
from pathlib import Path

import pytest
from commands import run, run_unchecked
from compiler import CC, LINK_SHARED, build
from paths import INCLUDE, LIB, PRELOAD, TESTS
from symbols import declared_functions, exported_symbols

RELEASES = sorted((TESTS / "linking/abi").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def with_header(folder):
    """A compiler that finds this folder's rlock.h ahead of today's."""
    return [*CC, f"-I{folder}"]


def test_there_is_a_release_to_compare_with():
    assert RELEASES


@each_release
def test_no_name_has_gone(release):
    # Only a header's inline code calls the slow paths.
    names = {name for name in declared_functions(release / "rlock.h") if "_slow" not in name}
    assert names <= exported_symbols(LIB / "librlock.so")
    assert set((release / "preload.txt").read_text().split()) <= exported_symbols(PRELOAD)


@each_release
def test_sizes_constants_and_signatures_are_the_same(release, tmp_path):
    header = (release / "rlock.h").read_text()
    types = re.findall(r"^(?:\}|typedef (?!struct))[\w ]*? (\w+_t);", header, re.M)
    # The changelog has the spin lock's new initialiser.
    constants = re.findall(r"^#define (RLOCK_(?!PRIVATE|SPIN_LOCK_INIT)\w+) -?\d+$", header, re.M)
    prototypes = re.findall(r"^(?!static|typedef)\w[\w ]*[ *]\w+\([^;{]*\);", header, re.M)
    assert min(map(len, (types, constants, prototypes))) > 10

    values = [f"{how}({name})" for name in types for how in ("sizeof", "_Alignof")] + constants
    prints = [f'printf("{value} %ld\\n", (long){value});' for value in values]
    # A declaration that disagrees with today's does not compile.
    again = [re.sub(r"(\w+)\(", r"(\1)(", prototype, count=1) for prototype in prototypes]
    lines = ["#include <stdio.h>", "#include <rlock.h>", *again, "int main(void) {", *prints, "}"]
    (tmp_path / "layout.c").write_text("\n".join(lines))

    def layout(include):
        return run(
            [build(tmp_path / "layout", tmp_path / "layout.c", compiler=with_header(include))]
        )

    assert layout(INCLUDE) == layout(release)


# What the loader, and today's library, can see of release 0.1's.
OLD_LIBRARY = """void *rlock_displaced(const char *) __attribute__((weak));
    int rlock_mutex_lock_slow2(void *mutex) { return !mutex; }
    __attribute__((constructor)) static void at_start(void) {
        if (rlock_displaced) rlock_displaced("pthread_mutex_lock");
    }
"""
PROGRAM = """#include <dlfcn.h>
    #include <rlock.h>
    static rlock_mutex_t mutex;
    int main(int count, char **words) {
        return (count > 1 && !dlopen(words[1], RTLD_NOW)) || rlock_mutex_lock(&mutex);
    }
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """A folder with the programs `old` and `new`, and stand-ins for the old libraries."""
    folder = tmp_path_factory.mktemp("releases")
    (folder / "library.c").write_text(OLD_LIBRARY)
    (folder / "program.c").write_text(PROGRAM)
    library = ["-shared", "-fPIC", folder / "library.c"]
    old_library = build(folder / "librlock.so.0", *library, "-Wl,-soname,librlock.so.0")
    build(folder / "preload.so", *library, "-Drlock_displaced=unasked")
    program, old_compiler = [folder / "program.c", "-ldl"], with_header(TESTS / "linking/abi/0.1.1")
    build(folder / "old", *program, old_library, compiler=old_compiler)
    build(folder / "new", *program, *LINK_SHARED)
    run(["./old"], cwd=folder, env={"LD_LIBRARY_PATH": folder})
    run(["./new"], cwd=folder)
    return folder


def refusal(folder: Path, *command: str, **env: str | Path) -> str:
    done = run_unchecked(command, cwd=folder, env=env)
    assert done.returncode == 127
    return done.stderr


def test_old_program_does_not_load_on_todays_library(built: Path, tmp_path: Path) -> None:
    assert "[librlock.so.1]" in run(["readelf", "-d", built / "new"])
    (tmp_path / "librlock.so.0").symlink_to(LIB / "librlock.so")
    assert "undefined symbol" in refusal(built, "./old", LD_LIBRARY_PATH=tmp_path)


def test_process_with_both_releases_ends_as_it_loads(built: Path) -> None:
    assert "rlock 0.1" in refusal(built, "./old", LD_LIBRARY_PATH=built, LD_PRELOAD=PRELOAD)
    assert "rlock 0.1" in refusal(built, "./new", LD_PRELOAD=built / "preload.so")
    assert "rlock 0.1" in refusal(built, "./new", "./librlock.so.0")
