"""What `--profile` and `--check` see of programs that are linked with rlock."""

import re
from xml.etree import ElementTree

import pytest
from commands import run
from diagnosed import MEMORY_LIMIT_KIB, SVG, functions, rlock


@pytest.mark.parametrize("way", ["header_shared", "header_static"])
def test_every_kind_of_lock_is_seen(program, diagnose, way):
    outcome = diagnose("--profile --check", program("linked", way), "contend_and_make_a_ring")
    names = ["futex", "mutex", "rwlock", "spin", "ticket"]
    assert outcome.findings == [("order_cycle", *names)]
    assert sorted(lock["name"] for lock in outcome.locks) == names
    assert all(functions(it["holders"][0]["locked_at"]) == ["take"] for it in outcome.locks)


def test_a_copy_of_another_release_gets_no_all_clear(program, diagnose, tmp_path):
    ours, older = program("linked", "header_static"), tmp_path / "older"
    older.write_bytes(re.sub(rb"rlockr\0.", b"rlockr\0\2", ours.read_bytes(), flags=re.S))
    older.chmod(0o755)
    assert "another release" not in diagnose("--check", ours, "inline_spin").text
    outcome = diagnose("--profile --check --strict", older, "inline_spin")
    assert outcome.status == 66
    assert "incomplete: the program holds librlock.a of another release" in outcome.text


def test_an_inline_spin_lock_shows_its_waits_and_no_false_cycle(program, diagnose):
    outcome = diagnose("--profile --check", program("linked", "header_static"), "inline_spin")
    [lock] = outcome.locks
    assert (outcome.status, outcome.findings, lock["name"], lock["waits"]) == (0, [], "spin", 1)


def test_names_stay_text_in_every_report(program, diagnose, tmp_path):
    name = "<script>&\"'\x1b[2J\n;\u202e 12"
    source = program("linked", "header_shared")
    # A module's name is in reports too, as is a function's.
    renamed = tmp_path / "<b>\x1b[31m"
    run(["objcopy", "-g", "--redefine-sym", 'contend_and_make_a_ring=<i>\x1b[1m"', source, renamed])
    outcome = diagnose("--profile --check --flamegraph f.svg", renamed, "named", name)
    assert [(lock["name"], lock["named_by"]) for lock in outcome.locks] == [(name, "user")] * 5
    shown = rlock("report", "--all", tmp_path / "report.json").stdout
    graph = ElementTree.parse(tmp_path / "f.svg")
    titles = "\n".join(title.text for title in graph.iter(f"{SVG}title"))
    for text in (outcome.text, shown, titles):
        assert "<script>&\"'\\u{1b}[2J\\n" in text
        assert '<i>\\u{1b}[1m"' in text
        assert not set(text) & set("\x1b\u202e")
    assert len(list(graph.iter(f"{SVG}script"))) == 1


def test_naming_does_nothing_without_diagnostics(program):
    run([program("linked", "header_shared"), "named", "name"])


def test_a_file_that_is_no_recording_is_left_alone(program, tmp_path):
    size = rlock("run", "--check", "sh", "-c", 'wc -c <"$RLOCK_RECORDING"').stdout
    assert int(size) < MEMORY_LIMIT_KIB * 1024
    other = tmp_path / "other"
    with other.open("wb") as file:
        file.truncate(int(size))
    run([program("order", "shared"), "inversion"], env={"RLOCK_RECORDING": other})
    assert other.read_bytes() == bytes(int(size))
