"""The cards that a probe should send, worked out before it leaves, so that most need no further look."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from veriproxy import _native
from veriproxy.audit.marks import tags
from veriproxy.audit.marks.cards import Card, Kind
from veriproxy.audit.probes.headers import SOURCE, Packet
from veriproxy.model import records
from veriproxy.model.ethernet import read_header
from veriproxy.model.fields import ALL_BITS, PACKET_BITS, from_cube, to_cube
from veriproxy.model.valid import EVERYTHING
from veriproxy.verify.network import Network
from veriproxy.verify.steps import End

_NO_BITS = to_cube(0, 0)
_COMPARED = PACKET_BITS & ~SOURCE.bits  # a probe counts its hops in its source address
_MOST_HOPS = 16
_MOST_STOPS = 256
_STOPPING = (End.EXIT, End.CONTROLLER, End.UNKNOWN)


class Way(NamedTuple):
    """One thing that a switch may do with the probe."""

    rules: tuple[bytes, ...]  # their records, in the order that they match
    marks: frozenset[tuple[int, int]]  # their keys and deeds
    misses: bool  # its last lookup finds no rule
    following: tuple[Stop, ...]
    stops: bool  # a probe won't be let through


class Stop(NamedTuple):
    """A switch on a probe's way."""

    switch: str
    in_port: int
    header: bytes | None  # as a cube, if it has been rewritten
    ways: tuple[Way, ...]  # none if the model isn't sure
    idles: bool  # a rule here has an idle timeout, which the probe would put off
    idles_later: bool

    def certain_stops(self) -> list[Stop]:
        """Those that the probe should pass, whatever any switch chooses."""
        stops = [self]
        for stop in stops:
            if len(stop.ways) == 1 and not stop.ways[0].stops and len(stops) < _MOST_HOPS:
                stops += stop.ways[0].following
        return stops


class Forecaster:
    """Walks packets through the model. It lasts for part of one job, and must be closed."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._walk = _native.Walk(network.engine, EVERYTHING)
        self._stops: dict[int, Stop] = {}  # by node, for one packet
        self._header = -1
        self._cube = self._start = b""

    def close(self) -> None:
        self._walk.close()

    def at(self, switch: str, in_port: int, header: int) -> Stop:
        if header != self._header:
            self._header, self._cube, self._stops, self._start = header, to_cube(header, ALL_BITS), {}, b""
        node = self._walk.follow(self._network.ids[switch], in_port, self._cube)
        self._start = self._start or self._walk.header(self._walk.place(node)[2], _NO_BITS)
        return self._stop(node, 0)

    def _stop(self, node: int, depth: int) -> Stop:
        if stop := self._stops.get(node):
            return stop
        walk = self._walk
        number, port, header_id, _ = walk.place(node)
        switch, header = self._network.names[number], walk.header(header_id, _NO_BITS)
        self._stops[node] = Stop(switch, port, None, (), False, False)  # what a loop comes back to
        if depth > _MOST_HOPS:
            return self._stops.pop(node)
        ways, idles, idles_later = [], False, False
        for doubt, copies in walk.explain(node, self._cube):
            histories = dict.fromkeys([copy[8] for copy in copies])
            found = [rule for one in histories for rule in reversed(list(records.split(walk.history(one))))]
            rules = tuple(dict.fromkeys(found) if len(histories) > 1 else found)
            following = tuple([self._stop(copy[2], depth + 1) for copy in copies if copy[2]])
            traits = [tags.traits(records.actions_of(rule)) for rule in rules]
            stops = any(copy[0] in _STOPPING for copy in copies) or not all(one.outputs for one in traits)
            idles = idles or any(map(records.idle_timeout_of, rules))
            idles_later = idles_later or any(stop.idles or stop.idles_later for stop in following)
            if not doubt or stops:
                marks = frozenset(
                    zip(map(tags.key_of, rules), [one.low >> 16 for one in traits], strict=True)
                )
                ways.append(
                    Way(rules, marks, not traits or bool(traits[-1].low & tags.CONTINUES), following, stops)
                )
        rewritten = None if header == self._start else header
        stop = self._stops[node] = Stop(switch, port, rewritten, tuple(ways), idles, idles_later)
        return stop


def rule_for(start: Stop, card: Card) -> bytes | None:
    """The record of the rule that a card names, if the probe was expected to match it."""
    stops = [start]
    for stop in stops:
        for way in stop.ways:
            if stop.switch != card.switch:
                stops += way.following if len(stops) < _MOST_STOPS else ()
            elif (card.key, card.deed) in way.marks and len(way.rules) == 1:
                return way.rules[0]
            else:
                for rule in way.rules:
                    if (identity := tags.identity(rule))[1] == card.deed and card.key in (0, identity[0]):
                        return rule
    return None


class Fit(Enum):
    """How a probe's cards compare with its forecast."""

    AGREES = auto()
    LACKS = auto()  # cards, which may yet come
    DIFFERS = auto()  # or the forecast can't tell


def fit(start: Stop, packet: Packet, cards: Sequence[Card], vlan_limit: int) -> tuple[Fit, list[bytes]]:
    """If the cards agree, the records are of the rules that the probe has matched."""
    visits: dict[tuple[str, int], list[Card]] = {}
    for card in cards:
        visits.setdefault((card.switch, card.in_port), []).append(card)
    matched: list[bytes] = []
    result, waiting = Fit.AGREES, [start]
    for stop in waiting:
        if (own := visits.pop((stop.switch, stop.in_port), None)) is None:
            result = Fit.LACKS
            continue
        seen = {(card.key, card.deed) for card in own if card.kind is Kind.RULE}
        missed, stopped = any(card.kind is not Kind.RULE for card in own), own[-1].stopped
        ways = [way for way in stop.ways if seen <= way.marks and missed <= way.misses]
        if not ways or not _arrives_right(stop, packet, own[0], vlan_limit):
            return Fit.DIFFERS, []
        way = ways[0] if len(ways) == 1 else max(ways, key=lambda way: _evidence(way, visits))
        if seen == way.marks:
            matched += way.rules
        elif stopped:
            matched += (rule for rule in way.rules if tags.identity(rule) in seen)
        if not stopped:
            waiting += way.following
            if seen != way.marks or missed != way.misses:
                result = Fit.LACKS
    return (Fit.DIFFERS if visits and result is Fit.AGREES else result), matched


def _evidence(way: Way, visits: dict[tuple[str, int], list[Card]]) -> tuple[int, int]:
    return sum((stop.switch, stop.in_port) in visits for stop in way.following), -len(way.following)


def _arrives_right(stop: Stop, packet: Packet, card: Card, vlan_limit: int) -> bool:
    if card.kind is not Kind.RULE or card.previous:  # it doesn't show the frame as it came in
        return True
    if stop.header is None:
        return card.data[:6] == packet.frame[:6] and card.data.startswith(packet.frame[12:], 12)
    (value, mask), (header, unknown) = from_cube(stop.header), read_header(card.data, vlan_limit)
    return not (value ^ header) & mask & ~unknown & _COMPARED
