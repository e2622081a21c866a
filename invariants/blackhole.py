"""The invariant `blackhole`."""

from collections.abc import Iterator

from veriproxy import Fate, ForwardingGraph, Violation, invariant


@invariant(fate=Fate.BLACKHOLE, settle=True)
def blackhole(graph: ForwardingGraph) -> Iterator[Violation]:
    """No packet that enters the network is lost without a rule that says to drop it."""
    for path in graph.black_holes():
        yield Violation(f"packets are lost: {path.cause}", path)
