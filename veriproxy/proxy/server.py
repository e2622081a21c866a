"""Listens for switches, and gives each a connection of its own to the controller."""

import asyncio
import errno
import ipaddress
import os
import re
import resource
import signal
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import uvloop

from veriproxy.errors import InputError
from veriproxy.formats import config as configuration
from veriproxy.formats.config import Address, Config
from veriproxy.model.topology import Topology
from veriproxy.openflow import messages
from veriproxy.openflow.attachment import Peer
from veriproxy.openflow.channel import Channel
from veriproxy.openflow.commands import Side
from veriproxy.openflow.network import Network
from veriproxy.openflow.settings import Limits, Settings
from veriproxy.proxy.connection import Connection, End
from veriproxy.proxy.journal import Journal, Sink
from veriproxy.proxy.settle import Settler
from veriproxy.proxy.worker import Worker
from veriproxy.verify.verifier import Verifier

CONNECT_TIMEOUT = 5.0  # seconds
_LAST_WORDS = 1.0  # seconds for sockets to drain as the proxy ends


class Service(Protocol):
    """Runs beside the channels, as the HTTP server does.

    It is made before the model first changes, and may raise InputError then. `stop` may come without `start`.
    """

    def start(self) -> None: ...
    async def stop(self) -> None: ...


Services = Sequence[Callable[["Proxy"], Service]]


def run(config: Config, verifier: Verifier, sink: Sink, services: Services = ()) -> None:
    """Serves until SIGINT or SIGTERM. Raises InputError if it can't listen."""
    with suppress(OSError, ValueError):  # a switch takes two descriptors
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    uvloop.run(_serve(Proxy(config, verifier, sink, services)))


async def _serve(proxy: "Proxy") -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    loop.set_exception_handler(proxy.on_loop_error)
    try:
        await proxy.start()
        await stop.wait()
    finally:
        await proxy.stop()


class Proxy:
    """All the channels of one configuration, on the running event loop."""

    def __init__(self, config: Config, verifier: Verifier, sink: Sink, services: Services = ()) -> None:
        self._config = config
        self._makers = services
        self._services: list[Service] = []
        self._journal = Journal(sink)
        self._worker = Worker(self._journal.failure)
        self.ask = self._worker.ask
        settings = Settings(
            config.hold_timeout,
            config.budget,
            config.over_budget.name == "FORWARD",
            config.audit_tables,
            limits=Limits(**{k: v for k, v in config.limits.items() if k in Limits.__slots__}),
        )
        self.network = Network(verifier, config.topology, self._journal, settings, self._worker)
        self._settler = Settler(self.network, config.settle)
        self._worker.after_turn = self._settler.poke
        self._servers: list[asyncio.Server] = []
        self._dialling: set[asyncio.Task[None]] = set()
        self._connections: set[Connection] = set()
        self._unreachable: set[Address] = set()
        self._idle = asyncio.Event()

    @property
    def config(self) -> Config:
        """The one that is in force."""
        return self._config

    @property
    def journal(self) -> Journal:
        return self._journal

    async def start(self) -> None:
        """Says that it listens only once every channel does."""
        messages.load_parsers()
        self._worker.start()
        for channel in self._config.channels:
            self._servers.append(await self._listen(channel))
        for server in self._servers:
            for channel in self._config.channels:
                await _refuse_own_address(channel.controller, server)
        for make in self._makers:
            self._services.append(make(self))
        for text in gaps(self._config.topology):
            self._journal.note(text)
        self.network.start()
        for service in self._services:
            service.start()
        for channel, server in zip(self._config.channels, self._servers, strict=True):
            await server.start_serving()
            address = Address(channel.listen.host, server.sockets[0].getsockname()[1])
            self._journal.note(f"listening on {address}, for the controller at {channel.controller}")

    async def stop(self) -> None:
        for server in self._servers:
            server.close()
        for task in self._dialling:
            task.cancel()
        self._settler.cancel()
        self._idle.clear()
        for connection in list(self._connections):
            connection.stop()
        if self._connections:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._idle.wait(), _LAST_WORDS)
        for service in self._services:
            await service.stop()
        self._worker.stop()

    def on_loop_error(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """For an exception that nothing else has caught."""
        self._journal.failure("serving", context.get("exception") or RuntimeError(context["message"]))

    async def _listen(self, channel: configuration.Channel) -> asyncio.Server:
        loop, address = asyncio.get_running_loop(), channel.listen
        accept = partial(End, Side.SWITCH, partial(self._accepted, channel.controller))
        try:
            family, *_, place = (await loop.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM))[
                0
            ]
            listener = socket.create_server(place, family=family, backlog=socket.SOMAXCONN)
        except OSError as error:
            hint = "; is another proxy or controller running?" if error.errno == errno.EADDRINUSE else ""
            raise InputError(f"can't listen on {address}: {_cause(error)}{hint}") from None
        return await loop.create_server(accept, sock=listener, backlog=socket.SOMAXCONN, start_serving=False)

    def _accepted(self, controller: Address, switch: End) -> None:
        task = asyncio.get_running_loop().create_task(self._dial(controller, switch))
        self._dialling.add(task)
        task.add_done_callback(self._dialling.discard)

    async def _dial(self, address: Address, switch: End) -> None:
        """A switch whose controller is down is hung up on, so that it retries and falls back as it would."""
        peer = (switch.transport.get_extra_info("peername") or ["an unknown address"])[0]
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                _, controller = await asyncio.get_running_loop().create_connection(
                    partial(End, Side.CONTROLLER, lambda end: None), address.host, address.port
                )
        except BaseException as error:
            switch.transport.close()
            if not isinstance(error, OSError):
                raise
            if address not in self._unreachable:
                self._unreachable.add(address)
                self._journal.note(
                    f"can't reach the controller at {address}: {_cause(error)}; the switches will retry"
                )
            return
        if address in self._unreachable:
            self._unreachable.remove(address)
            self._journal.note(f"the controller at {address} is back")
        channel = partial(Channel, self.network, Peer(peer), address.spelling or str(address))
        connection = Connection(channel, switch, controller, self._journal, self._settler, self._ended)
        self._connections.add(connection)
        connection.start()

    def _ended(self, connection: Connection) -> None:
        self._connections.discard(connection)
        if not self._connections:
            self._idle.set()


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


def gaps(topology: Topology) -> Iterator[str]:
    """What the configuration leaves out, without which a quiet proxy would be mistaken for a safe network."""
    linked = {port.switch for link in topology.links for port in (link.source, link.target)}
    if not linked and len(topology.switches) != 1:
        yield (
            "no links are configured, so each switch is verified alone and no loop between switches "
            "can be found; list them under `links`"
        )
    elif linked and (alone := [name for name in topology.switches if name not in linked]):
        yield f"no links are configured for {', '.join(alone)}, so no loop through there can be found"
    nameless = [
        name
        for name, datapath_id in topology.switches.items()
        if datapath_id is None and not re.fullmatch("[0-9a-f]{16}", name)
    ]
    if nameless:
        yield (
            f"no datapath id is configured for {', '.join(nameless)}, so no switch that connects is "
            "recognised by that name; give each one under `switches`"
        )
