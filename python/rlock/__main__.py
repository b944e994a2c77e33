"""`python -m rlock`: runs a Python program on rlock's locks, and reports on them."""

import signal
import sys

from . import _rlock
from ._hooks.children import START_UP


def _interpreter() -> list[str]:
    """This interpreter, with the options that it was given before `-m rlock`."""
    options = sys.orig_argv[1 : len(sys.orig_argv) - len(sys.argv) + 1]
    # The `-m` may stand alone, or be joined to the module's name and to other options.
    if options and not options[-1].startswith("-"):
        options.pop()
    flags = options.pop().partition("m")[0] if options else "-"
    return [sys.executable, *options, *([] if flags == "-" else [flags])]


def main() -> int:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if (sys.flags.ignore_environment or sys.flags.no_site) and sys.argv[1:2] == ["run"]:
        advice = "so it cannot run under -E, -I or -S: call rlock.patch() in the program instead"
        print(f"rlock: the patch comes in by sitecustomize, {advice}", file=sys.stderr)
        return 2
    return _rlock.command(sys.argv[1:], _interpreter(), START_UP)


if __name__ == "__main__":
    sys.exit(main())
