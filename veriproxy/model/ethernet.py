"""An Ethernet frame as a header of the model, read as Open vSwitch reads it."""

import struct

from veriproxy.model.fields import ALL_BITS, FIELDS, PACKET_BITS, VLAN_PRESENT
from veriproxy.model.match import Match

_IPV4, _ARP, _RARP, _IPV6, _MPLS = 0x0800, 0x0806, 0x8035, 0x86DD, (0x8847, 0x8848)
_TAG_TYPES = (0x8100, 0x88A8)
_NO_TYPE = 0x05FF  # OpenFlow's dl_type for a frame that has a length in its place
_SNAP = b"\xaa\xaa\x03\0\0\0"
_ICMP, _TCP, _UDP, _ICMPV6, _SCTP = 1, 6, 17, 58, 132
_FRAGMENT, _AUTHENTICATION, _OPTIONS = 44, 51, (0, 43, 60)  # IPv6's extension headers
_SOLICIT, _ADVERT = 135, 136
_ANY_FRAGMENT, _LATER_FRAGMENT = 1, 2
_TOS = FIELDS["nw_tos"].shift


def _bits(*names: str) -> int:
    return sum({FIELDS[name].bits for name in names})


# What is not yet known, on reaching each layer.
_PAST_TAGS = PACKET_BITS & ~_bits("dl_dst", "dl_src", "vlan_tci")
_NETWORK = _PAST_TAGS & ~_bits("dl_type", "vlan_tci1")
_NEIGHBOUR = _bits("nd_target", "nd_sll", "nd_tll")
_TRANSPORT = _bits("tp_src", "tp_dst", "tcp_flags")

_short = struct.Struct("!H").unpack_from
_two_shorts = struct.Struct("!HH").unpack_from
_ipv4 = struct.Struct("!BB4xHBB2xII").unpack_from
_SHIFT = {name: field.shift for name, field in FIELDS.items()}


def header_of(frame: bytes, vlan_limit: int = 1) -> Match:
    """All the header's bits, less those that the frame doesn't show because it is cut short or malformed.

    Fields that it doesn't have are zero. Past `vlan_limit` tags, dl_type is the next tag's, as for a switch.
    """
    value, unknown = read_header(frame, vlan_limit)
    return Match(value, ALL_BITS ^ unknown)


def read_header(frame: bytes, vlan_limit: int = 1) -> tuple[int, int]:
    """The same as two numbers: the header, and the bits that are unknown."""
    if len(frame) < 14:
        return 0, PACKET_BITS
    value = int.from_bytes(frame[:12]) << _SHIFT["dl_src"]
    (kind,), at = _short(frame, 12), 14
    for name in ("vlan_tci", "vlan_tci1")[:vlan_limit]:
        if kind not in _TAG_TYPES:
            break
        if len(frame) < at + 4:
            return value, _PAST_TAGS | FIELDS[name].bits
        (tci, kind), at = _two_shorts(frame, at), at + 4
        value |= (tci | VLAN_PRESENT) << _SHIFT[name]
    if kind <= _NO_TYPE:
        if len(frame) < at + 8:
            return value, _PAST_TAGS
        snap = frame[at : at + 6] == _SNAP
        kind, at = max(_short(frame, at + 6)[0] * snap, _NO_TYPE), at + 8
    inner, unknown = _network(frame, at, kind)
    return value | kind << _SHIFT["dl_type"] | inner, unknown


def _network(frame: bytes, at: int, kind: int) -> tuple[int, int]:
    if kind == _IPV4:
        if len(frame) < at + 20 or frame[at] & 15 < 5:
            return 0, _NETWORK
        first, tos, fragment, ttl, protocol, source, target = _ipv4(frame, at)
        value = (
            tos << _TOS | ttl << _SHIFT["nw_ttl"] | source << _SHIFT["nw_src"] | target << _SHIFT["nw_dst"]
        )
        state = _ANY_FRAGMENT * bool(fragment & 0x3FFF) | _LATER_FRAGMENT * bool(fragment & 0x1FFF)
        return _transport(frame, at + (first & 15) * 4, protocol, _ICMP, state, value)
    if kind == _IPV6:
        return _ipv6(frame, at)
    if kind in (_ARP, _RARP):
        if len(frame) < at + 28:
            return 0, _NETWORK
        if frame[at : at + 6] != b"\0\1\x08\0\6\4":
            return 0, 0
        places = (("arp_sha", 8, 14), ("arp_spa", 14, 18), ("arp_tha", 18, 24), ("arp_tpa", 24, 28))
        value = sum(
            int.from_bytes(frame[at + start : at + end]) << _SHIFT[name] for name, start, end in places
        )
        return value | (0 if frame[at + 6] else frame[at + 7]) << _SHIFT["arp_op"], 0
    value = 0
    for name in ("mpls_ttl", "mpls_lse1", "mpls_lse2") if kind in _MPLS else ():
        if len(frame) < at + 4:
            return value, _bits("mpls_lse1", "mpls_lse2") if value else _NETWORK
        value |= int.from_bytes(frame[at : at + 4]) << _SHIFT[name]  # an entry's fields lie as on the wire
        if frame[at + 2] & 1:
            break
        at += 4
    return value, 0


def _ipv6(frame: bytes, at: int) -> tuple[int, int]:
    if len(frame) < at + 40:
        return 0, _NETWORK
    first, protocol, state = int.from_bytes(frame[at : at + 4]), frame[at + 6], 0
    value = (first >> 20 & 0xFF) << _TOS | (first & 0xFFFFF) << _SHIFT["ipv6_label"]
    value |= frame[at + 7] << _SHIFT["nw_ttl"] | int.from_bytes(frame[at + 8 : at + 24]) << _SHIFT["ipv6_src"]
    value |= int.from_bytes(frame[at + 24 : at + 40]) << _SHIFT["ipv6_dst"]
    at += 40
    while protocol in (*_OPTIONS, _FRAGMENT, _AUTHENTICATION) and not state & _LATER_FRAGMENT:
        if len(frame) < at + 8:
            return value, _bits("nw_proto", "nw_frag") | _TRANSPORT | _NEIGHBOUR
        if protocol == _FRAGMENT:
            (offset,) = _short(frame, at + 2)
            state |= _ANY_FRAGMENT * bool(offset) | _LATER_FRAGMENT * bool(offset & 0xFFF8)
            protocol, at = _FRAGMENT if state & _LATER_FRAGMENT else frame[at], at + 8
        else:
            size = (frame[at + 1] + 2) * 4 if protocol == _AUTHENTICATION else (frame[at + 1] + 1) * 8
            protocol, at = frame[at], at + size
    return _transport(frame, at, protocol, _ICMPV6, state, value)


def _transport(frame: bytes, at: int, protocol: int, icmp: int, fragment: int, value: int) -> tuple[int, int]:
    value |= protocol << _SHIFT["nw_proto"] | fragment << _SHIFT["nw_frag"]
    if fragment & _LATER_FRAGMENT or protocol not in (_TCP, _UDP, _SCTP, icmp):
        return value, 0
    if fragment or len(frame) < at + 4:  # whether a first fragment's ports count is the switch's setting
        return value, _TRANSPORT | _NEIGHBOUR * (protocol == _ICMPV6)
    if protocol == icmp:
        value |= frame[at] << _SHIFT["icmp_type"] | frame[at + 1] << _SHIFT["icmp_code"]
        discovery = icmp == _ICMPV6 and frame[at] in (_SOLICIT, _ADVERT) and not frame[at + 1]
        return _neighbour(frame, at, value) if discovery else (value, 0)
    value |= int.from_bytes(frame[at : at + 4]) << _SHIFT["tp_dst"]
    if protocol != _TCP:
        return value, 0
    if len(frame) < at + 14:
        return value, _bits("tcp_flags")
    return value | (_short(frame, at + 12)[0] & 0xFFF) << _SHIFT["tcp_flags"], 0


def _neighbour(frame: bytes, at: int, value: int) -> tuple[int, int]:
    if len(frame) < at + 24:
        return value, _NEIGHBOUR
    value |= int.from_bytes(frame[at + 8 : at + 24]) << _SHIFT["nd_target"]
    name = {b"\1\1": "nd_sll", b"\2\1": "nd_tll"}.get(frame[at + 24 : at + 26])
    if name is None or len(frame) < at + 32:
        return value, _bits("nd_sll", "nd_tll")
    return value | int.from_bytes(frame[at + 26 : at + 32]) << _SHIFT[name], 0
