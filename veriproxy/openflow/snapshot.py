"""Turns a complete reading of a switch into the changes that make its model equal to it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from veriproxy._native import Decoder, Undecodable
from veriproxy.model import records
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
from veriproxy.model.rule import FlowFlag, Rule
from veriproxy.model.topology import Port, PortFlag
from veriproxy.openflow import messages
from veriproxy.openflow.frames import Version
from veriproxy.openflow.reading import Part
from veriproxy.verify.verifier import Verifier


class Snapshot:
    """What a switch has said about itself. A part that it refused keeps the model that it had."""

    def __init__(self, verifier: Verifier, switch: str, replies: Mapping[Part, Sequence[bytes]]) -> None:
        self._verifier = verifier
        self._switch = switch
        self._replies = replies
        # `changes` sets these.
        self.doubt = ""  # why the model may still differ from the switch
        self.rule_count = 0

    def changes(self, version: Version) -> list[Change]:
        """For one transaction. `version` decides what a table miss does."""
        changes = [*self._ports(), *self._misses(version), *self._tables()]
        knowledge = Knowledge.UNCERTAIN if self.doubt else Knowledge.KNOWN
        return [*changes, KnowledgeChange(self._switch, knowledge, self.doubt)]

    def _ports(self) -> Iterator[Change]:
        features = self._replies[Part.FEATURES][0]
        try:
            if Part.PORTS in self._replies:
                parts = map(messages.ports_in_description, self._replies[Part.PORTS])
                ports = [port for part in parts for port in part]
            elif messages.lists_all_ports(features):
                ports = messages.ports_in_features(features)
            else:
                raise messages.BadMessage("it refused to list its ports")
        except messages.BadMessage as error:
            self.doubt = str(error)
            return
        before, now = self._verifier.ports(self._switch), {port.number: port.flags for port in ports}
        for number in sorted(before.keys() | now.keys()):
            if (flags := now.get(number, PortFlag(0))) != before.get(number):
                yield PortChange(Port(self._switch, number), flags)

    def _misses(self, version: Version) -> Iterator[Change]:
        default = messages.default_miss(version)
        yield MissChange(self._switch, default)
        try:
            for reply in self._replies.get(Part.TABLES, ()):
                for table, miss in messages.table_misses(reply).items():
                    if miss is not default:
                        yield MissChange(self._switch, miss, table)
        except messages.BadMessage as error:
            self.doubt = str(error)

    def _tables(self) -> Iterator[Change]:
        """Only the differences. Equal rules have equal records, so an unchanged one is never unpacked."""
        switch, verifier = self._switch, self._verifier
        if Part.FLOWS not in self._replies:
            self.doubt = "it refused to list its flows"
            return
        old = list(records.split(verifier._engine.rules(verifier._switch_id(switch))))
        new = list(records.split(self._decoded(Part.FLOWS)))
        self.rule_count = len(new)
        kept = set(old).intersection(new)
        for rule in self._rules(record for record in old if record not in kept):
            yield FlowMod(switch, Command.DELETE_STRICT, Rule(rule.match, (), rule.priority, rule.table))

        # A switch without groups refuses the request. A rule that names an unread group has no known fate.
        listed = records.unpack(self._decoded(Part.GROUPS), verifier._switch_name)
        groups = {mod.group.id: mod.group for mod in listed if isinstance(mod, GroupMod)}
        old_groups = {group.id: group for group in verifier.groups(switch)}
        for group in groups.values():
            if old_groups.get(group.id) != group:
                yield GroupMod(switch, Command.GROUP_ADD_OR_MODIFY, group)
        for group in old_groups.values():
            if group.id not in groups:
                yield GroupMod(switch, Command.GROUP_DELETE, replace(group, buckets=()))
                kept = set()  # deleting a group takes the rules that name it along

        for rule in self._rules(record for record in new if record not in kept):
            if rule.flags & FlowFlag.CHECK_OVERLAP:  # it has passed that check, whatever came after it
                rule = replace(rule, flags=rule.flags ^ int(FlowFlag.CHECK_OVERLAP))
            yield FlowMod(switch, Command.ADD, rule)

    def _rules(self, packed: Iterable[bytes]) -> Iterator[Rule]:
        changes = records.unpack(b"".join(packed), self._verifier._switch_name)
        return (change.rule for change in changes if isinstance(change, FlowMod))

    def _decoded(self, part: Part) -> bytes:
        decoder = Decoder(self._verifier._switch_id(self._switch))
        decoded = []
        for reply in self._replies.get(part, ()):
            try:
                packed = decoder.decode(reply)
            except Undecodable as error:
                self.doubt = f"some of its {part} can't be decoded: {error}"
                continue
            if packed is None:
                self.doubt = f"it answered the request for its {part} with something else"
            else:
                decoded.append(packed)
        return b"".join(decoded)
