"""The faults that samples have shown: how they are described, and when they end."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from veriproxy import _native
from veriproxy.audit.faults import Faults
from veriproxy.audit.past import words_of
from veriproxy.audit.sflow.agents import Place
from veriproxy.audit.sflow.outputs import Seen, Way, kind, ways_of
from veriproxy.model import records
from veriproxy.model.fields import FIELDS, PACKET_BITS
from veriproxy.model.match import Match
from veriproxy.model.topology import Port, ReservedPort, port_name
from veriproxy.openflow.network import Network
from veriproxy.verify.fault import Fault
from veriproxy.verify.trace import trace
from veriproxy.verify.verdict import TracedHop

SOURCE = "sflow"
MOST_AT_A_SWITCH = 50
# A fault whose own flows are not seen again ends after so many seconds without it, and so many right samples.
QUIET, RIGHT_SAMPLES = 30.0, 20
_WITNESSES = 64  # flows that are remembered for one fault
_MOST_HOPS = 64
_STEADY = ~sum(FIELDS[name].bits for name in ("tcp_flags", "nw_ttl", "nw_ecn", "mpls_ttl"))  # within a flow


class Sighting(NamedTuple):
    """A sample in the model's terms."""

    switch: int
    in_port: int
    header: Match
    seen: Seen
    ways: tuple[Way, ...]  # what the model allows

    @property
    def flow(self) -> Hashable:
        return self.switch, self.in_port, self.header.value & _STEADY

    @property
    def question(self) -> tuple[int, int, bytes, bytes]:
        return self.switch, self.in_port, *words_of(self.header)


@dataclass(slots=True)
class _Finding:
    first: Sighting
    scope: Match  # the packets that match the same rules
    last: float = 0.0  # when a sample of it last arrived
    flows: dict[Hashable, None] = field(default_factory=dict)  # the latest that have shown it
    right: int = 0  # samples in its scope since then


class Findings:
    """The samples that should match the same rules and go wrong in the same way are one fault."""

    def __init__(self, network: Network, faults: Faults) -> None:
        self._network = network
        self._model = network.verifier._network
        self._faults = faults
        self._repaired: dict[Hashable, float] = {}  # by fault, when the sample arrived that ended it
        self.switches: dict[int, dict[Hashable, _Finding]] = {}  # only those that have a fault

    def clear(self) -> None:
        for switch, found in list(self.switches.items()):
            for key in list(found):
                self._resolve(switch, key)

    def deviates(self, sighting: Sighting, bridges: Sequence[str], arrived: float) -> None:
        rules = list(records.split(_native.packet_rules(self._model.engine, *sighting.question)))
        key = sighting.switch, sighting.seen, tuple(map(records.rule_key, rules))
        if arrived <= self._repaired.get(key, float("-inf")):  # it was still waiting for its second look
            return
        found = self.switches.setdefault(sighting.switch, {})
        if key not in found:
            if len(found) >= MOST_AT_A_SWITCH:
                text = f"{MOST_AT_A_SWITCH} faults from sFlow stand at {bridges[0]}, so no more are reported"
                self._network.journal.warning("limit", text)
                return
            mask = 0
            for rule in rules:
                mask |= records.match_of(rule).mask
            found[key] = _Finding(sighting, Match(sighting.header.value, mask & sighting.header.mask))
            self._faults.report(key, self._describe(sighting, bridges, mask))
        finding = found[key]
        finding.last, finding.right = max(finding.last, arrived), 0
        finding.flows[sighting.flow] = None
        if len(finding.flows) > _WITNESSES:
            del finding.flows[next(iter(finding.flows))]

    def agrees(self, sighting: Sighting, arrived: float) -> None:
        flow = sighting.flow
        for key, finding in list(self.switches.get(sighting.switch, {}).items()):
            if arrived > finding.last and sighting.ways == finding.first.ways:
                finding.right += finding.scope.covers(sighting.header)
                if flow in finding.flows or (
                    finding.right >= RIGHT_SAMPLES and arrived > finding.last + QUIET
                ):
                    self._resolve(sighting.switch, key)
                    self._repaired = {old: at for old, at in self._repaired.items() if arrived < at + QUIET}
                    self._repaired[key] = arrived

    def review(self) -> Iterator[None]:
        """A fault ends when the model expects something else of its packet. It may then be found anew."""
        for switch, found in list(self.switches.items()):
            for key, finding in list(found.items()):
                ways = ways_of(_native.packet_outputs(self._model.engine, *finding.first.question))
                removed = self._model.ids.get(self._model.names[switch]) != switch
                if key in found and (removed or (ways and ways != finding.first.ways)):
                    self._resolve(switch, key)
                yield

    def _resolve(self, switch: int, key: Hashable) -> None:
        del self.switches[switch][key]
        if not self.switches[switch]:
            del self.switches[switch]
        self._faults.resolve(SOURCE, key)

    def _describe(self, sighting: Sighting, bridges: Sequence[str], relevant: int) -> Fault:
        name, seen, header = bridges[0], sighting.seen, sighting.header
        shown = Match.packet(header.value, relevant & PACKET_BITS)
        example = Match(
            header.value, shown.mask & header.mask, is_packet=header.mask & shown.mask == shown.mask
        )
        outcomes = trace(self._model, Port(name, sighting.in_port), Match.packet(header.value), _MOST_HOPS)
        expected = tuple(dict.fromkeys(hop for outcome in outcomes for hop in outcome.hops))
        out_port = seen.port[1] if seen.port else ReservedPort.ANY if seen.fewest else None
        allowed = dict.fromkeys(self._spell(way.sure or way.optional, name) for way in sighting.ways)
        message = (
            f"{name} {_did(seen, f'a packet from port {port_name(sighting.in_port)}')}, "
            f"but the model sends it {' or '.join(sorted(allowed)[:8])}"
        )
        observed = (TracedHop(name, sighting.in_port, out_port, ()),)
        which = kind(sighting.ways, seen, sighting.switch)
        return Fault(which, SOURCE, tuple(bridges), message, example, expected, observed)

    def _spell(self, places: Sequence[Place], here: str) -> str:
        ports = [Port(self._model.names[switch], number) for switch, number in places]
        words = [port_name(port.number) if port.switch == here else str(port) for port in ports]
        return f"to port{'s' * (len(words) > 1)} {', '.join(words)}" if words else "to no port"


def _did(seen: Seen, packet: str) -> str:
    if seen.port:
        return f"sent {packet} to port {port_name(seen.port[1])}"
    if seen.fewest == 1:
        return f"sent {packet} to one port, which sFlow doesn't name"
    if seen.fewest:
        return f"sent {packet} to {seen.fewest if seen.fewest == seen.most else 'several'} ports"
    return f"sent {packet} to no port"
