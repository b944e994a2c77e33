"""Finds the names that threads assign. Reading any other name is no step, as it never changes.

A name that this misses does no harm to a verdict: the write raises NewVariable, and the search
starts again. Finding them beforehand gives explore() and run() the same steps.
"""

import dis
import gc
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType

from .machine import is_standard

_MAX_OBJECTS = 20_000


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _assigned(code: CodeType) -> Iterator[str]:
    # A constructor fills in an object that no other thread can reach yet.
    new = code.co_varnames[:1] if code.co_name in ("__init__", "__post_init__") else ()
    loaded = None
    for each in dis.get_instructions(code):
        if each.opname in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            yield each.argval
        elif each.opname in ("STORE_ATTR", "DELETE_ATTR") and loaded not in new:
            yield each.argval
        elif each.opname == "STORE_DEREF" and each.argval in code.co_freevars:
            yield each.argval
        loaded = each.argval[-1] if type(each.argval) is tuple and each.argval else each.argval
        loaded = loaded if isinstance(loaded, str) else None


def assigned_names(*roots: object) -> set[str]:
    """The attributes, globals and closure variables assigned by code that the roots lead to."""
    names: set[str] = set()
    pending, seen = list(roots), set[int]()
    for value in pending:
        if id(value) in seen or isinstance(value, ModuleType) or len(seen) > _MAX_OBJECTS:
            continue
        seen.add(id(value))
        if isinstance(value, type):
            pending += [*vars(value).values(), *value.__bases__] * (value.__module__ != "builtins")
        elif not isinstance(value, FunctionType):
            pending += [type(value), *gc.get_referents(value)]
        elif not is_standard(value.__code__.co_filename):
            pending += [value.__closure__, value.__defaults__, value.__kwdefaults__]
            for code in _codes(value.__code__):
                names.update(_assigned(code))
                # Names with an @ are pytest's helpers, which the machine never calls.
                used = [value.__globals__.get(name) for name in code.co_names if name[0] != "@"]
                modules = [vars(each) for each in used if isinstance(each, ModuleType)]
                pending += used + [space.get(name) for space in modules for name in code.co_names]
    return names
