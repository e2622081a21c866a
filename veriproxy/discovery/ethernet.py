"""What discovery needs to know about an Ethernet frame."""

from contextlib import suppress

from veriproxy.model.fields import FIELDS
from veriproxy.model.match import Match

TAG_TYPES = frozenset({b"\x81\x00", b"\x88\xa8", b"\x91\x00"})
LLDP, BDDP = b"\x88\xcc", b"\x89\x42"
DISCOVERY_TYPES = frozenset({LLDP, BDDP})

_IPV4, _ARP, _IPV6 = 0x0800, 0x0806, 0x86DD
_NO_TYPE = 0x05FF  # OpenFlow's dl_type for a frame that has a length in its place
_TAGGED = 0x1000
# Each field's offset and size in its protocol's header.
_NETWORK = {
    _IPV4: (("nw_proto", 9, 1), ("nw_ttl", 8, 1), ("nw_src", 12, 4), ("nw_dst", 16, 4)),
    _ARP: (("arp_op", 7, 1), ("arp_sha", 8, 6), ("arp_spa", 14, 4), ("arp_tha", 18, 6), ("arp_tpa", 24, 4)),
    _IPV6: (("nw_proto", 6, 1), ("nw_ttl", 7, 1), ("ipv6_src", 8, 16), ("ipv6_dst", 24, 16)),
}
_PORTS = (("tp_src", 0, 2), ("tp_dst", 2, 2))
_ICMP = (("icmp_type", 0, 1), ("icmp_code", 1, 1))
_TRANSPORT = {_IPV4: {1: _ICMP, 6: _PORTS, 17: _PORTS}, _IPV6: {58: _ICMP, 6: _PORTS, 17: _PORTS}}


def untagged(frame: bytes) -> bytes:
    """The frame without its VLAN tags, which switches add and remove on its way."""
    at = 12
    while frame[at : at + 2] in TAG_TYPES:
        at += 4
    return frame[:12] + frame[at:]


def header_of(frame: bytes) -> Match:
    """The frame as a packet of the model: its addresses, outer tag, protocol and ports."""
    plain = untagged(frame).ljust(128, b"\0")
    kind, payload = int.from_bytes(plain[12:14]), plain[14:]
    values = {
        **_read(plain, (("dl_dst", 0, 6), ("dl_src", 6, 6))),
        **_read(payload, _NETWORK.get(kind, ())),
        "dl_type": max(kind, _NO_TYPE),
    }
    if frame[12:14] in TAG_TYPES:
        values["vlan_tci"] = int.from_bytes(frame[14:16]) | _TAGGED
    if kind != _IPV4 or not int.from_bytes(payload[6:8]) & 0x1FFF:  # a later fragment has no ports
        with suppress(KeyError):
            start = (payload[0] & 15) * 4 if kind == _IPV4 else 40
            values |= _read(payload[start:], _TRANSPORT[kind][values["nw_proto"]])
    return Match.packet(sum(value << FIELDS[name].shift for name, value in values.items()))


def _read(data: bytes, fields: tuple[tuple[str, int, int], ...]) -> dict[str, int]:
    return {name: int.from_bytes(data[at : at + size]) for name, at, size in fields}
