"""`pytest --rlock-check` and `--rlock-profile`."""

import json
import re
import sys
from pathlib import Path

import pytest
from test_run import CONTENTION, call, folder, write  # noqa: F401

ORDERS = """
    import threading
    a, b = threading.Lock(), threading.Lock()
    def test_forwards():
        with a, b:
            pass
    def test_backwards():
        with b, a:
            pass
    def test_afterwards():
        with a, threading.Lock():
            pass
"""

HANGS = """
    import threading
    def test_deadlock():
        a, b, ready = threading.Lock(), threading.Lock(), threading.Barrier(2)
        def both(first, second):
            with first:
                ready.wait()
                with second:
                    pass
        threads = [threading.Thread(target=both, args=pair) for pair in ((a, b), (b, a))]
        [thread.start() for thread in threads]
        [thread.join() for thread in threads]
    def test_join_under_a_lock():
        lock = threading.Lock()
        with lock:
            thread = threading.Thread(target=lock.acquire)
            thread.start()
            thread.join()
    def test_signal():
        lock = threading.Lock()
        lock.acquire()
        threading.Timer(0.05, lock.release).start()
        lock.acquire()
"""


def run(*arguments):
    """The result, and the names of the tests that failed."""
    done = call(sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "app.py", *arguments)
    return done, re.findall(r"^FAILED app.py::test_(\w+)", done.stdout, re.MULTILINE)


def test_without_a_flag_it_does_nothing():
    write(ORDERS, "def test_unpatched(): assert threading.Lock.__module__ == '_thread'")
    done, _ = run()
    assert done.returncode == 0 and "= rlock =" not in done.stdout


def test_the_test_that_completes_a_cycle_fails_until_that_is_accepted():
    write(ORDERS)
    done, failed = run("--rlock-check", "--rlock-write-suppressions=known")
    assert (done.returncode, failed) == (1, ["backwards"])
    assert (
        "a cycle in the order of 2 locks" in done.stdout
        and "test_forwards (app.py:5)" in done.stdout
    )
    done, _ = run("--rlock-check", "--rlock-suppress=known")
    assert done.returncode == 0 and "suppressed 1 finding" in done.stdout


def test_suppressions_are_added_to_a_file_in_utf_16():
    write(ORDERS)
    Path("known").write_text("# reviewed\n", encoding="utf-16")
    run("--rlock-check", "--rlock-suppress=known", "--rlock-write-suppressions=known")
    assert Path("known").read_text().startswith("# reviewed\ndeadlock:")


def test_suppressions_are_added_whole_or_not_at_all_and_keep_their_mode():
    known = Path("known")
    known.write_text("# reviewed\n")
    known.chmod(0o664)
    flags = ["--rlock-check", "--rlock-suppress=known", "--rlock-write-suppressions=known"]
    write(ORDERS, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (30, 30))")
    done, _ = run(*flags, "--capture=no")
    assert "File too large" in done.stderr and known.read_text() == "# reviewed\n"
    write(ORDERS)
    run(*flags, "--rlock-json=report.json")
    assert known.read_text().startswith("# reviewed\ndeadlock:")
    assert [path.stat().st_mode & 0o777 for path in (known, Path("report.json"))] == [0o664, 0o600]


def test_a_test_that_hangs_fails_and_the_rest_run():
    write(HANGS)
    # That plug-in's thread could still release a lock, so a hang would last until the time-out.
    done, failed = run("--rlock-check", "-p", "no:rerunfailures")
    assert failed == ["deadlock", "join_under_a_lock"] and "1 passed" in done.stdout
    assert "deadlock on 2 locks" in done.stdout and "2 threads wait for each other" in done.stdout


def test_a_wait_that_nobody_ends_fails_at_the_limit():
    write("import threading\ndef test_forgotten(): threading.Event().wait()")
    done, failed = run("--rlock-check", "--rlock-hang-timeout=0.5")
    assert failed == ["forgotten"] and "1 thread blocked" in done.stdout


def test_a_cycle_outside_any_test_fails_the_session():
    write(ORDERS, "test_forwards(), test_backwards()")
    done, failed = run("--rlock-check", "-k", "afterwards")
    assert (done.returncode, failed) == (1, []) and "outside any test" in done.stdout


def test_an_event_loop_that_waits_for_input_fails_at_the_limit():
    program = """
        import asyncio, socket
        def test_silent():
            async def read(ours, theirs):
                ours.setblocking(False)
                await asyncio.get_running_loop().sock_recv(ours, 1)
            asyncio.run(read(*socket.socketpair()))
    """
    write(program)
    done, failed = run("--rlock-check", "--rlock-hang-timeout=0.5")
    assert failed == ["silent"] and "has not ended" in done.stdout


def test_neither_a_rerun_nor_a_plug_in_that_forgives_hides_a_finding():
    plug_in = """
        from _pytest.runner import runtestprotocol
        def pytest_runtest_protocol(item, nextitem):
            for attempt in range(2):
                item._initrequest()
                reports = runtestprotocol(item, nextitem=nextitem, log=False)
            print(item.name, reports[1].outcome)
            return True
    """
    write(plug_in, name="conftest.py")
    write(ORDERS)
    done, failed = run("--rlock-check")
    assert (done.returncode, failed) == (1, []) and "test_backwards failed" in done.stdout


SHARED_BY_TESTS = """
    import functools, pytest, threading
    module_a, module_b = threading.Lock(), threading.Lock()
    @functools.cache
    def singleton():
        return threading.Lock()
    @pytest.fixture(scope="session")
    def lasting():
        return threading.Lock()
    @pytest.fixture
    def fresh():
        return threading.Lock()
    outer = [threading.Lock() for _ in range(3)]
"""

IN_EACH_WORKER = """
    import os
    from conftest import module_a, module_b, outer, singleton
    def test_it(lasting, fresh):
        pairs = [(module_a, module_b), *zip(outer, [singleton(), lasting, fresh])]
        for pair in pairs:
            first, second = pair if os.environ["PYTEST_XDIST_WORKER"] == "gw0" else pair[::-1]
            with first, second:
                pass
"""


def test_cycles_across_xdists_workers_are_found_on_the_locks_that_outlast_a_test():
    pytest.importorskip("xdist")
    write(SHARED_BY_TESTS, name="conftest.py")
    write(IN_EACH_WORKER)
    done, _ = run("--rlock-check", "-n2", "--dist=each", "--rlock-json=report.json")
    check = json.loads(Path("report.json").read_text())["check"]
    assert done.returncode == 1 and check["complete"], done.stdout
    assert sum(cycle["count"] for cycle in check["findings"]) == 3
    assert done.stdout.count("the check found") == 1


def test_a_crashed_worker_makes_the_check_incomplete():
    pytest.importorskip("xdist")
    write("import os\ndef test_crash(): os._exit(1)")
    done, _ = run("--rlock-check", "-n1", "--max-worker-restart=0")
    assert "incomplete:^pytest-xdist$" in done.stdout


def test_an_incomplete_check_fails_until_that_is_accepted():
    program = """
        import subprocess, sys
        def test_it():
            subprocess.run([sys.executable, "-S", "-c", "pass"])
    """
    write(program)
    done, failed = run("--rlock-check", "--rlock-write-suppressions=known")
    assert (done.returncode, failed) == (1, []) and "incomplete:^python" in done.stdout
    assert run("--rlock-check", "--rlock-suppress=known")[0].returncode == 0


def test_the_profile_is_a_summary_and_a_file():
    write(CONTENTION, "def test_it(): contend()")
    done, _ = run("--rlock-profile", "--rlock-json=report.json")
    assert done.returncode == 0 and "1. app.hot (Lock)" in done.stdout
    with open("report.json") as file:
        assert json.load(file)["profile"]["locks"][0]["name"] == "app.hot"


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--rlock-suppress=known"], "needs --rlock-check"),
        (["--rlock-check", "--rlock-suppress=missing"], "cannot read 'missing'"),
    ],
)
def test_a_bad_option_is_a_usage_error(arguments, message):
    write(ORDERS)
    done, _ = run(*arguments)
    assert done.returncode == pytest.ExitCode.USAGE_ERROR and message in done.stderr
