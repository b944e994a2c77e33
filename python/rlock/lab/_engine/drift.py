"""Counters that grow without bound, such as a ticket lock's, or a count of spins.

A sum above a small threshold is tagged as Large. Once every Large number of a state is at or above
the floor, the state's key holds only their distances from one another, so the states repeat. That
is exact if the code would do the same with all of them shifted. Each use of one is checked for
that. Any other use raises Inexact, and the search starts again with the numbers as they are.
"""

import math
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

_MAX_PERIOD = 16
# A counter that starts higher is there to wrap around, which a shift would hide.
_MAX_TAGGED = 2**30
_ADD = (operator.add, operator.iadd)
_SUBTRACT = (operator.sub, operator.isub)
_ARITHMETIC = frozenset((*_ADD, *_SUBTRACT))
_ORDER = frozenset("lt le eq ne gt ge bool contains count".split())


class Large(int):
    __slots__ = ()


class Inexact(BaseException):
    """With a `period`, shifting by its multiples would be exact."""

    def __init__(self, period: int | None = None) -> None:
        self.period = period


def _numbers(values: Iterable[object]) -> Iterator[int | float]:
    for value in values:
        if isinstance(value, int | float):
            yield value
        elif isinstance(value, dict):
            yield from _numbers(value.items())
        elif isinstance(value, slice):
            yield from _numbers((value.start, value.stop, value.step))
        elif isinstance(value, range):
            yield from (value.start, value.stop)
        elif isinstance(value, tuple | list | deque | set | frozenset):
            yield from _numbers(value)


@dataclass(frozen=True)
class Drift:
    threshold: int
    period: int = 1

    @property
    def floor(self) -> int:
        """Far enough above the threshold that counters which run together are all tagged."""
        return 2 * self.threshold

    def compute(self, function: Callable[..., Any], args: tuple[Any, ...], lowest: int) -> Any:
        """`lowest` is the state's lowest Large number if its key is shifted, and otherwise 0."""
        result = function(*args)
        if not lowest:
            keeps = function is int and type(args[0]) is Large
            grew = (
                (keeps or function in _ARITHMETIC)
                and type(result) is int
                and self.threshold < result < _MAX_TAGGED
            )
            return Large(result) if grew else result
        numbers = list(_numbers(args))
        small = [number for number in numbers if type(number) is not Large]
        if len(small) == len(numbers):
            return result
        name = function.__name__.strip("_")
        if name in _ORDER and all(number < self.floor for number in small):
            return result
        kinds = tuple(map(type, args))
        if function is int and kinds == (Large,):
            return args[0]
        if function in _SUBTRACT and kinds == (Large, Large):
            return result
        is_sum = function in _ADD and kinds == (int, Large)
        if (is_sum or (function in _ARITHMETIC and kinds == (Large, int))) and result >= lowest:
            return Large(result)
        if name in ("mod", "imod") and kinds == (Large, int):
            period = math.lcm(self.period, args[1])
            if period == self.period:
                return result
            raise Inexact(period if period <= _MAX_PERIOD else None)
        raise Inexact
