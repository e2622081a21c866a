"""Chooses the probes between some hosts: enough to hit every entry, take every path and tell hops apart."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from veriproxy.errors import InputError
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Host, Port
from veriproxy.p4.code import Var
from veriproxy.p4.engine.ways import Way, WayHop
from veriproxy.p4.entries import Entry
from veriproxy.p4.files import uncollected
from veriproxy.p4.paths.capture import address_of
from veriproxy.p4.paths.frames import PORTS, Builder
from veriproxy.p4.paths.layout import ipv4_fields
from veriproxy.p4.paths.reading import Reader, program_of
from veriproxy.p4.paths.records import Trail
from veriproxy.p4.predict import Hop, Prediction
from veriproxy.verify.verdict import Fate

FLOWS = 16  # probes, with different source ports, for each way that a hash or a selector may choose
_TARGET_END = 19  # the last byte of the destination in IPv4's header

Use = tuple[str, Entry]  # a switch and one of its entries


@dataclass(frozen=True, slots=True)
class Probe:
    source: Port
    sink: Port
    trail: Trail  # as it is sent, but for its tag
    predictions: Sequence[Prediction]

    @property
    def due(self) -> bool:
        """Whether it must arrive, whatever the switches choose."""
        arriving = [one for one in self.predictions if one.exit == self.sink]
        return len(arriving) == len(self.predictions) or any(one.certain for one in arriving)

    @property
    def paths(self) -> list[Sequence[Hop]]:
        return [one.hops for one in self.predictions if one.exit == self.sink]


@dataclass(slots=True)
class Plan:
    """It grows until it is complete, so the first probes can leave while the rest are being chosen."""

    probes: list[Probe] = field(default_factory=list)
    rules: set[Use] = field(default_factory=set)
    paths: int = 0
    undecided: int = 0  # sets of packets that may be on their way to a sink, and have no probe
    notes: list[str] = field(default_factory=list)  # once it is complete
    by_source: dict[Port, list[int]] = field(default_factory=dict)  # indices of probes
    _choosing: dict[Port, Iterator[list[Probe]]] = field(default_factory=dict)
    _pairs: list["_Pair"] = field(default_factory=list)  # those that should have a probe

    @property
    def complete(self) -> bool:
        return not self._choosing

    def grow(self, source: Port | None = None) -> bool:
        """Looks at one more set of packets from a source, or from the one that is furthest behind.

        False if there is none.
        """
        source = source or min(self._choosing, key=lambda one: len(self.by_source[one]), default=None)
        if source is None or source not in self._choosing:
            return False
        probes = next(self._choosing[source], None)
        if probes is None:
            del self._choosing[source]
            if self.complete:
                self._conclude()
            return False
        self.by_source[source] += range(len(self.probes), len(self.probes) + len(probes))
        self.probes += probes
        self.rules.update(*[uses_of(path) for probe in probes for path in probe.paths])
        return True

    def _conclude(self) -> None:
        self.notes += [f"By the model, no probe {pair.name}." for pair in self._pairs if not pair.made]
        if self.undecided:
            self.notes.append(
                "Sets of packets that the model can't follow, or that no probe stands for: "
                f"{self.undecided:,}."
            )


def uses_of(hops: Iterable[Hop]) -> list[Use]:
    return [(hop.switch, entry) for hop in hops for entry in hop.entries if entry.match is not None]


def make_plan(reader: Reader, sources: Sequence[Host], sinks: Sequence[Host], match: str = "") -> Plan:
    """A complete one. Only packets in `match` are chosen."""
    plan = start_plan(reader, sources, sinks, match)
    with uncollected():
        for source in sources:
            while plan.grow(source.at):
                pass
    return plan


def start_plan(reader: Reader, sources: Sequence[Host], sinks: Sequence[Host], match: str = "") -> Plan:
    """It has a first probe, or else is complete."""
    try:
        wanted = reader.network.packets(match)
    except InputError as error:
        raise error.at("--match") from None
    plan = Plan()
    for source in sources:
        pairs = {sink.at: _Pair(reader, source, sink) for sink in sinks}
        plan._pairs += [pairs[sink.at] for sink in sinks if sink != source or len(sinks) == 1]
        ways = reader.network.ways(source.at, next(iter(pairs.values())).sendable & wanted)
        plan.by_source[source.at], plan._choosing[source.at] = [], _choose(plan, ways, pairs)
    with uncollected():
        while not plan.probes and not plan.complete:
            plan.grow()
    return plan


def _choose(plan: Plan, ways: Iterable[Way], pairs: Mapping[Port, "_Pair"]) -> Iterator[list[Probe]]:
    """The probes for each way, which may be none."""
    # What has come with each hop in every probe so far. A loss can't be pinned on one among those.
    company: dict[WayHop, frozenset[WayHop]] = {}
    paths: set[object] = set()
    for way in ways:
        last = way.hops[-1]
        pair = pairs.get(Port(last.switch, last.out_port or 0)) if way.fate is Fate.EXIT else None
        plan.undecided += way.fate is Fate.UNKNOWN
        path = tuple([hop[:3] for hop in way.hops])
        hops = frozenset(way.hops)
        if pair is None or (path in paths and all(hop in company and company[hop] <= hops for hop in hops)):
            yield []
            continue
        probes = pair.probes(way)
        plan.undecided += not probes
        if probes:
            for hop in hops:
                if (before := company.setdefault(hop, hops)) is not hops:
                    company[hop] = before & hops
            plan.paths += path not in paths
            paths.add(path)
        yield probes


class _Pair:
    """Makes the probes from one host to another."""

    def __init__(self, reader: Reader, source: Host, sink: Host) -> None:
        self._network, self._source, self._sink = reader.network, source.at, sink.at
        address, program = address_of(source), program_of(reader.network.switches[source.at.switch])
        if address is None:
            raise InputError("it has no IPv4 address to send probes from", source.name)
        macs = _mac(sink, b"\xff" * 6) + _mac(source, b"\x02\0\0\0\0\x01")
        self._builder = Builder(program, reader.layout, macs, address, address_of(sink) or IPv4Address(1))
        fixed, usual = self._builder.usual()
        self.sendable = self._network.packets(f"hdr.{reader.layout.count.header}")
        for packets in self._with(fixed):
            self.sendable &= packets
        self._preferred = list(self._with(usual))
        for var, byte in ipv4_fields(program, reader.layout).items():
            if byte + var.width // 8 - 1 == _TARGET_END and self._matters(var):  # not a subnet's own address
                self._preferred.append(self._network.packets(f"hdr.{var}=1&&&1"))
        self.made, self.name = 0, f"from {source.name} reaches {sink.name}"
        # The preferences that the last set allowed, together, and those that it didn't.
        self._allowed, self._refused = PacketSet.empty(), PacketSet.empty()

    def _matters(self, var: Var) -> bool:
        return str(var) in self._network.field_values(self._source.switch, Match())

    def _with(self, values: dict[Var, int]) -> Iterator[PacketSet]:
        return (
            self._network.packets(f"hdr.{var}={value}") for var, value in values.items() if self._matters(var)
        )

    def probes(self, way: Way) -> list[Probe]:
        """Each is run through the programs, and kept only if it goes that way."""
        packets, found = self._narrowed(way.packets), []
        for flow in range(1 if way.certain else FLOWS):
            if trail := self._frame(packets if not flow else way.packets, flow):
                predictions = self._network.predict(self._source, trail.frame)
                if any(_follows(one, way) for one in predictions):
                    found.append(Probe(self._source, self._sink, trail, predictions))
                    self.made += 1
        return found

    def _narrowed(self, packets: PacketSet) -> PacketSet:
        """By each preference in turn that leaves something. Most sets allow the same as the one before."""
        if (narrow := packets & self._allowed) and not packets & self._refused:
            return narrow
        self._allowed, self._refused = PacketSet(""), PacketSet.empty()
        for preferred in self._preferred:
            if narrow := packets & preferred:
                packets, self._allowed = narrow, self._allowed & preferred
            else:
                self._refused |= self._allowed & preferred
        return packets

    def _frame(self, packets: PacketSet, flow: int) -> Trail | None:
        port = PORTS[0] + (self.made % 50_000 if flow else 0)
        if flow:
            for preferred in (self._network.packets(f"udp,tp_src={port}"), *self._preferred):
                packets = packets & preferred or packets
        example = Match.from_cube(packets._set.pick())
        address = example.get("nw_dst")[0]
        if not (address >> 24 and address & 0xFF):  # the lowest packet is to no host's address
            example = packets.example()
        source, target = example.get("tp_src")[0] or port, example.get("tp_dst")[0] or PORTS[1]
        return self._builder.build(self._network.field_values(self._source.switch, example), (source, target))


def _follows(prediction: Prediction, way: Way) -> bool:
    if len(prediction.hops) != len(way.hops):
        return False
    for hop, planned in zip(prediction.hops, way.hops, strict=True):
        hit = not way.certain or all(map(hop.entries.__contains__, planned.entries))
        if not hit or hop[:3] != planned[:3]:
            return False
    return True


def _mac(host: Host, otherwise: bytes) -> bytes:
    return bytes.fromhex(host.mac.replace(":", "")) if host.mac else otherwise
