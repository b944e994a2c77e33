"""pthread's contract and the known hazards of locks: every case in pthread/, in each way."""

import pytest
from c_cases import find_cases
from symbols import LOCK_NAME, imported_symbols


@pytest.mark.parametrize(("program", "case", "way"), list(find_cases()))
def test_case(builder, program, case, way):
    builder.run(program, case, way)


@pytest.mark.parametrize("form", ["rebuilt", "renamed"])
@pytest.mark.parametrize("program", ["mutex", "cond", "rwlock", "deadlines"])
def test_linked_program_calls_none_of_pthreads_locks(builder, program, form):
    symbols = imported_symbols(builder.program(program, form))
    assert [name for name in symbols if LOCK_NAME.match(name) and "attr_" not in name] == []
    assert any(name.startswith("rlock_") for name in symbols)
