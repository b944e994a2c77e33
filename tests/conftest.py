"""Fixtures for every test. Run `make` first: the tests use what it leaves in build/."""

import os
import resource
import signal

import pytest
from c_cases import Builder
from compiler import CXX, build_once
from paths import TESTS

pytest_plugins = ["diagnosed", "installed"]


def pytest_configure():
    """Sets what every command inherits."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # A shell's background job ignores SIGINT, and so would the commands that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared_tmp(tmp_path_factory):
    """One temporary folder for all of pytest's worker processes. Fill it through `make_once`."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "shared"
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture(scope="session")
def builder(shared_tmp):
    return Builder(shared_tmp / "contract")


@pytest.fixture(scope="session")
def std_locks(shared_tmp):
    source = TESTS / "ecosystem/programs/std_locks.cpp"
    return build_once(shared_tmp / "std_locks", "-std=c++17", source, compiler=CXX)
