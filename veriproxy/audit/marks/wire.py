"""Tags on the wire: Open vSwitch's actions, and where they go in a FlowMod or a listed rule."""

import re
import struct

from veriproxy.audit.marks.tags import KEPT, TABLE
from veriproxy.model.change import Command
from veriproxy.model.match import Match
from veriproxy.openflow import encode, frames
from veriproxy.openflow.frames import NICIRA, Type, Version, number_at

REG13, REG14, REG15 = (0x0001_0004 | number << 9 for number in (13, 14, 15))  # NXM headers
ETH_SRC, _XREG7 = 0x0000_0406, 0x8001_0E08
LONGEST_TAGGED = 60_000  # bytes; the switch must still be able to list the rule
_APPLY_ACTIONS = 4
_SET_FIELD, _COPY_FIELD, _METER_ACTION = 25, 28, 29


def _action(kind: int, body: bytes) -> bytes:
    body += bytes(-(4 + len(body)) % 8)
    return struct.pack("!HH", kind, 4 + len(body)) + body


def _nicira(subtype: int, layout: str = "", *values: int) -> bytes:
    return _action(0xFFFF, struct.pack(f"!IH{layout}", NICIRA, subtype, *values))


def load(version: int, field: int, offset: int, width: int, value: int) -> bytes:
    """OpenFlow 1.5 has actions of its own for this and for `move`, and the switch then takes no others."""
    if version < Version.OF15:
        return _nicira(7, "HIQ", offset << 6 | width - 1, field, value)
    size = field & 0xFF
    body = (value << offset).to_bytes(size)
    if width < 8 * size:
        field, body = field + 0x100 + size, body + ((1 << width) - 1 << offset).to_bytes(size)
    return _action(_SET_FIELD, field.to_bytes(4) + body)


def move(version: int, source: int, source_offset: int, target: int, target_offset: int, width: int) -> bytes:
    if version < Version.OF15:
        return _nicira(6, "HHHII", width, source_offset, target_offset, source, target)
    return _action(_COPY_FIELD, struct.pack("!HHH2xII", width, source_offset, target_offset, source, target))


def to_controller(length: int) -> bytes:
    return _nicira(20, "HHB", length, 0, 1)  # always with the reason ACTION


def to_table(version: int) -> bytes:
    """output:TABLE. Unlike a resubmit, it treats a table miss as the first lookup does."""
    if version == Version.OF10:
        return struct.pack("!HHHH", 0, 8, 0xFFF9, 0)
    return struct.pack("!HHIH6x", 0, 16, 0xFFFFFFF9, 0)


EXIT = _nicira(17)
_PUSH, _POP = (_nicira(subtype, "HIH6x", 0, _XREG7, 64) for subtype in (27, 28))
_BEFORE = {version: _PUSH + load(version, _XREG7, 0, 64, 0)[:-8] for version in range(1, Version.OF15 + 1)}
_AFTER = _nicira(14, "HB", 0xFFF8, TABLE) + _POP
# The switch lists a load in one of three ways, by version. Each has the value after the field's header.
_TAG = re.compile(
    re.escape(_PUSH) + b".{4,12}?" + re.escape(_XREG7.to_bytes(4)) + b"(.{8}).{0,8}?" + re.escape(_AFTER),
    re.DOTALL,
)


def call(version: int, tag: int) -> bytes:
    """The actions that look a tag up in the reserved table, and leave the registers as they were."""
    return _BEFORE[version] + tag.to_bytes(8) + _AFTER


def has_tag(data: bytes) -> bool:
    return _TAG.search(data) is not None


def padded(size: int) -> int:
    return size + 7 & ~7


def applying(version: int, actions: bytes) -> bytes:
    """Actions in the form that a rule has them."""
    if version == Version.OF10 or not actions:
        return actions
    return struct.pack("!HH4x", _APPLY_ACTIONS, 8 + len(actions)) + actions


def _applied(instructions: bytes) -> tuple[int, int] | None:
    """The start and the end of the instruction that applies actions."""
    at = 0
    while (size := number_at(instructions, at + 2, 2)) >= 8:
        if number_at(instructions, at, 2) == _APPLY_ACTIONS:
            return at, at + size
        at += size
    return None


def tagged(version: int, instructions: bytes, tag: int) -> bytes:
    """A rule's instructions, or in OpenFlow 1.0 its actions, with the tag first."""
    if version == Version.OF10:
        return call(version, tag) + instructions
    if (span := _applied(instructions)) is None:
        return applying(version, call(version, tag)) + instructions
    start, end = span
    at = start + (16 if end > start + 8 and number_at(instructions, start + 8, 2) == _METER_ACTION else 8)
    actions = call(version, tag | KEPT * (end == start + 8))
    size = (end - start + len(actions)).to_bytes(2)
    return instructions[: start + 2] + size + instructions[start + 4 : at] + actions + instructions[at:]


def untagged(version: int, instructions: bytes, *, as_sent: bool = False) -> tuple[bytes, int]:
    """The reverse, and the tag, or 0. A switch lists no empty instruction, so that is only kept `as_sent`."""
    if (found := _TAG.search(instructions)) is None:
        return instructions, 0
    tag, rest = int.from_bytes(found[1]), instructions[: found.start()] + instructions[found.end() :]
    if version != Version.OF10:
        start, end = _applied(instructions) or (0, 0)
        if not start + 8 <= found.start() < found.end() <= end:
            return instructions, 0
        size = end - start - len(found[0])
        if size == 8 and not (as_sent and tag & KEPT):
            rest = rest[:start] + rest[start + 8 :]
        else:
            rest = rest[: start + 2] + size.to_bytes(2) + rest[start + 4 :]
    return rest, tag & ~KEPT


def framed(frame: bytes) -> bytes:
    """A message that has been edited, with its length put right."""
    return frame[:2] + len(frame).to_bytes(2) + frame[4:]


def instructions_at(frame: bytes) -> int | None:
    """Where a FlowMod's instructions start. None for any other message."""
    kind = frames.type_of(frame)
    if kind is Type.FLOW_MOD:
        return 72 if frame[0] == Version.OF10 else 48 + padded(number_at(frame, 50, 2))
    if kind is Type.EXPERIMENTER and frames.extension_of(frame) == frames.NXT_FLOW_MOD:
        return 48 + padded(number_at(frame, 40, 2))
    return None


def inner_span(addition: bytes) -> tuple[int, int]:
    """Where the message lies that is added to a bundle."""
    start = 24 if frames.type_of(addition) is Type.EXPERIMENTER else 16
    return start, start + number_at(addition, start + 2, 2)


def extension(version: int, subtype: int, xid: int, body: bytes) -> bytes:
    return frames.build(version, Type.EXPERIMENTER, xid, struct.pack("!II", NICIRA, subtype) + body)


def flow_mod(
    version: int,
    xid: int,
    command: Command,
    table: int,
    priority: int,
    fields: bytes,
    instructions: bytes = b"",
    *,
    cookie: int,
    lease: int = 0,
) -> bytes:
    """An add sets the cookie, and the others find it. OpenFlow 1.0 must have NXT_FLOW_MOD_TABLE_ID on."""
    ones = (1 << 64) - 1
    # Given all 64 bits, the switch goes through every rule with that cookie, even for a strict command.
    mask = {Command.ADD: 0, Command.DELETE: ones}.get(command, ones - 1)
    if version == Version.OF10:
        if command:  # with no cookie to set, a modify adds no rule where the old one has gone
            fields, cookie = fields + struct.pack("!IQQ", 0x0001_3D10, cookie & mask, mask), ones
        body = struct.pack(
            "!QBBHHHIHHH6x", cookie, table, command, 0, lease, priority, 0xFFFFFFFF, 0xFFFF, 0, len(fields)
        )
        return extension(version, 13, xid, body + fields + bytes(-len(fields) % 8) + instructions)
    body = struct.pack("!QQBBHHH", cookie, mask, table, command, 0, lease, priority)
    match = struct.pack("!HH", 1, 4 + len(fields)) + fields + bytes(-(4 + len(fields)) % 8)
    return frames.build(version, Type.FLOW_MOD, xid, body + b"\xff" * 12 + bytes(4) + match + instructions)


def packet_out(version: int, xid: int, in_port: int, actions: bytes, frame: bytes) -> bytes:
    if version == Version.OF10:
        head = struct.pack("!IHH", 0xFFFFFFFF, in_port & 0xFFFF, len(actions))
    elif version < Version.OF15:
        head = struct.pack("!IIH6x", 0xFFFFFFFF, in_port, len(actions))
    else:
        head = struct.pack("!IH2xHHII4x", 0xFFFFFFFF, len(actions), 1, 12, 0x8000_0004, in_port)
    return frames.build(version, Type.PACKET_OUT, xid, head + actions + frame)


def fields_of(match: Match) -> bytes:
    """For `flow_mod` and `flow_request`. Raises InputError if the match has a field that no message has."""
    encoded = encode._match(match)
    return encoded[4 : number_at(encoded, 2, 2)]


def flow_request(version: int, xid: int, fields: bytes) -> bytes:
    """Asks for the rules whose match lies within these fields'."""
    if version == Version.OF10:
        body = struct.pack("!HHII4xHHB3x", 0xFFFF, 0, NICIRA, 0, 0xFFFF, len(fields), 0xFF)
        body += fields + bytes(-len(fields) % 8)
    else:
        body = struct.pack("!HH4xB3xII4x16xHH", 1, 0, 0xFF, 0xFFFFFFFF, 0xFFFFFFFF, 1, 4 + len(fields))
        body += fields + bytes(-(4 + len(fields)) % 8)
    return frames.build(version, Type.MULTIPART_REQUEST, xid, body)
