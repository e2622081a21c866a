"""Waiting for other processes by condition, and finding them ports on loopback."""

import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from veriproxy.lab.errors import LabError

T = TypeVar("T")

_LOOPBACK = "127.0.0.1"
_TCP_LISTEN = "0A"  # a socket's state in /proc/net/tcp


def wait_for(condition: Callable[[], T | None], what: str = "a condition", timeout: float = 30) -> T:
    """The first true value of `condition()`. Raises LabError, naming `what`, after `timeout` seconds."""
    deadline = time.monotonic() + timeout
    pause = 0.002
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise LabError(f"waited {timeout:g} s in vain for {what}")
        time.sleep(pause)
        pause = min(2 * pause, 0.1)
    return value


def free_ports(count: int) -> list[int]:
    """Different TCP ports that are free on loopback just now."""
    with ExitStack() as held:
        sockets = [held.enter_context(socket.socket()) for _ in range(count)]
        for each in sockets:
            each.bind((_LOOPBACK, 0))
        return [each.getsockname()[1] for each in sockets]


def is_listening(port: int) -> bool:
    """Whether an IPv4 server listens on `port`. It doesn't connect, so the server sees nothing."""
    rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
    return any(row[1].endswith(f":{port:04X}") and row[3] == _TCP_LISTEN for row in rows)
