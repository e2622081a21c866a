"""What one switch does with one packet, for each way in which it may choose."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import NamedTuple, TypeVar

from veriproxy.model.topology import PortFlag, ReservedPort

from .rules import (
    IP,
    TAGGED,
    TPID,
    Action,
    ClearActions,
    Flow,
    Goto,
    Output,
    Packet,
    PopVlan,
    PushVlan,
    Resubmit,
    SetField,
    SetVid,
    ToGroup,
    WriteActions,
    WriteMetadata,
)
from .switch import Switch

T = TypeVar("T")
LAST_TABLE = 7  # no generated rule or miss setting lies beyond it
TAGS_IN_A_PIPELINE = 2  # Open vSwitch forgets the innermost tag when a third is pushed


class Ending(IntEnum):
    """How the pipeline ends, apart from the copies that it sends."""

    SENT = auto()
    DROP_RULE = auto()
    MISS = auto()
    NO_LIVE_BUCKET = auto()
    ONLY_TO_INGRESS = auto()


class Result(NamedTuple):
    copies: frozenset[tuple[int, Packet]]  # by port, which may be dead, missing or CONTROLLER
    ending: Ending


def forward(switch: Switch, in_port: int, packet: Packet, vlan_limit: int) -> frozenset[Result]:
    """Runs the pipeline once for each sequence of choices."""
    results = set()
    scripts: list[list[int]] = [[]]
    while scripts:
        run = _Run(switch, in_port, packet, vlan_limit, scripts.pop())
        results.add(run.result())
        scripts += run.untried
    return frozenset(results)


def in_set_order(actions: Sequence[Action]) -> list[Action]:
    """What an action set or a bucket executes."""
    finals = [a for kind in (Resubmit, Output, ToGroup) for a in actions if isinstance(a, kind)]
    if not finals:
        return []
    tags = [action for action in (PopVlan(), PushVlan()) if action in actions]
    return [*tags, *(a for a in actions if isinstance(a, SetField | SetVid)), finals[-1]]


class _Run:
    def __init__(self, switch: Switch, in_port: int, packet: Packet, vlan_limit: int, script: list[int]):
        self.switch, self.packet = switch, packet
        self.tags, self.hidden_tags = packet.tags[:vlan_limit], packet.tags[vlan_limit:]
        self.fields = {
            "in_port": in_port,
            "metadata": 0,
            "dl_type": TPID if self.hidden_tags else packet.dl_type,
            "nw_dst": packet.nw_dst,
            "dl_src": packet.dl_src,
        }
        self.action_set: list[Action] = []
        self.copies: set[tuple[int, Packet]] = set()
        self.skipped = self.met_drop_rule = False
        self.silence = Ending.DROP_RULE  # the ending, should nothing be sent or skipped
        self.script, self.chosen, self.untried = script, [], []

    def result(self) -> Result:
        self.look_up(0, last=True)
        actions, self.action_set = self.action_set, []
        self.execute(in_set_order(actions), last=True)
        if self.met_drop_rule:
            ending = Ending.DROP_RULE
        elif self.copies:
            ending = Ending.SENT
        elif self.skipped:
            ending = Ending.ONLY_TO_INGRESS
        else:
            ending = self.silence
        return Result(frozenset(self.copies), ending)

    def choose(self, options: Sequence[T]) -> T:
        if len(self.chosen) < len(self.script):
            pick = self.script[len(self.chosen)]
        else:
            pick = 0
            self.untried += [[*self.chosen, other] for other in range(1, len(options))]
        self.chosen.append(pick)
        return options[pick]

    def best_flows(self, table: int, port: int | None) -> list[Flow]:
        seen = {**self.fields, "vlan_tci": self.tags[0] if self.tags else 0}
        seen["in_port"] = port or seen["in_port"]
        hits = [
            flow
            for flow in self.switch.flows
            if flow.table == table and all(seen[field] & mask == value for field, value, mask in flow.pattern)
        ]
        top = max((flow.priority for flow in hits), default=0)
        return [flow for flow in hits if flow.priority == top]

    def look_up(self, table: int, last: bool, resubmit: Resubmit | None = None) -> None:
        flows = self.best_flows(table, resubmit and resubmit.port)
        self.silence = Ending.DROP_RULE if flows else Ending.MISS
        if flows:
            flow = self.choose(flows)
            self.met_drop_rule |= last and not flow.actions and not self.action_set
            self.execute(flow.actions, last)
        elif resubmit is None:
            miss = self.switch.misses.get(table, "drop")
            if miss == "continue" and table < LAST_TABLE:
                self.look_up(table + 1, last)
            elif miss == "controller":
                self.send(ReservedPort.CONTROLLER)

    def execute(self, actions: Sequence[Action], last: bool) -> None:
        for count, action in enumerate(actions, 1):
            is_last = last and count == len(actions)
            match action:
                case Output(port):
                    self.output(port)
                case SetField(field, value, mask):
                    if field != "nw_dst" or self.fields["dl_type"] == IP:
                        self.fields[field] = self.fields[field] & ~mask | value
                case SetVid(vid):
                    priority_bits = self.tags[0] & 0xE000 if self.tags else 0
                    self.tags = (priority_bits | TAGGED | vid, *self.tags[1:])
                case PushVlan():
                    self.tags = (TAGGED, *self.tags)[:TAGS_IN_A_PIPELINE]
                case PopVlan():
                    self.tags = self.tags[1:]
                case ToGroup(group):
                    self.run_group(group)
                case Resubmit(table):
                    self.look_up(table, is_last, action)
                case ClearActions():
                    self.action_set = []
                case WriteActions(written):
                    self.action_set += written
                case WriteMetadata(value, mask):
                    self.fields["metadata"] = self.fields["metadata"] & ~mask | value
                case Goto(table):
                    self.look_up(table, is_last)

    def run_group(self, number: int) -> None:
        group = self.switch.groups[number]
        buckets = list(group.buckets)
        if group.type == "ff":
            buckets = self.switch.live_buckets(number)[:1]
        elif group.type == "select":
            live = self.switch.live_buckets(number)
            buckets = [self.choose(live)] if live else []
        if group.type in ("select", "ff") and not buckets:
            self.silence = Ending.NO_LIVE_BUCKET
        for bucket in buckets:
            saved = dict(self.fields), self.tags
            self.execute(in_set_order(bucket.actions), last=False)
            self.fields, self.tags = saved

    def output(self, port: int) -> None:
        in_port = self.fields["in_port"]
        if port == ReservedPort.IN_PORT:
            self.send(in_port)
        elif port in (ReservedPort.FLOOD, ReservedPort.ALL):
            self.skipped = True
            for number, flags in self.switch.ports.items():
                if port == ReservedPort.ALL or not flags & PortFlag.NO_FLOOD:
                    self.output(number)
        elif port == in_port:
            self.skipped = True
        else:
            self.send(port)

    def send(self, port: int) -> None:
        fields, tags = self.fields, self.tags + self.hidden_tags
        self.copies.add((port, Packet(self.packet.dl_type, fields["nw_dst"], fields["dl_src"], tags)))
