"""Turns differences into faults, and groups the packets that show the same one."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address

from veriproxy.model.match import Match
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Port, ReservedPort
from veriproxy.p4.paths.compare import Difference
from veriproxy.p4.paths.frames import TCP, UDP, places
from veriproxy.p4.paths.reading import UNKNOWN, Reader, Seen
from veriproxy.p4.paths.records import Trail
from veriproxy.p4.predict import Hop
from veriproxy.p4.program import Program
from veriproxy.verify.fault import Fault, FaultKind
from veriproxy.verify.verdict import TracedHop

_MOST_HOPS = 20  # that are shown of a predicted path, which may circle until its TTL is spent
_VLAN_BITS = 12


@dataclass(frozen=True, slots=True)
class _Line(Rule):
    """An entry or a record, where a report has a rule."""

    text: str = ""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, slots=True, repr=False)
class _Tagged(Match):
    """A packet whose VLAN tags go by the program's names, as everywhere in a P4 network."""

    tags: tuple[str, ...] = ()

    def __str__(self) -> str:
        return ",".join((str(Match(self.value, self.mask)), *self.tags))


@dataclass(slots=True)
class Group:
    key: Hashable  # the same in every round of probes
    fault: Fault  # with the first packet as its example
    count: int = 0


class Faults:
    """A group's packets have the same suspects, should hit the same entries there, and did alike."""

    def __init__(self, reader: Reader, source: str) -> None:
        self._reader, self._source = reader, source
        self.groups: dict[Hashable, Group] = {}

    def __iter__(self) -> Iterator[Group]:
        return iter(self.groups.values())

    def add(self, difference: Difference, trail: Trail, leaves: Collection[Port]) -> Group:
        hops = difference.prediction.hops
        suspects = hops[difference.first : difference.last + 1]
        seen = self._reader.path(trail.records, Port(hops[0].switch, hops[0].in_port), leaves)
        why = difference.why or _why(suspects[-1], seen[: difference.agreed + 1], len(suspects) > 1)
        key = (difference.kind, why, *((hop.switch, hop.entries) for hop in suspects))
        if key not in self.groups:
            switches = tuple(dict.fromkeys(hop.switch for hop in suspects))
            message = f"{' or '.join(switches)} {why}"
            self._start(key, difference.kind, switches, message, trail, hops, seen)
        self.groups[key].count += 1
        return self.groups[key]

    def add_hole(
        self, switches: tuple[str, ...], why: str, lost: int, sent: Trail, hops: Sequence[Hop]
    ) -> Group:
        key = (switches, *(hop.entries for hop in hops))
        if key not in self.groups:
            self._start(key, FaultKind.UNEXPECTED_TOTAL_DROP, switches, why, sent, hops, ())
        self.groups[key].count += lost
        return self.groups[key]

    def _start(
        self,
        key: Hashable,
        kind: FaultKind,
        switches: tuple[str, ...],
        message: str,
        trail: Trail,
        expected: Sequence[Hop],
        observed: Sequence[Seen],
    ) -> None:
        sides = tuple(map(self._expected, expected[:_MOST_HOPS])), tuple(map(self._observed, observed))
        number = len(self.groups) + 1
        self.groups[key] = Group(
            key,
            Fault(
                kind,
                self._source,
                switches,
                message,
                _example(self._reader.program, trail),
                *sides,
                id=number,
            ),
        )

    def _expected(self, hop: Hop) -> TracedHop:
        describe = self._reader.network.switches[hop.switch].describe
        rules = tuple(_Line(text=describe(entry)) for entry in hop.entries)
        return TracedHop(hop.switch, hop.in_port, hop.out_port, rules)

    def _observed(self, hop: Seen) -> TracedHop:
        text = "(pushed off the stack)" if hop.record is None else self._reader.describe(hop.record)
        in_port = ReservedPort.ANY if hop.in_port is None else hop.in_port
        return TracedHop(hop.switch, in_port, hop.out_port, (_Line(text=text),))


def _why(hop: Hop, seen: Sequence[Seen], several: bool) -> str:
    """`seen` ends with the first record that differs, or with the last record."""
    at = max((index for index, one in enumerate(seen) if one.switch == hop.switch), default=None)
    onward = seen[-1].switch if seen and at != len(seen) - 1 else UNKNOWN
    goal = "" if onward == UNKNOWN else f" to {onward}"
    if several:
        return f"should send it on as the model does, but sent it{goal or ' elsewhere'}"
    wanted = "drop it" if hop.out_port is None else f"send it out of port {hop.out_port}"
    port = None if at is None else seen[at].out_port
    way = "" if port is None else f" out of port {port}"
    return f"should {wanted}, but sent it{way + goal or (' on' if hop.out_port is None else ' elsewhere')}"


def _example(program: Program, trail: Trail) -> Match:
    """Its VLANs and its five-tuple."""
    frame, ip, end = trail.frame, trail.ip, trail.end
    protocol, (source, target) = frame[ip + 9], (IPv4Address(frame[at : at + 4]) for at in (ip + 12, ip + 16))
    words = ["ip", f"nw_proto={protocol}", f"nw_src={source}", f"nw_dst={target}"]
    later_fragment = int.from_bytes(frame[ip + 6 : ip + 8]) & 0x1FFF
    if protocol in (TCP, UDP) and len(frame) >= end + 4 and not later_fragment:
        words += (
            f"tp_{name}={int.from_bytes(frame[at : at + 2])}" for name, at in (("src", end), ("dst", end + 2))
        )
    match, whole = Match.parse(",".join(words)), int.from_bytes(frame)
    tags = (
        f"hdr.{var}={whole >> shift & 0xFFF}"
        for var, shift in places(program, frame).items()
        if var.width == _VLAN_BITS and len(frame) - shift // 8 <= ip
    )
    return _Tagged(match.value, match.mask, tuple(tags))
