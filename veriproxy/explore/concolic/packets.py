"""A packet-in's data as the app sees it: symbolic bytes, and os-ken's headers with symbolic fields.

Which headers a packet has is decided only when the app asks, so an app that reads nothing but the Ethernet
header does not get a packet of each protocol.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

from os_ken.lib.packet import arp, ethernet, icmp, icmpv6, ipv4, ipv6, lldp, tcp, udp, vlan
from os_ken.lib.packet.packet_base import PacketBase

from veriproxy.explore.concolic import frames, spelling, terms
from veriproxy.explore.concolic.addresses import ip_text
from veriproxy.explore.concolic.frames import Checksum, Layout
from veriproxy.explore.concolic.numbers import integer
from veriproxy.explore.concolic.octets import Octets
from veriproxy.explore.concolic.terms import Term
from veriproxy.explore.concolic.text import text
from veriproxy.explore.concolic.trail import Trail
from veriproxy.explore.concolic.values import Symbolic

_PORTS = {"src_port": "tp_src", "dst_port": "tp_dst"}
# For each of os-ken's classes, in wire order: its attributes' fields.
_HEADERS: dict[type, dict[str, str]] = {
    ethernet.ethernet: {"dst": "eth_dst", "src": "eth_src"},
    vlan.vlan: {"pcp": "vlan_pcp", "cfi": "vlan_cfi", "vid": "vlan_vid", "ethertype": "eth_type"},
    ipv4.ipv4: {"tos": "ip_tos", "identification": "ip_id", "flags": "ip_flags", "offset": "ip_offset"}
    | {"ttl": "ip_ttl", "proto": "ip_proto", "src": "ipv4_src", "dst": "ipv4_dst"},
    ipv6.ipv6: {"traffic_class": "ip_tos", "flow_label": "ipv6_label", "nxt": "ipv6_next"}
    | {"hop_limit": "ip_ttl", "src": "ipv6_src", "dst": "ipv6_dst"},
    arp.arp: {"opcode": "arp_op", "src_mac": "arp_sha", "src_ip": "arp_spa"}
    | {"dst_mac": "arp_tha", "dst_ip": "arp_tpa"},
    lldp.lldp: {},
    tcp.tcp: _PORTS
    | {"seq": "tcp_seq", "ack": "tcp_ack", "bits": "tcp_flags"}
    | {"window_size": "tcp_window", "urgent": "tcp_urgent"},
    udp.udp: _PORTS,
    icmp.icmp: {"type": "icmp_type", "code": "icmp_code"},
    icmpv6.icmpv6: {"type_": "icmpv6_type", "code": "icmp_code"},
}
_TYPES = {ipv4.ipv4: frames.IPV4, ipv6.ipv6: frames.IPV6, arp.arp: frames.ARP, lldp.lldp: frames.LLDP}
_PROTOCOLS = {tcp.tcp: frames.TCP, udp.udp: frames.UDP, icmp.icmp: frames.ICMP, icmpv6.icmpv6: frames.ICMPV6}


class Frame(Octets):
    """A frame from `start` to its end."""

    __slots__ = ("_data", "layout", "start")

    def __init__(self, trail: Trail, layout: Layout, data: bytes, start: int = 0) -> None:
        Symbolic.__init__(self, trail, data[start:], set(layout.variables))
        self.layout, self.start, self._data = layout, start, data

    def length(self) -> Any:
        return integer(self.trail, terms.add(self.layout.length, -self.start))

    def whole(self) -> None:
        return None

    def first(self, count: int) -> Sequence[Term] | None:
        octets: list[Term] = []
        pending, bits = terms.FALSE, 0
        for field, size in self.layout.headers(self.trail.branch):
            if isinstance(field, Checksum):
                real = int.from_bytes(self._data[len(octets) : len(octets) + 2])
                field = self.trail.fixed("checksums", real, 16)
            pending, bits = terms.join([pending, field], 1 << size), bits + size
            if bits % 8 == 0:
                octets += terms.split(pending, bits // 8, 8)
                pending, bits = terms.FALSE, 0
            if len(octets) >= self.start + count:
                return octets[self.start : self.start + count]
        if self.start + count > len(self._data):
            return None
        rest = self._data[len(octets) : self.start + count]
        return [*octets, *(self.trail.fixed("the payload", octet, 8) for octet in rest)][self.start :]

    def __getitem__(self, index: Any) -> Any:
        is_tail = type(index) is slice and index.stop is None and index.step is None
        if is_tail and type(index.start) is int and 0 <= index.start < frames.SHORTEST - self.start:
            return Frame(self.trail, self.layout, self._data, self.start + index.start)
        return super().__getitem__(index)


class Unvaried(Symbolic):
    """A part of a header that is the same in every packet of the search."""

    __slots__ = ()

    def __init__(self, trail: Trail, concrete: Any, what: str) -> None:
        super().__init__(trail, concrete, {trail.fixed(what)})

    def length(self) -> int:
        return len(self.pinned("len()"))

    def __len__(self) -> int:
        return len(self.concrete)  # os-ken asks for it in `if header:`; the app's own len() is `length`


class Packet(Symbolic):
    """What `os_ken.lib.packet.packet.Packet(msg.data)` gives."""

    __slots__ = ("_headers", "_layout", "data")

    def __init__(self, frame: Frame, parsed: Any) -> None:
        super().__init__(frame.trail, parsed, set(frame.terms))
        self.data, self._layout = frame, frame.layout
        self._headers: dict[type, Any] = {}

    def get_protocol(self, protocol: Any) -> Any:
        kind = type(protocol) if isinstance(protocol, PacketBase) else protocol
        real = self.concrete.get_protocol(kind)
        if kind not in _HEADERS:
            self.trail.gap(f"the search sends no packets with a header of the class {kind.__name__}")
            return real
        if not self.trail.branch(self._has(kind), real is not None):
            return None
        if kind not in self._headers:
            self._headers[kind] = self._symbolic(copy.copy(real))
        return self._headers[kind]

    def get_protocols(self, protocol: Any) -> list[Any]:
        header = self.get_protocol(protocol)
        return [] if header is None else [header]

    @property
    def protocols(self) -> list[Any]:
        return list(self)

    def __iter__(self) -> Iterator[Any]:
        for kind in _HEADERS:
            yield from self.get_protocols(kind)
        self.trail.gap("the app goes through all headers, and the search sends only the common ones")

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and index >= 0:
            for position, header in enumerate(self):
                if position == index:
                    return header
            raise IndexError("list index out of range")
        return self.protocols[index]

    def __len__(self) -> int:
        return len(self.protocols)

    def __bool__(self) -> bool:
        return True

    def __contains__(self, protocol: Any) -> bool:
        return (
            self.get_protocol(protocol) is not None if isinstance(protocol, type) else protocol in list(self)
        )

    def _has(self, kind: type) -> Term:
        if kind in _TYPES:
            return self._layout.has_type(_TYPES[kind])
        if kind in _PROTOCOLS:
            return self._layout.has_protocol(_PROTOCOLS[kind])
        return self._layout.is_tagged if kind is vlan.vlan else terms.TRUE

    def _symbolic(self, header: Any) -> Any:
        trail, layout = self.trail, self._layout
        for attribute, name in _HEADERS[type(header)].items():
            setattr(header, attribute, self._field(name, getattr(header, attribute)))
        unvaried = {"csum": "checksums", "tlvs": "LLDP's contents", "data": "the body of an ICMP message"}
        match header:
            case ethernet.ethernet():
                header.ethertype = integer(trail, layout.outer_type)
            case ipv4.ipv4():
                header.total_length = integer(trail, terms.add(layout.transport_length, 20))
            case ipv6.ipv6():
                header.payload_length = integer(trail, layout.transport_length)
            case udp.udp():
                header.total_length = integer(trail, layout.transport_length)
            case icmp.icmp(data=icmp.echo()):
                del unvaried["data"]
                header.data = copy.copy(header.data)
                header.data.id, header.data.seq = self._field("icmp_id", 0), self._field("icmp_seq", 0)
                header.data.data = Unvaried(trail, header.data.data or b"", "the payload")
        for attribute, what in unvaried.items():
            if (real := getattr(header, attribute, None)) is not None:
                setattr(header, attribute, Unvaried(trail, real, what))
        return header

    def _field(self, name: str, real: Any) -> Any:
        term = self._layout.fields[name]
        if not term.inputs:
            return real
        if isinstance(real, int):
            return integer(self.trail, term)
        if term.high == frames.BROADCAST:
            return text(self.trail, spelling.mac_address(term))
        return ip_text(self.trail, term, 4 if term.high < 1 << 32 else 6)
