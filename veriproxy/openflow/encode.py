"""Writes the model's rules, groups and ports as OpenFlow 1.3, for playing a controller or a switch.

It has the standard's actions and `resubmit`. Matches may use Open vSwitch's fields and masks too.
"""

import struct
from collections.abc import Iterable
from functools import lru_cache

from veriproxy import _native
from veriproxy.errors import InputError
from veriproxy.model import records
from veriproxy.model.actions import Action, kinds
from veriproxy.model.change import Command, FlowMod, GroupMod
from veriproxy.model.fields import FIELDS, Field
from veriproxy.model.match import Match
from veriproxy.model.match_syntax import fields_of
from veriproxy.model.rule import Group, Rule
from veriproxy.model.topology import PortFlag
from veriproxy.openflow import frames
from veriproxy.openflow.frames import Type, Version

_NO_BUFFER = 0xFFFFFFFF
_STANDARD_FLAGS = 0x1F
_PORT_CONFIG = {PortFlag.ADMIN_DOWN: 1, PortFlag.NO_RECV: 4, PortFlag.NO_FWD: 32, PortFlag.NO_PACKET_IN: 64}
_BARE_ACTIONS: dict[type[Action], int] = {
    kinds.CopyTtlOut: 11,
    kinds.CopyTtlIn: 12,
    kinds.DecMplsTtl: 16,
    kinds.PopVlan: 18,
    kinds.DecTtl: 24,
}
_ETHERTYPE_ACTIONS: dict[type[Action], int] = {kinds.PushVlan: 17, kinds.PushMpls: 19, kinds.PopMpls: 20}
_NXAST_RESUBMIT_TABLE = 14


def encode_change(change: FlowMod | GroupMod) -> bytes:
    """A FlowMod or GroupMod with xid 0. `check_encodable` tells whether it says all that `change` does."""
    if isinstance(change, GroupMod):
        kind, group = Type.GROUP_MOD, change.group
        body = struct.pack("!HBxI", change.command - Command.GROUP_ADD, group.type, group.id) + _buckets(
            group
        )
    else:
        kind, rule = Type.FLOW_MOD, change.rule
        body = struct.pack(
            "!QQBBHHHIIIH2x",
            *(rule.cookie, change.cookie_mask, rule.table, change.command),
            *(rule.idle_timeout, rule.hard_timeout, rule.priority),
            *(_NO_BUFFER, change.out_port, change.out_group, rule.flags & _STANDARD_FLAGS),
        )
        body += _match(rule.match) + _instructions(rule.actions)
    return frames.build(Version.OF13, kind, 0, body)


def check_encodable(change: FlowMod | GroupMod) -> None:
    """Raises InputError unless the change's message decodes to the very same change."""
    try:
        decoded = _native.Decoder(0).decode(encode_change(change))
    except (_native.Undecodable, struct.error, OverflowError):
        decoded = None
    if decoded != records.pack(change, lambda _: 0):
        raise InputError("OpenFlow 1.3 has no message for exactly this")


def flow_entry(rule: Rule) -> bytes:
    """A rule as a flow statistics reply lists it, with no age and no traffic."""
    times = (rule.idle_timeout, rule.hard_timeout)
    entry = struct.pack("!Bx8xHHHH4xQ16x", rule.table, rule.priority, *times, rule.flags, rule.cookie)
    return _sized(entry + _match(rule.match) + _instructions(rule.actions))


def group_entry(group: Group) -> bytes:
    """A group as a group description reply lists it."""
    return _sized(struct.pack("!BxI", group.type, group.id) + _buckets(group))


def port_entry(number: int, flags: PortFlag) -> bytes:
    """A port as a port description reply or a port-status message has it."""
    if flags & PortFlag.NO_FLOOD:
        raise InputError("OpenFlow 1.3 has no no-flood")
    config = sum(bit for flag, bit in _PORT_CONFIG.items() if flags & flag)
    return struct.pack("!I12x16sII24x", number, b"%d" % number, config, bool(flags & PortFlag.LINK_DOWN))


def _sized(rest: bytes) -> bytes:
    return struct.pack("!H", 2 + len(rest)) + rest


def _item(kind: int, body: bytes) -> bytes:
    """An action or an instruction."""
    body += bytes(-(4 + len(body)) % 8)
    return struct.pack("!HH", kind, 4 + len(body)) + body


def _field(field: Field, value: int, mask: int) -> bytes:
    wire_id = _native.FIELDS[field.index][10] or _native.FIELDS[field.index][11]
    if not wire_id:
        raise InputError(f"OpenFlow 1.3 has no field {field.name}")
    masked = mask != field.ones
    body = value.to_bytes(field.wire_bytes) + mask.to_bytes(field.wire_bytes) * masked
    return struct.pack("!I", (wire_id & 0x7FFFFF) << 9 | masked << 8 | len(body)) + body


@lru_cache(maxsize=1 << 14)
def _match(match: Match) -> bytes:
    fields = [field for field in fields_of(match.value, match.mask) if field.bits & match.mask]
    fields.sort(key=lambda field: field is not FIELDS["dl_type"])  # a prerequisite comes first
    body = b"".join(_field(field, field.read(match.value), field.read(match.mask)) for field in fields)
    return struct.pack("!HH", 1, 4 + len(body)) + body + bytes(-(4 + len(body)) % 8)


@lru_cache(maxsize=1 << 10)
def _instructions(actions: tuple[Action, ...]) -> bytes:
    before, applied, after = b"", [], b""
    for action in actions:
        match action:
            case kinds.Meter(meter):
                before += _item(6, struct.pack("!I", meter))
            case kinds.ClearActions():
                after += _item(5, b"")
            case kinds.WriteActions(written):
                after += _item(3, bytes(4) + _actions(written))
            case kinds.WriteMetadata(value, mask):
                after += _item(2, struct.pack("!4xQQ", value, mask))
            case kinds.GotoTable(table):
                after += _item(1, bytes([table]))
            case _:
                applied.append(action)
    return before + (_item(4, bytes(4) + _actions(applied)) if applied else b"") + after


def _buckets(group: Group) -> bytes:
    return b"".join(
        _sized(struct.pack("!HII4x", b.weight, b.watch_port, b.watch_group) + _actions(b.actions))
        for b in group.buckets
    )


def _actions(actions: Iterable[Action]) -> bytes:
    return b"".join(map(_action, actions))


def _action(action: Action) -> bytes:
    match action:
        case kinds.Output(port, max_len):
            return _item(0, struct.pack("!IH", port, max_len))
        case kinds.PushVlan(ethertype) | kinds.PushMpls(ethertype) | kinds.PopMpls(ethertype):
            return _item(_ETHERTYPE_ACTIONS[type(action)], struct.pack("!H", ethertype))
        case kinds.SetQueue(queue):
            return _item(21, struct.pack("!I", queue))
        case kinds.ToGroup(group):
            return _item(22, struct.pack("!I", group))
        case kinds.SetField(field, value, mask):
            return _item(25, _field(field, value, mask))
        case kinds.Resubmit(port, table):
            return _item(
                0xFFFF, struct.pack("!IHHB", frames.NICIRA, _NXAST_RESUBMIT_TABLE, port & 0xFFFF, table)
            )
    if type(action) not in _BARE_ACTIONS:
        raise InputError(f"OpenFlow 1.3 has no action {action}")
    return _item(_BARE_ACTIONS[type(action)], b"")
