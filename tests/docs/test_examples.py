"""Every program in c-examples builds without warnings and exits with 0."""

import pytest
from support import CC, INCLUDE, LINK_SHARED, ROOT, STRICT, run

EXAMPLES = sorted((ROOT / "c-examples").glob("*.c"))


def test_there_are_examples():
    assert EXAMPLES


@pytest.mark.parametrize("source", EXAMPLES, ids=lambda source: source.stem)
def test_example(tmp_path, source):
    # An example that does not include rlock.h shows old code, rebuilt with no edit.
    rebuild = [] if "rlock.h" in source.read_text() else ["-include", "rlock_pthread.h"]
    program = tmp_path / source.stem
    run([*CC, *STRICT, f"-I{INCLUDE}", *rebuild, source, *LINK_SHARED, "-o", program])
    run([program], cwd=tmp_path)
