"""The garbage collector may start at any allocation, also in the middle of making an object."""

import pytest
from support import output_of

PROGRAM = """
import contextlib, gc, inspect, sys, rlock

classes = [getattr(module, name) for module in (rlock, rlock.shared) for name in module.__all__]
classes = [it for it in classes if inspect.isclass(it) and not issubclass(it, Exception)]
classes += [type("Child", (it,), slots) for it in classes for slots in ({}, {"__slots__": ["x"]})]
ARGUMENTS = {rlock.AtomicArray: [bytearray(8)], rlock.Barrier: [1], rlock.AtomicValue: [[]]}
# With this value, `wait(0)` returns at once.
ARGUMENTS |= {rlock.AtomicInt: [1], rlock.shared.AtomicInt: [1]}
CALLS = [("acquire",), ("wait", 0), ("notify_all",), ("release",), ("read",), ("swap", [])]
ballast, collections = [], 0

def collect_again(phase, details):
    # Keeps the count of allocations above the threshold, and the interpreter's free lists empty.
    global collections
    ballast.clear()
    if phase == "stop":
        ballast.extend([({}, [], details) for _ in range(200)])
        collections += 1

def use(cls):
    thing = cls(*next((ARGUMENTS[it] for it in cls.__mro__ if it in ARGUMENTS), []))
    repr(thing)
    for method, *arguments in CALLS:
        with contextlib.suppress(AttributeError, TypeError, RuntimeError):
            getattr(thing, method)(*arguments)
    garbage = [thing]
    garbage.append(garbage)

with getattr(rlock, sys.argv[1])(quiet=True) if sys.argv[1] else contextlib.nullcontext():
    gc.freeze()
    gc.callbacks.append(collect_again)
    gc.set_threshold(1)
    gc.collect()
    for cls in classes:
        use(cls)
    gc.callbacks.clear()
print(collections)
"""


@pytest.mark.parametrize("recording", ["", "profile", "check"])
def test_every_class_bears_a_collection_at_each_allocation(recording):
    assert int(output_of(PROGRAM, recording)) > 0
