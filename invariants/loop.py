"""The invariant `loop`."""

from collections.abc import Iterator

from veriproxy import Fate, ForwardingGraph, Path, Port, Violation, invariant


@invariant(fate=Fate.LOOP)
def loop(graph: ForwardingGraph) -> Iterator[Violation]:
    """No packet comes back to a port with the header that it had there before."""
    for cycle in graph.loops():
        yield Violation(_describe(cycle), cycle)


def _describe(cycle: Path) -> str:
    """The same words wherever on the cycle it starts, so that it is reported once."""
    ports = [str(Port(hop.switch, hop.out_port)) for hop in cycle.hops if hop.out_port is not None]
    if not ports:
        return f"packets circle in one switch: {cycle.cause}"
    first = min(ports[index:] + ports[:index] for index in range(len(ports)))
    circle = f"packets circle out of {', '.join(first)}"
    return circle if cycle.certain else f"{circle}; uncertain, as {cycle.cause}"
