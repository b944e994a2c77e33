"""rlock and libc share no object but a mutex, whatever is rebuilt and whoever wraps the calls."""

import json
import shutil
from pathlib import Path

import pytest
from commands import need, run, run_unchecked
from compiler import LINK_SHARED, LINK_STATIC, REBUILT, build, need_toolchain
from paths import LIB, PRELOAD, RLOCK
from sides import ALL, LINKINGS, SOURCES, caller_of, library, program, rlocks, side, wrapper


@pytest.mark.parametrize(
    "other", ["c++ object", "plain object", "plain library", "plain plug-in", "c11 plug-in"]
)
def test_rebuilt_program_takes_the_rest_with_it(tmp_path: Path, other: str) -> None:
    assert rlocks(program(tmp_path, "rebuilt object", other, LINK_SHARED)) == ALL


@pytest.mark.parametrize("form", ["rebuilt library", "rebuilt plug-in"])
def test_library_rebuilt_alone_gets_only_mutexes_unless_preloaded(
    tmp_path: Path, form: str
) -> None:
    built = program(tmp_path, "plain object", form, [])
    assert rlocks(built) == {"mixed-mutex"}
    assert rlocks(built, PRELOAD) == ALL


@pytest.mark.parametrize("linking", LINKINGS)
def test_program_that_is_wholly_rebuilt_is_on_rlock(tmp_path: Path, linking: str) -> None:
    assert rlocks(program(tmp_path, "rebuilt object", "rebuilt object", LINKINGS[linking])) == ALL


@pytest.mark.parametrize(
    ("linking", "other"),
    [("archive", other) for other in ("plain object", "plain library", "plain plug-in")]
    + [("archive", "c++ object"), ("static", "c++ object"), ("archive", "c11 object")],
)
def test_half_rebuilt_static_link_gets_only_mutexes(
    tmp_path: Path, linking: str, other: str
) -> None:
    assert rlocks(program(tmp_path, "rebuilt object", other, LINKINGS[linking])) == {"mixed-mutex"}


def test_half_rebuilt_program_with_a_sanitizer_inside_stays_with_libc(tmp_path: Path) -> None:
    tsan = ["clang", "-fsanitize=thread"]
    need_toolchain(tmp_path, *tsan)
    first = side(tmp_path, "first_side", "rebuilt object")
    second = side(tmp_path, "second_side", "plain object")
    build(
        tmp_path / "a.out", "-O0", SOURCES / "share.c", first, second, *LINK_SHARED, compiler=tsan
    )
    assert rlocks(tmp_path / "a.out") == set()


def test_linking_without_the_header_leaves_pthread_to_libc(tmp_path: Path) -> None:
    linking = ["-Wl,--no-as-needed", *LINK_SHARED]
    assert rlocks(program(tmp_path, "plain object", "plain library", linking)) == set()


def test_librlock_copied_without_its_filter_is_still_safe(tmp_path: Path) -> None:
    copy = shutil.copy(LIB / "librlock.so.1", tmp_path)
    linking = [copy, f"-Wl,-rpath,{tmp_path}"]
    assert rlocks(program(tmp_path, "rebuilt object", "plain library", linking)) == {"mixed-mutex"}


@pytest.mark.parametrize("linking", ["shared", "archive"])
def test_library_that_uses_both_names_stays_on_rlock(tmp_path: Path, linking: str) -> None:
    arguments = [*REBUILT, "-DENTRY=entry", SOURCES / "both_names.c", *LINKINGS[linking]]
    run([caller_of(tmp_path, library(tmp_path / "both.so", *arguments))])


@pytest.mark.parametrize(
    ("call", "left"),
    [
        ("cond_timedwait", {"cond"}),
        ("mutex_lock", {"mutex", "cond"}),
        ("rwlock_wrlock", {"rwlock"}),
        ("barrier_wait", {"barrier"}),
        ("once", set()),
    ],
)
def test_wrapper_after_the_preload_library_gets_its_family(
    tmp_path: Path, call: str, left: set[str]
) -> None:
    built = program(tmp_path, "plain object", "rebuilt library", [])
    assert rlocks(built, PRELOAD, wrapper(tmp_path, call)) == ALL - left | {"wrapped"}


@pytest.mark.parametrize("way", ["preloaded", "rebuilt"])
def test_c11s_calls_follow_pthreads_past_a_wrapper(tmp_path: Path, way: str) -> None:
    first, linking = ("rebuilt", LINK_SHARED) if way == "rebuilt" else ("plain", [])
    built = program(tmp_path, f"{first} object", "c11 library", linking)
    ahead = [PRELOAD] if way == "preloaded" else []
    assert rlocks(built, *ahead) == ALL
    for call in ("mutex_lock", "mtx_lock", "cnd_timedwait"):
        assert rlocks(built, *ahead, wrapper(tmp_path, call)) == {"rwlock", "barrier", "wrapped"}
    assert rlocks(built, *ahead, wrapper(tmp_path, "call_once")) == ALL | {"wrapped"}


@pytest.mark.parametrize("place", [0, 1])
def test_wrapper_on_either_side_gets_the_semaphores(tmp_path: Path, place: int) -> None:
    build(tmp_path / "a.out", SOURCES / "handler_posts.c")
    preloads = [PRELOAD]
    preloads.insert(place, wrapper(tmp_path, "sem_wait"))
    assert rlocks(tmp_path / "a.out", *preloads) == {"wrapped"}


def test_library_keeps_its_own_functions_by_these_names(tmp_path: Path) -> None:
    own = library(tmp_path / "own.so", "-DLIBRARY", SOURCES / "own_names.c")
    build(tmp_path / "a.out", SOURCES / "own_names.c", own)
    run([RLOCK, "run", "--", tmp_path / "a.out"])


@pytest.mark.parametrize("hash_style", ["gnu", "sysv"])
def test_wrapper_sees_a_rebuilt_program(tmp_path: Path, hash_style: str) -> None:
    built = program(tmp_path, "rebuilt object", "plain library", LINK_SHARED)
    wrapping = wrapper(tmp_path, "cond_timedwait", f"-Wl,--hash-style={hash_style}")
    assert rlocks(built, wrapping) == {"mutex", "rwlock", "barrier", "wrapped"}


@pytest.mark.parametrize(
    ("call", "unseen"),
    [("mutex_lock", ["mutex"]), ("rwlock_wrlock", ["rwlock"]), ("cond_timedwait", [])],
)
def test_report_names_what_a_wrapper_hid(tmp_path: Path, call: str, unseen: list[str]) -> None:
    built = program(tmp_path, "plain object", "plain object", [])
    preloads = f"LD_PRELOAD={PRELOAD}:{wrapper(tmp_path, call)}"
    saved = tmp_path / "report.json"
    command = [RLOCK, "run", "--check", "--profile", "--json", saved, "--", "env", preloads, built]
    done = run_unchecked(command)
    assert done.returncode == (66 if unseen else 0)
    report = json.loads(saved.read_text())
    assert report["unseen"] == unseen
    assert report["left_to_libc"][0]["family"] == call.split("_")[0]
    assert "left to libc" in done.stderr
    assert ("incomplete" in done.stderr) == bool(unseen)


@pytest.mark.parametrize(
    ("way", "call"),
    [("rebuilt", "cond"), ("preloaded", "cond"), ("preloaded", "sem"), ("preloaded", "cnd")],
)
def test_timed_wait_follows_faketime(tmp_path: Path, way: str, call: str) -> None:
    need("faketime")
    flags = [*REBUILT, *LINK_SHARED] if way == "rebuilt" else []
    build(tmp_path / "a.out", SOURCES / "timed_wait.c", *flags)
    start = [RLOCK, "run", "--"] if way == "preloaded" else []
    run([*start, "faketime", "-f", "+1d", tmp_path / "a.out", call])


@pytest.mark.parametrize("flag", ["-static", "-fno-plt"])
def test_rwlock_excludes_code_that_the_routing_cannot_see(tmp_path, flag):
    (tmp_path / "unseen.c").write_text("""
        #include <pthread.h>
        int reads(pthread_rwlock_t *it) { return pthread_rwlock_tryrdlock(it) == 0; }
        int writes(pthread_rwlock_t *it) { return pthread_rwlock_trywrlock(it) == 0; }
    """)
    (tmp_path / "main.c").write_text("""
        #include <pthread.h>
        int reads(pthread_rwlock_t *), writes(pthread_rwlock_t *);
        static pthread_rwlock_t ours, theirs;
        int main(void) {
            return pthread_rwlock_wrlock(&ours) || reads(&ours) || writes(&ours) ||
                   !reads(&theirs) || pthread_rwlock_trywrlock(&theirs) == 0;
        }
    """)
    build(tmp_path / "unseen.o", flag, "-c", tmp_path / "unseen.c")
    inputs = [tmp_path / "main.c", tmp_path / "unseen.o", *LINK_STATIC]
    build(tmp_path / "main", flag, *REBUILT, *inputs)
    run([tmp_path / "main"])
