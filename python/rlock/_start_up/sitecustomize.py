"""Patches each interpreter that `python -m rlock run` starts, and those that they start.

A block or a test that is being checked starts its interpreters in the same way.

The command puts this folder first in PYTHONPATH. So Python itself runs the program, and nothing of
ours is in its `sys.argv`, its `__main__` or its tracebacks.
"""

import os
import sys


def _sign(path: str) -> None:
    """Writes this interpreter's path at the end of a recording, which lists those that it lacks."""
    slots, size = 8, 256
    name = os.fsencode(sys.executable)[-size:]
    try:
        # The check may be over, and the path then leads nowhere, or to another file.
        if os.readlink(path).startswith("/memfd:rlock-"):
            with open(path, "r+b") as recording:
                recording.seek(-size * (1 + sum(name) % slots), os.SEEK_END)
                recording.write(name.ljust(size, b"\0"))
    except OSError:
        pass


def _start() -> None:
    here = os.path.dirname(__file__)
    sys.path[:] = [folder for folder in sys.path if folder != here]
    checks = os.environ.get("RLOCK_CHECKS", "").split()
    try:
        from rlock._hooks.children import start_up

        start_up(checks)
    except ImportError:
        # A subinterpreter, or another Python that the program has started.
        for path in [*checks, os.environ.get("RLOCK_RECORDING", "")]:
            _sign(path)

    # The installation may have a module of this name too.
    this = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ImportError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, this)


if __name__ == "sitecustomize":
    _start()
