"""An OpenFlow 1.3 controller and switches that do next to nothing, to time what lies between them."""

import re
import select
import socket
import struct
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from time import perf_counter
from typing import Self

from bench.common import BenchError
from bench.proxy_routes import ADD_SIZE, DELETE_SIZE, message

_HELLO, _ERROR, _ECHO, _FEATURES, _FLOW_MOD, _MULTIPART, _BARRIER = 0, 1, 2, 5, 14, 18, 20
_FLOWS, _PORTS = 1, 13  # kinds of multipart request
_PATIENCE = 60  # seconds without a byte
# Skips a run of FlowMods without a step of Python for each.
_FLOW_MODS = re.compile(
    b"(?:%s)*+"
    % b"|".join(
        re.escape(struct.pack("!BBH", 4, _FLOW_MOD, size)) + b".{%d}" % (size - 4)
        for size in (ADD_SIZE, DELETE_SIZE)
    ),
    re.DOTALL,
)


class _End:
    """A socket that doesn't block. It says HELLO and answers echoes."""

    def __init__(self, link: socket.socket, poller: select.epoll) -> None:
        link.setblocking(False)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        poller.register(link, select.EPOLLIN)
        self.link, self._poller = link, poller
        self.flow_mod_bytes = 0
        self._input = b""
        self._output: bytes | memoryview = b""
        self._waits_for_room = False
        self.send(message(_HELLO))

    def send(self, data: bytes) -> None:
        self._output = bytes(self._output) + data if self._output else data
        self.write()

    def write(self) -> None:
        with suppress(BlockingIOError):
            self._output = memoryview(self._output)[self.link.send(self._output) :]
        if self._waits_for_room != bool(self._output):
            self._waits_for_room = bool(self._output)
            self._poller.modify(self.link, select.EPOLLIN | select.EPOLLOUT * self._waits_for_room)

    def read(self) -> None:
        if not (arrived := self.link.recv(1 << 16)):
            raise BenchError("a connection was closed")
        data, at = self._input + arrived, 0
        while True:
            run = _FLOW_MODS.match(data, at)
            assert run
            self.flow_mod_bytes += run.end() - at
            at = run.end()
            size = int.from_bytes(data[at + 2 : at + 4])
            if len(data) - at < max(size, 8):
                break
            kind, xid, body = data[at + 1], int.from_bytes(data[at + 4 : at + 8]), data[at + 8 : at + size]
            if kind == _ECHO:
                self.send(message(_ECHO + 1, xid, body))
            else:
                self.handle(kind, xid, body)
            at += size
        self._input = data[at:]

    def handle(self, kind: int, xid: int, body: bytes) -> None:
        raise NotImplementedError


class _Switch(_End):
    """It keeps no rules, so it can be read only before it is given any."""

    def __init__(self, port: int, poller: select.epoll, datapath_id: int, ports: Iterable[int]) -> None:
        super().__init__(socket.create_connection(("127.0.0.1", port)), poller)
        self._datapath_id = datapath_id
        self._ports = b"".join(struct.pack("!I60x", number) for number in ports)

    def handle(self, kind: int, xid: int, body: bytes) -> None:
        if kind == _BARRIER:
            self.send(message(kind + 1, xid))
        elif kind == _FEATURES:
            self.send(message(kind + 1, xid, struct.pack("!Q4xB11x", self._datapath_id, 254)))
        elif kind == _MULTIPART:
            subject = int.from_bytes(body[:2])
            if subject == _FLOWS and self.flow_mod_bytes:
                raise BenchError("the proxy asked for the rules of a switch that keeps none")
            self.send(message(kind + 1, xid, body[:2] + bytes(6) + self._ports * (subject == _PORTS)))


class _Session(_End):
    """The controller's end."""

    def __init__(self, link: socket.socket, poller: select.epoll, peers: "Peers") -> None:
        super().__init__(link, poller)
        self._peers = peers
        self.send(message(_FEATURES))

    def handle(self, kind: int, xid: int, body: bytes) -> None:
        if kind == _BARRIER + 1:
            self._peers.barriers -= 1
        elif kind == _ERROR:
            self._peers.errors.append(struct.unpack_from("!HH", body))
        elif kind == _FEATURES + 1:
            self._peers.sessions[int.from_bytes(body[:8])] = self


class Peers:
    """A controller on `port`, and any switches that `dial` adds. One thread serves them all."""

    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=socket.SOMAXCONN)
        self.port: int = self._listener.getsockname()[1]
        self._poller = select.epoll()
        self._poller.register(self._listener, select.EPOLLIN)
        self._ends: dict[int, _End] = {}
        self._switches: dict[int, _Switch] = {}
        self.sessions: dict[int, _Session] = {}  # by datapath id
        self.errors: list[tuple[int, ...]] = []  # the type and code of each
        self.barriers = 0  # that await a reply

    def dial(self, port: int, switches: Mapping[int, Iterable[int]]) -> None:
        """Connects switches, given the ports for each datapath id. A proxy has read them on return."""
        for datapath_id, ports in switches.items():
            switch = self._switches[datapath_id] = _Switch(port, self._poller, datapath_id, ports)
            self._ends[switch.link.fileno()] = switch
            if len(self._switches) % 50 == 0:  # a reading that waits too long for its answer is given up
                self.greet(len(self._switches))
        self.greet(len(self._switches))

    def greet(self, count: int) -> None:
        """Waits until so many switches have connected, and have answered a barrier."""
        self._serve(lambda: len(self.sessions) >= count)
        self.exchange(dict.fromkeys(self.sessions, b""))

    def exchange(self, streams: Mapping[int, bytes]) -> float:
        """Sends each switch its FlowMods and a barrier. Returns the seconds until the last reply."""
        closed = [(self.sessions[number], data + message(_BARRIER)) for number, data in streams.items()]
        self.barriers += len(closed)
        start = perf_counter()
        for session, data in closed:
            session.send(data)
        self._serve(lambda: not self.barriers)
        return perf_counter() - start

    def deliver(self, streams: Mapping[int, bytes]) -> float:
        """An `exchange` that must meet no error, and of which the switches here must get every byte."""
        own = [(self._switches[number], data) for number, data in streams.items() if self._switches]
        wanted = [switch.flow_mod_bytes + len(data) for switch, data in own]
        seconds = self.exchange(streams)
        if self.errors:
            raise BenchError(f"{len(self.errors):,} FlowMods were refused, the first with {self.errors[0]}")
        if [switch.flow_mod_bytes for switch, _ in own] != wanted:
            raise BenchError("a barrier overtook FlowMods, or some were lost")
        return seconds

    def _serve(self, done: Callable[[], bool]) -> None:
        while not done():
            if not (ready := self._poller.poll(_PATIENCE)):
                raise BenchError(f"nothing has arrived for {_PATIENCE} s")
            for descriptor, events in ready:
                if (end := self._ends.get(descriptor)) is None:
                    end = _Session(self._listener.accept()[0], self._poller, self)
                    self._ends[end.link.fileno()] = end
                    continue
                if events & select.EPOLLOUT:
                    end.write()
                if events & ~select.EPOLLOUT:
                    end.read()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for end in self._ends.values():
            end.link.close()
        self._listener.close()
        self._poller.close()
