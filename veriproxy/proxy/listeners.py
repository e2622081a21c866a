"""Listens for switches, and gives each a connection of its own to the controller."""

import asyncio
import errno
import ipaddress
import os
import resource
import socket
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from veriproxy.errors import InputError
from veriproxy.formats.addresses import Address
from veriproxy.openflow.attachment import Peer
from veriproxy.openflow.commands import Side
from veriproxy.proxy.admission import host_of, peer_of
from veriproxy.proxy.connection import Connection, End
from veriproxy.proxy.journal import Journal
from veriproxy.proxy.setup import Route
from veriproxy.proxy.tls import TlsLayer

CONNECT_TIMEOUT = 5.0  # seconds
_LAST_WORDS = 1.0  # seconds for sockets to drain as the proxy ends
_SPARE_DESCRIPTORS = 64  # for listeners, the status page and the files of a reload
_IN_USE = "; is another proxy or controller running?"

# Takes the switch's end and the controller's, the switch's peer, the controller's name, and `done`.
Connect = Callable[[End, End, Peer, str, Callable[[Connection], None]], Connection]


@dataclass(eq=False, slots=True)
class Listener:
    """One listening socket, and what has come in by it."""

    route: Route
    server: asyncio.Server = field(init=False)
    opening: set[asyncio.Task[None]] = field(default_factory=set)
    connections: set[Connection] = field(default_factory=set)


Plan = list[tuple[Listener, Route]]


class Listeners:
    """The sockets of all channels. `bind` prepares a new set, for `adopt` and `serve`, or for `discard`."""

    def __init__(self, journal: Journal, connect: Connect) -> None:
        self.refused = 0  # connections, for the limit
        self._journal = journal
        self._connect = connect
        self._listeners: list[Listener] = []
        self._unannounced: list[Listener] = []
        self._limit = 0
        self._opening: set[asyncio.Task[None]] = set()
        self._connections: set[Connection] = set()
        self._unreachable: dict[Address, str] = {}  # with the cause
        self._idle = asyncio.Event()

    async def bind(self, routes: Sequence[Route]) -> Plan:
        """Raises InputError if it can't listen for one of them. What is being served is not touched."""
        plan: Plan = []
        spare = list(self._listeners)
        try:
            for route in routes:
                alike = [one for one in spare if one.route.listen.endpoint == route.listen.endpoint]
                alike.sort(key=lambda one: one.route.controller != route.controller)  # several have port 0
                if alike:
                    spare.remove(alike[0])
                plan.append((alike[0] if alike else await self._listen(route), route))
            for listener, _ in plan:
                for route in routes:
                    await _refuse_own_address(route.controller, listener.server)
        except BaseException:
            self.discard(plan)
            raise
        return plan

    def discard(self, plan: Plan) -> None:
        for listener, _ in plan:
            if listener not in self._listeners:
                listener.server.close()

    def adopt(self, plan: Plan, limit: int) -> None:
        """A connection is kept as long as its channel has the same two addresses."""
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        unlimited = descriptors == resource.RLIM_INFINITY
        self._limit = limit if unlimited else min(limit, max((descriptors - _SPARE_DESCRIPTORS) // 2, 1))
        earlier, self._listeners = self._listeners, [listener for listener, _ in plan]
        for listener in earlier:
            if listener not in self._listeners:
                self._journal.announce(f"no longer listening on {_address_of(listener)}")
                listener.server.close()
                _hang_up(listener, "its channel is no longer configured")
        for listener, route in plan:
            moved = (route.listen, route.controller) != (listener.route.listen, listener.route.controller)
            listener.route = route
            if moved:
                _hang_up(listener, "its channel has another address now")
            if moved or listener not in earlier:
                self._unannounced.append(listener)

    async def serve(self) -> None:
        """Accepts connections on the sockets that have been adopted."""
        while self._unannounced:
            listener = self._unannounced.pop(0)
            await listener.server.start_serving()
            self._journal.announce(
                f"listening on {_address_of(listener)}, for the controller at {listener.route.controller}"
            )

    async def stop(self) -> None:
        for listener in self._listeners:
            listener.server.close()
        for task in self._opening:
            task.cancel()
        self._idle.clear()
        for connection in list(self._connections):
            connection.stop()
        if self._connections:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._idle.wait(), _LAST_WORDS)

    async def _listen(self, route: Route) -> Listener:
        loop, address, listener = asyncio.get_running_loop(), route.listen, Listener(route)
        try:
            family, *_, place = (await loop.getaddrinfo(*address.endpoint, type=socket.SOCK_STREAM))[0]
            bound = socket.create_server(place, family=family, backlog=socket.SOMAXCONN)
        except OSError as error:
            hint = ""
            if error.errno == errno.EADDRINUSE:
                own = any(_address_of(one).port == address.port for one in self._listeners)
                hint = "; moving a port to another IP takes a restart" if own else _IN_USE
            raise InputError(f"can't listen on {address}: {_cause(error)}{hint}") from None
        listener.server = await loop.create_server(
            partial(self._accept, listener), sock=bound, backlog=socket.SOMAXCONN, start_serving=False
        )
        return listener

    def _accept(self, listener: Listener) -> asyncio.Protocol:
        if len(self._opening) + len(self._connections) >= self._limit:
            self.refused += 1
            text = f"a connection was refused: there are {self._limit:,} already, which is the limit"
            self._journal.warning("limit", text)
            return _Unwanted()
        route = listener.route
        opening = _Opening(Side.SWITCH, route.switch_tls, partial(self._tls_failed, "a switch"))
        task = asyncio.get_running_loop().create_task(self._open(listener, route, opening))
        task.add_done_callback(lambda _: opening.abandon())
        for tasks in (self._opening, listener.opening):
            tasks.add(task)
            task.add_done_callback(tasks.discard)
        return opening.protocol

    async def _open(self, listener: Listener, route: Route, switch: "_Opening") -> None:
        """A switch whose controller is down is hung up on, so that it retries and falls back as it would."""
        if not await switch.ready:
            return
        peer, address = peer_of(switch.end.transport), route.controller
        controller = _Opening(
            Side.CONTROLLER, route.controller_tls, partial(self._tls_failed, "the controller")
        )
        try:
            if not await self._dial(address, controller):
                return
            name, ended = str(address), partial(self._ended, listener)
            connection = self._connect(switch.end, controller.end, peer, name, ended)
            switch.taken = controller.taken = True
        finally:
            controller.abandon()
        self._connections.add(connection)
        listener.connections.add(connection)
        connection.start()

    async def _dial(self, address: Address, controller: "_Opening") -> bool:
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                loop = asyncio.get_running_loop()
                await loop.create_connection(lambda: controller.protocol, *address.endpoint)
        except OSError as error:
            if self._unreachable.get(address) != (cause := _cause(error)):
                self._unreachable[address] = cause
                self._journal.note(
                    f"can't reach the controller at {address}: {cause}; the switches will retry"
                )
            return False
        if self._unreachable.pop(address, None):
            self._journal.note(f"the controller at {address} is back")
        return await controller.ready

    def _tls_failed(self, who: str, host: str, cause: str) -> None:
        self._journal.warning("tls", f"TLS with {who} at {host} failed: {cause}")

    def _ended(self, listener: Listener, connection: Connection) -> None:
        listener.connections.discard(connection)
        self._connections.discard(connection)
        if not self._connections:
            self._idle.set()


class _Opening:
    """One socket until a connection takes it. `ready` says whether it opened, and passed its handshake."""

    def __init__(self, side: Side, tls: ssl.SSLContext | None, failed: Callable[[str, str], None]) -> None:
        self.ready: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self.taken = False
        self.end = End(side, self._opened)
        self._layer = tls and TlsLayer(tls, self.end, self._broken)
        self.protocol: asyncio.Protocol = self._layer or self.end
        self._failed = failed
        self._is_open = self._abandoned = False

    def abandon(self) -> None:
        """Closes it, now or once it has opened, unless it is taken."""
        self._abandoned = not self.taken
        if self._abandoned and self._is_open:
            self.end.transport.close()

    def _opened(self, end: End) -> None:
        self._is_open = True
        if self._abandoned:
            end.transport.close()
        elif not self.ready.done():
            self.ready.set_result(True)

    def _broken(self, cause: str) -> None:
        if cause and self._layer and not self._abandoned:
            self._failed(host_of(self._layer), cause)
        if not self.ready.done():
            self.ready.set_result(False)


class _Unwanted(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


def _hang_up(listener: Listener, reason: str) -> None:
    for task in listener.opening:
        task.cancel()
    for connection in list(listener.connections):
        connection.hang_up(reason)


def _address_of(listener: Listener) -> Address:
    """With the port that it really has."""
    listen = listener.route.listen
    return Address(listen.host, listener.server.sockets[0].getsockname()[1], tls=listen.tls)


async def _refuse_own_address(controller: Address, server: asyncio.Server) -> None:
    """A proxy that is its own controller would connect to itself without end."""
    host, port, *_ = server.sockets[0].getsockname()
    if controller.port != port:
        return
    with suppress(OSError):  # a name that doesn't resolve now may do so later
        for family, *_, place in await asyncio.get_running_loop().getaddrinfo(controller.host, port):
            if family != server.sockets[0].family:
                continue
            target, own = ipaddress.ip_address(place[0]), ipaddress.ip_address(host)
            anywhere = own.is_unspecified and _is_local(family, str(place[0]))
            if target == own or anywhere or (target.is_unspecified and own.is_loopback):
                raise InputError(f"the controller's address, {controller}, is where the proxy itself listens")


def _is_local(family: int, host: str) -> bool:
    with socket.socket(family) as probe, suppress(OSError):
        probe.bind((host, 0))
        return True
    return False


def _cause(error: OSError) -> str:
    if isinstance(error, socket.gaierror):
        return str(error.strerror)
    return os.strerror(error.errno) if error.errno else str(error) or "no answer"
