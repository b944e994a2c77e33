"""Every program in c-examples builds without warnings and exits with 0."""

import pytest
from commands import run
from compiler import LINK_SHARED, REBUILT, build
from paths import ROOT

EXAMPLES = sorted((ROOT / "c-examples").glob("*.c"))


def test_there_are_examples():
    assert EXAMPLES


@pytest.mark.parametrize("source", EXAMPLES, ids=lambda source: source.stem)
def test_example(tmp_path, source):
    # An example that does not include rlock.h shows old code, rebuilt with no edit.
    rebuild = [] if "rlock.h" in source.read_text() else REBUILT
    program = tmp_path / source.stem
    build(program, *rebuild, source, *LINK_SHARED)
    run([program], cwd=tmp_path)
