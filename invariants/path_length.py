"""The invariant `path_length`."""

from collections.abc import Iterator

from veriproxy import Fate, ForwardingGraph, PacketSet, Place, Violation, invariant


def _any_packet(limit: int) -> PacketSet:
    if not 1 <= limit <= 255:
        raise ValueError(f"the limit is a number of switches from 1 to 255, not {limit}")
    return PacketSet("")


@invariant(match=_any_packet, fate=Fate.EXIT, enters="from_", exits="to")
def path_length(
    graph: ForwardingGraph, limit: int, from_: Place | None = None, to: Place | None = None
) -> Iterator[Violation]:
    """No packet that is delivered has crossed more than `limit` switches."""
    for path in graph.routes(to, longer_than=limit):
        yield Violation(f"packets cross {len(path.hops)} switches, over the limit of {limit}", path)
