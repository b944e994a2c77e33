"""What the diagnostics see of `rlock_mutex_call`."""

import pytest
from diagnosed import FINDINGS, marked, place


@pytest.mark.parametrize("way", ["header_shared", "header_static"])
def test_a_call_is_profiled_at_its_own_line(program, diagnose, way):
    [lock] = diagnose("--profile", program("linked", way), "calls").locks
    assert place(lock["holders"][0]["locked_at"]) == marked("linked.c", "first_call")
    assert place(lock["waiters"][0]["stack"]) == marked("linked.c", "second_call")


def test_a_functions_locks_are_nested_in_the_mutex(program, diagnose):
    outcome = diagnose("--check", program("linked", "header_shared"), "calls")
    assert (outcome.status, outcome.findings) == (FINDINGS, [("order_cycle", "futex", "mutex")])
