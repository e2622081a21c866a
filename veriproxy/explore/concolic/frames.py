"""The packets that a host may send: their variables, and how those are laid out in a frame."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from os_ken.lib.packet.packet_utils import checksum

from veriproxy.explore.concolic.terms import (
    Evaluator,
    Operand,
    Term,
    Values,
    add,
    choose,
    equal,
    less,
    negate,
    one_of,
    term,
    variable,
)

IPV4, ARP, IPV6, LLDP, VLAN = 0x0800, 0x0806, 0x86DD, 0x88CC, 0x8100
ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58
BROADCAST = (1 << 48) - 1
MAX_PAYLOAD = 1440
SHORTEST = 60
_LLDP_BODY = bytes.fromhex("0207 04 020000000001  0402 07 31  0602 0078  0000")  # chassis, port, TTL, end

# Each field's bits and usual value. The earlier ones keep their usual values the longest.
_FIELDS = {
    "vlan": (1, 0),
    "payload_length": (11, 0),
    "eth_type": (16, IPV4),
    "ip_proto": (8, ICMP),
    "ipv6_next": (8, ICMPV6),
    **dict.fromkeys(["ipv4_src", "arp_spa", "ipv4_dst", "arp_tpa"], (32, 0)),
    **dict.fromkeys(["ipv6_src", "ipv6_dst"], (128, 0)),
    **dict.fromkeys(["eth_src", "arp_sha", "eth_dst", "arp_tha"], (48, 0)),
    "vlan_pcp": (3, 0),
    "vlan_cfi": (1, 0),
    "vlan_vid": (12, 1),
    "arp_op": (16, 1),
    "ip_tos": (8, 0),
    "ip_id": (16, 0),
    "ip_flags": (3, 0),
    "ip_offset": (13, 0),
    "ip_ttl": (8, 64),
    "ipv6_label": (20, 0),
    "icmp_type": (8, 8),
    "icmpv6_type": (8, 128),
    "icmp_code": (8, 0),
    "icmp_id": (16, 1),
    "icmp_seq": (16, 1),
    "tp_src": (16, 49152),
    "tp_dst": (16, 80),
    "tcp_seq": (32, 0),
    "tcp_ack": (32, 0),
    "tcp_flags": (6, 0x02),
    "tcp_window": (16, 65535),
    "tcp_urgent": (16, 0),
}
SOURCES = ("eth_src", "arp_sha", "ipv4_src", "arp_spa", "ipv6_src")
SECOND_BEST = {
    "eth_type": (ARP, IPV6, 0x88B5),  # the last of each is reserved for experiments
    "ip_proto": (TCP, UDP, 253),
    "ipv6_next": (TCP, UDP, 253),
    "tcp_flags": (0x10,),
    "arp_op": (2,),
}


class Checksum(Enum):
    IP = auto()
    TRANSPORT = auto()


Field = tuple[Operand | Checksum, int]  # a value and its bits


@dataclass(frozen=True, slots=True)
class Station:
    """A sender's or a receiver's addresses."""

    mac: int
    ipv4: int
    ipv6: int


def usual_packet(sender: Station, receiver: Station) -> dict[str, int]:
    """A ping."""
    return {name: usual for name, (_, usual) in _FIELDS.items()} | {
        **dict.fromkeys(["eth_src", "arp_sha"], sender.mac),
        **dict.fromkeys(["ipv4_src", "arp_spa"], sender.ipv4),
        **dict.fromkeys(["ipv4_dst", "arp_tpa"], receiver.ipv4),
        "ipv6_src": sender.ipv6,
        "ipv6_dst": receiver.ipv6,
        "eth_dst": receiver.mac,
    }


class Layout:
    """A packet's fields as terms. Those in `constants` are not varied."""

    def __init__(self, constants: Values) -> None:
        self.fields: Mapping[str, Term] = {
            name: term(constants[name]) if name in constants else variable(name, bits)
            for name, (bits, _) in _FIELDS.items()
        }
        self._frames: dict[tuple[int, ...], bytes] = {}
        f = self.fields
        self.variables = tuple(field for field in f.values() if field.inputs)
        self.is_tagged = equal(f["vlan"], 1)
        self.outer_type = choose(self.is_tagged, VLAN, f["eth_type"])
        ipv4, ipv6 = self.has_type(IPV4), self.has_type(IPV6)
        self._protocol = choose(ipv4, f["ip_proto"], choose(ipv6, f["ipv6_next"], -1))
        # Some ICMPv6 messages have a longer body, and would take a payload for options.
        kind = f["icmpv6_type"]
        body = choose(one_of(kind, (130, 131, 132, 135, 136)), 16, choose(equal(kind, 134), 8, 0))
        self._payload = choose(self.has_protocol(ICMPV6), body, f["payload_length"])
        header = choose(self.has_protocol(TCP), 20, choose(one_of(self._protocol, (ICMP, UDP, ICMPV6)), 8, 0))
        self.transport_length = add(header, self._payload)
        others = choose(self.has_type(ARP), 28, choose(self.has_type(LLDP), len(_LLDP_BODY), 0))
        network = choose(ipv4, 20, choose(ipv6, 40, others))
        length = add(add(choose(self.is_tagged, 18, 14), network), self.transport_length)
        self.length = choose(less(length, SHORTEST), SHORTEST, length)
        self.limits = (
            negate(self.has_type(VLAN)),
            negate(one_of(f["ipv6_next"], (0, 43, 44, 51, 60))),  # extension headers
            less(f["payload_length"], MAX_PAYLOAD + 1),
        )

    def has_type(self, eth_type: int) -> Term:
        return equal(self.fields["eth_type"], eth_type)

    def has_protocol(self, protocol: int) -> Term:
        return equal(self._protocol, protocol)

    def headers(self, holds: Callable[[Term], object]) -> Iterator[Field]:
        """The fields in wire order. It asks about the packet's kind as late as it can."""
        yield from self._named("eth_dst", "eth_src")
        yield self.outer_type, 16
        if holds(self.is_tagged):
            yield from self._named("vlan_pcp", "vlan_cfi", "vlan_vid", "eth_type")
        if holds(self.has_type(IPV4)):
            yield from [(0x45, 8), *self._named("ip_tos"), (add(self.transport_length, 20), 16)]
            yield from self._named("ip_id", "ip_flags", "ip_offset", "ip_ttl", "ip_proto")
            yield from [(Checksum.IP, 16), *self._named("ipv4_src", "ipv4_dst")]
        elif holds(self.has_type(IPV6)):
            yield from [(6, 4), *self._named("ip_tos", "ipv6_label"), (self.transport_length, 16)]
            yield from self._named("ipv6_next", "ip_ttl", "ipv6_src", "ipv6_dst")
        elif holds(self.has_type(ARP)):
            yield 0x0001_0800_06_04, 48
            yield from self._named("arp_op", "arp_sha", "arp_spa", "arp_tha", "arp_tpa")
        elif holds(self.has_type(LLDP)):
            yield int.from_bytes(_LLDP_BODY), 8 * len(_LLDP_BODY)
        check = (Checksum.TRANSPORT, 16)
        if holds(self.has_protocol(TCP)):
            yield from [*self._named("tp_src", "tp_dst", "tcp_seq", "tcp_ack"), (5 << 6, 10)]
            yield from [*self._named("tcp_flags", "tcp_window"), check, *self._named("tcp_urgent")]
        elif holds(self.has_protocol(UDP)):
            yield from [*self._named("tp_src", "tp_dst"), (self.transport_length, 16), check]
        elif holds(self.has_protocol(ICMP)):
            yield from [*self._named("icmp_type", "icmp_code"), check, *self._named("icmp_id", "icmp_seq")]
        elif holds(self.has_protocol(ICMPV6)):
            yield from [*self._named("icmpv6_type", "icmp_code"), check, (0, 32)]

    def frame(self, values: Values) -> bytes:
        key = tuple(values[variable.name] for variable in self.variables)
        if key not in self._frames:
            self._frames[key] = self._build(values)
        return self._frames[key]

    def _build(self, values: Values) -> bytes:
        value_of = Evaluator(values)
        number = bits = 0
        checks = {}
        for field, size in self.headers(value_of):
            if isinstance(field, Checksum):
                checks[field], field = bits // 8, 0
            number, bits = number << size | value_of(term(field)), bits + size
        frame = bytearray(number.to_bytes(bits // 8) + bytes(value_of(self._payload)))
        if at := checks.get(Checksum.IP):
            frame[at : at + 2] = checksum(frame[at - 10 : at + 10]).to_bytes(2)
        if at := checks.get(Checksum.TRANSPORT):
            length, protocol = value_of(self.transport_length), value_of(self._protocol)
            start = len(frame) - length
            addresses = frame[start - (8 if Checksum.IP in checks else 32) : start]
            pseudo = b"" if protocol == ICMP else addresses + protocol.to_bytes(2) + length.to_bytes(2)
            frame[at : at + 2] = (checksum(pseudo + frame[start:]) or 0xFFFF).to_bytes(2)
        return bytes(frame.ljust(SHORTEST, b"\0"))

    def _named(self, *names: str) -> Sequence[Field]:
        return [(self.fields[name], _FIELDS[name][0]) for name in names]
