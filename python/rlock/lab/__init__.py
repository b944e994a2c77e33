"""Experiments on the classic lock algorithms, on native threads that the GIL does not hold back.

    from rlock import lab
    lab.algorithms()
    lab.compare(["tas", "futex-3state", "rlock"], threads=[1, 2, 8]).plot()
    lab.race()

Plots, data frames and the progress bar need the `lab` extra: matplotlib, pandas and tqdm.
"""

from ._results import Comparison, Race, Table
from ._timed import algorithms, compare, race

__all__ = ["Comparison", "Race", "Table", "algorithms", "compare", "race"]
