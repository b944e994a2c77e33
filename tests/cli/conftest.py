"""Fixtures for the tests of `rlock run`."""

import pytest
from probed import build_probe


@pytest.fixture(scope="session")
def probe(shared_tmp):
    folder = shared_tmp / "cli"
    folder.mkdir(exist_ok=True)
    return build_probe(folder / "probe")
