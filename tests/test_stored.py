"""What users saved with an earlier release still opens. Never edit the files in tests/stored."""

from support import RLOCK, TESTS, run


def test_a_report_of_version_1_opens_whole():
    text = run([RLOCK, "report", TESTS / "stored" / "report-v1.json"])
    assert "1. accounts (mutex)" in text
    assert "50.2 ms, 100% of all waiting" in text
    assert "held from  main (bank.c:13)" in text
    assert "a cycle in the order of 2 locks" in text
    assert "post (bank.c:5)" in text
