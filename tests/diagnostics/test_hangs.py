"""`rlock run --check`: hangs, and warnings of misuse."""

import json
import os
import subprocess

import pytest
from commands import run_unchecked
from diagnosed import FINDINGS, Outcome, marked, place, rlock
from paths import RLOCK

# The program sends itself SIGTERM once it has hung, and its parent then ends as `timeout` does.
LIKE_TIMEOUT = ["sh", "-c", '"$0" "$1"; exit 124']


@pytest.fixture
def checked(program, diagnose):
    return lambda scenario: diagnose("--check", program("hangs"), scenario)


def kinds(outcome: Outcome) -> list[str]:
    check = outcome.report["check"]
    return [it["kind"] for part in ("findings", "hangs", "misuses") for it in check[part]]


def threads(outcome: Outcome) -> list[dict]:
    [hang] = outcome.report["check"]["hangs"]
    return hang["threads"]


@pytest.mark.parametrize(
    ("scenario", "kind", "state"),
    [
        ("ended_holder", "holder_ended", "ended"),
        ("ended_main_thread", "holder_ended", "ended"),
        ("ended_process", "holder_ended", "ended"),
        ("left_by_fork", "left_by_fork", "left_by_fork"),
    ],
)
def test_a_lock_with_no_holder_left_ends_the_program(checked, scenario, kind, state):
    outcome = checked(scenario)
    assert (outcome.status, kinds(outcome)) == (FINDINGS, [kind])
    waiter, holder = threads(outcome)
    assert place(waiter["waits_for"]["stack"]) == marked("hangs.c", "visit")
    assert waiter["wait_ns"] > 1e9
    assert (holder["state"], place(holder["held"]["stack"])) == (state, marked("hangs.c", "forget"))
    assert marked("hangs.c", "forget") in outcome.text


@pytest.mark.parametrize(
    ("scenario", "waits"),
    [
        ("join_under_lock", {"join": "join", "mutex": "visit"}),
        ("once_under_lock", {"once": "once", "mutex": "visit"}),
        ("once_in_once", {"once": "once"}),
        ("join_before_signal", {"cond": "consume", "join": None}),
    ],
)
def test_a_cycle_through_another_wait_ends_the_program(checked, scenario, waits):
    outcome = checked(scenario)
    assert (outcome.status, kinds(outcome)) == (FINDINGS, ["wait_cycle"])
    found = {it["waits_for"]["lock"]["kind"]: it["waits_for"]["stack"] for it in threads(outcome)}
    assert found.keys() == waits.keys()
    for kind, mark in waits.items():
        assert mark is None or place(found[kind]) == marked("hangs.c", mark)


def test_a_holder_in_another_program_has_its_own_stack(program, diagnose):
    _, holder = threads(diagnose("--check --hang-timeout 1", program("hangs"), "ended_program"))
    assert place(holder["held"]["stack"]) == marked("hangs.c", "forget")


def test_a_deadlock_through_the_retaking_of_a_mutex_ends_the_program(checked):
    outcome = checked("retake_under_lock")
    assert (outcome.status, kinds(outcome)) == (FINDINGS, ["deadlock"])
    assert marked("hangs.c", "consume") in outcome.text


@pytest.mark.parametrize(
    ("scenario", "kind", "mark"),
    [("nested_monitor", "cond", "consume"), ("semaphore_under_lock", "semaphore", "sem")],
)
def test_a_long_wait_shows_what_the_holder_waits_for(checked, scenario, kind, mark):
    outcome = checked(scenario)
    assert (outcome.status, kinds(outcome)) == (0, ["long_wait"])
    _, holder = threads(outcome)
    assert (holder["held"]["lock"]["name"], holder["waits_for"]["lock"]["kind"]) == ("state", kind)
    assert marked("hangs.c", mark) in outcome.text


def test_a_hang_that_a_time_limit_ends_shows_its_blocked_threads(program, diagnose):
    outcome = diagnose("--check", *LIKE_TIMEOUT, program("lives"), "starve")
    assert (outcome.status, [it["kind"] for it in outcome.report["blocked"]]) == (
        124,
        ["semaphore"],
    )
    assert marked("lives.c", "starve") in outcome.text
    assert "0 warnings; see the 1 blocked thread above" in outcome.text


def test_a_wait_for_a_java_monitor_is_shown_before_idle_threads(program, diagnose, tmp_path):
    report = diagnose("--check", *LIKE_TIMEOUT, program("lives"), "starve").report
    [blocked] = report["blocked"]
    names = [f"idle_{number}" for number in range(9)] + ["ObjectMonitor::enter"]
    report["blocked"] = [
        blocked | {"stack": [blocked["stack"][0] | {"function": it}]} for it in names
    ]
    (tmp_path / "java.json").write_text(json.dumps(report))
    text = rlock("report", tmp_path / "java.json").stdout
    assert text.index("ObjectMonitor::enter") < text.index("idle_0")


def test_a_process_that_outlives_the_program_leaves_the_check_incomplete(program, diagnose):
    outcome = diagnose("--check --strict", program("lives"), "leave_daemon")
    assert (outcome.status, kinds(outcome)) == (FINDINGS, [])
    assert "lives-preloaded is still running" in outcome.gaps["lives-preloaded"]


@pytest.mark.parametrize(
    ("scenario", "found"),
    [
        ("idle_at_exit", []),
        ("robust", []),
        ("held_by_the_forker", []),
        ("released_by_destructor", []),
        ("known_semaphore", ["foreign_unlock"]),
        ("forgotten_in_a_child", ["long_wait"]),
        ("idle_with_a_recursive_mutex", []),
    ],
)
def test_a_wait_that_can_end_is_no_error(checked, scenario, found):
    outcome = checked(scenario)
    assert (outcome.status, kinds(outcome)) == (0, found)


@pytest.mark.parametrize(
    "scenario",
    [
        "handed_over",
        "slow_semaphore",
        "handed_over_during_a_join",
        "deadlock_broken_by_a_third",
        "mixed_deadlock_broken_by_a_third",
        "held_until_a_time_out",
        "unlocked_through_a_file",
        "unlocked_by_another_process",
        "woken_by_a_handler",
        "stopped_child",
    ],
)
def test_a_program_goes_on_while_any_thread_could_unlock(checked, scenario):
    outcome = checked(scenario)
    assert (outcome.report["end"], outcome.status) == ({"status": 0}, 0)


def test_a_child_whose_mappings_cannot_be_read_may_still_unlock(program):
    # With its capabilities, root reads those of any process.
    limited = ["env", "setpriv", "--bounding-set=-all"] if os.geteuid() == 0 else []
    command = [program("hangs"), "unlocked_by_a_hidden_process"]
    if run_unchecked([*limited, RLOCK, "run", "--", "true"]).returncode != 0:
        pytest.skip("root cannot run rlock without its capabilities here")
    done = run_unchecked([*limited, RLOCK, "run", "--check", "--", *command])
    assert done.returncode == 0, done.stderr


def test_an_entry_can_say_that_a_mutex_is_a_semaphore(program, diagnose, tmp_path):
    (tmp_path / "known").write_text("mutex:^state$")
    flags = "--check --strict --suppress known --hang-timeout 1"
    outcome = diagnose(flags, program("hangs"), "slow_semaphore")
    assert (outcome.status, kinds(outcome)) == (0, [])


@pytest.mark.parametrize(
    ("flags", "scenario"),
    [("", "recursive_deadlock_beside_a_timer"), ("--hang-timeout 1", "deadlock_beside_a_timer")],
)
def test_a_deadlock_beside_a_running_thread_is_ended_if_certain_or_overdue(
    program, diagnose, flags, scenario
):
    outcome = diagnose(f"--check {flags}", program("hangs"), scenario)
    assert (outcome.status, outcome.findings) == (FINDINGS, [("deadlock", "inner", "state")])


def test_a_deadlock_that_is_left_running_is_shown_at_once_and_fails(program):
    command = [RLOCK, "run", "--check", "--", "timeout", "50", program("hangs")]
    with subprocess.Popen(
        [*command, "deadlock_beside_a_timer"], stderr=subprocess.PIPE, text=True
    ) as run:
        notice = ""
        while "left running" not in notice and (line := run.stderr.readline()):
            notice += line
        run.terminate()
        report = run.stderr.read()
    assert "left running" in notice and marked("hangs.c", "visit") in notice
    assert run.returncode == FINDINGS and "error: deadlock on 2 locks" in report


@pytest.mark.parametrize("scenario", ["future_under_lock", "stalled_monitor"])
def test_a_wait_for_a_lock_is_a_hang_once_no_thread_can_run(checked, scenario):
    outcome = checked(scenario)
    assert (outcome.status, kinds(outcome)) == (FINDINGS, ["stalled"])
    waiter, holder = threads(outcome)
    assert place(waiter["waits_for"]["stack"]) == marked("hangs.c", "visit")
    assert place(holder["held"]["stack"]) == marked("hangs.c", "forget")


def test_a_hang_in_the_loaders_lock_names_its_holder(checked):
    outcome = checked("loader_under_lock")
    assert (outcome.status, kinds(outcome)) == (FINDINGS, ["stalled"])
    waiter, holder = threads(outcome)
    [blocked] = [it for it in outcome.report["blocked"] if it["thread"] == holder["thread"]]
    assert place(blocked["stack"]) == marked("hangs.c", "loader")
    assert [it["thread"] for it in blocked["waits_for"]] == [waiter["thread"]]


def test_a_killed_program_shows_the_waits_that_are_not_recorded(checked):
    outcome = checked("unrecorded_waits")
    blocked = {it["kind"]: it["stack"] for it in outcome.report["blocked"]}
    assert blocked.keys() == {"futex", "syscall"}
    assert marked("hangs.c", "future") in outcome.text
    assert marked("hangs.c", "input") in outcome.text


def test_a_chain_of_waiters_is_not_repeated_for_each(checked):
    outcome = checked("convoy")
    chains = [hang["threads"] for hang in outcome.report["check"]["hangs"]]
    # A thread that joined late may split the chain. One chain for each waiter would list 5,150.
    assert sum(map(len, chains)) < 1000
    assert "is blocked on a futex" in outcome.text


@pytest.mark.parametrize(
    ("scenario", "found"),
    [("long_hold", []), ("join_under_lock", ["wait_cycle"]), ("ended_holder", ["holder_ended"])],
)
def test_threads_are_found_in_another_pid_namespace(program, diagnose, scenario, found):
    inside = ["unshare", "--pid", "--fork", "--kill-child"]
    if run_unchecked(["env", *inside, "true"]).returncode != 0:
        pytest.skip("no pid namespace is allowed here")
    outcome = diagnose("--check --strict", *inside, program("hangs"), scenario)
    assert (outcome.status, kinds(outcome)) == (FINDINGS if found else 0, found)


def test_a_long_wait_is_a_warning_that_names_the_holder(checked):
    outcome = checked("forgotten_unlock")
    [hang] = outcome.report["check"]["hangs"]
    assert (outcome.status, hang["kind"], hang["count"]) == (0, "long_wait", 2)
    _, holder = hang["threads"]
    assert (holder["state"], holder["thread"]) == ("running", holder["process"])
    assert place(holder["held"]["stack"]) == marked("hangs.c", "forget")
    assert "found 0 errors and 1 warning" in outcome.text


@pytest.mark.parametrize(
    ("kind", "mark"),
    [
        ("ended_holding", "forget"),
        ("free_unlock", "release"),
        ("wait_without_mutex", "unheld"),
        ("nested_read", "nested"),
    ],
)
@pytest.mark.parametrize("way", ["preloaded", "static"])
def test_a_misuse_is_a_warning_unless_strict(program, diagnose, kind, mark, way):
    outcome = diagnose("--check", program("hangs", way), kind)
    assert (outcome.status, kinds(outcome)) == (0, [kind])
    assert place(outcome.report["check"]["misuses"][0]["at"]["stack"]) == marked("hangs.c", mark)
    assert marked("hangs.c", mark) in outcome.text
    assert diagnose("--check --strict", program("hangs", way), kind).status == FINDINGS
