"""The forwarding graph of one equivalence class, as invariants see it."""

from collections.abc import Callable, Hashable, Iterator, Sequence

from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port
from veriproxy.verify.cycles import cycles
from veriproxy.verify.losses import ways_to_loss
from veriproxy.verify.path import Path
from veriproxy.verify.steps import End, Step, Steps


class ForwardingGraph:
    """Where a set of packets go that are all forwarded alike. Valid only during the invariant's call."""

    __slots__ = ("_for_loops", "_starts", "_steps", "packets")

    def __init__(self, steps: Steps, starts: Sequence[int], packets: PacketSet, for_loops: bool) -> None:
        self._steps = steps
        self._starts = starts
        self._for_loops = for_loops
        self.packets = packets
        """The class, as its packets are at the graph's entries."""

    @property
    def entries(self) -> tuple[Port, ...]:
        """The edge ports; with a `fate` filter, only those from which the packets may meet that fate.

        A loop counts whether or not an edge port reaches it, so for Fate.LOOP these are ends of links.
        """
        return tuple(Port(*self._steps.place(start)) for start in self._starts)

    def paths(self) -> Iterator[Path]:
        """Each way that a copy can take from each entry. One that loops ends when it has come round."""
        for start in self._starts:
            for way in all_ways(self._steps, start):
                yield Path(self._steps, way, self.packets)

    def loops(self) -> Iterator[Path]:
        """Cycles, enough to cover every hop that lies on one. The graph must be for Fate.LOOP."""
        if not self._for_loops:
            raise ValueError("loops() needs @invariant(fate=Fate.LOOP); paths() shows loops from edge ports")
        return cycles(self._steps, self._starts, self.packets)

    def black_holes(self) -> Iterator[Path]:
        """A lost copy for each entry from which none exits, reaches the controller or meets a drop rule."""
        for way in ways_to_loss(self._steps, self._starts):
            yield Path(self._steps, way, self.packets)

    def _undecided(self) -> Iterator[Path]:
        """For each entry, a path to each place where the model can't say what happens."""
        steps = self._steps
        if self._for_loops:  # every link's end is an entry, so each such place is found from its own
            for start in self._starts:
                for step in steps.leaving(start):
                    if step.end == End.UNKNOWN and steps.walk.place(start)[3]:
                        yield Path(steps, [step], self.packets, {0: self.packets._set})
            return
        for start in self._starts:
            for way in steps.search([start], lambda step: step.end in (End.LINK, End.UNKNOWN)):
                if way[-1].end == End.UNKNOWN:
                    yield Path(steps, way, self.packets)


def all_ways(steps: Steps, start: int, state: Callable[[int], Hashable] = int) -> Iterator[list[Step]]:
    """Depth first, each way from a node to an end, or to a node whose `state` it has passed already."""
    way: list[Step] = []
    passed = {state(start)}
    waiting = [iter(steps.leaving(start))]
    while waiting:
        step = next(waiting[-1], None)
        if step is None:
            waiting.pop()
            if way:
                passed.remove(state(way.pop().next))
        elif not step.next or state(step.next) in passed:
            yield [*way, step]
        else:
            way.append(step)
            passed.add(state(step.next))
            waiting.append(iter(steps.leaving(step.next)))
