"""Reads records as places in one network: which switch wrote each, and by which ports the packet went."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

from veriproxy.errors import InputError
from veriproxy.model.topology import Port
from veriproxy.p4.entries import Entry
from veriproxy.p4.network import Network
from veriproxy.p4.paths.layout import Layout, Meaning, RecordField, read_layout
from veriproxy.p4.program import Program
from veriproxy.p4.switch import Switch

UNKNOWN = "?"  # the name of a switch that its record doesn't identify


@dataclass(frozen=True, slots=True)
class Seen:
    """A hop as far as a record and the topology tell it."""

    switch: str
    in_port: int | None
    out_port: int | None
    record: int | None


class Reader:
    """Raises InputError unless the network's programs record paths, all in one layout."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.peers = {link.source: link.target for link in network.topology.links}
        self._links = {(near.switch, far.switch) for near, far in self.peers.items()}
        layouts = _layouts(network)
        first = next(iter(layouts))
        self.layout, self.program = layouts[first], program_of(network.switches[first])
        self._ids: dict[str, int] = {}  # the bits of its records that tell a switch
        self._identify(network, layouts)
        self._bits = {
            meaning: reduce(or_, (field.bits for field in self._fields(meaning)), 0) for meaning in Meaning
        }
        self.arrival_bits = self.bits(Meaning.SWITCH) | self.bits(Meaning.IN_PORT)
        self.compared_bits = self.arrival_bits | self.bits(Meaning.OUT_PORT) | self.bits(Meaning.RULE)
        if not self.compared_bits:
            names = ", ".join(field.name for field in self.layout.fields)
            cause = f"no field of its MRI records ({names}) is given a switch's id, a port or a rule's id"
            raise InputError(cause, self.program.name)

    def _identify(self, network: Network, layouts: dict[str, Layout]) -> None:
        """Without a keyless table of ids, a constant or parameter that tells the switches apart will do."""
        fields = list(self.layout.fields)
        declared = [at for at, field in enumerate(fields) if field.meaning is Meaning.SWITCH]
        for at in declared or [at for at, field in enumerate(fields) if field.origins]:
            values = {name: _values(network.switches[name], one.fields[at]) for name, one in layouts.items()}
            single = {name: min(found) for name, found in values.items() if len(found) == 1}
            apart = len(set(single.values())) == sum(map(bool, values.values())) > 1
            if declared or (apart and not self._ids):
                fields[at] = replace(fields[at], meaning=Meaning.SWITCH)
                for name, value in single.items():
                    self._ids[name] = self._ids.get(name, 0) | value << fields[at].shift
        self.layout = replace(self.layout, fields=tuple(fields))

    def _fields(self, meaning: Meaning) -> list[RecordField]:
        return [field for field in self.layout.fields if field.meaning is meaning]

    def bits(self, meaning: Meaning) -> int:
        return self._bits[meaning]

    def has_id(self, switch: str) -> bool:
        return switch in self._ids

    def linked(self, one: str, other: str) -> bool:
        return (one, other) in self._links

    def writers(self, record: int) -> list[str]:
        return [name for name, bits in self._ids.items() if bits == record & self.bits(Meaning.SWITCH)]

    def fits(self, record: int, meaning: Meaning, port: int) -> bool:
        """Whether the record allows that port. Its field may be too narrow for the whole number."""
        return all(field.of(record) == port & field.mask for field in self._fields(meaning))

    def describe(self, record: int) -> str:
        return " ".join(f"{name}={value}" for name, value in self.layout.values(record).items())

    def path(self, records: Sequence[int | None], entry: Port, leaves: Collection[Port]) -> list[Seen]:
        """The packet should have come in at `entry`, and has left its last switch by one of `leaves`."""
        hops: list[Seen] = []
        for record in records:
            if record is None:
                hops.append(Seen(UNKNOWN, None, None, None))
                continue
            hop = Seen(UNKNOWN, self._port(record, Meaning.IN_PORT), None, record)
            writers = self.writers(record)
            ways = self._ways(hops[-1]) if hops else [entry]
            ways = [way for way in ways if self._allows(record, writers, way)]
            if len({way.switch for way in ways}) == 1:
                hop = replace(hop, switch=ways[0].switch)
            elif len(writers) == 1:
                hop = replace(hop, switch=writers[0])
            if len(ways) == 1:
                hop = replace(hop, in_port=ways[0].number)
                if hops:
                    hops[-1] = replace(hops[-1], out_port=self.peers[ways[0]].number)
            hops.append(replace(hop, out_port=self._port(record, Meaning.OUT_PORT)))
        for port in leaves:
            if hops and hops[-1].switch == port.switch and hops[-1].out_port is None:
                hops[-1] = replace(hops[-1], out_port=port.number)
        return hops

    def _ways(self, before: Seen) -> list[Port]:
        """The ports at which a packet can arrive from the hop before."""
        return [
            far
            for near, far in self.peers.items()
            if near.switch == before.switch and self.fits(before.record or 0, Meaning.OUT_PORT, near.number)
        ]

    def _allows(self, record: int, writers: list[str], way: Port) -> bool:
        named = way.switch in writers or not self.bits(Meaning.SWITCH)
        return named and self.fits(record, Meaning.IN_PORT, way.number)

    def _port(self, record: int, meaning: Meaning) -> int | None:
        return next((field.of(record) for field in self._fields(meaning)), None)


def program_of(switch: Switch) -> Program:
    if switch.program is None:
        raise InputError("it has no program", switch.name)
    return switch.program


def _layouts(network: Network) -> dict[str, Layout]:
    """Of the switches whose programs have one."""
    by_program: dict[Program, Layout | None] = {}
    layouts: dict[str, Layout] = {}
    for name, switch in network.switches.items():
        if switch.program is None:
            continue
        if switch.program not in by_program:
            by_program[switch.program] = read_layout(switch.program)
        if layout := by_program[switch.program]:
            layouts[name] = layout
            first = next(iter(layouts))
            if layout.shape != layouts[first].shape:
                raise InputError(f"the programs of {first} and {name} lay their MRI records out differently")
    if not layouts:
        raise InputError(
            "no switch's program parses hop records in IP option 31, so packets can't tell their paths"
        )
    return layouts


def entries_of(switch: Switch, actions: Collection[str]) -> Iterator[Entry]:
    """All that a packet can hit, with the default entries, in the tables that have any of these actions."""
    for entries in switch.tables.values():
        if not entries.table.actions.keys().isdisjoint(actions):
            yield entries.default
            yield from entries


def _values(switch: Switch, field: RecordField) -> set[int]:
    """Those that the switch's entries can give the field. Constants count only if no parameter does."""
    origins = {one.action: one for one in field.origins if one.parameter is not None}
    if not origins:
        return {one.mask for one in field.origins}
    return {
        entry.params[origin.parameter or 0] & origin.mask
        for entry in entries_of(switch, origins)
        if (origin := origins.get(entry.action))
    }
