"""Finds the packets that a fault affects, from one that it does, by probing that switch with others like it.

A rule's match is a cube, so each bit matters or not by itself: whole fields are flipped first, and then the
bits of those that matter. Rules above the faulty one cut holes in the cube, and priorities tell which do.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from random import Random
from typing import NamedTuple, TypeVar

from veriproxy.audit.probes import headers
from veriproxy.audit.probes.aim import IN_PORT
from veriproxy.audit.probes.flights import Wait
from veriproxy.audit.probes.frames import ARP, IPV4, IPV6, TCP, UDP
from veriproxy.audit.probes.headers import PROTOCOL, SOURCE, TAG, TAGGED, TYPE
from veriproxy.model import records
from veriproxy.model.fields import ALL_BITS, FIELDS, PACKET_BITS, Field
from veriproxy.model.match import Match
from veriproxy.model.match_syntax import fields_of
from veriproxy.model.packets import PacketSet
from veriproxy.model.valid import headers_of
from veriproxy.verify.fault import Fault

T = TypeVar("T")

_SAMPLES = 8  # random packets that check a cube
_MOST_PRIORITIES = 24  # at which holes are looked for
_MOST_PORTS = 8
_MOST_HOLES = 500
_RETRIES = 3
_ALTERNATIVES = {"nw_ttl": 128, "mpls_ttl": 128, "nw_frag": 1}  # where the complement would be no use
_UNVARIED = (TYPE, PROTOCOL, TAG, SOURCE, FIELDS["mpls_bos"])
_PORTS, _FRAGMENT = FIELDS["tp_src"].bits | FIELDS["tp_dst"].bits, FIELDS["nw_frag"].bits
_INNER = sum(FIELDS[name].bits for name in ("vlan_tci1", "vlan_tci2", "vlan_tci3", "mpls_lse1", "mpls_lse2"))


class Trial(NamedTuple):
    """A probe that starts at the switch in question."""

    in_port: int
    header: int


class Sign(Enum):
    """What a probe shows of its first switch."""

    SOUND = auto()
    FAULTY = auto()
    LOST = auto()  # a card is lacking, though the switches that owe it have sent later ones
    UNKNOWN = auto()


class Result(NamedTuple):
    trial: Trial
    sign: Sign
    rules: tuple[bytes, ...] = ()  # the records of those that it should match there
    unmatched: bytes | None = None  # the first of them that it didn't
    fault: Fault | None = None  # without its packets

    @property
    def bad(self) -> bool:
        return self.sign in (Sign.FAULTY, Sign.LOST)


class Batch(NamedTuple):
    trials: Sequence[Trial]
    delay: float = 0.0  # seconds
    wait: Wait = Wait.USUAL


Course = Generator[Batch, list[Result], T]  # its code runs in jobs, and the model may change at each yield


@dataclass(frozen=True, slots=True)
class Extent:
    """The packets of a cube that are in none of the holes, from one port or from all."""

    cube: Match
    holes: tuple[Match, ...] = ()
    in_port: int | None = None
    witnesses: tuple[Trial, ...] = ()  # that have been seen to go wrong
    exact: bool = True  # if not, the cube is a guess, and only the witnesses are known

    def has(self, trial: Trial) -> bool:
        def inside(match: Match) -> bool:
            return trial.header & match.mask == match.value

        return (
            self.in_port in (None, trial.in_port) and inside(self.cube) and not any(map(inside, self.holes))
        )

    def packets(self) -> PacketSet:
        if not self.exact:
            return PacketSet(Match.packet(self.witnesses[0].header))
        found = headers_of(self.cube)
        for hole in self.holes:
            found -= headers_of(hole)
        return PacketSet._of(found)


class Narrowing:
    """`overlapping` gives the records of the switch's rules, in a table, that overlap a match.

    A packet that another fault has `explained` says nothing of this one.
    """

    def __init__(
        self,
        first: Result,
        ports: Sequence[int],
        overlapping: Callable[[int, Match], list[bytes]],
        explained: Callable[[Trial], bool],
        chance: Random,
    ) -> None:
        self._port, self._header = first.trial
        self._ports = ports
        self._overlapping = overlapping
        self._explained = explained
        self._chance = chance
        self._witnesses = {first.trial: None}
        self._wrong_rule = bool(first.unmatched)
        decisive = first.unmatched or (first.rules[-1] if first.rules else None)
        self._table = records.table_of(decisive) if decisive else 0
        self._priority = records.priority_of(decisive) if decisive else -1

    def run(self) -> Course[Extent]:
        fields = [
            field
            for field in fields_of(self._header, ALL_BITS)
            if field.bits & PACKET_BITS & ~_INNER and field not in _UNVARIED
        ]
        ports = [port for port in self._ports if port != self._port]
        ports = self._chance.sample(ports, min(len(ports), _MOST_PORTS))
        others = self._other_protocols()
        results = yield from self._send(
            *(self._trial(_varied(self._header, field)) for field in fields),
            *(self._trial(header) for _, header in others),
            *(Trial(port, self._header) for port in ports),
        )
        matter = [field for field, result in zip(fields, results, strict=False) if not result.bad]
        fixed = {
            bits for (bits, _), result in zip(others, results[len(fields) :], strict=False) if not result.bad
        }
        by_port = results[len(fields) + len(others) :]
        # The packet isn't sent back by the port that it came in on, so one port may show nothing.
        one_port = sum(result.bad for result in by_port) < min(1, len(by_port))
        bits = [bit for field in matter for bit in _parts(field)]
        if self._header & TAGGED:
            bits += _parts(FIELDS["vlan_pcp"]) + _parts(FIELDS["vlan_vid"])[:-1]
        if not headers.crosses_links(self._header):
            bits += _parts(SOURCE)
        mask = yield from self._bits_that_matter(bits, sum(fixed))
        if mask & _PORTS and not self._header & _FRAGMENT:
            mask &= ~_FRAGMENT  # a fragment shows no ports, which says it already
        extent = yield from self._checked(self._with_prerequisites(mask))
        first, *rest = (trial for trial in self._witnesses if extent.has(trial))
        witnesses = (first, *rest[1 - _SAMPLES :])  # the last are from all over it
        return replace(extent, in_port=self._port if one_port else None, witnesses=witnesses)

    def _trial(self, header: int) -> Trial:
        return Trial(self._port, header)

    def _send(self, *trials: Trial) -> Course[list[Result]]:
        """What shows nothing is tried again, and what may be mere loss is tried twice."""
        results = [Result(trial, Sign.UNKNOWN) for trial in trials]
        for turn in range(1 + _RETRIES):
            unsure = (Sign.UNKNOWN, Sign.LOST) if turn < 2 else (Sign.UNKNOWN,)
            if not (places := [at for at, result in enumerate(results) if result.sign in unsure]):
                break
            batch = Batch([trials[at] for at in places], wait=Wait.NONE if self._wrong_rule else Wait.USUAL)
            for at, result in zip(places, (yield batch), strict=True):
                other_cause = self._wrong_rule and result.bad and not result.unmatched
                results[at] = result._replace(sign=Sign.SOUND) if other_cause else result
        results = [Result(one.trial, Sign.UNKNOWN) if self._explained(one.trial) else one for one in results]
        self._witnesses |= {result.trial: None for result in results if result.bad}
        return results

    def _other_protocols(self) -> list[tuple[int, int]]:
        """Headers that differ in one of the things that decide their fields, each after the bits of that."""
        header, kind = self._header, TYPE.read(self._header)
        common = FIELDS["dl_dst"].bits | SOURCE.bits | TAG.bits
        others = [(TAGGED, header & ~TAG.bits if header & TAGGED else header | TAGGED | 5 << TAG.shift)]
        for other in {IPV4, IPV6, ARP} - {kind}:
            match = Match(header, common).with_field("dl_type", other)
            others.append((TYPE.bits, headers.random_header(match, self._chance)))
        if kind in (IPV4, IPV6, ARP):
            for other in ({1, 2} if kind == ARP else {TCP, UDP}) - {PROTOCOL.read(header)}:
                others.append((PROTOCOL.bits, header & ~PROTOCOL.bits | other << PROTOCOL.shift))
        return others

    def _bits_that_matter(self, parts: list[int], fixed: int) -> Course[int]:
        """A flip that lands in a rule of higher priority may have met a hole, and is tried elsewhere."""
        mask, bases = fixed | sum(parts), [self._header] * len(parts)
        for _ in range(1 + _RETRIES):
            results = yield from self._send(
                *(self._trial(_flipped(*pair)) for pair in zip(bases, parts, strict=True))
            )
            mask &= ~sum(part for part, result in zip(parts, results, strict=True) if result.bad)
            parts = [part for part, result in zip(parts, results, strict=True) if self._in_hole(result)]
            cube = Match(self._header, self._with_prerequisites(mask))
            bases = [self._inside(cube) for _ in parts]
        return mask

    def _rule_of(self, result: Result) -> bytes | None:
        return next((rule for rule in result.rules if records.table_of(rule) == self._table), None)

    def _in_hole(self, result: Result) -> bool:
        rule = self._rule_of(result)
        return not result.bad and rule is not None and records.priority_of(rule) > self._priority

    def _with_prerequisites(self, mask: int) -> int:
        for field in fields_of(self._header, ALL_BITS):
            if field.bits & mask:
                mask |= next((bits for value, bits in field.prerequisite if self._header & bits == value), 0)
        if mask & TAG.bits:
            mask |= TAGGED if self._header & TAGGED else TAG.bits
        return mask

    def _inside(self, match: Match) -> int:
        """With the first packet's source, if that is what lets the next switch report."""
        header = headers.random_header(match, self._chance)
        return header if headers.crosses_links(self._header) else headers.confined(header)

    def _checked(self, mask: int) -> Course[Extent]:
        """Tries packets from all over the cube, and shrinks it to leave out any that no hole explains."""
        for _ in range(1 + _RETRIES):
            cube = Match(self._header, mask)
            above = self._rules_above(cube)
            tried = {records.priority_of(rule): match for rule, match in above}
            meetings = [Match(cube.value | match.value, cube.mask | match.mask) for match in tried.values()]
            meetings = meetings[:: len(meetings) // _MOST_PRIORITIES + 1]
            results = yield from self._send(
                *(self._trial(self._inside(one)) for one in [cube] * _SAMPLES + meetings)
            )
            sound = [result for result in results if result.sign is Sign.SOUND]
            broken = (self._rule_of(result) for result in results if result.bad)
            floor = max([self._priority, *(records.priority_of(rule) for rule in broken if rule)])
            spared = (records.priority_of(rule) for result in sound if (rule := self._rule_of(result)))
            lowest = min((priority for priority in spared if priority > floor), default=1 << 16)
            holes = tuple(match for rule, match in above if records.priority_of(rule) >= lowest)
            if len(holes) > _MOST_HOLES:
                return Extent(cube, exact=False)
            extent = Extent(cube, holes)
            if not (strays := [result.trial.header for result in sound if extent.has(result.trial)]):
                return extent
            partial = sum(field.bits for field in fields_of(self._header, ALL_BITS) if field.bits & mask)
            for header in strays:
                if not (header ^ self._header) & mask and (differing := (header ^ self._header) & partial):
                    mask |= 1 << differing.bit_length() - 1
            if mask == cube.mask:
                break
        return Extent(cube, exact=False)

    def _rules_above(self, cube: Match) -> list[tuple[bytes, Match]]:
        """Those that could take some of the cube's packets from the first port, in random order."""

        def above() -> Iterator[tuple[bytes, Match]]:
            for rule in self._overlapping(self._table, cube.with_field(IN_PORT.name, self._port)):
                if records.priority_of(rule) > self._priority:
                    match = records.match_of(rule)
                    match = Match(match.value, match.mask & PACKET_BITS)
                    if self._header & match.mask != match.value:
                        yield rule, match

        rules = list(above())
        self._chance.shuffle(rules)
        return rules


def _varied(header: int, field: Field) -> int:
    if (other := _ALTERNATIVES.get(field.name)) is not None:
        return header ^ other << field.shift
    return header ^ field.bits


def _parts(field: Field) -> list[int]:
    """The groups of bits that a rule can match or leave open, lowest first."""
    if not field.maskable or field.name in _ALTERNATIVES:
        return [field.bits]
    return [1 << field.shift + bit for bit in range(field.width)]


def _flipped(header: int, part: int) -> int:
    field = next((FIELDS[name] for name in _ALTERNATIVES if FIELDS[name].bits == part), None)
    return _varied(header, field) if field else header ^ part
