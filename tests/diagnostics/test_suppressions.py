"""`rlock run --check` with `--suppress` and `--write-suppressions`."""

import codecs

import pytest
from commands import need
from compiler import CXX, build, build_once
from diagnosed import FINDINGS, SOURCES, rlock

KNOWN = ["deposit", "withdraw", "audit", "tidy"]


@pytest.fixture
def accepting(program, diagnose, tmp_path):
    def once(entries: bytes, *words: str):
        (tmp_path / "known").write_bytes(entries)
        return diagnose("--check --suppress known", program("known"), *words)

    return once


@pytest.fixture
def deep_cycle(shared_tmp):
    return build_once(shared_tmp / "deep_cycle", "-g", "-O0", SOURCES / "known.cpp", compiler=CXX)


@pytest.mark.parametrize(
    ("entry", "status"),
    [
        ("deadlock:audit", 0),
        ("deadlock:^dep*it$", 0),
        ("deadlock:known.c", 0),
        ("deadlock:known-preloaded", 0),
        ("deadlock:^ledger$", 0),
        ("deadlock:^udit", FINDINGS),
        ("mutex:audit", FINDINGS),
        ("race:audit", FINDINGS),
    ],
)
def test_an_entry_matches_functions_files_modules_and_locks(accepting, entry, status):
    outcome = accepting(entry.encode(), "deposit", "audit")
    check, is_unused = outcome.report["check"], status != 0 and not entry.startswith("race")
    assert (outcome.status, check["suppressed"]) == (status, int(status == 0))
    assert check["unused_suppressions"] == [f"known:1: {entry}"] * is_unused
    assert ("suppressed 1 finding" in outcome.text) == (status == 0)
    assert (f"matched nothing: known:1: {entry}" in outcome.text) == is_unused


@pytest.mark.parametrize(
    ("pattern", "depth", "status"),
    [
        ("^Table<*>::rebalance$", 0, 0),
        ("::rebalance(bool)$", 0, 0),
        ("::rebalance(int)", 0, FINDINGS),
        ("^(anonymous namespace)::descend(int)$", 0, 0),
        ("^audit(char const*)$", 40, 0),
        ("^audit$", 5000, 0),
        ("^audi$", 5000, FINDINGS),
    ],
)
def test_a_pattern_matches_the_uncut_name_at_any_depth(
    deep_cycle, diagnose, tmp_path, pattern, depth, status
):
    (tmp_path / "known").write_text(f"deadlock:{pattern}")
    outcome = diagnose("--check --suppress known", deep_cycle, str(depth))
    assert (outcome.status, outcome.report["check"]["suppressed"]) == (status, int(status == 0))


def test_a_written_entry_has_the_uncut_name(deep_cycle, diagnose, tmp_path):
    assert diagnose("--check --write-suppressions known", deep_cycle, "0").status == FINDINGS
    entries = (tmp_path / "known").read_text().splitlines()[1:]
    assert [entry.rpartition(">")[2] for entry in entries] == ["::rebalance$"] * 2
    assert diagnose("--check --suppress known", deep_cycle, "0").status == 0


@pytest.mark.parametrize("planted", ["refund", "fill evict"])
def test_an_accepted_cycle_hides_no_other(accepting, planted):
    outcome = accepting(b"deadlock:audit", "deposit", "audit", *planted.split())
    assert (outcome.status, len(outcome.findings)) == (FINDINGS, 1)
    assert planted.split()[0] in outcome.text


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + b"deadlock:audit\r\n\r\n",
        b"# caf\xe9\rdeadlock:audit\r",
        b"\n  # why\n\tDeadlock : audit  # since 2.0\ncalled_from_lib:libz.so",
        "deadlock:audit\r\n".encode("utf-16"),
    ],
)
def test_a_file_works_as_people_save_it(accepting, saved):
    assert accepting(saved, "deposit", "audit").status == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"Bank::audit", "'Bank::audit' has no type"),
        (b"dedlock:audit", "'dedlock' is not a type"),
        (b"deadlock: # none", "'deadlock:' has no pattern"),
        (b"mutex:caf\xe9", "its pattern is not in UTF-8"),
    ],
)
def test_a_bad_line_stops_the_run_with_its_number(tmp_path, line, cause):
    (tmp_path / "known").write_bytes(b"# first\r\n\r\n" + line)
    done = rlock("run", "--check", "--suppress", "known", "touch", "started", cwd=tmp_path)
    assert (done.returncode, (tmp_path / "started").exists()) == (125, False)
    assert f"cannot read 'known': line 3: {cause}" in done.stderr


def test_written_entries_survive_a_rebuild_and_accept_nothing_else(program, diagnose, tmp_path):
    assert (
        diagnose("--check --write-suppressions known", program("known"), *KNOWN).status == FINDINGS
    )
    assert (tmp_path / "known").read_text().splitlines()[1:] == [
        "deadlock:^accounts -> ledger in deposit$",
        "deadlock:^accounts -> ledger in withdraw$",
        "deadlock:^ledger -> accounts in audit$",
        "mutex:^first used in main -> free_unlock in tidy$",
    ]
    rebuilt, flags = tmp_path / "rebuilt", "--check --strict --suppress known"
    build(rebuilt, "-O0", "-DMOVED", SOURCES / "known.c")
    outcome = diagnose(flags, rebuilt, *KNOWN)
    assert (outcome.status, outcome.report["check"]["unused_suppressions"]) == (0, [])
    for planted in (["refund"], ["fill", "evict"]):
        assert diagnose(flags, rebuilt, *KNOWN, *planted).status == FINDINGS


def test_a_written_entry_names_the_caller_of_a_helper(program, diagnose, accepting, tmp_path):
    diagnose("--check --write-suppressions known", program("known"), "lend", "audit")
    written = (tmp_path / "known").read_bytes()
    assert b"deadlock:^accounts -> ledger in lend$" in written
    for entries in written, written.replace(b"lend", b"seize"):
        assert accepting(entries, "lend", "audit").status == 0


@pytest.mark.parametrize(
    ("names", "status"),
    [(["shards$"], FINDINGS), (["shards+0x80"], FINDINGS), (["shards$", "shards+0x80"], 0)],
)
def test_an_entry_for_one_lock_of_an_array_accepts_no_other(accepting, names, status):
    entries = "".join(f"deadlock:{name}\n" for name in names)
    assert accepting(entries.encode(), "shuffle").status == status


def test_an_entry_that_was_commented_out_is_written_again(program, diagnose, tmp_path):
    entry = "deadlock:^ledger -> accounts in audit$"
    (tmp_path / "known").write_text(f"# {entry}\n")
    diagnose("--check --suppress known --write-suppressions known", program("known"), *KNOWN)
    assert entry in (tmp_path / "known").read_text().splitlines()


def test_a_gap_is_accepted_by_its_written_entry_alone(program, tmp_path):
    def check(flags):
        done = rlock("run", "--check", *flags.split(), "--", *command, cwd=tmp_path)
        return done.returncode, "matched nothing" in done.stderr

    command = ["env", "RLOCK_DISABLE=1", program("known"), "deposit"]
    (tmp_path / "other").write_text("incomplete:^other$\ndeadlock:*\nmutex:*")
    assert check("--suppress other --write-suppressions known") == (FINDINGS, True)
    assert "\nincomplete:^" in (tmp_path / "known").read_text()
    assert check("--strict --suppress known") == (0, False)


def test_entries_are_still_used_when_a_new_cycle_shares_their_steps(accepting):
    steps = ["accounts -> ledger in deposit", "ledger -> * in fill", "* -> accounts in evict"]
    entries = "".join(f"deadlock:^{step}$\n" for step in steps).encode()
    outcome = accepting(entries, "deposit", "fill", "evict", "audit")
    check = outcome.report["check"]
    assert outcome.findings == [("order_cycle", "accounts", "ledger")]
    assert (check["suppressed"], check["unused_suppressions"]) == (1, [])


def test_mariadb_passes_with_the_entries_written_for_it(diagnose, tmp_path):
    need("mariadb-install-db")
    install = ["mariadb-install-db", "--no-defaults", "--skip-name-resolve", "--skip-networking"]
    first = diagnose("--check --write-suppressions known", *install, f"--datadir={tmp_path}/1")
    second = diagnose("--check --suppress known", *install, f"--datadir={tmp_path}/2")
    assert (second.status, second.report["check"]["complete"]) == (0, True)
    assert second.report["check"]["suppressed"] >= len(first.findings)


def test_entries_for_a_stripped_program_hold_and_can_be_added_to(program, diagnose, tmp_path):
    stripped, flags = program("known", "stripped"), "--check --strict --suppress known"
    (tmp_path / "known").write_text("race:kept")
    for words in (KNOWN, [*KNOWN, "refund"]):
        assert diagnose(f"{flags} --write-suppressions known", stripped, *words).status == FINDINGS
        assert diagnose(flags, stripped, *words).status == 0
    lines = (tmp_path / "known").read_text().splitlines()
    assert (lines[0], len(lines)) == ("race:kept", 6)


def test_no_entry_accepts_a_deadlock_that_has_happened(program, diagnose, tmp_path):
    (tmp_path / "known").write_text("deadlock:*\nmutex:*")
    outcome = diagnose("--check --suppress known", program("order"), "at_once", "a.b", "b.a")
    assert (outcome.status, outcome.findings) == (FINDINGS, [("deadlock", "lock_a", "lock_b")])


def test_a_file_of_suppressions_is_not_overwritten_by_a_report(tmp_path):
    (tmp_path / "known").write_text("mutex:kept")
    done = rlock("run", "--check", "--suppress", "known", "--json", "known", "true", cwd=tmp_path)
    assert (done.returncode, (tmp_path / "known").read_text()) == (125, "mutex:kept")
