"""Where the sources are, and what `make` builds from them."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TESTS = ROOT / "tests"
INCLUDE = ROOT / "include"
BUILD = ROOT / "build"
LIB = BUILD / "lib"
RLOCK = BUILD / "bin" / "rlock"
PRELOAD = LIB / "librlock_preload.so"
