"""Turns a complete reading of a switch into the changes that make its model equal to it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from veriproxy._native import Decoder, Undecodable, compare_records, timeouts
from veriproxy.model import records
from veriproxy.model.change import (
    Change,
    Command,
    GroupMod,
    Knowledge,
    KnowledgeChange,
    MissChange,
    PortChange,
)
from veriproxy.model.rule import FlowFlag
from veriproxy.model.topology import Port, PortFlag
from veriproxy.openflow import messages
from veriproxy.openflow.frames import Version
from veriproxy.openflow.reading import Part
from veriproxy.verify.verifier import Verifier


@dataclass(slots=True)
class Since:
    """The records of what has happened since a reading began. It may or may not show them."""

    changes: list[bytes] = field(default_factory=list)  # from the controllers
    reports: list[bytes] = field(default_factory=list)  # from the switch
    size: int = 0  # of the changes

    def copy(self) -> "Since":
        return Since(list(self.changes), list(self.reports), self.size)


class Snapshot:
    """What a switch has said about itself. A part that it refused keeps the model that it had."""

    def __init__(
        self, verifier: Verifier, switch: str, replies: Mapping[Part, Sequence[bytes]], most_rules: int
    ) -> None:
        self._verifier = verifier
        self._switch = switch
        self._id = verifier._switch_id(switch)
        self._replies = replies
        self._most_rules = most_rules
        # `compare` sets these.
        self.doubt = ""  # why the model may still differ from the switch
        self.rule_count = 0
        self.port_names: dict[int, str] = {}
        self.timeouts: set[int] = set()  # those of its rules
        self.missing = self.foreign = b""  # the rules and groups that only the model has, and only the switch
        self.differs = False
        self.records = b""  # for one transaction

    @property
    def knowledge(self) -> KnowledgeChange:
        return KnowledgeChange(
            self._switch, Knowledge.UNCERTAIN if self.doubt else Knowledge.KNOWN, self.doubt
        )

    def compare(self, version: Version | None, since: Since) -> bool:
        """False if there are differences that later changes may explain.

        The model can't list its table misses. Given a `version`, which decides on them, they are all set.
        """
        pack = self._verifier._network.pack
        if Part.FEATURES not in self._replies:
            self.doubt = "it refused a features request"
            self.records = pack([self.knowledge])
            return True
        reports = list(records.split(b"".join(since.reports)))
        removed = [one for one in reports if records.command_of(one) == Command.DELETE_STRICT]
        told = {one.port for one in self._unpack(b"".join(reports)) if isinstance(one, PortChange)}
        ports = [change for change in self._ports() if change.port not in told]
        misses = list(self._misses(version)) if version else []
        tables = b""
        if Part.FLOWS in self._replies:
            tables = self._tables(since.changes, removed)
        else:
            self.doubt = "it refused to list its flows"
        if ports or tables or misses:
            later = (one for batch in since.changes for one in records.split(batch))
            if not all(map(records.decides_one_rule, later)):
                if ports or tables:
                    return False
                misses = misses if Part.TABLES not in self._replies else []  # a TableMod may be among them
        self.differs = bool(ports or tables or misses)
        self.records = pack([*ports, *misses]) + tables + pack([self.knowledge])
        return True

    def _ports(self) -> Iterator[PortChange]:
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
        self.port_names = {port.number: port.name for port in ports if port.name}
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

    def _tables(self, changes: Sequence[bytes], removed: Sequence[bytes]) -> bytes:
        """Only the differences. Equal rules have equal records, so an unchanged one is never looked at."""
        engine, pack = self._verifier._engine, self._verifier._network.pack
        listed = self._decoded(Part.FLOWS)
        old, new, self.rule_count = compare_records(engine.rules(self._id), listed)
        self.timeouts = timeouts(listed)
        touched = set(map(records.rule_key, removed))
        if old or new:
            later = (one for batch in changes for one in records.split(batch))
            touched.update(records.rule_key(one) for one in later if records.decides_one_rule(one))
        missing, foreign = _less(old, touched), _less(new, touched)
        if len(foreign) > len(missing) and engine.rule_count + len(foreign) - len(missing) > self._most_rules:
            self.doubt = f"its {self.rule_count:,} rules would pass the limit of {self._most_rules:,} in all"
            return b""

        # A switch without groups refuses the request. A rule that names an unread group has no known fate.
        old_groups, new_groups, _ = compare_records(engine.groups(self._id), self._decoded(Part.GROUPS))
        self.missing, self.foreign = b"".join([*missing, old_groups]), b"".join([*foreign, new_groups])
        groups = {one.group.id: one.group for one in self._unpack(new_groups) if isinstance(one, GroupMod)}
        mods = [GroupMod(self._switch, Command.GROUP_ADD_OR_MODIFY, group) for group in groups.values()]
        for one in self._unpack(old_groups):
            if isinstance(one, GroupMod) and one.group.id not in groups:
                mods.append(GroupMod(self._switch, Command.GROUP_DELETE, replace(one.group, buckets=())))
        if len(mods) > len(groups):  # deleting a group takes the rules that name it along
            foreign = _less(listed, touched)
        # A listed rule has passed the check for overlaps, whatever came after it.
        adds = (records.as_add(one, int(FlowFlag.CHECK_OVERLAP)) for one in foreign)
        return b"".join([*map(records.as_delete, missing), pack(mods), *adds])

    def _unpack(self, packed: bytes) -> Iterator[Change]:
        return self._verifier._network.unpack(packed)

    def _decoded(self, part: Part) -> bytes:
        decoder = Decoder(self._id)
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


def _less(rules: bytes, keys: set[bytes]) -> list[bytes]:
    return [one for one in records.split(rules) if not keys or records.rule_key(one) not in keys]
