"""The invariant `isolation`."""

from collections.abc import Iterator

from veriproxy import ForwardingGraph, Place, Violation, invariant


@invariant(enters="from_", exits="to")
def isolation(graph: ForwardingGraph, from_: Place, to: Place) -> Iterator[Violation]:
    """No packet that enters at `from` exits at `to`."""
    for path in graph.routes(to):
        yield Violation(f"packets from {from_} reach {to}", path)
