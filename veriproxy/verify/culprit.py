"""Picks, among several changes, the one to name in a report."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cached_property

from veriproxy.model import records
from veriproxy.model.actions import Action, Clone, ToGroup, WriteActions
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
from veriproxy.model.rule import Rule
from veriproxy.model.topology import PortFlag
from veriproxy.verify.inspection import Witness
from veriproxy.verify.verdict import TracedHop


class Suspects:
    """The changes under judgement, as records, and as objects if the caller has those.

    A bundle or a reading may have 100,000, so a record is only made an object once it may be to blame.
    """

    def __init__(
        self, packed: bytes = b"", switch_name: Callable[[int], str] = str, changes: Sequence[Change] = ()
    ) -> None:
        self._packed = packed
        self._switch_name = switch_name
        self._changes = changes

    def read(self) -> Sequence[Change]:
        if not self._changes:
            self._changes = tuple(records.unpack(self._packed, self._switch_name))
        return self._changes

    def _change(self, index: int) -> Change:
        if self._changes:
            return self._changes[index]
        return next(records.unpack(self._records[index], self._switch_name))

    @cached_property
    def _records(self) -> list[bytes]:
        return list(records.split(self._packed))

    @cached_property
    def _by_switch(self) -> dict[str, list[int]]:
        by_number: defaultdict[int, list[int]] = defaultdict(list)
        for index, number in enumerate(map(records.switch_of, self._records)):
            by_number[number].append(index)
        return {self._switch_name(number): places for number, places in by_number.items()}

    @cached_property
    def only(self) -> Change | None:
        """The change, if there is just one."""
        return self._change(0) if len(self._records) == 1 else None

    def __contains__(self, switch: object) -> bool:
        return switch in self._by_switch

    def naming(self, switch: str, rules: Sequence[Rule]) -> Change | None:
        """The latest change to one of a switch's rules."""
        wanted = records.sieve([rule.match for rule in rules])
        places = reversed(self._by_switch.get(switch, ()))
        changes = (self._change(index) for index in places if wanted(self._records[index]))
        return next((one for one in changes if isinstance(one, FlowMod) and one.rule in rules), self.only)

    def culprit(self, witness: Witness) -> Change | None:
        """The latest change that concerns the witness's packet at a switch on its path."""
        if self.only:
            return self.only
        latest = (_Blame.NONE, -1)  # how surely it is concerned, and its place
        culprit = None
        for hop, header in zip(witness.path, map(Match.from_cube, witness.headers), strict=True):
            read = False  # a reading of the switch has come after this change, or has brought it
            if hop.switch not in self:
                continue
            wanted = records.sieve([rule.match for rule in hop.rules], header)
            for index in reversed(self._by_switch[hop.switch]):
                if (_Blame.SURE, index) <= latest:
                    break
                if not wanted(self._records[index]):
                    continue
                change = self._change(index)
                blame = _blame(change, hop, header, read)
                read |= blame is _Blame.READING
                if blame and (blame, index) > latest:
                    latest, culprit = (blame, index), change
        return culprit


class _Blame(IntEnum):
    NONE = 0
    POSSIBLE = 1
    READING = 2  # the switch has been read, and nothing that this showed stands out
    SURE = 3


def _blame(change: Change, hop: TracedHop, header: Match, read: bool) -> _Blame:
    """A first reading lists every port, miss and group of a switch, so those say little by being there."""
    match change:
        case FlowMod(rule=rule):
            if any(_place(rule) == _place(one) for one in hop.rules):
                return _Blame.SURE
            if not rule.match.overlaps(header):
                return _Blame.NONE
            sure = change.command is not Command.ADD  # another rule wins over this one
        case PortChange(port=port):
            # Another port may matter too, as one that a group watches, but is the last to be blamed.
            on_path = port.number in (hop.in_port, hop.out_port)
            sure = on_path and not (read and change.flags == PortFlag.PRESENT)
        case GroupMod(group=group) if read:
            sure = any(_uses(rule.actions, group.id) for rule in hop.rules)
        case MissChange():
            sure = not read
        case KnowledgeChange(knowledge=Knowledge.KNOWN):
            return _Blame.READING
        case _:
            sure = True
    return _Blame.SURE if sure else _Blame.POSSIBLE


def _place(rule: Rule) -> tuple[int, int, Match]:
    return rule.table, rule.priority, rule.match


def _uses(actions: Sequence[Action], group: int) -> bool:
    return any(
        _uses(one.actions, group) if isinstance(one, WriteActions | Clone) else one == ToGroup(group)
        for one in actions
    )
