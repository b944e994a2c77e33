"""What `--profile` and `--check` share: names, passing through, and saved reports."""

import codecs
import ctypes.util
import json
import os
import re
import select
import signal
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from diagnosed import MEMORY_LIMIT_KIB, SVG, functions, rlock
from support import CC, RLOCK, ROOT, STRICT, TESTS, run

# Linked programs


@pytest.mark.parametrize("way", ["header_shared", "header_static"])
def test_every_kind_of_lock_is_seen(program, diagnose, way):
    outcome = diagnose("--profile --check", program("linked", way), "contend_and_make_a_ring")
    names = ["futex", "mutex", "rwlock", "spin", "ticket"]
    assert outcome.findings == [("order_cycle", *names)]
    assert sorted(lock["name"] for lock in outcome.locks) == names
    assert all(functions(it["holders"][0]["locked_at"]) == ["take"] for it in outcome.locks)


def test_a_copy_of_another_release_gets_no_all_clear(program, diagnose, tmp_path):
    ours, older = program("linked", "header_static"), tmp_path / "older"
    older.write_bytes(re.sub(rb"rlockr\0.", b"rlockr\0\2", ours.read_bytes(), flags=re.S))
    older.chmod(0o755)
    assert "another release" not in diagnose("--check", ours, "inline_spin").text
    outcome = diagnose("--profile --check --strict", older, "inline_spin")
    assert outcome.status == 66
    assert "incomplete: the program holds librlock.a of another release" in outcome.text


def test_an_inline_spin_lock_shows_its_waits_and_no_false_cycle(program, diagnose):
    outcome = diagnose("--profile --check", program("linked", "header_static"), "inline_spin")
    [lock] = outcome.locks
    assert (outcome.status, outcome.findings, lock["name"], lock["waits"]) == (0, [], "spin", 1)


def test_names_stay_text_in_every_report(program, diagnose, tmp_path):
    name = "<script>&\"'\x1b[2J\n;\u202e 12"
    source = program("linked", "header_shared")
    # A module's name is in reports too, as is a function's.
    renamed = tmp_path / "<b>\x1b[31m"
    run(["objcopy", "-g", "--redefine-sym", 'contend_and_make_a_ring=<i>\x1b[1m"', source, renamed])
    outcome = diagnose("--profile --check --flamegraph f.svg", renamed, "named", name)
    assert [(lock["name"], lock["named_by"]) for lock in outcome.locks] == [(name, "user")] * 5
    shown = rlock("report", "--all", tmp_path / "report.json").stdout
    graph = ElementTree.parse(tmp_path / "f.svg")
    titles = "\n".join(title.text for title in graph.iter(f"{SVG}title"))
    for text in (outcome.text, shown, titles):
        assert "<script>&\"'\\u{1b}[2J\\n" in text
        assert '<i>\\u{1b}[1m"' in text
        assert not set(text) & set("\x1b\u202e")
    assert len(list(graph.iter(f"{SVG}script"))) == 1


def test_naming_does_nothing_without_diagnostics(program):
    run([program("linked", "header_shared"), "named", "name"])


def test_a_file_that_is_no_recording_is_left_alone(program, tmp_path):
    size = rlock("run", "--check", "sh", "-c", 'wc -c <"$RLOCK_RECORDING"').stdout
    assert int(size) < MEMORY_LIMIT_KIB * 1024
    other = tmp_path / "other"
    with other.open("wb") as file:
        file.truncate(int(size))
    run([program("order", "shared"), "inversion"], env={"RLOCK_RECORDING": other})
    assert other.read_bytes() == bytes(int(size))


# Real programs


def test_sqlite_is_clean_and_its_locks_are_named(diagnose, tmp_path):
    client = tmp_path / "client"
    build = [*CC, *STRICT, "-D_GNU_SOURCE", ROOT / "dev/bench/sqlite_client.c", "-lsqlite3"]
    if subprocess.run([*build, "-o", client], capture_output=True, check=False).returncode != 0:
        pytest.skip("SQLite's headers are not installed")
    outcome = diagnose("--profile --check", client, "items.db", "4", "6000")
    assert (outcome.status, outcome.findings) == (0, [])
    assert all("sqlite3" in lock["name"] for lock in outcome.locks)
    # The library may be stripped, and the name must still say which connection this is.
    for lock in outcome.locks:
        if lock["named_by"] == "first_use" and lock["first_used"][0]["function"] is None:
            assert ", under " in lock["name"]


@pytest.mark.parametrize(
    ("source", "case"),
    [
        ("allocator", "locks_work_inside_malloc"),
        ("start_and_exit", "locks_work_before_any_constructor"),
        ("cancellation", "cancelled_waiter_holds_the_mutex_in_its_handler"),
        ("robust", "cond_wait_reports_a_dead_holder"),
    ],
)
def test_locks_keep_their_contract_while_observed(builder, diagnose, source, case):
    outcome = diagnose("--profile --check", builder.program(source, "plain"), case)
    assert outcome.report["end"] == {"status": 0}


def test_jemalloc_is_observed_across_forks(diagnose, tmp_path):
    jemalloc = ctypes.util.find_library("jemalloc")
    if jemalloc is None:
        pytest.skip("jemalloc is not installed")
    run([*CC, *STRICT, TESTS / "ecosystem/programs/malloc_and_fork.c", "-o", tmp_path / "program"])
    variables = {"LD_PRELOAD": jemalloc, "MALLOC_CONF": "narenas:1,tcache:false"}
    outcome = diagnose("--profile --check", tmp_path / "program", env=os.environ | variables)
    assert (outcome.output, outcome.report["end"]) == ("ok\n", {"status": 0})


# Passing through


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
    with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[writer]):
        os.close(writer)
        assert select.select([reader], [], [], 20)[0] == [reader]
    os.close(reader)


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGUSR1, 4), (signal.SIGTERM, -15), (signal.SIGKILL, -9)]
)
def test_signals_reach_the_program(number, status):
    script = (
        "import os, signal, time; signal.signal(signal.SIGUSR1, lambda *_: os._exit(4));"
        "print(flush=True); time.sleep(40)"
    )
    command = [RLOCK, "run", "--profile", "--", sys.executable, "-c", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(number)
        _, text = process.communicate(timeout=20)
    assert process.returncode == status
    assert (b"no thread waited" in text) == (number != signal.SIGKILL)


# Files


@pytest.mark.parametrize("flag", ["--json", "--flamegraph"])
@pytest.mark.parametrize("path", ["missing/file", "."])
def test_an_unwritable_path_fails_before_the_program_starts(tmp_path, flag, path):
    done = rlock("run", "--profile", flag, path, "--", "touch", "started", cwd=tmp_path)
    assert done.returncode == 125
    assert f"cannot write '{path}'" in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_run_that_cannot_start_leaves_files_as_they_were(tmp_path):
    (tmp_path / "old").write_text("kept")
    (tmp_path / "junk").write_bytes(b"\0\1\2")
    (tmp_path / "junk").chmod(0o755)
    for flags, status in [("old --flamegraph new", 126), ("old --flamegraph ./old", 125)]:
        done = rlock("run", "--profile", "--json", *flags.split(), "./junk", cwd=tmp_path)
        assert done.returncode == status
        assert sorted(path.name for path in tmp_path.iterdir()) == ["junk", "old"]
        assert (tmp_path / "old").read_text() == "kept"


@pytest.mark.parametrize("path", ["/dev/stdout", "log"])
@pytest.mark.parametrize("mode", ["a", "w"])
def test_a_report_on_standard_output_follows_what_is_there(tmp_path, path, mode):
    with (tmp_path / "log").open(mode) as log:
        print("old", file=log, flush=True)
        words = ["run", "--check", "--json", path, "echo", "own"]
        rlock(*words, cwd=tmp_path, capture_output=False, stdout=log)
    old, own, report = (tmp_path / "log").read_text().split("\n", 2)
    assert (old, own, json.loads(report)["command"]) == ("old", "own", ["echo", "own"])


def test_a_full_disk_is_reported_and_the_text_still_shown():
    done = rlock("run", "--profile", "--json", "/dev/full", "true")
    assert done.returncode == 125
    assert "no thread waited" in done.stderr
    assert "cannot write '/dev/full'" in done.stderr


@pytest.mark.parametrize("flags", ["--json f", "--check --flamegraph f"])
def test_an_output_needs_its_diagnostic(tmp_path, flags):
    assert rlock("run", *flags.split(), "true", cwd=tmp_path).returncode == 2


@pytest.fixture(scope="module")
def saved(program, tmp_path_factory):
    """A report's JSON, and the text that the run showed."""
    path = tmp_path_factory.mktemp("saved") / "report.json"
    command = [program("linked", "header_shared"), "named", "caf\u00e9"]
    text = rlock("run", "--profile", "--check", "--json", path, *command).stderr
    return path.read_text(encoding="utf-8"), text


RESAVED = {
    "unchanged": str.encode,
    "bom_and_crlf": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "utf16": lambda text: text.encode("utf-16"),
    "new_field": lambda text: json.dumps({"new": 1, **json.loads(text)}, sort_keys=True).encode(),
}


@pytest.mark.parametrize("change", RESAVED)
def test_a_saved_report_shows_the_same_again(saved, tmp_path, change):
    (tmp_path / "file").write_bytes(RESAVED[change](saved[0]))
    done = rlock("report", "file", "--flamegraph", "f.svg", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, saved[1])
    assert "caf\u00e9" in (tmp_path / "f.svg").read_text(encoding="utf-8")


BROKEN = [
    ("truncated", lambda text: text.encode()[: len(text) // 2]),
    ("empty", lambda _: b""),
    ("not an rlock report", lambda _: b'{"version": 1}'),
    ("not an rlock report", lambda _: b"\x7fELF\xff\0"),
    ("version 2", lambda text: text.replace('"version": 1', '"version": 2').encode()),
    ("missing field `command`", lambda text: text.replace('"command"', '"other"').encode()),
    ("not in UTF-8", lambda text: text.encode("latin-1")),
    ("line 2 is not in UTF-8", lambda text: text.encode().replace(b"\n", b"\n\xff", 1)),
    ("other text before the report", lambda text: f"```json\n{text}```".encode()),
    ("whole number", lambda text: text.replace('"version": 1', '"version": 1.0').encode()),
]


@pytest.mark.parametrize(("cause", "change"), BROKEN, ids=[cause for cause, _ in BROKEN])
def test_a_bad_report_is_refused_with_its_cause(saved, tmp_path, cause, change):
    (tmp_path / "file").write_bytes(change(saved[0]))
    done = rlock("report", "file", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (125, "")
    assert cause in done.stderr


def test_an_oversized_report_is_refused(tmp_path):
    with (tmp_path / "file").open("wb") as file:
        file.truncate(1 << 30)
    assert "too large" in rlock("report", tmp_path / "file").stderr


def test_a_report_on_python_names_the_command_that_sees_its_locks():
    done = rlock("run", "--check", "--", sys.executable, "-c", "import threading")
    assert done.returncode == 0 and "`python -m rlock run --check SCRIPT`" in done.stderr
    assert "incomplete: Python's own locks were not seen" in done.stderr
