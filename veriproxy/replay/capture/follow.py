"""Follows one switch through a capture's events, and writes down the steps that keep a model equal to it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

from veriproxy.formats.history import Kind
from veriproxy.formats.pcap import Stamp
from veriproxy.model import records
from veriproxy.model.actions import Meter
from veriproxy.model.change import (
    Change,
    Command,
    FlowMod,
    GroupMod,
    Knowledge,
    KnowledgeChange,
    MissChange,
    PortChange,
)
from veriproxy.model.match import Match
from veriproxy.model.rule import ALL_GROUPS, FlowFlag, Group, Rule
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import Port, PortFlag
from veriproxy.openflow import frames, messages
from veriproxy.openflow.frames import Effect, Type, Version
from veriproxy.replay.capture.connections import Connection
from veriproxy.replay.capture.events import Doubt, Event, Listing, PortReport, Removed, Sent
from veriproxy.replay.capture.peek import Part
from veriproxy.verify.verifier import Verifier

IN_FLIGHT = 2.0  # seconds for which a change may cross a message from the switch

_Key = tuple[int, Match]  # a rule's priority and match; OpenFlow 1.0 doesn't say which table lost it
_DELETES = (Command.DELETE, Command.DELETE_STRICT, Command.GROUP_DELETE)


class Write(Protocol):
    def __call__(
        self, kind: Kind, changes: Sequence[Change], controller: str | None, cause: str = ""
    ) -> None:
        """Applies a step."""


class Follower:
    """`model` has had every step so far. `ports` are taken to be up until the switch lists its own."""

    def __init__(self, name: str, model: Verifier, write: Write, ports: Iterable[int], groups: bool) -> None:
        self.name = name
        self._model, self._write, self._ports = model, write, sorted(ports)
        self._parts = {Part.RULES, Part.PORTS, *([Part.GROUPS] if groups else [])}  # that matter
        self._open: list[Connection] = []
        self._seen = False
        self._doubts: dict[Part, str] = {}
        self._told = ""  # the doubt that the model has
        self._added: dict[_Key, tuple[float, Rule]] = {}  # when each rule was last added
        self._last_delete = float("-inf")
        self._last_sent: dict[Connection, Sent] = {}
        self._metered = self._extended = False  # some rule has had a meter, or more than OpenFlow 1.0 says
        self.unread = True  # it may have rules from a time when the capture shows no connection to it
        self.timeouts: list[tuple[float, Rule]] = []  # new hard timeouts, for the caller to pass to `expire`

    @property
    def doubt(self) -> str:
        return next(iter(self._doubts.values()), "")

    @property
    def is_followed(self) -> bool:
        return bool(self._open) and not self._doubts

    def connect(self, connection: Connection) -> None:
        # One that broke off has no FIN, and is known to be over by its silence.
        if connection.from_start and not any(one.last > connection.first for one in self._open):
            self.unread = True
        self._open.append(connection)
        self._extended |= connection.version > Version.OF10
        changes: list[Change] = []
        if connection.one_sided:
            self._note(Part, "the capture has only one direction of its connection")
        if not self._seen:
            changes += [PortChange(Port(self.name, number), PortFlag.PRESENT) for number in self._ports]
            if not connection.from_start:
                self._note(Part, "the capture starts in the middle of its connection")
        if not self._seen or connection.version < min(one.version for one in self._open[:-1] or [connection]):
            changes.append(MissChange(self.name, messages.default_miss(connection.version)))
        self._tell(Kind.NETWORK, changes)
        self._seen = True

    def disconnect(self, connection: Connection) -> None:
        self._open.remove(connection)

    def follow(self, connection: Connection, event: Event, controller: str) -> None:
        match event:
            case Sent():
                self._sent(connection, event, controller)
            case Listing():
                self._listed(connection, event)
            case Removed():
                self._removed(event)
            case PortReport(_, port):
                self._write(Kind.REPORT, [PortChange(Port(self.name, port.number), port.flags)], None)
            case Doubt(_, parts, cause):
                self._note(parts, cause)
                self._tell(Kind.NETWORK, [])

    def expire(self, rule: Rule) -> None:
        """Its hard timeout has run out, unless it has been added again."""
        if self._added.get(_key(rule), (0, None))[1] is rule:
            del self._added[_key(rule)]
            self._write(Kind.REPORT, [self._deletion(rule)], None)

    def idle_rules(self, now: float) -> int:
        """How many rules may have expired by now without a word from the switch."""
        silent = {
            _key(rule)
            for time, rule in self._added.values()
            if 0 < rule.idle_timeout < now - time and not rule.flags & FlowFlag.SEND_FLOW_REM
        }
        return sum(_key(rule) in silent for rule in self._model.rules(self.name)) if silent else 0

    def _note(self, parts: Iterable[Part], cause: str) -> None:
        for part in Part:
            if part in parts and part in self._parts:
                self._doubts.setdefault(part, cause)

    def _know(self, part: Part) -> None:
        self.unread &= part is not Part.RULES
        if not any(connection.one_sided for connection in self._open):
            self._doubts.pop(part, None)

    def _tell(self, kind: Kind, changes: list[Change]) -> None:
        """Writes the changes, with any news of how far the switch is known."""
        if self.doubt != self._told or not self._seen:
            self._told = self.doubt
            knowledge = Knowledge.UNCERTAIN if self._told else Knowledge.KNOWN
            changes = [*changes, KnowledgeChange(self.name, knowledge, self._told)]
        if changes:
            self._write(kind, changes, None)

    def _unpack(self, packed: bytes) -> Iterator[Change]:
        return records.unpack(packed, lambda _: self.name)

    def _deletion(self, rule: Rule) -> FlowMod:
        return FlowMod(self.name, Command.DELETE_STRICT, Rule(rule.match, (), rule.priority, rule.table))

    def _sent(self, connection: Connection, sent: Sent, controller: str) -> None:
        parts = sent.members or [sent]
        if refused := [one for one in parts if sent.rejected or one.rejected]:
            changes = list(self._unpack(b"".join(one.records for one in refused)))
            if (cause := max(one.undecodable for one in refused)) or changes:
                self._write(Kind.REJECTED, changes, controller, cause)
        parts = [one for one in parts if not (sent.rejected or one.rejected)]
        changes = list(self._unpack(b"".join(one.records for one in parts)))
        for change in changes:
            self._account(change, sent.stamp)
        for one in parts:
            self._extended |= frames.type_of(one.frame) is Type.EXPERIMENTER
            where = f"in packet {one.stamp.packet:,}"
            if one.undecodable:
                cause = f"it was sent a change that can't be decoded, {where}: {one.undecodable}"
                self._note((Part.RULES, Part.GROUPS), cause)
            elif self._metered and frames.effect_of(one.frame) is Effect.METER_DELETE:
                self._note((Part.RULES,), f"a meter was deleted {where}, and with it the rules that use it")
        if changes or any(one.undecodable for one in parts):
            self._last_sent[connection] = sent
            self._write(Kind.SENT, changes, controller)
        self._tell(Kind.NETWORK, [])

    def _account(self, change: Change, stamp: Stamp) -> None:
        if not isinstance(change, FlowMod | GroupMod):
            return
        if change.command in _DELETES:
            self._last_delete = stamp.time
        if isinstance(change, GroupMod):
            if change.command is Command.GROUP_DELETE and change.group.id == ALL_GROUPS:
                self._know(Part.GROUPS)
            return
        rule = change.rule
        self._metered |= any(isinstance(action, Meter) for action in rule.actions)
        if change.command is Command.ADD:
            self._added[_key(rule)] = stamp.time, rule
            if rule.hard_timeout:
                self.timeouts.append((stamp.time + rule.hard_timeout, rule))
        elif change == FlowMod(self.name, Command.DELETE, Rule(priority=rule.priority, table=ALL_TABLES)):
            self._know(Part.RULES)

    def _removed(self, report: Removed) -> None:
        """A rule may have been added again while the report of its removal was on its way."""
        now = report.stamp.time
        for change in self._unpack(report.records):
            assert isinstance(change, FlowMod)
            time, rule = self._added.get(_key(change.rule), (float("-inf"), change.rule))
            if report.by_delete:
                stale = now - self._last_delete < IN_FLIGHT  # the model has had that delete
            else:  # the rule as it was last added is too young to have timed out
                least = min(timeout or IN_FLIGHT * 2 for timeout in (rule.idle_timeout, rule.hard_timeout))
                stale = now - time < min(least / 2, IN_FLIGHT) and change.rule.table in (
                    rule.table,
                    ALL_TABLES,
                )
            if not stale:
                self._write(Kind.REPORT, [change], None)

    def _listed(self, connection: Connection, listing: Listing) -> None:
        if listing.part is Part.PORTS:
            changes = list(self._port_changes(listing))
        elif (listing.narrow and self._extended) or self._is_overtaken(connection, listing.stamp):
            return
        else:
            listed = b"".join(listing.records)
            differences = self._rule_changes if listing.part is Part.RULES else self._group_changes
            changes = list(differences(listed, listing.scope))
        if listing.scope == ALL_TABLES:
            self._know(listing.part)
        self._tell(Kind.READING, changes)

    def _is_overtaken(self, connection: Connection, stamp: Stamp) -> bool:
        """Whether another connection has sent a change that a listing may or may not show."""
        return any(
            stamp.time - sent.stamp.time < IN_FLIGHT and not (sent.confirmed and sent.confirmed < stamp)
            for other, sent in self._last_sent.items()
            if other is not connection
        )

    def _port_changes(self, listing: Listing) -> Iterator[Change]:
        known, listed = self._model.ports(self.name), {port.number: port.flags for port in listing.ports}
        gone = {} if listing.scope is None else dict.fromkeys(known, PortFlag(0))
        for number, flags in sorted((gone | listed).items()):
            if known.get(number) != flags:
                yield PortChange(Port(self.name, number), flags)

    def _rule_changes(self, listed: bytes, scope: int | None) -> Iterator[Change]:
        """Equal rules have equal records, so one that hasn't changed is never unpacked."""
        old = dict.fromkeys(records.split(self._model._engine.rules(self._model._switch_id(self.name))))
        new = dict.fromkeys(records.split(listed))
        for change in self._unpack(b"".join(record for record in old if record not in new)):
            if isinstance(change, FlowMod) and scope in (ALL_TABLES, change.rule.table):
                yield self._deletion(change.rule)
        for change in self._unpack(b"".join(record for record in new if record not in old)):
            if isinstance(change, FlowMod):  # which has passed any check for overlaps
                self._metered |= any(isinstance(action, Meter) for action in change.rule.actions)
                flags = change.rule.flags & ~FlowFlag.CHECK_OVERLAP.value
                yield replace(change, rule=replace(change.rule, flags=flags))

    def _group_changes(self, listed: bytes, scope: int | None) -> Iterator[Change]:
        known = {group.id: group for group in self._model.groups(self.name)}
        for change in self._unpack(listed):
            if isinstance(change, GroupMod) and known.pop(change.group.id, None) != change.group:
                yield GroupMod(self.name, Command.GROUP_ADD_OR_MODIFY, change.group)
        for number in () if scope is None else known:
            yield GroupMod(self.name, Command.GROUP_DELETE, Group(number))


def _key(rule: Rule) -> _Key:
    return rule.priority, rule.match
