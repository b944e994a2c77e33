"""Models of numbers, strings, tuples, lists, dictionaries, sets and deques.

CPython's own methods do the work, on a copy of the contents. One call is one access.
"""

import enum
import types
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

from . import prelude
from .cpu import ATOMICS, Call, Cpu, copy_of, models, refuse, refuse_call
from .drift import Large
from .state import CONTAINERS, CONTENTS, VALUE, Frame, Generator, Write

SCALARS = frozenset(
    (int, Large, bool, float, complex, str, bytes, range, slice, type(None), type(NotImplemented))
)
WRITTEN_IN_C = "which is written in C and may have state of its own"
_SEQUENCES = (list, tuple, deque, range, str, bytes)
_COMPARISONS = ("__eq__", "__ne__", "__lt__", "__le__", "__gt__", "__ge__")


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These return nothing that they read, so under TSO they wait in the store buffer.
_WRITES = _names(
    "__setitem__ __delitem__ __init__ append appendleft extend extendleft insert remove clear add "
    "discard update reverse rotate"
)
_UPDATES = _names("pop popleft popitem setdefault")
_IN_PLACE = {"__iadd__": "extend", "__ior__": "update"}
_TAKE_ITERABLES = _names("__init__ __iadd__ __ior__ extend extendleft update join")
# These compare or hash the items, and so could run the methods of the user's classes.
_INSPECTING = _names("__contains__ count index remove").union(_COMPARISONS)
_READS = _INSPECTING | _names(
    "__getitem__ __len__ __add__ __mul__ __rmul__ __or__ __and__ __sub__ __xor__ get copy "
    "union intersection difference issubset issuperset isdisjoint"
)


def overrides(kind: type, *names: str) -> bool:
    """Whether the class has one of these methods in Python, outside the module `enum`."""
    found = (getattr(kind, name, None) for name in names)
    return any(type(f) is types.FunctionType and f.__module__ != "enum" for f in found)


def _compares_purely(kind: type) -> bool:
    """Whether comparing or hashing an instance runs no Python, and reads nothing that changes."""
    if kind in SCALARS or kind in ATOMICS:
        return True
    if issubclass(kind, enum.Enum | tuple | frozenset):
        return not overrides(kind, "__hash__", "__index__", *_COMPARISONS)
    own = [getattr(kind, name) is not getattr(object, name) for name in ("__hash__", *_COMPARISONS)]
    return not (any(own) or hasattr(kind, "__index__"))


def check_inert(*values: Any) -> None:
    for value in values:
        if not _compares_purely(type(value)):
            raise refuse(f"a built-in that compares or hashes a {type(value).__name__}")
        if isinstance(value, tuple | frozenset):
            check_inert(*value)


def contents_of(cpu: Cpu, value: Any) -> Any:
    if not isinstance(value, CONTAINERS):
        return value
    if isinstance(value, dict) and dict.__contains__(value, "__builtins__"):
        raise refuse("a module's globals used as a dictionary")
    return copy_of(cpu.read(value, CONTENTS))


def snapshot(cpu: Cpu, value: Any) -> Any:
    """A deep copy to compare."""
    if type(value) in (list, tuple, deque):
        return type(value)([snapshot(cpu, item) for item in contents_of(cpu, value)])
    if type(value) in (dict, defaultdict):
        return {key: snapshot(cpu, item) for key, item in contents_of(cpu, value).items()}
    value = contents_of(cpu, value) if type(value) is set else value
    check_inert(*(value if type(value) is set else [value]))
    return value


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


def printable(cpu: Cpu, value: Any, read: Callable[[Any, Any], Any]) -> Any:
    """A copy to format. It holds no address, which would make equal states differ."""
    kind = type(value)
    if kind in SCALARS or isinstance(value, enum.Enum | type):
        return value
    if kind is tuple:
        return tuple(printable(cpu, item, read) for item in value)
    if kind in (list, deque, set):
        return kind(printable(cpu, item, read) for item in read(value, CONTENTS))
    if kind is dict:
        return dict(printable(cpu, item, read) for item in read(value, CONTENTS).items())
    if kind in ATOMICS[:2]:
        return _Text(f"<{kind.__name__} {read(value, VALUE)}>")
    if isinstance(value, BaseException):
        return _Text(", ".join(str(printable(cpu, arg, read)) for arg in value.args))
    return _Text(f"<{kind.__name__}>")


def _in_order(members: Any) -> tuple[Any, ...]:
    try:
        return tuple(sorted(members))
    except TypeError:
        raise refuse("the order of a set of objects, which depends on their addresses") from None


def call_method(cpu: Cpu, method: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    owner, name = method.__objclass__, method.__name__
    if not args or not isinstance(args[0], owner):
        raise TypeError(f"{name}() needs a {owner.__name__}")
    if name == "__iter__":
        return iterate_builtin(cpu, args[0])
    if name == "join" and len(args) == 2 and type(args[1]) is not tuple:
        return Call(prelude.with_tuple, (method, args[:1], args[1]))
    if owner in SCALARS:
        if name in ("format", "__mod__", "__format__"):
            args = (args[0], *printable(cpu, args[1:], cpu.read))
            keywords = dict(printable(cpu, tuple(keywords.items()), cpu.read))
        elif name.startswith("__") and not all(type(arg) in SCALARS for arg in args[1:]):
            if name != "__getitem__" and name != "__contains__":
                check_inert(*(arg for arg in args[1:] if isinstance(arg, int | float | str)))
                if not all(isinstance(arg, int | float | str) for arg in args[1:]):
                    return NotImplemented
        return pure(cpu, method, args, keywords)
    if owner not in (*CONTAINERS, tuple, frozenset):
        raise refuse_call(owner.__module__, f"{owner.__name__}.{name}")
    if keywords:
        raise refuse(f"keyword arguments to {owner.__name__}.{name}()")
    target, *rest = args
    if name in ("keys", "values", "items"):
        return Call(prelude.View, (target, name))
    if name in _TAKE_ITERABLES and len(rest) > 1:
        raise refuse(f"several arguments to {owner.__name__}.{name}()")
    if name in _TAKE_ITERABLES and rest and type(rest[0]) is not tuple:
        if not isinstance(rest[0], dict) or owner is not dict:
            return Call(prelude.with_tuple, (method, (target,), rest[0]))
        rest[0] = tuple(contents_of(cpu, rest[0]).items())
    if name in _IN_PLACE:
        call_method(cpu, getattr(owner, _IN_PLACE[name]), (target, *rest), {})
        return target
    if name in _WRITES or name in _UPDATES:
        return _change(cpu, method, target, tuple(rest))
    if name not in _READS:
        raise refuse(f"{owner.__name__}.{name}()")
    return _read(cpu, method, target, tuple(rest))


def _check_keys(cpu: Cpu, method: Any, args: tuple[Any, ...]) -> None:
    """Checks the arguments that the method will hash, or use as an index or a count."""
    owner, name = method.__objclass__, method.__name__
    if name in ("append", "appendleft", "extend", "extendleft", "__add__", "__or__") or not args:
        return
    keys = args[:1]
    if name in ("update", "__init__"):
        if owner is dict and not all(type(pair) is tuple for pair in args[0]):
            raise refuse("a dictionary's update from pairs that are not tuples")
        keys = tuple(pair[0] for pair in args[0]) if owner is dict else args[0] * (owner is set)
    if name != "remove" or owner is set:
        check_inert(*keys)
        cpu.compute(_as_key, keys)


def _as_key(keys: object) -> None:
    """Drift refuses a Large number here, as it does for any function that it does not know."""


def _read(cpu: Cpu, method: Any, target: Any, args: tuple[Any, ...]) -> Any:
    owner, name = method.__objclass__, method.__name__
    if name in ("__getitem__", "get") and owner in CONTAINERS and args:
        _check_keys(cpu, method, args)
        shared = cpu.touch(target)
        contents = copy_of(cpu.peek(target, CONTENTS))
        if owner is dict and name != "get" and args[0] not in contents:
            cpu.log.read(target, CONTENTS, contents, shared)
            if missing := getattr(type(target), "__missing__", None):
                return Call(missing, (target, *args))
        item = method(contents, *args)
        cpu.log.read(target, args[:1], item, shared)
        return cpu.new(item) if type(args[0]) is slice else item
    if name in _COMPARISONS and not isinstance(args[0], (*CONTAINERS, tuple, frozenset)):
        return NotImplemented
    contents = contents_of(cpu, target)
    if name == "__contains__" and owner in (list, tuple, deque):
        if not all(_compares_purely(type(item)) for item in (*contents, *args)):
            return Call(prelude.is_among, (tuple(contents), *args))
    if name == "__contains__" and owner is dict:
        return pure(cpu, tuple.__contains__, (tuple(contents), *args), {})
    if name in _INSPECTING:
        plain = cpu.new(contents) if owner in CONTAINERS else owner(contents)
        return cpu.compute(method, *snapshot(cpu, (plain, *args)))
    if owner in (set, frozenset):
        result = cpu.compute(method, contents, *snapshot(cpu, args))
    else:
        _check_keys(cpu, method, args)
        result = method(contents, *(contents_of(cpu, arg) for arg in args))
    is_new = isinstance(result, CONTAINERS) and (owner is not tuple or name != "__getitem__")
    return cpu.new(result) if is_new else result


def _change(cpu: Cpu, method: Any, target: Any, args: tuple[Any, ...]) -> Any:
    owner, name = method.__objclass__, method.__name__
    if name == "__setitem__" and type(args[0]) is slice and type(args[1]) is not tuple:
        return Call(prelude.with_tuple, (method, (target, args[0]), args[1]))
    _check_keys(cpu, method, args)
    atomic = name in _UPDATES
    if cpu.touch(target) and atomic:
        cpu.fence()
    contents = copy_of(cpu.peek(target, CONTENTS))
    if name == "remove" and owner is not set:
        # An item is found by identity before any later one is compared.
        end = next((at for at, item in enumerate(contents) if item is args[0]), len(contents))
        check_inert(*list(contents)[:end], *args * bool(end))
        cpu.compute(tuple.count, tuple(contents)[:end], args[0])
    if name == "pop" and owner is set and contents:
        result = _in_order(contents)[0]
        method, args = set.remove, (result,)
    else:
        result = method(contents, *args)
    cpu.write(Write(target, CONTENTS, method, args), atomic=atomic)
    return result


def pure(cpu: Cpu, function: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Calls a function whose result depends only on its arguments."""
    check_inert(*args, *keywords.values())
    if keywords:
        cpu.compute(_as_key, (args, keywords))
    result = function(*args, **keywords) if keywords else cpu.compute(function, *args)
    return cpu.new(result) if type(result) is list else result


def construct(cpu: Cpu, kind: type, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """A call of a built-in container's class."""
    if kind is defaultdict and len(args) == 1 and not keywords:
        return cpu.new(defaultdict(), {"default_factory": args[0]})
    if kind is dict and not args:
        return cpu.new(keywords.copy())
    if kind is defaultdict or set(keywords) - ({"maxlen"} if kind is deque else set()):
        raise refuse(f"these arguments to {kind.__name__}()")
    source, more = args[0] if args else (), (*args[1:], *keywords.values())
    if kind is dict and isinstance(source, dict):
        return cpu.new(contents_of(cpu, source))
    if type(source) is list and not cpu.is_shared(source):
        source = tuple(cpu.peek(source, CONTENTS))
    if type(source) is tuple and (kind is not dict or all(type(x) is tuple for x in source)):
        return gather(cpu, kind, source, more)
    return Call(prelude.collect, (kind, source, more))


@models(prelude.gather)
def gather(cpu: Cpu, kind: Any, items: tuple[Any, ...], more: tuple[Any, ...] = ()) -> Any:
    keys = [item[0] for item in items] if kind is dict else items * (kind in (set, frozenset))
    check_inert(*keys, *more)
    cpu.compute(_as_key, (keys, more))
    return cpu.new(kind(items, *more)) if kind in CONTAINERS else kind(items, *more)


@models(prelude.build_dict)
def _build_dict(cpu: Cpu, flat: tuple[Any, ...]) -> Any:
    return gather(cpu, dict, tuple(zip(flat[::2], flat[1::2], strict=True)))


@models(prelude.build_dict_with_keys)
def _build_dict_with_keys(cpu: Cpu, flat: tuple[Any, ...]) -> Any:
    return gather(cpu, dict, tuple(zip(flat[-1], flat[:-1], strict=True)))


@models(prelude.order)
def _order(cpu: Cpu, keys: tuple[Any, ...], reverse: bool) -> tuple[int, ...]:
    keys = snapshot(cpu, keys)
    cpu.compute(_as_key, keys)
    return tuple(sorted(range(len(keys)), key=keys.__getitem__, reverse=bool(reverse)))


def iterate_builtin(cpu: Cpu, value: Any) -> Call:
    if isinstance(value, dict | set | deque):
        return Call(prelude.items_of_fixed_size, (value, "keys"))
    if isinstance(value, frozenset):
        value = _in_order(value)
    elif not isinstance(value, _SEQUENCES):
        raise refuse(f"iteration over a {type(value).__name__}, {WRITTEN_IN_C}")
    return Call(prelude.items_of, (value,))


@models(prelude.item_at)
def _item_at(cpu: Cpu, source: Any, index: int, size: int | None = None, part: str = "") -> Any:
    if not isinstance(source, CONTAINERS):
        items = tuple.__getitem__(source, slice(None)) if isinstance(source, tuple) else source
        return items[index] if items[index : index + 1] else prelude.END
    shared = cpu.touch(source)
    contents = copy_of(cpu.peek(source, CONTENTS))
    if type(contents) is list and index < len(contents):
        cpu.log.read(source, (index,), contents[index], shared)
        return contents[index]
    cpu.log.read(source, CONTENTS, contents, shared)
    if size not in (None, len(contents)):
        raise RuntimeError(f"{type(contents).__name__} changed size during iteration")
    if type(contents) is dict:
        contents = getattr(contents, part)()
    items = _in_order(contents) if type(contents) is set else tuple(contents)
    return items[index] if index < len(items) else prelude.END


@models(prelude.advance)
def _advance(cpu: Cpu, iterator: object, error: BaseException | None = None) -> Any:
    if type(iterator) is not Generator:
        return Call(prelude.advance_object, (iterator,))
    if cpu.is_shared(iterator):
        raise refuse("an iterator that threads share")
    frame: Frame | None = cpu.peek(iterator, VALUE)
    cpu.assign(iterator, VALUE, None, VALUE)
    if frame is None:
        return prelude.END
    frame = frame.copy()
    if error is not None:
        frame.stack[-1] = error
    return frame
