"""`--check` sees every kind of lock, in one process and across several."""

import pytest
from commands import run
from diagnosed import FINDINGS, functions

SHAREABLE = ["small", "spin", "mutex", "robust", "inherit", "rwlock"]


@pytest.fixture
def check(program, diagnose):
    """Gives the kinds of a scenario's findings, from a complete check with no misuses."""

    def kinds(*scenario, way="header_shared"):
        outcome = diagnose("--check --strict", program("kinds", way), *scenario)
        assert outcome.report["check"]["complete"], outcome.text
        assert outcome.report["check"]["misuses"] == []
        assert outcome.status == (FINDINGS if outcome.findings else 0)
        return [kind for kind, *_ in outcome.findings]

    return kinds


@pytest.mark.parametrize("kind", [*SHAREABLE, "any"])
def test_an_inversion_is_found(check, kind):
    assert check("inversion", kind) == ["order_cycle"]


@pytest.mark.parametrize("kind", ["small", "mixed", "robust"])
def test_a_static_copy_and_the_preload_library_see_one_lock(check, kind):
    assert check("inversion", kind, way="header_static") == ["order_cycle"]


def test_a_fully_static_program_has_libcs_mutexes_checked(program, diagnose):
    outcome = diagnose("--check", program("kinds", "fully_static"), "inversion", "robust")
    assert [kind for kind, *_ in outcome.findings] == ["order_cycle"]


@pytest.mark.parametrize("kind", SHAREABLE)
def test_two_programs_that_map_one_file_make_a_cycle(check, kind):
    assert check("one_file", kind) == ["order_cycle"]


@pytest.mark.parametrize("kind", ["small", "robust"])
@pytest.mark.parametrize(
    "scenario", ["new_locks_at_old_addresses", "forked_copies", "two_files", "initialised_again"]
)
def test_different_locks_make_no_cycle(check, scenario, kind):
    assert check(scenario, kind) == []


@pytest.mark.parametrize(
    "scenario",
    [
        "files_in_turn mutex",
        "copies_in_turn spin",
        "shared_memory_gone rwlock munmap",
        "shared_memory_gone spin shmdt",
    ],
)
def test_other_memory_at_one_address_has_other_locks(check, scenario):
    assert check(*scenario.split()) == []


@pytest.mark.parametrize(
    ("scenario", "finding"),
    [
        ("file_replaced mutex", "order_cycle"),
        ("file_replaced small", "order_cycle"),
        ("private_memory_replaced mutex", "order_cycle"),
        ("private_memory_replaced rwlock", "order_cycle"),
        ("private_memory_replaced spin", "order_cycle"),
        ("over_private small mmap", "order_cycle"),
        ("over_private mutex huge", "order_cycle"),
        ("over_private spin shmat", "order_cycle"),
        ("over_shared rwlock mremap", "order_cycle"),
        ("over_static mutex mmap", "order_cycle"),
        ("held_while_replaced mutex", "order_cycle"),
        ("system_v mutex", "order_cycle"),
        ("cond_wait mutex", "order_cycle"),
        ("deadlock robust", "deadlock"),
        ("passed_on mutex", "foreign_unlock"),
    ],
)
def test_finding_in_shared_memory(check, scenario, finding):
    assert check(*scenario.split()) == [finding]


@pytest.mark.parametrize(
    ("way", "scenario"),
    [("header_shared", "mapped_unseen"), ("fully_static", "over_shared")],
)
def test_shared_memory_that_was_mapped_unseen_is_a_gap(program, diagnose, way, scenario):
    outcome = diagnose("--check", program("kinds", way), scenario, "mutex", "mmap")
    assert outcome.status == FINDINGS and "shared memory" in outcome.gaps


@pytest.mark.parametrize(
    ("flags", "way", "kind"),
    [("", "header_static", "mixed"), ("--check", "header_shared", "mutex")],
)
def test_the_profile_has_the_holder(program, diagnose, flags, way, kind):
    outcome = diagnose(f"--profile {flags}", program("kinds", way), "contend", kind)
    [lock] = outcome.locks
    assert functions(lock["holders"][0]["locked_at"]) == ["take"]
    assert "contend" in functions(lock["holders"][0]["unlocked_at"])


@pytest.mark.parametrize("way", ["header_shared", "header_static"])
def test_spin_locks_stay_inline_without_a_tool(program, diagnose, way):
    command = [program("kinds", way), "print_limit"]
    assert (run(command), diagnose("--check", *command).output) == ("0", "1")
