"""Checks the soak itself: it must fail on a library with a planted bug.

`make soak-mutants` runs this on a copy of the sources. An argument picks bugs by name.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
COPY = ROOT / "build" / "soak" / "planted"
LIBRARY = "build/soak/injected.so"
SECONDS = "30"

# Name: scenario, file, the text to find, and what replaces it.
BUGS = {
    "wake-mutex": ("lock", "mutex/mod.rs", "max_spinners(), true)", "max_spinners(), false)"),
    "wake-writer": (
        "rwlock",
        "rwlock/mod.rs",
        "pending_mark = mark & WRITERS_ASLEEP",
        "pending_mark = 0",
    ),
    "wake-semaphore": (
        "semaphore",
        "toolkit/semaphore/mod.rs",
        "{ word - WAITER }",
        "{ word & PERMITS }",
    ),
    "dropped-wake": (
        "lock",
        "mutex/spinners.rs",
        "adds_wake || queue & WAKE_PENDING != 0",
        "adds_wake",
    ),
    "lost-spinner": (
        "fork",
        "mutex/spinners.rs",
        "ticket.joined_after(queue).min(queue & LENGTH)",
        "(queue & LENGTH).max(1) - 1",
    ),
    "fork-cond": ("fork", "condvar.rs", "members(front.value | back.value) != 0", "false"),
    "cancelled-signal": (
        "cancel",
        "condvar.rs",
        "group.close(pass_on_flag(self.cond.load_groups().1.value))",
        "group.replace(group.value & (MEMBER - 1) & !SIGNALLED)",
    ),
    "spurious-return": (
        "barrier",
        "barrier.rs",
        "while let Ok(state) = self.state",
        "if let Ok(state) = self.state",
    ),
    "late-touch": (
        "lifetimes",
        "mutex/mod.rs",
        "wake_one(address);",
        "wake_one(address); core::hint::black_box(self.is_locked());",
    ),
}


def is_caught(scenario: str, name: str, old: str, new: str) -> bool:
    path = COPY / "crates/core/src" / name
    source = path.read_text()
    if source.count(old) != 1:
        sys.exit(f"{name} does not have exactly one `{old}`")
    path.write_text(source.replace(old, new))
    try:
        build = ["make", "-s", LIBRARY]
        subprocess.run(build, cwd=COPY, check=True)
    finally:
        path.write_text(source)
    result = subprocess.run(
        [ROOT / "build/soak/soak", SECONDS, "1", scenario],
        env=os.environ | {"LD_PRELOAD": str(COPY / LIBRARY), "SOAK_TIMEOUT": "3"},
        capture_output=True,
        text=True,
    )
    print(result.stderr.partition("\n")[0])
    return "soak: FAILED" in result.stderr


def main() -> int:
    for name in ("crates", "bindings", "packaging", "python", "tests", "dev"):
        shutil.rmtree(COPY / name, ignore_errors=True)
        if (ROOT / name).exists():
            shutil.copytree(ROOT / name, COPY / name, copy_function=shutil.copy)
    for name in ("Cargo.toml", "Cargo.lock", "Makefile"):
        shutil.copy(ROOT / name, COPY)
    survivors = 0
    for name, bug in BUGS.items():
        if "".join(sys.argv[1:]) in name:
            caught = is_caught(*bug)
            survivors += not caught
            print("caught  " if caught else "SURVIVED", name, flush=True)
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
