"""Patches each interpreter that `python -m rlock run` starts, and those that they start.

A block or a test that is being checked starts its interpreters in the same way. If one would not
import this module, librlock_children.so runs it.

The command puts this folder first in PYTHONPATH. So Python itself runs the program, and nothing of
ours is in its `sys.argv`, its `__main__` or its tracebacks.
"""

import os
import sys


def _sign(path: str) -> None:
    """Writes this interpreter's path at the end of a recording, which lists those that it lacks."""
    slots, size = 32, 256
    name = os.fsencode(sys.executable or "python")[-size:]
    try:
        # The check may be over, and the path then leads nowhere, or to another file.
        if os.readlink(path).startswith("/memfd:rlock-"):
            with open(path, "r+b") as recording:
                for tried in range(slots):
                    place = size * ((sum(name) + tried) % slots - slots)
                    recording.seek(place, os.SEEK_END)
                    if recording.read(size).rstrip(b"\0") in (b"", name):
                        recording.seek(place, os.SEEK_END)
                        recording.write(name)
                        break
    except OSError:
        pass


def _checks() -> "list[str]":  # Older Pythons run this file too.
    """The paths of the recordings. librlock_children.so may have hidden the variable."""
    if "RLOCK_CHECKS" in os.environ:
        return os.environ["RLOCK_CHECKS"].split()
    try:
        with open("/proc/self/environ", "rb") as variables:
            value = variables.read().partition(b"\0RLOCK_CHECKS=")[2].partition(b"\0")[0]
    except OSError:
        return []
    return os.fsdecode(value).split()


def _join() -> None:
    # The extension module opens the command's recording as it is imported.
    command, *blocks = _checks() or [""]
    if command.startswith("/"):
        os.environ.setdefault("RLOCK_RECORDING", command)
    try:
        from rlock._hooks.children import start_up

        start_up(blocks)
    except ImportError:
        # A subinterpreter, or another Python that the program has started.
        for path in [*blocks, os.environ.get("RLOCK_RECORDING", "")]:
            _sign(path)


def _join_late() -> None:
    """By now the program's folder is first in `sys.path`, and might hide one of our imports."""
    own = [] if sys.flags.isolated or getattr(sys.flags, "safe_path", False) else [sys.path.pop(0)]
    _join()
    sys.path[:0] = own


def _start() -> None:
    here = os.path.dirname(__file__)
    sys.path[:] = [folder for folder in sys.path if folder != here]
    _join()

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
elif __name__.startswith("at cpython.run_"):
    _join_late()
elif __name__.startswith("at "):
    _join()
