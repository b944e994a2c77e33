"""Lowers the bytecode of CPython 3.10 to 3.15 to the few operations that the machine has.

Nearly everything becomes a call: `a + b` calls `operator.add`, and `a.b` calls `getattr`. A call
drops the NULL that CPython keeps beside the function, wherever that version puts it. An unknown
instruction becomes "refuse", so a newer CPython cannot give a wrong verdict.
"""

import dis
import functools
import operator
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType
from typing import Any, NamedTuple

from . import prelude
from .prelude import NULL

VERSION = sys.version_info[:2]
# An operation, its argument, and the offset to which it may jump.
Lowered = tuple[str, Any] | tuple[str, Any, int]


class Instruction(NamedTuple):
    op: str
    arg: Any
    line: int
    next: int
    target: int
    """Where a branch goes, or the handler that "setup" installs. Otherwise -1."""
    handler: int
    """Where an exception goes, or -1. Python 3.10 has the frame's blocks instead."""
    depth: int
    """How much of the stack that handler keeps."""
    lasti: bool
    """Whether the handler expects one more value under the exception."""


@dataclass(eq=False)
class Routine:
    code: CodeType
    slots: list[str]
    """The names of the locals, cells and free variables."""
    instructions: list[Instruction]
    live: list[tuple[int, ...]]
    """For each instruction, the slots that may still be read. The others are no part of a state."""


_SYMBOLS = "+ & // << @ * % | ** >> - / ^".split()
_NAMES = "add and floordiv lshift matmul mul mod or pow rshift sub truediv xor".split()
_OLD_NAMES = (
    "ADD AND FLOOR_DIVIDE LSHIFT MATRIX_MULTIPLY MULTIPLY MODULO OR POWER RSHIFT SUBTRACT "
    "TRUE_DIVIDE XOR"
).split()
_COMPARISONS = {"<": "lt", "<=": "le", "==": "eq", "!=": "ne", ">": "gt", ">=": "ge"}
_OPERATORS = {
    "[]": "getitem",
    **_COMPARISONS,
    **dict(zip(_SYMBOLS, _NAMES, strict=True)),
    **{f"{symbol}=": f"i{name}" for symbol, name in zip(_SYMBOLS, _NAMES, strict=True)},
    **{f"BINARY_{old}": name for old, name in zip(_OLD_NAMES, _NAMES, strict=True)},
    **{f"INPLACE_{old}": f"i{name}" for old, name in zip(_OLD_NAMES, _NAMES, strict=True)},
}
_POP: Lowered = ("shuffle", (1, ()))
_NULL: Lowered = ("const", NULL)


def _apply(function: object, count: int) -> Lowered:
    return "apply", (function, count)


def _shuffle(count: int, *order: int) -> Lowered:
    """Replaces the top `count` values with those at `order`, where 0 is the deepest of them."""
    return "shuffle", (count, order)


def _copy(depth: int) -> Lowered:
    return _shuffle(depth, *range(depth), 0)


_TRUTH = _apply(bool, 1)
_SLICE = [("const", None), _apply(slice, 3)]
_SET_ITEM = [_shuffle(3, 1, 2, 0), _apply(operator.setitem, 3), _POP]
_WITH = [_copy(1), ("const", "__exit__"), _apply(prelude.special, 2), _shuffle(2, 1, 0)]
_WITH += [("const", "__enter__"), _apply(prelude.special, 2), ("call", (1, ()))]
_FIXED: dict[str, list[Any]] = {
    **dict.fromkeys(
        "NOP RESUME PRECALL EXTENDED_ARG NOT_TAKEN GEN_START COPY_FREE_VARS KW_NAMES".split(),
        [],
    ),
    "TO_BOOL": [_TRUTH],
    "POP_TOP": [_POP],
    "PUSH_NULL": [_NULL],
    "DUP_TOP": [_copy(1)],
    "DUP_TOP_TWO": [_shuffle(2, 0, 1, 0, 1)],
    "ROT_TWO": [_shuffle(2, 1, 0)],
    "ROT_THREE": [_shuffle(3, 2, 0, 1)],
    "ROT_FOUR": [_shuffle(4, 3, 0, 1, 2)],
    "UNARY_NOT": [_TRUTH, _apply(operator.not_, 1)],
    "UNARY_NEGATIVE": [_apply(operator.neg, 1)],
    "UNARY_POSITIVE": [_apply(operator.pos, 1)],
    "UNARY_INVERT": [_apply(operator.invert, 1)],
    "BINARY_SUBSCR": [_apply(operator.getitem, 2)],
    "STORE_SUBSCR": _SET_ITEM,
    "DELETE_SUBSCR": [_apply(operator.delitem, 2), _POP],
    "BINARY_SLICE": [*_SLICE, _apply(operator.getitem, 2)],
    "STORE_SLICE": [*_SLICE, *_SET_ITEM],
    "LIST_TO_TUPLE": [_apply(tuple, 1)],
    "GET_LEN": [_copy(1), _apply(len, 1)],
    "LOAD_ASSERTION_ERROR": [("const", AssertionError)],
    "FORMAT_SIMPLE": [_apply(format, 1)],
    "FORMAT_WITH_SPEC": [_apply(format, 2)],
    "BEFORE_WITH": _WITH,
    "RETURN_VALUE": [("return", None)],
    "RETURN_GENERATOR": [("const", None)],
    "YIELD_VALUE": [("yield", None), ("resume", None)],
    "POP_BLOCK": [("pop_block", None)],
    "PUSH_EXC_INFO": [("catch", None)],
    "CHECK_EXC_MATCH": [_shuffle(2, 0, 0, 1), _apply(isinstance, 2)],
    "INTRINSIC_UNARY_POSITIVE": [_apply(operator.pos, 1)],
    "INTRINSIC_LIST_TO_TUPLE": [_apply(tuple, 1)],
    "INTRINSIC_STOPITERATION_ERROR": [],
}
_BUILDERS = {
    "BUILD_TUPLE": tuple,
    "BUILD_LIST": list,
    "BUILD_SET": set,
    "BUILD_STRING": "".join,
}
_ADDERS = {
    "LIST_APPEND": list.append,
    "LIST_EXTEND": list.extend,
    "SET_ADD": set.add,
    "SET_UPDATE": set.update,
    "DICT_UPDATE": dict.update,
    "DICT_MERGE": prelude.merge_keywords,
}
_CONVERSIONS = (None, str, repr, ascii)


def _lower(this: dis.Instruction, slots: list[str], keywords: tuple[str, ...]) -> Iterator[Any]:
    name, arg, value = this.opname, this.arg or 0, this.argval
    effect = dis.stack_effect(this.opcode, this.arg)
    if name == "CALL_INTRINSIC_1":
        name = this.argrepr
    if name in _FIXED:
        yield from _FIXED[name]
    elif name in ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST"):
        yield "const", value
        if name == "RETURN_CONST":
            yield "return", None
    elif name == "LOAD_COMMON_CONSTANT":
        yield "const", vars(dis)["_common_constants"][arg]
    elif name == "LOAD_FAST_AND_CLEAR":
        yield from [("save", arg), _NULL, ("store", arg)]
    elif name.startswith(("LOAD_FAST", "STORE_FAST")):
        verbs = [word.lower() for word in name.split("_") if word in ("LOAD", "STORE")]
        yield from zip(verbs, divmod(arg, 16) if len(verbs) == 2 else [arg], strict=True)
    elif name == "DELETE_FAST":
        yield from [("load", arg), _POP, _NULL, ("store", arg)]
    elif name in ("LOAD_CLOSURE", "LOAD_DEREF", "STORE_DEREF", "DELETE_DEREF"):
        if name == "DELETE_DEREF":
            yield _NULL
        yield "load", slots.index(value) if VERSION == (3, 10) else arg
        if name != "LOAD_CLOSURE":
            yield "load_cell" if name == "LOAD_DEREF" else "store_cell", value
    elif name == "MAKE_CELL":
        yield "make_cell", arg
    elif name == "LOAD_GLOBAL" and value.startswith("@py"):
        # pytest rewrites an assert to call its helpers once it has failed, to word the message.
        yield from [("const", AssertionError), _apply(prelude.as_exception, 1), ("raise", None)]
    elif name == "LOAD_GLOBAL":
        loads = [("load_global", value)] + [_NULL] * (effect - 1)
        yield from loads if VERSION >= (3, 13) else reversed(loads)
    elif name in ("STORE_GLOBAL", "DELETE_GLOBAL"):
        yield from [_NULL] * (effect + 1) + [("store_global", value)]
    elif name in ("LOAD_ATTR", "LOAD_METHOD"):
        yield from [("const", value), _apply(getattr, 2)] + [_NULL] * effect
    elif name == "LOAD_SUPER_ATTR":
        yield from [("call", (3, ())), ("const", value), _apply(getattr, 2)] + [_NULL] * (arg & 1)
    elif name == "LOAD_SPECIAL":
        yield from [("const", this.argrepr), _apply(prelude.special, 2), _NULL]
    elif name == "STORE_ATTR":
        yield from [("const", value), *_SET_ITEM[:1], _apply(setattr, 3), _POP]
    elif name == "DELETE_ATTR":
        yield from [("const", value), _apply(delattr, 2), _POP]
    elif name == "COPY":
        yield _copy(arg)
    elif name == "SWAP":
        yield _shuffle(arg, arg - 1, *range(1, arg - 1), 0)
    elif name == "ROT_N":
        yield _shuffle(arg, arg - 1, *range(arg - 1))
    elif name in ("END_FOR", "POP_ITER"):
        yield _shuffle(-effect)
    elif name in _OPERATORS or name in ("BINARY_OP", "COMPARE_OP"):
        key = {"BINARY_OP": this.argrepr, "COMPARE_OP": value}.get(name, name)
        yield _apply(getattr(operator, f"__{_OPERATORS[key]}__"), 2)
        if this.argrepr.startswith("bool("):
            yield _TRUTH
    elif name == "IS_OP":
        yield _apply(operator.is_not if arg else operator.is_, 2)
    elif name == "CONTAINS_OP":
        yield from [_shuffle(2, 1, 0), _apply(operator.contains, 2), _TRUTH]
        yield from [_apply(operator.not_, 1)] * arg
    elif name in _BUILDERS:
        yield from [("pack", arg)] + [_apply(_BUILDERS[name], 1)] * (name != "BUILD_TUPLE")
    elif name == "BUILD_SLICE":
        yield _apply(slice, arg)
    elif name == "BUILD_MAP":
        yield from [("pack", 2 * arg), _apply(prelude.build_dict, 1)]
    elif name == "BUILD_CONST_KEY_MAP":
        yield from [("pack", arg + 1), _apply(prelude.build_dict_with_keys, 1)]
    elif name in _ADDERS:
        yield from [_copy(arg + 1), _shuffle(2, 1, 0), _apply(_ADDERS[name], 2), _POP]
    elif name == "MAP_ADD":
        yield from [_copy(arg + 2), _shuffle(3, 2, 0, 1), _apply(operator.setitem, 3), _POP]
    elif name in ("UNPACK_SEQUENCE", "UNPACK_EX"):
        shape = (arg, None) if name == "UNPACK_SEQUENCE" else (arg & 255, arg >> 8)
        yield from [("const", shape), _apply(prelude.unpack, 2), ("spread", None)]
    elif name in ("FORMAT_VALUE", "CONVERT_VALUE"):
        if name == "FORMAT_VALUE":
            yield from [("const", "")] * (not arg & 4) + [_shuffle(2, 1, 0)]
        yield from [_apply(_CONVERSIONS[arg & 3], 1)] * bool(arg & 3)
        if name == "FORMAT_VALUE":
            yield from [_shuffle(2, 1, 0), _apply(format, 2)]
    elif name in ("CALL", "CALL_METHOD", "CALL_FUNCTION"):
        yield "call", (arg + (1 if name == "CALL_FUNCTION" else 2), keywords)
    elif name in ("CALL_KW", "CALL_FUNCTION_KW"):
        yield from [_POP, ("call", (-effect, keywords))]
    elif name == "CALL_FUNCTION_EX":
        yield "call_with", (prelude.call_unpacked, 1 - effect)
    elif name == "MAKE_FUNCTION":
        yield from [_POP] * (VERSION == (3, 10)) + [("make_function", None)]
        for flag in (8, 4, 2, 1):
            yield from [("set_function", flag)] * bool(arg & flag)
    elif name == "SET_FUNCTION_ATTRIBUTE":
        yield "set_function", arg
    elif name == "IMPORT_NAME":
        yield from [("const", value), _apply(prelude.import_module, 3)]
    elif name == "IMPORT_FROM":
        yield from [_copy(1), ("const", value), _apply(getattr, 2)]
    elif name == "GET_ITER" and not arg:
        yield from [_apply(iter, 1)] + [_NULL] * effect
    elif name == "FOR_ITER":
        yield from [_copy(2 if VERSION >= (3, 15) else 1), _apply(prelude.advance, 1)]
        yield "if_done", 2 if VERSION < (3, 12) else 0, value
    else:
        yield from _lower_jump(name, arg, value)


def _lower_jump(name: str, arg: int, target: Any) -> Iterator[Any]:
    """Jumps, and the handling of exceptions. Python 3.10 keeps an exception as three values."""
    old = VERSION == (3, 10)
    if name.startswith("POP_JUMP") and name.endswith("NONE"):
        yield from [("const", None), _apply(operator.is_, 2)]
        yield "branch", "NOT" not in name, target
    elif name.startswith("POP_JUMP"):
        yield from [_TRUTH] * (VERSION < (3, 13)) + [("branch", name.endswith("TRUE"), target)]
    elif name.endswith("_OR_POP"):
        yield from [_copy(1), _TRUTH, ("branch", "TRUE" in name, target), _POP]
    elif name == "JUMP_IF_NOT_EXC_MATCH":
        yield from [_apply(issubclass, 2), ("branch", False, target)]
    elif name.startswith("JUMP"):
        yield "jump", None, target
    elif name == "SETUP_FINALLY":
        yield "setup", 0, target
    elif name == "SETUP_WITH":
        yield from [*_WITH, ("setup", 1, target)]
    elif name == "POP_EXCEPT":
        yield from [("pop_block", None), _shuffle(2)] * old + [("uncatch", None)]
    elif name == "RERAISE":
        yield from [_POP] * old + [("raise", None)]
    elif name == "RAISE_VARARGS" and arg:
        yield from [_POP] * (arg - 1) + [_apply(prelude.as_exception, 1), ("raise", None)]
    elif name == "RAISE_VARARGS":
        yield from [("current_exception", None), ("raise", None)]
    elif name == "WITH_EXCEPT_START":
        yield _copy(7 if old else 4 if VERSION < (3, 14) else 5)
        yield from [_copy(3 if old else 2), _apply(prelude.exit_with_error, 2)]
    else:
        yield "refuse", _FEATURES.get(name.split("_")[0], f"the instruction {name}")


_FEATURES = {
    "MATCH": "a `match` on a class, sequence or mapping",
    "GET": "`yield from` or `await`",
    "LOAD": "a class that a thread defines",
}
_ENDS = ("return", "raise", "refuse")


@functools.lru_cache(maxsize=1024)
def _routine(code: CodeType, _identity: int) -> Routine:
    cells = [name for name in code.co_cellvars if name not in code.co_varnames]
    slots = [*code.co_varnames, *cells, *code.co_freevars]
    lines = {at: line for start, end, line in code.co_lines() for at in range(start, end, 2)}
    table = getattr(dis.Bytecode(code), "exception_entries", [])
    rows: list[tuple[int, Any]] = []
    if VERSION == (3, 10):
        rows += [(-1, ("make_cell", slots.index(name))) for name in code.co_cellvars]
    index = {}
    keywords: Any = ()
    constant = None
    for this in dis.get_instructions(code):
        index[this.offset] = len(rows)
        if this.opname == "KW_NAMES":
            keywords = code.co_consts[this.arg or 0]
        elif this.opname == "LOAD_CONST":
            constant = this.argval
        elif this.opname.endswith("_KW"):
            keywords = constant
        rows += [(this.offset, lowered) for lowered in _lower(this, slots, keywords)]
        if this.opname.startswith("CALL"):
            keywords = ()

    def past_jumps(at: int) -> int:
        seen = set()
        while at < len(rows) and rows[at][1][0] == "jump" and at not in seen:
            seen.add(at)
            at = index[rows[at][1][2]]
        return at if at < len(rows) else -1

    instructions = []
    for at, (offset, (op, arg, *jump)) in enumerate(rows):
        following = -1 if op in _ENDS else past_jumps(at if op == "jump" else at + 1)
        target = past_jumps(index[jump[0]]) if jump and op != "jump" else -1
        if op == "branch" and not arg:
            arg, following, target = True, target, following
        entry = next((entry for entry in table if entry.start <= offset < entry.end), None)
        handler = (index[entry.target], entry.depth, entry.lasti) if entry else (-1, 0, False)
        line = 0 if op in ("branch", "jump") else lines.get(offset) or code.co_firstlineno
        instructions.append(Instruction(op, arg, line, following, target, *handler))
    instructions = _merge_copies(instructions)
    return Routine(code, slots, instructions, _liveness(instructions, "__class__" in slots))


def routine(code: CodeType) -> Routine:
    # Code objects from different files can be equal.
    return _routine(code, id(code))


def _merge_copies(instructions: list[Instruction]) -> list[Instruction]:
    """Sends control to the first of any instructions that behave alike from there on.

    Some versions compile a `while` loop's test twice. Merged, all versions have the same states.
    """
    first: dict[object, int] = {}
    group = [
        first.setdefault((each.op, repr(each.arg), each.line, each.depth), at)
        for at, each in enumerate(instructions)
    ] + [-1]
    while True:
        first = {}
        finer = [
            first.setdefault((group[at], group[each.next], group[each.target], each.handler), at)
            for at, each in enumerate(instructions)
        ] + [-1]
        if finer == group:
            return [i._replace(next=group[i.next], target=group[i.target]) for i in instructions]
        group = finer


def _liveness(instructions: list[Instruction], uses_super: bool) -> list[tuple[int, ...]]:
    # super() reads the first argument with no instruction that says so.
    always = {0} if uses_super else set()
    handlers = [each.target for each in instructions if each.op == "setup"]
    live: list[set[int]] = [set() for _ in range(len(instructions) + 1)]
    changed = True
    while changed:
        changed = False
        for at, each in reversed(list(enumerate(instructions))):
            now = live[each.next] | live[each.target]
            if each.op == "store":
                now.discard(each.arg)
            elif each.op in ("load", "save", "make_cell"):
                now.add(each.arg)
            now = now.union(always, *(live[handler] for handler in [each.handler, *handlers]))
            changed |= now != live[at]
            live[at] = now
    return [tuple(sorted(slots)) for slots in live]
