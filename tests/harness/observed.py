"""How tests start a program that waits for input, and read it with `rlock report --pid`."""

import contextlib
import json
import os
import re
import select
import signal
import tempfile
from pathlib import Path
from subprocess import PIPE

import pytest
from commands import TIMEOUT, need, run_unchecked, started, wait_until
from diagnosed import rlock
from paths import RLOCK

RECORDED = [RLOCK, "run", "--profile", "--"]
PLAIN = [RLOCK, "run", "--"]
CONTAINER = ["unshare", "--map-root-user", "--pid", "--kill-child", "--mount-proc"]


def need_container():
    need("unshare")
    if run_unchecked([*CONTAINER, "true"]).returncode != 0:
        pytest.skip("cannot make a pid namespace")


def wait_until_ready(server):
    assert select.select([server.stdout], [], [], TIMEOUT)[0]
    assert server.stdout.readline() == "ready\n"


def ask(server, request):
    """Returns once the server has done it. servers.c lists the requests."""
    print(request, file=server.stdin, flush=True)
    wait_until_ready(server)


@contextlib.contextmanager
def serving(*command, **options):
    """The program must come through unharmed: it ends with status 0 when its input does."""
    with started(command, stdin=PIPE, **options) as server:
        wait_until_ready(server)
        yield server
        server.stdin.close()
        assert server.wait(TIMEOUT) == 0


def skip_if_yama_forbids(errors):
    if "Yama" in errors:
        pytest.skip(errors)


def is_in_its_window(observer):
    """It catches SIGINT just before it begins the window, and then sleeps."""
    status = Path(f"/proc/{observer.pid}/status").read_text()
    caught = int(re.search(r"SigCgt:\s(\w+)", status)[1], 16)
    return caught >> (signal.SIGINT - 1) & 1 and "State:\tS" in status


def observe(pid, *words, during=None, **options):
    """Returns a report and its text. `during` is called in a window that Ctrl-C then ends."""
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, options.get("user", -1), -1)
        saved = Path(folder, "report.json")
        window = ["--seconds", "600"] if during else []
        command = [RLOCK, "report", "--pid", pid, "--json", saved, *window, *words]
        with started(command, **options) as observer:
            if during:
                wait_until(lambda: observer.poll() is not None or is_in_its_window(observer))
                during()
                observer.send_signal(signal.SIGINT)
            text, errors = observer.communicate(timeout=TIMEOUT)
        skip_if_yama_forbids(errors)
        assert observer.returncode == (-signal.SIGINT if during else 0), errors
        assert rlock("report", saved).stdout == text
        return json.loads(saved.read_text()), text
