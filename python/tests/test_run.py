"""`python -m rlock run`."""

import json
import os
import signal
import subprocess
import sys
import textwrap

import pytest
from support import TIMEOUT

RLOCK = [sys.executable, "-m", "rlock"]

INVERSION = """
    import threading
    a, b = threading.Lock(), threading.Lock()
    def both(first, second):
        with first, second:
            pass
    for pair in (a, b), (b, a):
        thread = threading.Thread(target=both, args=pair)
        thread.start()
        thread.join()
"""

# The main thread holds `hot` while another waits for it.
CONTENTION = """
    import support, threading
    hot = threading.Lock()
    def contend():
        with hot:  # line 5
            waiter = threading.Thread(target=lambda: hot.acquire() and hot.release())
            waiter.start()
            assert support.is_blocked(waiter)
        waiter.join()
"""

HANG = """
    import support, threading
    a, b, ready = threading.Lock(), threading.Lock(), threading.Barrier(2)
    def other():
        with b:
            ready.wait()
            with a:
                pass
    task = support.Task(other)
    with a:
        ready.wait()
        support.when_main_blocks(lambda: task.is_blocked() and print("hung", flush=True))
        with b:
            pass
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(*parts, name="app.py"):
    with open(name, "w") as file:
        file.writelines(map(textwrap.dedent, parts))


def call(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=2 * TIMEOUT, **options)


def diagnose(*arguments):
    done = call(*RLOCK, "run", "--json", "report.json", *arguments)
    with open("report.json") as file:
        return done, json.load(file)


def kinds(report):
    return [it["kind"] for name in ("findings", "hangs") for it in report["check"][name]]


MIRROR = """
import sys, threading
main = sys.modules["__main__"]
print(sys.argv, sys.path, sys.flags, sys._xoptions, __name__, sorted(vars(main)), input())
print(main.__spec__ and main.__spec__.name, getattr(main, "__file__", None))
if sys.argv[1] == "raise":
    threading.current_thread().join()
sys.exit(int(sys.argv[1]))
"""


@pytest.mark.parametrize(
    "options, program",
    [
        ([], ["app.py", "3", "--check", "--help", "--", "-c"]),
        pytest.param(
            ["-B", "-X", "utf8"],
            ["-m", "app", "raise"],
            marks=pytest.mark.xfail(
                sys.version_info < (3, 11), reason="the frame of join's hook shows", strict=True
            ),
        ),
        ([], ["-c", MIRROR, "0", "-m"]),
    ],
)
def test_a_program_runs_as_python_would_run_it(options, program):
    write(MIRROR)
    plain = call(sys.executable, *options, *program, input="in")
    patched = call(sys.executable, *options, "-m", "rlock", "run", *program, input="in")
    assert vars(patched) | {"args": None} == vars(plain) | {"args": None}
    checked = call(sys.executable, *options, "-mrlock", "run", "--check", *program, input="in")
    assert (checked.returncode, checked.stdout) == (plain.returncode, plain.stdout)
    assert checked.stderr.startswith(plain.stderr + "rlock: ")


def test_a_subinterpreter_is_left_alone():
    pytest.importorskip("_testcapi")
    inner = "import threading; print(type(threading.Lock()).__module__, flush=True)"
    code = f"import _testcapi, threading; _testcapi.run_in_subinterp({inner!r})"
    done = call(*RLOCK, "run", "-c", f"{code}; print(type(threading.Lock()).__module__)")
    assert done.stdout.split() == ["_thread", "rlock"], done.stderr


def test_pytest_runs_under_it_without_a_warning():
    write("def test_it(): pass")
    done = call(*RLOCK, "run", "-m", "pytest", "-Werror", "app.py")
    assert done.returncode == 0 and "warning" not in done.stdout, done.stderr


def test_the_installations_own_sitecustomize_still_runs():
    write("mark = 'theirs'", name="sitecustomize.py")
    code = "import sitecustomize as it, threading; print(it.mark, type(threading.Lock()))"
    done = call(*RLOCK, "run", "-c", code, env={**os.environ, "PYTHONPATH": os.getcwd()})
    assert (done.stdout, done.stderr) == ("theirs <class 'rlock.Lock'>\n", "")


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["run"], "SCRIPT"),
        (["run", "--check", "missing.py"], "cannot open 'missing.py'"),
        (["run", "--bogus", "app.py"], "unknown option '--bogus'"),
        (["run", "-m"], "'-m' needs an argument"),
        (["run", "--json", "out.json", "app.py"], "--profile"),
        (["run", "--check", "--json", "app.py", "app.py"], "another use for that file"),
        (["run", "--check", "--suppress", "app.py", "app.py"], "line 1"),
        (["report", "app.py"], "cannot read 'app.py'"),
    ],
)
def test_a_bad_argument_gets_a_message_and_status_2(arguments, message):
    write("print('ran')")
    done = call(*RLOCK, *arguments)
    assert (done.returncode, done.stdout) == (2, "") and message in done.stderr
    assert os.listdir() == ["app.py"] and os.path.getsize("app.py") > 0


def test_it_refuses_to_run_where_the_patch_would_not_come_in():
    done = call(sys.executable, "-E", "-m", "rlock", "run", "--check", "-c", "pass")
    assert done.returncode == 2 and "rlock.patch()" in done.stderr


def test_an_inversion_is_status_66_until_it_is_accepted():
    write(INVERSION)
    done, report = diagnose("--check", "--write-suppressions", "known", "app.py")
    assert (done.returncode, kinds(report)) == (66, ["order_cycle"]) and report["check"]["complete"]
    steps = report["check"]["findings"][0]["steps"]
    assert {step["held"]["lock"]["name"] for step in steps} == {"a", "b"}
    assert "both (app.py:5)" in done.stderr
    write("\n\n", INVERSION)
    done, report = diagnose("--check", "--suppress", "known", "app.py")
    assert (done.returncode, report["check"]["suppressed"]) == (0, 1)


def test_a_profile_survives_a_kill_and_opens_again():
    write(CONTENTION, "contend(); import os; os.kill(os.getpid(), 9)")
    done, report = diagnose("--profile", "--flamegraph", "flame.svg", "app.py")
    hot = report["profile"]["locks"][0]
    assert done.returncode == -signal.SIGKILL and (hot["name"], hot["kind"]) == ("hot", "Lock")
    assert "held from  contend (app.py:5)" in done.stderr
    assert call(*RLOCK, "report", "report.json").stdout == done.stderr
    with open("flame.svg") as picture:
        assert "(app.py:5)" in picture.read()


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_the_workers_of_multiprocessing_are_seen(method):
    workers = f"""
        def work(barrier):
            barrier.wait()
            contend()
        if __name__ == "__main__":
            import multiprocessing
            context = multiprocessing.get_context("{method}")
            barrier = context.Barrier(2)
            workers = [context.Process(target=work, args=(barrier,)) for _ in range(2)]
            [worker.start() for worker in workers]
            [worker.join() for worker in workers]
    """
    write(CONTENTION, workers)
    done, report = diagnose("--profile", "--check", "app.py")
    hot = report["profile"]["locks"][0]
    assert (done.returncode, hot["name"], hot["instances"], kinds(report)) == (0, "hot", 2, [])


def test_a_shared_lock_is_one_lock_in_every_process():
    program = """
        import os, pickle, rlock
        a, b = rlock.shared.Lock(), rlock.shared.Lock()
        if os.fork() == 0:
            b, a = pickle.loads(pickle.dumps((a, b)))
        else:
            os.wait()
        with a, b:
            pass
    """
    write(program)
    assert kinds(diagnose("--check", "app.py")[1]) == ["order_cycle"]


def test_a_deadlock_ends_the_program():
    write(HANG)
    done, report = diagnose("--check", "app.py")
    assert (done.returncode, kinds(report)) == (66, ["deadlock"])


def test_a_lock_that_serves_as_a_signal_is_no_error():
    program = """
        import threading
        signal = threading.Lock()
        signal.acquire()
        threading.Timer(0.05, signal.release).start()
        signal.acquire()
    """
    write(program)
    done, report = diagnose("--check", "app.py")
    assert (done.returncode, kinds(report)) == (0, ["foreign_unlock"])


def test_a_lock_taken_through_an_executor_is_no_hang():
    program = """
        import concurrent.futures, threading, time
        lock, pool = threading.Lock(), concurrent.futures.ThreadPoolExecutor(1)
        pool.submit(lock.acquire).result()
        second = pool.submit(lock.acquire)
        time.sleep(2)
        lock.release()
        second.result()
    """
    write(program)
    done, report = diagnose("--check", "app.py")
    assert (done.returncode, kinds(report)) == (0, [])


def test_a_future_that_needs_the_held_lock_is_a_hang():
    program = """
        import concurrent.futures, threading
        lock = threading.Lock()
        with lock:
            concurrent.futures.ThreadPoolExecutor(1).submit(lock.acquire).result()
    """
    write(program)
    done, report = diagnose("--check", "app.py")
    assert (done.returncode, [it["kind"] for it in report["check"]["hangs"]]) == (66, ["stalled"])


def test_ctrl_c_shows_who_waits_for_whom():
    write(HANG)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}

    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [*RLOCK, "run", "--profile", "app.py"]
    with subprocess.Popen(command, text=True, preexec_fn=as_in_a_terminal, **pipes) as process:
        try:
            assert process.stdout.readline() == "hung\n"
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=TIMEOUT)[1]
        finally:
            process.kill()
    shown = errors.partition("Traceback")[0]
    assert process.returncode == -signal.SIGINT and "2 threads blocked" in shown
    assert "on a (Lock)" in shown and "from other (app.py:5)" in shown
    assert "on b (Lock)" in shown and "from <module> (app.py:10)" in shown


@pytest.mark.parametrize("options", [[], ["--check"]])
def test_an_idle_main_thread_sleeps(options):
    program = """
        import queue, support, threading
        jobs, main = queue.Queue(), threading.get_native_id()
        support.when_main_blocks(lambda: jobs.put(support.falls_into_long_sleep(main)))
        print(jobs.get())
    """
    write(program)
    assert call(*RLOCK, "run", *options, "app.py").stdout == "True\n"
