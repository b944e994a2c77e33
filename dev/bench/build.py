"""Builds the benchmark's programs into build/bench, when their inputs have changed."""

import hashlib
import os
import shlex
import shutil
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from .process import Command, RunError, run

BENCH = Path(__file__).resolve().parent
ROOT = BENCH.parents[1]
NATIVE = BENCH / "native"
OUT = ROOT / "build/bench"
INCLUDE = ROOT / "include"
LIB = ROOT / "build/lib"
PRELOAD = LIB / "librlock_preload.so"
RLOCK = ROOT / "build/bin/rlock"

CC = shlex.split(os.environ.get("CC", "cc"))
CXX = shlex.split(os.environ.get("CXX", "c++"))
# The alignments keep a timed loop's place in the instruction cache from favouring one lock.
FLAGS = (
    *("-O2", "-g", "-Wall", "-Wextra", "-Werror", "-pthread", "-fPIE"),
    *("-D_GNU_SOURCE", "-DNDEBUG", "-falign-functions=64", "-falign-loops=64"),
)
TIMEOUT = 600


class Missing(Exception):
    """Something optional is not installed. The message says how to get it."""


def need_program(name: str, package: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise Missing(f"install {package}")
    return path


def need_built(*paths: Path) -> None:
    for path in paths:
        if not path.exists():
            raise Missing(f"run `make` to get {os.path.relpath(path)}")


def _need(probe: Command, advice: str) -> str:
    try:
        return run(probe, TIMEOUT)
    except RunError:
        raise Missing(advice) from None


def _need_header(header: str, package: str) -> None:
    _need([*CC, "-E", "-include", header, "-x", "c", os.devnull], f"install {package}")


def _make(name: str, command: Command, inputs: Iterable[Path]) -> Path:
    output = OUT / name
    stamp = OUT / f"{name}.stamp"
    recipe = repr((command, [(path, path.stat().st_mtime_ns) for path in inputs]))
    if not (output.exists() and stamp.exists() and stamp.read_text() == recipe):
        OUT.mkdir(parents=True, exist_ok=True)
        run([*command, "-o", output], TIMEOUT)
        stamp.write_text(recipe)
    return output


def _harness() -> list[Path]:
    """Compiled once, so that every lock runs the same machine code for its work."""
    sources = [NATIVE / "harness.c", NATIVE / "times.c"]
    return [
        _make(f"{it.stem}.o", [*CC, *FLAGS, "-c", it], [it, NATIVE / "harness.h"]) for it in sources
    ]


def workloads(
    adapter: str, extra: Command = (), inputs: Iterable[Path] = (), cxx: bool = False
) -> Path:
    source, harness = NATIVE / "workloads.c", _harness()
    compiler: Command = [*CXX, "-x", "c++", source, "-x", "none"] if cxx else [*CC, source]
    define = f'-DADAPTER="locks/{adapter}.h"'
    command: Command = [*compiler, *FLAGS, "-pie", define, *harness, *extra, "-ldl"]
    name = f"{adapter}-{hashlib.sha256(repr(extra).encode()).hexdigest()[:8]}"
    return _make(name, command, [source, *harness, *sorted(NATIVE.rglob("*.h")), *inputs])


@cache
def host() -> Path:
    parts = [NATIVE / "host.c", *_harness()]
    return _make("host", [*CC, *FLAGS, *parts, "-ldl"], parts)


@cache
def costs() -> Path:
    parts = [NATIVE / "costs.c", *_harness()]
    return _make("costs", [*CC, *FLAGS, *parts, "-ldl"], parts)


@cache
def gains() -> Path:
    source = NATIVE / "gains.c"
    return _make("gains", [*CC, *FLAGS, source], [source])


@cache
def large_checks() -> Path:
    source = NATIVE / "large_checks.c"
    return _make("large_checks", [*CC, *FLAGS, source], [source])


@cache
def pauses() -> Path:
    source = NATIVE / "pauses.c"
    return _make("pauses", [*CC, *FLAGS, source], [source])


@cache
def bare_preload() -> Path:
    """The preload library without the diagnostics' hooks."""
    _need(["make", "-C", ROOT, "bare"], "`make bare` failed")
    return ROOT / "build/bare/lib/librlock_preload.so"


def _as(variant: str) -> Command:
    return [f"-DAS_{variant.upper()}"] if variant else []


def _on_rlock(adapter: str, include: Path, lib: Path, extra: Command = ()) -> Path:
    inputs = [include / "rlock.h", lib / "librlock.so"]
    need_built(*inputs)
    flags = [f"-I{include}", f"-L{lib}", "-lrlock", f"-Wl,--disable-new-dtags,-rpath,{lib}"]
    return workloads(adapter, [*flags, *extra], inputs)


@cache
def glibc(variant: str = "") -> Path:
    return workloads("pthread_api", _as(variant))


@cache
def linked(include: Path, lib: Path, variant: str = "") -> Path:
    return _on_rlock("pthread_api", include, lib, ["-DLINKED", *_as(variant)])


@cache
def classic() -> Path:
    return _on_rlock("classic", INCLUDE, LIB)


@cache
def limit() -> Path:
    return workloads("limit")


@cache
def ck(variant: str) -> Path:
    _need_header("ck_spinlock.h", "libck-dev")
    return workloads("ck", _as(variant))


@cache
def nsync() -> Path:
    _need_header("nsync.h", "libnsync-dev")
    return workloads("nsync_c", ["-lnsync"])


def _cxx_flags(module: str, package: str) -> list[str]:
    need_program(CXX[0], f"g++ and {package}")
    query = ["pkg-config", "--cflags", "--libs", module]
    return shlex.split(_need(query, f"install {package} and pkg-config"))


@cache
def abseil() -> Path:
    flags = _cxx_flags("absl_synchronization", "libabsl-dev")
    # Newer releases deprecate the capitalised calls, which are the only ones in older releases.
    return workloads("abseil", ["-Wno-deprecated-declarations", *flags], cxx=True)


@cache
def tbb() -> Path:
    return workloads("tbb", _cxx_flags("tbb >= 2021.4", "libtbb-dev"), cxx=True)


@cache
def webkit() -> Path:
    library = Path(run([*CC, "-print-file-name=libjavascriptcoregtk-4.1.so.0"], TIMEOUT).strip())
    if not library.is_absolute():
        raise Missing("install libjavascriptcoregtk-4.1-0")
    return workloads("webkit", [library], [library])


@cache
def rust(peer: str, *flags: str) -> Path:
    cargo = need_program("cargo", "cargo")
    crate: Command = ["--locked", "--manifest-path", BENCH / "rust_peers/Cargo.toml"]
    _need([cargo, "fetch", *crate], "cargo could not fetch the crates parking_lot and usync")
    run([cargo, "build", "--release", *crate, "--target-dir", OUT / "cargo"], TIMEOUT)
    library = OUT / "cargo/release/librust_peers.a"
    return workloads("rust", [f"-DPEER={peer}", *flags, library, "-lm"], [library])


def sqlite_client() -> Path:
    _need_header("sqlite3.h", "libsqlite3-dev")
    source = BENCH / "sqlite_client.c"
    return _make("sqlite_client", [*CC, *FLAGS, source, "-lsqlite3"], [source])
