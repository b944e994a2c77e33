"""Daemon threads that are running Python code beneath our frames when the interpreter exits."""

import pytest
from support import run_python

SOURCE = """
    import sys, threading, time, weakref
    import rlock

    def dawdle(*_):
        while True:
            time.sleep(0.001)

    class Slow:
        __del__ = __bool__ = dawdle

    class Lingerer:
        # Keeps the interpreter finalising while that thread wakes up.
        def __del__(self, sleep=time.sleep):
            sleep(0.05)

    def weak_reference_callback():
        lock = rlock.RLock()
        reference = weakref.ref(lock, dawdle)
        del lock

    def destructor_of_a_replaced_value():
        value = rlock.AtomicValue(Slow())
        value.store(Slow())

    def truth_of_a_predicates_result():
        rlock.Condition().wait_for(Slow)

    threading.Thread(target=globals()[sys.argv[1]], daemon=True).start()
    sys.lingerer = Lingerer()
    time.sleep(0.05)
"""


@pytest.mark.parametrize(
    "place",
    ["weak_reference_callback", "destructor_of_a_replaced_value", "truth_of_a_predicates_result"],
)
def test_the_exit_is_clean(place):
    done = run_python(SOURCE, place)
    assert (done.returncode, done.stderr) == (0, "")
