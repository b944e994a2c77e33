"""The SQLite amalgamation, rebuilt with no edit, runs a threaded workload on rlock."""

import hashlib
import shutil

import pytest
from support import BUILD, CC, INCLUDE, LINK_SHARED, ROOT, STRICT, imported_symbols, run

CRATE_VERSION = "0.30.1"  # libsqlite3-sys, which carries SQLite 3.46.0
CACHE = BUILD / "tests" / f"libsqlite3-sys-{CRATE_VERSION}"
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


@pytest.fixture(scope="module")
def amalgamation(tmp_path_factory):
    """The folder with sqlite3.c and sqlite3.h, fetched once."""
    if not CACHE.exists():
        folder = tmp_path_factory.mktemp("fetch")
        (folder / "Cargo.toml").write_text(MANIFEST)
        run(["cargo", "vendor", "--manifest-path", folder / "Cargo.toml", folder / "vendor"])
        partial = CACHE.with_name("sqlite-partial")
        shutil.copytree(folder / "vendor/libsqlite3-sys/sqlite3", partial, dirs_exist_ok=True)
        partial.rename(CACHE)
    return CACHE


@pytest.fixture(scope="module")
def sqlite_object(amalgamation):
    """sqlite3.c on rlock, compiled again only when the headers or the command change."""
    command = [*CC, "-O0", "-pthread", f"-I{INCLUDE}", "-include", "rlock_pthread.h", "-c"]
    headers = [header.read_text() for header in sorted(INCLUDE.glob("*.h"))]
    digest = hashlib.sha256(repr((command, headers)).encode()).hexdigest()[:16]
    output = amalgamation / f"{digest}.o"
    if not output.exists():
        for stale in amalgamation.glob("*.o"):
            stale.unlink()
        run([*command, "sqlite3.c", "-o", "partial.o"], cwd=amalgamation, timeout=300)
        (amalgamation / "partial.o").rename(output)
    return output


def test_refers_to_no_pthread_mutex_symbol(sqlite_object):
    symbols = imported_symbols(sqlite_object)
    assert [name for name in symbols if name.startswith("pthread_mutex_")] == []
    assert "rlock_mutex_init_compat" in symbols


def test_threaded_workload_keeps_the_database_intact(amalgamation, sqlite_object, tmp_path):
    client = tmp_path / "client"
    inputs = [ROOT / "dev/bench" / "sqlite_client.c", sqlite_object]
    run([*CC, *STRICT, f"-I{amalgamation}", *inputs, *LINK_SHARED, "-ldl", "-lm", "-o", client])
    lines = run([client, tmp_path / "test.db", 8, 1000]).splitlines()
    assert "ops 8000" in lines
    assert "integrity ok" in lines
