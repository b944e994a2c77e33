import faulthandler
import os
import sys
import uuid

import pytest
import rlock
from support import TIMEOUT

# The programs that the tests start import their helpers too.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.path.dirname(__file__), os.environ.get("PYTHONPATH")])
)


@pytest.fixture(autouse=True)
def watchdog():
    """Ends the run if a test hangs, even with the GIL held."""
    faulthandler.dump_traceback_later(3 * TIMEOUT, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def eager_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


@pytest.fixture
def name():
    """A name for a shared object, removed afterwards."""
    name = f"test-{uuid.uuid4().hex}"
    yield name
    rlock.shared.unlink(name, missing_ok=True)
