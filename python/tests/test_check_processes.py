"""What a check sees of the processes that a Python program starts."""

import ctypes
import os
import shutil
import subprocess
import sys

import pytest
import rlock
from support import TIMEOUT, in_child, output_of
from test_check import kinds, nest
from test_run import call, diagnose, folder, write  # noqa: F401

WORKERS = """
    import multiprocessing, rlock
    def nest(first, second):
        with first, second:
            pass
    def run(method):
        context = multiprocessing.get_context(method)
        a, b = context.Lock(), rlock.shared.Lock()
        nest(a, b)
        worker = context.Process(target=nest, args=(b, a))
        worker.start(), worker.join()
"""

CYCLE = "from threading import Lock; a, b = Lock(), Lock()\nwith a, b: pass\nwith b, a: pass"


def test_a_block_finds_a_cycle_between_processes_however_they_start():
    main = """
        if __name__ == "__main__":
            # The second fork server is older than its block.
            for method in "fork", "spawn", "forkserver", "forkserver":
                with rlock.check(quiet=True) as report:
                    run(method)
                (cycle,) = report.findings
                names = {use.name for step in cycle.steps for use in (step.held, step.then)}
                print(report.complete, *names)
    """
    write(WORKERS, main)
    done = call(sys.executable, "app.py")
    assert done.stdout == "True first used in run (app.py:8)\n" * 4, done.stderr


def test_the_command_finds_it_and_a_pool_is_an_ordinary_program():
    main = """
        if __name__ == "__main__":
            run("spawn")
            with multiprocessing.get_context("fork").Pool(2) as pool:
                pool.map(abs, range(8))
    """
    write(WORKERS, main)
    done, report = diagnose("--check", "app.py")
    check = report["check"]
    assert [it["kind"] for it in check["findings"] + check["hangs"] + check["misuses"]] == [
        "order_cycle"
    ]
    assert done.returncode == 66 and check["complete"], done.stderr


def test_the_command_follows_a_python_with_another_environment_or_names_it():
    os.mkdir("other")
    write("raise ImportError", name="other/rlock.py")
    program = f"""
        import subprocess, sys
        subprocess.run(["env", "-i", sys.executable, "-c", {CYCLE!r}], env={{}})
        subprocess.run([sys.executable, "-c", "pass"], env={{"PYTHONPATH": "other"}})
    """
    write(program)
    check = diagnose("--check", "app.py")[1]["check"]
    assert [it["kind"] for it in check["findings"]] == ["order_cycle"]
    assert [gap["name"] for gap in check["gaps"]] == [os.path.basename(sys.executable)]


def test_a_deadlock_between_processes_raises():
    program = """
        import multiprocessing, os, rlock
        context = multiprocessing.get_context("fork")
        a, b, all_hold = context.Lock(), context.Lock(), context.Barrier(2)
        with rlock.check(quiet=True) as report:
            first, second = (a, b) if (child := os.fork()) else (b, a)
            try:
                with first:
                    all_hold.wait()
                    with second:
                        pass
            except rlock.DeadlockError:
                pass
            os.wait() if child else os._exit(0)
        print(*(error.kind for error in report.errors))
    """
    assert output_of(program) == "deadlock"


def test_a_child_has_its_parents_earlier_orders_and_no_later_ones():
    a, b, c = rlock.Lock(), rlock.Lock(), rlock.Lock()
    with rlock.check(quiet=True) as report:
        report.name(b, "b")
        nest(a, b)
        assert in_child(lambda: nest(b, a) or nest(c, a) or True)
        nest(a, c)
    (cycle,) = report.findings
    assert cycle.times == 1 and "b" in {step.held.name for step in cycle.steps}


def test_a_fork_finds_no_thread_of_the_checks():
    program = """
        import os, rlock
        count = lambda: print(len(os.listdir("/proc/self/task")), end="", flush=True)
        os.register_at_fork(after_in_parent=count)
        with rlock.check(quiet=True):
            count()
            os.fork() or os._exit(0)
            count()
        count()
    """
    assert output_of(program) == "2121"


@pytest.mark.parametrize(
    "start",
    [
        lambda: subprocess.run([sys.executable, "app.py"], env={}, timeout=TIMEOUT),
        lambda: subprocess.run("./app.py", timeout=TIMEOUT),
        lambda: os.system(f"'{sys.executable}' app.py"),
        lambda system=os.system: system("./app.py"),
        lambda spawn=os.posix_spawn: os.waitpid(spawn("app.py", ["app.py"], {}), 0),
        lambda: ctypes.CDLL(None).system(b"./app.py"),
    ],
)
def test_a_python_that_the_block_starts_is_checked(start):
    write(f"#!{sys.executable}\n", CYCLE)
    os.chmod("app.py", 0o755)
    with rlock.check(quiet=True) as report:
        start()
    assert kinds(report) == ["order_cycle"] and report.complete


@pytest.mark.parametrize("env", [None, {}])
@pytest.mark.parametrize(
    "line",
    [
        "exec {} app.py",
        "PYTHONPATH=elsewhere {} app.py",
        "env -i {} app.py",
        'env -i PYTHONPATH="$PYTHONPATH" {} app.py',
        "unset LD_PRELOAD RLOCK_CHECKS; {} -I app.py",
        "{} -X dev -E - <app.py",
    ],
)
def test_a_python_that_a_shell_script_starts_is_checked(line, env):
    write(CYCLE)
    write(line.format(sys.executable), name="script")
    with rlock.check(quiet=True) as report:
        done = call("/bin/sh", "script", env=env)
    assert ([error.kind for error in report.errors], done.stderr) == (["order_cycle"], "")
    assert report.complete and done.returncode == 0


def test_children_inherit_what_putenv_set_and_nothing_of_an_ended_check():
    program = """
        import os, rlock, subprocess
        os.putenv("A", "a"), os.putenv("PYTHONPATH", "b"), os.unsetenv("HOME")
        before = subprocess.getoutput("env")
        with rlock.check(quiet=True):
            print(subprocess.getoutput("echo $A ${PYTHONPATH#*:} $HOME"))
        print(subprocess.getoutput("env") == before)
    """
    assert output_of(program) == "a b\nTrue"


def test_every_python_that_cannot_join_is_named_or_the_list_is_a_gap():
    # The letters of all these names have one sum, and so one place in the list.
    names = [f"python{number:02}{99 - number:02}" for number in range(33)]
    for name in names:
        os.symlink(sys.executable, name)
    for count, more in (3, []), (33, ["limit:programs"]):
        with rlock.check(quiet=True) as report:
            for name in names[:count]:
                call(f"./{name}", "-S", "-c", "pass")
        assert {gap.name for gap in report.gaps} == {*names[: min(count, 32)], *more}


def test_a_package_whose_path_has_a_space_follows_a_python_or_names_it():
    shutil.copytree(os.path.dirname(rlock.__file__), "my packages/rlock")
    write(CYCLE, name="cycle.py")
    program = """
        import os, rlock, sys
        for start in "", "env -i":
            with rlock.check(quiet=True) as report:
                os.system(f"{start} '{sys.executable}' -I cycle.py")
            print(" " in rlock.__file__, len(report.errors), report.complete)
    """
    write(program)
    done = call(sys.executable, "app.py", env=os.environ | {"PYTHONPATH": "my packages"})
    assert (done.stdout, done.stderr) == ("True 1 True\nTrue 0 False\n", "")


def test_a_python_that_joins_late_has_its_own_folder_and_names():
    write("raise ImportError", name="rlock.py")
    write("import sys; print(sys.path, dir())")
    plain = call(sys.executable, "-E", "-Wall", "app.py")
    with rlock.check(quiet=True) as report:
        checked = call(sys.executable, "-E", "-Wall", "app.py")
    assert (checked.stdout, checked.stderr, report.complete) == (plain.stdout, "", True)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
@pytest.mark.parametrize(
    "start",
    [
        lambda: call("id", user=65534),
        lambda: call("id", preexec_fn=lambda: os.setuid(65534)),
        lambda: call("chroot", "--userspec=65534", "/", "id"),
        lambda: call("./id"),
        lambda: call("env", "./id"),
    ],
)
def test_a_program_of_another_user_is_a_gap(start):
    os.chown(shutil.copy(shutil.which("id"), "id"), 65534, 65534)
    os.chmod("id", 0o4755)
    with rlock.check(quiet=True) as report:
        start()
    assert [gap.name for gap in report.gaps] == ["id"]


def test_another_program_gets_a_bare_environment_unchanged():
    with rlock.check(quiet=True) as report:
        assert call("/usr/bin/env", env={"A": "b"}).stdout == "A=b\n"
    assert report.complete


def test_a_python_that_cannot_be_checked_is_a_gap_until_that_is_accepted():
    write("raise ImportError", name="rlock.py")
    name = os.path.basename(sys.executable)
    write(f"incomplete:^{name}$", name="known")
    for suppress, gaps in ([], [name]), (["known"], []):
        with rlock.check(quiet=True, suppress=suppress) as report:
            call(sys.executable, "-X", "utf8", "-BS", "-c", "pass")
        assert ([gap.name for gap in report.gaps], report.complete) == (gaps, not gaps)
    with rlock.check(quiet=True) as report:
        call(sys.executable, "-c", "-S", env={"PYTHONPATH": os.getcwd()})
    assert [gap.name for gap in report.gaps] == [name]


def test_a_worker_from_before_the_block_is_a_gap():
    program = """
        import multiprocessing, rlock
        with multiprocessing.get_context("fork").Pool(1), rlock.check(quiet=True) as report:
            pass
        print(report.gaps[0].name)
    """
    assert output_of(program) == "earlier workers"
