"""Python that the machine interprets and never runs: whatever may take several steps.

A function whose body is `...` is a primitive, which has a model in another module.
"""

# mypy: disable-error-code="empty-body"

from collections.abc import Callable, Iterable, Iterator
from typing import Any

NULL: Any = type("Null", (), {})()
"""No value: an unset variable, or an absent attribute."""
END: Any = type(NULL)()
"""What follows the last item of an iteration."""


def special(value: object, name: str) -> Any:
    """The method `name` of the value's class, bound to it."""


def advance(iterator: object, error: BaseException | None = None) -> Any:
    """The next item, or END. With an error, a generator's `yield` raises it."""


def item_at(source: object, index: int, size: int | None = None, part: str = "") -> Any:
    """The item, or END, in one access. `part` is a dictionary's "keys", "values" or "items"."""


def gather(kind: type, items: tuple[Any, ...], more: tuple[Any, ...] = ()) -> Any: ...
def invoke(function: object, args: tuple[Any, ...], keywords: dict[str, Any] | None) -> Any: ...
def import_module(level: int, names: object, name: str) -> Any: ...
def own_attribute(value: object, name: str) -> Any: ...
def build_dict(flat: tuple[Any, ...]) -> Any: ...
def build_dict_with_keys(flat: tuple[Any, ...]) -> Any: ...
def unsupported(what: str) -> Any: ...
def enter() -> None: ...
def leave() -> None: ...
def released() -> None: ...
def order(keys: tuple[Any, ...], reverse: bool) -> tuple[int, ...]: ...


# The threads.


def take_turns(lock: Any, rounds: int | None) -> None:
    while rounds != 0:
        lock.acquire()
        enter()
        leave()
        lock.release()
        released()
        if rounds is not None:
            rounds -= 1


def work(function: Callable[..., object], args: tuple[object, ...]) -> object:
    result = invoke(function, args, None)
    return result if result is None else bool(result)


# Instructions.


def merge_keywords(keywords: dict[str, Any], more: dict[str, Any]) -> None:
    for name in more:
        if name in keywords:
            raise TypeError(f"got multiple values for keyword argument {name!r}")
        keywords[name] = more[name]


def call_unpacked(function: object, args: Iterable[Any], keywords: Any = None) -> Any:
    return invoke(function, tuple(args), keywords)


def unpack(iterable: Iterable[Any], shape: tuple[int, int | None]) -> tuple[Any, ...]:
    items = tuple(iterable)
    before, after = shape[0], shape[1]
    if len(items) < before + (after or 0) or (after is None and len(items) > before):
        raise ValueError(f"cannot unpack {len(items)} values into {before + (after or 0)}")
    if after is None:
        return items
    end = len(items) - after
    return items[:before] + (list(items[before:end]),) + items[end:]


def as_exception(value: Any) -> BaseException:
    error = value() if isinstance(value, type) else value
    if not isinstance(error, BaseException):
        raise TypeError("exceptions must derive from BaseException")
    return error


def exit_with_error(exit: Callable[..., object], error: BaseException) -> object:
    return exit(type(error), error, None)


# Objects.


def initialise(new: Any, args: tuple[Any, ...], keywords: tuple[Any, ...]) -> Any:
    invoke(special(new, "__init__"), args, dict(keywords) if keywords else None)
    return new


def attribute_or(value: object, name: str, default: object) -> object:
    try:
        return getattr(value, name)
    except AttributeError:
        return default


def has_attribute(value: object, name: str) -> bool:
    try:
        getattr(value, name)
    except AttributeError:
        return False
    return True


def attribute_or_fallback(value: object, name: str) -> object:
    try:
        return own_attribute(value, name)
    except AttributeError:
        return special(value, "__getattr__")(name)


def binary(left: Any, right: Any, attempts: tuple[tuple[str, bool], ...], name: str) -> Any:
    for method, reflected in attempts:
        result = special(right, method)(left) if reflected else special(left, method)(right)
        if result is not NotImplemented:
            return result
    if name == "eq" or name == "ne":
        return (left is right) == (name == "eq")
    kinds = f"{type(left).__name__!r} and {type(right).__name__!r}"
    raise TypeError(f"unsupported operand types for {name}: {kinds}")


def not_equal(left: Any, right: Any) -> Any:
    equal = special(left, "__eq__")(right)
    return equal if equal is NotImplemented else not equal


def negate(value: object) -> bool:
    return False if value else True


class Managed:
    """What a function under contextlib.contextmanager returns."""

    def __init__(self, function: object, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        self.generator = invoke(function, args, keywords)

    def __enter__(self) -> object:
        if (value := advance(self.generator)) is END:
            raise RuntimeError("generator didn't yield")
        return value

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if advance(self.generator, error) is not END:
            raise RuntimeError("generator didn't stop")
        return True


def has_length(value: Any) -> bool:
    return len(value) != 0


def is_among(items: Iterable[Any], wanted: object) -> bool:
    for item in items:
        if item is wanted or item == wanted:
            return True
    return False


def add_default(mapping: Any, key: object) -> object:
    if mapping.default_factory is None:
        raise KeyError(key)
    return mapping.setdefault(key, mapping.default_factory())


# Iteration. Each item of a shared list is a read of its own, as it would be in C.


def items_of(sequence: object) -> Iterator[Any]:
    index = 0
    while (item := item_at(sequence, index)) is not END:
        yield item
        index += 1


def items_of_fixed_size(source: Any, part: str) -> Iterator[Any]:
    index, size = 0, len(source)
    while (item := item_at(source, index, size, part)) is not END:
        yield item
        index += 1


class View:
    """A dictionary's keys(), values() or items()."""

    def __init__(self, mapping: dict[Any, Any], part: str) -> None:
        self.mapping, self.part = mapping, part

    def __iter__(self) -> Iterator[Any]:
        return items_of_fixed_size(self.mapping, self.part)

    def __len__(self) -> int:
        return len(self.mapping)

    def __eq__(self, other: object) -> Any:
        return unsupported("a comparison of a dictionary's view")


def advance_object(iterator: object) -> Any:
    try:
        return special(iterator, "__next__")()
    except StopIteration:
        return END


def collect(kind: type, iterable: Iterable[Any], more: tuple[Any, ...]) -> Any:
    items: tuple[Any, ...] = ()
    for item in iterable:
        items += (tuple(item) if kind is dict else item,)
    return gather(kind, items, more)


def with_tuple(function: object, before: tuple[Any, ...], iterable: Iterable[Any]) -> Any:
    return invoke(function, before + (tuple(iterable),), None)


def next_(iterator: object, *default: object) -> object:
    if (item := advance(iterator)) is not END:
        return item
    if default:
        return default[0]
    raise StopIteration


def any_(iterable: Iterable[object]) -> bool:
    for item in iterable:
        if item:
            return True
    return False


def all_(iterable: Iterable[object]) -> bool:
    for item in iterable:
        if not item:
            return False
    return True


def sum_(iterable: Iterable[Any], start: Any = 0) -> Any:
    for item in iterable:
        start = start + item
    return start


def _extreme(largest: bool, args: tuple[Any, ...], key: Any, options: dict[str, Any]) -> Any:
    found, best, best_rank = False, None, None
    for item in args[0] if len(args) == 1 else args:
        rank = item if key is None else key(item)
        if not found or (rank > best_rank if largest else rank < best_rank):
            found, best, best_rank = True, item, rank
    if not found and "default" not in options:
        raise ValueError("iterable argument is empty")
    return best if found else options["default"]


def max_(*args: Any, key: Any = None, **options: Any) -> Any:
    return _extreme(True, args, key, options)


def min_(*args: Any, key: Any = None, **options: Any) -> Any:
    return _extreme(False, args, key, options)


def sorted_(iterable: Iterable[Any], *, key: Any = None, reverse: bool = False) -> list[Any]:
    items = tuple(iterable)
    return [items[at] for at in order(items if key is None else tuple(map(key, items)), reverse)]


def sort(items: list[Any], *, key: Any = None, reverse: bool = False) -> None:
    items[:] = sorted(items, key=key, reverse=reverse)


def enumerate_(iterable: Iterable[Any], start: int = 0) -> Iterator[Any]:
    for item in iterable:
        yield start, item
        start += 1


def zip_(*iterables: Iterable[Any], strict: bool = False) -> Iterator[Any]:
    if strict:
        iterables = tuple([tuple(each) for each in iterables])
        if len({len(tuple(each)) for each in iterables}) > 1:
            raise ValueError("zip() arguments have different lengths")
    iterators = [iter(each) for each in iterables]
    while iterators:
        row: tuple[Any, ...] = ()
        for iterator in iterators:
            if (item := advance(iterator)) is END:
                return
            row += (item,)
        yield row


def map_(function: Any, *iterables: Iterable[Any]) -> Iterator[Any]:
    for row in zip(*iterables, strict=False):
        yield function(*row)


def filter_(function: Any, iterable: Iterable[Any]) -> Iterator[Any]:
    for item in iterable:
        if item if function is None else function(item):
            yield item


def reversed_(sequence: Any) -> Iterator[Any]:
    if isinstance(sequence, (dict, View)):
        sequence = tuple(sequence)
    for index in range(len(sequence) - 1, -1, -1):
        yield sequence[index]
