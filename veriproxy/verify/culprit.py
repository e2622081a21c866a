"""Picks, among several changes, the one to name in a report."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cached_property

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
    """The changes under judgement. They are read only if there is something to report."""

    def __init__(self, read: Callable[[], Sequence[Change]]) -> None:
        self.read = read

    @cached_property
    def _by_switch(self) -> dict[str, list[tuple[int, Change]]]:
        by_switch: dict[str, list[tuple[int, Change]]] = {}
        for index, change in enumerate(self.read()):
            by_switch.setdefault(change.switch, []).append((index, change))
        return by_switch

    @cached_property
    def only(self) -> Change | None:
        """The change, if there is just one."""
        changes = [change for listed in self._by_switch.values() for _, change in listed[:2]]
        return changes[0] if len(changes) == 1 else None

    def __contains__(self, switch: object) -> bool:
        return switch in self._by_switch

    def naming(self, switch: str, rules: Sequence[Rule]) -> Change | None:
        """The latest change to one of a switch's rules."""
        changes = (change for _, change in reversed(self._by_switch.get(switch, ())))
        return next((one for one in changes if isinstance(one, FlowMod) and one.rule in rules), self.only)

    def culprit(self, witness: Witness) -> Change | None:
        """The latest change that concerns the witness's packet at a switch on its path."""
        if self.only:
            return self.only
        latest = (_Blame.NONE, -1)  # how surely it is concerned, and its place
        culprit = None
        for hop, header in zip(witness.path, map(Match.from_cube, witness.headers), strict=True):
            read = False  # a reading of the switch has come after this change, or has brought it
            for index, change in reversed(self._by_switch.get(hop.switch, ())):
                if (_Blame.SURE, index) <= latest:
                    break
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
