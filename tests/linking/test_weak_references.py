"""Rebuilt code that refers to pthread weakly keeps its locks, or refuses to start."""

import shutil
import subprocess
from pathlib import Path

import pytest
from support import INCLUDE, LINK_SHARED, LINK_STATIC, STRICT, TESTS, run

WEAK = TESTS / "linking/programs" / "weak.c"
LINKINGS = {"shared": LINK_SHARED, "archive": LINK_STATIC, "static": [*LINK_STATIC, "-static"]}
CODE_MODELS = {"pie": ["-fPIE", "-pie"], "fixed": ["-fno-pic", "-no-pie"], "pic": ["-fPIC"]}
LIBRARY = ["-fPIC", "-shared", "-o", "libweak.so"]


@pytest.fixture(params=["gcc-bfd", "clang-lld"])
def cc(request: pytest.FixtureRequest) -> list[str]:
    compiler, linker = request.param.split("-")
    for tool in compiler, f"ld.{linker}":
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")
    header = [f"-I{INCLUDE}", "-include", "rlock_pthread.h"]
    return [compiler, f"-fuse-ld={linker}", *STRICT, *header]


def as_needed(cc: list[str]) -> list[str]:
    """Many distributions make this GNU ld's default."""
    return ["-Wl,--as-needed"] if "-fuse-ld=bfd" in cc else []


def link_user(cc: list[str], folder: Path) -> Path:
    """A program that is not rebuilt, and calls libweak.so."""
    (folder / "user.c").write_text("int entry(void); int main(void) { return entry(); }\n")
    run([cc[0], "user.c", folder / "libweak.so"], cwd=folder)
    return folder / "a.out"


def assert_refuses(program: Path) -> None:
    done = subprocess.run([program], capture_output=True, text=True, timeout=60)
    assert done.returncode == 127
    assert "librlock is not loaded" in done.stderr


@pytest.mark.parametrize("linking", LINKINGS)
@pytest.mark.parametrize("model", CODE_MODELS)
def test_program_locks(cc: list[str], tmp_path: Path, model: str, linking: str) -> None:
    flags = CODE_MODELS[model][:1] if linking == "static" else CODE_MODELS[model]
    run([*cc, *flags, *as_needed(cc), "-DENTRY=main", WEAK, *LINKINGS[linking]], cwd=tmp_path)
    run([tmp_path / "a.out"])


@pytest.mark.parametrize("linking", ["shared", "archive"])
def test_library_locks(cc: list[str], tmp_path: Path, linking: str) -> None:
    run([*cc, *LIBRARY, *as_needed(cc), "-DENTRY=entry", WEAK, *LINKINGS[linking]], cwd=tmp_path)
    run([link_user(cc, tmp_path)])


def test_program_without_rlock_refuses(cc: list[str], tmp_path: Path) -> None:
    run([*cc, *CODE_MODELS["pie"], "-DENTRY=main", WEAK], cwd=tmp_path)
    assert_refuses(tmp_path / "a.out")


def test_library_without_rlock_refuses(cc: list[str], tmp_path: Path) -> None:
    run([*cc, *LIBRARY, "-DENTRY=entry", WEAK], cwd=tmp_path)
    assert_refuses(link_user(cc, tmp_path))


@pytest.mark.parametrize("flags", [*CODE_MODELS.values(), ["-static"]], ids=" ".join)
def test_probe_without_locks_needs_no_rlock(
    cc: list[str], tmp_path: Path, flags: list[str]
) -> None:
    (tmp_path / "probe.c").write_text("static int write; int main(void) { return write; }\n")
    run([*cc, *flags, "-std=c89", "-pedantic", "probe.c"], cwd=tmp_path)
    run([tmp_path / "a.out"])


def test_library_without_locks_needs_no_rlock(cc: list[str], tmp_path: Path) -> None:
    (tmp_path / "free.c").write_text("int entry(void) { return 0; }\n")
    run([*cc, *LIBRARY, "-Wl,-z,defs", "free.c"], cwd=tmp_path)
    run([link_user(cc, tmp_path)])
