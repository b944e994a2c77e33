"""An output file is replaced whole or not at all, and a report is its owner's alone."""

import json
import os
import stat
import sys

import pytest
from diagnosed import FINDINGS, rlock

FLAGS = ["--json", "--flamegraph", "--pprof", "--trace", "--write-suppressions"]
# As a program under rlock: leaves rlock room for only 40 bytes in any file.
FILL_DISK = "import os, resource as r; r.prlimit(os.getppid(), r.RLIMIT_FSIZE, (40, 40))"


def save(folder, flag, path, *command, more=(), **options):
    words = ["run", "--profile", "--check", *more, flag, path, "--", *(command or ["true"])]
    return rlock(*words, cwd=folder, **options)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("flag", FLAGS)
@pytest.mark.parametrize("before", [{}, {"out": "earlier"}])
def test_a_write_that_fails_leaves_what_was_there(tmp_path, tmp_path_factory, flag, before):
    for name, text in before.items():
        (tmp_path / name).write_text(text)
    known = tmp_path_factory.mktemp("known") / "python"
    known.write_text("incomplete:^threading$")
    command = [sys.executable, "-c", FILL_DISK]
    # Python ignores SIGXFSZ, and so then does rlock.
    done = save(tmp_path, flag, "out", *command, more=["--suppress", known], restore_signals=False)
    assert (done.returncode, "cannot write 'out': File too large" in done.stderr) == (125, True)
    assert contents(tmp_path) == before


def test_a_run_that_is_killed_leaves_no_file(tmp_path):
    assert save(tmp_path, "--json", "out", "sh", "-c", "kill -9 $PPID").returncode == -9
    assert contents(tmp_path) == {}


@pytest.mark.parametrize("flag", FLAGS)
def test_only_a_report_is_private(tmp_path, flag):
    save(tmp_path, flag, "out", umask=0o022)
    modes = [mode(tmp_path / "out")]
    (tmp_path / "out").chmod(0o664)
    save(tmp_path, flag, "out", umask=0o077)
    modes.append(mode(tmp_path / "out"))
    assert modes == ([0o600, 0o600] if flag == "--json" else [0o644, 0o664])


def test_suppressions_that_root_adds_to_keep_their_owner(program, tmp_path):
    if os.getuid() != 0:
        pytest.skip("needs two users")
    known = tmp_path / "known"
    known.write_text("mutex:kept\n")
    os.chown(known, 65534, 65533)
    flags = ["--suppress", known, "--write-suppressions", known]
    assert rlock("run", "--check", *flags, program("order"), "inversion").returncode == FINDINGS
    assert known.read_text().startswith("mutex:kept\ndeadlock:")
    assert (known.stat().st_uid, known.stat().st_gid) == (65534, 65533)


@pytest.mark.parametrize("exists", [False, True])
def test_a_link_stays_and_its_target_is_replaced(tmp_path, exists):
    target = tmp_path / "folder" / "target"
    target.parent.mkdir()
    if exists:
        target.write_text("earlier")
    (tmp_path / "link").symlink_to("folder/target")
    assert save(tmp_path, "--json", "link").returncode == 0
    assert (tmp_path / "link").is_symlink()
    assert (json.loads(target.read_text())["command"], mode(target)) == (["true"], 0o600)


def test_two_outputs_may_not_lead_to_one_new_file(tmp_path):
    (tmp_path / "link").symlink_to("out")
    done = rlock("run", "--profile", "--json", "link", "--pprof", "out", "true", cwd=tmp_path)
    assert (done.returncode, "another use" in done.stderr) == (125, True)


def test_a_pipe_and_a_descriptor_are_written_to(tmp_path):
    assert json.loads(save(tmp_path, "--json", "/dev/stdout").stdout)["command"] == ["true"]
    os.mkfifo(tmp_path / "fifo")
    with open(os.open(tmp_path / "fifo", os.O_RDONLY | os.O_NONBLOCK)) as fifo:
        save(tmp_path, "--json", "fifo")
        assert json.load(fifo)["command"] == ["true"]
    with (tmp_path / "file").open("w+") as file:
        save(tmp_path, "--json", f"/dev/fd/{file.fileno()}", pass_fds=[file.fileno()])
        assert json.load(file)["command"] == ["true"]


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
        rlock(*words, cwd=tmp_path, stdout=log)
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
