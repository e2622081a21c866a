"""Builds the frames that hosts send, and writes a rewritten header back into a frame."""

import struct
from functools import lru_cache

from veriproxy.model.fields import FIELDS, VLAN_PRESENT

BROADCAST = (1 << 48) - 1
IPV4, ARP, IPV6, MPLS = 0x0800, 0x0806, 0x86DD, (0x8847, 0x8848)
ICMP, TCP, UDP, ICMPV6, SCTP = 1, 6, 17, 58, 132
SYN, RST, PSH, ACK = 2, 4, 8, 16
ECHO_REPLY, ECHO_REQUEST = 0, 8
ARP_REQUEST, ARP_REPLY = 1, 2

_TAGS = (0x8100, 0x88A8)
_SHORTEST = 60
_CHECKSUM_AT = {ICMP: 2, TCP: 16, UDP: 6, ICMPV6: 2}
# Each field's offset and size in its protocol's header.
_ARP_FIELDS = {
    "arp_op": (7, 1),
    "arp_sha": (8, 6),
    "arp_spa": (14, 4),
    "arp_tha": (18, 6),
    "arp_tpa": (24, 4),
}
_IPV4_FIELDS = {"nw_tos": (1, 1), "nw_ttl": (8, 1), "nw_src": (12, 4), "nw_dst": (16, 4)}
_IPV6_FIELDS = {"nw_ttl": (7, 1), "ipv6_src": (8, 16), "ipv6_dst": (24, 16)}
_PORT_FIELDS = {"tp_src": (0, 2), "tp_dst": (2, 2)}
_ICMP_FIELDS = {"icmp_type": (0, 1), "icmp_code": (1, 1)}


def ethernet(source: int, target: int, vlan: int | None, kind: int, payload: bytes) -> bytes:
    tag = b"" if vlan is None else struct.pack("!HH", _TAGS[0], vlan)
    return (target.to_bytes(6) + source.to_bytes(6) + tag + kind.to_bytes(2) + payload).ljust(
        _SHORTEST, b"\0"
    )


def arp(operation: int, mac: int, ip: int, target_mac: int, target_ip: int) -> bytes:
    addresses = mac.to_bytes(6) + ip.to_bytes(4) + target_mac.to_bytes(6) + target_ip.to_bytes(4)
    return struct.pack("!HHBBH", 1, IPV4, 6, 4, operation) + addresses


def ipv4(source: int, target: int, protocol: int, number: int, segment: bytes) -> bytes:
    """`number` is its identification. The checksums are filled in."""
    start = struct.pack("!BxHHHBB2xII", 0x45, 20 + len(segment), number, 0x4000, 64, protocol, source, target)
    packet = bytearray(start + segment)
    _seal_ipv4(packet)
    return bytes(packet)


def echo(kind: int, identifier: int, sequence: int) -> bytes:
    return struct.pack("!B3xHH", kind, identifier, sequence) + bytes(range(18))


def tcp(source: int, target: int, flags: int, sequence: int, acknowledged: int, data: bytes = b"") -> bytes:
    return struct.pack("!HHIIBBH4x", source, target, sequence, acknowledged, 0x50, flags, 0xFFFF) + data


def network_start(frame: bytes) -> int:
    """The offset of what follows the Ethernet header, its tags and its labels."""
    at = 12
    while int.from_bytes(frame[at : at + 2]) in _TAGS:
        at += 4
    more = int.from_bytes(frame[at : at + 2]) in MPLS
    at += 2
    while more and at + 4 <= len(frame):
        more, at = not frame[at + 2] & 1, at + 4
    return at


def segment_of(frame: bytes) -> bytes:
    """The payload of an IPv4 frame."""
    packet = frame[network_start(frame) :]
    return packet[(packet[0] & 15) * 4 : int.from_bytes(packet[2:4])] if len(packet) >= 20 else b""


def fingerprint(frame: bytes) -> bytes | None:
    """What tells an IPv4 packet from others, whatever its addresses, ports and tags have become."""
    packet = frame[network_start(frame) :]
    if len(packet) < 28 or packet[0] >> 4 != 4:
        return None
    segment = segment_of(frame)
    if packet[9] == ICMP:
        return packet[4:6] + segment[:2] + segment[4:]
    return packet[4:6] + packet[9:10] + (segment[4:16] if packet[9] == TCP else segment[8:])


@lru_cache(maxsize=1 << 12)
def rewritten(frame: bytes, header: int, known: int) -> bytes:
    """The frame with a new header. Bits that aren't `known` stay as they are."""

    def read(name: str) -> int:
        return FIELDS[name].read(header)

    result = read("dl_dst").to_bytes(6) + read("dl_src").to_bytes(6)
    for name in ("vlan_tci", "vlan_tci1", "vlan_tci2", "vlan_tci3"):
        if read(name) & VLAN_PRESENT:
            result += struct.pack("!HH", _TAGS[0], read(name) ^ VLAN_PRESENT)
    start, kind = network_start(frame), read("dl_type")
    old_kind = frame[start - 2 : start]
    result += old_kind if int.from_bytes(old_kind) < 0x600 and kind < 0x600 else kind.to_bytes(2)
    for name in ("mpls_ttl", "mpls_lse1", "mpls_lse2") if kind in MPLS else ():
        entry = header >> FIELDS[name].shift & 0xFFFFFFFF  # an entry's fields lie as on the wire
        result += entry.to_bytes(4)
        if entry & 0x100:
            break
    packet = bytearray(frame[start:])

    def write(fields: dict[str, tuple[int, int]], base: int = 0) -> None:
        for name, (offset, size) in fields.items():
            if FIELDS[name].bits & ~known == 0 and base + offset + size <= len(packet):
                packet[base + offset : base + offset + size] = read(name).to_bytes(size)

    def write_transport(protocol: int, base: int) -> None:
        if not read("nw_frag") and protocol in (TCP, UDP, SCTP, ICMP, ICMPV6):
            write(_ICMP_FIELDS if protocol in (ICMP, ICMPV6) else _PORT_FIELDS, base)

    if kind == ARP:
        write(_ARP_FIELDS)
    elif kind == IPV4 and len(packet) >= 20 and read("nw_proto") == packet[9]:
        write(_IPV4_FIELDS)
        write_transport(packet[9], (packet[0] & 15) * 4)
        _seal_ipv4(packet)
    elif kind == IPV6 and len(packet) >= 40 and read("nw_proto") == packet[6]:
        packet[:4] = (6 << 28 | read("nw_tos") << 20 | read("ipv6_label")).to_bytes(4)
        write(_IPV6_FIELDS)
        write_transport(packet[6], 40)
        _seal_segment(packet, 40, 40 + int.from_bytes(packet[4:6]), packet[6], bytes(packet[8:40]))
    return result + packet


def _checksum(data: bytes | bytearray) -> bytes:
    total = int.from_bytes(data + bytes(len(data) % 2))
    return (0xFFFF - (total % 0xFFFF or 0xFFFF)).to_bytes(2)


def _seal_ipv4(packet: bytearray) -> None:
    size = (packet[0] & 15) * 4
    packet[10:12] = b"\0\0"
    packet[10:12] = _checksum(packet[:size])
    if not int.from_bytes(packet[6:8]) & 0x3FFF:
        _seal_segment(packet, size, int.from_bytes(packet[2:4]), packet[9], bytes(packet[12:20]))


def _seal_segment(packet: bytearray, start: int, end: int, protocol: int, addresses: bytes) -> None:
    at = start + _CHECKSUM_AT.get(protocol, end)
    if at + 2 <= end <= len(packet):
        packet[at : at + 2] = b"\0\0"
        pseudo = b"" if protocol == ICMP else addresses + struct.pack("!HH", protocol, end - start)
        packet[at : at + 2] = _checksum(pseudo + packet[start:end])
