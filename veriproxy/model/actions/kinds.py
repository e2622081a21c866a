"""One frozen dataclass for each action and instruction of native/model/actions.def."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum, IntFlag

from veriproxy.model.fields import Field, Subfield
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import ReservedPort

DEFAULT_PRIORITY = 0x8000
WHOLE_PACKET = 0xFFFF  # as a max_len
MAX_NESTING = 16  # of action lists inside one another


@dataclass(frozen=True, slots=True)
class Action:
    """An action or an instruction. Spellings that do the same are one value: load is a SetField."""

    def __str__(self) -> str:
        from veriproxy.model.actions.printer import format_actions  # which needs these classes

        return format_actions((self,))


@dataclass(frozen=True, slots=True)
class Output(Action):
    """Sends a copy to a port, which may be a reserved one."""

    port: int
    max_len: int = 0  # for CONTROLLER only


@dataclass(frozen=True, slots=True)
class OutputField(Action):
    """Sends a copy to the port whose number is in a field."""

    source: Subfield


@dataclass(frozen=True, slots=True)
class Enqueue(Action):
    """OpenFlow 1.0's output through a queue."""

    port: int
    queue: int


class Reason(IntEnum):
    """Why a packet is said to go to the controller."""

    NO_MATCH = 0
    ACTION = 1
    INVALID_TTL = 2
    ACTION_SET = 3
    GROUP = 4
    PACKET_OUT = 5


@dataclass(frozen=True, slots=True)
class Controller(Action):
    """Open vSwitch's controller(...). With max_len alone it is an Output."""

    max_len: int = WHOLE_PACKET
    reason: int = Reason.ACTION
    id: int = 0
    userdata: bytes = b""
    pause: bool = False
    meter: int = 0


@dataclass(frozen=True, slots=True)
class ToGroup(Action):
    """Hands a copy to a group."""

    group: int


@dataclass(frozen=True, slots=True)
class SetField(Action):
    """Writes the bits of `mask` in a field: set_field, load, set_tunnel and most mod_* actions."""

    field: Field
    value: int
    mask: int


@dataclass(frozen=True, slots=True)
class Move(Action):
    """Copies bits between two ranges of the same width."""

    source: Subfield
    target: Subfield


@dataclass(frozen=True, slots=True)
class StackPush(Action):
    """Puts a field's bits on the stack."""

    source: Subfield


@dataclass(frozen=True, slots=True)
class StackPop(Action):
    """Takes the top of the stack into a field."""

    target: Subfield


@dataclass(frozen=True, slots=True)
class PushVlan(Action):
    """Adds an outer VLAN tag."""

    ethertype: int = 0x8100


@dataclass(frozen=True, slots=True)
class PopVlan(Action):
    """Removes the outer VLAN tag."""


@dataclass(frozen=True, slots=True)
class SetVlanVid(Action):
    """mod_vlan_vid, which tags an untagged packet first, or set_vlan_vid, which doesn't."""

    vid: int
    push_if_needed: bool = True


@dataclass(frozen=True, slots=True)
class SetVlanPcp(Action):
    """mod_vlan_pcp, which tags an untagged packet first, or set_vlan_pcp, which doesn't."""

    pcp: int
    push_if_needed: bool = True


@dataclass(frozen=True, slots=True)
class PushMpls(Action):
    """Adds an outer MPLS label."""

    ethertype: int = 0x8847


@dataclass(frozen=True, slots=True)
class PopMpls(Action):
    """Removes the outer MPLS label; `ethertype` is that of what remains."""

    ethertype: int


@dataclass(frozen=True, slots=True)
class DecTtl(Action):
    """Decrements the IP TTL."""


@dataclass(frozen=True, slots=True)
class DecMplsTtl(Action):
    """Decrements the outer label's TTL."""


@dataclass(frozen=True, slots=True)
class CopyTtlIn(Action):
    """Copies the outermost TTL to the next one in."""


@dataclass(frozen=True, slots=True)
class CopyTtlOut(Action):
    """Copies the next TTL in to the outermost."""


@dataclass(frozen=True, slots=True)
class SetQueue(Action):
    """Chooses the queue of later outputs."""

    queue: int


@dataclass(frozen=True, slots=True)
class PopQueue(Action):
    """Goes back to the queue that the packet came with."""


@dataclass(frozen=True, slots=True)
class Meter(Action):
    """Limits a rate."""

    meter: int


@dataclass(frozen=True, slots=True)
class Note(Action):
    """Does nothing."""

    data: bytes


@dataclass(frozen=True, slots=True)
class Resubmit(Action):
    """Looks the packet up again, as if from `port`, and returns. ALL_TABLES is the current table."""

    port: int = ReservedPort.IN_PORT
    table: int = ALL_TABLES


@dataclass(frozen=True, slots=True)
class Exit(Action):
    """Skips all further actions but the action set."""


@dataclass(frozen=True, slots=True)
class Clone(Action):
    """Runs actions on a copy of the packet."""

    actions: tuple[Action, ...]


@dataclass(frozen=True, slots=True)
class Conjunction(Action):
    """Makes its rule one alternative of a clause, counted from 1, of a conjunctive match."""

    id: int
    clause: int
    clauses: int


class NatFlag(IntFlag):
    """Which address is translated, and how the new one is chosen."""

    SRC = 1
    DST = 2
    PERSISTENT = 4
    HASH = 8
    RANDOM = 16


@dataclass(frozen=True, slots=True)
class Nat(Action):
    """Address translation, inside a Ct. A range of one has both its ends."""

    flags: int = 0  # NatFlag
    address_width: int = 0  # 32 or 128, or 0 for no addresses
    min_address: int = 0
    max_address: int = 0
    min_port: int = 0
    max_port: int = 0


@dataclass(frozen=True, slots=True)
class Ct(Action):
    """Connection tracking. A tracked copy goes on in `table`, unless that is ALL_TABLES."""

    commit: bool = False
    force: bool = False
    table: int = ALL_TABLES
    zone: int | Subfield = 0
    alg: int = 0  # the helper's well-known port
    actions: tuple[Action, ...] = ()  # a Nat, if any, then those of exec()


@dataclass(frozen=True, slots=True)
class CtClear(Action):
    """Makes the packet untracked."""


@dataclass(frozen=True, slots=True)
class LearnMatch(Action):
    """Inside a Learn: the new rule matches `target` against a constant or bits of this packet."""

    target: Subfield
    source: int | Subfield


@dataclass(frozen=True, slots=True)
class LearnLoad(Action):
    """Inside a Learn: the new rule writes a constant or bits of this packet to `target`."""

    target: Subfield
    source: int | Subfield


@dataclass(frozen=True, slots=True)
class LearnOutput(Action):
    """Inside a Learn: the new rule outputs to the port in these bits of this packet."""

    source: Subfield


class LearnFlag(IntFlag):
    """Options of a Learn."""

    SEND_FLOW_REM = 1
    DELETE_LEARNED = 2


@dataclass(frozen=True, slots=True)
class Learn(Action):
    """Adds a rule that is made from the packet."""

    table: int = 1
    priority: int = DEFAULT_PRIORITY
    idle_timeout: int = 0
    hard_timeout: int = 0
    fin_idle_timeout: int = 0
    fin_hard_timeout: int = 0
    flags: int = 0  # LearnFlag
    cookie: int = 0
    limit: int = 0
    specs: tuple[Action, ...] = ()  # LearnMatch, LearnLoad and LearnOutput


@dataclass(frozen=True, slots=True)
class ClearActions(Action):
    """Empties the action set."""


@dataclass(frozen=True, slots=True)
class WriteActions(Action):
    """Merges actions into the action set."""

    actions: tuple[Action, ...]


@dataclass(frozen=True, slots=True)
class WriteMetadata(Action):
    """Writes the bits of `mask` in metadata."""

    value: int
    mask: int = (1 << 64) - 1


@dataclass(frozen=True, slots=True)
class GotoTable(Action):
    """Goes on in a later table."""

    table: int


@dataclass(frozen=True, slots=True)
class Unknown(Action):
    """An action that the model doesn't cover. A packet that meets it has the fate `unknown`."""

    text: str
