"""Finds a port and a packet that reach a given rule: past those above it, and through the tables before."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, islice
from random import Random
from typing import NamedTuple

from veriproxy.audit.marks import tags
from veriproxy.audit.probes import headers
from veriproxy.audit.probes.catalogue import Entry, Listener
from veriproxy.audit.probes.forecast import Forecaster, Stop, Way
from veriproxy.audit.probes.headers import TAG, TAGGED, Packet
from veriproxy.model import records
from veriproxy.model.actions import kinds
from veriproxy.model.fields import FIELDS, PACKET_BITS
from veriproxy.model.match import Match
from veriproxy.model.slots import unpack_actions
from veriproxy.model.topology import PortFlag, ReservedPort
from veriproxy.model.valid import headers_of
from veriproxy.verify.network import Network

IN_PORT = FIELDS["in_port"]
_STEERED = PACKET_BITS | IN_PORT.bits  # what a probe can choose
_DEAF = PortFlag.ADMIN_DOWN | PortFlag.LINK_DOWN | PortFlag.NO_RECV
_MOST_TRIES = 24  # walks in the search for one rule's probe
_MOST_FEEDERS = 4096  # that are looked at in one step back
_MOST_TABLES = 64


class Probe(NamedTuple):
    packet: Packet
    start: Stop


class _Effect(NamedTuple):
    """What some actions have done when they lead to a table."""

    table: int
    written: Match  # with constants
    spoilt: int  # bits that have changed in other ways


class Aimer(Listener):
    """It is used in jobs, each of which calls `end`."""

    def __init__(self, network: Network, chance: Random) -> None:
        self._network = network
        self._chance = chance
        self._feeders: dict[tuple[int, int], dict[Entry, _Effect]] = {}  # that lead to each switch's table
        self._ports: dict[int, list[int]] = {}
        self._packet: tuple[int, Packet | None] = (-1, None)
        self._forecaster: Forecaster | None = None

    def added(self, entry: Entry) -> None:
        for effect in _effects(records.actions_of(entry.record)):
            self._feeders.setdefault((entry.switch, effect.table), {})[entry] = effect

    def removed(self, entry: Entry) -> None:
        for effect in _effects(records.actions_of(entry.record)):
            self._feeders[entry.switch, effect.table].pop(entry, None)

    def end(self) -> None:
        """Before the model may change."""
        if self._forecaster:
            self._forecaster.close()
        self._forecaster, self._ports = None, {}

    def ports(self, switch: int) -> list[int]:
        """Those that can receive."""
        if switch not in self._ports:
            live = [number for number, flags in self._network.engine.ports(switch) if not flags & _DEAF.value]
            self._ports[switch] = [number for number in live if number < ReservedPort.UNSET] or live
        return self._ports[switch]

    def probe(self, switch: int, port: int, header: int) -> Probe | None:
        """None if there is no such packet, or if it would keep a rule from expiring."""
        probe = self._forecast(switch, port, header)
        if probe and probe.start.idles_later and not probe.start.idles and headers.crosses_links(header):
            probe = self._forecast(switch, port, headers.confined(header))
        return probe if probe and not probe.start.idles else None

    def anywhere(self, switch: int, header: int) -> Probe | None:
        """From any port. The one that the packet should leave by would end its way, so that is redrawn."""
        if not (ports := self.ports(switch)):
            return None
        probe = self.probe(switch, self._chance.choice(ports), header)
        if (
            probe
            and len(ports) > 1
            and (ways := probe.start.ways)
            and ways[0].rules
            and not ways[0].following
        ):
            outputs = tags.traits(records.actions_of(ways[0].rules[-1])).outputs
            if outputs and probe.start.in_port in outputs.ports:
                return self.probe(switch, self._chance.choice(ports), header)
        return probe

    def aim(self, entry: Entry, header: int, match: Match | None = None) -> Probe | None:
        """A probe for a rule, or for the part of it that `match` is. It is as like `header` as it can be.

        Each rule that catches a try is taken out of the set that the next is drawn from.
        """
        match, table, tries = match or entry.family.match, records.table_of(entry.record), 0
        if records.idle_timeout_of(entry.record):
            return None
        while tries < _MOST_TRIES:
            tries += 1
            if (approach := self._approach(entry.switch, table, match)) is None:
                tries += 1 if table else _MOST_TRIES
                continue
            wanted, changed = approach
            ports = self.ports(entry.switch)
            if wanted.mask & IN_PORT.bits:
                ports = [IN_PORT.read(wanted.value)]
            room, trial = None, headers.within(wanted, header)
            if wanted.value & TAG.bits:
                trial |= TAGGED & ~wanted.mask
            while ports and tries < _MOST_TRIES:
                tries += 1
                if room is None and not wanted.mask & IN_PORT.bits:
                    probe = self.anywhere(entry.switch, trial)
                else:
                    probe = self.probe(entry.switch, self._chance.choice(ports), trial)
                rules = [rule for way in probe.start.ways for rule in _until_stopped(way)] if probe else []
                if probe and any(is_of(entry, rule) for rule in rules):
                    return probe
                if not probe or (rival := _rival(rules, table, changed, wanted)) is None:
                    header = trial = headers.random_header(wanted, self._chance)
                    if table:
                        break
                elif rival.mask & IN_PORT.bits and not wanted.mask & IN_PORT.bits:
                    ports = [port for port in ports if port != probe.start.in_port]
                    room = room or headers_of(wanted)
                elif room := (room or headers_of(wanted)) - headers_of(rival):
                    trial = headers.nearest(room, trial | wanted.value) & PACKET_BITS
                else:
                    break
            if not table:
                break
        return None

    def _forecast(self, switch: int, port: int, header: int) -> Probe | None:
        if header != self._packet[0]:
            self._packet = header, headers.packet_of(header, self._network.topology.vlan_limit)
        if (packet := self._packet[1]) is None:
            return None
        self._forecaster = self._forecaster or Forecaster(self._network)
        try:
            return Probe(packet, self._forecaster.at(self._network.names[switch], port, packet.header))
        except MemoryError:  # its graph is too large
            self.end()
            return None

    def _approach(self, switch: int, table: int, match: Match) -> tuple[Match, int] | None:
        """What a packet must be at the port to be in `match` at the table, by one random chain of rules.

        With it come the bits that the chain changes.
        """
        changed = 0
        for _ in range(_MOST_TABLES):
            if not table:
                return (
                    None if match.value & ~_STEERED else (Match(match.value, match.mask & _STEERED), changed)
                )
            for feeder, effect in self._some_feeders(switch, table):
                earlier, lost = feeder.family.match, effect.written.mask | effect.spoilt
                left = Match(match.value, match.mask & ~lost)
                first = not records.table_of(feeder.record)
                if (
                    effect.written.overlaps(match)
                    and earlier.overlaps(left)
                    and not (first and left.value & ~_STEERED)
                ):
                    match, changed = (
                        Match(left.value | earlier.value, left.mask | earlier.mask),
                        changed | lost,
                    )
                    table = records.table_of(feeder.record)
                    break
            else:
                return None
        return None

    def _some_feeders(self, switch: int, table: int) -> Iterator[tuple[Entry, _Effect]]:
        feeders = self._feeders.get((switch, table), {}).items()
        start = self._chance.randrange(len(feeders) or 1)
        return islice(chain(islice(feeders, start, None), islice(feeders, start)), _MOST_FEEDERS)


def is_of(entry: Entry, record: bytes) -> bool:
    return record == entry.record or (
        record[:4] == entry.record[:4] and records.rule_key(record) == records.rule_key(entry.record)
    )


def _until_stopped(way: Way) -> Iterator[bytes]:
    for rule in way.rules:
        yield rule
        if tags.traits(records.actions_of(rule)).outputs is None:
            return


def _rival(rules: list[bytes], table: int, changed: int, wanted: Match) -> Match | None:
    """The packets that went astray as this one did: by the rule of that table, or else by the last one."""
    if not rules:
        return None
    match = records.match_of(next((rule for rule in rules if records.table_of(rule) == table), rules[-1]))
    rival = Match(match.value, match.mask & _STEERED & ~changed)
    return None if table and rival.covers(wanted) else rival


@lru_cache(maxsize=1 << 12)
def _effects(slots: bytes) -> tuple[_Effect, ...]:
    if tags.traits(slots).outputs is None:  # a probe is stopped here
        return ()
    effects, value, mask, spoilt = [], 0, 0, 0
    for action in unpack_actions(slots):
        written = None
        match action:
            case kinds.SetField(field, bits, bits_mask):
                written = Match().with_field(field.name, bits, bits_mask)
            case kinds.WriteMetadata(bits, bits_mask):
                written = Match().with_field("metadata", bits, bits_mask)
            case kinds.PushVlan() | kinds.PopVlan() | kinds.SetVlanPcp():
                mask, spoilt = mask & ~TAG.bits, spoilt | TAG.bits
            case kinds.SetVlanVid(vid):
                written = Match().with_field("vlan_vid", vid | 0x1000)
            case kinds.Move(_, target):
                moved = target.mask << target.field.shift
                mask, spoilt = mask & ~moved, spoilt | moved
            case kinds.GotoTable(table) | kinds.Resubmit(_, table):
                effects.append(_Effect(table, Match(value, mask), spoilt))
        if written:
            value, mask = value & ~written.mask | written.value, mask | written.mask
    return tuple(effects)
