"""Actions and buckets to and from the slots of a record, laid out as native/model/actions.def says."""

import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import astuple
from functools import lru_cache
from typing import NamedTuple

from veriproxy import _native
from veriproxy.errors import InputError
from veriproxy.model.actions import kinds
from veriproxy.model.actions.kinds import Action
from veriproxy.model.fields import FIELD_TABLE, Subfield
from veriproxy.model.rule import Bucket

SLOT = struct.Struct("=BBBBHHHHIQQQQ")  # struct vp_action
SLOT_SIZE = SLOT.size
_MAX_BODY = 0xFFFF  # slots
_NO_FIELD = 0xFF
_WORD = (1 << 64) - 1
_CT_COMMIT, _CT_FORCE = 1, 2


def _row_name(kind: type) -> str:
    return "GROUP" if kind is kinds.ToGroup else re.sub(r"(?<=.)(?=[A-Z])", "_", kind.__name__).upper()


_CODES: dict[type, int] = {
    kind: _native.ACTIONS.index(_row_name(kind))
    for kind in (*vars(kinds).values(), Bucket)
    if isinstance(kind, type) and (kind is Bucket or Action in kind.__bases__)
}
_KINDS = {code: kind for kind, code in _CODES.items()}
# Actions whose one member is the slot's arg.
_ARG_ONLY = (
    kinds.ToGroup,
    kinds.PushVlan,
    kinds.PushMpls,
    kinds.PopMpls,
    kinds.SetQueue,
    kinds.Meter,
    kinds.GotoTable,
)


class _Slot(NamedTuple):
    """A struct vp_action without its code, and with the bytes of its body."""

    flags: int = 0
    field: int = 0
    source: int = 0
    offset: int = 0
    source_offset: int = 0
    width: int = 0
    arg: int = 0
    value: int = 0  # value[0], then value[1] from bit 64
    mask: int = 0
    body: bytes = b""

    def reading(self, source: int | Subfield) -> "_Slot":
        if isinstance(source, int):
            return self._replace(source=_NO_FIELD, value=source)
        return self._replace(source=source.field.index, source_offset=source.offset, width=source.width)

    @property
    def target_bits(self) -> Subfield:
        return Subfield(FIELD_TABLE[self.field], self.offset, self.width)

    @property
    def source_bits(self) -> Subfield:
        return Subfield(FIELD_TABLE[self.source], self.source_offset, self.width)

    @property
    def payload(self) -> bytes:
        return self.body[: self.arg]


def _on(target: Subfield) -> _Slot:
    return _Slot(field=target.field.index, offset=target.offset, width=target.width)


def _carrying(payload: bytes) -> _Slot:
    return _Slot(arg=len(payload), body=payload + bytes(-len(payload) % SLOT_SIZE))


def _pair(first: int, second: int) -> int:
    return second << 64 | first


def _to_slot(action: Action) -> _Slot:
    match action:
        case kinds.Output(arg, value) | kinds.Enqueue(arg, value) | kinds.Resubmit(arg, value):
            return _Slot(arg=arg, value=value)
        case kinds.SetField(field, value, mask):
            return _Slot(field=field.index, value=value, mask=mask)
        case kinds.OutputField(bits) | kinds.LearnOutput(bits):
            return _Slot().reading(bits)
        case kinds.Move(source, target) | kinds.LearnMatch(target, source) | kinds.LearnLoad(target, source):
            return _on(target).reading(source)
        case kinds.StackPush(bits) | kinds.StackPop(bits):
            return _on(bits)
        case kinds.SetVlanVid(arg, push) | kinds.SetVlanPcp(arg, push):
            return _Slot(arg=arg, flags=push)
        case kinds.Controller(max_len, reason, controller, userdata, pause, meter):
            return _carrying(userdata)._replace(
                flags=pause, value=_pair(max_len, reason), mask=_pair(controller, meter)
            )
        case kinds.Note(data):
            return _carrying(data)
        case kinds.Unknown(text):
            return _carrying(text.encode(errors="replace"))
        case kinds.Clone(actions) | kinds.WriteActions(actions):
            return _Slot(body=pack_actions(tuple(actions)))
        case kinds.Conjunction(number, clause, clauses):
            return _Slot(arg=number, value=_pair(clause, clauses))
        case kinds.Ct(commit, force, table, zone, alg, actions):
            flags = commit * _CT_COMMIT | force * _CT_FORCE
            slot = _Slot(flags=flags, value=_pair(table, alg), body=pack_actions(actions))
            return slot._replace(arg=zone) if isinstance(zone, int) else slot.reading(zone)
        case kinds.Nat(flags, width, low, high, low_port, high_port):
            return _Slot(flags, offset=low_port, source_offset=high_port, width=width, value=low, mask=high)
        case kinds.Learn():
            return _Slot(
                flags=action.flags,
                offset=action.priority,
                source_offset=action.idle_timeout,
                width=action.hard_timeout,
                arg=action.table,
                value=_pair(action.cookie, action.limit),
                mask=_pair(action.fin_idle_timeout, action.fin_hard_timeout),
                body=pack_actions(action.specs),
            )
        case kinds.WriteMetadata(value, mask):
            return _Slot(value=value, mask=mask)
    return _Slot(arg=astuple(action)[0]) if isinstance(action, _ARG_ONLY) else _Slot()


def _from_slot(kind: Callable[..., Action], slot: _Slot) -> Action:
    value, second_value = slot.value & _WORD, slot.value >> 64
    mask, second_mask = slot.mask & _WORD, slot.mask >> 64
    match kind:
        case kinds.Output | kinds.Enqueue | kinds.Resubmit:
            return kind(slot.arg, value)
        case kinds.SetField:
            return kind(FIELD_TABLE[slot.field], slot.value, slot.mask)
        case kinds.OutputField | kinds.LearnOutput:
            return kind(slot.source_bits)
        case kinds.Move:
            return kind(slot.source_bits, slot.target_bits)
        case kinds.LearnMatch | kinds.LearnLoad:
            return kind(slot.target_bits, slot.value if slot.source == _NO_FIELD else slot.source_bits)
        case kinds.StackPush | kinds.StackPop:
            return kind(slot.target_bits)
        case kinds.SetVlanVid | kinds.SetVlanPcp:
            return kind(slot.arg, bool(slot.flags))
        case kinds.Controller:
            return kind(value, second_value, mask, slot.payload, bool(slot.flags), second_mask)
        case kinds.Note:
            return kind(slot.payload)
        case kinds.Unknown:
            return kind(slot.payload.decode(errors="replace"))
        case kinds.Clone | kinds.WriteActions:
            return kind(unpack_actions(slot.body))
        case kinds.Conjunction:
            return kind(slot.arg, value, second_value)
        case kinds.Ct:
            commit, force = bool(slot.flags & _CT_COMMIT), bool(slot.flags & _CT_FORCE)
            zone = slot.source_bits if slot.width else slot.arg
            return kind(commit, force, value, zone, second_value, unpack_actions(slot.body))
        case kinds.Nat:
            return kind(slot.flags, slot.width, slot.value, slot.mask, slot.offset, slot.source_offset)
        case kinds.Learn:
            timeouts = slot.source_offset, slot.width, mask, second_mask
            return kind(
                slot.arg, slot.offset, *timeouts, slot.flags, value, second_value, unpack_actions(slot.body)
            )
        case kinds.WriteMetadata:
            return kind(value, mask)
    return kind(slot.arg) if kind in _ARG_ONLY else kind()


def _pack(kind: type, slot: _Slot) -> bytes:
    body = len(slot.body) // SLOT_SIZE
    if body > _MAX_BODY:
        raise InputError(f"an action or a bucket holds more than the limit of {_MAX_BODY:,} actions")
    wide = slot.value & _WORD, slot.value >> 64, slot.mask & _WORD, slot.mask >> 64
    return SLOT.pack(_CODES[kind], *slot[:6], body, slot.arg, *wide) + slot.body


def _unpack(slots: bytes) -> Iterator[tuple[type, _Slot]]:
    end = 0
    while end < len(slots):
        code, *narrow, body, arg, value, second_value, mask, second_mask = SLOT.unpack_from(slots, end)
        start = end + SLOT_SIZE
        end = start + body * SLOT_SIZE
        wide = _pair(value, second_value), _pair(mask, second_mask)
        yield _KINDS[code], _Slot._make((*narrow, arg, *wide, slots[start:end]))


# A network has few distinct action lists, so these two caches spare nearly all the work.
@lru_cache(maxsize=4096)
def pack_actions(actions: tuple[Action, ...]) -> bytes:
    """The slots of a list of actions."""
    return b"".join(_pack(type(action), _to_slot(action)) for action in actions)


@lru_cache(maxsize=4096)
def unpack_actions(slots: bytes) -> tuple[Action, ...]:
    """The actions in some slots."""
    return tuple(_from_slot(kind, slot) for kind, slot in _unpack(slots))


def pack_buckets(buckets: tuple[Bucket, ...]) -> bytes:
    """The slots of a group's buckets."""
    slots = b""
    for bucket in buckets:
        watched, body = _pair(bucket.watch_port, bucket.watch_group), pack_actions(tuple(bucket.actions))
        slots += _pack(Bucket, _Slot(offset=bucket.weight, arg=bucket.id, value=watched, body=body))
    return slots


def unpack_buckets(slots: bytes) -> tuple[Bucket, ...]:
    """The buckets in a group's slots."""
    return tuple(
        Bucket(unpack_actions(slot.body), slot.arg, slot.offset, slot.value & _WORD, slot.value >> 64)
        for _, slot in _unpack(slots)
    )


def learnt_tables_of(slots: bytes) -> Iterator[int]:
    """At any depth. A payload that looks like a `learn` counts too."""
    return (slot[8] for slot in SLOT.iter_unpack(slots) if slot[0] == _CODES[kinds.Learn])
