"""The lab's interpreter computes what CPython does."""

import textwrap

import pytest
from rlock import lab

DEFINITIONS = """
import collections, contextlib, dataclasses, enum, functools, math, types
from rlock import AtomicArray, AtomicBool, AtomicInt, AtomicRef, AtomicValue

class Base:
    count = 0
    def __init__(self, x=1, *, y=2): self.x, self.y = x, y
    def total(self): return self.x + self.y
    @property
    def double(self): return 2 * self.x
    @double.setter
    def double(self, value): self.x = value // 2
    @staticmethod
    def three(): return 3
    @classmethod
    def make(cls): cls.count += 1; return cls()
class Child(Base):
    def __init__(self, *args, **keywords): super().__init__(*args, **keywords)
    def total(self): return super().total() + 1
class Slots:
    __slots__ = ("a", "b")
class Guard:
    def __init__(self, log, swallow=False): self.log, self.swallow = log, swallow
    def __enter__(self): self.log.append("in"); return 7
    def __exit__(self, kind, error, _): self.log.append(bool(kind)); return self.swallow
class Mine(Exception):
    def __init__(self, code): super().__init__("mine"); self.code = code
class Counter(AtomicInt):
    def bump(self): return self.add()
class Stack(list):
    def top(self): return self[-1]
@dataclasses.dataclass
class Point:
    x: int = 0
    tags: list = dataclasses.field(default_factory=list)
class Colour(enum.Enum):
    RED = 1
    BLUE = 2
class Level(enum.IntEnum):
    LOW = 1
Pair = collections.namedtuple("Pair", "a b")
def evens(n):
    for i in range(n):
        if i % 2 == 0: yield i
@contextlib.contextmanager
def logging(log):
    try: yield 1
    except KeyError: log.append("caught")
    finally: log.append("out")
def logged(function):
    @functools.wraps(function)
    def wrapper(*args, **keywords): return function(*args, **keywords) + 1
    return wrapper
@logged
def plus(a, /, b=2, *c, d=4, **e): return a + b + sum(c) + d + len(e)
array = AtomicArray(bytearray(4), "B")
table, pushed = {"a": [1]}, []
push = pushed.append
"""
BODIES = [
    "a, b = 7, 2; a **= b; return a // b, -a % 3, ~a, +a, a << 1 | 1, not a, 1 < b <= 2, a / 2",
    "a = None; return a or 0, a and 1, a is None, a == 0, a != [], 1 if a else 2, (b := 3) + b",
    "c = Child(3, y=4); c.double = 10; return c.total(), c.double, c.three(), Child.make().count",
    "s = Slots(); s.a = 1; del s.a; s.b = 2; return hasattr(s, 'a'), getattr(s, 'a', 5), s.b",
    "a = [0] * 3 + [1]; a[1] += 2; a += (5,); del a[0]; a[:1] = [8, 9]; return a, a[::-1], 9 in a",
    "a = [3, 1, 2]; a.sort(); a.remove(2); a.insert(0, a.pop()); return a, a.index(1), 2 * a",
    "d = {'a': 1, 2: 3}; d[4] = d.pop(2); return {**d, 5: d.get(9)}, list(d.items()), 'a' in d",
    "s = {1, 2}; s.add(3); s.discard(1); s |= {4}; return s - {2}, sorted(s), len(s), 5 not in s",
    "q = collections.deque([1], maxlen=2); q.extend([2, 3]); return q.popleft(), bool(q), q[0]",
    "d = collections.defaultdict(list); d[1].append(2); return dict(d), dict([(1, 2)]), dict(a=1)",
    "n = 2; return [i * n for i in range(3) if i], {i: n for i in 'ab'}, {i for i in evens(5)}",
    "a = [1, 5, 2]; return any(i > 4 for i in a), all(a), max(a), min(a, key=lambda i: -i), sum(a)",
    "return list(zip(enumerate('ab'), reversed([1, 2]), map(abs, [-1, 2]))), next(evens(0), 9)",
    "a, *b, (c, d) = 1, 2, 3, [4, 5]; a, c, d = d, a, c; return a, b, c, d, (*b, a)",
    "return plus(1), plus(1, 2, 3, d=0, z=1), plus(*[1, 2], **{'d': 1}), math.gcd(4, 6)",
    "n = 0\ndef up(by=1, *, more=1):\n nonlocal n; n += by + more\nup(); up(2); return n",
    "a = 5; return f'{a:>3}{a!r}{[a]}', '%d' % a, '{}'.format(a), '-'.join(str(i) for i in [1, 2])",
    "log = []\nwith Guard(log) as a, Guard(log, True): 1 / 0\nreturn log, a",
    "log = []\ntry:\n with Guard(log): raise Mine(3)\nexcept Mine as e: return log, e.code, e.args",
    "a = []\nfor i in range(4):\n try:\n  if i == 1: continue\n  if i == 2: break\n"
    " finally: a.append(i)\nelse: a = 0\nreturn a",
    "try:\n try: [][0]\n except KeyError: return 1\n except IndexError:\n  try: {}[0]\n"
    "  except KeyError: pass\n  raise\nexcept (OSError, IndexError): return 2",
    "try: 1 + 'a'\nexcept TypeError: pass\ntry: Base().z\nexcept AttributeError: return 1",
    "p = Point(1); p.tags.append(2); return p == Point(1, [2]), p != Point(), p in [Point(), p]",
    "return Colour.RED == Colour(1), Colour.BLUE.name, Level.LOW + 1, Pair(1, b=2).b, (1,) < (2,)",
    "s = Stack([1]); s.append(2); n = types.SimpleNamespace(a=s); return n.a.top(), len(s), [*s]",
    "table['a'].append(2); push(1); import os.path; from math import pi; return table, pushed, pi",
    "a = []\ntry:\n with logging(a) as b: pass\n with logging(a): {}[0]\n with logging(a): 1 / 0\n"
    "except ZeroDivisionError: return a, b",
    "d = {1: 2}; v = d.values(); d[3] = 4; return list(v), 4 in v, len(v), list(reversed(d))",
    "d = {1: 2}\ntry:\n for k in d: d[k + 1] = 0\nexcept RuntimeError: return d",
    "match (len(table)):\n case 0 | 2: return 0\n case n: return n",
    "a = AtomicInt(2**63 - 1); return a.add(), a.swap(6), a.fetch_and(3), a.fetch_or(mask=8), "
    "a.fetch_xor(1), a.fetch_sub(), a.compare_exchange(0, 1), a.compare_and_swap(10, 1), int(a)",
    "b, v, r = AtomicBool(), AtomicValue('a'), AtomicRef(); return b.swap(True), bool(b), "
    "v.compare_and_swap('a', 'b'), v.load(), r.compare_exchange(None, b), r.load() is b",
    "try: AtomicInt(3) == 3\nexcept TypeError: return Counter(4).bump()",
    "array.store(1, 255); return array.add(1, 2), array.compare_exchange(1, 1, 4), array.load(1)",
]


def compiled(body):
    space = {"__name__": __name__}
    exec(f"{DEFINITIONS}\ndef body():\n{textwrap.indent(body, ' ')}", space)
    return space["body"]


@pytest.mark.parametrize("body", BODIES, ids=range(len(BODIES)))
def test_a_thread_computes_what_cpython_does(body):
    expected, function = compiled(body)(), compiled(body)

    def thread():
        result = function()
        raise SystemExit if result == expected else ValueError(f"{result}")

    result = lab.explore([thread])
    assert type(result.error) is SystemExit, result.message
