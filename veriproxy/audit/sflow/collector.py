"""The sFlow socket, and the pace at which its datagrams get the model.

A job is short and is followed by a longer rest. What comes faster than that waits in the kernel's buffer, and
is dropped there when that is full.
"""

import asyncio
import errno
import os
import socket
import struct
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

from veriproxy.audit.faults import Faults
from veriproxy.audit.past import Past
from veriproxy.audit.sflow.checker import Checker
from veriproxy.audit.sflow.findings import SOURCE
from veriproxy.errors import InputError
from veriproxy.formats import audit_config
from veriproxy.openflow.desk import Steps, job
from veriproxy.openflow.network import Network

SLICE = 0.0005  # seconds of work in one job
REST = 4  # times as long as the work took
_BATCH, _BATCH_BYTES = 32, 8192  # that are read at once
_BUFFER = 1 << 21  # bytes that the kernel is asked to keep
_SO_TIMESTAMP, _SO_RXQ_OVFL = 29, 40  # Linux's: when a datagram came, and how many were dropped before it
_TIME, _DROPS = struct.Struct("@ll"), struct.Struct("@I")
_ANCILLARY = socket.CMSG_SPACE(_TIME.size) + socket.CMSG_SPACE(_DROPS.size)


class Collector:
    """It lives on the event loop."""

    def __init__(self, network: Network, faults: Faults, past: Past) -> None:
        self._network = network
        self._evidence = faults.evidence
        self.checker = Checker(network, faults, past)
        self._config: audit_config.Collector | None = None
        self._socket: socket.socket | None = None
        self._bound: socket.socket | None = None  # for the next `configure`
        self._drops = 0
        self._work: deque[Iterator[None]] = deque()
        self._busy = self._review = False

    async def bind(self, config: audit_config.Collector | None) -> None:
        """Comes before `configure`, and changes nothing that is in force. Raises InputError."""
        self.discard()
        if config is None or (self._config and _endpoint(config) == _endpoint(self._config)):
            return
        try:
            found = await asyncio.get_running_loop().getaddrinfo(*_endpoint(config), type=socket.SOCK_DGRAM)
            self._bound = socket.socket(found[0][0], socket.SOCK_DGRAM)
            # Another address may overlap the one in force, but must share its port with nobody else.
            own = [self._socket, self._bound] if self._socket and self._port == config.port else []
            _share(own, True)
            try:
                self._bound.bind(found[0][4])
            finally:
                _share(own, False)
        except (OSError, UnicodeError) as error:
            self.discard()
            raise InputError(
                f"can't listen for sFlow on {_spelt(*_endpoint(config))}: {_cause(error)}"
            ) from None
        self._bound.setblocking(False)
        for option, value in ((socket.SO_RCVBUF, _BUFFER), (_SO_TIMESTAMP, 1), (_SO_RXQ_OVFL, 1)):
            with suppress(OSError):
                self._bound.setsockopt(socket.SOL_SOCKET, option, value)

    def discard(self) -> None:
        """Undoes `bind`."""
        if self._bound:
            self._bound.close()
            self._bound = None

    def configure(self, config: audit_config.Collector | None) -> None:
        network, old, self._config = self._network, self._config, config
        if self._bound or not config:
            self._close_socket()
        if self._bound:
            self._socket, self._bound, self._drops = self._bound, None, 0
            network.journal.note(f"collecting sFlow on {_spelt(*self._socket.getsockname()[:2])}")
            self._listen()
        if config:
            network.desk.submit(lambda: self.checker.agents.configure(config.agents))
        if config and not old:
            network.observers = [*network.observers, self.checker]
        elif old and not config:
            network.observers = [each for each in network.observers if each is not self.checker]
            network.desk.submit(self._clear)

    def close(self) -> None:
        """At the end. The faults stay, since nothing has repaired them."""
        self.discard()
        self._close_socket()

    def _close_socket(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
            self._socket = None

    def _clear(self) -> None:
        self._work.clear()
        self.checker.clear()

    @property
    def _port(self) -> int | None:
        return self._socket.getsockname()[1] if self._socket else None

    def injected(self, switch: str, frame: bytes) -> None:
        if self._socket:
            self.checker.sent.add(switch, frame)

    def tick(self) -> None:
        if self._socket and self.checker.due:
            self._review = True
            self._proceed()

    def _listen(self) -> None:
        if self._socket and not self._busy:
            asyncio.get_running_loop().add_reader(self._socket, self._proceed)

    def _proceed(self) -> None:
        if self._busy or not self._socket:
            return
        began = time.thread_time()
        if not self._work:
            self._read(self._socket)
            if self._review:
                self._review = False
                self._work.append(self.checker.review())
        if self._work:
            self._busy = True
            asyncio.get_running_loop().remove_reader(self._socket)
            self._network.desk.perform(self._turn(time.thread_time() - began))

    def _read(self, source: socket.socket) -> None:
        size = 0
        while len(self._work) < _BATCH and size < _BATCH_BYTES:
            try:
                data, extras, _, _ = source.recvmsg(0xFFFF, _ANCILLARY)
            except OSError:
                return
            size, age = size + len(data), 0.0
            for _, kind, value in extras:
                if kind == _SO_TIMESTAMP and len(value) == _TIME.size:
                    seconds, microseconds = _TIME.unpack(value)
                    age = max(time.time() - seconds - microseconds / 1e6, 0)
                elif kind == _SO_RXQ_OVFL:
                    (drops,) = _DROPS.unpack(value)
                    self._evidence[SOURCE, "overflow"] += (drops - self._drops) % (1 << 32)
                    self._drops = drops
            self._work.append(self.checker.receive(data, self._network.clock() - age))

    def _turn(self, spent: float) -> Steps[None]:
        try:
            spent += yield from job(self._slice)
        except Exception as error:
            self._network.journal.failure("checking sFlow samples", error)
        asyncio.get_running_loop().call_later(max(REST * spent, 0.001), self._rested)

    def _slice(self) -> float:
        """Returns the processor time that it took."""
        began, end = time.thread_time(), time.perf_counter() + SLICE
        while self._work and time.perf_counter() < end:
            if next(self._work[0], True):
                self._work.popleft()
        return time.thread_time() - began

    def _rested(self) -> None:
        self._busy = False
        self._proceed()
        self._listen()


def _endpoint(config: audit_config.Collector) -> tuple[str, int]:
    return config.host, config.port


def _spelt(host: str, port: int) -> str:
    return f"udp:[{host}]:{port}" if ":" in host else f"udp:{host}:{port}"


def _share(sockets: list[socket.socket], wanted: bool) -> None:
    for each in sockets:
        each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, wanted)


def _cause(error: Exception) -> str:
    if not isinstance(error, OSError):
        return "that is no host's name"
    cause = str(error.strerror) if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
    return cause + "; is another collector running?" * (error.errno == errno.EADDRINUSE)
