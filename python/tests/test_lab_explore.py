"""lab.explore() and lab.run(): their verdicts, schedules, limits and refusals."""

import collections
import io
import itertools
import random
import threading
import time
from types import SimpleNamespace

import pytest
import rlock
from rlock import AtomicInt, AtomicRef, lab
from rlock.lab._engine.cpu import Log


class Flag:
    def __init__(self):
        self.flag = 0

    def acquire(self):
        while self.flag:
            pass
        self.flag = 1

    def release(self):
        self.flag = 0


class Tas:
    def __init__(self):
        self.word = AtomicInt()

    def acquire(self):
        while self.word.swap(1):
            pass

    def release(self):
        self.word.store(0)


class Peterson:
    fenced = False

    def __init__(self):
        self.wants, self.turn = [False, False], 0

    def acquire(self):
        me = lab.thread_index()
        self.wants[me] = True
        self.turn = 1 - me
        if self.fenced:
            lab.fence()
        while self.wants[1 - me] and self.turn != me:
            pass

    def release(self):
        self.wants[lab.thread_index()] = False


class Ticket:
    def __init__(self):
        self.next, self.serving = AtomicInt(), 0

    def acquire(self):
        mine = self.next.fetch_add(1)
        while self.serving != mine:
            pass

    def release(self):
        self.serving += 1


class Futex(Tas):
    def acquire(self):
        if self.word.compare_exchange(0, 1):
            while self.word.swap(2):
                self.word.wait(2)

    def release(self):
        if self.word.swap(0) == 2:
            self.word.wake()


class Node:
    def __init__(self):
        self.next, self.locked = None, True


class Mcs:
    def __init__(self):
        self.tail, self.mine = AtomicRef(), threading.local()

    def acquire(self):
        node = self.mine.node = Node()
        if (before := self.tail.swap(node)) is not None:
            before.next = node
            while node.locked:
                pass

    def release(self):
        node = self.mine.node
        if node.next is None and self.tail.compare_and_swap(node, None):
            return
        while node.next is None:
            pass
        node.next.locked = False


class Queue:
    announces = True

    def __init__(self):
        self.guard, self.held, self.waiters = Tas(), False, collections.deque()

    def acquire(self):
        self.guard.acquire()
        if not self.held:
            self.held = True
            return self.guard.release()
        self.waiters.append(lab.thread_index())
        if self.announces:
            lab.setpark()
        self.guard.release()
        lab.park()

    def release(self):
        self.guard.acquire()
        if self.waiters:
            lab.unpark(self.waiters.popleft())
        else:
            self.held = False
        self.guard.release()


class Linked(Tas):
    def acquire(self):
        while self.word.load_linked() or not self.word.store_conditional(1):
            lab.yield_()


def variant(base, **attributes):
    return type(base.__name__, (base,), attributes)


@pytest.mark.parametrize(
    "lock, options, problem, can_starve",
    [
        (Flag, {}, "exclusion", None),
        (variant(Flag, acquire=lambda self: None), {}, "exclusion", None),
        (Tas, {"threads": 3}, None, True),
        (variant(Tas, release=lambda self: None), {}, "deadlock", True),
        (Peterson, {"rounds": 2}, None, False),
        (Peterson, {"memory": "tso"}, "exclusion", None),
        (variant(Peterson, fenced=True), {"memory": "tso"}, None, False),
        (Peterson, {"threads": 3}, "exception", None),
        (Ticket, {}, None, False),
        (Futex, {"threads": 3}, None, True),
        (variant(Futex, release=Tas.release), {}, "deadlock", True),
        (Mcs, {}, None, False),
        (Queue, {}, None, True),
        (variant(Queue, announces=False), {}, "deadlock", True),
        (Linked, {}, None, True),
        (Flag, {"threads": 2, "permits": 2}, None, True),
    ],
)
def test_verdicts_and_their_replay(lock, options, problem, can_starve):
    result = lab.explore(lock, **options)
    assert (result.problem, result.can_starve) == (problem, can_starve), result.starvation_message
    if problem:
        again = lab.run(lock, schedule=result.schedule, **options)
        assert (again.problem, again.trace) == (problem, result.trace)


def test_the_trace_is_shortest_and_shows_lines_and_values():
    result = lab.explore(Flag)
    assert result.schedule == [0, 1, 0, 1]
    first, *_, last = result.trace
    assert (first.source, first.reads) == ("while self.flag:", (lab.Read("flag", "0"),))
    assert (last.function, last.changes) == ("acquire", (lab.Change("flag", "1", "1"),))
    assert last.states == ("holding", "holding")


def test_a_starving_thread_moves_in_a_cycle_and_never_holds():
    starved = lab.explore(Tas).starvation
    cycle = starved.trace[starved.cycle_start :]
    assert {step.thread for step in cycle} == {0, 1}
    assert all(step.states[starved.thread] != "holding" for step in cycle)


def test_a_counter_that_matters_only_later_is_not_abstracted_away():
    class Jams(Ticket):
        def release(self):
            if self.serving != 20:
                self.serving += 1

    assert lab.explore(Jams).can_starve is True


def test_starvation_is_unknown_when_repeating_has_no_end():
    class Doubles(Ticket):
        total = 1

        def release(self):
            self.total *= 2
            self.serving += 1

    result = lab.explore(Doubles, max_states=600)
    assert (result.problem, result.can_starve) == (None, None)


def test_code_with_no_source_and_its_globals_and_closures():
    space = {}
    exec("count = 0\ndef add():\n    global count\n    count += 1", space)
    result = lab.explore([space["add"]] * 2, invariant=eval("lambda: count == 2", space))
    assert (result.problem, result.steps, space["count"]) == ("invariant", [2, 2], 0)
    assert result.message.endswith("The invariant read count = 1.")
    total = 0

    def add():
        nonlocal total
        total += 1

    assert lab.explore([add, add], invariant=lambda: total == 2).problem == "invariant"


def test_a_name_that_is_computed_is_followed_too():
    def add(shared):
        setattr(shared, "xy"[:1], shared.x + 1)

    options = {"setup": lambda: SimpleNamespace(x=0), "invariant": lambda shared: shared.x == 2}
    assert lab.explore([add, add], **options).problem == "invariant"


def test_a_new_object_is_shared_once_it_is_published():
    def publish(shared):
        shared[0] = box = [[0]]
        box[0][0] = 1

    def look(shared):
        if shared[0] is not None and shared[0][0][0] != 1:
            raise ValueError("half made")

    result = lab.explore([publish, look], setup=lambda: [None])
    assert (result.problem, str(result.error)) == ("exception", "half made")
    assert f"line {look.__code__.co_firstlineno + 2}" in result.message


def test_equal_tuples_in_an_atomic_ref_are_told_apart():
    def keep(ref):
        ref.store((lab.thread_index(), 0)[1:])
        seen = ref.load()
        assert ref.compare_and_swap(seen, seen)

    def replace(ref):
        ref.store((lab.thread_index(), 0)[1:])

    for threads in ([keep, replace], [replace, keep]):
        assert lab.explore(threads, setup=AtomicRef).problem == "exception"


def test_each_value_of_a_dictionary_is_a_read_of_its_own():
    def move(flags):
        flags["a"] = 1
        flags["b"] = 0

    def look(flags):
        assert any(flags.values())

    assert lab.explore([move, look], setup=lambda: {"a": 0, "b": 1}).problem == "exception"


def test_a_timed_wait_may_end_either_way():
    def wait(word):
        assert word.wait(0, timeout=1)

    assert lab.explore([wait, AtomicInt.wake], setup=AtomicInt).schedule == [0, 0]
    assert lab.explore([lambda word: word.wait(0, 1)], setup=AtomicInt).problem is None
    assert lab.explore([lambda word: word.wait(0)], setup=AtomicInt).problem == "deadlock"


def test_a_store_of_the_same_value_breaks_a_link():
    def update(word):
        assert word.store_conditional(word.load_linked())

    assert lab.explore([update, lambda word: word.load()], setup=AtomicInt).problem is None
    assert lab.explore([update, lambda word: word.store(0)], setup=AtomicInt).schedule == [0, 1, 0]


def test_a_loop_that_touches_nothing_is_a_deadlock():
    def spin():
        while True:
            pass

    def fail():
        while True:
            try:
                raise ValueError
            except ValueError:
                pass

    assert lab.explore([spin, fail]).problem == "deadlock"


def test_a_limit_is_never_a_pass():
    assert lab.explore(Futex, max_states=10).problem == "incomplete"
    assert lab.explore(Futex, time_limit=1e-9).problem == "incomplete"
    assert lab.run(Futex, max_steps=3).problem == "incomplete"


def test_a_count_of_spins_does_not_make_the_search_endless():
    class Counts(Tas):
        limit = None

        def acquire(self):
            spins = 0
            while self.word.swap(1) and spins != self.limit:
                spins += 1

    options = {"max_states": 200}
    assert lab.explore(Counts, **options).problem is None
    assert lab.explore(variant(Counts, release=lambda self: None), **options).problem == "deadlock"
    assert lab.explore(variant(Counts, limit=10**6), **options).problem == "incomplete"


def test_ctrl_c_ends_a_search_even_where_threads_catch_everything(monkeypatch):
    def count(shared):
        try:
            shared[0] += 1
        except BaseException:
            pass

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Log, "access", interrupt)
    with pytest.raises(KeyboardInterrupt):
        lab.explore([count], setup=lambda: [0])


def test_run_counts_steps_and_spins():
    result = lab.run(Tas, schedule=[0, 1, 1, 1, 0, 0, 1])
    assert (result.problem, result.steps, result.spins) == (None, [3, 6], [0, 3])
    assert result.trace[1].states == ("holding", "spinning")
    assert lab.run(Tas, interrupt=2).schedule == [0, 0, 1, 1, 0, 1, 1, 1]
    assert lab.run(Linked, interrupt=2).schedule[:6] == [0, 0, 1, 1, 0, 0]
    assert lab.run(Futex, 3, seed=1).trace == lab.run(Futex, 3, seed=1).trace
    assert {lab.run(Flag, seed=seed).problem for seed in range(20)} == {None, "exclusion"}
    assert lab.run(variant(Tas, release=lambda self: None), interrupt=3).problem == "deadlock"


@pytest.mark.parametrize(
    "make, use, reason",
    [
        (list, lambda _: time.time(), "clock"),
        (list, lambda _: random.random(), "random"),
        (list, lambda _: random.randint(0, 1), "random"),
        (list, lambda _: open("never made", "w"), "open"),
        (list, lambda shared: id(shared), "id"),
        (threading.Lock, lambda lock: lock.acquire(), "lab.locks"),
        (threading.Event, lambda event: event.set(), "lab.locks"),
        (rlock.Lock, lambda lock: lock.acquire(), "lab.locks"),
        (itertools.count, lambda counter: next(counter), "count"),
        (lambda: iter([1]), lambda items: next(items), "iterator"),
        (lambda: bytearray(1), lambda data: data[0], "bytearray"),
        (io.StringIO, lambda file: print(file=file), "output"),
        (Node, lambda node: node.__dict__, "__dict__"),
    ],
)
def test_what_cannot_be_followed_is_refused_with_its_line(make, use, reason):
    def careless(shared):
        try:
            use(shared)
        except BaseException:
            pass

    with pytest.raises(lab.Unsupported, match=f"line {use.__code__.co_firstlineno},.*{reason}"):
        lab.explore([careless], setup=make)


@pytest.mark.parametrize(
    "call",
    [
        lambda: lab.explore(Node),
        lambda: lab.explore([]),
        lambda: lab.explore(Tas, threads=0),
        lambda: lab.explore(Tas, memory="arm"),
        lambda: lab.explore([lambda shared: None]),
        lambda: lab.explore(Tas, invariant=lambda lock: None),
        lambda: lab.explore(Tas, invariant=lambda lock, seen=[]: not seen.append(1)),
        lambda: lab.run(Tas, schedule=[2]),
        lambda: lab.run(Tas, schedule=[0], seed=1),
    ],
)
def test_bad_arguments(call):
    with pytest.raises((TypeError, ValueError)):
        call()


def outcomes_by_enumeration(programs, tso):
    """Every final state of straight-line programs, with the fewest steps that reach it."""
    finals = {}

    def visit(programs, memory, buffers, seen, steps):
        if not any(programs) and not any(buffers):
            final = (*memory, *seen)
            finals[final] = min(steps, finals.get(final, steps))

        def put(row, at, value):
            return (*row[:at], value, *row[at + 1 :])

        for me, (program, buffer) in enumerate(zip(programs, buffers, strict=True)):
            if buffer:
                visit(
                    programs, put(memory, *buffer[0]), put(buffers, me, buffer[1:]), seen, steps + 1
                )
            if not program:
                continue
            (op, at, value), rest = program[0], put(programs, me, program[1:])
            view = tuple(dict([*enumerate(memory), *buffer]).values())
            saw = put(seen, me, seen[me] * 10 + view[at])
            if op == "read":
                visit(rest, memory, buffers, saw, steps + 1)
            elif op == "swap":
                visit(rest, put(view, at, value), put(buffers, me, ()), saw, steps + 1)
            elif tso:
                visit(rest, memory, put(buffers, me, (*buffer, (at, value))), seen, steps + 1)
            else:
                visit(rest, put(memory, at, value), buffers, seen, steps + 1)

    visit(programs, (0, 0, 0), ((),) * len(programs), (0,) * len(programs), 0)
    return finals


@pytest.mark.parametrize("seed", range(12))
def test_the_search_reaches_just_what_naive_enumeration_does(seed):
    dice, tso = random.Random(seed), seed % 2
    kinds = [("read", 0), ("read", 1), ("write", 0), ("write", 1)] * 2 + [("swap", 2)]
    programs = tuple(
        tuple((*dice.choice(kinds), dice.randint(1, 3)) for _ in range(length))
        for length in ((3, 3) if tso else (2, 2, 2))
    )
    if seed == 1:
        programs = tuple((("write", me, 1), ("read", 1 - me, 0)) for me in (0, 1))
    names, functions = ["s.x", "s.items[0]"], []
    for me, program in enumerate(programs):
        # Reading x is a step only if some code assigns to it.
        lines = ["def thread(s):", "seen = 0", "if seen: s.x = 0"]
        for op, at, value in program:
            source = f"s.word.swap({value})" if op == "swap" else names[at]
            lines += [f"{source} = {value}" if op == "write" else f"seen = seen * 10 + {source}"]
        exec("\n    ".join([*lines, f"s.seen[{me}] = seen"]), space := {})
        functions.append(space["thread"])

    def setup():
        return SimpleNamespace(x=0, items=[0], word=AtomicInt(), seen=[0] * len(programs))

    def search(allowed):
        def invariant(s):
            return (s.x, s.items[0], s.word.load(), *s.seen) in allowed

        return lab.explore(functions, setup=setup, invariant=invariant, memory=("sc", "tso")[tso])

    finals = outcomes_by_enumeration(programs, tso)
    assert search(frozenset(finals)).problem is None
    for final in dice.sample(sorted(finals), min(3, len(finals))) + [min(finals, key=sum)]:
        result = search(frozenset(finals) - {final})
        assert result.problem == "invariant"
        assert len(result.schedule) == finals[final] + len(programs) * (1 + tso)
