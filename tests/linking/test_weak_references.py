"""Rebuilt code that refers to pthread weakly keeps its locks, or refuses to start."""

from pathlib import Path

import pytest
from commands import need, run, run_unchecked
from compiler import LINK_SHARED, LINK_STATIC, REBUILT, build
from paths import TESTS

WEAK = TESTS / "linking/programs/weak.c"
LINKINGS = {"shared": LINK_SHARED, "archive": LINK_STATIC, "static": [*LINK_STATIC, "-static"]}
CODE_MODELS = {"pie": ["-fPIE", "-pie"], "fixed": ["-fno-pic", "-no-pie"], "pic": ["-fPIC"]}
LIBRARY = ["-fPIC", "-shared"]


@pytest.fixture(params=["gcc-bfd", "clang-lld"])
def cc(request: pytest.FixtureRequest) -> list[str]:
    compiler, linker = request.param.split("-")
    need(compiler, f"ld.{linker}")
    return [compiler, f"-fuse-ld={linker}", *REBUILT]


def as_needed(cc: list[str]) -> list[str]:
    """Many distributions make this GNU ld's default."""
    return ["-Wl,--as-needed"] if "-fuse-ld=bfd" in cc else []


def link_user(cc: list[str], folder: Path) -> Path:
    """A program that is not rebuilt, and calls libweak.so."""
    (folder / "user.c").write_text("int entry(void); int main(void) { return entry(); }\n")
    return build(folder / "a.out", folder / "user.c", folder / "libweak.so", compiler=cc[:1])


def assert_refuses(program: Path) -> None:
    done = run_unchecked([program])
    assert done.returncode == 127
    assert "librlock is not loaded" in done.stderr


@pytest.mark.parametrize("linking", LINKINGS)
@pytest.mark.parametrize("model", CODE_MODELS)
def test_program_locks(cc: list[str], tmp_path: Path, model: str, linking: str) -> None:
    flags = CODE_MODELS[model][:1] if linking == "static" else CODE_MODELS[model]
    build(
        tmp_path / "a.out",
        *flags,
        *as_needed(cc),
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
        *as_needed(cc),
        "-DENTRY=entry",
        WEAK,
        *LINKINGS[linking],
        compiler=cc,
    )
    run([link_user(cc, tmp_path)])


def test_program_without_rlock_refuses(cc: list[str], tmp_path: Path) -> None:
    build(tmp_path / "a.out", *CODE_MODELS["pie"], "-DENTRY=main", WEAK, compiler=cc)
    assert_refuses(tmp_path / "a.out")


def test_library_without_rlock_refuses(cc: list[str], tmp_path: Path) -> None:
    build(tmp_path / "libweak.so", *LIBRARY, "-DENTRY=entry", WEAK, compiler=cc)
    assert_refuses(link_user(cc, tmp_path))


@pytest.mark.parametrize("flags", [*CODE_MODELS.values(), ["-static"]], ids=" ".join)
def test_probe_without_locks_needs_no_rlock(
    cc: list[str], tmp_path: Path, flags: list[str]
) -> None:
    (tmp_path / "probe.c").write_text("static int write; int main(void) { return write; }\n")
    build(tmp_path / "a.out", *flags, "-std=c89", "-pedantic", tmp_path / "probe.c", compiler=cc)
    run([tmp_path / "a.out"])


def test_library_without_locks_needs_no_rlock(cc: list[str], tmp_path: Path) -> None:
    (tmp_path / "free.c").write_text("int entry(void) { return 0; }\n")
    build(tmp_path / "libweak.so", *LIBRARY, "-Wl,-z,defs", tmp_path / "free.c", compiler=cc)
    run([link_user(cc, tmp_path)])
