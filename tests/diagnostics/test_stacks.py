"""Stacks are read whole, and safely, through unusual frames and in static programs."""

import pytest
from diagnosed import FINDINGS, functions


@pytest.mark.parametrize("way", ["preloaded", "fully_static"])
@pytest.mark.parametrize(
    ("scenario", "callers"),
    [
        ("realigned", ["with_array", "realigned", "main"]),
        ("signalled", ["handler", "signalled", "main"]),
        ("shrunk", ["with_plain_array", "coroutine"]),
    ],
)
def test_callers_are_found(program, diagnose, way, scenario, callers):
    outcome = diagnose("--check", program("stacks", way), scenario)
    assert (outcome.status, outcome.report["end"]) == (FINDINGS, {"status": 0})
    [finding] = outcome.report["check"]["findings"]
    for step in finding["steps"]:
        stack = functions(step["then"]["stack"])
        assert stack[:2] == ["take_both", "make_cycle"]
        assert [name for name in stack if name in callers] == callers
