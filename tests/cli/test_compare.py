"""`rlock compare`. The programs print chosen figures, so no verdict depends on the clock."""

import json
import os
import pty
import shlex
import signal
import sys
from pathlib import Path
from subprocess import PIPE

import pytest
from commands import TIMEOUT, run_unchecked, started, wait_until
from compiler import CC, LINK_SHARED, LINK_STATIC, REBUILT, build, need_toolchain
from paths import PRELOAD, RLOCK
from probed import build_probe, write_program

# Starts a script. It sets `side`, and `run`, which counts the runs on that side from 1.
PRELUDE = """
case $LD_PRELOAD in *librlock_preload*) side=rlock ;; *) side=glibc ;; esac
echo $side >>order
run=$(grep -c $side order)
"""
RATE = ["--metric", r"rate (\S+)"]
ONCE = ["--runs", "1", "--warmup", "0"]
# A process in a session of its own, whose parent has gone.
DAEMON = "(setsid sleep 1000 & echo $! >>pids)"
PYTHON = shlex.join([sys.executable, "-IS"])
# Listens late, and tells each client which side it is on. Its argument is a family of sockets.
SERVER = """
import os, signal, socket, sys, time
print("starting", flush=True)
signal.signal(signal.SIGTERM, lambda *_: (open("stops", "a").write("x"), os._exit(0)))
with socket.socket(getattr(socket, sys.argv[1])) as listener:
    listener.bind(f"socket-{os.getpid()}" if sys.argv[1] == "AF_UNIX" else ("127.0.0.1", 0))
    open("address", "w").write(repr((int(listener.family), listener.getsockname())))
    time.sleep(0.1)
    listener.listen()
    while True:
        with listener.accept()[0] as connection:
            connection.send(b"rate 3" if "LD_PRELOAD" in os.environ else b"rate 2")
"""
CLIENT = """
import os, socket
assert "LD_PRELOAD" not in os.environ
family, address = eval(open("address").read())
with socket.socket(family) as connection:
    connection.connect(address)
    print(connection.recv(99).decode())
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def script(text):
    return ["--", "sh", "-c", PRELUDE + text]


def printing(glibc, rlock):
    """A program that prints each side's figures in turn."""
    choose = f"[ $side = glibc ] && set -- {glibc} || set -- {rlock}"
    return script(f'{choose}; shift $(((run - 1) % $#)); echo "rate $1"')


def burning(seconds):
    return f"{PYTHON} -c 'import time\nwhile time.process_time() < {seconds}: pass'"


def compare(*words, **options):
    """Returns the text and the JSON."""
    done = run_unchecked([RLOCK, "compare", "--json", "out.json", *words], **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout, json.loads(Path("out.json").read_text())


def failure(*words, status=1, **options):
    """Returns the message, and checks that there was no figure."""
    Path("out.json").write_text("old")
    done = run_unchecked([RLOCK, "compare", "--json", "out.json", *words], **options)
    assert (done.returncode, done.stdout) == (status, ""), done.stderr
    assert Path("out.json").read_text() == "old"
    return done.stderr


def lines(name):
    return Path(name).read_text().splitlines() if Path(name).exists() else []


def survivors():
    assert lines("pids")
    return [pid for pid in lines("pids") if Path("/proc", pid).exists()]


@pytest.mark.parametrize(
    ("rlock", "options", "verdict", "words"),
    [
        ("125", [], "faster", "Faster: on rlock, the program is 1.25 times as fast"),
        ("80", [], "slower", "Slower: on rlock, the program is 0.80 times as fast"),
        ("80", ["--lower-is-better"], "faster", "metric (lower is better)"),
        ("100", [], "same", "by 3% at most"),
        ("101 102", [], "same", "metric (higher is better)"),
        ("96 104", [], "unclear", "more runs are needed"),
        ("96 104", ["--band", "5"], "same", "by 5% at most"),
        ("200 200 200 200 200 99", [], "unclear", "more runs are needed"),
        ("200", ["--runs", "5"], "unclear", "at least --runs 6"),
    ],
)
def test_verdict(rlock, options, verdict, words):
    runs = [] if "--runs" in options else ["--runs", "6"]
    text, saved = compare(*RATE, *runs, *options, *printing("100", rlock))
    assert saved["verdict"] == verdict and words in text
    assert (saved["runs_needed"] is None) == (verdict != "unclear")


def test_noisier_runs_ask_for_more_runs():
    def asked(rlock):
        text, saved = compare(*RATE, "--runs", "6", *printing("100", rlock))
        assert f"--runs {saved['runs_needed']} " in text
        return saved["runs_needed"]

    assert 6 < asked("95 105") < asked("80 125") / 10


def test_the_figures_leave_out_the_warm_up_and_an_outlier():
    rlock = "1 110 120 130 140 150 160 170 180 9000"
    text, saved = compare(*RATE, "--runs", "9", *printing("100", rlock))
    assert saved["metric"] == {"ratio": 1.5, "low": 1.2, "high": 1.8, "glibc": 100, "rlock": 150}
    assert "100.0 150.0 1.500 1.200 to 1.800" in " ".join(text.split())
    assert [it["rlock"]["metric"] for it in saved["rounds"]] == list(map(int, rlock.split()[1:]))
    assert (saved["version"], saved["command"][0]) == (1, "sh")
    assert Path("out.json").stat().st_mode & 0o777 == 0o600


def test_each_round_runs_both_sides_in_a_random_order():
    _, saved = compare("--runs", "40", *script(""))
    order = lines("order")
    assert order[:2] == ["glibc", "rlock"] and len(order) == 82
    assert all(first != second for first, second in zip(order[::2], order[1::2], strict=True))
    assert [it["first"] for it in saved["rounds"]] == order[2::2]
    assert set(order[2::2]) == {"glibc", "rlock"}


def test_without_a_metric_less_time_is_more_speed():
    _, saved = compare(*ONCE, *script("sleep 0.1"))
    [taken] = saved["rounds"]
    assert taken["glibc"]["time"] >= 0.1 and saved["metric"] is None
    assert saved["speed"]["ratio"] == pytest.approx(taken["glibc"]["time"] / taken["rlock"]["time"])


@pytest.mark.parametrize(
    ("pattern", "program", "figure"),
    [
        (r"rate (\S+)", "echo rate 1; echo rate 2; echo rate 3 >&2", 2),
        (r"rate (\S+)", "echo rate 1.5e3 >&2", 1500),
        (r"rate (\S+)", "echo rate 1,234,567.5", 1234567.5),
        (r"^\d+$", r"printf '\377 1\r\n7\r\n8 9\r\n'", 7),
        (r"a(\d)|b(\d)", "echo b4", 4),
    ],
)
def test_metric(pattern, program, figure):
    assert compare(*ONCE, "--metric", pattern, *script(program))[1]["metric"]["rlock"] == figure


@pytest.mark.parametrize("figure", ["0", "-1", "nan", "inf", "12,5", "fast"])
def test_a_metric_that_has_no_ratio_is_an_error(figure):
    assert f"printed '{figure}' for --metric" in failure(*RATE, *printing("1", figure))


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("exit 3", "ended with status 3"),
        ("kill -SEGV $$", "was ended by signal 11 (SIGSEGV)"),
        ("exit 0", "printed nothing that --metric matches"),
    ],
)
def test_one_bad_run_is_an_error_with_its_output(ending, cause):
    bad = rf"echo so far; printf 'oh \033[2J' >&2; {ending}"
    message = failure(*RATE, *script(f"if [ $side$run = rlock4 ]; then {bad}; fi; echo rate 1"))
    assert f"run 3 on rlock failed: the program {cause}" in message
    assert "so far" in message and "oh " in message and "\033" not in message


@pytest.mark.parametrize(
    "options",
    ["--runs 0", "--band 0", "--band nan", "--metric (", "--lower-is-better", "--ready true"],
)
def test_a_bad_option_runs_nothing(options):
    assert options.split()[0] in failure(*options.split(), *script(""), status=2)
    assert not lines("order")


def test_an_output_that_cannot_be_written_runs_nothing():
    program = write_program(Path("program"), PRELUDE).absolute()
    for path in ("absent/out.json", program):
        done = run_unchecked([RLOCK, "compare", "--json", path, program])
        assert done.returncode == 125 and "cannot write" in done.stderr and not lines("order")


def test_prepare_and_verify_surround_each_run_and_are_not_measured():
    prepare, verify = f"echo prepare >>log; {burning(0.2)}", "cat >>log"
    _, saved = compare(*ONCE, "--prepare", prepare, "--verify", verify, *script("echo $side"))
    first, second = lines("order")
    assert lines("log") == ["prepare", first, "prepare", second]
    assert saved["cpu"]["glibc"] < 0.2
    assert "--prepare ended with status 1" in failure("--prepare", "false", "true")
    message = failure("--verify", "grep -q glibc", *script("echo $side"))
    assert "on rlock failed: --verify ended with status 1" in message


def test_cpu_time_includes_an_orphan_and_no_process_is_left():
    orphan = f"( ({burning(0.2)}; echo >&3) & ) 3>&1 | cat"
    text, saved = compare(*ONCE, *script(f"{orphan}; {DAEMON}"))
    assert saved["cpu"]["glibc"] >= 0.2 and saved["cpu"]["rlock"] >= 0.2
    assert "left processes behind" in text and not survivors()


def test_a_process_that_the_caller_started_is_left_alone():
    command = ["sh", "-c", 'sleep 1000 >&- 2>&- & echo $! >pids; exec "$@"', "sh", RLOCK]
    with started([*command, "compare", *ONCE, "true"]) as process:
        assert process.wait(TIMEOUT) == 0 and survivors()


@pytest.mark.parametrize("other", ["", "libm.so.6"])
def test_each_side_has_its_own_locks_whatever_is_inherited(other):
    loaded = "$(grep -c -m1 librlock_preload /proc/$$/maps)"
    program = script(f'echo "{loaded} ${{RLOCK_DISABLE-unset}} ${{LD_PRELOAD-unset}}" >$side')
    compare(*ONCE, *program, env={"LD_PRELOAD": f"{other} {PRELOAD}", "RLOCK_DISABLE": "1"})
    assert lines("glibc") == [f"0 1 {other or 'unset'}"]
    assert lines("rlock") == [f"1 unset {other}{':' * bool(other)}{PRELOAD}"]


@pytest.mark.parametrize(
    "flags",
    [[], [*REBUILT, *LINK_SHARED], [*REBUILT, *LINK_STATIC], [*REBUILT, *LINK_STATIC, "-static"]],
    ids=["plain", "shared", "archive", "static"],
)
def test_a_rebuilt_program_is_on_glibc_on_one_side_too(tmp_path, flags):
    if "-static" in flags:
        need_toolchain(tmp_path, *CC, "-static")
    Path("it.c").write_text("""#include <pthread.h>
        #include <stdio.h>
        #include <string.h>
        int main(void) {
            static pthread_cond_t cond, zeros; /* only glibc's new cond is all zeros */
            pthread_cond_init(&cond, NULL);
            puts(memcmp(&cond, &zeros, sizeof cond) ? "rate 2" : "rate 1");
        }""")
    _, saved = compare(*RATE, *ONCE, build(tmp_path / "it", "it.c", *flags))
    assert (saved["metric"]["glibc"], saved["metric"]["rlock"]) == (1, 2)


def test_a_program_that_cannot_be_preloaded_is_refused(tmp_path):
    assert "not found" in failure("absent-program", status=127)
    assert "not executable" in failure("./out.json", status=126)
    need_toolchain(tmp_path, *CC, "-static")
    assert "statically linked" in failure(build_probe(tmp_path / "it", "-static"), status=126)


def test_every_run_gets_the_same_input():
    program = [*ONCE, *script("cat >>seen")]
    compare(*program, input="piped\n")
    Path("input").write_text("read already\nthe rest\n")
    with open("input", "rb", buffering=0) as file:
        file.readline()
        with started([RLOCK, "compare", *program], stdin=file) as process:
            assert process.wait(TIMEOUT) == 0
    assert lines("seen") == ["piped", "piped", "the rest", "the rest"]


def test_a_pipe_that_stays_silent_is_not_waited_for():
    with started([RLOCK, "compare", *ONCE, "cat"], stdin=PIPE) as process:
        assert process.wait(TIMEOUT) == 0 and "no input" in process.stderr.read()


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    with open(ours, "rb", buffering=0) as screen, open(theirs, "wb") as terminal:
        command = [RLOCK, "compare", "--runs", "1", "true"]
        with started(command, stderr=terminal, env={"TERM": "xterm"}) as process:
            assert process.wait(TIMEOUT) == 0
        os.set_blocking(ours, False)
        wait_until(lambda: b"the warm-up on glibc" in (screen.read(4096) or b""))


@pytest.mark.parametrize("family", ["AF_UNIX", "AF_INET"])
def test_a_client_starts_once_the_server_listens_and_the_server_is_stopped_cleanly(family):
    Path("server.py").write_text(SERVER)
    Path("client.py").write_text(CLIENT)
    server = script(f"{DAEMON}; {PYTHON} server.py {family} & echo $! >>pids; wait")
    _, saved = compare(*RATE, *ONCE, "--client", f"{PYTHON} client.py", *server)
    assert saved["speed"]["ratio"] == 1.5
    assert lines("stops") == ["xx"] and not survivors()


def test_ready_is_asked_until_it_succeeds_and_only_the_servers_cpu_counts():
    server = script(f"{burning(0.1)}; touch up; sleep 1000")
    client = ["--ready", "test -e up", "--client", f"rm up && {burning(0.4)}"]
    _, saved = compare(*ONCE, *client, *server)
    assert 0.1 <= saved["cpu"]["rlock"] < 0.4 <= saved["time"]["rlock"]


UP = "echo hello; touch up; until [ -e driven ]; do sleep 0.01; done"


@pytest.mark.parametrize(
    ("server", "client", "cause"),
    [
        ("echo hello; exit 3", "true", "the server ended with status 3 before it was ready"),
        (f"echo hello; {DAEMON}", "true", "must stay in the foreground"),
        (f"{UP}; kill -ABRT $$", "touch driven; sleep 1000", "(SIGABRT) before its client"),
        (UP, "touch driven; sleep 1000", "status 0 before its client"),
        (UP, "exit 4", "the client ended with status 4"),
        (f"trap 'exit 5' TERM; {UP}", "true", "status 5 as it was stopped"),
        (f"trap '' TERM; {UP}", "true", "did not stop within 10s of SIGTERM"),
    ],
)
def test_a_server_or_client_that_fails_is_an_error(server, client, cause):
    server = script(f"echo $$ >>pids; {server}")
    message = failure("--ready", "test -e up", "--client", f"echo $$ >>pids; {client}", *server)
    assert cause in message and "hello" in message and not survivors()


@pytest.mark.parametrize("ready", [[], ["--ready", "false"], ["--ready", "sleep 1000"]])
def test_a_server_that_is_never_ready_is_an_error(ready):
    options = ["--client", "touch driven", "--ready-timeout", "200ms", *ready]
    assert "not ready in 200ms" in failure(*options, "sleep", "1000")
    assert not Path("driven").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_no_process_and_no_figure(number):
    linger = f"{DAEMON}; echo $$ >>pids; touch up; sleep 1000"
    options = ["--json", "out.json", "--ready", "test -e up", "--client", linger]
    with started([RLOCK, "compare", *options, *script(linger)]) as process:
        wait_until(lambda: len(lines("pids")) == 4)
        os.killpg(process.pid, number)
        assert process.wait(TIMEOUT) == -number
        if number == signal.SIGKILL:
            wait_until(lambda: not survivors())
        assert not survivors() and process.stdout.read() == "" and not Path("out.json").exists()
