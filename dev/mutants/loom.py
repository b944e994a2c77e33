"""Checks the loom models themselves: each must fail when the code that it runs is broken.

`make mutants` runs this on a copy of the core. An argument picks mutants by file name.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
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
    ("mutex/mod.rs", "mutex", "max_spinners(), true)", "max_spinners(), false)"),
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
    ("mutex/spinners.rs", "mutex", "adds_wake || queue & WAKE_PENDING != 0", "adds_wake"),
    ("mutex/spinners.rs", "mutex", "(is_pending(queue) && behind(queue) == 0)", "false"),
    (
        "mutex/spinners.rs",
        "mutex",
        "joined_after(queue).min(queue & LENGTH)",
        "joined_after(queue)",
    ),
    (
        "mutex/spinners.rs",
        "mutex",
        "ticket.joined_after(queue).min(queue & LENGTH)",
        "(queue & LENGTH).max(1) - 1",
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
    ("combining/mod.rs", "combining", "sys::wake(self.state.address(), 1, ANY_CHANNEL);", ""),
    ("combining/mod.rs", "combining", "swap(outcome, Release)", "swap(outcome, Relaxed)"),
    (
        "combining/mod.rs",
        "combining",
        "self.set(key(mutex), Release)",
        "self.set(key(mutex), Relaxed)",
    ),
    (
        "combining/mod.rs",
        "combining",
        "served += 1;",
        "served += 1; last.take().unwrap().end(DONE);",
    ),
    ("combining/mod.rs", "combining", ".inspect(|earlier| earlier.end(DONE))", ""),
    ("condvar.rs", "condvar", "sys::wake(address, count, ANY_CHANNEL);", ""),
    ("condvar.rs", "condvar", "| mark, EVERYONE)", "| mark, 1)"),
    ("condvar.rs", "condvar", "value, AcqRel, Relaxed)", "value, Acquire, Relaxed)"),
    ("condvar.rs", "condvar", "self.group.load(Acquire)", "self.group.load(Relaxed)"),
    ("condvar.rs", "condvar", "front.value & SIGNALLED == 0 && ", ""),
    ("condvar.rs", "condvar", "{ left & !SIGNALLED }", "{ left | TOKEN }"),
    ("condvar.rs", "condvar", "(0, 0) => true,", "(0, _) => true,"),
    ("condvar.rs", "condvar", "front.close(BROADCAST)", "front.close(0)"),
    ("condvar.rs", "condvar", " && back.value & PASS_ON == 0", ""),
    ("condvar.rs", "condvar", "self.cond.signal();", ""),
    ("condvar.rs", "condvar", "_and_wake(group.value - MEMBER, 1)", "(group.value - MEMBER)"),
    ("condvar.rs", "condvar", "sys::wake(address, EVERYONE, ANY_CHANNEL);", ""),
    ("condvar.rs", "condvar", "fetch_sub(USER, Release)", "fetch_sub(USER, Relaxed)"),
    ("fork_lock.rs", "small", "sys::wake(address, 1, ANY_CHANNEL);", ""),
    ("fork_lock.rs", "small", "swap(self.free, Release)", "swap(self.free, Relaxed)"),
    ("rwlock/mod.rs", "rwlock", "wake_writer();", ""),
    ("rwlock/mod.rs", "rwlock", "+ 4), EVERYONE,", "+ 4), 1,"),
    ("rwlock/mod.rs", "rwlock", "wake_writer() == 0", "wake_writer() == 2"),
    ("rwlock/mod.rs", "rwlock", "rest + READER, Acquire)", "rest + READER, Relaxed)"),
    ("rwlock/mod.rs", "rwlock", "rest | WRITER, Acquire)", "rest | WRITER, Relaxed)"),
    ("rwlock/mod.rs", "rwlock", "seen - READER, Release)", "seen - READER, Relaxed)"),
    ("rwlock/mod.rs", "rwlock", "new, AcqRel)", "new, Acquire)"),
    ("rwlock/mod.rs", "rwlock", "Release, |state| Some(unm", "Relaxed, |state| Some(unm"),
    ("rwlock/mod.rs", "rwlock", "pending_mark = mark & WRITERS_ASLEEP", "pending_mark = 0"),
    ("rwlock/mod.rs", "rwlock", "self.glibc.announce_phase(true);", ""),
    ("rwlock/mod.rs", "rwlock", "wakes.make(seen & READERS != 0);", ""),
    (
        "rwlock/mod.rs",
        "rwlock",
        "self.withdraw(|state| without_bar(state & !wanted, bar) | pending_mark);",
        "",
    ),
    ("rwlock/mod.rs", "slots", "slots.close_if_slotted(expected);", ""),
    ("rwlock/slotted.rs", "slots", "load(after_store()) & OPEN", "load(Acquire) & OPEN"),
    ("rwlock/slotted.rs", "slots", "(self.key(), after_store())", "(self.key(), Acquire)"),
    ("rwlock/slotted.rs", "slots", " || !take(slot, self.key())", ""),
    ("rwlock/slotted.rs", "slots", "!take(slot, self.key())", "take(slot, self.key()) && false"),
    ("rwlock/slotted.rs", "slots", "slot.load(order)", "slot.load(Relaxed)"),
    ("rwlock/slotted.rs", "slots", "(key, 0, AcqRel,", "(key, 0, Acquire,"),
    ("rwlock/slotted.rs", "slots", "(key, 0, AcqRel, Acquire)", "(key, 0, AcqRel, Relaxed)"),
    ("rwlock/slotted.rs", "slots", "(state, rest, Release)", "(state, rest, Relaxed)"),
    ("rwlock/slotted.rs", "slots", "(Release, open)", "(Relaxed, open)"),
    ("rwlock/slotted.rs", "slots", "0 => self.raw.remove_last_reader(state, rest),", ""),
    (
        "rwlock/slotted.rs",
        "slots",
        "(state & !READERS == 0 && ",
        "(state & (WRITER | SLOTTED) == 0 && ",
    ),
    ("rwlock/slotted.rs", "slots", "take(slot, found);", ""),
    ("rwlock/slotted.rs", "slots", "tokens * READER + COUNTED", "COUNTED"),
    ("toolkit/semaphore/mod.rs", "toolkit", "wake(address, shared, wakes);", ""),
    ("toolkit/semaphore/mod.rs", "toolkit", "shared, wakes)", "shared, 1)"),
    ("toolkit/semaphore/mod.rs", "toolkit", "wake(address, shared, 1);", ""),
    ("toolkit/semaphore/mod.rs", "toolkit", "if has_waiters(word) {\n", "if word as u32 == 0 {"),
    ("toolkit/semaphore/mod.rs", "toolkit", "Some(word + WAITER)", "Some(word)"),
    ("toolkit/semaphore/mod.rs", "toolkit", "{ word - WAITER }", "{ word & PERMITS }"),
    ("toolkit/semaphore/mod.rs", "toolkit", "{ word - WAITER }", "{ word }"),
    ("toolkit/semaphore/mod.rs", "toolkit", "WAITER + BIG +", "WAITER +"),
    ("toolkit/semaphore/mod.rs", "toolkit", "update(Release,", "update(Relaxed,"),
    ("toolkit/semaphore/mod.rs", "toolkit", "permits, Release,", "permits, Relaxed,"),
    ("toolkit/semaphore/mod.rs", "toolkit", "word - 1, Acquire", "word - 1, Relaxed"),
    ("toolkit/semaphore/mod.rs", "toolkit", "(Acquire, step", "(Relaxed, step"),
    ("toolkit/semaphore/mod.rs", "toolkit", "Acquire, without", "Relaxed, without"),
    ("toolkit/wait_group.rs", "toolkit", "_ = sys::wake(address, EVERYONE, ANY_CHANNEL)", "()"),
    ("toolkit/wait_group.rs", "toolkit", "fetch_update(Release,", "fetch_update(Relaxed,"),
    ("event.rs", "event", "sys::wake(address, EVERYONE,", "sys::wake(address, 1,"),
    ("event.rs", "event", "SET).wrapping_add(GENERATION)", "SET)"),
    ("event.rs", "event", "word.wrapping_add(GENERATION)", "word"),
    ("event.rs", "event", "fetch_update(Release,", "fetch_update(Relaxed,"),
    ("ticket.rs", "small", "sys::wake(address, EVERYONE, channel(first));", ""),
    ("ticket.rs", "small", "fetch_or(HELD, Acquire)", "fetch_or(HELD, Relaxed)"),
    ("ticket.rs", "small", "store(changed, Release)", "store(changed, Relaxed)"),
    ("ticket.rs", "small", "new, Release, Acquire)", "new, Relaxed, Acquire)"),
    ("ticket.rs", "small", "(ahead == 0 || is_grace", "(ahead <= 1 || is_grace"),
    ("ticket.rs", "small", "sys::has_timers() && u64", "false && u64"),
    ("barrier.rs", "small", "sys::wake(self.state.address(), EVERYONE, ANY_CHANNEL);", ""),
    ("barrier.rs", "small", "(ARRIVAL, AcqRel)", "(ARRIVAL, Release)"),
    ("barrier.rs", "small", "(arrivals(before) / count + 1) * ROUND", "2 * ROUND"),
    ("barrier.rs", "small", "sys::wake(departures, EVERYONE, ANY_CHANNEL);", ""),
    ("once.rs", "small", "sys::wake(address, EVERYONE, ANY_CHANNEL);", ""),
    ("spin.rs", "small", "FREE, Release)", "FREE, Relaxed)"),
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
    for name in ("crates", "bindings", "dev/sim", "dev/microbench"):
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
