"""The invariant `next_hop_change`."""

from collections.abc import Iterator

from veriproxy import Fate, ForwardingGraph, Hop, Place, Port, Switches, Violation, invariant


def _hops(graph: ForwardingGraph, entry: Port, at: Switches | None) -> dict[tuple[str, int], list[Hop]]:
    found: dict[tuple[str, int], list[Hop]] = {}
    for hop in graph.hops(entry):
        if at is None or hop.switch in at:
            found.setdefault((hop.switch, hop.in_port), []).append(hop)
    return found


def _outputs(hops: list[Hop]) -> list[str]:
    sent = (hop for hop in hops if hop.fate is not Fate.CONTROLLER)
    return sorted({str(Port(hop.switch, hop.out_port)) for hop in sent if hop.out_port is not None})


@invariant(enters="from_", transient=True)
def next_hop_change(
    graph: ForwardingGraph, at: Switches | None = None, from_: Place | None = None
) -> Iterator[Violation]:
    """A switch goes on sending a packet out of the same ports. Its first route is no change."""
    now = {entry: _hops(graph, entry, at) for entry in graph.entries}
    for earlier in graph.before():
        for entry, places in now.items():
            for place, old_hops in _hops(earlier, entry, at).items():
                if (
                    place in places
                    and (old := _outputs(old_hops))
                    and old != (new := _outputs(places[place]))
                ):
                    message = f"the next hop changes from {', '.join(old)} to {', '.join(new) or 'none'}"
                    hop = min(places[place], key=lambda one: set(_outputs([one])) <= set(old))
                    yield Violation(message, hop.path(), packets=earlier.packets)
