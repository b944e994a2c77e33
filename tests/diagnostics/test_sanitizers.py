"""ThreadSanitizer and Helgrind report nothing in a correct program, and catch a racy one."""

import pytest
from c_cases import rename
from commands import need, run
from compiler import (
    CC,
    LINK_SHARED,
    LINK_STATIC,
    REBUILT,
    build,
    build_once,
    make_once,
    need_toolchain,
)
from paths import PRELOAD, TESTS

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


def need_tool(folder, tool):
    if tool == "helgrind":
        need("valgrind")
    else:
        need_toolchain(folder, *COMPILERS[tool])


def build_subjects(folder, tool, way):
    renamed = folder / "renamed_subjects.c"
    make_once(renamed, lambda: renamed.write_text(rename(SOURCE.read_text())))
    ours = ["-DRENAMED_SOURCE", renamed]
    if tool == "helgrind":
        ours += ["-DRLOCK_NO_INLINE"] if way == "static" else []
    inputs = {
        "shared": [*ours, *LINK_SHARED],
        "static": [*ours, *LINK_STATIC],
        "rebuilt": [*REBUILT, SOURCE, *LINK_SHARED],
        "preloaded": [SOURCE],
    }[way]
    flags = ["-O1", f"-DPRELOADED={int(way == 'preloaded')}"]
    return build_once(folder / f"subjects-{tool}-{way}", *flags, *inputs, compiler=COMPILERS[tool])


@pytest.fixture
def reports(shared_tmp, tmp_path):
    """Runs the subjects under a tool. Gives each one's name, and what the tool said during it."""

    def by_subject(tool, way, mode):
        need_tool(tmp_path, tool)
        program = build_subjects(shared_tmp, tool, way)
        command = [*(HELGRIND if tool == "helgrind" else []), program, mode]
        if way == "preloaded":
            command = ["env", f"LD_PRELOAD={PRELOAD}", *command]
        output = run(["sh", "-c", '"$@" 2>&1', "sh", *command], env={"TSAN_OPTIONS": TSAN_OPTIONS})
        before, *parts = output.split("subject: ")
        assert before == ""
        return [part.partition("\n")[::2] for part in parts]

    return by_subject


@pytest.mark.parametrize(("tool", "way"), PAIRS)
def test_a_correct_program_has_no_report(reports, tool, way):
    found = reports(tool, way, "correct")
    assert found[-1][0] == ("value cas" if way in ("shared", "static") else "once")
    noisy = [f"{subject}:\n{text}" for subject, text in found if text]
    assert not noisy, "\n".join(noisy)


@pytest.mark.parametrize(("tool", "way"), PAIRS)
def test_every_race_is_caught(reports, tool, way):
    found = reports(tool, way, "racy")
    assert found[-1][0] == ("value cas" if way in ("shared", "static") else "once")
    assert [subject for subject, text in found if "data race" not in text] == []


@pytest.mark.parametrize("tool", ["gcc", "clang"])
def test_a_preloaded_wait_gets_its_own_handlers_post(tmp_path, tool):
    need_tool(tmp_path, tool)
    source = TESTS / "linking/programs/handler_posts.c"
    program = build(tmp_path / "program", source, compiler=COMPILERS[tool])
    run([program], env={"LD_PRELOAD": PRELOAD, "TSAN_OPTIONS": TSAN_OPTIONS})


@pytest.mark.parametrize("tool", COMPILERS)
def test_an_inverted_lock_order_is_reported(reports, tool):
    [(_, text)] = reports(tool, "shared", "inverted")
    assert ("lock order" if tool == "helgrind" else "lock-order-inversion") in text
