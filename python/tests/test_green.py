"""gevent and eventlet, whose patch may come before or after the import."""

import re
from importlib.util import find_spec
from pathlib import Path

import pytest
from support import output_of, run_python

HERE = Path(__file__).parent
CASES = re.findall(r"^def (case_\w+)", (HERE / "green_cases.py").read_text(), re.MULTILINE)
PATCHES = {
    "gevent": "from gevent import monkey; monkey.patch_all()",
    "eventlet": "import eventlet; eventlet.monkey_patch()",
}
ORDERS = ["patch first", "import first"]

SOURCE = """
    import sys, warnings
    warnings.simplefilter("ignore")
    patch, order = sys.argv[1:]
    if order == "patch first":
        exec(patch)
    import rlock
    held_since_before_the_patch = [rlock.RLock(), rlock.Condition(), rlock.shared.Lock()]
    for lock in held_since_before_the_patch:
        lock.acquire()
    if order == "import first":
        exec(patch)
    import green_cases
    green_cases.main()
"""


@pytest.fixture(params=PATCHES)
def library(request):
    if not find_spec(request.param):
        pytest.skip(f"{request.param} is not installed")
    return request.param


@pytest.mark.parametrize("order", ORDERS)
def test_every_case_passes_under_the_patch(library, order):
    done = run_python(SOURCE, PATCHES[library], order)
    assert (done.stdout.split(), done.returncode) == (CASES, 0), done.stderr


def test_the_exit_is_clean_with_greenlets_waiting(library):
    source = f"""
        import warnings; warnings.simplefilter("ignore")
        {PATCHES[library]}
        import posix, sys, time, rlock, {library}
        from waits import WAITS

        class Lingerer:
            def __del__(self, lock=rlock.RLock(), event=rlock.Event(), write=posix.write):
                with lock:
                    write(1, b"%r" % event.wait(0.01))

        for make in WAITS.values():
            {library}.spawn(make()[0])
        time.sleep(0.001)
        sys.lingerer = Lingerer()
    """
    assert output_of(source) == "False"


def test_without_the_patch_a_thread_owns_a_lock_for_all_its_greenlets_as_in_threading():
    pytest.importorskip("greenlet")
    source = """
        import greenlet, rlock, threading
        for lock in (rlock.RLock(), threading.RLock()):
            greenlet.greenlet(lock.acquire).switch()
            print(lock.acquire(False))
    """
    assert output_of(source).split() == ["True", "True"]
