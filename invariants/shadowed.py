"""The invariant `shadowed`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from veriproxy import PacketSet, Rule, RuleChange, RuleViolation, rule_invariant


def _cover(change: RuleChange, rule: Rule) -> list[Rule]:
    """Higher rules that together match all that `rule` does, or none.

    It asks for the rules around one packet at a time, since a default route overlaps the whole table.
    """
    cover: list[Rule] = []
    left = PacketSet(rule.match)
    while left:
        count = len(cover)
        for other in change.overlapping(replace(rule, match=left.example())):
            if other.priority > rule.priority and not other.is_clause and left & PacketSet(other.match):
                cover.append(other)
                left -= PacketSet(other.match)
        if len(cover) == count:
            return []
    return cover


@rule_invariant
def shadowed(change: RuleChange, others: Sequence[Rule]) -> Iterator[RuleViolation]:
    """Each rule matches some packet that no rule of higher priority takes first."""
    if change.removed:
        return
    for rule in [change.rule, *(other for other in others if other.priority < change.rule.priority)]:
        if cover := _cover(change, rule):
            name = f"{rule.selector or 'any'} in table {rule.table} of {change.switch}"
            yield RuleViolation(f"higher rules take every packet of {name}", [rule, *cover])
