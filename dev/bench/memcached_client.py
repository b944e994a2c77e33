"""Loads a memcached and checks every answer: python -m dev.bench.memcached_client SOCKET"""

import os
import pwd
import socket
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .process import Command, RunError

CONNECTIONS, BATCHES, KEYS = 8, 20, 100
# A batch is long, so that the server does the work and not this client.
GETS_A_KEY = 9
OPS = CONNECTIONS * BATCHES * KEYS * (1 + GETS_A_KEY)
TIMEOUT = 30


def server(memcached: str, path: Path) -> Command:
    """The socket's path comes last."""
    user = pwd.getpwuid(os.getuid()).pw_name
    return [memcached, "-u", user, "-t", "4", "--enable-shutdown", "-s", path]


def _connect(path: str) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(TIMEOUT)
    connection.connect(path)
    return connection


def _load_one(connection: socket.socket) -> None:
    """Every connection uses the same keys, and so the same locks."""
    keys, value = [f"key{number}" for number in range(KEYS)], "v" * 32
    sets = "".join(f"set {key} 0 0 {len(value)} noreply\r\n{value}\r\n" for key in keys)
    request = (sets + f"get {' '.join(keys)}\r\n" * GETS_A_KEY).encode()
    found = "".join(f"VALUE {key} 0 {len(value)}\r\n{value}\r\n" for key in keys)
    answer = (f"{found}END\r\n" * GETS_A_KEY).encode()
    with connection, connection.makefile("rb") as stream:
        for _ in range(BATCHES):
            connection.sendall(request)
            if stream.read(len(answer)) != answer:
                raise RunError("memcached gave a wrong answer")


def load(path: str) -> str:
    connections = [_connect(path) for _ in range(CONNECTIONS)]
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        start = time.perf_counter()
        list(pool.map(_load_one, connections))
        return f"ops {OPS}\nseconds {time.perf_counter() - start:.6f}"


def drive(launch: Callable[[Command], str], command: Command) -> str:
    """Launches a `server`, loads it and shuts it down. Returns what this module would print."""
    path = str(command[-1])
    with ThreadPoolExecutor(1) as pool, socket.socket(socket.AF_UNIX) as control:
        running = pool.submit(launch, command)
        while control.connect_ex(path) != 0:
            if running.done():
                raise RunError(f"memcached ended early: {running.result()}")
            time.sleep(0.005)
        try:
            report = load(path)
        except OSError as error:
            raise RunError(f"memcached did not answer: {error}") from None
        finally:
            if not running.done():
                control.sendall(b"shutdown\r\n")
        running.result()
    return report


if __name__ == "__main__":
    print(load(sys.argv[1]))
