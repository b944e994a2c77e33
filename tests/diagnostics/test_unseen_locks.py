"""A kind of lock that bypasses libc is a gap, but only in a program that had a second thread."""

import shlex

import pytest
from commands import need, run, run_unchecked
from compiler import CC, CXX, LINK_STATIC, REBUILT, build, build_once, need_toolchain
from diagnosed import FINDINGS, SOURCES
from paths import RLOCK

# By the name of its gap: the package, the header, and code that takes one such lock.
KINDS = {
    "GLib": ("glib-2.0", "glib.h", "static GMutex it; g_mutex_lock(&it);"),
    "Qt": ("Qt5Core", "qmutex.h", "static QMutex it; it.lock();"),
    "OpenMP": (None, "omp.h", "static omp_lock_t it; omp_init_lock(&it); omp_set_lock(&it);"),
    "Abseil": (
        "absl_synchronization",
        "absl/synchronization/mutex.h",
        "(new absl::Mutex)->Lock();",
    ),
    "TBB": ("tbb", "oneapi/tbb/mutex.h", "(new tbb::mutex)->lock();"),
}


@pytest.fixture
def host(shared_tmp):
    """Takes its steps from its arguments: a way to start a thread, or a plug-in to open."""
    return build_once(shared_tmp / "plug_in_host", SOURCES / "plug_in_host.c", "-ldl")


@pytest.fixture
def plug_in(tmp_path):
    """Builds a library that takes a kind of lock, and gives its path from tmp_path."""

    def built(kind):
        package, header, locking = KINDS[kind]
        if package:
            need("pkg-config")
            if run_unchecked(["pkg-config", package]).returncode != 0:
                pytest.skip(f"{package} is not installed")
            flags = shlex.split(run(["pkg-config", "--cflags", "--libs", package]))
        else:
            flags = ["-fopenmp"]
            need_toolchain(tmp_path, *CC, *flags, "-include", header)
        source = tmp_path / "plug.cpp"
        source.write_text(f"#include <{header}>\nint done = [] {{ {locking} return 1; }}();")
        build(tmp_path / "plug.so", "-w", "-s", "-shared", "-fPIC", source, *flags, compiler=CXX)
        return "./plug.so"

    return built


@pytest.mark.parametrize("kind", KINDS)
def test_a_librarys_lock_is_a_gap_once_there_is_a_second_thread(diagnose, host, plug_in, kind):
    library = plug_in(kind)
    assert diagnose("--check", host, library).status == 0
    outcome = diagnose("--check", host, library, "pthread")
    assert (outcome.status, list(outcome.gaps)) == (FINDINGS, [kind])
    assert "/plug.so" in outcome.gaps[kind]


@pytest.fixture
def lookalike(tmp_path):
    """Builds a file that holds a function, as one that links GLib statically does."""

    def built(name, *flags, function="g_mutex_lock"):
        (tmp_path / "held.c").write_text(f"void {function}(void) {{}}\n")
        return build(tmp_path / name, tmp_path / "held.c", *flags)

    return built


@pytest.mark.parametrize("steps", ["pthread ./plug.so", "./plug.so c11", "./plug.so cd pthread"])
def test_the_order_and_the_way_of_starting_do_not_matter(diagnose, host, lookalike, steps):
    lookalike("plug.so", "-shared")
    assert list(diagnose("--check", host, *steps.split()).gaps) == ["GLib"]


def test_a_lookalike_and_the_locks_own_library_are_no_gap(diagnose, host, lookalike):
    own = lookalike("libglib-2.0.so.0", "-shared")
    other = lookalike("log.so", "-shared", function="log_mutex_lock")
    assert diagnose("--check", host, own, other, "pthread").status == 0


def test_a_library_of_the_system_is_no_gap(diagnose, host):
    library = "libgdk_pixbuf-2.0.so.0"
    if run_unchecked([host, library]).returncode != 0:
        pytest.skip(f"{library}, which uses GMutex, is not installed")
    assert diagnose("--check", host, library, "pthread").status == 0


def test_a_static_program_is_taken_to_have_had_threads(diagnose, lookalike, tmp_path):
    (tmp_path / "main.c").write_text(
        "#include <pthread.h>\n"
        "int main(void) { static pthread_mutex_t it; return pthread_mutex_lock(&it); }"
    )
    static = lookalike("static", tmp_path / "main.c", *REBUILT, *LINK_STATIC, "-static")
    assert list(diagnose("--check", static).gaps) == ["GLib"]


def test_one_line_accepts_the_kind_the_program_or_the_library(diagnose, host, lookalike, tmp_path):
    command = [host, lookalike("plug.so", "-shared"), "pthread"]
    assert diagnose("--check --write-suppressions known", *command).status == FINDINGS
    assert (tmp_path / "known").read_text().splitlines()[1:] == ["incomplete:^GLib$"]
    for name in "GLib", host.name, "plug.so":
        (tmp_path / "known").write_text(f"incomplete:^{name}$")
        assert diagnose("--check --strict --suppress known", *command).status == 0


def test_a_stripped_rust_program_is_a_gap_only_with_threads(diagnose, tmp_path):
    need("rustc")
    spawn = "std::env::args().skip(1).for_each(|_| std::thread::spawn(|| ()).join().unwrap())"
    source = f"fn main() {{ {spawn} }}"
    run(["rustc", "-Cstrip=symbols", "-o", tmp_path / "rusty", "-"], input=source)
    assert diagnose("--check", "./rusty").status == 0
    assert list(diagnose("--check", "./rusty", "thread").gaps) == ["Rust"]


def test_the_command_itself_is_no_gap(diagnose):
    outcome = diagnose("--check", RLOCK, "run", "--check", "true")
    assert outcome.report["end"] == {"status": 0} and "Rust" not in outcome.gaps


def test_java_is_a_gap(diagnose):
    need("java")
    assert list(diagnose("--check", "java", "-version").gaps) == ["Java"]
