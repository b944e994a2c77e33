"""Fixtures for every test. Run `make` first: the tests use what it leaves in build/."""

import shutil

import pytest
from c_cases import Builder
from support import CXX, STRICT, TESTS, run

pytest_plugins = ["diagnosed"]


@pytest.fixture(scope="session")
def builder(tmp_path_factory):
    """Compiles each program of tests/contract/pthread at most once for each way in."""
    return Builder(tmp_path_factory.mktemp("c"))


@pytest.fixture(scope="session")
def std_locks(tmp_path_factory):
    if shutil.which(CXX[0]) is None:
        pytest.skip("no C++ compiler")
    program = tmp_path_factory.mktemp("cxx") / "std_locks"
    run([*CXX, *STRICT, "-std=c++17", TESTS / "ecosystem/programs/std_locks.cpp", "-o", program])
    return program
