"""A frame has its own file's names or none, wherever that file and its debug information are."""

import contextlib
import json
import lzma
import re
import shutil
import socket
from subprocess import PIPE

import pytest
from commands import SKIPPED, need, run, run_unchecked, started
from compiler import CXX, LINK_SHARED, build
from diagnosed import SOURCES, functions, rlock
from paths import RLOCK

IDS = pytest.mark.parametrize("build_id", ["sha1", "none"])


@pytest.fixture
def ledger(tmp_path):
    """Builds a program, or a plug-in, with `NAME_lock` and `NAME_work` in it."""

    def built(name, build_id="sha1", is_plug_in=False):
        rest = ["-shared", "-fPIC"] if is_plug_in else [SOURCES / "ledger_host.c", "-ldl"]
        names = [f"-DLOCK={name}_lock", f"-DWORK={name}_work", f"-Wl,--build-id={build_id}"]
        return build(tmp_path / name, "-g", *names, SOURCES / "ledger.c", *rest)

    return built


def holders(outcome):
    """Each lock's name, with the functions that took it."""
    return {it["name"]: functions(it["holders"][0]["locked_at"]) for it in outcome.locks}


def own(*names):
    return {f"{name}_lock": ["post_entry", f"{name}_work"] for name in names}


def losses(report):
    return [(it["module"], it["cause"]) for it in report.get("lost_names", [])]


@pytest.mark.parametrize("confinement", ["sandbox", "chroot"])
def test_a_confined_program_keeps_its_names(ledger, diagnose, confinement):
    outcome = diagnose("--profile", ledger("one"), confinement, "contend")
    if outcome.status == SKIPPED:
        pytest.skip(f"no {confinement} is allowed here")
    assert (outcome.status, holders(outcome)) == (0, own("one"))


@IDS
@pytest.mark.parametrize("step", ["load", "load_in_fork"])
def test_plug_ins_at_one_address_keep_their_own_names(ledger, diagnose, step, build_id):
    for name in ("one", "two"):
        ledger(name, build_id, is_plug_in=True)
    outcome = diagnose("--profile", ledger("host"), step, "./one", step, "./two")
    assert holders(outcome) == own("one", "two")


@IDS
def test_a_replaced_file_lends_no_names(ledger, diagnose, build_id):
    one, two = ledger("one", build_id), ledger("two", build_id)
    # The program replaces itself first. Only while it runs can rlock still reach the old file.
    outcome = diagnose("--profile", one, "rename", two, one, "contend")
    assert "two_" not in json.dumps(outcome.report)
    assert holders(outcome) == own("one") or losses(outcome.report) == [(str(one), "replaced")]


@pytest.mark.parametrize("cause", ["missing", "replaced"])
def test_the_report_says_why_names_are_lost(ledger, tmp_path, cause):
    one, two, saved = ledger("one"), ledger("two"), tmp_path / "report.json"
    # rlock is stopped, so that it first looks when both the process and its file are gone.
    change = f"mv {two} {one}" if cause == "replaced" else f"rm {one}"
    script = f"kill -STOP $PPID; {one} contend; {change}; kill -CONT $PPID"
    text = rlock("run", "--profile", "--json", saved, "--", "sh", "-c", script).stderr
    assert losses(json.loads(saved.read_text())) == [(str(one), cause)]
    assert "names lost in one: the file" in text and "two_" not in saved.read_text()


@contextlib.contextmanager
def holding(*command):
    with started([*command, "hold"], stdin=PIPE) as program:
        assert program.stdout.readline() == "ready\n"
        yield program


def blocked_lock(program, tmp_path):
    done = rlock("report", "--pid", program.pid, "--seconds", 0.1, "--json", tmp_path / "live")
    if "Yama" in done.stderr:
        pytest.skip(done.stderr)
    [waiter] = json.loads((tmp_path / "live").read_text())["blocked"]
    return waiter["lock"]["name"]


@IDS
def test_a_running_program_keeps_its_names_when_its_file_is_replaced(ledger, tmp_path, build_id):
    one, two = ledger("one", build_id), ledger("two", build_id)
    with holding(RLOCK, "run", "--", one) as program:
        two.rename(one)
        assert blocked_lock(program, tmp_path) == "one_lock"


def test_a_program_with_its_own_mounts_has_its_own_names(ledger, diagnose, tmp_path):
    one, two = ledger("one"), ledger("two")
    need("unshare", "mount")
    inside = ["unshare", "-m", "sh", "-c", f'mount --bind {one} {two} && exec "$@"', "sh"]
    if run_unchecked([*inside, "true"]).returncode != 0:
        pytest.skip("no mount namespace is allowed here")
    with holding(*inside, RLOCK, "run", "--", two) as program:
        assert blocked_lock(program, tmp_path) == "one_lock"
    assert "two_" not in json.dumps(diagnose("--profile", *inside, two, "contend").report)


def test_names_outlast_a_thousand_processes(ledger, diagnose, tmp_path):
    source = tmp_path / "locks.c"
    source.write_text(
        "#include <pthread.h>\nstatic pthread_mutex_t lock;\n"
        "__attribute__((constructor)) static void start(void) {\n"
        "    pthread_mutex_lock(&lock), pthread_mutex_unlock(&lock);\n}\n"
    )
    library = build(tmp_path / "library", "-shared", "-fPIC", source)
    copies = [shutil.copy(library, tmp_path / f"lib{number}.so") for number in range(20)]
    (tmp_path / "main.c").write_text("int main(void) {}")
    build(tmp_path / "short", tmp_path / "main.c", "-Wl,--no-as-needed", *copies)
    script = f"for _ in $(seq 1000); do ./short; done; {ledger('one')} contend"
    assert holders(diagnose("--profile", "sh", "-c", script)) == own("one")


@pytest.mark.parametrize("flags", [[], ["--dwarf-5"]])
def test_debug_information_that_went_through_dwz(ledger, diagnose, tmp_path, flags):
    need("dwz")
    one, common = ledger("one"), tmp_path / "common"
    done = run_unchecked(["dwz", *flags, "-m", common, "-M", "common", one, ledger("two")])
    if done.returncode != 0:
        pytest.skip(done.stderr)
    assert holders(diagnose("--profile", one, "contend")) == own("one")
    common.unlink()
    assert losses(diagnose("--profile", one, "contend").report) == [(str(one), "no_supplement")]


def test_symbols_in_gnu_debugdata(ledger, diagnose, tmp_path):
    one, symbols = ledger("one"), tmp_path / "symbols"
    run(["objcopy", "--only-keep-debug", one, symbols])
    run(["objcopy", "--strip-debug", symbols])
    symbols.write_bytes(lzma.compress(symbols.read_bytes()))
    run(["objcopy", "--strip-all", f"--add-section=.gnu_debugdata={symbols}", one])
    assert holders(diagnose("--profile", one, "contend")) == {"one_lock": ["one_work"]}


@IDS
def test_a_debug_link_serves_only_its_own_program(ledger, diagnose, tmp_path, build_id):
    one, debug = ledger("one", build_id), tmp_path / "one.debug"
    run(["objcopy", "--only-keep-debug", one, debug])
    run(["objcopy", "--strip-all", f"--add-gnu-debuglink={debug}", one])
    assert holders(diagnose("--profile", one, "contend")) == own("one")
    run(["objcopy", "--only-keep-debug", ledger("two", build_id), debug])
    assert list(holders(diagnose("--profile", one, "contend")).values()) == [[None]]


def test_a_silent_debuginfod_server_is_asked_once(ledger, diagnose, tmp_path):
    need("debuginfod-find")
    run(["strip", one := ledger("one")])
    with socket.create_server(("127.0.0.1", 0)) as server:
        variables = dict.fromkeys(["DEBUGINFOD_TIMEOUT", "DEBUGINFOD_RETRY_LIMIT"]) | {
            "DEBUGINFOD_URLS": f"http://127.0.0.1:{server.getsockname()[1]}",
            "DEBUGINFOD_CACHE_PATH": tmp_path / "cache",
            "no_proxy": "127.0.0.1",
        }
        outcome = diagnose("--profile", one, "contend", env=variables)
        server.setblocking(False)
        server.accept()[0].close()
        pytest.raises(BlockingIOError, server.accept)
    assert (str(one), "no_answer") in losses(outcome.report)
    assert "waiting for debug symbols" in outcome.text and "no answer from" in outcome.text


def test_an_unoptimised_holder_on_the_header_is_named(diagnose, tmp_path):
    source = tmp_path / "stuck.c"
    source.write_text("""
        #include <rlock.h>
        #include <time.h>
        rlock_mutex_t lock;
        void culprit(void) { rlock_mutex_lock(&lock); }
        int main(void) { culprit(); rlock_mutex_lock(&lock); }
    """)
    program = build(tmp_path / "stuck", "-g", "-O0", source, *LINK_SHARED)
    [lock] = diagnose("--profile --check", program).locks
    assert functions(lock["holders"][0]["locked_at"]) == ["culprit"]


@pytest.mark.parametrize("callable_type", ["auto", "std::function<void()>"])
def test_a_lambda_without_debug_information_is_the_users_frame(diagnose, tmp_path, callable_type):
    source = tmp_path / "lambda.cpp"
    source.write_text(f"""
        #include <chrono>
        #include <functional>
        #include <mutex>
        #include <thread>
        int main() {{
            static std::timed_mutex lock;
            std::lock_guard<std::timed_mutex> held(lock);
            {callable_type} work = [] {{
                if (lock.try_lock_for(std::chrono::milliseconds(20))) std::terminate();
            }};
            std::thread(work).join();
        }}
    """)
    text = diagnose("--profile", build(tmp_path / "app", source, compiler=CXX)).text
    assert re.search(r"waited at +(.*)", text)[1].count("{lambda") == 1
