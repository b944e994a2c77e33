"""The profile's hold times, and the reader that it charges for a writer's wait."""

import pytest
from diagnosed import marked, place


# Long holds are all timed, and short ones are sampled.
@pytest.mark.parametrize(("hold_us", "gap_us", "holds"), [(200, 600, 500), (3, 3, 40_000)])
def test_hold_times_match_the_programs_own(program, diagnose, hold_us, gap_us, holds):
    outcome = diagnose("--profile", program("waits"), "known_holds", hold_us, gap_us, holds)
    # The program times each hold from inside its lock and unlock calls, and from outside them.
    # The true length is between the two, wherever the thread was preempted.
    *lengths, elapsed = map(int, outcome.output.split())
    inner, outer = sorted(lengths[::2]), sorted(lengths[1::2])
    [lock] = outcome.locks
    found = lock["holds"]
    assert found["holds"] == pytest.approx(holds, rel=0.15)
    assert found["median_ns"] == pytest.approx(inner[holds // 2], rel=0.25)
    assert 0.75 * inner[holds * 97 // 100] < found["p99_ns"] < 1.3 * outer[-holds // 400]
    assert found["p99_ns"] <= found["longest_ns"] < 1.5 * outer[-1]
    # A preempted hold that no thread waits for is counted only if it is a sample.
    least = sum(min(length, 8000 * hold_us) for length in inner)
    assert 0.6 * least / outcome.report["elapsed_ns"] < found["held_share"]
    assert found["held_share"] < 1.25 * sum(outer) / elapsed


def test_the_slow_reader_is_charged_and_not_the_quick_ones(program, diagnose):
    [lock] = diagnose("--profile", program("waits"), "slow_reader").locks
    holder = lock["holders"][0]
    assert place(holder["locked_at"]) == marked("waits.c", "slow_reader")
    assert 0.9 * 8 * 50e6 < holder["wait_ns"] <= lock["wait_ns"]  # eight reads of 50 ms
    assert lock["shared_holds"]["longest_ns"] > 40e6
