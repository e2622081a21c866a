"""The running proxy: one model, and the listeners whose connections share it."""

import asyncio
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

from veriproxy.audit.auditor import Auditor
from veriproxy.discovery.observer import Discovery
from veriproxy.formats.config import Config
from veriproxy.model.topology import Topology
from veriproxy.openflow import messages
from veriproxy.openflow.attachment import Peer
from veriproxy.openflow.channel import Channel
from veriproxy.openflow.network import Network
from veriproxy.proxy.connection import Connection, End
from veriproxy.proxy.journal import TICK, Journal, Sink
from veriproxy.proxy.listeners import Listeners
from veriproxy.proxy.settle import Settler
from veriproxy.proxy.setup import prepare
from veriproxy.proxy.worker import Worker
from veriproxy.report.events import Reporter
from veriproxy.verify.verifier import Verifier

_BOOKS = 0.01  # seconds by which the observers may lag behind the quiet changes


class Service(Protocol):
    """Runs beside the channels, as the HTTP server does.

    It is made before the model first changes, and may raise InputError then. `stop` may come without `start`.
    """

    def start(self) -> None: ...
    async def stop(self) -> None: ...


Services = Sequence[Callable[["Proxy"], Service]]


class Proxy:
    """All the channels of one configuration, on the running event loop."""

    def __init__(self, config: Config, verifier: Verifier, sink: Sink, services: Services = ()) -> None:
        self.setup = prepare(config)  # the one in force
        self.failed_reloads = 0
        self.last_reload_ok = True
        self.reporter = sink if isinstance(sink, Reporter) else None
        self.journal = Journal(sink)
        self._worker = Worker(self.journal.failure)
        self.ask = self._worker.ask
        verifier._network.observing = config.observe
        self.network = Network(verifier, config.topology, self.journal, self.setup.settings, self._worker)
        self.discovery = Discovery(self.network, config.discover_links)
        self.network.observers.append(self.discovery)
        self.audit = Auditor(self.network, self.journal)
        self.settler = Settler(self.network, config.settle)
        self._worker.after_turn = self.settler.poke
        self.listeners = Listeners(self.journal, self._connect)
        self._ticker: asyncio.TimerHandle | None = None
        self.before_stop: list[Callable[[], None]] = []  # called while the switches are still connected
        self._makers = services
        self._services: list[Service] = []

    @property
    def config(self) -> Config:
        """The one that is in force."""
        return self.setup.config

    @property
    def lost_events(self) -> int:
        return self.reporter.lost_events if self.reporter else 0

    @property
    def refused_connections(self) -> int:
        """For the limit on their number."""
        return self.listeners.refused

    async def start(self) -> None:
        """Says that it listens only once every channel does."""
        messages.load_parsers()
        self._worker.start()
        self.network.remind = partial(asyncio.get_running_loop().call_later, _BOOKS, self.network.catch_up)
        self.listeners.adopt(await self.listeners.bind(self.setup.routes), self.setup.connections)
        await self.audit.sflow.bind(self.config.audit.sflow)
        for make in self._makers:
            self._services.append(make(self))
        self.introduce(gaps(self.config.topology, self.config.discover_links))
        self.network.start()
        self.audit.configure(self.config.audit)
        for service in self._services:
            service.start()
        self._tick()
        await self.listeners.serve()

    def introduce(self, notes: Iterable[str]) -> None:
        """Says what an operator should know of the configuration in force."""
        for text in self.setup.warnings:
            self.journal.warning("certificate", text, always=True)
        for text in notes:
            self.journal.announce(text)
        if self.config.observe:
            self.journal.announce("observing only: no change is blocked or held")

    async def stop(self) -> None:
        if self._ticker:
            self._ticker.cancel()
        self.network.catch_up()
        self.network.remind = self.network.catch_up
        self.settler.cancel()
        for call in self.before_stop:
            call()
        await self.audit.stop()
        await self.listeners.stop()
        for service in self._services:
            await service.stop()
        self._worker.stop()
        self.journal.tick(last=True)

    def on_loop_error(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """For an exception that nothing else has caught."""
        self.journal.failure("serving", context.get("exception") or RuntimeError(context["message"]))

    def _tick(self) -> None:
        self._ticker = asyncio.get_running_loop().call_later(TICK, self._tick)
        self.journal.tick()
        self.discovery.tick()
        self.audit.tick()

    def _connect(
        self, switch: End, controller: End, peer: Peer, name: str, done: Callable[[Connection], None]
    ) -> Connection:
        channel = partial(Channel, self.network, peer, name)
        return Connection(channel, switch, controller, self.journal, self.settler, done)


def gaps(topology: Topology, discover_links: bool = False) -> Iterator[str]:
    """What the configuration leaves out, without which a quiet proxy would be mistaken for a safe network."""
    linked = {port.switch for link in topology.links for port in (link.source, link.target)}
    remedy = "; list them under `links`"
    if discover_links:
        remedy = " until the controller's LLDP shows them; if it sends none, list them under `links`"
    if not linked and len(topology.switches) != 1:
        yield f"no links are configured, so no loop between switches can be found{remedy}"
    elif linked and (alone := [name for name in topology.switches if name not in linked]):
        yield f"no links are configured for {', '.join(alone)}, so no loop through there can be found{remedy}"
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
