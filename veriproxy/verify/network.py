"""The C engine, with the names that it lacks."""

from collections.abc import Iterable, Iterator

from veriproxy import _native
from veriproxy.model.change import Change, LinkChange, PortChange
from veriproxy.model.records import pack, unpack
from veriproxy.model.topology import PortFlag, Topology


class Network:
    """The model of one network. A switch is added when it is first named."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.engine = _native.Engine(topology.vlan_limit)
        self.names: list[str] = []
        self.doubts: dict[str, str] = {}  # why a switch's model is uncertain
        self.ids: dict[str, int] = {}
        for name in topology.switches:
            self.switch_id(name)
        ends = [end for link in topology.links for end in (link.source, link.target)]
        ports = dict.fromkeys([*(host.at for host in topology.hosts), *ends])
        up = [PortChange(port, PortFlag.PRESENT) for port in ports]
        self.engine.begin(self.pack([*up, *map(LinkChange, topology.links)]))
        self.engine.end(True)

    def switch_id(self, name: str) -> int:
        if name not in self.ids:
            self.ids[name] = self.engine.add_switch()
            self.names.append(name)
        return self.ids[name]

    def pack(self, changes: Iterable[Change]) -> bytes:
        return b"".join([pack(change, self.switch_id) for change in changes])

    def unpack(self, records: bytes) -> Iterator[Change]:
        return unpack(records, self.names.__getitem__)
