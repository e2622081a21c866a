"""Cards, and the PacketIn messages that carry them."""

import struct
from collections.abc import Iterator
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from veriproxy import _native
from veriproxy.audit.marks import tags, wire
from veriproxy.model.fields import FIELD_TABLE
from veriproxy.openflow import frames, packets
from veriproxy.openflow.frames import Type, Version, number_at

PROBE_SOURCE = bytes.fromhex("0e7670720000")  # a locally administered address
HOP_BITS = 16  # its lowest, of which each link sets one more
NXT_PACKET_IN, _NXT_PACKET_IN2 = (frames.NICIRA, 17), (frames.NICIRA, 30)
_TABLE_PROPERTY, _COOKIE_PROPERTY, _METADATA = 3, 4, 6  # NXPINT_*
_XREG6 = 0x8001_0C00 >> 9
_PAIRS = {_XREG6: wire.REG13 - 0x200, _XREG6 + 1: wire.REG14}  # OpenFlow 1.5 has two registers in a field
_BESIDE = {
    wire_id & 0x7FFFFF: field
    for field in FIELD_TABLE
    for wire_id in _native.FIELDS[field.index][10:]
    if wire_id and _native.TUNNEL_WORD <= field.offset // 64 < _native.PIPELINE_WORD
}
_COOKIE = tags.COOKIE.to_bytes(8)


class Kind(Enum):
    """What a card says."""

    ARRIVED = auto()  # a chosen packet has come in; a probe sends none of these
    RULE = auto()  # it has matched a rule with a tag
    UNMARKED = auto()  # its last lookup has met a rule with no tag, or no rule
    SPENT = auto()  # a probe has crossed too many links, and is dropped
    PUNTED = auto()  # a probe was on its way to the controller


class Card(NamedTuple):
    """One switch's word about one packet."""

    switch: str
    in_port: int
    kind: Kind
    key: int  # of the rule; 0 after a modify that may have changed several
    deed: int
    previous: int  # the deed of the last tagged rule that it matched in this switch, or 0
    stopped: bool  # a probe, which goes no further
    data: bytes  # the frame at that point: for UNMARKED, at the pipeline's end
    beside: int = 0  # its tunnel fields and pkt_mark, as bits of a header


def has_crossed(card: Card) -> bool:
    """Whether a probe has come to this switch over a link."""
    return card.data[6:10] == PROBE_SOURCE[:4] and card.data[10:12] != PROBE_SOURCE[4:]


def _origin(message: bytes) -> tuple[int, int]:
    """Where a PacketIn has the table and the cookie of the rule that has sent it; 0 for one that it lacks."""
    if message[1] == Type.PACKET_IN:
        return 15 * (message[0] >= Version.OF12), 16 * (message[0] >= Version.OF13)
    if (extension := frames.extension_of(message)) == NXT_PACKET_IN:
        return 23, 24
    if extension == _NXT_PACKET_IN2:
        return _property(message, _TABLE_PROPERTY)[0], max(_property(message, _COOKIE_PROPERTY)[1] - 8, 0)
    return 0, 0


def is_card(message: bytes) -> bool:
    """Whether one of the reserved table's rules has sent a PACKET_IN or EXPERIMENTER message."""
    table, cookie = _origin(message)
    own = message[cookie : cookie + 8] == _COOKIE if cookie else message[0] == Version.OF12
    return own and number_at(message, table, 1) == tags.TABLE


def read_card(switch: str, message: bytes) -> tuple[Card, bool] | None:
    """The card, and whether it is a probe's. None if it is malformed."""
    packet = packets.packet_in(message)
    start, end = _fields(message)
    if packet is None or len(packet.data) < 14 or (said := _said(message[start:end])) is None:
        return None
    return Card(switch, packet.port, *said[:5], packet.data, said[5]), said[6]


@lru_cache(maxsize=1 << 12)
def _said(fields: bytes) -> tuple[Kind, int, int, int, bool, int, bool] | None:
    values, beside = {}, 0
    for header, payload in _split(fields):
        if header >> 9 in _PAIRS:
            high = _PAIRS[header >> 9]
            values[high], values[high + 0x200] = number_at(payload, 0, 4), number_at(payload, 4, 4)
        elif field := _BESIDE.get(header >> 9):
            value = payload[: len(payload) // 2] if header & 0x100 else payload
            beside |= (int.from_bytes(value) & field.ones) << field.shift
        else:
            values[header] = int.from_bytes(payload)
    state, low = values.get(wire.REG13, 0), values.get(wire.REG15, 0)
    probe = bool(state & tags.PROBE)
    kind = {tags.ARRIVAL: Kind.SPENT if probe else Kind.ARRIVED, tags.CLOSING: Kind.UNMARKED}.get(
        low, Kind.RULE
    )
    if not state & tags.TRACED or (kind is Kind.RULE and not low >> 16):
        return None
    return kind, values.get(wire.REG14, 0), low >> 16, state >> 16, bool(state & tags.STOPPED), beside, probe


def _split(fields: bytes) -> Iterator[tuple[int, bytes]]:
    """Each field's header, and its value with any mask."""
    at = 0
    while at + 4 <= len(fields):
        start, at = at + 4, at + 4 + fields[at + 3]
        yield number_at(fields, start - 4, 4), fields[start:at]


def _property(message: bytes, wanted: int) -> tuple[int, int]:
    at = 16
    while (size := number_at(message, at + 2, 2)) >= 4:
        if number_at(message, at, 2) == wanted:
            return at + 4, at + size
        at += wire.padded(size)
    return 0, 0


def _fields(message: bytes) -> tuple[int, int]:
    """Where a PacketIn has the pipeline's fields, if it has them."""
    if message[1] == Type.PACKET_IN:
        start = 24 if message[0] >= Version.OF13 else 16
        return (start + 4, start + number_at(message, start + 2, 2)) if message[0] >= Version.OF12 else (0, 0)
    if (extension := frames.extension_of(message)) == NXT_PACKET_IN:
        return 40, 40 + number_at(message, 32, 2)
    return _property(message, _METADATA) if extension == _NXT_PACKET_IN2 else (0, 0)


def without_state(message: bytes) -> bytes:
    """The PacketIn that a chosen packet would have caused without the catch."""
    if (at := _origin(message)[1]) and message[at : at + 8] == _COOKIE:
        # An action set runs in the name of the first rule. The standard has "no cookie" for it.
        message = message[:at] + b"\xff" * 8 + message[at + 8 :]
    (start, end), kept = _fields(message), b""
    for header, payload in _split(message[start:end]):
        if header >> 9 == _XREG6 and any(payload[:4]):
            kept += struct.pack("!I4s4xi4x", _XREG6 << 9 | 0x110, payload, -1)
        elif header >> 9 != _XREG6 and header != wire.REG13:
            kept += header.to_bytes(4) + payload
    if kept == message[start:end] or end > len(message):
        return message
    # A match and a property count the four bytes ahead of the fields in their length.
    bare = message[1] != Type.PACKET_IN and frames.extension_of(message) == NXT_PACKET_IN
    size_at, size = (32, len(kept)) if bare else (start - 2, 4 + len(kept))
    head = message[:size_at] + size.to_bytes(2) + message[size_at + 2 : start]
    return wire.framed(head + kept + bytes(-size % 8) + message[wire.padded(end) :])


def as_standard(message: bytes) -> bytes:
    """An NXT_PACKET_IN in OpenFlow 1.0's own form. Any other message is left alone."""
    if message[1] == Type.PACKET_IN or frames.extension_of(message) != NXT_PACKET_IN:
        return message
    if (packet := packets.packet_in(message)) is None:
        return message
    head = struct.pack("!IHHBx", packet.buffer_id, packet.length, packet.port & 0xFFFF, message[22])
    return frames.build(Version.OF10, Type.PACKET_IN, frames.xid_of(message), head + packet.data)
