"""What discovery needs to know about an Ethernet frame."""

from veriproxy.model.ethernet import read_header
from veriproxy.model.match import Match

TAG_TYPES = frozenset({b"\x81\x00", b"\x88\xa8", b"\x91\x00"})
LLDP, BDDP = b"\x88\xcc", b"\x89\x42"
DISCOVERY_TYPES = frozenset({LLDP, BDDP})


def untagged(frame: bytes) -> bytes:
    """The frame without its VLAN tags, which switches add and remove on its way."""
    at = 12
    while frame[at : at + 2] in TAG_TYPES:
        at += 4
    return frame[:12] + frame[at:]


def packet_of(frame: bytes) -> Match:
    """The frame as one packet of the model. What it is too short to show is zero."""
    return Match.packet(read_header(frame.ljust(128, b"\0"))[0])
