"""The reserved table and bits, and the number that a rule's tag carries.

A tag follows from the rule alone, so nothing is kept for each rule, and a restart changes none. From its
highest bit: the key (32 bits, of priority and match), the deed (16, of the actions), CONTINUES, KEPT and the
way (14, of the outputs). During the lookup in TABLE, reg14 has the key and reg15 the rest.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from zlib import crc32

from veriproxy.model import records
from veriproxy.model.actions import Action, kinds
from veriproxy.model.change import Command, FlowMod, GroupMod
from veriproxy.model.fields import FIELDS
from veriproxy.model.rule import FlowFlag, Rule
from veriproxy.model.slots import unpack_actions
from veriproxy.model.topology import ReservedPort

TABLE = 253
COOKIE = 0x7665_7269_7072_7879  # of the proxy's own rules
TOP = 0xFFFF  # the priority of the catches

# reg13, while a caught packet is in the pipeline. Its upper half is the deed of the last rule.
STATE = FIELDS["reg13"]
TRACED, PROBE, OPEN, CONFINED, STOPPED = 1, 2, 4, 8, 16  # OPEN: a lookup has begun, and met no tag yet

CONTINUES = 0x8000  # the rule leads to another lookup
KEPT = 0x4000  # the tag has joined an instruction that was there without actions
WAY = 0x3FFF
NOWHERE, BARRED, ARRIVAL, CLOSING = range(4)  # the ways that are no hash; the last two are a catch's

_RESERVED_NAMES = re.compile(r"(?<![a-z])(reg13|xreg6|xxreg3)\b|pkt_reg6\b", re.IGNORECASE)
_SOURCE = FIELDS["dl_src"].bits
_HARMLESS = (
    *(kinds.PushVlan, kinds.PopVlan, kinds.SetVlanVid, kinds.SetVlanPcp, kinds.PushMpls, kinds.PopMpls),
    *(kinds.DecTtl, kinds.DecMplsTtl, kinds.CopyTtlIn, kinds.CopyTtlOut, kinds.SetQueue, kinds.PopQueue),
    *(kinds.Meter, kinds.Note, kinds.Resubmit, kinds.GotoTable, kinds.Exit, kinds.StackPush, kinds.CtClear),
    *(kinds.Clone, kinds.ClearActions, kinds.WriteActions, kinds.WriteMetadata),
)


@dataclass(frozen=True, slots=True)
class Outputs:
    """Where some actions send a packet."""

    ports: frozenset[int]
    groups: frozenset[int]


@dataclass(frozen=True, slots=True)
class Traits:
    """What follows from a rule's actions."""

    low: int  # the tag's lower half; 0 if the rule can have none
    outputs: Outputs | None  # None if a probe may never run them
    clash: str


def flattened(actions: Iterable[Action]) -> Iterator[Action]:
    for action in actions:
        yield action
        if isinstance(action, kinds.Clone | kinds.WriteActions | kinds.Ct):
            yield from flattened(action.actions)


def outputs_of(actions: Iterable[Action]) -> Outputs | None:
    """None if they may leave a trace in the switch, lose a probe's mark, or use a port that isn't named."""
    ports, groups = set(), set()
    for action in flattened(actions):
        match action:
            case kinds.Output(port) | kinds.Enqueue(port) if port < ReservedPort.UNSET:
                ports.add(port)
            case kinds.ToGroup(group):
                groups.add(group)
            case kinds.SetField(field) if not field.bits & _SOURCE:
                pass
            case kinds.Move(_, target) | kinds.StackPop(target) if not target.field.bits & _SOURCE:
                pass
            case _ if not isinstance(action, _HARMLESS):
                return None
    return Outputs(frozenset(ports), frozenset(groups))


def looks_up(action: Action) -> bool:
    """Whether another table lookup follows from it, in the same pass."""
    if isinstance(action, kinds.Output):
        return action.port == ReservedPort.TABLE
    return isinstance(action, kinds.GotoTable | kinds.Resubmit)


def _clash_in(actions: Iterable[Action]) -> str:
    for action in flattened(actions):
        if getattr(action, "table", None) == TABLE:
            return f"uses table {TABLE}"
        if not isinstance(action, kinds.Note) and _RESERVED_NAMES.search(repr(action)):
            return "uses reg13"
    return ""


@lru_cache(maxsize=1 << 14)
def traits(slots: bytes) -> Traits:
    """For the actions of a record."""
    actions = unpack_actions(slots)
    if any(isinstance(action, kinds.Conjunction) for action in actions):
        return Traits(0, None, "")  # a clause may have no other action, and handles no packet
    outputs, way = outputs_of(actions), BARRED
    if outputs and (outputs.ports or outputs.groups):
        way = CLOSING + 1 + crc32(b"%a%a" % (sorted(outputs.ports), sorted(outputs.groups))) % (WAY - CLOSING)
    elif outputs:
        way = NOWHERE
    continues = CONTINUES * any(map(looks_up, flattened(actions)))
    return Traits((crc32(slots) % 0xFFFF + 1) << 16 | continues | way, outputs, _clash_in(actions))


def key_of(record: bytes) -> int:
    """Never 0. It leaves out the table, which a modify need not name."""
    return crc32(records.rule_key(record)[1:]) or 1


def identity(record: bytes) -> tuple[int, int]:
    """The key and the deed that a card shows for a rule."""
    return key_of(record), traits(records.actions_of(record)).low >> 16


def identity_of(rule: Rule) -> tuple[int, int]:
    return identity(records.pack(FlowMod("", Command.ADD, rule), lambda _: 0))


def clash_of(record: bytes) -> str:
    """How a change uses what is reserved, if it does."""
    command = records.command_of(record)
    if command in (Command.DELETE, Command.DELETE_STRICT):
        return ""
    if command >= Command.GROUP_ADD:
        change = next(records.unpack(record, str))
        buckets = change.group.buckets if isinstance(change, GroupMod) else ()
        clash = _clash_in(action for bucket in buckets for action in bucket.actions)
        return clash and f"a group {clash}"
    if records.table_of(record) == TABLE:
        return f"a rule is in table {TABLE}"
    if records.match_of(record).mask & STATE.bits:
        return "a rule matches reg13"
    if ties(record) and records.flags_of(record) & FlowFlag.CHECK_OVERLAP:
        return f"a rule of priority {TOP} in table 0 has check_overlap"
    clash = traits(records.actions_of(record)).clash
    return clash and f"a rule {clash}"


def ties(record: bytes) -> bool:
    """Whether it adds a rule that the switch may prefer to a catch."""
    return record[4:8] == b"\0\0\xff\xff"
