"""The interpreter: runs one thread for one step."""

from __future__ import annotations

import contextlib
import functools
import inspect
import linecache
import sysconfig
from types import BuiltinMethodType, CellType, FunctionType, MethodType, MethodWrapperType
from typing import Any, NamedTuple

from .._calls import Unsupported
from . import atomics, bytecode, containers, objects, prelude
from .cpu import ATOMICS, MODELS, Call, Cpu, Log, Pause, Place, Rules, place_of, refuse, refuse_call
from .prelude import NULL
from .state import CONTENTS, VALUE, Frame, Generator, State

# A loop that touches nothing shared ends its step after this many instructions, or exceptions.
_FUEL, _MAX_CAUGHT = 20_000, 100
_MAX_DEPTH = 200
_RAISED_AT = "<raised at>"
_PRELUDE = vars(prelude)
_CONTEXT_MANAGER = contextlib.contextmanager(lambda: iter(())).__code__
_ASYNC = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR


class Failure(NamedTuple):
    """An exception that a thread did not catch."""

    error: BaseException
    place: Place | None


class Stepped(NamedTuple):
    state: State
    failure: Failure | None = None
    returned: object = None


def step(rules: Rules, state: State, move: int, log: Log) -> Stepped:
    """Lets thread `move` take a step, or flushes one write of thread -1 - move."""
    cpu = Cpu(rules, state, max(move, ~move), log)
    if move < 0:
        cpu.flush()
        return Stepped(cpu.state)
    frames = cpu.frames = [frame.copy() for frame in state.threads[move].frames]
    if any(sleeper.thread == move for sleeper in state.sleepers):
        atomics.time_out(cpu)
    returned = None
    for _ in range(_MAX_CAUGHT):
        try:
            returned = _run(cpu)
            break
        except Pause:
            break
        except Unsupported as error:
            raise _located(error, place_of(frames)) from None
        except (Exception, _Thrown) as caught:
            if failure := _unwind(cpu, caught):
                cpu.update(move, frames=(), phase="done")
                return Stepped(cpu.state, failure)
            cpu.spent = cpu.accessed
    cpu.update(move, frames=tuple(frames), **({} if frames else {"phase": "done"}))
    return Stepped(cpu.state, None, returned)


def _located(error: Unsupported, place: Place | None) -> Unsupported:
    if place is None:
        return error
    source = linecache.getline(place.file, place.line).strip()
    return Unsupported(f"{place}: {error}" + (f"\n    {source}" if source else ""))


class _Thrown(BaseException):
    """Carries the thread's own exception, which may be of any class."""


def _unwind(cpu: Cpu, caught: BaseException) -> Failure | None:
    """Sends the exception to its handler, or returns it if there is none."""
    frames = cpu.frames
    error = caught.args[0] if type(caught) is _Thrown else cpu.new(caught.with_traceback(None))
    if cpu.peek(error, _RAISED_AT) is NULL and not cpu.is_shared(error):
        cpu.assign(error, _RAISED_AT, place_of(frames), _RAISED_AT)
    place = cpu.peek(error, _RAISED_AT)
    place = place_of(frames) if place is NULL else place
    while frames:
        frame = frames[-1]
        this, stack = frame.routine.instructions[frame.pc], frame.stack
        if this.handler >= 0:
            stack[this.depth :] = [0] * this.lasti + [error]
            frame.pc = this.handler
            return None
        while frame.blocks:
            (handler, depth), frame.blocks = frame.blocks[-1], frame.blocks[:-1]
            if handler < 0:
                frame.handling = stack[depth]
                continue
            stack[depth:] = [frame.handling, None, None, None, error, type(error)]
            frame.blocks += ((-1, depth),)
            frame.handling, frame.pc = error, handler
            return None
        frames.pop()
        if frame.generator and isinstance(error, StopIteration):
            error = cpu.new(RuntimeError("generator raised StopIteration"))
        if frames:
            frames[-1].pc = frames[-1].caller_pc
    return Failure(error, place)


def _run(cpu: Cpu) -> object:
    """Runs until the step is over. If the thread ends, returns what its function did."""
    frames = cpu.frames
    frame = frames[-1]
    fuel = _FUEL
    while True:
        op, arg, _, following, target, _, _, _ = frame.routine.instructions[frame.pc]
        stack = frame.stack
        fuel -= 1
        if op == "const":
            stack.append(arg)
        elif op == "load":
            value = frame.locals[arg]
            if value is NULL:
                name = frame.routine.slots[arg]
                raise UnboundLocalError(f"local variable {name!r} has no value yet")
            stack.append(value)
        elif op == "apply" or op == "call" or op == "call_with":
            keywords = None
            if op == "call":
                count, names = arg
                function, *args = stack[-count:]
                if function is NULL:
                    function = args.pop(0)
                elif args and args[0] is NULL:
                    del args[0]
                if names:
                    keywords = dict(zip(names, args[-len(names) :], strict=True))
                    del args[-len(names) :]
            else:
                function, count = arg
                args = stack[-count:]
                if op == "call_with":
                    args = [value for value in args if value is not NULL]
            result = call(cpu, function, tuple(args), keywords)
            del stack[-count:]
            cpu.spent = cpu.accessed
            if type(result) is Frame:
                frame.caller_pc, frame.pc = frame.pc, following
                frames.append(frame := result)
                continue
            stack.append(result)
            if cpu.stopped:
                frame.pc = following
                return None
        elif op == "shuffle":
            count, order = arg
            top = stack[-count:]
            stack[-count:] = [top[at] for at in order]
        elif op == "branch":
            if stack.pop():
                following = target
        elif op == "store":
            frame.locals[arg] = stack.pop()
        elif op == "load_global":
            stack.append(_load_global(cpu, frame, arg))
            cpu.spent = cpu.accessed
        elif op == "if_done":
            if stack[-1] is prelude.END:
                del stack[len(stack) - arg :]
                following = target
        elif op == "return" or op == "yield":
            value = stack.pop()
            if op == "yield":
                _suspend(cpu, frame, following)
            elif frame.generator:
                value = prelude.END
            frames.pop()
            if not frames:
                return value
            frame = frames[-1]
            frame.caller_pc = -1
            frame.stack.append(value)
            continue
        else:
            _run_rare(cpu, frame, op, arg, target)
            cpu.spent = cpu.accessed
        is_loop = following <= frame.pc
        frame.pc = following
        if is_loop and fuel < 0:
            return None


def _run_rare(cpu: Cpu, frame: Frame, op: str, arg: Any, target: int) -> None:
    stack = frame.stack
    if op == "pack":
        stack[len(stack) - arg :] = [tuple(stack[len(stack) - arg :])]
    elif op == "spread":
        stack += reversed(stack.pop())
    elif op == "save":
        stack.append(frame.locals[arg])
    elif op == "store_global":
        cpu.assign(frame.globals, arg, stack[-1], arg)
        stack.pop()
    elif op == "make_cell":
        frame.locals[arg] = cpu.new(CellType(), {VALUE: frame.locals[arg]})
    elif op == "load_cell":
        if (value := cpu.read(stack[-1], VALUE, arg)) is NULL:
            raise NameError(f"variable {arg!r} has no value yet")
        stack[-1] = value
    elif op == "store_cell":
        cpu.assign(stack[-1], VALUE, stack[-2], arg)
        del stack[-2:]
    elif op == "make_function":
        code = stack.pop()
        cells = tuple(CellType() for _ in code.co_freevars)
        stack.append(cpu.new(FunctionType(code, frame.globals, None, None, cells)))
    elif op == "set_function":
        old, value = stack.pop(), stack.pop()
        defaults = value if arg == 1 else old.__defaults__
        cells = value if arg == 8 else old.__closure__
        new = FunctionType(old.__code__, old.__globals__, None, defaults, cells)
        new.__kwdefaults__ = cpu.peek(value, CONTENTS) if arg == 2 else old.__kwdefaults__
        stack.append(cpu.new(new))
    elif op == "setup":
        frame.blocks += ((target, len(stack) - arg),)
    elif op == "pop_block":
        frame.blocks = frame.blocks[:-1]
    elif op == "catch":
        stack.insert(-1, frame.handling)
        frame.handling = stack[-1]
    elif op == "uncatch":
        frame.handling = stack.pop()
    elif op == "current_exception":
        errors = [each.handling for each in cpu.frames if each.handling is not None]
        if not errors:
            raise RuntimeError("No active exception to reraise")
        stack.append(errors[-1])
    elif op == "raise" or (op == "resume" and stack[-1] is not None):
        raise _Thrown(stack[-1])
    elif op not in ("jump", "resume"):
        raise refuse(arg)


def _load_global(cpu: Cpu, frame: Frame, name: str) -> Any:
    space = frame.globals
    value = space.get(name, NULL) if space is _PRELUDE else cpu.read(space, name, name)
    if value is NULL:
        builtins = space["__builtins__"]
        value = (builtins if type(builtins) is dict else vars(builtins)).get(name, NULL)
        if value is NULL:
            raise NameError(f"name {name!r} is not defined")
    return value


def _suspend(cpu: Cpu, frame: Frame, following: int) -> None:
    instructions = frame.routine.instructions
    handler = instructions[frame.pc].handler
    in_try = frame.blocks or (handler >= 0 and instructions[handler].op == "catch")
    if in_try and cpu.frames[-2].routine.code is not prelude.Managed.__enter__.__code__:
        # Its `finally` would run whenever the collector came to it.
        raise refuse("a `yield` inside `try` or `with`")
    frame.stack.append(None)
    frame.pc = following
    cpu.assign(frame.generator, VALUE, frame, VALUE)


def call(cpu: Cpu, function: Any, args: tuple[Any, ...], keywords: dict[str, Any] | None) -> Any:
    """Returns the result, or the Frame that will return it."""
    while True:
        kind = type(function)
        if model := MODELS.get(id(function)):
            result = model(cpu, *args, **keywords) if keywords else model(cpu, *args)
        elif kind is MethodType:
            result = Call(function.__func__, (function.__self__, *args), keywords)
        elif kind is FunctionType:
            result = _enter(cpu, function, args, keywords or {})
        elif kind is functools.partial:
            keywords = {**function.keywords, **(keywords or {})}
            result = Call(function.func, (*function.args, *args), keywords)
        elif isinstance(function, type):
            result = objects.instantiate(cpu, function, args, keywords or {})
        elif kind in (BuiltinMethodType, MethodWrapperType):
            result = objects.call_builtin(cpu, function, args, keywords or {})
        elif kind not in objects.C_METHODS:
            result = Call(objects.special(cpu, function, "__call__"), args, keywords)
        elif function.__objclass__ in ATOMICS:
            result = atomics.call_method(cpu, function, args, keywords or {})
        else:
            result = containers.call_method(cpu, function, args, keywords or {})
        if type(result) is not Call:
            return result
        function, args, keywords = result


@functools.cache
def is_standard(file: str) -> bool:
    """Whether the file is of the standard library, whose state the search does not model."""
    homes = (sysconfig.get_path("stdlib"), "<frozen ")
    return file.startswith(homes) and "-packages" not in file


def _enter(cpu: Cpu, function: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    code = function.__code__
    if code is _CONTEXT_MANAGER:
        return Call(prelude.Managed, (function.__wrapped__, args, cpu.new({**keywords})))
    if is_standard(code.co_filename):
        raise refuse_call(function.__globals__.get("__name__"), function.__qualname__)
    if code.co_flags & _ASYNC:
        raise refuse(f"{function.__name__}(), which is async")
    if len(cpu.frames) > _MAX_DEPTH:
        raise refuse(f"calls that are nested more than {_MAX_DEPTH} deep")
    frame = new_frame(function, _bind(cpu, function, args, keywords))
    if not code.co_flags & inspect.CO_GENERATOR:
        return frame
    frame.generator = Generator()
    return cpu.new(frame.generator, {VALUE: frame})


def new_frame(function: Any, arguments: list[Any]) -> Frame:
    routine, cells = bytecode.routine(function.__code__), function.__closure__ or ()
    unset = [NULL] * (len(routine.slots) - len(arguments) - len(cells))
    return Frame(routine, function.__globals__, 0, [*arguments, *unset, *cells], [])


def _bind(cpu: Cpu, function: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> list[Any]:
    """The parameters' values, in the order of their slots."""
    code = function.__code__
    starred = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    if not (keywords or starred or code.co_kwonlyargcount) and len(args) == code.co_argcount:
        return list(args)
    # CPython binds them, and words the errors, in a function that only returns its parameters.
    binder = FunctionType(_binder(code), {}, None, function.__defaults__)
    binder.__kwdefaults__, binder.__qualname__ = function.__kwdefaults__, function.__qualname__
    values: list[Any] = binder(*args, **keywords)
    if code.co_flags & inspect.CO_VARKEYWORDS:
        cpu.new(values[-1])
    return values


@functools.lru_cache(maxsize=1024)
def _binder(code: Any) -> Any:
    count = code.co_argcount + code.co_kwonlyargcount
    starred = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    names = code.co_varnames[: count + starred.bit_count()]
    listed = ", ".join(f"a{at}" for at in range(len(names)))
    plain = eval(f"lambda {listed}: [{listed}]").__code__
    return plain.replace(
        co_varnames=names,
        co_argcount=code.co_argcount,
        co_posonlyargcount=code.co_posonlyargcount,
        co_kwonlyargcount=code.co_kwonlyargcount,
        co_flags=plain.co_flags | starred,
    )
