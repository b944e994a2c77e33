"""`rlock run --check`."""

import pytest
from diagnosed import FINDINGS, functions, marked, place, rlock


@pytest.mark.parametrize("way", ["preloaded", "shared", "static"])
def test_an_inversion_has_both_stacks_of_each_edge(program, diagnose, way):
    outcome = diagnose("--check", program("order", way), "inversion")
    assert (outcome.status, outcome.findings) == (FINDINGS, [("order_cycle", "lock_a", "lock_b")])
    [finding] = outcome.report["check"]["findings"]
    places = [place(step[part]["stack"]) for step in finding["steps"] for part in ("held", "then")]
    marks = ["a_first", "b_second", "b_first", "a_second"]
    assert places == [marked("order.c", mark) for mark in marks]
    assert all(line in outcome.text for line in places)


@pytest.mark.parametrize(
    ("scenario", "finding"),
    [
        ("in_turn ab bc ca", "order_cycle lock_a lock_b lock_c"),
        ("in_turn xy yx", "order_cycle rwlock_x rwlock_y"),
        ("in_turn Xy Yx", "order_cycle rwlock_x rwlock_y"),
        ("in_turn Xa ay Yx", "order_cycle lock_a rwlock_x rwlock_y"),
        ("in_turn ?ab ?ba", "order_cycle lock_a lock_b"),
        ("in_turn cab cba ba", "order_cycle lock_a lock_b"),
        ("in_turn Xab Xba", "order_cycle lock_a lock_b"),
        ("inversion_after_many_locks", "order_cycle lock_a lock_b"),
        ("at_once a.b b.a", "deadlock lock_a lock_b"),
        ("at_once X.a a.x", "deadlock lock_a rwlock_x"),
        ("in_turn aa", "relock lock_a"),
        ("in_turn Xx", "relock rwlock_x"),
        ("in_turn xX", "relock rwlock_x"),
        ("refused_relock", "relock lock_a"),
        ("registered_frames", "order_cycle lock_a lock_b"),
        ("refused_unlock", "order_cycle lock_a lock_b"),
        ("overwritten_hold", "order_cycle lock_a lock_b"),
        ("read_again_behind_writer 0", "relock rwlock_x"),
        ("destroyed_hold", "destroy_held rwlock_x"),
        ("destroy_held", "destroy_held lock_a"),
        ("destroy_held_rwlock", "destroy_held rwlock_x"),
    ],
)
def test_finding(program, diagnose, scenario, finding):
    outcome = diagnose("--check", program("order"), *scenario.split())
    assert (outcome.status, outcome.findings) == (FINDINGS, [tuple(finding.split())])


@pytest.mark.parametrize(
    "scenario",
    [
        "in_turn abc ac bc",
        "in_turn ab b?a",
        "destroy_uninitialised",
        "in_turn cab cba",
        "in_turn XY YX",
        "same_address",
        "recursion",
        "unlock_after_fork",
        "long_wait",
    ],
)
def test_no_false_report(program, diagnose, scenario):
    outcome = diagnose("--check", program("order"), *scenario.split())
    assert (outcome.status, outcome.findings) == (0, [])


def test_a_reader_behind_a_writer_that_will_time_out_is_no_hang(program, diagnose):
    flags = "--check --hang-timeout 0.1"
    outcome = diagnose(flags, program("order"), "read_again_behind_writer", "1600")
    assert (outcome.status, outcome.findings) == (0, [])


@pytest.mark.parametrize("earlier", [1, 2, 5])
def test_a_transfer_each_way_from_one_line_is_a_cycle(program, diagnose, earlier):
    pairs = range(0, 64, 2)
    words = [word for at in pairs for word in [f"{at}>{at + 1}"] * earlier + [f"{at + 1}>{at}"]]
    outcome = diagnose("--check", program("order"), "transfers", *words)
    [cycle] = outcome.report["check"]["findings"]
    assert (outcome.status, cycle["count"], cycle["threads"]) == (FINDINGS, len(pairs), "several")


def test_an_unlock_by_another_thread_is_only_a_warning(program, diagnose):
    outcome = diagnose("--check", program("order"), "foreign_unlock")
    assert (outcome.status, outcome.findings) == (5, [("foreign_unlock", "lock_a")])
    assert "warning: a lock was unlocked by another thread" in outcome.text


def test_a_time_out_on_a_mutex_used_as_a_semaphore_is_no_relock(program, diagnose):
    outcome = diagnose("--check", program("order"), "timed_semaphore")
    assert (outcome.status, outcome.findings) == (0, [("foreign_unlock", "lock_a")])


def test_threads_that_end_as_holders_do_not_fill_the_recording(program, diagnose):
    outcome = diagnose("--check", program("order"), "inversion_after_dead_holders")
    assert outcome.findings == [("order_cycle", "lock_a", "lock_b")]
    assert outcome.report["dropped"]["acquires"] == 0


def test_a_cond_wait_takes_its_mutex_in_order_too(program, diagnose):
    outcome = diagnose("--check", program("order", "static"), "cond_wait_under_inner_lock")
    [finding] = outcome.report["check"]["findings"]
    assert place(finding["steps"][1]["then"]["stack"]) == marked("order.c", "cond")


def test_a_deadlock_in_a_grandchild_is_ended_too(program, diagnose):
    # A survivor would keep the pipes open, and the run would time out.
    script = '"$0" at_once a.b b.a; true'
    outcome = diagnose("--check", "sh", "-c", script, program("order"))
    assert (outcome.status, outcome.findings) == (FINDINGS, [("deadlock", "lock_a", "lock_b")])


@pytest.mark.parametrize("scenario", ["same_address", "lock_all"])
def test_no_false_report_when_linked(program, diagnose, scenario):
    outcome = diagnose("--check", program("linked", "header_static"), scenario)
    assert (outcome.status, outcome.findings) == (0, [])


def test_two_copies_of_the_library_share_one_view(program, diagnose):
    outcome = diagnose("--check", program("linked", "header_static"), "two_copies")
    [(kind, ours, theirs)] = outcome.findings
    assert (kind, ours, theirs.split(".")[0]) == ("order_cycle", "mutex", "theirs")


@pytest.mark.parametrize(
    ("scenario", "threads", "words"),
    [("inversion", "one", "one thread made"), ("in_turn ab ba", "several", "different threads")],
)
def test_a_cycle_says_which_threads_made_it(program, diagnose, scenario, threads, words):
    outcome = diagnose("--check", program("order"), *scenario.split())
    assert outcome.report["check"]["findings"][0]["threads"] == threads
    assert words in outcome.text


@pytest.mark.parametrize(
    ("scenario", "cycles"),
    [
        ("sessions 600000 overwritten none", 0),
        ("sessions 600000 destroyed last", 1),
        ("sessions 50000 destroyed through", 1),
        ("early_link", 1),
        ("deep 3000", 0),
        ("deep 3000 inverted", 1),
        ("forks private FB", 0),
        ("forks private Bf", 0),
        ("forks private fB", 1),
        ("forks private IIIII", 1),
        ("forks shared FB", 1),
    ],
)
def test_the_check_is_complete_over_many_locks_and_processes(program, diagnose, scenario, cycles):
    outcome = diagnose("--check --strict", program("lives"), *scenario.split())
    assert (outcome.status, len(outcome.findings)) == (FINDINGS * cycles, cycles)
    assert outcome.report["check"]["complete"]


def test_an_order_is_no_repeat_of_an_earlier_process_with_that_id(program, diagnose):
    outcome = diagnose("--check", program("lives"), "same_process_id")
    if outcome.output:
        pytest.skip("this process cannot make namespaces")
    assert outcome.findings == [("order_cycle", "journal", "registry")]


def test_orders_may_have_more_stacks_than_there_are_labels(program, diagnose):
    check = diagnose("--check", program("lives"), "many_stacks").report["check"]
    [cycle] = check["findings"]
    stacks = [functions(step["then"]["stack"])[:2] for step in cycle["steps"]]
    assert (check["complete"], stacks) == (True, [["nest", "many_stacks"]] * 2)


def test_a_ring_of_like_locks_takes_a_few_lines(program, diagnose):
    outcome = diagnose("--check", program("lives"), "ring")
    assert len(outcome.report["check"]["findings"][0]["steps"]) == 8
    assert outcome.text.count("then asked for") == 1
    assert "and 7 more steps like this" in outcome.text


def test_the_verdict_names_the_limit_that_was_reached(program, diagnose):
    outcome = diagnose("--check", program("lives"), "too_deep")
    assert (outcome.status, outcome.report["check"]["complete"]) == (FINDINGS, False)
    assert "\n  incomplete:^limit:holds$\n" in outcome.text
    assert "0 warnings, but it is incomplete: too many locks were held at once" in outcome.text


def test_more_holders_than_the_recording_has_room_for_are_a_gap(program, diagnose):
    outcome = diagnose("--check", program("lives"), "too_many_holders")
    assert (outcome.status, list(outcome.gaps)) == (FINDINGS, ["limit:threads"])


def test_a_finding_with_no_room_in_the_report_is_a_gap(program):
    done = rlock("run", "--check", program("lives", "stripped"), "too_many_steps")
    assert "\n  incomplete:^limit:findings$\n" in done.stderr
