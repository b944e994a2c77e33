"""Daemon threads that are running Python code beneath our frames when the interpreter exits."""

import pytest
from support import run_python

SOURCE = """
    import gc, sys, threading, time, weakref
    import rlock

    dawdlers = set()

    def dawdle(*_):
        dawdlers.add(threading.get_ident())
        while True:
            time.sleep(0.001)

    class Slow:
        __del__ = __bool__ = dawdle

    class Number:
        __bool__ = __float__ = __index__ = dawdle

    class Memory(bytearray):
        __del__ = dawdle

    class Lock(rlock.Lock):
        __del__ = dawdle

    class Foreign:
        acquire = release = __repr__ = __getattr__ = dawdle

    class Exporter:
        __buffer__ = dawdle

    class Litter:
        def __del__(self, main=threading.main_thread()):
            if threading.current_thread() is not main:
                dawdle()

    def collecting_in(call, *args):
        # Only the call makes objects that the collector counts.
        litter, kept = Litter(), []
        litter.cycle = litter
        del litter
        while True:
            try:
                kept.append(call(*args))
            except RuntimeError as error:
                kept.append(error)

    def collecting_in_an_error():
        try:
            1 / 0
        except ZeroDivisionError:
            collecting_in(rlock.Lock().release)

    class Lingerer:
        # Keeps the interpreter finalising while that thread wakes up.
        def __del__(self, sleep=time.sleep):
            sleep(0.05)

    def weak_reference_callback():
        lock = rlock.RLock()
        reference = weakref.ref(lock, dawdle)
        del lock

    gc.collect()
    for code in sys.argv[1:]:
        threading.Thread(target=exec, args=(code, globals()), daemon=True).start()
    sys.lingerer = Lingerer()
    while any(thread.ident not in dawdlers for thread in threading.enumerate()[1:]):
        time.sleep(0.001)
"""

PLACES = {
    "weak reference": ["weak_reference_callback()"],
    "replaced value": ["rlock.AtomicValue(Slow()).store(Slow())"],
    "predicate": ["rlock.Condition().wait_for(Slow)"],
    "truth": ["rlock.Lock().acquire(Number())", "rlock.Semaphore().acquire(Number())"],
    "float": [
        "rlock.Lock().acquire(timeout=Number())",
        "rlock.Semaphore().acquire(timeout=Number())",
        "rlock.Condition().acquire(timeout=Number())",
        "rlock.Condition().wait(Number())",
        "rlock.Condition().wait_for(list, Number())",
        "rlock.Event().wait(Number())",
        "rlock.WaitGroup().wait(Number())",
    ],
    "index": [
        "rlock.AtomicInt(Number())",
        "rlock.AtomicInt().compare_and_swap(0, Number())",
        "rlock.shared.AtomicInt(Number())",
        "rlock.AtomicArray(bytearray(8)).load(Number())",
        "rlock.AtomicArray(bytearray(8)).add(0, Number())",
        "rlock.BoundedSemaphore(Number())",
        "rlock.Semaphore().release(Number())",
        "rlock.Condition().notify(Number())",
        "rlock.WaitGroup().add(Number())",
    ],
    "dying holder": [
        "rlock.AtomicValue(Slow())",
        "rlock.AtomicArray(Memory(8))",
        "rlock.Condition(Lock())",
        "rlock.Event().attribute = Slow()",
    ],
    **{
        f"collection in {name}()": [f"collecting_in(rlock.{name})"]
        for name in ["Event", "Condition", "Semaphore", "AtomicValue"]
    },
    "collection in AtomicArray()": ["collecting_in(rlock.AtomicArray, bytearray(8))"],
    "collection in an error": ["collecting_in_an_error()"],
    "foreign lock": ["rlock.Condition(Foreign())"],
    "foreign repr": ["del Foreign.__getattr__; repr(rlock.Condition(Foreign()))"],
    "exporter": ["sys.version_info < (3, 12) or rlock.AtomicArray(Exporter())"],
    "released buffer": ["array = rlock.AtomicArray(Memory(8)); array.release()"],
}


@pytest.mark.parametrize("place", PLACES)
def test_the_exit_is_clean(place):
    done = run_python(SOURCE, *PLACES[place])
    assert (done.returncode, done.stderr) == (0, "")
