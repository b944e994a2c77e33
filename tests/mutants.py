"""Checks the loom models themselves: each must fail when the code that it runs is broken.

`make mutants` runs this on a copy of the core. An argument picks mutants by file name.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COPY = ROOT / "build" / "mutants"

# File, model, the text to find, and what replaces it.
MUTANTS = [
    ("mutex/mod.rs", "mutex", "wake_one(address);", ""),
    ("mutex/mod.rs", "mutex", "wake_one(address);", "wake_one(address); self.is_locked();"),
    ("mutex/mod.rs", "mutex", "swap(FREE, Release)", "swap(FREE, Relaxed)"),
    ("mutex/mod.rs", "mutex", "(FREE, value, Acquire,", "(FREE, value, Relaxed,"),
    ("mutex/mod.rs", "mutex", "swap(CONTENDED, Acquire)", "swap(CONTENDED, Relaxed)"),
    ("mutex/mod.rs", "mutex", "swap(CONTENDED, Acquire)", "swap(COVERED, Acquire)"),
    (
        "mutex/mod.rs",
        "mutex",
        "swap(CONTENDED, Acquire) != FREE",
        "swap(CONTENDED, Acquire) > HELD",
    ),
    ("mutex/mod.rs", "mutex", "then_some(CONTENDED)", "then_some(COVERED)"),
    ("mutex/mod.rs", "mutex", "(word != FREE).then_some(CONTENDED)", "Some(CONTENDED)"),
    ("mutex/mod.rs", "mutex", "wake_one(self.word.address());", ""),
    ("mutex/mod.rs", "mutex", "most_spinners(), true)", "most_spinners(), false)"),
    ("mutex/mod.rs", "mutex", "leave(ticket, covers,", "leave(ticket, false,"),
    ("mutex/mod.rs", "mutex", "seen != CONTENDED,", "false,"),
    ("mutex/mod.rs", "mutex", "Ok(_) => COVERED,", "Ok(_) => HELD,"),
    ("mutex/mod.rs", "mutex", "Err(seen) => seen,", "Err(seen) => return Some(seen),"),
    (
        "mutex/mod.rs",
        "mutex",
        "Err(FREE) =>",
        "Err(COVERED) if !self.waiters.spinners.leave(ticket, false, wakes) =>"
        " return Some(COVERED), Err(FREE) =>",
    ),
    ("mutex/mod.rs", "mutex", "CONTENDED: u32 = 2;", "CONTENDED: u32 = 4;"),
    ("mutex/spinners.rs", "mutex", "owes || line & OWED != 0", "owes"),
    ("mutex/spinners.rs", "mutex", "(is_owed(line) && left(line) == 0)", "false"),
    ("mutex/spinners.rs", "mutex", "later(line).min(line & LENGTH)", "later(line)"),
    (
        "mutex/spinners.rs",
        "mutex",
        "ticket.later(line).min(line & LENGTH)",
        "(line & LENGTH).max(1) - 1",
    ),
    ("mutex/spinners.rs", "mutex", "wrapping_sub(self.0) % TICKET", "abs_diff(self.0 + 1)"),
    (
        "mutex/spinners.rs",
        "mutex",
        "update(AcqRel,",
        "update(loom::sync::atomic::Ordering::Acquire,",
    ),
    (
        "mutex/spinners.rs",
        "mutex",
        "update(AcqRel,",
        "update(loom::sync::atomic::Ordering::Release,",
    ),
    ("combining.rs", "combining", "sys::wake(self.state.address(), 1, ANY_CHANNEL);", ""),
    ("combining.rs", "combining", "swap(outcome, Release)", "swap(outcome, Relaxed)"),
    ("combining.rs", "combining", "self.set(key(mutex), Release)", "self.set(key(mutex), Relaxed)"),
    ("combining.rs", "combining", "served += 1;", "served += 1; last.take().unwrap().end(DONE);"),
    ("combining.rs", "combining", ".inspect(|earlier| earlier.end(DONE))", ""),
    ("wait_queue.rs", "condvar", "sys::wake(address, 1, ANY_CHANNEL);", ""),
    ("wait_queue.rs", "condvar", "else { 0 }, Release)", "else { 0 }, Relaxed)"),
    ("wait_queue.rs", "condvar", "fetch_or(ASLEEP, Acquire)", "fetch_or(ASLEEP, Relaxed)"),
    ("fork_lock.rs", "condvar", "sys::wake(address, 1, ANY_CHANNEL);", ""),
    ("fork_lock.rs", "condvar", "swap(self.free, Release)", "swap(self.free, Relaxed)"),
    ("condvar.rs", "condvar", "(*this).signal((*this).unpin())", "drop((*this).unpin())"),
    ("rwlock/mod.rs", "rwlock", "sys::wake(address, 1, WRITERS_ASLEEP as u32);", ""),
    ("rwlock/mod.rs", "rwlock", "sys::wake(address, EVERYONE,", "sys::wake(address, 1,"),
    ("rwlock/mod.rs", "rwlock", "role.hold(), Acquire)", "role.hold(), Relaxed)"),
    ("rwlock/mod.rs", "rwlock", "holder(seen), Release)", "holder(seen), Relaxed)"),
    ("rwlock/mod.rs", "rwlock", "new, Release)", "new, Relaxed)"),
    ("rwlock/mod.rs", "rwlock", "marks.unwrap_or(0)", "0"),
    ("rwlock/mod.rs", "rwlock", "owed = mark & WRITERS_ASLEEP", "owed = 0"),
    ("rwlock/mod.rs", "rwlock", "Some((state - own) & !ASLEEP)", "Some(state & !ASLEEP)"),
    ("rwlock/mod.rs", "rwlock", "READER_TURN != 0 => READERS_ASLEEP", "READER_TURN != 0 => 0"),
    ("rwlock/mod.rs", "slots", "close(expected);", ""),
    ("rwlock/slotted.rs", "slots", "load(after_store()) & OPEN", "load(Acquire) & OPEN"),
    ("rwlock/slotted.rs", "slots", "order = after_store()", "order = Acquire"),
    ("rwlock/slotted.rs", "slots", " || !take(slot, self.key())", ""),
    ("rwlock/slotted.rs", "slots", "!take(slot, self.key())", "take(slot, self.key()) && false"),
    ("rwlock/slotted.rs", "slots", "slot.load(order)", "slot.load(Relaxed)"),
    ("rwlock/slotted.rs", "slots", "(key, 0, AcqRel,", "(key, 0, Acquire,"),
    ("rwlock/slotted.rs", "slots", "(key, 0, AcqRel, Acquire)", "(key, 0, AcqRel, Relaxed)"),
    ("rwlock/slotted.rs", "slots", "(Release, finish)", "(Relaxed, finish)"),
    ("rwlock/slotted.rs", "slots", "(Release, open)", "(Relaxed, open)"),
    ("rwlock/slotted.rs", "slots", "closed(state).1", "0"),
    ("rwlock/slotted.rs", "slots", "(state & !READERS == 0 && ", "(state & WRITER == 0 && "),
    ("rwlock/slotted.rs", "slots", "take(slot, found);", ""),
    ("rwlock/slotted.rs", "slots", "tokens * READER + COUNTED", "COUNTED"),
    ("toolkit/semaphore.rs", "toolkit", "wake(address, shared, wakes);", ""),
    ("toolkit/semaphore.rs", "toolkit", "wake(address, shared, 1);", ""),
    ("toolkit/semaphore.rs", "toolkit", "wake(self.word.address(), self.is_shared(), 1);", ""),
    ("toolkit/semaphore.rs", "toolkit", "PERMIT if woken => Some(SLEEPERS),", ""),
    ("toolkit/semaphore.rs", "toolkit", "fetch_update(Release,", "fetch_update(Relaxed,"),
    ("toolkit/wait_group.rs", "toolkit", "_ = sys::wake(address, EVERYONE, ANY_CHANNEL)", "()"),
    ("toolkit/wait_group.rs", "toolkit", "fetch_update(Release,", "fetch_update(Relaxed,"),
    ("event.rs", "event", "sys::wake(address, EVERYONE,", "sys::wake(address, 1,"),
    ("event.rs", "event", "SET).wrapping_add(CLEARING)", "SET)"),
    ("event.rs", "event", "word.wrapping_add(CLEARING)", "word"),
    ("event.rs", "event", "fetch_update(Release,", "fetch_update(Relaxed,"),
    ("ticket.rs", "small", "sys::wake(address, EVERYONE, channel(successor as u32));", ""),
    ("barrier.rs", "small", "self.wake(rounds(state));", ""),
    ("barrier.rs", "small", "(ARRIVAL, AcqRel)", "(ARRIVAL, Release)"),
    ("barrier.rs", "small", "(arrivals(before) / count + 1) * ROUND", "2 * ROUND"),
    ("barrier.rs", "small", "sys::wake(left, EVERYONE, ANY_CHANNEL);", ""),
    ("once.rs", "small", "sys::wake(address, EVERYONE, ANY_CHANNEL);", ""),
    ("spin.rs", "small", "store(FREE, Release)", "store(FREE, Relaxed)"),
]


def cargo_test(model: str, *arguments: str) -> int:
    command = ["cargo", "test", "--profile", "loom", "-p", "rlock-core", "--test", f"loom_{model}"]
    flags = {"RUSTFLAGS": "--cfg loom", "RUST_BACKTRACE": "0", "CARGO_PROFILE_LOOM_OPT_LEVEL": "1"}
    return subprocess.run(
        [*command, *arguments], cwd=COPY, env=os.environ | flags, capture_output=True, timeout=600
    ).returncode


def is_caught(name: str, model: str, old: str, new: str) -> bool:
    path = COPY / "crates/core/src" / name
    source = path.read_text()
    if source.count(old) != 1:
        sys.exit(f"{name} does not have exactly one `{old}`")
    path.write_text(source.replace(old, new))
    try:
        if cargo_test(model, "--no-run") != 0:
            sys.exit(f"{name} does not compile without `{old}`")
        return cargo_test(model) != 0
    finally:
        path.write_text(source)


def main() -> int:
    for name in ("crates", "bindings"):
        shutil.rmtree(COPY / name, ignore_errors=True)
        if (ROOT / name).exists():
            shutil.copytree(ROOT / name, COPY / name, copy_function=shutil.copy)
    for name in ("Cargo.toml", "Cargo.lock"):
        shutil.copy(ROOT / name, COPY)
    chosen = [mutant for mutant in MUTANTS if "".join(sys.argv[1:]) in mutant[0]]
    for model in sorted({mutant[1] for mutant in chosen}):
        if cargo_test(model) != 0:
            sys.exit(f"the {model} models fail on the unchanged code")
    survivors = 0
    for mutant in chosen:
        caught = is_caught(*mutant)
        survivors += not caught
        print("caught  " if caught else "SURVIVED", mutant[0], mutant[2], flush=True)
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
