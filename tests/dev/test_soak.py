"""A few seconds of `make soak`: every scenario at least once, on each library."""

import pytest
from commands import run
from compiler import make_once
from paths import BUILD, LIB, PRELOAD, ROOT

SOAK = BUILD / "soak" / "soak"
INJECTED = BUILD / "soak" / "injected.so"


@pytest.fixture(scope="module", autouse=True)
def built(shared_tmp):
    make_once(shared_tmp / "soak", lambda: run(["make", "soak-build"], cwd=ROOT, timeout=900))


def soak(seconds, preload=""):
    """Returns the names that the run called the locks by, and its counts."""
    output = run([SOAK, seconds, 1], env={"LD_PRELOAD": preload}, timeout=600)
    names, *lines = output.partition("names: ")[2].splitlines()
    counts = {line.split()[0]: int(line.split()[1]) for line in lines}
    assert counts["thousand_threads"] >= 2_000
    assert counts["million_locks"] >= 2_000_000
    assert counts["timed_out"] and counts["cancels"] and counts["forks"] and counts["kills"]
    return names, counts


def test_survives_injected_delays_and_spurious_wakes():
    names, counts = soak(3, INJECTED)
    assert names == "rlock and pthread"
    assert counts["delays"] and counts["spurious"] and counts["signals"]


@pytest.mark.parametrize(
    ("preload", "expected"),
    [("", "rlock"), (PRELOAD, "rlock and pthread")],
    ids=["linked", "preloaded"],
)
def test_shipped_library_survives(preload, expected):
    names, counts = soak(0, preload)
    assert names == expected
    assert counts["delays"] == counts["spurious"] == 0


@pytest.mark.parametrize("hook", [b"soak_futex_fault", b"__sanitizer_cov_trace_pc"])
def test_only_the_soaks_library_has_hooks(hook):
    assert hook in INJECTED.read_bytes()
    for library in (LIB / "librlock.so", LIB / "librlock.a", PRELOAD):
        assert hook not in library.read_bytes()
