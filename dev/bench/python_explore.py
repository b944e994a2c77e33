"""Times lab.explore() on one lock of lab.locks: python_explore.py LOCK THREADS ROUNDS MEMORY."""

import sys
import time
from importlib import import_module


def main() -> None:
    lab = import_module("rlock.lab")
    name, threads, rounds, memory = sys.argv[1:]
    lock = getattr(import_module("rlock.lab.locks"), name)
    start = time.perf_counter_ns()
    outcome = lab.explore(lock, int(threads), int(rounds), memory=memory, progress=False)
    elapsed = time.perf_counter_ns() - start
    if outcome.problem or outcome.can_starve is None:
        sys.exit(f"{outcome.message} {outcome.starvation_message}")
    print(f"ns {elapsed}\nstates {outcome.states}")


if __name__ == "__main__":
    main()
