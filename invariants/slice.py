"""The invariant `slice`."""

from collections.abc import Iterator, Sequence

from veriproxy import PacketSet, Rule, RuleChange, RuleViolation, rule_invariant


def _ends(cookies: int | list[int] | None) -> list[int]:
    return [cookies, cookies] if isinstance(cookies, int) else cookies or []


def _any_packet(controller: str | None, cookies: int | list[int] | None) -> PacketSet:
    if controller is None and cookies is None:
        raise ValueError('say whose slice it is, with "controller" or "cookies"')
    ends = _ends(cookies)
    if cookies is not None and not (len(ends) == 2 and 0 <= ends[0] <= ends[1] < 1 << 64):
        raise ValueError("cookies are one number, or the first and the last of a range, as in [0x100, 0x1ff]")
    return PacketSet("")


@rule_invariant(match=_any_packet)
def slice(
    change: RuleChange,
    others: Sequence[Rule],
    within: PacketSet,
    controller: str | None = None,
    cookies: int | list[int] | None = None,
    rewrite_to: PacketSet | None = None,
) -> Iterator[RuleViolation]:
    """A `controller`'s rules, or those with these `cookies`, match and send only packets `within`."""
    rule, ends = change.rule, _ends(cookies)
    sent = controller is not None and controller == change.controller
    # A controller may not remove another slice's rules. A cookie doesn't say who removes its rule.
    if not sent and (change.removed or not ends or not ends[0] <= rule.cookie <= ends[1]):
        return
    name = f"{rule.selector or 'any'} in table {rule.table} of {change.switch}"
    if outside := PacketSet(rule.match) - within:
        yield RuleViolation(f"{name} matches packets outside the slice", [rule], packets=outside)
    elif not change.removed:
        allowed = within | (rewrite_to or within)
        if not all(packets <= allowed for packets in change.rewritten()):
            yield RuleViolation(f"{name} rewrites packets out of the slice", [rule])
