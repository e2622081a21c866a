"""Picks packets from within a match: at random, evenly spread, or at its edges."""

from collections.abc import Iterator
from functools import lru_cache
from random import Random
from typing import NamedTuple

from veriproxy import _native
from veriproxy.audit.marks.cards import HOP_BITS, PROBE_SOURCE
from veriproxy.audit.probes.frames import ARP, ICMP, ICMPV6, IPV4, IPV6, MPLS, TCP, UDP, frame_of
from veriproxy.model.ethernet import read_header
from veriproxy.model.fields import ALL_BITS, FIELDS, HEADER_BITS, PACKET_BITS, VLAN_PRESENT, Field
from veriproxy.model.match import Match
from veriproxy.model.match_syntax import fields_of

TYPE, PROTOCOL, TAG, SOURCE = (FIELDS[name] for name in ("dl_type", "nw_proto", "vlan_tci", "dl_src"))
TAGGED = VLAN_PRESENT << TAG.shift
_OWN_SOURCE = int.from_bytes(PROBE_SOURCE) << SOURCE.shift
_HOP_COUNT = (1 << HOP_BITS) - 1 << SOURCE.shift
OTHER_TYPES = (IPV6, IPV6, ARP, MPLS[0], 0x88B5)  # the last is for experiments, and stands for the rest
_DESTINATIONS = {IPV4: FIELDS["nw_dst"], IPV6: FIELDS["ipv6_dst"]}
_TYPES = (IPV4,) * 14 + (IPV6, ARP)
_PROTOCOLS = {IPV4: (TCP, TCP, UDP, UDP, ICMP), IPV6: (TCP, TCP, UDP, UDP, ICMPV6)}
_TAGGED_SHARE = 1 / 32
_UNUSED_BITS = HEADER_BITS - PACKET_BITS.bit_count()
# Unless a match says otherwise, these are as in ordinary traffic, and the rest are random.
_USUAL = (
    Match()
    .with_field("dl_src", int.from_bytes(PROBE_SOURCE))
    .with_field("dl_dst", 0, 1 << 40)
    .with_field("nw_ttl", 64)
    .with_field("nw_frag", 0)
    .with_field("nw_ecn", 0)
    .with_field("vlan_tci1", 0)
    .with_field("mpls_ttl", 64)
    .with_field("mpls_bos", 1)
)


class Packet(NamedTuple):
    """A frame, and its header as a switch reads it."""

    header: int
    frame: bytes


def packet_of(header: int, vlan_limit: int) -> Packet | None:
    """The nearest packet that can exist. None if a switch might read it in another way."""
    frame = frame_of(header)
    read, unknown = read_header(frame, vlan_limit)
    fragment = FIELDS["nw_frag"].read(read)
    if unknown and (not fragment or header & unknown):  # a first fragment's ports may count or not
        return packet_of(header & ~unknown, vlan_limit) if fragment else None
    return Packet(read, frame)


def crosses_links(header: int) -> bool:
    """Whether it has the source address by which the next switch knows a probe."""
    return header & SOURCE.bits & ~_HOP_COUNT == _OWN_SOURCE


def as_sent(header: int) -> int:
    """A probe's header without the count of its hops."""
    return header & ~_HOP_COUNT if crosses_links(header) else header


def with_own_source(header: int) -> int:
    return header & ~SOURCE.bits | _OWN_SOURCE


def confined(header: int) -> int:
    """The header with a source address that stops a probe at its first switch."""
    return header ^ 1 << SOURCE.shift + HOP_BITS if crosses_links(header) else header


def within(match: Match, header: int) -> int:
    """The header, with the bits that the match names put right."""
    return header & ~match.mask | match.value & PACKET_BITS


def random_header(match: Match, chance: Random) -> int:
    value, mask = match.value, match.mask
    if not mask & TYPE.bits:
        value |= chance.choice(_TYPES) << TYPE.shift
    if not mask & PROTOCOL.bits:
        value |= chance.choice(_PROTOCOLS.get(TYPE.read(value), (1, 2))) << PROTOCOL.shift
    if not mask & TAGGED and (value & TAG.bits or chance.random() < _TAGGED_SHARE):
        value |= TAGGED
    mask |= TYPE.bits | PROTOCOL.bits | (TAGGED if value & TAGGED else TAG.bits)
    noise = chance.getrandbits(HEADER_BITS - _UNUSED_BITS) << _UNUSED_BITS
    header = (noise & ~_USUAL.mask | _USUAL.value) & ~mask | value
    return header & _bits_of(header & (TYPE.bits | PROTOCOL.bits | TAGGED)) | match.value & PACKET_BITS


@lru_cache(maxsize=256)
def _bits_of(protocol: int) -> int:
    return sum(field.bits for field in fields_of(protocol, ALL_BITS)) & PACKET_BITS


def destination_of(match: Match) -> Field | None:
    """The IP destination, if the match's packets have one."""
    return _DESTINATIONS.get(TYPE.read(match.value))


def spread(match: Match, turn: int, scramble: int) -> Match:
    """The match with one destination. Any 2^k turns in a row take one from each 2^k-th of its prefix.

    This is van der Corput's sequence. Independent draws would need about k times as many to miss none.
    """
    if (field := destination_of(match)) is None:
        return match
    mask = field.read(match.mask)
    free = (mask & -mask).bit_length() - 1 if mask else field.width
    point = (int(f"{turn:0128b}"[::-1], 2) ^ scramble) >> 128 - free
    return Match(match.value | point << field.shift, match.mask | (1 << free) - 1 << field.shift)


def edges(match: Match) -> Iterator[tuple[Match, bool]]:
    """For each field that it names: the least and greatest values, and the two next to those.

    Each comes with whether it is inside the match.
    """
    for field in fields_of(match.value, match.mask):
        least, mask = field.read(match.value), field.read(match.mask)
        if not mask or not field.bits & PACKET_BITS or field in (TYPE, SOURCE):
            continue
        most = least | field.ones & ~mask
        for value in dict.fromkeys((least - 1, most + 1, *((least, most) if least < most else ()))):
            if 0 <= value <= field.ones:
                yield match.with_field(field.name, value), least <= value <= most


def nearest(headers: _native.Set, header: int) -> int:
    """A header of a set that isn't empty. It differs from the one given only where it must."""
    while (parts := headers.split()) is not None:
        place, zero, one = parts
        bit = 1 << HEADER_BITS - 1 - place
        if not (one if header & bit else zero):
            header ^= bit
        headers = one if header & bit else zero
    return header
