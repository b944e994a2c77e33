"""Rebuilt code that refers to pthread weakly keeps its locks, or does not link."""

from pathlib import Path

import pytest
from commands import need, run, run_unchecked
from compiler import LINK_SHARED, LINK_STATIC, REBUILT, build
from paths import INCLUDE, TESTS

WEAK = TESTS / "linking/programs/weak.c"
LINKINGS = {"shared": LINK_SHARED, "archive": LINK_STATIC, "static": [*LINK_STATIC, "-static"]}
CODE_MODELS = {"pie": ["-fPIE", "-pie"], "fixed": ["-fno-pic", "-no-pie"], "pic": ["-fPIC"]}
LIBRARY = ["-fPIC", "-shared"]


@pytest.fixture(params=["gcc-bfd", "clang-lld"])
def cc(request: pytest.FixtureRequest) -> list[str]:
    compiler, linker = request.param.split("-")
    need(compiler, f"ld.{linker}")
    return [compiler, f"-fuse-ld={linker}", *REBUILT]


def link_user(cc: list[str], folder: Path, *flags: str) -> Path:
    """A program that is not rebuilt, and calls libweak.so."""
    (folder / "user.c").write_text("int entry(void); int main(void) { return entry(); }\n")
    return build(
        folder / "a.out", folder / "user.c", folder / "libweak.so", *flags, compiler=cc[:1]
    )


@pytest.mark.parametrize("linking", LINKINGS)
@pytest.mark.parametrize("model", CODE_MODELS)
def test_program_locks(cc: list[str], tmp_path: Path, model: str, linking: str) -> None:
    flags = CODE_MODELS[model][:1] if linking == "static" else CODE_MODELS[model]
    build(
        tmp_path / "a.out",
        *flags,
        "-Wl,--as-needed",
        "-DENTRY=main",
        WEAK,
        *LINKINGS[linking],
        compiler=cc,
    )
    run([tmp_path / "a.out"])


@pytest.mark.parametrize("linking", ["shared", "archive"])
def test_library_locks(cc: list[str], tmp_path: Path, linking: str) -> None:
    build(
        tmp_path / "libweak.so",
        *LIBRARY,
        "-Wl,--as-needed",
        "-DENTRY=entry",
        WEAK,
        *LINKINGS[linking],
        compiler=cc,
    )
    run([link_user(cc, tmp_path)])


@pytest.mark.parametrize(
    "flags", [*CODE_MODELS.values(), ["-static"], [*LIBRARY, "-Wl,-z,defs"]], ids=" ".join
)
@pytest.mark.parametrize("takes_locks", [True, False])
def test_nothing_links_without_rlock(cc, tmp_path, flags, takes_locks):
    """A file with no lock must fail too, so that a build system stops before its probes do."""
    (tmp_path / "probe.c").write_text("static int write; int main(void) { return write; }\n")
    source = (
        ["-DENTRY=main", WEAK] if takes_locks else ["-std=c89", "-pedantic", tmp_path / "probe.c"]
    )
    command = [
        *cc,
        *flags,
        f"-I{INCLUDE}",
        "-O2",
        "-ffunction-sections",
        "-Wl,--gc-sections",
        *source,
    ]
    done = run_unchecked(command, cwd=tmp_path)
    assert done.returncode != 0
    assert "rlock_pthread_h_needs_lrlock" in done.stderr
    run([*command, *(LINK_STATIC if "-static" in flags else LINK_SHARED)], cwd=tmp_path)


def test_library_without_rlock_does_not_load(cc: list[str], tmp_path: Path) -> None:
    build(tmp_path / "libweak.so", *LIBRARY, "-DENTRY=entry", WEAK, compiler=cc)
    done = run_unchecked([link_user(cc, tmp_path, "-Wl,--allow-shlib-undefined")])
    assert done.returncode == 127
    assert "rlock_pthread_h_needs_lrlock" in done.stderr
