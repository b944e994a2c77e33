"""ThreadSanitizer and Helgrind report nothing in a correct program, and catch a racy one."""

import functools
import shutil
import subprocess

import pytest
from c_cases import rename
from support import CC, INCLUDE, LINK_SHARED, LINK_STATIC, PRELOAD, STRICT, TESTS, run

SOURCE = TESTS / "diagnostics/programs/sanitizer_subjects.c"
COMPILERS = {
    "gcc": ["gcc", "-fsanitize=thread"],
    "clang": ["clang", "-fsanitize=thread"],
    "helgrind": CC,
}
PAIRS = [(tool, way) for tool in COMPILERS for way in ("shared", "static", "preloaded")]
PAIRS += [("gcc", "rebuilt"), ("helgrind", "rebuilt")]
# The subjects share their code, so neither tool may drop a report for looking like the last.
HELGRIND = ["valgrind", "-q", "--tool=helgrind", "--fair-sched=yes", "--cmp-race-err-addrs=yes"]
TSAN_OPTIONS = "exitcode=0 symbolize=0 suppress_equal_stacks=0 atexit_sleep_ms=0"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sanitizers")


@functools.cache
def why_missing(folder, tool):
    needed = "valgrind" if tool == "helgrind" else tool
    if not shutil.which(needed):
        return f"{needed} is not installed"
    if tool == "helgrind":
        return None
    (folder / "empty.c").write_text("int main(void) { return 0; }\n")
    for command in [*COMPILERS[tool], "empty.c", "-o", "empty"], ["./empty"]:
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
        if result.returncode != 0:
            return f"{tool}'s ThreadSanitizer does not work here: {result.stderr}"
    return None


@functools.cache
def build(folder, tool, way):
    renamed = folder / "renamed.c"
    renamed.write_text(rename(SOURCE.read_text()))
    ours = ["-DRENAMED_SOURCE", renamed]
    if tool == "helgrind":
        # Only the spin lock needs RLOCK_NO_INLINE: the shared build keeps the mutexes inline.
        ours += ["-DRLOCK_NO_INLINE"] if way == "static" else ["-DSPIN_IN_THE_LIBRARY"]
    arguments = {
        "shared": [*ours, *LINK_SHARED],
        "static": [*ours, *LINK_STATIC],
        "rebuilt": ["-include", "rlock_pthread.h", SOURCE, *LINK_SHARED],
        "preloaded": [SOURCE],
    }[way]
    arguments.append(f"-DPRELOADED={int(way == 'preloaded')}")
    program = folder / f"{tool}-{way}"
    run([*COMPILERS[tool], *STRICT, "-O1", f"-I{INCLUDE}", *arguments, "-o", program])
    return program


def reports(folder, tool, way, mode):
    """What the tool says during each subject."""
    if reason := why_missing(folder, tool):
        pytest.skip(reason)
    command = [*(HELGRIND if tool == "helgrind" else []), build(folder, tool, way), mode]
    if way == "preloaded":
        command = ["env", f"LD_PRELOAD={PRELOAD}", *command]
    output = run(["sh", "-c", '"$@" 2>&1', "sh", *command], env={"TSAN_OPTIONS": TSAN_OPTIONS})
    before, *parts = output.split("subject: ")
    assert before == ""
    return [part.partition("\n")[::2] for part in parts]


@pytest.mark.parametrize(("tool", "way"), PAIRS)
def test_a_correct_program_has_no_report(folder, tool, way):
    found = reports(folder, tool, way, "correct")
    assert found[-1][0] == ("value cas" if way in ("shared", "static") else "once")
    noisy = [f"{subject}:\n{text}" for subject, text in found if text]
    assert not noisy, "\n".join(noisy)


@pytest.mark.parametrize(("tool", "way"), PAIRS)
def test_every_race_is_caught(folder, tool, way):
    found = reports(folder, tool, way, "racy")
    assert found[-1][0] == ("value cas" if way in ("shared", "static") else "once")
    assert [subject for subject, text in found if "data race" not in text] == []


@pytest.mark.parametrize("tool", ["gcc", "clang"])
def test_a_preloaded_wait_gets_its_own_handlers_post(folder, tool):
    if reason := why_missing(folder, tool):
        pytest.skip(reason)
    program = folder / f"{tool}-handler_posts"
    run([*COMPILERS[tool], *STRICT, TESTS / "linking/programs" / "handler_posts.c", "-o", program])
    run([program], env={"LD_PRELOAD": PRELOAD, "TSAN_OPTIONS": TSAN_OPTIONS}, timeout=30)


@pytest.mark.parametrize("tool", COMPILERS)
def test_an_inverted_lock_order_is_reported(folder, tool):
    [(_, text)] = reports(folder, tool, "shared", "inverted")
    assert ("lock order" if tool == "helgrind" else "lock-order-inversion") in text
