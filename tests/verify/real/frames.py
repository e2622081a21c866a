"""A concrete Ethernet frame: its bytes for Open vSwitch, and its header for the model."""

from __future__ import annotations

import struct
from dataclasses import dataclass, replace

from veriproxy.model.fields import FIELDS, HEADER_BITS
from veriproxy.model.match import Match

IPV4, IPV6, ARP, RARP, MPLS, MPLS_MULTICAST = 0x0800, 0x86DD, 0x0806, 0x8035, 0x8847, 0x8848
ICMP, TCP, UDP, ICMPV6, SCTP = 1, 6, 17, 58, 132
SOLICIT, ADVERT = 135, 136
FRAGMENT, LATER = 1, 2
TAGGED = 0x1000
TAG_FIELDS = ("vlan_tci", "vlan_tci1", "vlan_tci2", "vlan_tci3")
LABEL_FIELDS = {"mpls_label": (12, 20), "mpls_tc": (9, 3), "mpls_bos": (8, 1), "mpls_ttl": (0, 8)}


def place(name: str, value: int = -1) -> int:
    """A field's value, by default all ones, at its place in a header."""
    field = FIELDS[name]
    return (value & (1 << field.width) - 1) << HEADER_BITS - field.offset - field.width


def read(header: int, name: str) -> int:
    field = FIELDS[name]
    return header >> HEADER_BITS - field.offset - field.width & (1 << field.width) - 1


def label_entry(**fields: int) -> int:
    return sum(fields[name] << shift for name, (shift, _) in LABEL_FIELDS.items())


@dataclass(frozen=True)
class Frame:
    """What lies under MPLS labels is always IPv4."""

    fields: int = 0  # a header, without tags and labels
    tags: tuple[int, ...] = ()  # outermost first, with the present bit
    labels: tuple[int, ...] = ()

    def __getitem__(self, name: str) -> int:
        return read(self.fields, name)

    def set(self, name: str, value: int, mask: int = -1) -> Frame:
        return replace(self, fields=self.fields & ~place(name, mask) | place(name, value & mask))

    @property
    def header(self) -> int:
        header = self.fields | sum(map(place, TAG_FIELDS, self.tags))
        if self.labels:
            header |= sum(place(name, self.labels[0] >> shift) for name, (shift, _) in LABEL_FIELDS.items())
        return header | sum(map(place, ("mpls_lse1", "mpls_lse2"), self.labels[1:]))

    @property
    def match(self) -> Match:
        """The frame for `Verifier.trace`, with what lies under its labels too."""
        return Match(self.header, Match.packet(self.header).mask | self.header)

    def __bytes__(self) -> bytes:
        """Checksums are zero: a switch doesn't read them."""
        ethernet = self._raw("dl_dst") + self._raw("dl_src")
        ethernet += b"".join(struct.pack("!HH", 0x8100, tag & ~TAGGED) for tag in self.tags)
        ethernet += self._raw("dl_type") + b"".join(label.to_bytes(4) for label in self.labels)
        kind = IPV4 if self.labels else self["dl_type"]
        payload = {IPV4: self._ipv4, IPV6: self._ipv6, ARP: self._arp, RARP: self._arp}.get(kind)
        return ethernet + (payload() if payload else bytes(46))

    def _raw(self, name: str) -> bytes:
        return self[name].to_bytes(FIELDS[name].width // 8)

    def _fragment(self, first: int, later: int) -> int:
        return later if self["nw_frag"] & LATER else first if self["nw_frag"] else 0

    def _arp(self) -> bytes:
        addresses = b"".join(map(self._raw, ("arp_sha", "arp_spa", "arp_tha", "arp_tpa")))
        return struct.pack("!HHBBH", 1, IPV4, 6, 4, self["arp_op"]) + addresses

    def _ipv4(self) -> bytes:
        body = self._transport()
        head = (0x45, self["nw_tos"], 20 + len(body), 0, self._fragment(0x2000, 100), self["nw_ttl"])
        addresses = self._raw("nw_src") + self._raw("nw_dst")
        return struct.pack("!BBHHHBBH", *head, self["nw_proto"], 0) + addresses + body

    def _ipv6(self) -> bytes:
        body, following = self._transport(), self["nw_proto"]
        if self["nw_frag"]:
            body, following = struct.pack("!BxH4x", following, self._fragment(1, 800)) + body, 44
        first_word = 6 << 28 | self["nw_tos"] << 20 | self["ipv6_label"]
        head = struct.pack("!IHBB", first_word, len(body), following, self["nw_ttl"])
        return head + self._raw("ipv6_src") + self._raw("ipv6_dst") + body

    def _transport(self) -> bytes:
        protocol, source, target = self["nw_proto"], self["tp_src"], self["tp_dst"]
        if protocol == TCP:
            return struct.pack("!HH8xH6x", source, target, 5 << 12 | self["tcp_flags"])
        if protocol in (UDP, SCTP):
            return struct.pack("!HHH6x", source, target, 12)
        if protocol == ICMPV6 and source in (SOLICIT, ADVERT):
            options = [(1, self["nd_sll"]), (2, self["nd_tll"])]
            body = self._raw("nd_target") + b"".join(bytes([k, 1]) + a.to_bytes(6) for k, a in options if a)
            return struct.pack("!BB6x", source, target) + body
        if protocol in (ICMP, ICMPV6):
            return struct.pack("!BB6x", source, target)
        return bytes(8)


def carried_fields(header: int) -> list[str]:
    """The fields that a frame with this header really has, apart from its tags and labels."""
    kind, protocol = read(header, "dl_type"), read(header, "nw_proto")
    names = ["dl_dst", "dl_src", "dl_type"]
    if kind in (ARP, RARP):
        return [*names, "arp_op", "arp_sha", "arp_spa", "arp_tha", "arp_tpa"]
    if kind not in (IPV4, IPV6, MPLS, MPLS_MULTICAST):
        return names
    names += ["nw_proto", "nw_tos", "nw_ttl", "nw_frag"]
    names += ["ipv6_src", "ipv6_dst", "ipv6_label"] if kind == IPV6 else ["nw_src", "nw_dst"]
    if read(header, "nw_frag") & LATER:
        return names
    if protocol in (TCP, UDP, SCTP):
        return [*names, "tp_src", "tp_dst", *(["tcp_flags"] if protocol == TCP else [])]
    if protocol == (ICMPV6 if kind == IPV6 else ICMP):
        names += ["icmp_type", "icmp_code"]
        if kind == IPV6 and read(header, "icmp_type") in (SOLICIT, ADVERT) and not read(header, "icmp_code"):
            names += ["nd_target", "nd_sll", "nd_tll"]
    return names


def frame_of(header: int) -> Frame:
    """The frame that a header describes. Bits that no such frame has are left out."""
    tags = tuple(tag for tag in (read(header, name) for name in TAG_FIELDS) if tag & TAGGED)
    labels = []
    if read(header, "dl_type") in (MPLS, MPLS_MULTICAST):
        labels.append(label_entry(**{name: read(header, name) for name in LABEL_FIELDS}))
        labels += [read(header, "mpls_lse1"), read(header, "mpls_lse2")]
        bottom = next((depth for depth, label in enumerate(labels) if label & 0x100), 2)
        del labels[bottom + 1 :]
    return Frame(header & sum(map(place, carried_fields(header))), tags, tuple(labels))
