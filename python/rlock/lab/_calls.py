"""What a thread can call in explore() and run(), which supply the meaning."""

__all__ = ["Unsupported", "fence", "park", "setpark", "thread_index", "unpark", "yield_"]


class Unsupported(TypeError):
    """The code uses something that the search cannot follow, so there is no verdict."""

    __module__ = "rlock.lab"


def _outside(name: str) -> RuntimeError:
    return RuntimeError(f"lab.{name}() works only on the threads of lab.explore() and lab.run()")


def thread_index() -> int:
    """Return the calling thread's number: 0, 1, and so on."""
    raise _outside("thread_index")


def fence() -> None:
    """Wait until this thread's writes have reached memory. It matters only with memory="tso"."""
    raise _outside("fence")


def yield_() -> None:
    """Give up the CPU. With run(interrupt=N), the next thread runs."""
    raise _outside("yield_")


def park() -> None:
    """Sleep until another thread calls unpark() with this thread's index."""
    raise _outside("park")


def unpark(index: int) -> None:
    """Wake a parked thread. If it has called neither park() nor setpark(), the call is lost."""
    raise _outside("unpark")


def setpark() -> None:
    """Announce a park(). If an unpark() comes in between, that park() returns at once."""
    raise _outside("setpark")
