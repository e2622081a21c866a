"""The invariant `waypoint`."""

from collections.abc import Iterator

from veriproxy import ForwardingGraph, Place, Switches, Violation, invariant


@invariant(enters="from_", exits="to")
def waypoint(graph: ForwardingGraph, from_: Place, to: Place, through: Switches) -> Iterator[Violation]:
    """Packets that go from `from` to `to` cross each switch of `through`, in any order."""
    for switch in through:
        for path in graph.routes(to, avoiding=[switch]):
            yield Violation(f"packets from {from_} reach {to} without crossing {switch}", path)
