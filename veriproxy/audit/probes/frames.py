"""The frame that has a given header. Its transport checksum is wrong, so that no host takes it in."""

import struct

from veriproxy.model.fields import FIELDS, VLAN_PRESENT

IPV4, ARP, RARP, IPV6, MPLS = 0x0800, 0x0806, 0x8035, 0x86DD, (0x8847, 0x8848)
ICMP, TCP, UDP, ICMPV6, SCTP = 1, 6, 17, 58, 132
_FRAGMENT = 44
_SOLICIT, _ADVERT = 135, 136
_SHORTEST = 60
_FRAGMENT_WORDS = (0, 0x2000, 0, 1), (0, 1, 0, 8)  # in IPv4 and in IPv6, for each value of nw_frag


def frame_of(header: int) -> bytes:
    """What no frame can have is left out, so read the result back."""
    frame = _bytes(header, "dl_dst") + _bytes(header, "dl_src")
    for name in ("vlan_tci", "vlan_tci1"):
        if (tci := _read(header, name)) & VLAN_PRESENT:
            frame += struct.pack("!HH", 0x8100, tci ^ VLAN_PRESENT)
    kind = _read(header, "dl_type")
    frame += kind.to_bytes(2)
    if kind == IPV4:
        frame += _ipv4(header)
    elif kind == IPV6:
        frame += _ipv6(header)
    elif kind in (ARP, RARP):
        frame += b"\0\1\x08\0\6\4\0" + b"".join(
            _bytes(header, name) for name in ("nw_proto", "arp_sha", "arp_spa", "arp_tha", "arp_tpa")
        )
    elif kind in MPLS:
        entry = header >> FIELDS["mpls_ttl"].shift & 0xFFFFFFFF  # its fields lie as on the wire
        frame += entry.to_bytes(4) + (b"" if entry & 0x100 else b"\0\0\1\x40")
    return frame.ljust(_SHORTEST, b"\0")


def _read(header: int, name: str) -> int:
    return FIELDS[name].read(header)


def _bytes(header: int, name: str) -> bytes:
    return _read(header, name).to_bytes(FIELDS[name].width // 8)


def _checksum(data: bytes) -> int:
    return 0xFFFF - (int.from_bytes(data) % 0xFFFF or 0xFFFF)


def _ipv4(header: int) -> bytes:
    addresses = _bytes(header, "nw_src") + _bytes(header, "nw_dst")
    payload = _transport(header, addresses, ICMP)
    start = struct.pack(
        "!BBHHHBB",
        *(0x45, _read(header, "nw_tos"), 20 + len(payload), 0),
        *(_FRAGMENT_WORDS[0][_read(header, "nw_frag")], _read(header, "nw_ttl"), _read(header, "nw_proto")),
    )
    return start + _checksum(start + addresses).to_bytes(2) + addresses + payload


def _ipv6(header: int) -> bytes:
    addresses, protocol = _bytes(header, "ipv6_src") + _bytes(header, "ipv6_dst"), _read(header, "nw_proto")
    payload = _transport(header, addresses, ICMPV6)
    if fragment := _FRAGMENT_WORDS[1][_read(header, "nw_frag")]:
        payload, protocol = struct.pack("!BxH4x", protocol, fragment) + payload, _FRAGMENT
    first = 6 << 28 | _read(header, "nw_tos") << 20 | _read(header, "ipv6_label")
    return struct.pack("!IHBB", first, len(payload), protocol, _read(header, "nw_ttl")) + addresses + payload


def _transport(header: int, addresses: bytes, icmp: int) -> bytes:
    protocol, ports = _read(header, "nw_proto"), _bytes(header, "tp_src") + _bytes(header, "tp_dst")
    if protocol == TCP:
        segment, at = ports + struct.pack("!8xH6x", 0x5000 | _read(header, "tcp_flags")), 16
    elif protocol == UDP:
        segment, at = ports + b"\0\x08\0\0", 6
    elif protocol == icmp:
        segment, at = ports[1::2] + bytes(6) + (_neighbour(header) if icmp == ICMPV6 else b""), 2
    else:
        return ports * (protocol == SCTP) + bytes(20)  # SCTP drops a packet whose verification tag is 0
    pseudo = b"" if protocol == ICMP else addresses + struct.pack("!HH", protocol, len(segment))
    wrong = _checksum(pseudo + segment) % 0xFFFE + 1  # not 0, which for UDP is no checksum
    return segment[:at] + wrong.to_bytes(2) + segment[at + 2 :]


def _neighbour(header: int) -> bytes:
    kind = _read(header, "icmpv6_type")
    if kind not in (_SOLICIT, _ADVERT):
        return b""
    option, name = (b"\1\1", "nd_sll") if kind == _SOLICIT else (b"\2\1", "nd_tll")
    return _bytes(header, "nd_target") + option + _bytes(header, name)
