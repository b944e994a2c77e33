"""Seeded sequences of calls give the same return codes on rlock and on glibc."""

import errno

import pytest
from c_cases import GROUPS

CALLS = 2000
EVERY_RESULT = {0, errno.EBUSY, errno.EDEADLK, errno.EPERM, errno.EINVAL, errno.ETIMEDOUT}


@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("threads", [1, 2])
def test_same_results_as_glibc(builder, threads, seed):
    def trace(way):
        settings = {"SEED": seed, "THREADS": threads, "CALLS": CALLS}
        return builder.run("differential", "print_trace", way, **settings).splitlines()

    expected = trace("glibc")
    assert {int(line.split()[-1]) for line in expected} == EVERY_RESULT
    assert any("after blocking" in line for line in expected) == (threads == 2)

    for way in GROUPS["ours"]:
        actual = trace(way)
        for step, (ours, glibcs) in enumerate(zip(actual, expected, strict=True)):
            assert ours == glibcs, "\n".join([f"{way}, after:", *expected[:step][-20:]])
