"""Shared objects between processes that have one /dev/shm, but not the same process ids."""

import errno
import pickle
import subprocess
import sys
import textwrap
from contextlib import contextmanager

import pytest
from rlock import shared
from support import TIMEOUT

UNSHARE = ["unshare", "--user", "--map-current-user", "--keep-caps"]
CONTAINER = [*UNSHARE, "--pid", "--fork", "--kill-child", "--mount"]


@pytest.fixture(scope="module", autouse=True)
def needs_namespaces():
    try:
        subprocess.run([*CONTAINER, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("`unshare` is missing, or may not make a pid namespace")


@contextmanager
def container(source, name, wrapper=CONTAINER):
    """Runs a program as process 1, and gives its first line. It ends when the block does."""
    source = f"import sys; from rlock import shared; name = sys.argv[1]\n{textwrap.dedent(source)}"
    command = [*wrapper, sys.executable, "-uc", f"{source}\nsys.stdin.read()", name]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            yield process.stdout.readline().strip()
            process.stdin.close()
            assert process.wait(TIMEOUT) == 0
        finally:
            process.kill()


TAKE = """
    try:
        lock = shared.Lock(name)
        print(lock.acquire(False), lock.owner_died)
    except OSError as error:
        print(error.errno)
"""
REFUSED = str(errno.EBUSY)


def test_a_second_namespace_is_refused_while_the_first_has_the_lock_open(name):
    with container(TAKE, name) as first:
        with container(TAKE, name) as second:
            assert (first, second) == ("True False", REFUSED)
        with pytest.raises(OSError, match="another pid namespace"):
            shared.Lock(name)


def test_a_restarted_container_takes_over(name):
    for expected in ["True False", "True True"]:
        with container(TAKE, name) as outcome:
            assert outcome == expected
    lock = shared.Lock(name)
    with lock:
        assert lock.owner_died
    with container(TAKE, name) as outcome:
        assert outcome == REFUSED
    del lock
    with container(TAKE, name) as outcome:
        assert outcome == "True False"


def test_a_pickle_is_refused_too():
    source = """
        import pickle
        try:
            pickle.loads(bytes.fromhex(name))
        except OSError as error:
            print(error.errno)
    """
    with container(source, pickle.dumps(shared.Lock()).hex()) as outcome:
        assert outcome == REFUSED


def test_an_integer_is_shared_between_namespaces(name):
    number = shared.AtomicInt(5, name)
    with container("print(shared.AtomicInt(0, name).add())", name) as outcome:
        assert (outcome, number.load()) == ("6", 6)


def test_a_lock_inherited_into_another_namespace_is_refused(name):
    # Parent and child are both process 1.
    source = """
        import ctypes, os
        CLONE_NEWPID = 0x20000000
        lock = shared.Lock(name)
        lock.acquire()
        assert ctypes.CDLL(None).unshare(CLONE_NEWPID) == 0
        if os.fork() == 0:
            for call in (lock.acquire, lambda: lock.acquire(False), lock.release):
                try:
                    call()
                    os._exit(1)
                except RuntimeError:
                    pass
            os._exit(0 if lock.locked() and shared.Lock().acquire() else 1)
        print(os.wait()[1], lock.locked(), lock.release())
    """
    with container(source, name) as outcome:
        assert outcome == "0 True None"


def test_without_proc_the_namespace_is_still_known_or_the_lock_refused(name):
    hide_proc = ["sh", "-c", 'mount -t tmpfs none /proc && exec "$@"', "-"]
    lock = shared.Lock(name)
    with container(TAKE, name, [*CONTAINER, *hide_proc]) as stranger:
        with container(TAKE, name, [*UNSHARE, "--mount", *hide_proc]) as neighbour:
            # An error without a number, on kernels that cannot tell.
            assert (stranger, neighbour) in [(REFUSED, "True False"), ("None", "None")]
    assert not lock.locked()
