"""The atomics."""

import array
import ctypes
import gc
import mmap
import multiprocessing
import operator
import random
import sys
import weakref
from functools import partial
from multiprocessing.shared_memory import SharedMemory

import numpy as np
import pytest
import rlock
from support import Task, together

every_int = pytest.mark.parametrize("cls", [rlock.AtomicInt, rlock.shared.AtomicInt])

FETCHES = {
    "fetch_add": operator.add,
    "fetch_sub": operator.sub,
    "fetch_or": operator.or_,
    "fetch_and": operator.and_,
    "fetch_xor": operator.xor,
}


@every_int
@pytest.mark.parametrize("number", [int, np.int64])
def test_an_integer_follows_a_wrapping_model(cls, number):
    dice, atomic, model = random.Random(1), cls(), 0
    for _ in range(2000):
        value = dice.choice([0, 1, -1, 2**63 - 1, -(2**63), dice.randrange(-(2**63), 2**63)])
        match dice.randrange(8):
            case 0:
                model = (model + value + 2**63) % 2**64 - 2**63
                assert atomic.add(number(value)) == model
            case 1:
                assert atomic.swap(number(value)) == model
                model = value
            case 2:
                assert atomic.store(number(value)) is None
                model = value
            case 3:
                assert atomic.compare_and_swap(number(value), 7) == (value == model)
                model = 7 if value == model else model
            case 4:
                assert atomic.compare_and_swap(expected=model, desired=value)
                model = value
            case 5:
                assert atomic.compare_exchange(number(value), 7) == model
                model = 7 if value == model else model
            case _:
                name = dice.choice(list(FETCHES))
                assert getattr(atomic, name)(number(value)) == model
                model = (FETCHES[name](model, value) + 2**63) % 2**64 - 2**63
        assert (atomic.load(), int(atomic), bool(atomic)) == (model, model, bool(model))


@every_int
@pytest.mark.parametrize(
    ("value", "error"),
    [(2**63, OverflowError), (-(2**63) - 1, OverflowError), (1.0, TypeError), (None, TypeError)],
)
def test_a_bad_integer_changes_nothing(cls, value, error):
    atomic = cls(5)
    for call in (
        cls,
        atomic.add,
        atomic.store,
        atomic.swap,
        partial(atomic.compare_and_swap, 5),
        partial(atomic.compare_exchange, 5),
        *(getattr(atomic, name) for name in FETCHES),
    ):
        with pytest.raises(error):
            call(value)
    assert atomic.load() == 5


def test_a_flag_takes_only_booleans():
    flag = rlock.AtomicBool()
    assert (bool(flag), flag.swap(True), flag.load()) == (False, False, True)
    assert not flag.compare_and_swap(False, False)
    assert flag.compare_and_swap(True, False)
    for call in (flag.store, flag.swap, rlock.AtomicBool):
        with pytest.raises(TypeError):
            call(1)
    assert not flag
    flag.store(True)
    assert flag
    assert [flag.compare_exchange(was, False) for was in (False, True, True)] == [True, True, False]


# How to make each atomic, and a value that it could be mistaken for.
ATOMICS = {
    "AtomicInt": (lambda: rlock.AtomicInt(3), 3),
    "shared.AtomicInt": (lambda: rlock.shared.AtomicInt(3), 3.0),
    "AtomicBool": (lambda: rlock.AtomicBool(True), True),
    "AtomicValue": (lambda: rlock.AtomicValue("a"), "a"),
    "AtomicRef": (rlock.AtomicRef, None),
    "AtomicArray": (lambda: rlock.AtomicArray(bytearray(8)), [0]),
}


@pytest.mark.parametrize("kind", ATOMICS)
def test_an_atomic_is_never_taken_for_its_value(kind):
    make, value = ATOMICS[kind]
    atomic = make()
    for other in (value, *(make() for make, _ in ATOMICS.values())):
        for compare in (operator.eq, operator.ne, operator.lt, operator.ge):
            for pair in [(atomic, other), (other, atomic)]:
                with pytest.raises(TypeError, match=r"load\(\)"):
                    compare(*pair)
    with pytest.raises(TypeError):
        operator.index(atomic)


@pytest.mark.parametrize("kind", ATOMICS)
def test_an_atomic_is_a_key_by_its_identity(kind):
    atomics = [ATOMICS[kind][0]() for _ in range(100)]
    for mapping in (dict, weakref.WeakKeyDictionary):
        places = mapping({atomic: place for place, atomic in enumerate(atomics)})
        assert [places[atomic] for atomic in atomics] == list(range(100))
    assert atomics[0] == atomics[0] and not atomics[0] != atomics[0]


def test_a_number_is_plainly_unequal_to_what_it_could_never_hold():
    for atomic in (rlock.AtomicInt(), rlock.AtomicBool()):
        assert atomic not in (None, "0", [0])


@pytest.mark.parametrize("cls", [rlock.AtomicValue, rlock.AtomicRef])
def test_an_atomic_that_holds_an_object_has_no_truth(cls):
    with pytest.raises(TypeError, match=r"load\(\)"):
        bool(cls())


def test_a_reference_holds_anything_and_compares_by_identity():
    first, twin = [1], [1]
    before = sys.getrefcount(first)
    reference = rlock.AtomicRef[list | None]()
    assert reference.load() is None
    assert reference.compare_exchange(None, first) is None
    assert reference.compare_exchange(twin, None) is first
    assert not reference.compare_and_swap(twin, None)
    assert not reference.compare_and_swap(None, twin)
    assert reference.compare_and_swap(first, None)
    assert reference.swap("text") is None
    assert reference.store(first) is None
    assert reference.swap(None) is rlock.AtomicRef(first).load() is first
    assert sys.getrefcount(first) == before


def test_a_finaliser_may_use_the_reference_that_dropped_it():
    class Meddler:
        def __del__(self):
            seen.append(reference.swap("last"))

    seen, reference = [], rlock.AtomicRef(Meddler())
    reference.store(1)
    reference.store(Meddler())
    assert reference.compare_and_swap(reference.load(), 2)
    assert (seen, reference.load()) == ([1, 2], "last")


def test_a_stack_on_a_reference_loses_no_node(eager_switches):
    top, numbers = rlock.AtomicRef(), rlock.AtomicInt()

    def push_and_pop():
        for _ in range(1000):
            number = numbers.fetch_add()
            while not top.compare_and_swap(below := top.load(), (number, below)):
                pass
        popped = []
        while len(popped) < 1000:
            node = top.load()
            if top.compare_exchange(node, node[1]) is node:
                popped.append(node[0])
        return popped

    assert sorted(sum(together(4, push_and_pop), [])) == list(range(4000))
    assert top.load() is None


def test_the_first_store_fixes_a_values_type():
    value = rlock.AtomicValue[str]()
    assert value.load() is None
    assert not value.compare_and_swap("a", "b")
    assert value.compare_and_swap(None, "a")
    for bad in (None, 1, b"a"):
        for call in (value.store, value.swap, lambda new: value.compare_and_swap("a", new)):
            with pytest.raises(TypeError, match="AtomicValue"):
                call(bad)
    assert (value.swap("b"), value.load()) == ("a", "b")
    assert [value.compare_exchange(was, "c") for was in (None, "b", "b")] == ["b", "b", "c"]


def test_a_value_compares_by_equality_and_loses_no_update(eager_switches):
    class Number:
        def __init__(self, n):
            self.n = n

        def __eq__(self, other):
            return int(str(self.n)) == other.n

    value = rlock.AtomicValue(Number(0))

    def work():
        for _ in range(3000):
            while not value.compare_and_swap(Number(n := value.load().n), Number(n + 1)):
                pass

    together(4, work)
    assert value.load().n == 12000


def test_comparisons_and_finalisers_may_use_the_value():
    class Meddler:
        def __eq__(self, other):
            value.store(last)
            return self is not last

        def __del__(self):
            seen.append(value.load() is last)

    seen, last = [], Meddler()
    value = rlock.AtomicValue(Meddler())
    assert not value.compare_and_swap(0, last)
    assert seen == [True]
    del Meddler.__del__


def test_a_value_keeps_one_reference():
    first, second = [1], [2]
    before = sys.getrefcount(first), sys.getrefcount(second)
    value = rlock.AtomicValue(first)
    value.store(second), value.swap(first), value.compare_and_swap(first, second), value.load()
    assert (sys.getrefcount(first), sys.getrefcount(second) - 1) == before


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_an_array_element_wraps_and_spares_its_neighbours(dtype):
    numbers, limits = np.zeros(3, dtype), np.iinfo(dtype)
    atomic = rlock.AtomicArray(numbers)
    atomic.store(1, limits.max)
    assert atomic.add(1) == limits.min
    assert atomic.add(1, -1) == atomic.add(index=1, delta=0) == limits.max
    assert not atomic.compare_and_swap(1, 0, 5)
    assert atomic.compare_and_swap(-2, limits.max, 5)
    assert [atomic.compare_exchange(1, was, 6) for was in (0, 5, 5)] == [5, 5, 6]
    assert [atomic.fetch_or(1, 3), atomic.fetch_and(1, ~2), atomic.fetch_xor(1, 6)] == [6, 7, 5]
    assert [atomic.fetch_add(1), atomic.fetch_sub(1, 5), atomic.fetch_sub(1)][:2] == [3, 4]
    assert atomic.swap(1, 9) == (-2 if limits.min else limits.max - 1)
    for bad in (limits.max + 1, -limits.max - 2, 2**200):
        for call in (atomic.store, atomic.add):
            with pytest.raises(OverflowError):
                call(1, bad)
    for index in (3, -4, -(2**63)):
        with pytest.raises(IndexError):
            atomic.add(index)
    assert (len(atomic), numbers.tolist()) == (3, [0, 9, 0])


def test_typed_buffers_keep_their_type_and_raw_memory_is_int64():
    raw = bytearray(16)
    buffers = [
        (np.zeros((2, 3), "i4"), 6),
        (np.zeros(0, "i8"), 0),
        (array.array("B", [0] * 5), 5),
        ((ctypes.c_int32 * 7)(), 7),
        (memoryview(raw).cast("h"), 8),
        (raw, 2),
        (memoryview(raw)[8:], 1),
        (mmap.mmap(-1, 64), 8),
    ]
    assert [len(rlock.AtomicArray(buffer)) for buffer, _ in buffers] == [n for _, n in buffers]
    rlock.AtomicArray(raw, format="B").store(15, 255)
    assert rlock.AtomicArray(raw).load(1) == -(2**56)


@pytest.mark.parametrize("code", "bBhHiIlLqQ")
def test_a_scalar_is_an_array_of_one(code):
    value, zero_dimensions = multiprocessing.RawValue(code, 4), np.array(4, code)
    view = memoryview(array.array(code, [4])).cast("B").cast(code, [])
    for scalar in (value, zero_dimensions, view):
        atomic = rlock.AtomicArray(scalar)
        assert (len(atomic), atomic.add(0), atomic.load(-1)) == (1, 5, 5)
        with pytest.raises(IndexError):
            atomic.add(1)
    assert value.value == zero_dimensions == view[()] == 5


def test_format_applies_to_the_bytes_of_ctypes():
    for memory in (multiprocessing.RawArray("B", 16), ctypes.create_string_buffer(16)):
        assert len(rlock.AtomicArray(memory)) == 16
        rlock.AtomicArray(memory, "q").store(1, -1)
        assert bytes(memory) == bytes(8) + b"\xff" * 8


@pytest.mark.parametrize(
    ("args", "error", "cause"),
    [
        ((bytes(8),), TypeError, "read-only"),
        ((np.zeros(8, "i8")[::2],), ValueError, "strided"),
        ((np.zeros((2, 3), "i8").T,), ValueError, "contiguous"),
        ((memoryview(bytearray(17))[1:],), ValueError, "aligned"),
        ((np.zeros(17, "u1")[1:].view("i8"),), ValueError, "aligned"),
        ((np.zeros(2),), TypeError, "integers"),
        ((np.zeros(2, object),), TypeError, "integers"),
        ((np.zeros(2, bool),), TypeError, "integers"),
        ((np.zeros(2, "i4,i4"),), TypeError, "integers"),
        ((np.zeros(2, ">i4"),), ValueError, "byte order"),
        ((bytearray(12),), ValueError, "divide"),
        ((bytearray(8), "d"), TypeError, "integers"),
        ((bytearray(8), ""), TypeError, "integers"),
        ((np.zeros(2, "i8"), "i"), TypeError, "format"),
        (([1, 2],), TypeError, "list"),
        ((np.int64(1),), TypeError, "read-only"),
        ((ctypes.c_double(),), TypeError, "integers"),
        ((ctypes.c_int32.__ctype_be__(),), ValueError, "byte order"),
        ((ctypes.c_int32.from_buffer(bytearray(8), 1),), ValueError, "aligned"),
    ],
)
def test_an_unsuitable_buffer_is_refused_with_its_cause(args, error, cause):
    with pytest.raises(error, match=cause):
        rlock.AtomicArray(*args)


def test_a_buffer_cannot_be_closed_until_it_is_released():
    memory = mmap.mmap(-1, 64)
    with rlock.AtomicArray(memory) as atomic:
        with pytest.raises(BufferError):
            memory.close()
        assert atomic.add(0, 3) == 3
    memory.close()
    with pytest.raises(ValueError, match="released"):
        atomic.add(0, 1)
    with pytest.raises(ValueError, match="closed"):
        rlock.AtomicArray(memory)


def test_shared_memory_outlasts_a_close_while_in_use():
    block = SharedMemory(create=True, size=16)
    block.unlink()
    atomic = rlock.AtomicArray(block.buf)
    with pytest.raises(BufferError):
        block.close()
    assert atomic.add(1, 2**40) == 2**40
    del atomic
    block.close()


def test_an_array_keeps_its_buffer_alive():
    atomic = rlock.AtomicArray(np.arange(1 << 20))
    gc.collect()
    assert atomic.load(-1) == (1 << 20) - 1


def test_a_release_during_an_operation_is_an_error(eager_switches):
    memory = mmap.mmap(-1, 64)
    atomic = rlock.AtomicArray(memory)
    adder = Task(lambda: [atomic.add(0) for _ in iter(int, 1)])

    class Closing:
        def __index__(self):
            atomic.release()
            memory.close()
            return 1

    for call in (lambda: atomic.store(0, Closing()), adder.result):
        with pytest.raises(ValueError, match="released"):
            call()
