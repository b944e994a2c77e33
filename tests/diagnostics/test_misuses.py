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
    ],
)
def test_a_correct_program_has_none(program, diagnose, scenario):
    outcome = diagnose("--check --strict", program("misuses"), *scenario.split())
    assert outcome.status == 0, outcome.text


def test_a_destroy_that_can_never_return_is_a_hang(program, diagnose):
    outcome = diagnose("--check", program("misuses"), "destroy_for_ever")
    [hang] = outcome.report["check"]["hangs"]
    assert (outcome.status, hang["threads"][0]["waits_for"]["lock"]["name"]) == (
        FINDINGS,
        "changed",
    )
