"""Fixtures for every test. Run `make` first: the tests use what it leaves in build/."""

import pytest
from c_cases import Builder


@pytest.fixture(scope="session")
def builder(tmp_path_factory):
    """Compiles each program of tests/c at most once for each way in."""
    return Builder(tmp_path_factory.mktemp("c"))
