"""An ordinary threaded program: a pool that parses documents, keeps a cache and writes a log."""

import json
import logging
import os
import queue
import sys
import threading
import time

WORKERS = 4
DOCUMENT = json.dumps([{"id": n, "tags": ["a", "b"], "price": n / 7} for n in range(50)])

jobs: "queue.Queue[int | None]" = queue.Queue(64)
totals: dict[int, float] = {}
totals_lock = threading.Lock()
log = logging.getLogger("shop")


def handle(job: int) -> None:
    items = sorted(json.loads(DOCUMENT), key=lambda item: -item["price"])
    reply = json.dumps(items)
    with totals_lock:
        totals[job % 16] = totals.get(job % 16, 0) + 1
    log.info("job %d: %d bytes", job, len(reply))


def work() -> None:
    while (job := jobs.get()) is not None:
        handle(job)


def main() -> None:
    logging.basicConfig(filename=os.devnull, level=logging.INFO)
    count, pool = int(sys.argv[1]), [threading.Thread(target=work) for _ in range(WORKERS)]
    start = time.perf_counter()
    for thread in pool:
        thread.start()
    for job in [*range(count), *[None] * WORKERS]:
        jobs.put(job)
    for thread in pool:
        thread.join()
    if sum(totals.values()) != count:
        sys.exit("an update was lost")
    print("ns", 1e9 * (time.perf_counter() - start) / count)


if __name__ == "__main__":
    main()
