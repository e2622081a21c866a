"""A change to one rule, as invariants about rules see it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import overload

from veriproxy.model.fields import ALL_BITS
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.rule import Rule
from veriproxy.verify.rewrites import headers_sent


@dataclass(frozen=True, slots=True)
class RuleChange:
    """One rule comes, goes or is replaced. A FlowMod may do that to many."""

    switch: str
    rule: Rule
    removed: bool
    replaced: Rule | None  # the rule that had its place
    controller: str | None  # the one that sent it, as the configuration spells it; None where unknown
    _find: Callable[[str, Rule], list[Rule]] = field(repr=False, compare=False)

    def overlapping(self, rule: Rule) -> Sequence[Rule]:
        """The other rules of a rule's table that overlap it after the change, by falling priority.

        If its match is one packet, such as a set's example, they are the rules that match that packet.
        """
        if rule.match.is_packet:
            rule = replace(rule, match=Match(rule.match.value, ALL_BITS))
        return _Lazy(lambda: self._find(self.switch, rule))

    def rewritten(self) -> list[PacketSet]:
        """What the rule's packets may be at each output, group or table that its own actions send them to."""
        return [PacketSet(header) for header in headers_sent(self.rule)]


class _Lazy(Sequence[Rule]):
    """A default route overlaps every rule, so they are fetched only if they are looked at."""

    def __init__(self, fetch: Callable[[], list[Rule]]) -> None:
        self._fetch = fetch

    @cached_property
    def _rules(self) -> list[Rule]:
        return self._fetch()

    @overload
    def __getitem__(self, index: int) -> Rule: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Rule]: ...
    def __getitem__(self, index: int | slice) -> Rule | Sequence[Rule]:
        return self._rules[index]

    def __iter__(self) -> Iterator[Rule]:
        return iter(self._rules)

    def __len__(self) -> int:
        return len(self._rules)

    def __repr__(self) -> str:
        return repr(self._rules)
