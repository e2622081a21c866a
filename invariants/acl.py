"""The invariant `acl`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

from veriproxy import Fate, ForwardingGraph, PacketSet, Place, Violation, invariant

_Verb = Literal["permit", "deny"]
_Rules = Sequence[Mapping[_Verb, PacketSet]]


def _denied(rules: _Rules, default: _Verb, deliver: bool) -> PacketSet:
    denied = PacketSet("") if default == "deny" else PacketSet.empty()
    for rule in reversed(rules):
        if len(rule) != 1:
            raise ValueError('each of the rules is one permit or deny, as in {deny: "tcp,tp_dst=22"}')
        [(verb, packets)] = rule.items()
        denied = denied | packets if verb == "deny" else denied - packets
    if not denied and not deliver:
        raise ValueError('the rules deny nothing, so without "deliver: true" there is nothing to enforce')
    return denied


def _demanded(rules: _Rules, default: _Verb, deliver: bool) -> PacketSet:
    return PacketSet("") - _denied(rules, default, deliver) if deliver else PacketSet.empty()


def _by_rule(rules: _Rules, packets: PacketSet) -> Iterator[tuple[int | None, PacketSet]]:
    """Splits packets by the number of the rule that decides them, which is None for the default."""
    for number, rule in enumerate(rules, 1):
        [matched] = rule.values()
        if decided := packets & matched:
            yield number, decided
            packets -= decided
    if packets:
        yield None, packets


@invariant(match=_demanded, enters="from_", settle=True)
def _permits(
    graph: ForwardingGraph,
    rules: _Rules,
    default: _Verb,
    deliver: bool,
    from_: Place | None,
    to: Place | None,
) -> Iterator[Violation]:
    # A destination need not reach itself, unless the policy can mean nothing else.
    alone = to and len(to.ports) == 1 and not to.switches
    excused = to.ports if to and alone and (not from_ or from_.switches or from_.ports != to.ports) else ()
    outcome = f"don't reach {to}" if to else "are not delivered"
    for path in graph.failures(to):
        if path.entry not in excused:
            why = f"they exit at {path.exit}" if path.exit and path.certain else path.cause or "they loop"
            for number, packets in _by_rule(rules, path.packets):
                rule = f"rule {number} of the list" if number else "the list's default"
                yield Violation(f"packets that {rule} permits {outcome}: {why}", path, packets=packets)


@invariant(match=_denied, fate=Fate.EXIT, enters="from_", exits="to", also=_permits)
def acl(
    graph: ForwardingGraph,
    rules: _Rules,
    default: _Verb = "deny",
    deliver: bool = False,
    from_: Place | None = None,
    to: Place | None = None,
) -> Iterator[Violation]:
    """No packet that an ordered list denies is delivered. With `deliver`, each one that it permits is."""
    for path in graph.routes(to):
        for number, packets in _by_rule(rules, path.packets):
            refusal = f"rule {number} of the list denies" if number else "the list doesn't permit"
            yield Violation(f"packets that {refusal} are delivered", path, packets=packets)
