"""The invariant `consistency`."""

from collections.abc import Iterator

from veriproxy import Fate, ForwardingGraph, PacketSet, Path, Switches, Violation, invariant

_NONE, _CONTROLLER = "no exit", "the controller"


def _any_packet(switches: Switches) -> PacketSet:
    if len(switches) < 2:
        raise ValueError("it compares switches, so name at least two")
    return PacketSet("")


@invariant(match=_any_packet, enters="switches", settle=True)
def consistency(graph: ForwardingGraph, switches: Switches) -> Iterator[Violation]:
    """A packet ends at the same exits, whichever of the `switches` it starts at."""
    ends: dict[str, dict[str, Path]] = {entry.switch: {} for entry in graph.entries}

    def note(end: str, path: Path) -> None:
        known = ends[path.entry.switch]
        if end not in known or (path.certain and not known[end].certain):
            known[end] = path

    for path in graph.routes():
        note(str(path.exit), path)
    for entry in graph.entries:
        for hop in graph.hops(entry):
            if hop.fate in (Fate.CONTROLLER, Fate.UNKNOWN):
                note(_CONTROLLER if hop.fate is Fate.CONTROLLER else "an unknown fate", hop.path())
    for path in graph.failures():
        if path.certain or _CONTROLLER not in ends[path.entry.switch]:
            note(_NONE, path)

    sure = {end for known in ends.values() for end, path in known.items() if path.certain}
    doubts = [path for known in ends.values() for path in known.values() if not path.certain]
    decided = [known for known in ends.values() if all(path.fate != Fate.UNKNOWN for path in known.values())]
    if any(sure - known.keys() for known in decided):
        story = "; ".join(f"from {switch}, {' and '.join(sorted(ends[switch]))}" for switch in switches)
        for known in ends.values():
            for path in known.values():
                yield Violation(f"packets end differently: {story}", path)
    else:
        for path in doubts:
            yield Violation(f"packets may end differently from {switches}: {path.cause}", path)
