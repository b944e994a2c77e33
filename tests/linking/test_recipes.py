"""The recipes in docs/guide/recipes.md, as written there, with rlock in a private prefix."""

import os
import re
import shutil

import pytest
from commands import need, run
from compiler import CXX, build, build_once, make_once, need_toolchain
from paths import ROOT, TESTS

GUIDE = (ROOT / "docs/guide/recipes.md").read_text()
WHOLE_PROGRAM = TESTS / "linking/programs/whole_program.cpp"
# For each tool: the programs that it needs, and how to build as usual.
TOOLS = {
    "Make": (["make"], re.search(r"For Make, use `(.*?)`", GUIDE)[1]),
    "Autotools": (["autoreconf", "automake", "libtoolize"], "./configure && make"),
    "CMake": (["cmake"], "cmake -B build && cmake --build build"),
    "Meson": (["meson", "ninja"], "meson setup build && meson compile -C build"),
}
NO_LIBRARY_PATH = {"LD_LIBRARY_PATH": None}


def blocks(heading):
    section = re.search(rf"^#+ {heading}\n(.*?)(?=^## |\Z)", GUIDE, re.M | re.S)[1]
    return re.findall(r"^```\w+\n(.*?)^```", section, re.M | re.S)


def shell(script, folder, installed):
    """Runs `script` after the guide's first step, for a user who has rlock in ~/rlock."""
    need("pkg-config")
    [first_step] = blocks("Build recipes")
    env = {"HOME": installed.parent, "PATH": f"{installed}/bin:{os.environ['PATH']}"}
    env |= NO_LIBRARY_PATH | {"CFLAGS": None, "LDFLAGS": None}
    return run(["sh", "-ec", first_step + script], cwd=folder, env=env, timeout=600)


@pytest.fixture
def project(tool, tmp_path, shared_tmp):
    need(*TOOLS[tool][0])
    source = TESTS / "linking/project"
    if tool == "Autotools":
        plain, source = source, shared_tmp / "autotools"

        def generate():
            shutil.copytree(plain, source, ignore=shutil.ignore_patterns("Makefile"))
            run(["autoreconf", "--install"], cwd=source, timeout=600)

        make_once(source, generate)
    return shutil.copytree(source, tmp_path / "project")


def run_program(folder):
    [program] = [*folder.glob("program"), *folder.glob("build/program")]
    return run([program], env=NO_LIBRARY_PATH)


@pytest.mark.parametrize("tool", TOOLS)
def test_recipe_finds_the_feature_and_runs_on_rlock(tool, project, installed):
    shell(*blocks(tool), project, installed)
    run_program(project)
    status = {
        "Make": "rlock status ./program",
        "Autotools": re.search(r"`(./libtool .*?)`", GUIDE)[1],
    }
    shell(status.get(tool, "rlock status build/program"), project, installed)


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("link", ["static", "dynamic"])
def test_header_recipe_finds_the_feature_and_runs_on_rlock(tool, link, project, installed):
    static, dynamic = blocks("Static links and musl")
    shell((static if link == "static" else dynamic) + TOOLS[tool][1], project, installed)
    run_program(project)


@pytest.fixture(scope="module")
def library(shared_tmp):
    flags = ["-shared", "-fPIC", "-DLIBRARY"]
    return build_once(shared_tmp / "libwhole.so", *flags, WHOLE_PROGRAM, compiler=CXX)


@pytest.fixture(scope="module")
def main_object(shared_tmp):
    return build_once(shared_tmp / "whole.o", "-c", WHOLE_PROGRAM, compiler=CXX)


@pytest.fixture
def flags(installed):
    return shell("pkg-config --libs rlock-pthread", installed, installed).split()


@pytest.mark.parametrize("linker", ["bfd", "gold", "lld"])
@pytest.mark.parametrize("place", ["first", "last"])
def test_flag_moves_a_whole_cxx_program(
    tmp_path, library, main_object, flags, installed, linker, place
):
    need_toolchain(tmp_path, *CXX, f"-fuse-ld={linker}")
    inputs = [*flags, main_object, library] if place == "first" else [main_object, library, *flags]
    options = [f"-fuse-ld={linker}", "-Wl,--as-needed,--gc-sections"]
    build(tmp_path / "program", *options, *inputs, compiler=CXX)
    assert run_program(tmp_path) == "rlock\n"
    [check] = blocks("Check the result")
    output = shell(check, tmp_path, installed)
    assert "rlock serves its mutexes" in output and output.endswith("\nlibc\n")


def test_library_with_the_flag_stays_on_libc_in_a_program_without(tmp_path, main_object, flags):
    options = ["-shared", "-fPIC", "-DLIBRARY", WHOLE_PROGRAM, *flags]
    library = build(tmp_path / "liblinked.so", *options, compiler=CXX)
    build(tmp_path / "program", main_object, library, compiler=CXX)
    assert run_program(tmp_path) == "libc\n"


@pytest.mark.parametrize("tool", ["CMake", "Meson"])
def test_own_project_moves_a_whole_cxx_program(tool, tmp_path, library, installed):
    need(CXX[0], *TOOLS[tool][0])
    cmake, meson = blocks("In your own project")
    (tmp_path / "CMakeLists.txt").write_text(f"""cmake_minimum_required(VERSION 3.13)
        project(program CXX)
        add_executable(program "{WHOLE_PROGRAM}")
        target_link_libraries(program PRIVATE "{library}")
        target_link_options(program PRIVATE -Wl,--as-needed)
        {cmake}""")
    (tmp_path / "meson.build").write_text(f"""project('program', 'cpp')
        add_project_link_arguments('{library}', language: 'cpp')
        sources = ['{WHOLE_PROGRAM}']
        {meson}""")
    shell(TOOLS[tool][1], tmp_path, installed)
    assert run_program(tmp_path) == "rlock\n"
