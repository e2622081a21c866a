"""Finds the rules and groups that a switch has lost, gained or altered behind the controllers' backs.

The model takes each difference in, so that it is verified. What the controllers meant is remembered here,
until the switch has that again or a controller says something new about it.
"""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from itertools import count

from veriproxy.audit.faults import Faults
from veriproxy.audit.past import may_have_crossed
from veriproxy.model import records
from veriproxy.model.change import Command, FlowMod, GroupMod
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.rule import ALL_GROUPS, ANY_GROUP, Group, Rule
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import ReservedPort
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Difference, Judgement, Observer, Origin
from veriproxy.verify.fault import Fault, FaultKind
from veriproxy.verify.verdict import TracedHop

SOURCE = "tables"
SINGLY = 20  # differences of one kind in one reading; the rest are one fault together
MOST_DIFFERENCES = 100_000  # that are remembered for one switch
_RECENT = 1 << 15  # bytes of a switch's latest changes that are kept, in case it rejects one

_Entry = Rule | Group
_Key = bytes | int  # a rule's, or a group's id


@dataclass(slots=True)
class _Drift:
    meant: bytes | None  # a record
    altered: bool  # the switch has something in its place
    fault: Hashable


@dataclass(slots=True)
class _Log:
    """The latest of a switch's changes between two readings."""

    batches: deque[bytes] = field(default_factory=deque)
    size: int = 0
    overflowed: bool = False
    crossed: set[_Key] = field(default_factory=set)  # reported as removed, but perhaps added again

    def add(self, packed: bytes) -> None:
        self.batches.append(packed)
        self.size += len(packed)
        while self.size > _RECENT:
            self.size -= len(self.batches.popleft())
            self.overflowed = True


@dataclass(slots=True)
class _Switch:
    drifts: dict[_Key, _Drift] = field(default_factory=dict)
    sizes: dict[Hashable, int] = field(default_factory=dict)  # how many drifts each fault has
    log: _Log = field(default_factory=_Log)
    earlier: _Log = field(default_factory=_Log)  # it has the changes that crossed the last reading


class TableAudit(Observer):
    def __init__(self, network: Network, faults: Faults) -> None:
        self._network = network
        self._faults = faults
        self._switches: defaultdict[int, _Switch] = defaultdict(_Switch)  # by id, which a reload keeps
        self._numbers = count()

    def clear(self) -> None:
        for state in self._switches.values():
            for key in list(state.drifts):
                self._forget(state, key)

    def _state(self, switch: str) -> _Switch:
        return self._switches[self._network.verifier._switch_id(switch)]

    # What the controllers mean

    def passed(self, switch: str, packed: bytes, count: int, controller: str | None) -> None:
        state = self._state(switch)
        state.log.add(packed)
        if state.drifts:
            for record in filter(records.is_about_tables, records.split(packed)):
                for key in list(_decided_by(record, state)):
                    self._forget(state, key)

    def judged(self, judgement: Judgement) -> None:
        if judgement.switch is None or judgement.verdict.blocked:
            return
        if self._network.settings.tables and may_have_crossed(self._network, judgement):
            self._state(judgement.switch).log.crossed.add(records.rule_key(judgement.records))
        if judgement.origin in (Origin.CONTROLLER, Origin.FORCED):
            self.passed(judgement.switch, judgement.records, judgement.messages, judgement.controller)
        elif judgement.origin is Origin.REPORT and (state := self._state(judgement.switch)).drifts:
            for record in filter(records.is_about_tables, records.split(judgement.records)):
                self._revise(judgement.switch, state, records.rule_key(record), None)

    # What the switch has

    def differs(self, difference: Difference) -> None:
        switch, state = difference.switch, self._state(difference.switch)
        excused = _rejectable(state) if difference.unsettled else set()
        crossed = state.earlier.crossed | state.log.crossed
        state.earlier, state.log = state.log, _Log()
        quiet = difference.explained or excused is None or self._network.settings.tables is None
        if not (difference.missing or difference.foreign) or (quiet and not state.drifts):
            return
        missing, foreign = _by_key(difference.missing), _by_key(difference.foreign)
        new = []
        for key in {**missing, **foreign}:
            if key in state.drifts:
                self._revise(switch, state, key, foreign.get(key))
            elif not quiet and key not in (excused or ()) and key not in crossed:
                new.append(key)
        found = defaultdict(list)
        for key in self._unexplained(switch, new[:MOST_DIFFERENCES], missing, foreign):
            found[_kind(missing.get(key), foreign.get(key))].append(key)
        for keys in found.values():
            keys = keys[: max(MOST_DIFFERENCES - len(state.drifts), 1)]
            for together in [*([key] for key in keys[:SINGLY]), keys[SINGLY:]]:
                if together:
                    number, first = next(self._numbers), together[0]
                    state.sizes[number] = len(together)
                    state.drifts.update(
                        (key, _Drift(missing.get(key), key in missing and key in foreign, number))
                        for key in together
                    )
                    self._faults.report(
                        number, _fault(switch, missing.get(first), foreign.get(first), len(together))
                    )

    def _unexplained(
        self, switch: str, keys: list[_Key], missing: dict[_Key, bytes], foreign: dict[_Key, bytes]
    ) -> list[_Key]:
        """Leaves out what a sound switch does by itself: it expires, learns, and respells."""
        pairs = {key: (_entry(missing.get(key)), _entry(foreign.get(key))) for key in keys}
        pairs = {
            key: (old, new)
            for key, (old, new) in pairs.items()
            if not _same(old, new) and not _expired(old, new)
        }
        if not pairs:
            return []
        engine, number = self._network.verifier._engine, self._network.verifier._switch_id(switch)
        learnt = records.learnt_tables(engine.rules(number) + engine.groups(number))
        gone, come = defaultdict[Hashable, set[Match]](set), defaultdict[Hashable, set[Match]](set)
        for old, new in pairs.values():
            if isinstance(rule := old or new, Rule) and not (old and new):
                (gone if old else come)[_outline(rule)].add(rule.match)

        def explained(old: _Entry | None, new: _Entry | None) -> bool:
            if not isinstance(rule := old or new, Rule):
                return False
            others = (come if old else gone).get(_outline(rule), ())
            respelt = not (old and new) and any(_alike(rule.match, other) for other in others)
            return respelt or rule.table in learnt

        return [key for key, pair in pairs.items() if not explained(*pair)]

    def _revise(self, switch: str, state: _Switch, key: _Key, now: bytes | None) -> None:
        if drift := state.drifts.get(key):
            meant, actual = _entry(drift.meant), _entry(now)
            if _same(meant, actual) or _expired(meant, actual):
                self._forget(state, key)
                return
            drift.altered = bool(meant and actual)
            if state.sizes[drift.fault] == 1:
                self._faults.report(drift.fault, _fault(switch, drift.meant, now, 1))

    def _forget(self, state: _Switch, key: _Key) -> None:
        number = state.drifts.pop(key).fault
        state.sizes[number] -= 1
        if not state.sizes[number]:
            del state.sizes[number]
            self._faults.resolve(SOURCE, number)


def _entry(record: bytes | None) -> _Entry | None:
    if record is None:
        return None
    change = next(records.unpack(record, str))
    assert isinstance(change, FlowMod | GroupMod)
    return change.rule if isinstance(change, FlowMod) else change.group


def _key(record: bytes) -> _Key:
    if records.command_of(record) < Command.GROUP_ADD:
        return records.rule_key(record)
    group = _entry(record)
    assert isinstance(group, Group)
    return group.id


def _by_key(packed: bytes) -> dict[_Key, bytes]:
    return {_key(record): record for record in records.split(packed)}


def _rejectable(state: _Switch) -> set[_Key] | None:
    """The keys of the changes that the switch may have rejected. None if they can't be told."""
    batches = [*state.earlier.batches, *state.log.batches]
    recent = [one for batch in batches for one in records.split(batch) if records.is_about_tables(one)]
    if state.earlier.overflowed or state.log.overflowed or not all(map(records.decides_one_rule, recent)):
        return None
    return set(map(_key, recent))


def _decided_by(record: bytes, state: _Switch) -> Iterator[_Key]:
    """The drifts whose rule or group a controller's change leaves as that controller means it to be."""
    if records.decides_one_rule(record):
        yield from state.drifts.keys() & {records.rule_key(record)}
        return
    change = next(records.unpack(record, str))
    if isinstance(change, GroupMod):
        every = change.group.id == ALL_GROUPS
        if change.command in (
            Command.GROUP_ADD,
            Command.GROUP_MODIFY,
            Command.GROUP_DELETE,
            Command.GROUP_ADD_OR_MODIFY,
        ):
            yield from (
                key for key in state.drifts if isinstance(key, int) and (every or key == change.group.id)
            )
    elif isinstance(change, FlowMod):
        for key, drift in state.drifts.items():
            if isinstance(key, bytes) and _selects(change, key, drift):
                yield key


def _selects(change: FlowMod, key: bytes, drift: _Drift) -> bool:
    """Only a change with no filter surely reaches both the rule that was meant and the one that is there."""
    if change.cookie_mask or (change.out_port, change.out_group) != (ReservedPort.ANY, ANY_GROUP):
        return False
    deletes = change.command in (Command.DELETE, Command.DELETE_STRICT)
    if not deletes and change.command is not Command.ADD and not drift.altered:
        return False
    table, priority, match = records.parse_rule_key(key)
    if change.rule.table not in (table, ALL_TABLES):
        return False
    if change.command in (Command.DELETE, Command.MODIFY):
        return change.rule.match.covers(match)
    return (priority, match) == (change.rule.priority, change.rule.match)


def _same(meant: _Entry | None, actual: _Entry | None) -> bool:
    """Cookies and timeouts don't bear on forwarding, and switches differ on when a change resets them."""
    if isinstance(meant, Rule) and isinstance(actual, Rule):
        return meant.actions == actual.actions
    return meant == actual


def _expired(meant: _Entry | None, actual: _Entry | None) -> bool:
    return actual is None and isinstance(meant, Rule) and bool(meant.idle_timeout or meant.hard_timeout)


def _outline(rule: Rule) -> Hashable:
    """What stays the same when a switch respells a match's mask."""
    return rule.table, rule.priority, rule.match.value, rule.actions


def _alike(one: Match, other: Match) -> bool:
    return PacketSet(one) == PacketSet(other)


def _kind(meant: bytes | None, actual: bytes | None) -> FaultKind:
    if meant and actual:
        return FaultKind.ALTERED_RULE
    return FaultKind.MISSING_RULE if meant else FaultKind.FOREIGN_RULE


def _fault(switch: str, meant: bytes | None, actual: bytes | None, many: int) -> Fault:
    """Of `many` that are alike, it shows the first."""
    old, new = _entry(meant), _entry(actual)
    entry = old or new
    what = "group" if isinstance(entry, Group) else "rule"
    if old and new:
        message = f"{switch} has altered a {what}: {old} is now {new}"
    else:
        message = (
            f"{switch} has lost a {what}: {old}"
            if old
            else f"{switch} has a {what} that no controller sent: {new}"
        )
    if many > 1:
        message += f"; and so for {many - 1:,} more"
    packets = PacketSet(entry.match) if isinstance(entry, Rule) else None
    expected, observed = (
        (TracedHop(switch, ReservedPort.ANY, None, (one,) if isinstance(one, Rule) else ()),)
        for one in (old, new)
    )
    example = packets.example() if packets else Match.packet(0)
    return Fault(
        _kind(meant, actual),
        SOURCE,
        (switch,),
        message,
        example,
        expected,
        observed,
        packets if many == 1 else None,
    )
