"""The reference's vocabulary: packets, patterns, actions, rules and changes, in ovs-ofctl's spelling."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from ipaddress import IPv4Address
from typing import NamedTuple

from veriproxy.model.topology import Link, Port, PortFlag, port_name

IP = 0x0800
TPID = 0x8100
TAGGED = 0x1000
ALL_TABLES = 255


class Packet(NamedTuple):
    dl_type: int
    nw_dst: int = 0
    dl_src: int = 0
    tags: tuple[int, ...] = ()  # TCIs with the present bit, outermost first


def spell(field: str, value: int) -> str:
    if field == "nw_dst":
        return str(IPv4Address(value))
    if field == "dl_src":
        return value.to_bytes(6, "big").hex(":")
    return port_name(value) if field == "in_port" else hex(value)


class Test(NamedTuple):
    """One field of a pattern."""

    field: str
    value: int
    mask: int

    def __str__(self) -> str:
        mask = "" if self.field in ("in_port", "dl_type") else f"/{spell(self.field, self.mask)}"
        return f"{self.field}={spell(self.field, self.value)}{mask}"


Pattern = frozenset[Test]


def is_within(narrow: Pattern, wide: Pattern) -> bool:
    """Whether `narrow` tests at least the bits that `wide` does, for the same values."""
    return all(
        any(n.field == w.field and n.mask & w.mask == w.mask and n.value & w.mask == w.value for n in narrow)
        for w in wide
    )


def overlap(one: Pattern, other: Pattern) -> bool:
    return not any(a.field == b.field and (a.value ^ b.value) & a.mask & b.mask for a in one for b in other)


@dataclass(frozen=True)
class Output:
    port: int

    def __str__(self) -> str:
        return f"output:{port_name(self.port)}"


@dataclass(frozen=True)
class SetField:
    field: str
    value: int
    mask: int

    def __str__(self) -> str:
        return f"set_field:{spell(self.field, self.value)}/{spell(self.field, self.mask)}->{self.field}"


@dataclass(frozen=True)
class SetVid:
    vid: int

    def __str__(self) -> str:
        return f"set_field:{TAGGED | self.vid}->vlan_vid"


@dataclass(frozen=True)
class PushVlan:
    def __str__(self) -> str:
        return f"push_vlan:{TPID:#x}"


@dataclass(frozen=True)
class PopVlan:
    def __str__(self) -> str:
        return "pop_vlan"


@dataclass(frozen=True)
class ToGroup:
    group: int

    def __str__(self) -> str:
        return f"group:{self.group}"


@dataclass(frozen=True)
class Resubmit:
    table: int
    port: int | None = None

    def __str__(self) -> str:
        return f"resubmit({self.port or ''},{self.table})"


@dataclass(frozen=True)
class ClearActions:
    def __str__(self) -> str:
        return "clear_actions"


@dataclass(frozen=True)
class WriteActions:
    actions: tuple[Action, ...]

    def __str__(self) -> str:
        return f"write_actions({spell_actions(self.actions)})"


@dataclass(frozen=True)
class WriteMetadata:
    value: int
    mask: int

    def __str__(self) -> str:
        return f"write_metadata:{self.value:#x}/{self.mask:#x}"


@dataclass(frozen=True)
class Goto:
    table: int

    def __str__(self) -> str:
        return f"goto_table:{self.table}"


Action = (
    Output
    | SetField
    | SetVid
    | PushVlan
    | PopVlan
    | ToGroup
    | Resubmit
    | ClearActions
    | WriteActions
    | WriteMetadata
    | Goto
)


def spell_actions(actions: tuple[Action, ...]) -> str:
    return ",".join(map(str, actions)) or "drop"


@dataclass(frozen=True)
class Flow:
    table: int
    priority: int
    pattern: Pattern
    actions: tuple[Action, ...] = ()
    cookie: int = 0

    def every_action(self) -> Iterator[Action]:
        for action in self.actions:
            yield from action.actions if isinstance(action, WriteActions) else (action,)

    def __str__(self) -> str:
        head = [f"table={self.table}", f"cookie={self.cookie}", f"priority={self.priority}"]
        return f"{','.join([*head, *sorted(map(str, self.pattern))])} actions={spell_actions(self.actions)}"


@dataclass(frozen=True)
class Bucket:
    actions: tuple[Action, ...]
    watch_port: int | None = None
    watch_group: int | None = None

    def __str__(self) -> str:
        watches = {"watch_port": self.watch_port, "watch_group": self.watch_group}
        head = "".join(f"{key}:{value}," for key, value in watches.items() if value is not None)
        return f"bucket={head}actions={spell_actions(self.actions)}"


@dataclass(frozen=True)
class Group:
    id: int
    type: str  # all, select, indirect or ff
    buckets: tuple[Bucket, ...]

    def __str__(self) -> str:
        return ",".join([f"group_id={self.id}", f"type={self.type}", *map(str, self.buckets)])


class Verb(StrEnum):
    ADD = "add"
    MODIFY = "modify"
    MODIFY_STRICT = "modify_strict"
    DELETE = "delete"
    DELETE_STRICT = "delete_strict"


@dataclass(frozen=True)
class FlowEdit:
    switch: str
    verb: Verb
    flow: Flow
    cookie_mask: int = 0
    out_port: int | None = None
    out_group: int | None = None
    check_overlap: bool = False


@dataclass(frozen=True)
class GroupEdit:
    switch: str
    verb: Verb  # add, modify or delete
    group: Group


@dataclass(frozen=True)
class PortEdit:
    port: Port
    flags: PortFlag


@dataclass(frozen=True)
class LinkEdit:
    link: Link
    present: bool


@dataclass(frozen=True)
class MissEdit:
    switch: str
    table: int
    miss: str  # drop, controller or continue


Edit = FlowEdit | GroupEdit | PortEdit | LinkEdit | MissEdit
