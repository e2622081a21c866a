"""Packet histories: which cards are of one packet, and which of those are of one visit to a switch."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from veriproxy.audit.marks.cards import HOP_BITS, PROBE_SOURCE, Card, Kind
from veriproxy.model.ethernet import read_header
from veriproxy.model.fields import FIELDS

_TAG_TYPES, _MPLS_TYPES = (b"\x81\x00", b"\x88\xa8"), (b"\x88\x47", b"\x88\x48")
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_SAMPLE = 64  # bytes of a payload
# The parts of a transport header that no switch rewrites, and where its payload starts.
_TRANSPORT = {6: (slice(4, 16), 18), 17: (slice(4, 6), 8), 132: (slice(4, 8), 12)}
_OTHER = slice(0, 0), 4  # as for ICMP
_HOPS = (1 << HOP_BITS) - 1 << FIELDS["dl_src"].shift


@dataclass(eq=False, slots=True)
class Visit:
    """One packet at one ingress port. One that comes there again in a loop makes no new visit."""

    switch: str
    in_port: int
    header: int
    exact: bool  # the header is whole, and as it came in
    cards: list[Card] = field(default_factory=list)

    @property
    def repeated(self) -> bool:
        """Whether it stands for several passes, as of equal packets."""
        starts = [card.kind for card in self.cards if not card.previous and card.kind is not Kind.PUNTED]
        return max(arrivals := starts.count(Kind.ARRIVED), len(starts) - arrivals) > 1

    @property
    def stopped(self) -> bool:
        return any(card.stopped for card in self.cards)


def fingerprint(frame: bytes) -> bytes:
    """What stays the same on a packet's way: no address, port, tag, label, TTL or checksum is in it."""
    at = 12
    while frame[at : at + 2] in _TAG_TYPES:
        at += 4
    kind, at = frame[at : at + 2], at + 2
    while kind in _MPLS_TYPES and at + 4 <= len(frame):
        at += 4
        if frame[at - 2] & 1:
            break
    packet = frame[at:]
    version = packet[0] >> 4 if len(packet) >= 20 and kind in _IP_TYPES + _MPLS_TYPES else 0
    if version == 4:
        own, protocol = packet[2:8], packet[9]
        rest = packet[(packet[0] & 15) * 4 : int.from_bytes(packet[2:4]) or None]
    elif version == 6:
        own, protocol, rest = packet[4:7], packet[6], packet[40 : 40 + int.from_bytes(packet[4:6])]
    else:
        return packet[:_SAMPLE].rstrip(b"\0")  # a link may pad it
    kept, payload = _TRANSPORT.get(protocol, _OTHER)
    return own + rest[kept] + rest[payload : payload + _SAMPLE]


def visits(cards: Iterable[Card], vlan_limit: int = 1) -> list[Visit]:
    """From one packet's cards, as they came. A switch's own come in order, but any may be missing."""
    found: dict[tuple[str, int], list[Visit]] = {}
    read: dict[bytes, tuple[int, int]] = {}
    for card in cards:
        if card.data not in read:
            read[card.data] = read_header(card.data, vlan_limit)
        header, unknown = read[card.data]
        header |= card.beside
        if card.data[6:10] == PROBE_SOURCE[:4]:
            header &= ~_HOPS
        first = card.kind not in (Kind.UNMARKED, Kind.PUNTED) and not card.previous
        place = card.switch, card.in_port
        if not first and place not in found:  # a rule may have rewritten in_port
            others = [each for each in found if each[0] == card.switch]
            place = others[0] if len(others) == 1 and not 0 < card.in_port < 0xFF00 else place
        known = found.setdefault(place, [])
        visit = next((one for one in known if one.header == header), None)
        if visit is None and not first and known:
            if len(known) > 1:
                continue  # it has been rewritten, and may be of either
            visit = known[0]
        if visit is None:
            known.append(visit := Visit(*place, header, False))
        visit.exact |= first and not unknown
        visit.cards.append(card)
    return [visit for known in found.values() for visit in known]
