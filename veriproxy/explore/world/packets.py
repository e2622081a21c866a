"""A packet in the explored network: a frame, with who sent it and where this copy has been."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Address
from typing import NamedTuple

from veriproxy.model.ethernet import read_header
from veriproxy.model.fields import FIELDS
from veriproxy.model.match import Match

CONTROLLER = "controller"
MOST_HOPS = 64  # a copy that gets this far is circling with a header that never repeats

_TTLS = FIELDS["nw_ttl"].bits | FIELDS["mpls_ttl"].bits
_IPV4, _ARP, _TCP, _UDP = 0x0800, 0x0806, 6, 17


class Hop(NamedTuple):
    """A copy's arrival at a switch."""

    switch: str
    port: int
    header: int  # without its TTL

    def __str__(self) -> str:
        return f"{self.switch}:{self.port}"


class Flow(NamedTuple):
    """What the packets of one conversation have in common, in one direction. Missing fields are zero."""

    dl_src: int
    dl_dst: int
    dl_type: int
    nw_src: int
    nw_dst: int
    nw_proto: int
    tp_src: int
    tp_dst: int


@dataclass(frozen=True, slots=True)
class Packet:
    """One copy. All copies of a packet have its `id`, whatever rewrites them, also through the controller."""

    id: str
    sender: str  # a host, or "controller"
    to: str | None  # the host that it was addressed to, if it is for exactly one
    kind: str
    original: bytes  # the frame as it was sent
    frame: bytes
    hops: tuple[Hop, ...] = ()

    @property
    def header(self) -> Match:
        """As it is now."""
        return Match.packet(header_bits(self.frame))

    def get(self, field: str) -> int:
        """A field of the header as it is now, by its name in ovs-ofctl."""
        return FIELDS[field].read(header_bits(self.frame))

    @property
    def flow(self) -> Flow:
        """As it was sent."""
        return _flow(self.original)

    @property
    def reverse_flow(self) -> Flow:
        """The flow of an answer."""
        mac, peer_mac, kind, ip, peer_ip, protocol, port, peer_port = self.flow
        return Flow(peer_mac, mac, kind, peer_ip, ip, protocol, peer_port, port)

    def with_frame(self, frame: bytes) -> Packet:
        if frame == self.frame:
            return self
        return Packet(self.id, self.sender, self.to, self.kind, self.original, frame, self.hops)

    def arriving(self, switch: str, port: int) -> tuple[Packet, bool]:
        """The copy with one more hop, and whether it has come round."""
        hop = Hop(switch, port, header_bits(self.frame) & ~_TTLS)
        copy = Packet(self.id, self.sender, self.to, self.kind, self.original, self.frame, (*self.hops, hop))
        return copy, hop in self.hops or len(self.hops) >= MOST_HOPS

    def __str__(self) -> str:
        if self.kind == "packet":
            return f"packet {self.id} ({self.header})"
        if self.kind == "arp request":
            return f"arp request {self.id} for {IPv4Address(self.get('arp_tpa'))}"
        return f"{self.kind} {self.id}"


@lru_cache(maxsize=1 << 14)
def header_bits(frame: bytes) -> int:
    """The frame's header in the model, with both VLAN tags."""
    return read_header(frame, 2)[0]


@lru_cache(maxsize=1 << 12)
def _flow(frame: bytes) -> Flow:
    header = header_bits(frame)
    flow = Flow(*(FIELDS[name].read(header) for name in Flow._fields))
    if flow.dl_type == _ARP:
        return flow._replace(nw_proto=0)  # the opcode
    return flow if flow.nw_proto in (_TCP, _UDP) else flow._replace(tp_src=0, tp_dst=0)
