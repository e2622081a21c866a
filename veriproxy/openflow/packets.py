"""Reads PacketIn and PacketOut messages, in OpenFlow 1.0 to 1.5 and in Open vSwitch's own forms.

It runs for every such message, so it takes only the few fields that the proxy needs, and not through os-ken.
"""

import struct
from typing import NamedTuple

from veriproxy.model.topology import ReservedPort
from veriproxy.openflow.frames import NICIRA

NO_BUFFER = 0xFFFFFFFF

_EXPERIMENTER, _PACKET_IN, _PACKET_OUT = 4, 10, 13
_NXT_PACKET_IN, _NXT_PACKET_IN2 = 17, 30
_NXPINT_PACKET, _NXPINT_FULL_LEN, _NXPINT_BUFFER_ID, _NXPINT_METADATA = 0, 1, 2, 6
_OXM_IN_PORT, _NXM_IN_PORT = 0x80000004, 0x00000002
_OUTPUT, _OF10_ENQUEUE, _GROUP, _VENDOR_ACTION = 0, 11, 22, 0xFFFF
_OF10_PORT_MAX = 0xFF00

_make = tuple.__new__  # skips a NamedTuple's constructor, which costs as much as the reading
_word = struct.Struct("!I").unpack_from
_two_words = struct.Struct("!II").unpack_from
_two_shorts = struct.Struct("!HH").unpack_from
_of10_head = struct.Struct("!8xIHH").unpack_from  # of both messages
_of11_in = struct.Struct("!8xII4xH2x").unpack_from
_of12_in = struct.Struct("!8xIH4xHII").unpack_from  # up to the value of the match's first field
_of13_in = struct.Struct("!8xIH12xHII").unpack_from
_nxt_in = struct.Struct("!16xIH10xH").unpack_from
_of11_out = struct.Struct("!8xIIH").unpack_from
_of15_out = struct.Struct("!8xIH4xH").unpack_from
_of10_action = struct.Struct("!HHH").unpack_from
_action = struct.Struct("!HHI").unpack_from


class PacketIn(NamedTuple):
    """A frame that a switch shows its controller."""

    port: int  # where it came in
    buffer_id: int
    length: int  # of the whole frame, of which `data` may be only the start
    data: bytes


class PacketOut(NamedTuple):
    """A frame that a controller has a switch send."""

    in_port: int
    buffer_id: int
    ports: list[int]  # TABLE also stands for a group or a vendor's action, which may send it anywhere
    data: bytes  # empty if the switch has it in a buffer


def packet_in(message: bytes) -> PacketIn | None:
    """None for any other message, and for a malformed one."""
    try:
        version, kind = message[0], message[1]
        if kind != _PACKET_IN:
            return _nicira_packet_in(message) if kind == _EXPERIMENTER else None
        if version >= 3:
            buffer_id, length, size, field, port = (_of13_in if version > 3 else _of12_in)(message)
            match = 24 if version > 3 else 16
            if field != _OXM_IN_PORT or size < 12:
                port = _in_port(message, match + 4, match + size)
            start = match + (size + 7 & ~7) + 2
        elif version == 2:
            (buffer_id, port, length), start = _of11_in(message), 24
        else:
            (buffer_id, length, port), start = _of10_head(message), 18
            port = _widened(port)
    except (struct.error, IndexError, ValueError):
        return None
    return _make(PacketIn, (port, buffer_id, length, message[start:])) if start <= len(message) else None


def is_buffered(packet_out: bytes) -> bool:
    """Whether a PacketOut names a switch's buffer, and so carries no frame."""
    return packet_out[8:12] != b"\xff\xff\xff\xff"


def packet_out(message: bytes) -> PacketOut | None:
    """None for any other message, and for a malformed one."""
    try:
        version = message[0]
        if message[1] != _PACKET_OUT:
            return None
        if version == 1:
            (buffer_id, in_port, size), at = _of10_head(message), 16
            in_port = _widened(in_port)
        elif version < 6:
            (buffer_id, in_port, size), at = _of11_out(message), 24
        else:
            buffer_id, size, match_size = _of15_out(message)
            in_port = _in_port(message, 20, 16 + match_size, ReservedPort.CONTROLLER)
            at = 16 + (match_size + 7 & ~7)
        end, ports = at + size, []
        while at < end:
            kind, size, port = (_of10_action if version == 1 else _action)(message, at)
            if size < 8:
                return None
            if kind == _OUTPUT or (kind == _OF10_ENQUEUE and version == 1):
                ports.append(_widened(port) if version == 1 else port)
            elif kind in (_GROUP, _VENDOR_ACTION):
                ports.append(ReservedPort.TABLE)
            at += size
    except (struct.error, IndexError, ValueError):
        return None
    if at != end or end > len(message):
        return None
    return _make(PacketOut, (in_port, buffer_id, ports, message[end:] if buffer_id == NO_BUFFER else b""))


def _widened(port: int) -> int:
    """A 16-bit port's number from OpenFlow 1.1 on."""
    return port if port < _OF10_PORT_MAX else port | 0xFFFF0000


def _in_port(message: bytes, at: int, end: int, default: int | None = None) -> int:
    """From the OXM or NXM fields between two offsets. Raises ValueError if there is no port."""
    while at + 4 <= end:
        (header,) = _word(message, at)
        value, at = at + 4, at + 4 + (header & 0xFF)
        if header in (_OXM_IN_PORT, _NXM_IN_PORT) and at <= min(end, len(message)):
            port = int.from_bytes(message[value:at])
            return port if header == _OXM_IN_PORT else _widened(port)
    if default is None or at != end:
        raise ValueError("the match has no ingress port")
    return default


def _nicira_packet_in(message: bytes) -> PacketIn | None:
    vendor, subtype = _two_words(message, 8)
    if vendor != NICIRA:
        return None
    if subtype == _NXT_PACKET_IN:
        buffer_id, length, size = _nxt_in(message)
        start = 40 + (size + 7 & ~7) + 2
        port = _in_port(message, 40, 40 + size)
        return PacketIn(port, buffer_id, length, message[start:]) if start <= len(message) else None
    return _from_properties(message) if subtype == _NXT_PACKET_IN2 else None


def _from_properties(message: bytes) -> PacketIn | None:
    at, port, buffer_id, length, data = 16, None, NO_BUFFER, 0, None
    while at < len(message):
        kind, size = _two_shorts(message, at)
        if size < 4 or at + size > len(message):
            return None
        if kind == _NXPINT_PACKET:
            data = message[at + 4 : at + size]
        elif kind == _NXPINT_FULL_LEN:
            (length,) = _word(message, at + 4)
        elif kind == _NXPINT_BUFFER_ID:
            (buffer_id,) = _word(message, at + 4)
        elif kind == _NXPINT_METADATA:
            port = _in_port(message, at + 4, at + size)
        at += size + 7 & ~7
    return None if port is None or data is None else PacketIn(port, buffer_id, length or len(data), data)
