"""Hooks in the standard library, which show a check the locks and waits that are not rlock's.

| module | shows |
| --- | --- |
| `threads` | the interpreter's own locks, `threading`'s waits, and executors |
| `multiprocess` | `multiprocessing`'s locks |
| `named` | the locks that processes know by a name: a `Manager`'s, and those on files |
| `tasks` | the locks of `asyncio` and its like |
| `loops` | an event loop that has nothing to do |
| `children` | the processes that a block or a test starts |
"""
