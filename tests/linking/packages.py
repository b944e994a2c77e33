"""The wheel, glibc 2.28 and the Debian packages. `make test-packages` runs this file alone.

Each fixture builds the whole project again, so these tests take minutes.
"""

import os
import platform
import re
import shutil
import sys

import pytest
from c_cases import WAYS, Builder, find_cases
from commands import need, run, run_unchecked, started, wait_until
from compiler import CC, build
from paths import BUILD, ROOT, TESTS

BUILD_TIMEOUT = 3600
VERSION = re.search(r'^version = "(.*)"', (ROOT / "Cargo.toml").read_text(), re.M)[1]
MANYLINUX = BUILD / "manylinux"
TOOLCHAIN = MANYLINUX / "toolchain"
TRIPLE = f"{platform.machine()}-conda-linux-gnu"
OLD_GLIBC = TOOLCHAIN / TRIPLE / "sysroot/lib64"
PRELOAD = "librlock_preload.so"


def make(target):
    run(["make", target, f"PYTHON={sys.executable}"], cwd=ROOT, timeout=BUILD_TIMEOUT)


def check_command(rlock, library, program):
    """Runs each of the command's jobs on `program`, which must be c-examples/old_code.c."""
    assert str(library.resolve()) in run([rlock, "run", "--", "cat", "/proc/self/maps"])
    for option in "--profile", "--check":
        saved = program.with_suffix(".json")
        run([rlock, "run", option, "--json", saved, "--", program])
        assert re.search(r'"recorded": *true', saved.read_text())
        saved.unlink()
    run([rlock, "compare", "--runs", "3", "--json", saved, "--", program])
    assert '"verdict"' in saved.read_text()
    with started([rlock, "run", "--", "sleep", "600"]) as sleeper:
        wait_until(lambda: run_unchecked([rlock, "status", sleeper.pid]).returncode == 0)


@pytest.fixture
def program(tmp_path):
    return build(tmp_path / "program", ROOT / "c-examples/old_code.c")


# The wheel


@pytest.fixture(scope="module")
def wheel():
    need("micromamba")
    make("wheel")
    tag = f"cp{sys.version_info.major}{sys.version_info.minor}"
    [path] = BUILD.glob(f"rlock_sync-{VERSION}-{tag}-{tag}{sys.abiflags}-manylinux_2_28_*.whl")
    return path


@pytest.fixture
def venv(tmp_path):
    run([sys.executable, "-m", "venv", tmp_path / "venv"])
    return tmp_path / "venv"


def check_install(prefix, python, program, env=None):
    run([python, "-c", "import rlock; assert rlock.Lock().acquire()"], env=env, cwd=prefix)
    # A script would leave Python's signal settings and variables to the program.
    assert (prefix / "bin/rlock").read_bytes().startswith(b"\x7fELF")
    check_command(prefix / "bin/rlock", prefix / "lib" / PRELOAD, program)


def test_wheel_installs_in_a_venv_and_uninstalls(wheel, venv, program):
    run([venv / "bin/pip", "install", "--no-index", wheel])
    check_install(venv, venv / "bin/python", program)
    run([venv / "bin/pip", "uninstall", "--yes", "rlock-sync"])
    assert list(venv.rglob("*rlock*")) == []


def test_wheel_installs_for_a_user(wheel, tmp_path, program):
    # A venv's Python takes no --user.
    python, prefix = os.path.realpath(sys.executable), tmp_path / "local"
    env = {"PYTHONUSERBASE": prefix, "PIP_BREAK_SYSTEM_PACKAGES": 1}
    run([python, "-m", "pip", "install", "--user", "--no-index", wheel], env=env)
    check_install(prefix, python, program, env)


def test_wheel_loads_nothing_from_the_build_folder(wheel, tmp_path):
    shutil.unpack_archive(wheel, tmp_path, "zip")
    binaries = [*tmp_path.rglob("*.so"), *tmp_path.glob("*/scripts/*")]
    assert len(binaries) == 3
    assert not re.search("RPATH|RUNPATH", run(["readelf", "--dynamic", *binaries]))


def test_git_url_brings_the_command(venv, program):
    """This installs the last commit, without the changes since."""
    need("git")
    command = [venv / "bin/pip", "install", f"git+{ROOT.as_uri()}"]
    run(command, env={"CARGO_TARGET_DIR": BUILD / "git-url"}, timeout=BUILD_TIMEOUT)
    check_install(venv, venv / "bin/python", program)


# What is built for glibc 2.28 runs on it, and on this machine's glibc.

PROGRAMS = {"barrier", "c11", "cancellation", "cond", "deadlines", "fork", "mutex", "once"}
PROGRAMS |= {"process_shared", "robust", "rwlock", "sem_t"}
CASES = [
    (glibc, program, case, way)
    for glibc, ways in [("2.28", {"preload", "rebuilt", "renamed"}), ("host", {"preload"})]
    for program, case, way in find_cases()
    if program in PROGRAMS and way in ways
]


@pytest.fixture(scope="module")
def old_loader():
    need("micromamba")
    make("manylinux")
    [loader] = OLD_GLIBC.glob("ld-linux*")
    return loader


@pytest.fixture(scope="module")
def old_cc(old_loader):
    """A compiler whose programs start on glibc 2.28, while those that they start need not."""
    linking = f"-Wl,--dynamic-linker={old_loader},--no-as-needed,-rpath,{OLD_GLIBC}:{TOOLCHAIN}/lib"
    later_calls = TESTS / "linking/programs/clock_calls.h"
    return [TOOLCHAIN / f"bin/{TRIPLE}-gcc", linking, "-include", later_calls]


@pytest.fixture(scope="module")
def builders(old_cc, shared_tmp):
    compilers = {"2.28": old_cc, "host": CC}
    return {
        glibc: Builder(shared_tmp / f"glibc-{glibc}", compiler, MANYLINUX / "lib")
        for glibc, compiler in compilers.items()
    }


def run_case(builder, name, case, way, **env):
    form, preloaded = WAYS[way]
    env["LD_PRELOAD"] = MANYLINUX / "lib" / PRELOAD if preloaded else None
    run([builder.program(name, form), case], env=env | builder.companions(name))


@pytest.mark.parametrize(("glibc", "name", "case", "way"), CASES)
def test_contract(builders, glibc, name, case, way):
    run_case(builders[glibc], name, case, way)


@pytest.mark.parametrize("way", ["preload", "rebuilt"])
def test_libcs_locks_get_the_clock_calls_when_rlock_is_disabled(builders, way):
    run_case(
        builders["2.28"],
        "process_shared",
        "clock_calls_on_shared_objects_end_at_their_deadline",
        way,
        RLOCK_DISABLE=1,
    )


def test_command_runs_on_the_old_glibc(wheel, old_loader, old_cc, tmp_path):
    program = build(tmp_path / "program", ROOT / "c-examples/old_code.c", compiler=old_cc)
    for folder in "bin", "lib":
        shutil.copytree(MANYLINUX / folder, tmp_path / folder)
    rlock, patchelf = tmp_path / "bin/rlock", next(MANYLINUX.glob("*/bin/patchelf"))
    run([patchelf, "--set-interpreter", old_loader, rlock])
    run([patchelf, "--force-rpath", "--set-rpath", f"{OLD_GLIBC}:{TOOLCHAIN}/lib", rlock])
    for binary in rlock, program:
        assert f"{OLD_GLIBC}/libc.so.6" in run([binary], env={"LD_TRACE_LOADED_OBJECTS": 1})
    check_command(rlock, tmp_path / "lib" / PRELOAD, program)


# The Debian packages


@pytest.fixture(scope="module")
def debs():
    need("dpkg-buildpackage", "dh")
    make("deb")
    return sorted(BUILD.glob(f"*rlock*_{VERSION}-1_*deb"))


def dpkg(root, *arguments):
    """In a root of its own, which lacks libc's package."""
    options = [f"--root={root}", "--log=/dev/null", "--force-not-root,depends,bad-path"]
    run(["dpkg", *options, *arguments])


@pytest.fixture
def root(debs, tmp_path):
    root = tmp_path / "root"
    (root / "var/lib/dpkg").mkdir(parents=True)
    dpkg(root, "--install", *debs)
    return root


def test_debs_install_work_and_leave_nothing(debs, root, program):
    [library] = root.glob(f"usr/lib/*/{PRELOAD}")
    check_command(root / "usr/bin/rlock", library, program)

    env = {"PKG_CONFIG_PATH": library.parent / "pkgconfig", "LD_LIBRARY_PATH": library.parent}
    flags = run(["pkg-config", "--cflags", "--libs", "rlock"], env=env).split()
    run([*CC, ROOT / "c-examples/queue.c", *flags, "-pthread", "-o", program])
    run([program], env=env)

    dpkg(root, "--purge", *(path.name.partition("_")[0] for path in debs))
    assert not (root / "usr").exists()


@pytest.mark.parametrize("name", ["rlock", "librlock.so.1", "librlock_pthread.so.1", PRELOAD])
def test_debs_have_the_debug_symbols_of(root, name):
    [binary] = [*root.glob(f"usr/bin/{name}"), *root.glob(f"usr/lib/*-gnu/{name}")]
    build_id = re.search(r"Build ID: (..)(\w+)", run(["readelf", "--notes", binary]))
    symbols = root / f"usr/lib/debug/.build-id/{build_id[1]}/{build_id[2]}.debug"
    lines = run(["readelf", "--debug-dump=rawline", symbols], timeout=600)
    assert ("filter.c" if "pthread" in name else "policy.rs") in lines


def test_lintian_finds_no_error(debs):
    need("lintian")
    # The default MAINTAINER has no mailbox.
    run(
        ["lintian", "--suppress-tags=bogus-mail-host,bogus-mail-host-in-debian-changelog", *debs],
        timeout=BUILD_TIMEOUT,
    )
