"""A switch's tables as a canonical value, and the engine that changes them and forwards by them."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from veriproxy import _native
from veriproxy.model import records
from veriproxy.model.actions import Action, kinds
from veriproxy.model.change import Change, Command, FlowMod, GroupMod, Miss, MissChange, PortChange
from veriproxy.model.fields import ALL_BITS, PACKET_BITS, from_cube, to_cube
from veriproxy.model.rule import ALL_GROUPS, FlowFlag, Group, Rule
from veriproxy.model.topology import Port, PortFlag, ReservedPort
from veriproxy.model.valid import EVERYTHING
from veriproxy.verify.steps import Step

# The engine runs a pipeline from table 0. So a packet-out's actions are the one rule of a twin of the switch,
# where an output to TABLE goes to a port that no switch has.
TO_TABLE = 0xFFFFFE00
_SWITCH, _TWIN = 0, 1
_REMEMBERED = 1 << 14  # answers of each kind, for each switch
_ANY = to_cube(0, 0)
_PASSING_FLAGS = FlowFlag.CHECK_OVERLAP | FlowFlag.RESET_COUNTS


class Entry(NamedTuple):
    """A rule, with its match and its actions as the controller wrote them."""

    record: bytes
    match: bytes
    actions: bytes
    flags: int  # the record lacks those that would stop the engine from loading it again

    @property
    def rule(self) -> Rule:
        return rule_of(self.record)

    @property
    def key(self) -> bytes:
        return records.rule_key(self.record)


class Tables(NamedTuple):
    """Everything is sorted, so the order in which rules came leaves no trace."""

    ports: tuple[tuple[int, int], ...]  # each one's number and flags
    miss: int
    rules: tuple[Entry, ...] = ()
    groups: tuple[bytes, ...] = ()


class Copy(NamedTuple):
    """What a pipeline does with one copy. Causes index _native.CAUSES."""

    end: int
    port: int
    header: int
    known: int
    cause: int
    doubt: int
    rules: tuple[bytes, ...]  # the records of those that it matched, in order


Branch = tuple[Copy, ...]


@lru_cache(maxsize=1 << 14)
def change_of(record: bytes) -> Change:
    return next(records.unpack(record, str))


def rule_of(record: bytes) -> Rule:
    change = change_of(record)
    assert isinstance(change, FlowMod)
    return change.rule


def groups_of(tables: Tables) -> dict[int, Group]:
    changes = map(change_of, tables.groups)
    return {change.group.id: change.group for change in changes if isinstance(change, GroupMod)}


def flattened(actions: tuple[Action, ...]) -> Iterator[Action]:
    for action in actions:
        yield action
        yield from flattened(getattr(action, "actions", ()))


def as_changes(tables: Tables, switch: str) -> list[Change]:
    """What makes an empty switch of the model into this one."""
    changes: list[Change] = [
        PortChange(Port(switch, number), PortFlag(flags))
        for number, flags in tables.ports
        if number != ReservedPort.LOCAL or not flags & PortFlag.ADMIN_DOWN
    ]
    changes.append(MissChange(switch, Miss(tables.miss)))
    packed = b"".join([*tables.groups, *(entry.record for entry in tables.rules)])
    return changes + list(records.unpack(packed, lambda _: switch))


class Pipeline:
    """One switch's engine. It is brought to the tables that it is asked about by their differences.

    Its answers are shared, and must not be changed.
    """

    def __init__(self, vlan_limit: int) -> None:
        self._engine = _native.Engine(vlan_limit)
        for _ in (_SWITCH, _TWIN):
            self._engine.add_switch()
        self._loaded = Tables((), Miss.DROP)
        # Many states of a switch differ only in their buffers or counters, and many packets only in history.
        remember = lru_cache(maxsize=_REMEMBERED)
        self.edits, self.look_up = remember(self._edits), remember(self._look_up)
        self.matched, self.run = remember(self._matched), remember(self._run)

    def _edits(self, tables: Tables, change: bytes) -> tuple[list[bytes], list[bytes], tuple[bytes, ...]]:
        """The rules that a change would put in and take out, and the groups after it."""
        with self._trying(tables, change):
            edits = list(records.split(self._engine.edits()))
            groups = tuple(sorted(records.split(self._engine.groups(_SWITCH))))
        added = [
            records.as_add(one, _PASSING_FLAGS) for one in edits if records.command_of(one) == Command.ADD
        ]
        return added, [one for one in edits if records.command_of(one) != Command.ADD], groups

    def _look_up(self, tables: Tables, port: int, header: int) -> list[Branch]:
        """Each thing that the switch may do with a packet."""
        self._load(tables)
        return self._walk(_SWITCH, port, header)

    def _matched(self, tables: Tables, port: int, header: int) -> list[bytes]:
        """Every rule that a packet may match, also after its last output."""
        self._load(tables)
        size = _native.WORDS * 8
        return list(
            records.split(
                _native.packet_rules(self._engine, _SWITCH, port, header.to_bytes(size), bytes(size))
            )
        )

    def _run(self, tables: Tables, port: int, header: int, record: bytes) -> list[Branch]:
        """The same as `look_up`, for the actions of a rule that is in no table."""
        with self._trying(tables, _for_twin(record)):
            return self._walk(_TWIN, port, header)

    @contextmanager
    def _trying(self, tables: Tables, change: bytes) -> Iterator[None]:
        self._load(tables)
        self._engine.begin(change)
        try:
            yield
        finally:
            self._engine.end(False)

    def _walk(self, switch: int, port: int, header: int) -> list[Branch]:
        with closing(_native.Walk(self._engine, EVERYTHING)) as walk:
            node = walk.follow(switch, port, to_cube(header, ALL_BITS))

            def copy(step: Step, doubt: int) -> Copy:
                value, known = from_cube(walk.header(step.header, _ANY))
                rules = tuple(records.split(walk.history(step.history)))[::-1]
                return Copy(
                    step.end, step.port, value & PACKET_BITS, known, step.cause, step.doubt or doubt, rules
                )

            found = walk.explain(node, _ANY)
            return sorted({tuple(copy(Step(node, *one), doubt) for one in copies) for doubt, copies in found})

    def _load(self, tables: Tables) -> None:
        old, batch = self._loaded, []
        if tables is old:
            return
        if tables.miss != old.miss:
            batch.append(records.pack(MissChange("", Miss(tables.miss)), lambda _: _SWITCH))
        for number, flags in sorted(set(tables.ports) - set(old.ports)):
            for switch, shown in ((_SWITCH, flags), (_TWIN, flags & ~PortFlag.NO_RECV.value)):
                batch.append(records.pack(PortChange(Port(str(switch), number), PortFlag(shown)), int))
        have, wanted = ({entry.record for entry in one.rules} for one in (old, tables))
        kept = have & wanted if tables.groups == old.groups else set()
        batch += map(records.as_delete, have - kept)
        for switch in (_SWITCH, _TWIN) if tables.groups != old.groups else ():
            batch.append(records.pack(GroupMod(str(switch), Command.GROUP_DELETE, Group(ALL_GROUPS)), int))
            batch += (records.switch_part(switch) + records.without_switch(one) for one in tables.groups)
        self._engine.begin(b"".join([*batch, *(wanted - kept)]))
        self._engine.end(True)
        self._loaded = tables


@lru_cache(maxsize=1 << 10)
def _for_twin(record: bytes) -> bytes:
    to_table = kinds.Output(ReservedPort.TABLE)
    actions = tuple(kinds.Output(TO_TABLE) if one == to_table else one for one in rule_of(record).actions)
    return records.pack(FlowMod("", Command.ADD, replace(rule_of(record), actions=actions)), lambda _: _TWIN)
