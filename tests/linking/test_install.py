"""Installing, from the source tree and from the archive, and building against the result."""

import re
import tarfile

import pytest
from commands import need, run
from compiler import CC, make_once
from paths import BUILD, ROOT

EXAMPLE = ROOT / "c-examples/queue.c"


def make(*arguments, cwd=ROOT):
    run(["make", *arguments], cwd=cwd, timeout=600)


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir()]


def check_rlock_finds(prefix, library):
    maps = run([prefix / "bin" / "rlock", "run", "--", "cat", "/proc/self/maps"])
    assert str(library) in maps


def pack_and_install(folder):
    """Leaves the unpacked result of `make dist`, and two installs that have since been moved."""
    folder.mkdir()
    make("dist")
    newest = max(BUILD.glob("rlock-*.tar.gz"), key=lambda path: path.stat().st_mtime)
    with tarfile.open(newest) as packed:
        assert all(name.startswith("rlock-") for name in packed.getnames())
    run(["tar", "-xf", newest], cwd=folder)
    unpacked = next(folder.iterdir()).rename(folder / "unpacked")
    for name, source, variables in ("tree", ROOT, []), ("archive", unpacked, ["CARGO=false"]):
        make("install", f"PREFIX={folder / 'first'}", *variables, cwd=source)
        (folder / "first").rename(folder / name)


@pytest.fixture(scope="module")
def installs(shared_tmp):
    # Once for all workers, since `make dist` and `make install` both rewrite build/share.
    folder = shared_tmp / "installs"
    return make_once(folder, lambda: pack_and_install(folder))


@pytest.fixture
def archive(installs):
    return installs / "unpacked"


@pytest.fixture(params=["tree", "archive"])
def prefix(request, installs):
    return installs / request.param


def test_installed_command_finds_its_preload_library(prefix):
    check_rlock_finds(prefix, prefix / "lib" / "librlock_preload.so")


@pytest.mark.parametrize("static", [False, True], ids=["shared", "static"])
def test_pkg_config(prefix, tmp_path, static):
    need("pkg-config")
    query = ["pkg-config", "--cflags", "--libs", "rlock", *["--static"] * static]
    flags = run(query, env={"PKG_CONFIG_PATH": prefix / "lib" / "pkgconfig"}).split()
    # Not through `build`, whose -I would hide a header that was not installed.
    run([*CC, *["-static"] * static, EXAMPLE, *flags, "-pthread", "-o", tmp_path / "queue"])
    run([tmp_path / "queue"], env={"LD_LIBRARY_PATH": prefix / "lib"})
    assert ("[librlock.so.1]" in run(["readelf", "-d", tmp_path / "queue"])) != static


def test_cmake(prefix, tmp_path):
    need("cmake")
    (tmp_path / "CMakeLists.txt").write_text(f"""cmake_minimum_required(VERSION 3.16)
        project(user C)
        find_package(rlock 0.1 REQUIRED)
        add_executable(shared "{EXAMPLE}")
        target_link_libraries(shared rlock::rlock)
        add_executable(static "{EXAMPLE}")
        target_link_libraries(static rlock::rlock_static)
    """)
    run(["cmake", f"-DCMAKE_PREFIX_PATH={prefix}", "."], cwd=tmp_path)
    run(["cmake", "--build", "."], cwd=tmp_path)
    run([tmp_path / "shared"])
    run([tmp_path / "static"])


def test_manual_pages(prefix):
    pages = prefix / "share" / "man" / "man3"
    assert (pages / "rlock_mutex_lock.3").read_text() == ".so man3/rlock_mutex.3\n"
    assert "EDEADLK" in (pages / "rlock_mutex.3").read_text()
    assert "profile" in (pages.parent / "man1" / "rlock-run.1").read_text()


def test_every_short_name_has_a_manual_page(prefix):
    need("man")
    header = (prefix / "include" / "rlock.h").read_text()
    declared = re.findall(r"^(int (?!rlock_)(\w+)\(\w+ \*)", header, re.M)
    assert len(declared) == 11
    for prototype, name in declared:
        assert prototype in run(["man", "-M", prefix / "share" / "man", name])


def test_a_system_install_gives_programs_no_run_path(archive, tmp_path):
    make("install", f"DESTDIR={tmp_path}", "PREFIX=/usr", cwd=archive)
    assert "rpath" not in (tmp_path / "usr/lib/pkgconfig/rlock-pthread.pc").read_text()
    assert (tmp_path / "usr/share/gdb/auto-load/usr/lib/librlock.so.1-gdb.py").is_file()


def test_bash_completes_options(prefix):
    script = f"""source {prefix}/share/bash-completion/completions/rlock
        COMP_WORDS=(rlock run --pro) COMP_CWORD=2; _rlock rlock --pro run; echo "${{COMPREPLY[@]}}"
    """
    assert run(["bash", "-c", script]) == "--profile\n"


@pytest.mark.parametrize("libdir", ["lib", "lib64", "/opt/my libs"])
def test_uninstall_removes_a_staged_install_and_nothing_else(archive, tmp_path, libdir):
    variables = [f"DESTDIR={tmp_path}", "PREFIX=/opt/my tools", f"LIBDIR={libdir}"]
    prefix = tmp_path / "opt" / "my tools"
    libraries = tmp_path / libdir[1:] if libdir.startswith("/") else prefix / libdir
    make("install", *variables, cwd=archive)
    assert (libraries / "librlock.so").resolve().name == "librlock.so.1"
    assert (libraries / "librlock_pthread.so.1").is_file()
    assert (prefix / "lib" / "librlock_preload.so").samefile(libraries / "librlock_preload.so")

    bystander = libraries / "libother.so"
    bystander.touch()
    make("uninstall", *variables, cwd=archive)
    assert files_in(tmp_path) == [bystander]


def test_command_finds_the_preload_library_in_any_libdir(archive, tmp_path):
    make("install", f"PREFIX={tmp_path / 'tools'}", f"LIBDIR={tmp_path / 'libs'}", cwd=archive)
    check_rlock_finds(tmp_path / "tools", tmp_path / "libs" / "librlock_preload.so")
