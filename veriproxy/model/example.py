"""Picks the packet of a set that looks most like real traffic."""

from collections.abc import Iterator
from functools import lru_cache

from veriproxy import _native
from veriproxy.model.fields import ADDRESSES, ALL_BITS, FIELDS, PACKET_BITS, Field
from veriproxy.model.match import Match
from veriproxy.model.match_syntax import fields_of, payload_of
from veriproxy.model.valid import EVERYTHING, headers_of, relaxed

_USUAL_TTL = 64
_TTLS = ("nw_ttl", "mpls_ttl")
# ofproto/trace has no names for inner tags and labels, so an example has them only where they aren't zero.
_INNER_BITS = sum(
    FIELDS[name].bits for name in ("vlan_tci1", "vlan_tci2", "vlan_tci3", "mpls_lse1", "mpls_lse2")
)


@lru_cache(maxsize=256)
def _with(name: str, value: int, mask: int = -1) -> _native.Set:
    return headers_of(Match().with_field(name, value, mask))


_NOTHING_BESIDE = headers_of(Match(0, ALL_BITS ^ PACKET_BITS))
# Each narrows the set unless it would leave nothing, so the earlier count for more.
_PREFERENCES = (
    _with("vlan_tci", 0),
    *(headers_of(Match.parse(protocol)) for protocol in ("ip", "ipv6", "arp", "mpls")),
    EVERYTHING - _with("dl_type", 0, 0xFC00) - _with("dl_type", 0x0400, 0xFE00),  # lower ones are lengths
    _with("nw_frag", 0),
    _with("vlan_tci1", 0),
    _with("vlan_pcp", 0),
    EVERYTHING - _with("vlan_tci", 0x1000, 0x1FFF),  # VLAN 0 is only a priority
)
# What they come to for most sets.
_MOST_USUAL = headers_of(Match.parse("ip,vlan_tci=0,nw_frag=no")) & _with("vlan_tci1", 0)
_ROUTED_BITS = FIELDS["dl_type"].bits | FIELDS["nw_dst"].bits
_USUAL_DESTINATION = headers_of(Match.parse("ip")) - _with("nw_dst", 0, 0xFF << 24) - _with("nw_dst", 0, 0xFF)


def natural_packet(headers: _native.Set, ttl_matters: bool) -> Match:
    """One packet of a set of valid headers that isn't empty. It names no field that it can leave at zero."""
    free = relaxed(headers)
    forced, tested = Match.from_cube(free.bound()).mask, Match.from_cube(free.support()).mask
    only_routed = forced & FIELDS["nw_dst"].bits and not tested & ~_ROUTED_BITS and not ttl_matters
    if only_routed and (routed := free & _USUAL_DESTINATION):
        return Match.packet(_lowest(routed), forced)  # the same answer, for the commonest sets
    if Match.from_cube(headers.support()).mask & ~PACKET_BITS:
        headers = headers & _NOTHING_BESIDE or headers
    usual = bool(headers & _MOST_USUAL)
    for preferred in [_MOST_USUAL] if usual else _PREFERENCES:
        headers = headers & preferred or headers
    for name in ("dl_type", "nw_proto"):  # these decide what the other bits are
        headers &= _with(name, FIELDS[name].read(_lowest(headers)))
    if payload := payload_of(_lowest(headers), ALL_BITS):
        headers = _one_label(headers, payload, ttl_matters)
    tested = Match.from_cube(headers.support()).mask
    for field in fields_of(_lowest(headers), ALL_BITS):
        if tested & field.bits or (ttl_matters and field.name in _TTLS):
            for preferred in _usual_values(field, headers):
                headers = headers & preferred or headers
    header = _lowest(headers)
    # A P4 program's own fields lie in bits that the protocol doesn't name.
    named = Match.packet(header, forced & ~_INNER_BITS).mask | header & PACKET_BITS
    return Match(header, named | sum(field.bits for field in payload if header & field.bits), is_packet=True)


def _one_label(headers: _native.Set, payload: tuple[Field, ...], ttl_matters: bool) -> _native.Set:
    """Prefers one MPLS label, and nothing under it that needs naming, which ofproto/trace would refuse."""
    headers = headers & _with("mpls_bos", 1) or headers
    if bare := headers & headers_of(Match(0, sum(field.bits for field in payload))):
        return bare
    return (headers & _with("nw_ttl", _USUAL_TTL) or headers) if ttl_matters else headers


def _lowest(headers: _native.Set) -> int:
    return Match.from_cube(headers.pick()).value


def _usual_values(field: Field, headers: _native.Set) -> Iterator[_native.Set]:
    """What to prefer in one field, most important first."""
    if field.name in _TTLS:
        yield _with(field.name, _USUAL_TTL)
        yield EVERYTHING - _with(field.name, 0, 0xFE)  # which would expire at the first router
    elif field.format in ADDRESSES and field.bits & PACKET_BITS & Match.from_cube(headers.support()).mask:
        yield EVERYTHING - _with(field.name, 0, 0xFF << field.width - 8)  # 0.0.0.0/8 is no host's
        yield EVERYTHING - _with(field.name, 0, 0xFF)  # nor is a network's own address
