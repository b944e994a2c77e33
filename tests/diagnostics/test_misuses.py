"""`--check` on locks that are destroyed or free."""

import pytest
from diagnosed import FINDINGS, marked, place


@pytest.mark.parametrize(
    ("scenario", "kind", "name"),
    [
        ("lock_destroyed", "use_destroyed", "state"),
        ("unlock_destroyed", "use_destroyed", "state"),
        ("unlock_free", "free_unlock", "table"),
        ("unlock_free shared", "free_unlock", "table"),
        ("destroy_awaited", "destroy_awaited", "changed"),
        ("destroy_awaited shared", "destroy_awaited", "changed"),
        ("destroy_awaited_cnd", "destroy_awaited", "changed"),
        ("lock_destroyed shared", "use_destroyed", "state"),
        ("lock_destroyed_mtx", "use_destroyed", "state"),
        ("unlock_free_mutex shared", "free_unlock", "state"),
        ("unlock_free_mutex robust", "free_unlock", "state"),
        ("wait_without_mutex shared", "wait_without_mutex", "state"),
    ],
)
def test_a_misuse_has_its_lock_and_its_line(program, diagnose, scenario, kind, name):
    outcome = diagnose("--check --strict", program("misuses"), *scenario.split())
    [misuse] = outcome.report["check"]["misuses"]
    assert (outcome.status, misuse["kind"], misuse["at"]["lock"]["name"]) == (FINDINGS, kind, name)
    assert place(misuse["at"]["stack"]) == marked("misuses.c", scenario.split()[0])


@pytest.mark.parametrize(
    "scenario",
    [
        "reuse_destroyed",
        "use_table",
        "use_table shared",
        "destroy_after_broadcast",
        "destroy_after_signals",
        "destroy_after_fork",
        "destroy_after_broadcast shared",
        "destroy_after_signals shared",
        "destroy_orphan robust",
    ],
)
def test_a_correct_program_has_none(program, diagnose, scenario):
    outcome = diagnose("--check --strict", program("misuses"), *scenario.split())
    assert outcome.status == 0, outcome.text


@pytest.mark.parametrize(
    ("scenario", "name"),
    [
        ("destroy_read shared", "table"),
        ("destroy_written shared", "table"),
        ("destroy_locked shared", "state"),
        ("destroy_locked robust", "state"),
    ],
)
def test_a_held_lock_of_libcs_is_destroyed(program, diagnose, scenario, name):
    outcome = diagnose("--check", program("misuses"), *scenario.split())
    assert outcome.findings == [("destroy_held", name)]


# libc's cond waits even for a waiter that the fork left behind.
@pytest.mark.parametrize("scenario", ["destroy_for_ever", "destroy_after_fork shared"])
def test_a_destroy_that_can_never_return_is_a_hang(program, diagnose, scenario):
    outcome = diagnose("--check", program("misuses"), *scenario.split())
    [hang] = outcome.report["check"]["hangs"]
    assert (outcome.status, hang["threads"][0]["waits_for"]["lock"]["name"]) == (
        FINDINGS,
        "changed",
    )
