"""The invariant `k_monitor`."""

from collections.abc import Iterator

from veriproxy import Fate, ForwardingGraph, Place, Switches, Violation, invariant


@invariant(fate=Fate.EXIT, enters="from_", exits="to")
def k_monitor(
    graph: ForwardingGraph, monitors: Switches, from_: Place | None = None, to: Place | None = None
) -> Iterator[Violation]:
    """Each packet that is delivered has crossed at least one of the `monitors`."""
    for path in graph.routes(to, avoiding=monitors):
        yield Violation(f"packets are delivered without crossing a monitor ({monitors})", path)
