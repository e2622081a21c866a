"""The invariant `overlap`."""

from collections.abc import Iterator, Sequence

from veriproxy import PacketSet, Rule, RuleChange, RuleViolation, rule_invariant


@rule_invariant
def overlap(
    change: RuleChange, others: Sequence[Rule], any_priority: bool = False
) -> Iterator[RuleViolation]:
    """No two rules of one table and priority match the same packet with different actions."""
    rule = change.rule
    if change.removed or rule.is_clause:
        return
    for other in others:
        if (any_priority or other.priority == rule.priority) and other.actions != rule.actions:
            shared = PacketSet(rule.match) & PacketSet(other.match)
            if shared and not other.is_clause:
                # The same words whichever came last, so that the pair is reported once.
                first, second = sorted(one.selector or "any" for one in (rule, other))
                message = f"rules conflict in table {rule.table} of {change.switch}: {first} and {second}"
                yield RuleViolation(message, [rule, other], packets=shared)
