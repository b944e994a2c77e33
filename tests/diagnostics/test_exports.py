"""The profile as a pprof file and as a timeline."""

import json
from pathlib import Path

import pytest
from commands import need, run
from diagnosed import marked, rlock


def test_go_opens_the_pprof_file(program, diagnose, tmp_path):
    need("go")
    [lock] = diagnose("--profile --pprof run.pb.gz", program("contention"), "ten_waiters").locks
    assert rlock("report", "report.json", "--pprof", "again.pb.gz", cwd=tmp_path).returncode == 0
    for name in ("run.pb.gz", "again.pb.gz"):
        top = run(
            ["go", "tool", "pprof", "-top", "-lines", "-unit=ns", name], cwd=tmp_path, timeout=300
        )
        assert f"of {lock['wait_ns']}ns total" in top
        assert (
            top.split("cum%\n")[1].splitlines()[0].count(marked("contention.c", "long_hold")) == 1
        )


def events_in(path: Path, title: str) -> list[dict]:
    return [it for it in json.loads(path.read_text())["traceEvents"] if it["name"] == title]


def test_the_trace_has_the_hold_and_each_wait_for_it(program, diagnose, tmp_path):
    [lock] = diagnose("--profile --trace trace", program("contention"), "ten_waiters").locks
    waits = events_in(tmp_path / "trace", "wait for hot_lock")
    begin, end = events_in(tmp_path / "trace", "hold hot_lock")[:2]
    assert len({wait["tid"] for wait in waits}) == 10
    assert sum(wait["dur"] for wait in waits) * 1e3 == pytest.approx(lock["wait_ns"], rel=0.01)
    assert marked("contention.c", "long_hold") in begin["args"]["at"]
    assert (begin["ph"], end["ph"], begin["id2"]) == ("b", "e", end["id2"])
    assert all(wait["ts"] < end["ts"] < wait["ts"] + wait["dur"] for wait in waits)


def test_the_trace_keeps_only_the_latest_events(program, tmp_path):
    words = [program("waits"), "known_holds", "20", "0", "40000"]
    rlock("run", "--profile", "--trace", tmp_path / "trace", *words)
    assert json.loads((tmp_path / "trace").read_text())["otherData"]["earlier_events_dropped"]
    assert len(events_in(tmp_path / "trace", "hold first_lock")) == 2 * 32_768
