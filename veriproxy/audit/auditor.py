"""The audit as a whole: its sources of evidence, and the faults that they share."""

from veriproxy.audit.faults import Faults, FaultSink
from veriproxy.audit.tables import TableAudit
from veriproxy.formats.audit_config import AuditConfig
from veriproxy.openflow.network import Network


class Auditor:
    """It lives on the event loop."""

    def __init__(self, network: Network, sink: FaultSink) -> None:
        self._network = network
        self.config = AuditConfig(tables=None)
        self.faults = Faults(network.verifier, sink)
        self._tables = TableAudit(network, self.faults)
        network.observers.append(self._tables)

    def configure(self, config: AuditConfig) -> None:
        """At the start and on a reload. The faults of a source that is turned off are resolved."""
        old, self.config = self.config, config
        if old.tables and not config.tables:
            self._network.desk.submit(self._tables.clear)
