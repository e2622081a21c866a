"""Picks, among several changes, the one to name in a report."""

from collections.abc import Callable, Sequence
from functools import cached_property

from veriproxy.model.change import Change, FlowMod, PortChange
from veriproxy.model.match import Match
from veriproxy.model.rule import Rule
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
        latest: tuple[bool, int] = (False, -1)  # whether it is surely concerned, and its place
        culprit = None
        for hop, header in zip(witness.path, map(Match.from_cube, witness.headers), strict=True):
            for index, change in reversed(self._by_switch.get(hop.switch, ())):
                if (True, index) <= latest:
                    break
                if isinstance(change, FlowMod) and not _meets(change, hop, header):
                    continue
                # Another port may matter too, as one that a group watches, but is the last to be blamed.
                sure = not isinstance(change, PortChange) or change.port.number in (hop.in_port, hop.out_port)
                if (sure, index) > latest:
                    latest, culprit = (sure, index), change
        return culprit


def _meets(change: FlowMod, hop: TracedHop, header: Match) -> bool:
    return change.rule in hop.rules or change.rule.match.overlaps(header)
