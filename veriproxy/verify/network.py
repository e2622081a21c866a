"""The C engine, with the names that it lacks."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from veriproxy import _native
from veriproxy.model.change import Change, Command, FlowMod, LinkChange, PortChange
from veriproxy.model.records import pack, unpack
from veriproxy.model.rule import Rule
from veriproxy.model.topology import PortFlag, Topology


class Network:
    """The model of one network. A switch is added when it is first named."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.engine = _native.Engine(topology.vlan_limit)
        self.names: list[str] = []
        self.doubts: dict[str, str] = {}  # why a switch's model is uncertain
        self.ids: dict[str, int] = {}
        self.calling = False  # an invariant is running
        self.observing = False  # nothing is blocked, and a finding's action says what would have been done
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

    def rename(self, names: Mapping[str, str]) -> None:
        """Gives switches new names, all at once. They keep their ids."""
        self.names[:] = [names.get(name, name) for name in self.names]
        self.ids = {names.get(name, name): number for name, number in self.ids.items()}
        self.doubts = {names.get(name, name): cause for name, cause in self.doubts.items()}

    def pack(self, changes: Iterable[Change]) -> bytes:
        return b"".join([pack(change, self.switch_id) for change in changes])

    def unpack(self, records: bytes) -> Iterator[Change]:
        return unpack(records, self.names.__getitem__)

    def rules(self, switch: str) -> list[Rule]:
        """By table and falling priority."""
        return self._rules(self.engine.rules(self.ids[switch]))

    def overlapping(self, switch: str, rule: Rule) -> list[Rule]:
        """The rules of a rule's table whose match overlaps its own, by falling priority."""
        query = FlowMod(switch, Command.DELETE, Rule(rule.match, (), table=rule.table))
        return self._rules(self.engine.overlapping(self.pack([query])))

    @contextmanager
    def undone(self, wanted: bool = True) -> Iterator[None]:
        """Shows the model as it was before the open transaction."""
        if wanted:
            self.engine.flip()
        try:
            yield
        finally:
            if wanted:
                self.engine.flip()

    def _rules(self, records: bytes) -> list[Rule]:
        rules = [change.rule for change in self.unpack(records) if isinstance(change, FlowMod)]
        return sorted(rules, key=lambda rule: (rule.table, -rule.priority, rule.match.mask, rule.match.value))
