"""Experiments on locks: try every interleaving of your own, or time the classic ones.

    from rlock import lab
    lab.explore(MyLock, threads=3)
    lab.run(MyLock, interrupt=4)
    lab.explore(lab.locks.Peterson, memory="tso")
    lab.algorithms()
    lab.compare(["tas", "futex-3state", "rlock"], threads=[1, 2, 8]).plot()
    lab.race()

Plots, data frames and the progress bar need the `lab` extra: matplotlib, pandas and tqdm.
"""

from . import locks
from ._calls import Unsupported, fence, park, setpark, thread_index, unpark, yield_
from ._explore import explore, run
from ._outcome import Change, Outcome, Read, Starvation, Step
from ._results import Comparison, Race, Table
from ._timed import algorithms, compare, race

__all__ = [
    "Change",
    "Comparison",
    "Outcome",
    "Race",
    "Read",
    "Starvation",
    "Step",
    "Table",
    "Unsupported",
    "algorithms",
    "compare",
    "explore",
    "fence",
    "locks",
    "park",
    "race",
    "run",
    "setpark",
    "thread_index",
    "unpark",
    "yield_",
]
