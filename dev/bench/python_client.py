"""A threaded Python program that checks its own results: python_client.py PAIRS ITEMS

PAIRS producers each put ITEMS numbers on a bounded queue, and as many consumers add them up under
a lock. CPython builds its GIL from a pthread mutex and condition variable, and every wait here
hands the GIL over.
"""

import argparse
import queue
import sys
import threading
import time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=int)
    parser.add_argument("items", type=int)
    args = parser.parse_args()
    if args.pairs < 1 or args.items < 1:
        parser.error("both counts must be at least 1")

    numbers: queue.Queue[int] = queue.Queue(maxsize=64)
    lock = threading.Lock()
    seen: set[int] = set()
    total = 0

    def produce(first: int) -> None:
        for number in range(first, first + args.items):
            numbers.put(number)

    def consume() -> None:
        nonlocal total
        for _ in range(args.items):
            number = numbers.get()
            with lock:
                seen.add(number)
                total += number

    threads = [threading.Thread(target=produce, args=(i * args.items,)) for i in range(args.pairs)]
    threads += [threading.Thread(target=consume) for _ in range(args.pairs)]
    start = time.perf_counter()
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    seconds = time.perf_counter() - start

    expected = range(args.pairs * args.items)
    if seen != set(expected) or total != sum(expected) or not numbers.empty():
        sys.exit("python_client: an item was lost or taken twice")
    print(f"ops {len(expected)}\nseconds {seconds:.6f}")


if __name__ == "__main__":
    main()
