"""All the hooks that a check needs within one process."""

from . import multiprocess, named, tasks, threads
from .layer import Layer

LOCKS = Layer(threads.hook_locks, multiprocess.hook, named.hook, tasks.hook, needs=threads.WAITS)
