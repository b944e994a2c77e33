"""Times one statement on some threads, and checks that no update was lost."""

import sys
import threading
import time
from typing import Any

# Copies of the statement in one turn of the loop, so that the loop itself hardly counts.
UNROLL = 50

# CPython may switch threads inside `bump`, between its read and its write, with the lock held.
# The loop is a `for` because 3.11 never specialises the code in a lone `while` with a condition.
PROGRAM = """
import itertools
{setup}
total = 0

def one():
    return 1

def bump():
    global total
    total = total + one()

def loop(running, x=x):
    for turns in itertools.count():
        if not running:
            return turns
{body}
"""


def main() -> None:
    setup, statement, tally, threads, seconds = sys.argv[1:]
    body = "\n".join(f"        {line}" for line in statement.splitlines() * UNROLL)
    program: dict[str, Any] = {}
    exec(PROGRAM.format(setup=setup, body=body), program)

    running, turns = [True], []
    start = threading.Barrier(int(threads) + 1)

    def work() -> None:
        start.wait()
        began = time.perf_counter()
        turns.append((began, program["loop"](running), time.perf_counter()))

    # Even one thread is a second thread: a process that never had one skips atomic instructions.
    workers = [threading.Thread(target=work) for _ in range(int(threads))]
    for thread in workers:
        thread.start()
    start.wait()
    time.sleep(float(seconds))
    running.clear()
    for thread in workers:
        thread.join()

    if len(turns) != len(workers):
        sys.exit("a thread failed")
    began, counts, ended = zip(*turns, strict=True)
    operations = UNROLL * sum(counts)
    if tally and (counted := eval(tally, program)) != operations:
        sys.exit(f"counted {counted} of {operations} updates")
    print("ns", 1e9 * (max(ended) - min(began)) / operations)


if __name__ == "__main__":
    main()
