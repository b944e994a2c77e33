"""rlock.hpp, with GCC and Clang."""

import re
import signal

import pytest
from commands import need, run, run_unchecked
from compiler import CXX, LINK_SHARED, STRICT, build
from paths import INCLUDE, ROOT, TESTS

PROGRAMS = TESTS / "ecosystem/programs"
WARNINGS = ["-pedantic", "-Wshadow", "-Wconversion"]


def build_cases(folder, compiler, *flags):
    # Without optimisation it compiles in a third of the time.
    arguments = ["-O0", *WARNINGS, *flags, PROGRAMS / "hpp.cpp", *LINK_SHARED]
    return build(folder / "hpp", *arguments, compiler=[compiler])


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
@pytest.mark.parametrize("standard", [11, 14, 17, 20])
def test_behaves_as_the_standard_says(tmp_path, compiler, standard):
    run([build_cases(tmp_path, compiler, f"-std=c++{standard}")])


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_without_exceptions_an_error_aborts_with_a_message(tmp_path, compiler):
    program = build_cases(tmp_path, compiler, "-O2", "-fno-exceptions")
    run([program])
    done = run_unchecked([program, "fail"])
    assert done.returncode == -signal.SIGABRT
    assert done.stderr == "rlock::shared_mutex::lock: Resource deadlock avoided\n"


def test_clang_warns_of_exactly_the_unguarded_accesses():
    need("clang++")
    source = PROGRAMS / "thread_safety.cpp"
    flags = [*STRICT, f"-I{INCLUDE}", "-std=c++11", "-Wthread-safety", "-fsyntax-only"]
    errors = run_unchecked(["clang++", *flags, source]).stderr
    lines = enumerate(source.read_text().splitlines(), 1)
    wrong = [f"{source}:{number}" for number, line in lines if line.endswith("// wrong")]
    assert re.findall(r"^(.*):\d+: error: .*thread-safety", errors, re.M) == wrong, errors
    assert errors.count("error:") == len(wrong), errors


def test_the_reference_example_passes_the_analysis_and_runs(tmp_path):
    page = (ROOT / "docs/reference/cxx.md").read_text()
    [example] = re.findall(r"^```cpp\n(.*?)^```", page, re.M | re.S)
    (tmp_path / "example.cpp").write_text(example)
    arguments = ["-Wthread-safety", tmp_path / "example.cpp", *LINK_SHARED]
    run([build(tmp_path / "example", *arguments, compiler=["clang++"])])


def test_the_profile_names_the_guards_user_and_not_the_header(tmp_path, diagnose):
    arguments = ["-g", PROGRAMS / "guarded_sleep.cpp", *LINK_SHARED]
    text = diagnose("--profile", build(tmp_path / "program", *arguments, compiler=CXX)).text
    assert re.search(r"% waited at +deposit", text) and "rlock.hpp" not in text, text
