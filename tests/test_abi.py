"""Programs that were compiled against an earlier release keep working.

Each folder in tests/abi has one release's rlock.h, and the names that its preload library defined.
Never edit them. Add a folder when a release adds to the interface.
"""

import re

import pytest
from c_cases import find_cases
from support import (
    CC,
    INCLUDE,
    LIB,
    LINK_SHARED,
    PRELOAD,
    STRICT,
    TESTS,
    declared_functions,
    exported_symbols,
    run,
)

RELEASES = sorted((TESTS / "abi").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def test_there_is_a_release_to_compare_with():
    assert RELEASES


@each_release
def test_no_name_has_gone(release):
    # Only a header's inline code calls the slow paths.
    names = {name for name in declared_functions(release / "rlock.h") if "_slow" not in name}
    assert names <= exported_symbols(LIB / "librlock.so")
    assert set((release / "preload.txt").read_text().split()) <= exported_symbols(PRELOAD)
    assert "[librlock.so.0]" in run(["readelf", "-d", LIB / "librlock.so"])


@each_release
def test_sizes_constants_and_signatures_are_the_same(release, tmp_path):
    header = (release / "rlock.h").read_text()
    types = re.findall(r"^(?:\}|typedef (?!struct))[\w ]*? (\w+_t);", header, re.M)
    constants = re.findall(r"^#define (RLOCK_(?!PRIVATE)\w+) -?\d+$", header, re.M)
    prototypes = re.findall(r"^(?!static|typedef)\w[\w ]*[ *]\w+\([^;{]*\);", header, re.M)
    assert min(map(len, (types, constants, prototypes))) > 10

    values = [f"{how}({name})" for name in types for how in ("sizeof", "_Alignof")] + constants
    prints = [f'printf("{value} %ld\\n", (long){value});' for value in values]
    # A declaration that disagrees with today's does not compile.
    again = [re.sub(r"(\w+)\(", r"(\1)(", prototype, count=1) for prototype in prototypes]
    lines = ["#include <stdio.h>", "#include <rlock.h>", *again, "int main(void) {", *prints, "}"]
    (tmp_path / "layout.c").write_text("\n".join(lines))

    def layout(include):
        run([*CC, *STRICT, f"-I{include}", "layout.c"], cwd=tmp_path)
        return run([tmp_path / "a.out"])

    assert layout(INCLUDE) == layout(release)


@each_release
@pytest.mark.parametrize("name", ["mutex", "small_locks", "stress"])
def test_old_inline_code_and_initialisers_run_on_todays_library(builder, release, tmp_path, name):
    flags = [*STRICT, "-DRENAMED_SOURCE", f"-I{release}"]
    run([*CC, *flags, builder.renamed / f"{name}.c", *LINK_SHARED], cwd=tmp_path)
    cases = [case for program, case, way in find_cases() if (program, way) == (name, "renamed")]
    assert cases
    for case in cases:
        run([tmp_path / "a.out", case])
