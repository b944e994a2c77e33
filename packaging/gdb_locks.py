"""Runs inside gdb. `print` says who holds a lock, and `backtrace` says which lock a thread wants.

It reads only the locks' bytes and the threads' registers, so it works on a core, and with stripped
libraries. The layouts are those in the tables of crates/core and crates/capi/src/pthread.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import gdb
from gdb.FrameDecorator import FrameDecorator

# What a lock's bytes say.

RECURSIVE, ROBUST, INHERITS, PROTECTS, DESTROYED = 1, 16, 32, 64, -1
MUTEX_KIND_BITS = 0x600003FF
THREAD_ID, OWNER_DIED, BELOW_CEILING = (1 << 30) - 1, 1 << 30, (1 << 19) - 1
CONTENDED, COVERED = 2, 3

WRITTEN, READER, RLOCK_WRITER, SLOTTED = 3, 8, 1 << 59, 1 << 60
SLOTTED_MARGIN, SLOT_TABLE_WORDS = 1 << 16, 2560

COND_TAG, COND_MONOTONIC, COND_MEMBER, COND_TOKEN = 0xC04D77A06C6F636B, 1 << 32, 1 << 30, 1 << 47


def read(address: int, layout: str) -> tuple[int, ...]:
    memory = gdb.selected_inferior().read_memory(address, struct.calcsize(layout))
    return struct.unpack(layout, bytes(memory))


def find_thread(lwp: int) -> gdb.InferiorThread | None:
    return next((it for it in gdb.selected_inferior().threads() if it.ptid[1] == lwp), None)


def name_thread(lwp: int) -> str:
    thread = find_thread(lwp)
    if thread is None:
        # The holder writes its id just after it takes the lock, and clears it just before release.
        return f"LWP {lwp} (exited, or in another process)" if lwp else "an unknown thread"
    name = f' "{thread.name}"' if thread.name else ""
    return f"thread {thread.num} (LWP {lwp}{name})"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def mutex_state(address: int) -> str:
    word, depth, owner, _, kind = read(address, "IIIIi")
    if kind == DESTROYED:
        return "destroyed"
    if kind & (ROBUST | INHERITS):
        if word & OWNER_DIED and not word & THREAD_ID:
            return "left by a thread that died holding it"
        word = owner = word & THREAD_ID
    elif kind & PROTECTS:
        word &= BELOW_CEILING
    if word == 0:
        return "free"
    is_nested = kind & 3 == RECURSIVE and depth > 1
    return f"held by {name_thread(owner)}" + f", {depth} times" * is_nested


def rwlock_state(address: int) -> str:
    state, _, _, writer, _, _, origin = read(address, "QQQIIQQ")
    if state & WRITTEN == WRITTEN:
        return f"held by {name_thread(writer)} for writing"
    readers = (state & 0xFFFFFFFF) // READER
    if state & SLOTTED:
        # The other readers have each put the lock's address in a slot of a table.
        slots = read(origin >> 28 << 12, f"{SLOT_TABLE_WORDS}Q")
        readers += slots.count(address) - SLOTTED_MARGIN
    return f"held by {counted(readers, 'reader')}" if readers > 0 else "free"


def cond_state(address: int) -> str | None:
    """`None` for a condition variable that is libc's."""
    tag, *groups = words = read(address, "QQQ")
    if any(words) and tag & ~COND_MONOTONIC != COND_TAG:
        return None
    return counted(sum(group % COND_TOKEN // COND_MEMBER for group in groups), "waiter")


def ownerless(is_held: Callable[[int], object]) -> Callable[[int], str]:
    """For a lock that is too small to record its holder."""
    return lambda address: "held" if is_held(*read(address, "I")) else "free"


class Kind(NamedTuple):
    noun: str
    state: Callable[[int], str | None] = lambda address: None


MUTEX = Kind("mutex", mutex_state)
RWLOCK = Kind("rwlock", rwlock_state)
COND = Kind("condition variable", cond_state)
FUTEX = Kind("futex")

# Each of these types has its lock at offset 0. libc++ puts its own in std::__1.
TYPES = {
    r"(pthread|rlock)_mutex_t|mtx_t|rlock::mutex|std::(__1::)?(recursive_)?mutex"
    r"|std::(recursive_)?timed_mutex": MUTEX,
    r"(pthread|rlock)_rwlock_t|rlock::shared_mutex|std::shared_(timed_)?mutex": RWLOCK,
    r"(pthread|rlock)_cond_t|cnd_t|(rlock|std|std::__1)::condition_variable": COND,
    r"rlock_futex_mutex_t": Kind("futex mutex", ownerless(bool)),
    r"rlock_ticket_lock_t|rlock::ticket_mutex": Kind("ticket lock", ownerless(lambda it: it & 1)),
    r"rlock_small_spin_t|rlock::spin_mutex": Kind("spin lock", ownerless(lambda it: it > 1)),
    r"(pthread|rlock)_barrier_t": Kind("barrier"),
    r"(rlock_)?sem_t": Kind("semaphore"),
    r"(pthread|rlock)_once_t|(std::)?once_flag": Kind("once"),
    r"rlock_waitgroup_t": Kind("wait group"),
    r"rlock_parker_t": Kind("parker"),
}


def kind_of_type(type_: gdb.Type) -> Kind | None:
    while True:
        type_ = type_.unqualified()
        for pattern, kind in TYPES.items():
            if re.fullmatch(pattern, type_.name or ""):
                return kind
        if type_.code != gdb.TYPE_CODE_TYPEDEF:
            return None
        type_ = type_.target()


# Which lock a thread is asleep on.

# The register with the system call's number; the numbers of `futex` and of `restart_syscall`, which
# resumes a timed wait after a stop; and the registers with the first four arguments.
SYSTEM_CALLS = {
    "i386:x86-64": ("orig_rax", (202, 219), ("rdi", "rsi", "rdx", "r10")),
    "aarch64": ("x8", (98, 128), ("x0", "x1", "x2", "x3")),
}
FUTEX_COMMAND, FUTEX_WAIT, FUTEX_LOCK_PI, FUTEX_WAIT_BITSET = 127, 0, 6, 9
MAX_FRAMES_SEARCHED = 16


class Lock(NamedTuple):
    kind: Kind
    address: int
    name: str


def futex_wait(frame: gdb.Frame) -> tuple[int, int] | None:
    """The futex's address and the value expected there, if the newest frame is waiting on one."""
    architecture = frame.architecture()
    convention = SYSTEM_CALLS.get(architecture.name().replace(":intel", ""))
    if convention is None:
        return None
    number_register, numbers, registers = convention
    if int(frame.read_register(number_register)) not in numbers:
        return None
    # x8 keeps its value after the call. A thread that is stopped in a wait is at the `svc` again.
    if number_register == "x8" and "svc" not in architecture.disassemble(frame.pc())[0]["asm"]:
        return None
    address, command, expected, timeout = (int(frame.read_register(it)) for it in registers)
    command, expected = command & FUTEX_COMMAND, expected & 0xFFFFFFFF
    is_nap = command == FUTEX_WAIT and expected == 0 and timeout != 0
    is_wait = command in (FUTEX_WAIT, FUTEX_LOCK_PI, FUTEX_WAIT_BITSET) and not is_nap
    return (address, expected) if is_wait else None


def lock_in(declared: gdb.Type, address: int, name: str, futex: int) -> Lock | None:
    """The lock around `futex`, if that is this object or one of its members or elements.

    It goes by types alone, since gdb warns when it cannot find a C++ value's dynamic type.
    """
    type_ = declared.strip_typedefs()
    if not 0 <= futex - address < type_.sizeof:
        return None
    kind = kind_of_type(declared)
    if kind is not None:
        return Lock(kind, address, name)
    if type_.code == gdb.TYPE_CODE_ARRAY:
        index, rest = divmod(futex - address, type_.target().sizeof)
        array = f"({name})" if name.startswith("*") else name
        return lock_in(type_.target(), futex - rest, f"{array}[{index}]", futex)
    if type_.code not in (gdb.TYPE_CODE_STRUCT, gdb.TYPE_CODE_UNION):
        return None
    prefix = f"{name[1:]}->" if name.startswith("*") else f"{name}."
    for field in type_.fields():
        # A static member or a virtual base has no position.
        position = getattr(field, "bitpos", None)
        if position is not None and field.type is not None:
            path = name if field.is_base_class or not field.name else prefix + field.name
            if lock := lock_in(field.type, address + position // 8, path, futex):
                return lock
    return None


def symbol_at(address: int) -> tuple[str, int] | None:
    """The global or static variable around `address`, and the offset into it."""
    text = gdb.execute(f"info symbol {address}", to_string=True)
    found = re.match(r"(.+?)(?: \+ (\d+))? in section ", text)
    return (found[1], int(found[2] or 0)) if found else None


def candidates(futex: int, newest: gdb.Frame) -> Iterator[tuple[gdb.Symbol, gdb.Frame]]:
    """The variables that might lead to the lock: a global at that address, and then the locals."""
    name, _ = symbol_at(futex) or ("", 0)
    if name:
        # Several files may each have a static variable by that name.
        for symbol in [gdb.lookup_global_symbol(name), *gdb.lookup_static_symbols(name)]:
            if symbol is not None:
                yield symbol, newest
    frames = [newest]
    while len(frames) < MAX_FRAMES_SEARCHED and (older := frames[-1].older()) is not None:
        frames.append(older)
    # Oldest first, since a wrapper's `this` or `mutex` says less than its caller's name for it.
    for frame in reversed(frames):
        try:
            block: gdb.Block | None = frame.block()
        except RuntimeError:  # The frame has no debug information.
            continue
        while block is not None and not block.is_static:
            yield from ((it, frame) for it in block if it.is_variable or it.is_argument)
            block = None if block.function else block.superblock


def lock_by_type(futex: int, newest: gdb.Frame) -> Lock | None:
    for symbol, frame in candidates(futex, newest):
        try:
            value, name = symbol.value(frame), symbol.print_name
            is_pointer = value.type.strip_typedefs().code == gdb.TYPE_CODE_PTR
            # A reference's address is that of its object.
            pointer = value if is_pointer else value.address
            if pointer is None:
                continue
            target = pointer.type.strip_typedefs().target()
            lock = lock_in(target, int(pointer), "*" * is_pointer + name, futex)
        except gdb.error:  # It is optimised out.
            continue
        if lock is not None:
            return lock
    return None


def lock_by_bytes(futex: int, expected: int) -> Lock:
    """For a program without debug information. What is not recognised is just a futex."""

    def is_cond(tag: int) -> bool:
        return tag & ~COND_MONOTONIC == COND_TAG

    def is_mutex(owner: int, users: int, kind: int) -> bool:
        is_held = owner != 0 and 0 < users < 1 << 16
        return is_held and expected in (CONTENDED, COVERED) and kind & ~MUTEX_KIND_BITS == 0

    def is_written(state: int, writer: int) -> bool:
        marks = WRITTEN | RLOCK_WRITER
        return state & marks == marks and find_thread(writer) is not None

    shapes: list[tuple[Kind, tuple[int, ...], str, Callable[..., bool]]] = [
        (COND, (8, 16), "Q", is_cond),
        (RWLOCK, (0, 4), "Q16xI", is_written),
        (MUTEX, (0,), "8xIII", is_mutex),
    ]
    kind, address = FUTEX, futex
    for shape, offsets, layout, fits in shapes:
        for start in (futex - offset for offset in offsets):
            try:
                if kind is FUTEX and start % 8 == 0 and fits(*read(start, layout)):
                    kind, address = shape, start
            except gdb.MemoryError:
                continue
    name, offset = symbol_at(address) or ("", 0)
    return Lock(kind, address, f"{name}+{offset}" if offset else name)


def describe_wait(newest: gdb.Frame) -> str | None:
    wait = futex_wait(newest)
    if wait is None:
        return None
    kind, address, name = lock_by_type(wait[0], newest) or lock_by_bytes(*wait)
    words = ["waiting for", kind.noun, name, f"at {address:#x}"]
    return ", ".join(filter(None, [" ".join(filter(None, words)), kind.state(address)]))


# The hooks into gdb.


class State:
    def __init__(self, text: str) -> None:
        self.text = text

    def to_string(self) -> str:
        return self.text


class Printer:
    name, enabled = "rlock", True

    def __call__(self, value: gdb.Value) -> State | None:
        kind = kind_of_type(value.type)
        if kind is None or value.address is None:
            return None
        try:
            state = kind.state(int(value.address))
        except gdb.MemoryError:
            return None
        return State(state) if state else None


class NewestFrame(FrameDecorator):
    def function(self) -> Any:
        frame = self.inferior_frame()
        try:
            wait = describe_wait(frame)
        except gdb.error:  # A core may lack the register or the memory.
            wait = None
        return f"{frame.name() or '??'} [{wait}]" if wait else super().function()


class FrameFilter:
    name, enabled, priority = "rlock", True, 100

    def filter(self, iterator: Iterator[Any]) -> Iterator[Any]:
        return (NewestFrame(it) if it.inferior_frame().newer() is None else it for it in iterator)


def has_rlock(objfiles: Iterable[gdb.Objfile]) -> bool:
    if any("/librlock" in (objfile.filename or "") for objfile in objfiles):
        return True
    # A static link. gdb.execute would break the `run` that is loading the file.
    try:
        gdb.parse_and_eval("&rlock_thread_id_offset")
    except gdb.error:
        return False
    return True


def attach(_event: object = None) -> None:
    """Adds the hooks once the program has rlock in it. Any other program is left as it is."""
    objfiles = gdb.objfiles()
    if not objfiles or "rlock" in objfiles[0].frame_filters or not has_rlock(objfiles):
        return
    # gdb asks each file's printers in turn, so the program's come before those of libc.
    objfiles[0].pretty_printers.insert(0, Printer())
    objfiles[0].frame_filters["rlock"] = FrameFilter()


gdb.events.new_objfile.connect(attach)
attach()
