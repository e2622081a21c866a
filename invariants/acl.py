"""The invariant `acl`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

from veriproxy import Fate, ForwardingGraph, PacketSet, Place, Violation, invariant

_Verb = Literal["permit", "deny"]


def _denied(rules: Sequence[Mapping[_Verb, PacketSet]], default: _Verb) -> PacketSet:
    denied = PacketSet("") if default == "deny" else PacketSet.empty()
    for rule in reversed(rules):
        if len(rule) != 1:
            raise ValueError('each of the rules is one permit or deny, as in {deny: "tcp,tp_dst=22"}')
        [(verb, packets)] = rule.items()
        denied = denied | packets if verb == "deny" else denied - packets
    if not denied:
        raise ValueError("the rules deny nothing, so there is nothing to enforce")
    return denied


@invariant(match=_denied, fate=Fate.EXIT, enters="from_", exits="to")
def acl(
    graph: ForwardingGraph,
    rules: Sequence[Mapping[_Verb, PacketSet]],
    default: _Verb = "deny",
    from_: Place | None = None,
    to: Place | None = None,
) -> Iterator[Violation]:
    """No packet is delivered that an ordered list of permits and denies refuses. The first match decides."""
    for path in graph.routes(to):
        left = path.packets
        for number, rule in enumerate(rules, 1):
            if denied := left & rule.get("deny", PacketSet.empty()):
                yield Violation(
                    f"packets that rule {number} of the list denies are delivered", path, packets=denied
                )
            [packets] = rule.values()
            left -= packets
        if left:
            yield Violation("packets that the list doesn't permit are delivered", path, packets=left)
