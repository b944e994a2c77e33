"""The profile's opening: what limits the program, and the most that removing it could gain."""

import json
from subprocess import PIPE

import pytest
from commands import started
from diagnosed import marked, place, rlock
from paths import RLOCK


def entry(report, kind):
    [found] = [it for it in report["profile"]["bottlenecks"] if it["kind"] == kind]
    return found


def watch(command, *words, cwd):
    """Runs `rlock WORDS PID` on a program that says when it is ready, and returns the text."""
    with started(command, stdin=PIPE) as running:
        assert running.stdout.readline() == "ready\n"
        done = rlock(*words, str(running.pid), cwd=cwd)
    if "Yama" in done.stderr:
        pytest.skip(done.stderr)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("scenario", "kind", "name"),
    [("lock", "mutex", "hot_lock"), ("pool", "pool", "the pool at connections")],
)
def test_the_bound_is_just_above_the_gain_that_the_program_timed(
    program, diagnose, scenario, kind, name
):
    outcome = diagnose("--profile", program("limits"), scenario)
    took, worked = map(int, outcome.output.split())
    worst, elapsed = outcome.report["profile"]["bottlenecks"][0], outcome.report["elapsed_ns"]
    assert (worst["name"], worst["kind"]) == (name, kind)
    # The report also covers the program's start and end, in which nothing can be gained.
    gain = elapsed / (elapsed - took + worked)
    assert 0.9 * gain < worst["gain_limit"] < 2 * gain
    assert outcome.text.splitlines()[1].startswith(f"rlock: the limit is {name} (")


def test_two_busy_threads_on_one_cpu_are_limited_by_it(program, diagnose):
    outcome = diagnose("--profile", program("limits"), "one_cpu")
    assert outcome.report["profile"]["cpus"]["allowed"] <= 1
    assert entry(outcome.report, "cpu")["gain_limit"] > 1.5
    assert "locks are not the limit: the CPUs are" in outcome.text.splitlines()[1]


@pytest.mark.parametrize("runner", [[RLOCK, "run", "--"], []], ids=["recorded", "sampled"])
def test_a_live_report_and_top_name_the_limit(program, tmp_path, runner):
    server = [*runner, program("limits"), "server"]
    watch(server, "report", "--json", "saved", "--seconds", "0.5", "--pid", cwd=tmp_path)
    lock = entry(json.loads((tmp_path / "saved").read_text()), "mutex")
    assert (lock["name"], lock["gain_limit"] > 1.3) == ("hot_lock", True)
    assert "the limit is hot_lock" in watch(server, "top", "--seconds", "0.5", cwd=tmp_path)


def test_an_idle_program_is_called_idle(program, tmp_path):
    command = [RLOCK, "run", "--", program("limits"), "idle"]
    text = watch(command, "report", "--seconds", "0.3", "--pid", cwd=tmp_path)
    assert "locks are not the limit: the program is idle" in text.splitlines()[1]


def test_the_last_thread_at_a_barrier_is_named_though_the_woken_one_runs_first(program, diagnose):
    for _ in range(5):
        waits = diagnose("--profile", program("limits"), "barrier").report["profile"]["other_waits"]
        [barrier] = [it for it in waits if it["kind"] == "barrier"]
        assert place(barrier["wakers"][0]["stack"]) == marked("limits.c", "straggler")


def test_a_live_trace_names_its_threads_and_has_each_wait_once(program, tmp_path):
    command = [RLOCK, "run", "--", program("limits"), "flusher"]
    watch(command, "report", "--trace", "trace", "--seconds", "0.5", "--pid", cwd=tmp_path)
    events = json.loads((tmp_path / "trace").read_text())["traceEvents"]
    [name] = [it for it in events if it["name"] == "thread_name"]
    waits = [it for it in events if it["ph"] == "X"]
    assert (name["args"]["name"], {name["tid"]}) == ("flusher", {it["tid"] for it in waits})
    for wait, following in zip(waits, waits[1:], strict=False):
        assert wait["ts"] + wait["dur"] <= following["ts"] + 0.01
