"""The SQLite amalgamation, rebuilt with no edit, runs a threaded workload on rlock."""

import shutil

import pytest
from commands import run
from compiler import LINK_SHARED, REBUILT, build, build_once, make_once
from paths import BUILD, ROOT
from symbols import imported_symbols

CRATE_VERSION = "0.30.1"  # libsqlite3-sys, which carries SQLite 3.46.0
AMALGAMATION = BUILD / "tests" / f"libsqlite3-sys-{CRATE_VERSION}"
MANIFEST = f"""
[package]
name = "fetch-sqlite"
edition = "2021"

[lib]
path = "unused.rs"

[dependencies]
libsqlite3-sys = {{ version = "={CRATE_VERSION}", default-features = false }}

[workspace]
"""


def fetch_amalgamation(folder):
    (folder / "Cargo.toml").write_text(MANIFEST)
    run(
        ["cargo", "vendor", "--manifest-path", folder / "Cargo.toml", folder / "vendor"],
        timeout=900,
    )
    shutil.copytree(folder / "vendor/libsqlite3-sys/sqlite3", AMALGAMATION, dirs_exist_ok=True)


@pytest.fixture
def sqlite_object(shared_tmp, tmp_path):
    """sqlite3.c, rebuilt on rlock. Its source stays in build/ for later runs."""
    AMALGAMATION.parent.mkdir(exist_ok=True)
    make_once(AMALGAMATION, lambda: fetch_amalgamation(tmp_path))
    flags = ["-O0", "-w", *REBUILT, "-c"]
    return build_once(shared_tmp / "sqlite3.o", *flags, AMALGAMATION / "sqlite3.c")


def test_refers_to_no_pthread_mutex_symbol(sqlite_object):
    symbols = imported_symbols(sqlite_object)
    assert [name for name in symbols if name.startswith("pthread_mutex_")] == []
    assert "rlock_mutex_init_compat" in symbols


def test_threaded_workload_keeps_the_database_intact(sqlite_object, tmp_path):
    client = tmp_path / "client"
    inputs = [ROOT / "dev/bench/sqlite_client.c", sqlite_object]
    build(client, f"-I{AMALGAMATION}", *inputs, *LINK_SHARED, "-ldl", "-lm")
    lines = run([client, tmp_path / "test.db", 8, 1000]).splitlines()
    assert "ops 8000" in lines
    assert "integrity ok" in lines
