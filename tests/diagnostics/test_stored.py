"""What users saved with an earlier release still opens. Never edit the files in stored/."""

import json

import pytest
from commands import run
from paths import RLOCK, TESTS

STORED = TESTS / "diagnostics/stored"
# For each report, lines of its text: one for each part that it has.
SHOWN = {
    "report-v1.json": [
        "1. accounts (mutex)",
        "50.2 ms, 100% of all waiting",
        "held from  main (bank.c:13)",
        "a cycle in the order of 2 locks",
        "post (bank.c:5)",
    ],
    "0.1.1/c-profile.json": [
        "305 ms, 21% of all waiting: 177 waits, the longest 2.63 ms",
        "0.07 readers on average: the median hold 362 us, p99 581 us",
        "barrier day_end: 382 ms, 178 waits",
        "woken by   teller (bank.c:30)",
        "held by thread 11788, from quote (bank.c:23)",
        "18% at latched (bank.c:37)",
    ],
    "0.1.1/c-check.json": [
        "thread 11799 has waited 1.00 s for state (mutex)",
        "deadlock on 2 locks",
        "different threads made its steps",
        "a held lock was destroyed",
        "has waited 1.00 s for tellers (semaphore)",
        "another unlocked handed",
        "a thread unlocked ledger (mutex)",
        "a nested read will deadlock",
        "thread 11791: 1.19 s in a semaphore",
        "matched nothing: locks.supp:1: deadlock:^vendor_",
        "4 errors and 4 warnings",
    ],
    "0.1.1/c-live.json": [
        "running as process 11800; this report covers 501 ms",
        "154 ms, 67% of all waiting: 89 waits",
        "cond not_empty: 499 ms, 179 waits",
        "thread 11802 (bank): at least 596 ms on 0x55a1fefe02d0 (mutex)",
        "17% waits that began before the recording",
    ],
    "0.1.1/python-profile.json": [
        "2. rates (RWLock)",
        "held from  teller (bank.py:25)",
        "queue: 999 ms, 318 waits",
        "held by thread 11810, from serve (bank.py:51)",
    ],
    "0.1.1/python-check.json": [
        "thread 11821 has waited 1.06 s for state (Lock)",
        "audit (bank.py:36)",
        "another unlocked handed",
        "thread 11816: 1.06 s in a join",
        "2 errors and 1 warning",
    ],
    "0.1.1/python-live.json": [
        "running as process 11824",
        "344 ms, 25% of all waiting: 325 waits",
        "woken by   teller (bank.py:27)",
        "thread 11825 (python3): 1.02 s on state (Lock)",
    ],
}


def leaves(value, path=()):
    """Every value in some JSON, by its path."""
    if not isinstance(value, dict | list):
        return {path: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for key, part in parts for at, leaf in leaves(part, (*path, key)).items()}


@pytest.mark.parametrize("name", SHOWN)
def test_a_stored_report_opens_whole(name, tmp_path):
    text = run([RLOCK, "report", "--all", STORED / name, "--json", tmp_path / "again.json"])
    assert [line for line in SHOWN[name] if line not in text] == []
    stored, again = (json.loads(it.read_text()) for it in (STORED / name, tmp_path / "again.json"))
    assert leaves(stored).items() - leaves(again).items() == set()
