"""The audit as a whole: its sources of evidence, and the faults that they share."""

import asyncio

from veriproxy.audit.coverage import Coverage
from veriproxy.audit.expectation import Expectations
from veriproxy.audit.faults import Faults, FaultSink
from veriproxy.audit.marks.cards import Card
from veriproxy.audit.marks.instruments import Instruments
from veriproxy.audit.past import Past
from veriproxy.audit.postcards import Postcards
from veriproxy.audit.probes.prober import Prober
from veriproxy.audit.sflow.collector import Collector
from veriproxy.audit.tables import TableAudit
from veriproxy.formats.audit_config import AuditConfig
from veriproxy.openflow.network import Network

TICK = 0.05  # seconds, while there are marks on any switch
LONGEST_STOP = 60.0  # seconds for taking them out; the next start removes the rest


class Auditor:
    """It lives on the event loop."""

    def __init__(self, network: Network, sink: FaultSink) -> None:
        self._network = network
        self.config = AuditConfig(tables=None)
        self.faults = Faults(network.verifier, sink)
        self._tables = TableAudit(network, self.faults)
        self.past = Past(network)
        network.observers += [self._tables, self.past]
        self.instruments = Instruments(network, self.faults.evidence)
        self.expectations = Expectations(network.verifier, self.past)
        self.postcards = Postcards(network, self.instruments, self.expectations, self.faults)
        self.sflow = Collector(network, self.faults, self.past)
        self.instruments.on_inject = self.sflow.injected
        self._prober: Prober | None = None
        self.instruments.on_probe = self._take_probe
        self._timer: asyncio.TimerHandle | None = None

    @property
    def coverage(self) -> Coverage | None:
        """None while postcards and probes are off. Either thread may read it."""
        prober = self._prober
        return prober.coverage if prober else None

    def configure(self, config: AuditConfig) -> None:
        """At the start and on a reload. The faults of a source that is turned off are resolved."""
        old, self.config = self.config, config
        self.past.configure(bool(config.sflow or config.probes or config.postcards is not None))
        self.sflow.configure(config.sflow)
        if old.tables and not config.tables:
            self._network.desk.submit(self._tables.clear)
        if old.postcards not in (None, config.postcards):
            self.postcards.reset()
        if (old.postcards, bool(old.probes)) != (config.postcards, bool(config.probes)):
            self.instruments.configure(config.postcards, bool(config.probes))
            self.tick()
        self._configure_probes(old, config)

    def _configure_probes(self, old: AuditConfig, config: AuditConfig) -> None:
        """Coverage starts afresh when probes are turned on or off."""
        wanted = config.probes or config.postcards is not None
        if self._prober and (not wanted or bool(old.probes) != bool(config.probes)):
            self._prober.stop(resolve=True)
            self._prober = None
        if wanted and not self._prober:
            self._prober = Prober(self.instruments, self.expectations, self.faults, config.probes)
            self.postcards.on_sound, self.postcards.on_deviation = self._prober.cover, self._prober.suspect
            self._prober.start()
        if self._prober and config.probes:
            self._prober.set_rate(config.probes)

    def _take_probe(self, number: int, card: Card) -> None:
        if self._prober:
            self._prober.take(number, card)

    def tick(self) -> None:
        """The owner calls it now and then. While there is work, it calls itself more often."""
        self.past.tick()
        self.sflow.tick()
        if self._timer:
            self._timer.cancel()
        if self.instruments.busy:
            self._timer = asyncio.get_running_loop().call_later(TICK, self.tick)
            self.instruments.tick()
            self.postcards.tick()

    async def stop(self) -> None:
        """Takes the marks out of the switches, which must still be connected."""
        self.sflow.close()
        if self._prober:
            self._prober.stop(resolve=False)
        self.instruments.configure(None, probes=False)
        deadline = self._network.clock() + LONGEST_STOP
        while self.instruments.removing and self._network.clock() < deadline:
            await asyncio.sleep(TICK / 5)
            self.instruments.tick()
        if self._timer:
            self._timer.cancel()
