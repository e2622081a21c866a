"""The forwarding graph of one equivalence class, as invariants see it."""

from __future__ import annotations

from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from typing import Protocol

from veriproxy.model.change import Change
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port
from veriproxy.verify.cycles import cycles
from veriproxy.verify.losses import NO_BLACK_HOLE, Goal, ways_to_fail
from veriproxy.verify.path import Hop, Path
from veriproxy.verify.steps import GONE, UNCERTAIN_SWITCH, End, Step, Steps


class Source(Protocol):
    """Where a graph gets what it is asked for."""

    for_loops: bool

    def changes(self) -> Sequence[Change]: ...
    def build(self, packets: PacketSet) -> tuple[Steps, Sequence[int]]: ...
    def before(self, packets: PacketSet) -> tuple[ForwardingGraph, ...]: ...


class ForwardingGraph:
    """Where a set of packets go that are all forwarded alike. Valid only during the invariant's call.

    Where a switch has a choice, as in a select group, the graph has every one.
    """

    __slots__ = ("_built", "_source", "packets")

    packets: PacketSet
    """The equivalence class, as its packets are at the graph's entries."""

    def __init__(
        self, source: Source, packets: PacketSet, built: tuple[Steps, Sequence[int]] | None = None
    ) -> None:
        self._source: Source | None = source
        self._built = built
        self.packets = packets

    @property
    def entries(self) -> tuple[Port, ...]:
        """The edge ports, or those of `enters`; with `fate` or `exits`, those whose packets may get there.

        A loop counts whether or not an edge port reaches it, so for Fate.LOOP these are ends of links.
        """
        steps, starts = self._open()
        return tuple(Port(*steps.place(start)) for start in starts)

    @property
    def changes(self) -> tuple[Change, ...]:
        """What is being judged: usually one change, and none when a whole network is checked."""
        return tuple(self._live_source().changes())

    def before(self) -> tuple[ForwardingGraph, ...]:
        """The graphs of these packets before the change, or in the baseline. Empty if there is neither."""
        return self._live_source().before(self.packets)

    def paths(self, entry: Port | None = None) -> Iterator[Path]:
        """Each way that a copy can take from an entry, or from each. One that loops ends as it comes round.

        A flood on a mesh has very many. The other methods take time in proportion to the graph.
        """
        steps, starts = self._open(entry)
        return (Path(steps, way, self.packets) for start in starts for way in all_ways(steps, start))

    def first_hops(self, entry: Port) -> tuple[Hop, ...]:
        """What the entry's switch does: a hop for each copy that it may make. Go on with Hop.next_hops."""
        steps, starts = self._open(entry)
        return tuple(Hop(steps, [step], 0, self.packets) for start in starts for step in steps.leaving(start))

    def hops(self, entry: Port | None = None) -> Iterator[Hop]:
        """Each hop that can follow from an entry, or from any, once, nearest first."""
        steps, starts = self._open(entry)
        return (Hop(steps, way, len(way) - 1, self.packets) for way in steps.search(starts, bool))

    def routes(
        self, to: Container[Port] | None = None, *, avoiding: Container[str] = (), longer_than: int = 0
    ) -> Iterator[Path]:
        """For each entry and each exit in `to` that it can reach without those switches, a shortest path.

        It is a certain path if there is one. `to` is any edge port if None. Copies that are rewritten
        differently each have a path. With `longer_than`, only paths of more hops count, round a loop too.
        """
        _expect_many("to", to, Port)
        _expect_many("avoiding", avoiding, str)
        steps, starts = self._open()

        def usable(step: Step) -> bool:
            return step.end <= End.EXIT and not (avoiding and steps.place(step.node)[0] in avoiding)

        for start in starts:
            found: set[tuple[Port, int]] = set()
            doubtful = any(step.doubt for node in steps.reached([start]) for step in steps.leaving(node))
            for allowed in (lambda step: not step.doubt and usable(step), usable)[: 1 + doubtful]:
                for way in steps.search([start], allowed, longer_than):
                    port = steps.exit_of(way[-1])
                    if not port or len(way) <= longer_than or (port, way[-1].header) in found:
                        continue
                    if to is None or port in to:
                        found.add((port, way[-1].header))
                        yield Path(steps, way, self.packets)

    def failures(self, to: Container[Port] | None = None) -> Iterator[Path]:
        """For each entry from which it can happen that no copy exits in `to`, the path of one copy.

        It is uncertain if a copy goes to the controller. `to` is any edge port if None.
        """
        _expect_many("to", to, Port)
        steps, starts = self._open()
        goal = Goal(lambda step: step.end == End.EXIT and (to is None or steps.exit_of(step) in to), False)
        return (Path(steps, way, self.packets) for way in ways_to_fail(steps, starts, goal))

    def black_holes(self) -> Iterator[Path]:
        """A lost copy for each entry from which none exits, reaches the controller or meets a drop rule."""
        steps, starts = self._open()
        return (Path(steps, way, self.packets) for way in ways_to_fail(steps, starts, NO_BLACK_HOLE))

    def loops(self) -> Iterator[Path]:
        """Cycles, enough to cover every hop that lies on one. The graph must be for Fate.LOOP."""
        if not self._live_source().for_loops:
            raise ValueError("loops() needs @invariant(fate=Fate.LOOP); paths() shows loops from edge ports")
        return cycles(*self._open(), self.packets)

    def __repr__(self) -> str:
        return f"<ForwardingGraph of {self.packets}>"

    def _undecided(self) -> Iterator[Path]:
        """For each entry, a path to each place where the model can't say what happens."""
        steps, starts = self._open()
        for start in starts:
            if not self._live_source().for_loops:
                ways = steps.search([start], _leads_to_new_doubt)
                yield from (Path(steps, way, self.packets) for way in ways if not way[-1].next)
            elif steps.walk.place(start)[3]:  # every link's end is an entry, so look no further
                unknown = (step for step in steps.leaving(start) if step.end == End.UNKNOWN)
                yield from (Path(steps, [step], self.packets, {0: self.packets._set}) for step in unknown)

    def _live_source(self) -> Source:
        if self._source is None:
            raise RuntimeError(GONE)
        return self._source

    def _open(self, entry: Port | None = None) -> tuple[Steps, Sequence[int]]:
        source = self._live_source()
        if entry is not None and not isinstance(entry, Port):
            raise TypeError(f"an entry is a Port, such as one of graph.entries, not {entry!r}")
        steps, starts = self._built = self._built or source.build(self.packets)
        return steps, starts if entry is None else [one for one in starts if Port(*steps.place(one)) == entry]

    def _close(self) -> None:
        self._source = None
        if self._built:
            self._built[0].close()


def _leads_to_new_doubt(step: Step) -> bool:
    """An uncertain switch leaves all its packets undecided, so what lies behind it adds nothing."""
    return step.end == End.UNKNOWN or (step.end == End.LINK and step.doubt != UNCERTAIN_SWITCH)


def _expect_many(name: str, values: object, kind: type) -> None:
    """A value of another type would equal nothing in the graph, and the invariant would seem to hold."""
    if isinstance(values, (str, Port)) or (
        isinstance(values, (list, tuple, set, frozenset)) and not all(isinstance(one, kind) for one in values)
    ):
        raise TypeError(f"{name} must be a collection of {kind.__name__} values, not {values!r}")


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
