"""Compares the search with Spin on random programs, each written in Python and in Promela.

The two must agree on whether a program can hang. If it cannot, they must agree on the whole set of
its outcomes: the final values, and everything that each thread read. A search that missed one
interleaving, or made one up, could pass on every lock in the catalogue, but would differ here.
"""

import random
import re
from collections.abc import Callable
from typing import Any

from rlock import lab

from .verifier import MEMORIES, Memory, compiled

Step = tuple[str, str]
Program = list[list[Step]]
Outcome = tuple[int, ...]

THREADS = 3
# Programs in one verifier. The C compiler is slow on a large one.
BATCH = 25

# Weight, Python, Promela. `p` is one of two plain attributes, which are words 0 and 1, and `c` is
# an atomic, word 2. `r` has all that the thread has read, as digits.
READ = "r = 4 * r + x % 4"
STORE, LOAD = 0, 1
STEPS = [
    (8, "s.{p} = {v}", "store({word}, {v})"),
    (8, f"x = s.{{p}}; {READ}", f"load({{word}}, x); {READ}"),
    (2, "s.{p} += 1", "load({word}, x); store({word}, x + 1)"),
    (1, "if r == 0: s.{p} = {v}", "if :: r == 0 -> store({word}, {v}) :: else fi"),
    (1, "lab.fence()", "fence()"),
    (1, "s.c.store({v})", "atomic_store(2, {v})"),
    (1, f"x = s.c.load(); {READ}", f"load(2, x); {READ}"),
    (1, f"x = s.c.swap({{v}}); {READ}", f"swap(2, {{v}}, x); {READ}"),
    (1, f"x = s.c.fetch_add(1); {READ}", f"fetch_add(2, 1, x); {READ}"),
    (1, f"x = s.c.compare_exchange(0, {{v}}); {READ}", f"compare_exchange(2, 0, {{v}}, x); {READ}"),
    (1, "s.c.wait({v})", "futex_wait(2, {v})"),
    (1, "s.c.store(0); s.c.wake()", "atomic_store(2, 0); futex_wake()"),
    (
        1,
        "while s.{p} == {v}: pass",
        "do :: load({word}, x); if :: x != {v} -> break :: else fi od",
    ),
]

PYTHON = """
from rlock import AtomicInt, lab

class Shared:
    def __init__(self):
        self.a, self.b, self.c = 0, 0, AtomicInt(0)
        self.seen = [AtomicInt(0) for _ in range(3)]

def outcome(s):
    return s.a, s.b, s.c.load(), s.seen[0].load(), s.seen[1].load(), s.seen[2].load()
"""

PROMELA = """
#include "machine.pml"
byte program = 255, finished;
int seen[THREADS];
bool reported;
active [THREADS] proctype thread() {
    byte x;
    int r;
    if
BRANCHES
    fi;
    atomic { drained; seen[me] = r; finished++ }
}
init {
    atomic { start_drains(); c_code { now.program = atoi(getenv("PROGRAM")); } };
    finished == THREADS;
    c_code {
        printf("outcome %d %d %d %d %d %d\\n", now.memory[0], now.memory[1], now.memory[2],
               now.seen[0], now.seen[1], now.seen[2]);
    };
    reported = true
}
never deadlock { accept: do :: !reported od }
"""


def _random_program(chance: random.Random) -> Program:
    def step(word: int, kind: int | None = None) -> Step:
        weights = [weight for weight, _, _ in STEPS]
        _, python, promela = chance.choices(STEPS, weights)[0] if kind is None else STEPS[kind]
        blanks = {"word": word, "p": "ab"[word], "v": chance.randint(1, 2)}
        return python.format(**blanks), promela.format(**blanks)

    lengths = chance.choice([(4, 3, 0), (3, 3, 0), (2, 2, 1)])
    program = [[step(chance.randrange(2)) for _ in range(length)] for length in lengths]
    # Store buffers show only where two threads each write one word and then read the other.
    if chance.random() < 0.5:
        for n in (0, 1):
            program[n][0], program[n][-1] = step(n, STORE), step(1 - n, LOAD)
    return program


def _python(program: Program) -> str:
    lines = [PYTHON]
    for n, steps in enumerate(program):
        body = ["r = 0", *(line for line, _ in steps), f"s.seen[{n}].store(r)"]
        lines += [f"def t{n}(s):", *(f"    {line}" for line in body)]
    return "\n".join(lines)


def _promela(programs: list[Program]) -> str:
    branches = (
        "; ".join([f"    :: program == {number} && me == {n}", *(line for _, line in steps)])
        for number, program in enumerate(programs)
        for n, steps in enumerate(program)
    )
    return PROMELA.replace("BRANCHES", "\n".join(branches))


def _difference(
    program: Program, memory: Memory, hangs: bool, outcomes: set[Outcome]
) -> str | None:
    """Say how the search differs from what Spin found, if it does."""
    names: dict[str, Any] = {}
    exec(_python(program), names)
    threads = [names[f"t{n}"] for n, steps in enumerate(program) if steps]
    outcome = names["outcome"]

    def problem(invariant: Callable[[object], bool] | None) -> str | None:
        return lab.explore(
            threads, setup=names["Shared"], invariant=invariant, memory=memory, progress=False
        ).problem

    if hangs:
        return None if problem(None) == "deadlock" else "only Spin finds that it can hang"
    if found := problem(lambda shared: outcome(shared) in outcomes):
        return f"the search finds {found!r}, where Spin has only the outcomes {outcomes}"

    def is_reached(wanted: Outcome) -> bool:
        return problem(lambda shared: outcome(shared) != wanted) == "invariant"

    missed = [each for each in outcomes if not is_reached(each)]
    return f"only Spin has the outcomes {missed}" if missed else None


def compare(count: int, seed: int) -> int:
    """Print each program on which the two differ, and return their number."""
    chance = random.Random(seed)
    programs = [_random_program(chance) for _ in range(count)]
    differences = 0
    for memory in MEMORIES:
        agreed = hanging = outcome_count = 0
        for start in range(0, count, BATCH):
            batch = programs[start : start + BATCH]
            with compiled(_promela(batch), memory, THREADS=THREADS) as verifier:
                for number, program in enumerate(batch):
                    hangs, output = verifier.run("deadlock", fair=True, PROGRAM=str(number))
                    lines = re.findall("^outcome (.*)", output, re.MULTILINE)
                    outcomes = {tuple(map(int, line.split())) for line in lines}
                    if difference := _difference(program, memory, hangs, outcomes):
                        print(f"DIFFERENT under {memory}: {difference}\n{_python(program)}")
                    agreed += not difference
                    hanging += hangs
                    outcome_count += 0 if hangs else len(outcomes)
        differences += count - agreed
        print(
            f"programs, {memory}: {agreed} of {count} agree; "
            f"{hanging} can hang, and the others have {outcome_count} outcomes",
            flush=True,
        )
    return differences
