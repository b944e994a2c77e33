"""`rlock run`: where it finds the preload library, and how it names it to the loader."""

import os
import platform

import pytest
from paths import PRELOAD, RLOCK
from probed import assert_loaded, assert_refused, copy, field, install, rlock_run


@pytest.mark.parametrize("folder", ["lib", "lib64", f"lib/{platform.machine()}-linux-gnu"])
def test_library_is_found_from_the_real_path(probe, tmp_path, folder):
    rlock, library = install(tmp_path / "prefix", folder)
    (tmp_path / "link").symlink_to(rlock)
    assert_loaded(rlock_run(probe, rlock=tmp_path / "link"), library)


def test_relative_override_survives_a_change_of_directory(probe, tmp_path):
    library = copy(PRELOAD, tmp_path / PRELOAD.name)
    env = {"RLOCK_PRELOAD": library.name}
    assert_loaded(rlock_run("sh", "-c", 'cd /; "$0"', probe, env=env, cwd=tmp_path), library)


def test_missing_library(probe, tmp_path):
    rlock = copy(RLOCK, tmp_path / "bin/rlock")
    assert_refused(
        rlock_run(probe, rlock=rlock), 125, f"cannot find {PRELOAD.name} in '{tmp_path}/lib'"
    )


def test_bad_override_is_an_error(probe, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    for path in (tmp_path / "absent", tmp_path / "fifo", tmp_path, __file__, probe):
        assert_refused(rlock_run(probe, env={"RLOCK_PRELOAD": path}), 125, "RLOCK_PRELOAD")


def test_prefix_with_a_space(probe, tmp_path):
    rlock, library = install(tmp_path / "my tools")
    assert_loaded(rlock_run(probe, rlock=rlock), library)
    nested = rlock_run(rlock, "run", "env", rlock=rlock, env={"LD_LIBRARY_PATH": "/kept"})
    assert field(nested, "LD_PRELOAD") == [library.name]
    assert field(nested, "LD_LIBRARY_PATH") == [f"{library.parent}:/kept"]


def test_prefix_with_a_space_never_shadows_other_libraries(probe, tmp_path):
    rlock, library = install(tmp_path / "my tools")
    (library.parent / "libz.so.1").touch()
    assert_refused(rlock_run(probe, rlock=rlock), 125, "other libraries")
    link = tmp_path / library.name
    link.symlink_to(library)
    assert_loaded(rlock_run(probe, rlock=rlock, env={"RLOCK_PRELOAD": link}), link)


@pytest.mark.parametrize("name, cause", [("a:b", "colon"), ("$LIB", "expand"), ("a ;b", "space")])
def test_prefix_that_the_loader_would_misread(probe, tmp_path, name, cause):
    rlock, _ = install(tmp_path / name)
    assert_refused(rlock_run(probe, rlock=rlock), 125, cause)


@pytest.mark.parametrize(
    "before, after",
    [
        ("", "{ours}"),
        ("libm.so.6 libc.so.6", "libm.so.6:libc.so.6:{ours}"),
        ("{ours}:libm.so.6", "{ours}:libm.so.6"),
        ("libm.so.6:{copy}:{link}", "libm.so.6:{ours}"),
    ],
)
def test_existing_preloads_are_kept_and_rlock_appears_once(tmp_path, before, after):
    paths = {"ours": PRELOAD, "link": tmp_path / "alias.so", "copy": tmp_path / PRELOAD.name}
    paths["link"].symlink_to(PRELOAD)
    copy(PRELOAD, paths["copy"])
    result = rlock_run("env", env={"LD_PRELOAD": before.format(**paths)})
    assert field(result, "LD_PRELOAD") == [after.format(**paths)]
