"""Makes the forwarding graphs of a region, and frees them afterwards."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import sub

from veriproxy._native import Set, Walk
from veriproxy.model.change import Change
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port
from veriproxy.model.valid import NOTHING, VALID
from veriproxy.verify.graph import ForwardingGraph
from veriproxy.verify.network import Network
from veriproxy.verify.path import Path
from veriproxy.verify.steps import Steps
from veriproxy.verify.verdict import Fate

_WANTED = (None, Fate.LOOP, Fate.BLACKHOLE, Fate.EXIT, Fate.DROP, Fate.CONTROLLER, Fate.UNKNOWN)  # vp_wanted
SUSPICIONS = {Fate.LOOP: 1, Fate.UNKNOWN: 1, Fate.BLACKHOLE: 2}  # enum vp_suspicion
# What a change must raise to wake a policy. Reaching an uncertain switch is no suspicion of a cycle.
WAKING = {**SUSPICIONS, Fate.UNKNOWN: 1 | 2}


@dataclass(frozen=True, slots=True)
class View:
    """Which graphs are wanted."""

    fate: Fate | None = None
    starts: Sequence[Port] = ()  # as places.starts_of gives them; every edge port if empty


@dataclass(slots=True)
class Survey:
    """The source of one policy's graphs for one region. Closing it invalidates all that it made."""

    network: Network
    view: View
    changes: Callable[[], Sequence[Change]] = tuple
    earlier: Network | None = None  # `network` itself for the model before its open transaction
    undone: bool = False  # it is of that model
    for_loops: bool = False
    unknown: bool = False  # whether the last graph may have an unknown fate
    _cleared: Set = NOTHING
    _walks: list[Walk] = field(default_factory=list)
    _graphs: list[ForwardingGraph] = field(default_factory=list)

    def graphs(self, region: Set, keep: bool = False) -> Iterator[ForwardingGraph]:
        """Unless they are kept, each graph is valid only until the next is asked for."""
        engine, fate = self.network.engine, self.view.fate
        self.for_loops = fate is Fate.LOOP
        # The screen of a region starts at live edge ports only.
        suspicion = SUSPICIONS.get(fate, 0) if fate and not self.view.starts else 0
        trusting = self.for_loops and bool(suspicion and engine.uncertain)
        pieces = engine.pieces(region, suspicion, trusting)
        if trusting:
            pieces = [(piece, alike, []) for piece, alike, _ in pieces]  # uncertain switches are starts too
            self._cleared = reduce(sub, (piece for piece, *_ in pieces), region & VALID)
        for piece, alike, places in pieces:
            plain = () if fate else [piece] if alike else engine.plain_classes(piece)
            self.unknown = False
            graphs = [ForwardingGraph(self, PacketSet._of_valid(one)) for one in plain]
            graphs = graphs or self._classify(piece, alike, places)
            self._graphs += graphs
            for graph in graphs:
                yield graph
                if not keep:
                    graph._close()
            if not keep:
                self.close()

    def doubts(self) -> Iterator[Path]:
        """After `graphs`, the unknown fates of the packets that it has left out as having no cycle.

        Those come from uncertain switches alone, and are the same for every packet, so one is walked.
        """
        if self._cleared:
            graphs = self._classify(self._cleared, alike=True)
            self._graphs += graphs
            yield from (path for graph in graphs for path in graph._undecided())

    def build(self, packets: PacketSet) -> tuple[Steps, Sequence[int]]:
        """The graph of a class that was found without a walk."""
        walk, _ = self._walk(self.network.engine.one_of(packets._set), lazy=True)
        return Steps(self.network, walk, packets._set.pick()), walk.starts()

    def before(self, packets: PacketSet) -> tuple[ForwardingGraph, ...]:
        if self.earlier is None:
            return ()
        view = self.view if self.for_loops else replace(self.view, fate=None)
        undone = self.earlier is self.network
        past = Survey(self.earlier, view, undone=undone, for_loops=self.for_loops, _walks=self._walks)
        with self.network.undone(undone):
            graphs = past._classify(packets._set)
        self._graphs += graphs
        return tuple(graphs)

    def close(self) -> None:
        while self._graphs:
            self._graphs.pop()._close()
        while self._walks:
            self._walks.pop().close()

    def _walk(
        self, packets: Set, suspects: Sequence[tuple[int, int]] = (), lazy: bool = False
    ) -> tuple[Walk, list[tuple[Set, int]]]:
        walk, ids = Walk(self.network.engine, packets), self.network.ids
        self._walks.append(walk)
        places = [(ids[port.switch], port.number) for port in self.view.starts if port.switch in ids]
        if self.view.starts and not places:  # a baseline has none of these switches
            return walk, []
        return walk, walk.classify(_WANTED.index(self.view.fate), [*places, *suspects], lazy)

    def _classify(
        self, packets: Set, alike: bool = False, suspects: Sequence[tuple[int, int]] = ()
    ) -> list[ForwardingGraph]:
        walk, classes = self._walk(self.network.engine.one_of(packets) if alike else packets, suspects)
        self.unknown = walk.has_unknown()
        starts: dict[Set, list[int]] = {}
        for headers, start in classes:
            starts.setdefault(packets if alike else headers, []).extend([start] if start else walk.starts())
        return [
            ForwardingGraph(
                self,
                PacketSet._of_valid(headers),
                (Steps(self.network, walk, headers.pick(), self.undone), nodes),
            )
            for headers, nodes in starts.items()
        ]
