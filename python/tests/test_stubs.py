"""The stubs agree with the module."""

import subprocess
import sys
from pathlib import Path

import rlock
from support import TIMEOUT

# The extras are no part of the stubs, and slow to analyse.
CONFIG = """
[mypy]
implicit_reexport = False
[mypy-matplotlib.*,pandas.*,tqdm.*]
follow_imports = skip
follow_imports_for_stubs = True
ignore_missing_imports = True
"""


def test_stubtest_finds_no_difference(tmp_path):
    assert Path(rlock.__file__).with_name("py.typed").exists()
    (tmp_path / "mypy.ini").write_text(CONFIG)
    command = [sys.executable, "-m", "mypy.stubtest", "--mypy-config-file", "mypy.ini", "rlock"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, timeout=2 * TIMEOUT
    )
    assert done.returncode == 0, done.stdout + done.stderr
