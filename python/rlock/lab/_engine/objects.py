"""Models of attributes, classes, operators and built-in functions."""

import builtins
import enum
import functools
import operator
import sys
import threading
import types
from collections import defaultdict, deque, namedtuple
from typing import Any

from . import containers, prelude
from .containers import SCALARS, WRITTEN_IN_C, overrides, printable, pure
from .cpu import ATOMICS, Call, Cpu, Model, models, refuse, refuse_call
from .drift import Large
from .prelude import NULL
from .state import CONTAINERS, CONTENTS, VALUE, Generator, Super

C_METHODS = (types.MethodDescriptorType, types.WrapperDescriptorType)
_TUPLE_FIELD = type(vars(namedtuple("_TUPLE_FIELD", "field"))["field"])
_NAMES = ("__name__", "__qualname__", "__module__", "__doc__")


def lookup(classes: tuple[type, ...], name: str) -> Any:
    """An attribute of the real classes."""
    for each in classes:
        if name in (space := each.__dict__):
            return space[name]
    return NULL


def _class_attribute(cpu: Cpu, classes: tuple[type, ...], name: str) -> Any:
    for each in classes[:-1]:
        if (value := cpu.read(each, name, name)) is not NULL:
            return value
    return lookup(classes[-1:], name)


def _bind(found: Any, instance: Any, kind: type) -> Any:
    """Applies the descriptor protocol. `instance` is NULL for an attribute of the class itself."""
    if type(found) is types.FunctionType or type(found) in C_METHODS:
        return found if instance is NULL else types.MethodType(found, instance)
    if type(found) is staticmethod:
        return found.__func__
    if type(found) is classmethod:
        return types.MethodType(found.__func__, kind)
    if type(found) is property:
        return found if instance is NULL else Call(found.fget, (instance,))
    if (getter := lookup(type(found).__mro__, "__get__")) is NULL:
        return found
    return Call(getter, (found, None if instance is NULL else instance, kind))


def _missing(value: object, name: str) -> AttributeError:
    return AttributeError(f"{type(value).__name__!r} object has no attribute {name!r}")


@models(prelude.special)
def special(cpu: Cpu, value: Any, name: str) -> Any:
    if (found := lookup(type(value).__mro__, name)) is NULL or found is None:
        raise TypeError(f"{type(value).__name__!r} object has no method {name}")
    if value is None:
        return functools.partial(found, None)
    return _bind(found, value, type(value))


@models(getattr)
def _getattr(cpu: Cpu, value: Any, name: str, *default: object) -> Any:
    if default:
        return Call(prelude.attribute_or, (value, name, *default))
    classes = type(value).__mro__
    if type(custom := lookup(classes, "__getattribute__")) is types.FunctionType:
        return Call(custom, (value, name))
    if lookup(classes, "__getattr__") is not NULL and not isinstance(value, enum.EnumMeta):
        return Call(prelude.attribute_or_fallback, (value, name))
    return _own_attribute(cpu, value, name)


def _field(cpu: Cpu, value: object, name: str) -> Any:
    if not isinstance(value, threading.local):
        return name
    if type(value) is not threading.local:
        raise refuse("a subclass of threading.local")
    return f"{name} of thread {cpu.index}"


@models(prelude.own_attribute, object.__getattribute__)
def _own_attribute(cpu: Cpu, value: Any, name: str) -> Any:
    kind = int if type(value) is Large else type(value)
    if name == "__class__":
        return kind
    if kind is Super:
        instance = value.instance
        kind = instance if isinstance(instance, type) else type(instance)
        found = _class_attribute(cpu, kind.__mro__[kind.__mro__.index(value.after) + 1 :], name)
        if found is NULL:
            raise _missing(value, name)
        return _bind(found, NULL if instance is kind else instance, kind)
    if name in _NAMES and isinstance(value, type | types.FunctionType):
        return getattr(value, name)
    if name == "__dict__":
        raise refuse("__dict__: use getattr() and setattr()")
    if isinstance(value, types.ModuleType):
        if (found := cpu.read(vars(value), name, name)) is NULL:
            raise AttributeError(f"module {value.__name__!r} has no attribute {name!r}")
        return found
    if isinstance(value, enum.EnumMeta) and name in value.__members__:
        return value.__members__[name]
    if isinstance(value, type):
        if (found := _class_attribute(cpu, value.__mro__, name)) is NULL:
            raise AttributeError(f"class {value.__name__!r} has no attribute {name!r}")
        return _bind(found, NULL, value)
    if isinstance(value, enum.Enum) and name in ("name", "value"):
        return getattr(value, name)
    found = lookup(kind.__mro__, name)
    is_slot = _is_slot(found)
    if not is_slot and hasattr(type(found), "__set__"):
        if type(found) in (types.GetSetDescriptorType, types.MemberDescriptorType, _TUPLE_FIELD):
            if kind in SCALARS or isinstance(value, tuple | deque | BaseException):
                return (
                    pure(cpu, found.__get__, (value,), {})
                    if kind in SCALARS
                    else found.__get__(value)
                )
            raise refuse(f"{kind.__name__}.{name}, {WRITTEN_IN_C}")
        if hasattr(type(found), "__get__"):
            return _bind(found, value, kind)
    if is_slot or kind.__dictoffset__ or isinstance(value, threading.local):
        if (own := cpu.read(value, _field(cpu, value, name), name)) is not NULL:
            return own
    if name in cpu.rules.variables and kind.__module__ != "builtins":
        found = _class_attribute(cpu, kind.__mro__, name)
    elif found is not NULL:
        cpu.log.read(value, name, found, False)
    if is_slot or found is NULL:
        raise _missing(value, name)
    return _bind(found, value, kind)


def _is_slot(found: Any) -> bool:
    if type(found) is not types.MemberDescriptorType:
        return False
    return "__slots__" in vars(found.__objclass__) or found.__objclass__ is defaultdict


@models(setattr, delattr)
def _setattr(cpu: Cpu, target: Any, name: str, value: Any = NULL) -> Any:
    method = lookup(type(target).__mro__, "__delattr__" if value is NULL else "__setattr__")
    if type(method) is types.FunctionType:
        return Call(method, (target, name) if value is NULL else (target, name, value))
    return _set_own_attribute(cpu, target, name, value)


@models(object.__setattr__, object.__delattr__)
def _set_own_attribute(cpu: Cpu, target: Any, name: str, value: Any = NULL) -> Any:
    kind = type(target)
    if name.startswith("__") and name.endswith("__"):
        raise refuse(f"an assignment to {name}")
    if isinstance(target, types.ModuleType):
        return cpu.assign(vars(target), name, value, name)
    if isinstance(target, type):
        if any(hasattr(type(each), "__set__") for each in (value, lookup(target.__mro__, name))):
            raise refuse("a property that a thread adds to a class, or replaces")
        return cpu.assign(target, name, value, name)
    found = lookup(kind.__mro__, name)
    if not _is_slot(found) and hasattr(type(found), "__set__"):
        args = (target,) if value is NULL else (target, value)
        if type(found) is not property:
            return Call(special(cpu, found, "__delete__" if value is NULL else "__set__"), args)
        if (function := found.fdel if value is NULL else found.fset) is None:
            raise AttributeError(f"property {name!r} of {kind.__name__!r} cannot be changed")
        return Call(function, args)
    if not (_is_slot(found) or kind.__dictoffset__ or isinstance(target, threading.local)):
        raise _missing(target, name)
    field = _field(cpu, target, name)
    if value is NULL and cpu.read(target, field, name) is NULL:
        raise _missing(target, name)
    return cpu.assign(target, field, value, name)


def instantiate(cpu: Cpu, kind: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if kind in (*CONTAINERS, tuple, frozenset, defaultdict):
        return containers.construct(cpu, kind, args, keywords)
    if kind in SCALARS or issubclass(kind, enum.Enum):
        return pure(cpu, kind, args, keywords)
    if kind is types.SimpleNamespace and not args:
        return cpu.new(kind(), keywords)
    if issubclass(kind, tuple) and "_fields" in vars(kind):
        return kind(*args, **keywords)
    if overrides(type(kind), "__call__") or overrides(kind, "__new__", "__del__"):
        raise refuse(f"{kind.__name__}(), which has __new__, __del__ or a metaclass's __call__")
    base = next(each for each in kind.__mro__ if "__new__" in vars(each))
    if issubclass(base, BaseException):
        new = cpu.new(kind.__new__(kind, *args))
        if not overrides(kind, "__init__"):
            return new
    elif base in (object, *ATOMICS[:-1], *CONTAINERS):
        new = cpu.new(base.__new__(kind))
    else:
        raise refuse_call(kind.__module__, kind.__name__)
    return Call(prelude.initialise, (new, args, tuple(keywords.items())))


@models(object.__init__)
def _object_init(cpu: Cpu, new: object, *args: object, **keywords: object) -> None:
    if args or keywords:
        raise TypeError(f"{type(new).__name__}() takes no arguments")


_BUILT_IN = [each for each in vars(builtins).values() if isinstance(each, type)]


@models(
    *(lookup(each.__mro__, "__init__") for each in _BUILT_IN if issubclass(each, BaseException))
)
def _exception_init(cpu: Cpu, new: BaseException, *args: object) -> None:
    new.args = args


def call_builtin(cpu: Cpu, function: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """A function written in C, or such a method that was bound before the threads began."""
    owner = function.__self__
    if function.__module__ in ("math", "math.integer") or function in (
        abs,
        divmod,
        round,
        pow,
        ord,
        chr,
        bin,
        hex,
    ):
        return pure(cpu, function, args, keywords)
    if owner is None or isinstance(owner, types.ModuleType | type):
        raise refuse_call(function.__module__, function.__qualname__)
    for kind in type(owner).__mro__:
        if type(method := vars(kind).get(function.__name__)) in C_METHODS:
            return Call(method, (owner, *args), keywords)
    raise refuse_call(type(owner).__module__, function.__qualname__)


@models(super)
def _super(cpu: Cpu, *args: Any) -> Super:
    if args:
        return Super(*args)
    frame = cpu.frames[-1]
    if "__class__" not in frame.routine.slots:
        raise RuntimeError("super(): __class__ cell not found")
    first, after = frame.locals[0], frame.locals[frame.routine.slots.index("__class__")]
    return Super(
        after.cell_contents, cpu.peek(first, VALUE) if type(first) is types.CellType else first
    )


_REFLECTED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


def _binary(function: Any, name: str, in_place: bool) -> Model:
    forward, backward = f"__{name}__", f"__{_REFLECTED.get(name, f'r{name}')}__"

    def model(cpu: Cpu, left: Any, right: Any) -> Any:
        one, other = type(left), type(right)
        if one in SCALARS and other in SCALARS:
            return cpu.compute(function, left, right)
        if one is tuple and other is tuple and name == "add":
            return left + right
        attempts = [(forward, False), (backward, True)]
        if other is not one and issubclass(other, one) and name in _REFLECTED:
            attempts.reverse()
        if in_place:
            attempts.insert(0, (f"__i{name}__", False))
        found = [
            (method, reflected)
            for method, reflected in attempts
            if (right if reflected else left) is not None
            and lookup((other if reflected else one).__mro__, method) is not NULL
        ]
        return Call(prelude.binary, (left, right, tuple(found), name))

    return model


for _name in "add and floordiv lshift matmul mul mod or pow rshift sub truediv xor".split():
    for _prefix in ("", "i"):
        _function = getattr(operator, f"__{_prefix}{_name}__")
        models(_function)(_binary(_function, _name, bool(_prefix)))
for _name in _REFLECTED:
    models(getattr(operator, _name))(_binary(getattr(operator, _name), _name, False))


@models(*(vars(object)[f"__{name}__"] for name in ("eq", "lt", "le", "gt", "ge")))
def _no_comparison(cpu: Cpu, left: object, right: object) -> Any:
    return NotImplemented


def _by_method(function: Any, name: str) -> None:
    def model(cpu: Cpu, value: Any, *args: Any) -> Any:
        if type(value) in SCALARS and function is not operator.setitem:
            return pure(cpu, function, (value, *args), {})
        if isinstance(value, type) and function is operator.getitem:
            return (
                value
                if not isinstance(value, enum.EnumMeta)
                else pure(cpu, function, (value, *args), {})
            )
        return Call(special(cpu, value, name), args)

    models(function)(model)


for _name in "getitem setitem delitem neg pos invert index".split():
    _by_method(getattr(operator, _name), f"__{_name}__")
_by_method(len, "__len__")


@models(int)
def _int(cpu: Cpu, value: Any = 0, *base: Any) -> Any:
    if type(value) in SCALARS:
        return pure(cpu, int, (value, *base), {})
    return Call(special(cpu, value, "__int__"), ())


@models(bool)
def _bool(cpu: Cpu, value: Any = False) -> Any:
    kind = type(value)
    if kind in SCALARS:
        return bool(value)
    if isinstance(value, enum.Enum) and not overrides(kind, "__bool__", "__len__"):
        return bool(value)
    if lookup(kind.__mro__, "__bool__") not in (NULL, vars(deque).get("__bool__", NULL)):
        return Call(special(cpu, value, "__bool__"), ())
    return lookup(kind.__mro__, "__len__") is NULL or Call(prelude.has_length, (value,))


@models(operator.not_)
def _not(cpu: Cpu, value: Any) -> Any:
    return not value if type(value) is bool else Call(prelude.negate, (value,))


@models(operator.is_)
def _is(cpu: Cpu, left: object, right: object) -> Any:
    if type(left) is Large or type(right) is Large:
        # The tag makes a new object of a number that CPython may keep only once.
        return (
            type(left) in (int, Large)
            and type(right) in (int, Large)
            and cpu.compute(operator.eq, left, right)
        )
    return left is right


@models(operator.is_not)
def _is_not(cpu: Cpu, left: object, right: object) -> bool:
    return not _is(cpu, left, right)


@models(operator.contains)
def _contains(cpu: Cpu, container: Any, item: object) -> Any:
    if lookup(type(container).__mro__, "__contains__") is NULL:
        return Call(prelude.is_among, (container, item))
    return Call(special(cpu, container, "__contains__"), (item,))


@models(iter)
def _iter(cpu: Cpu, value: Any) -> Any:
    return value if type(value) is Generator else Call(special(cpu, value, "__iter__"), ())


@models(type)
def _type(cpu: Cpu, value: object, *more: object) -> type:
    if more:
        raise refuse("a class that a thread defines")
    return int if type(value) is Large else type(value)


def _as_text(function: Any, *methods: str) -> None:
    def model(cpu: Cpu, value: Any = "", *args: Any) -> Any:
        for name in methods:
            if overrides(type(value), name) and type(value).__module__ != "collections":
                return Call(special(cpu, value, name), args if name == "__format__" else ())
        return cpu.compute(function, *printable(cpu, (value, *args), cpu.read))

    models(function)(model)


_as_text(format, "__format__", "__str__")
_as_text(str, "__str__")
_as_text(repr)
_as_text(ascii)


@models(print)
def _print(cpu: Cpu, *values: object, sep: str | None = " ", **options: object) -> None:
    """Prints nothing, since a search runs each line many times. The trace has the text."""
    if options.get("file") not in (None, sys.stdout, sys.stderr):
        raise refuse_call("io", "print")
    texts = map(str, printable(cpu, values, cpu.peek))
    cpu.log.note(f"prints {(' ' if sep is None else sep).join(texts)!r}")


@models(prelude.invoke)
def _invoke(cpu: Cpu, function: Any, args: tuple[Any, ...], keywords: Any) -> Call:
    return Call(
        function, args, keywords if keywords is None else dict(cpu.read(keywords, CONTENTS))
    )


@models(prelude.import_module)
def _import(cpu: Cpu, level: int, names: Any, name: str) -> Any:
    return __import__(name, cpu.frames[-1].globals, None, names, level)


def _native(function: Any) -> None:
    models(function)(lambda cpu, *args: function(*args))


def _replace(function: object, replacement: object) -> None:
    models(function)(lambda cpu, *args, **keywords: Call(replacement, args, keywords))


@models(prelude.unsupported)
def _unsupported(cpu: Cpu, what: str) -> None:
    raise refuse(what)


_native(isinstance)
_native(issubclass)
_native(callable)
for _function in (next, any, all, sum, max, min, sorted, enumerate, zip, map, filter, reversed):
    _replace(_function, vars(prelude)[f"{_function.__name__}_"])
_replace(hasattr, prelude.has_attribute)
_replace(list.sort, prelude.sort)
_replace(object.__ne__, prelude.not_equal)
_replace(defaultdict.__missing__, prelude.add_default)
