"""An observed program gets the same streams, descriptors and signals as an unobserved one."""

import os
import select
import signal
import sys
from subprocess import PIPE

import pytest
from commands import TIMEOUT, started
from diagnosed import rlock
from paths import RLOCK


def test_input_output_and_status_pass_through(diagnose):
    outcome = diagnose("--profile --check", "sh", "-c", "cat; echo own >&2; exit 7", input="data")
    assert (outcome.status, outcome.output) == (7, "data")
    assert outcome.text.startswith("own\nrlock: sh exited with status 7")


@pytest.mark.parametrize("look", ["grep ^Sig[BI] /proc/self/status", "ls /proc/self/fd"])
def test_signal_settings_and_descriptors_pass_through(look):
    def prepare():
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
        os.close(0)

    plain, profiled = (
        rlock("run", *flags, "--", *look.split(), preexec_fn=prepare).stdout
        for flags in ([], ["--profile"])
    )
    assert profiled == plain != ""


def test_a_descriptor_that_the_program_closes_is_closed():
    reader, writer = os.pipe()
    command = [RLOCK, "run", "--check", "--", "bash", "-c", f"exec {writer}>&-; read"]
    with started(command, stdin=PIPE, pass_fds=[writer]):
        os.close(writer)
        assert select.select([reader], [], [], TIMEOUT)[0] == [reader]
    os.close(reader)


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGUSR1, 4), (signal.SIGTERM, -15), (signal.SIGKILL, -9)]
)
def test_signals_reach_the_program(number, status):
    script = (
        "import os, signal, time; signal.signal(signal.SIGUSR1, lambda *_: os._exit(4));"
        "print(flush=True); time.sleep(600)"
    )
    command = [RLOCK, "run", "--profile", "--", sys.executable, "-c", script]
    with started(command) as process:
        process.stdout.readline()
        process.send_signal(number)
        _, text = process.communicate(timeout=TIMEOUT)
    assert process.returncode == status
    assert ("no thread waited" in text) == (number != signal.SIGKILL)
