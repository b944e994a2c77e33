"""What reports call a lock, and which frame they take for the user's."""

import json
import os
import subprocess
import sys
import textwrap

import pytest
import rlock
from support import TIMEOUT, Task


def contend(lock):
    with lock:
        waiter = Task(lambda: lock.acquire() and lock.release())
        assert waiter.is_blocked()
    waiter.result()


def diagnose(folder, *words):
    path = os.pathsep.join([str(folder / "site-packages"), os.path.dirname(__file__)])
    command = [sys.executable, "-m", "rlock", "run", "--json", "report.json", *words]
    variables = os.environ | {"PYTHONPATH": path}
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, timeout=TIMEOUT)
    assert done.returncode in (0, 66), done.stderr.decode()
    return json.loads((folder / "report.json").read_text())


@pytest.mark.skipif(sys.version_info < (3, 11), reason="code does not know its class")
def test_a_lock_is_called_after_its_attribute():
    with rlock.profile(quiet=True) as report:

        class Cache:
            registry = rlock.Lock()

            def __init__(self, other):
                self._lock = rlock.Lock()
                other.foreign = rlock.Lock()
                self.listed = [rlock.Lock()]

        # The interpreter rewrites a call that it has run often.
        caches = [Cache(Cache) for _ in range(100)]
        for lock in caches[0]._lock, caches[-1]._lock, Cache.registry:
            contend(lock)
        for lock in Cache.foreign, caches[0].listed[0]:
            contend(lock)
    found = sorted((it.name.partition(" (")[0], it.instances) for it in report.locks)
    assert found == [
        ("Cache._lock", 2),
        ("Cache.registry", 1),
        *[("first used in __init__", 1)] * 2,
    ]


def test_a_shared_lock_is_called_by_its_name_unless_the_report_names_it():
    names = [f"accounts-{os.getpid()}", f"ledger-{os.getpid()}"]
    older, renamed = map(rlock.shared.Lock, names)
    for name in names:
        rlock.shared.unlink(name)
    with rlock.profile(quiet=True) as report:
        report.name(renamed, "mine")
        contend(older)
        contend(renamed)
    assert {it.name for it in report.locks} == {names[0], "mine"}


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_shared_lock_has_one_row_with_its_holder_in_another_process(tmp_path, method):
    name = f"ledger-{method}-{os.getpid()}"
    program = f"""
        import multiprocessing, rlock, support
        def wait(lock, is_waiting):
            task = support.Task(lambda: lock.acquire() and lock.release())
            assert task.is_blocked()
            is_waiting.release()
            task.result()
        def hold(lock, workers, is_waiting):
            with lock:
                for worker in workers:
                    worker.start()
                    is_waiting.acquire()
        if __name__ == "__main__":
            context = multiprocessing.get_context("{method}")
            lock, is_waiting = rlock.shared.Lock("{name}"), context.Semaphore(0)
            workers = [context.Process(target=wait, args=(lock, is_waiting)) for _ in range(2)]
            hold(lock, workers, is_waiting)
            [worker.join() for worker in workers]
            rlock.shared.unlink("{name}")
    """
    (tmp_path / "app.py").write_text(textwrap.dedent(program))
    locks = diagnose(tmp_path, "--profile", "app.py")["profile"]["locks"]
    [lock] = [it for it in locks if it["kind"] == "shared.Lock"]
    assert (lock["name"], lock["instances"], lock["waits"]) == (name, 1, 2)
    assert lock["holders"][0]["locked_at"][0]["function"] == "hold"


@pytest.mark.parametrize(
    ("requires", "expected"), [("Pool_Kit>=1", "serve"), ("another", "check_out")]
)
def test_an_installed_program_is_told_from_the_libraries_that_it_requires(
    tmp_path, requires, expected
):
    files = {
        "pool_kit.py": """
            import threading, time
            lock = threading.Lock()
            def check_out():
                lock.acquire()
                lock.acquire(timeout=0.01)
        """,
        "service.py": "import pool_kit\ndef serve(): pool_kit.check_out()\nserve()",
        "service-1.dist-info/METADATA": f"Name: service\nRequires-Dist: {requires}\n",
    }
    for name, text in files.items():
        path = tmp_path / "site-packages" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text))
    [lock] = diagnose(tmp_path, "--profile", "-m", "service")["profile"]["locks"]
    own = [it["function"] for it in lock["waiters"][0]["stack"] if not it["library"]]
    assert own[0] == expected


def test_an_interrupt_calls_a_cell_by_its_number(tmp_path):
    pytest.importorskip("IPython")
    program = """
        import os, signal, rlock, support
        from IPython.core.interactiveshell import InteractiveShell
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        shell = InteractiveShell.instance()
        # As a notebook's kernel does, which keeps each cell in a temporary file.
        shell.compile.get_code_name = lambda *_: "/tmp/4132506113.py"
        shell.user_ns["start"] = lambda: support.when_main_blocks(
            lambda: os.kill(os.getpid(), signal.SIGINT)
        )
        cell = "import rlock\\nwith rlock.check(): start(), rlock.Event().wait()"
        shell.run_cell(cell, store_history=True)
    """
    variables = os.environ | {"PYTHONPATH": os.path.dirname(__file__), "IPYTHONDIR": str(tmp_path)}
    command = [sys.executable, "-c", textwrap.dedent(program)]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=TIMEOUT)
    assert "blocked now" in done.stderr and "(In[1]:2)" in done.stderr
    assert "4132506113" not in done.stderr
