"""Models of the atomics, of sleeping and waking, and of the critical section."""

import functools
import inspect
import operator
import os
import re
import threading
import time
from typing import Any

from ..._rlock import AtomicArray, AtomicInt, AtomicRef, AtomicValue
from .. import _calls
from . import prelude
from .containers import SCALARS, check_inert
from .cpu import Cpu, models, refuse, same
from .drift import Inexact, Large
from .prelude import NULL
from .state import VALUE, Sleeper, Write

_ARITHMETIC = {
    "add": operator.add,
    "fetch_add": operator.add,
    "fetch_sub": operator.sub,
    "fetch_or": operator.or_,
    "fetch_and": operator.and_,
    "fetch_xor": operator.xor,
}
_LOADS = ("load", "__int__", "__bool__")
_STORES = ("store", "swap", "compare_and_swap", "compare_exchange", *_ARITHMETIC)
_UNCHANGING = ("__eq__", "__ne__", "__lt__", "__le__", "__gt__", "__ge__", "__len__")
_signature = functools.cache(inspect.signature)


def call_method(cpu: Cpu, method: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """The real method runs on a scratch atomic, so its results and errors are the real ones."""
    kind, name = method.__objclass__, method.__name__
    if name == "__init__" and not cpu.is_shared(args[0]):
        first = kind(*args[1:], **keywords).load()
        first = next((arg for arg in (*args, *keywords.values()) if type(arg) is Large), first)
        return cpu.write(Write(args[0], VALUE, None, (first,)))
    if name in _UNCHANGING:
        return method(*args)
    if name not in _LOADS and name not in _STORES:
        raise refuse(f"{kind.__name__}.{name}()")
    if keywords:
        args = _signature(method).bind(*args, **keywords).args
    word, *operands = args
    if not isinstance(word, kind):
        raise TypeError(f"{name}() needs an {kind.__name__}")
    if kind not in (AtomicRef, AtomicValue):
        check_inert(*operands)
    field = _element(cpu, word, operands.pop(0)) if kind is AtomicArray else VALUE
    is_load = name in _LOADS
    if cpu.touch(word) and not is_load:
        cpu.fence()
    old = cpu.peek(word, field) if name == "store" else _load(cpu, word, field)
    if name == "load" and not operands:
        return old
    if kind is not AtomicInt and Large in map(type, (old, *operands)):
        raise Inexact
    if kind is AtomicValue and name.startswith("compare"):
        check_inert(old, *operands[:1])
    scratch, index = (_scratch_array(word, old), [0]) if kind is AtomicArray else (kind(old), [])
    result = method(scratch, *index, *operands)
    new = scratch.load(*index)
    if is_load:
        return cpu.compute(int, old) if name == "__int__" else result
    if name.startswith("compare"):
        expected = operands[0]
        equal = old is expected or (
            kind is not AtomicRef and cpu.compute(operator.eq, old, expected)
        )
        if kind is AtomicRef and not equal and type(old) in SCALARS and same(old, expected):
            raise refuse("an AtomicRef's comparison of equal numbers or strings: use AtomicValue")
        if not equal:
            return old if name == "compare_exchange" else result
    # The scratch atomic has dropped the tags of Large numbers.
    if name in _ARITHMETIC:
        exact = cpu.compute(_ARITHMETIC[name], old, *(operands or [1]))
        new = exact if kind is AtomicInt and type(exact) is Large and exact == new else new
    elif type(operands[-1]) is Large:
        new = operands[-1]
    if kind is AtomicRef and isinstance(new, tuple) and id(new) not in cpu.state.heap:
        # Equal tuples now differ, so the state's key must tell which is which.
        cpu.new(new)
    _store(cpu, word, field, new)
    return result if name in ("store", "compare_and_swap") else new if name == "add" else old


def _load(cpu: Cpu, word: object, field: Any = VALUE) -> Any:
    if (value := cpu.read(word, field)) is NULL:
        raise RuntimeError(f"{type(word).__name__}.__init__() was not called")
    return value


def _store(cpu: Cpu, word: object, field: Any, value: object) -> None:
    cpu.write(Write(word, field, None, (value,)), atomic=True)
    for index, thread in enumerate(cpu.state.threads):
        if thread.link is word:
            cpu.update(index, link=None)


def _element(cpu: Cpu, array: AtomicArray, index: Any) -> int:
    cpu.rules.array = array if cpu.rules.array is None else cpu.rules.array
    if cpu.rules.array is not array:
        raise refuse("a second AtomicArray, whose buffer might overlap the first one's")
    AtomicArray.load(array, index)
    position: int = cpu.compute(operator.index, index)
    return position % len(array)


def _scratch_array(array: AtomicArray, value: int) -> AtomicArray:
    unsigned, bits = re.findall(r" x (u?)int(\d+)", AtomicArray.__repr__(array))[-1]
    code = {"8": "b", "16": "h", "32": "i", "64": "q"}[bits]
    scratch = AtomicArray(bytearray(8), code.upper() if unsigned else code)
    scratch.store(0, value)
    return scratch


def _checked(value: Any) -> Any:
    """The argument as an AtomicInt takes it."""
    check_inert(value)
    return value if type(value) is Large else AtomicInt(value).load()


@models(AtomicInt.load_linked)
def _load_linked(cpu: Cpu, word: AtomicInt) -> Any:
    value = _load(cpu, word)
    cpu.update(cpu.index, link=word)
    return value


@models(AtomicInt.store_conditional)
def _store_conditional(cpu: Cpu, word: AtomicInt, value: Any) -> bool:
    value = _checked(value)
    cpu.fence()
    linked = cpu.state.threads[cpu.index].link is word
    cpu.update(cpu.index, link=None)
    if linked:
        _store(cpu, word, VALUE, value)
    else:
        cpu.log.note("fails to store to {}", word)
    return linked


def _sleep(cpu: Cpu, word: object, timed: bool) -> None:
    cpu.state.sleepers += (Sleeper(cpu.index, word, timed),)
    cpu.stopped = True
    cpu.log.note("parks" if word is None else "sleeps on {}", word)


def _rouse(cpu: Cpu, index: int) -> None:
    cpu.state.sleepers = tuple(each for each in cpu.state.sleepers if each.thread != index)


@models(AtomicInt.wait)
def _wait(cpu: Cpu, word: AtomicInt, expected: Any, timeout: Any = None) -> bool:
    expected = _checked(expected)
    if not isinstance(timeout, int | float | None):
        raise TypeError("timeout must be a number or None")
    cpu.fence()
    if cpu.compute(operator.eq, _load(cpu, word), expected):
        _sleep(cpu, word, timeout is not None)
    else:
        cpu.log.note("does not sleep")
    return True


def time_out(cpu: Cpu) -> None:
    """The step of a thread in a timed wait. The lab has no clock, so it can come at any moment."""
    cpu.access()
    cpu.spent = True
    cpu.log.note("times out")
    _rouse(cpu, cpu.index)
    cpu.frames[-1].stack[-1] = False


@models(AtomicInt.wake)
def _wake(cpu: Cpu, word: AtomicInt, count: Any = 1) -> int:
    """Wakes those that have slept longest, as the real AtomicInt does."""
    if (count := cpu.compute(int, _checked(count))) < 0:
        raise ValueError("count must not be negative")
    cpu.fence()
    woken = [each.thread for each in cpu.state.sleepers if each.word is word][:count]
    for index in woken:
        _rouse(cpu, index)
        cpu.log.note(f"wakes thread {index}")
    if not woken:
        cpu.log.note("wakes nobody")
    return len(woken)


@models(AtomicInt.wake_all)
def _wake_all(cpu: Cpu, word: AtomicInt) -> Any:
    return _wake(cpu, word, len(cpu.state.threads))


@models(_calls.setpark)
def _setpark(cpu: Cpu) -> None:
    cpu.fence()
    if cpu.state.threads[cpu.index].parking == "no":
        cpu.update(cpu.index, parking="announced")
    cpu.log.note("is about to park")


@models(_calls.park)
def _park(cpu: Cpu) -> None:
    cpu.fence()
    if cpu.state.threads[cpu.index].parking == "unparked":
        cpu.log.note("was unparked already")
    else:
        _sleep(cpu, None, False)
    cpu.update(cpu.index, parking="no")


@models(_calls.unpark)
def _unpark(cpu: Cpu, index: Any) -> None:
    if type(index) is not int or not 0 <= index < len(cpu.state.threads):
        raise ValueError("unpark() takes the index of a thread, from thread_index()")
    cpu.fence()
    if Sleeper(index, None, False) in [each for each in cpu.state.sleepers if each.word is None]:
        _rouse(cpu, index)
        cpu.log.note(f"wakes thread {index}")
    elif cpu.state.threads[index].parking != "no":
        cpu.update(index, parking="unparked")
        cpu.log.note(f"unparks thread {index}, which is about to park")
    else:
        cpu.log.note(f"unparks thread {index}, which is not parked: the wake-up is lost")


@models(_calls.thread_index)
def _thread_index(cpu: Cpu) -> int:
    return cpu.index


@models(threading.get_ident, threading.get_native_id)
def _get_ident(cpu: Cpu) -> int:
    return cpu.index + 1


@models(_calls.fence)
def _fence(cpu: Cpu) -> None:
    if cpu.rules.tso:
        cpu.fence()
        cpu.log.note("fence")


@models(_calls.yield_, os.sched_yield, time.sleep)
def _yield(cpu: Cpu, seconds: float = 0) -> None:
    """Any thread may be delayed for any time already, so a sleep is only a yield."""
    cpu.access()
    cpu.log.yielded()


@models(prelude.enter)
def _enter(cpu: Cpu) -> None:
    # The step ends here even if acquire() touched nothing, so that others can enter meanwhile.
    cpu.accessed = True
    cpu.update(cpu.index, phase="holding")
    cpu.log.note("acquires the lock")


@models(prelude.leave)
def _leave(cpu: Cpu) -> None:
    cpu.access()
    cpu.update(cpu.index, phase="releasing")
    cpu.log.note("runs its critical section")


@models(prelude.released)
def _released(cpu: Cpu) -> None:
    cpu.update(cpu.index, phase="acquiring")
