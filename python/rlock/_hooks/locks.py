"""All the hooks that a check needs within one process."""

import gc
import sys

from . import multiprocess, tasks, threads
from .layer import Layer

# An instance of these keeps the methods that its `_lock` had when it was made.
_BORROWERS = {
    "threading": "Condition",
    "asyncio.locks": "Condition",
    "multiprocessing.synchronize": "Condition",
    "multiprocessing.sharedctypes": "SynchronizedBase",
}
_BORROWED = ("acquire", "release", "_release_save", "_acquire_restore")


def _rebind_methods(_: Layer) -> None:
    """Gives the instances that exist already the methods with hooks."""
    found = (getattr(sys.modules.get(module), name, None) for module, name in _BORROWERS.items())
    classes = [it for it in found if isinstance(it, type)]
    for kind in classes:
        classes += type.__subclasses__(kind)
    for borrower in gc.get_referrers(*classes):
        attributes = vars(borrower) if type(borrower) in classes else {}
        for name in _BORROWED:
            # Anything else that is there was put there by the program.
            if hasattr(attributes.get(name), "__self__") and hasattr(attributes.get("_lock"), name):
                attributes[name] = getattr(attributes["_lock"], name)


LOCKS = Layer(
    threads.hook_locks, multiprocess.hook, tasks.hook, _rebind_methods, needs=threads.WAITS
)
