"""Starts a memcached on a socket file of its own, loads it, and checks every answer."""

import os
import pwd
import socket
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from .process import Command, RunError

CONNECTIONS, BATCHES, KEYS = 8, 20, 100
# A batch is long, so that the server does the work and not this client.
GETS_A_KEY = 9
TIMEOUT = 30


def _connect(path: Path, server: "Future[str]") -> socket.socket:
    while not server.done():
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(TIMEOUT)
        if connection.connect_ex(str(path)) == 0:
            return connection
        connection.close()
        time.sleep(0.005)
    raise RunError(f"memcached ended early: {server.result()}")


def _load(connection: socket.socket) -> None:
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


def drive(launch: Callable[[Command], str], memcached: str, path: Path) -> float:
    """Returns the keys set or got a second. Only the server goes through `launch`."""
    user = pwd.getpwuid(os.getuid()).pw_name
    command: Command = [memcached, "-s", path, "-u", user, "-t", "4", "--enable-shutdown"]
    path.unlink(missing_ok=True)
    with ThreadPoolExecutor(CONNECTIONS + 1) as pool:
        server = pool.submit(launch, command)
        with _connect(path, server) as control:
            try:
                connections = [_connect(path, server) for _ in range(CONNECTIONS)]
                start = time.perf_counter()
                list(pool.map(_load, connections))
                took = time.perf_counter() - start
            except OSError as error:
                raise RunError(f"memcached did not answer: {error}") from None
            finally:
                if not server.done():
                    control.sendall(b"shutdown\r\n")
            server.result()
    return CONNECTIONS * BATCHES * KEYS * (1 + GETS_A_KEY) / took
