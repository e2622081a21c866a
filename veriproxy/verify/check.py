"""Runs one policy's invariant over a region, and collects what it yields."""

from collections.abc import Callable, Container, Iterator
from contextlib import closing
from dataclasses import dataclass, field

from veriproxy import _native
from veriproxy._native import Set
from veriproxy.model.fields import ALL_BITS
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.verify.catalogue import Catalogue
from veriproxy.verify.graph import ForwardingGraph
from veriproxy.verify.network import Network
from veriproxy.verify.options import arguments_for, blame, scope_of
from veriproxy.verify.pairs import Pairs
from veriproxy.verify.path import Key, Path
from veriproxy.verify.plugin import FILTER, Filter, Violation
from veriproxy.verify.policy import Policy, Response
from veriproxy.verify.steps import Steps
from veriproxy.verify.trace import comes_back_at, traced_hop
from veriproxy.verify.verdict import Fate, TracedHop

# By fate: enum vp_wanted, and enum vp_suspicion.
_WANTED = (None, Fate.LOOP, Fate.BLACKHOLE, Fate.EXIT, Fate.DROP, Fate.CONTROLLER, Fate.UNKNOWN)
_SUSPICIONS = {Fate.LOOP: 1, Fate.UNKNOWN: 1, Fate.BLACKHOLE: 2}

# Of the headers found for a key, certain or not, those to report.
Selector = Callable[[Key, Set, bool], Set]


@dataclass(frozen=True, slots=True)
class Witness:
    """One packet of a violation, and its path."""

    key: Key
    example: Match
    path: tuple[TracedHop, ...]
    headers: tuple[Match, ...]  # the packet as it arrives at each hop
    back_at: int | None


@dataclass(slots=True)
class Sighting:
    """The selected pairs that share a message and a certainty."""

    message: str
    certain: bool
    witness: Witness
    pairs: Pairs = field(default_factory=Pairs)


@dataclass(slots=True)
class Inspection:
    """What an invariant says of a region."""

    region: Set
    found: tuple[Pairs, Pairs] = field(default_factory=lambda: (Pairs(), Pairs()))  # uncertain, certain
    sightings: dict[tuple[str, bool], Sighting] = field(default_factory=dict)


class Check:
    """A policy, bound to its invariant and to a network."""

    def __init__(self, network: Network, policy: Policy, catalogue: Catalogue) -> None:
        with blame(policy, "check"):
            self._function = catalogue.find(policy.check)
        wanted: Filter = getattr(self._function, FILTER)
        self._network = network
        self._arguments = arguments_for(self._function, policy)
        self._fate = wanted.fate
        self.policy = policy
        self.name = policy.name or policy.check
        self.scope = (scope_of(policy) & PacketSet(wanted.match))._set
        self.suspicion = _SUSPICIONS.get(wanted.fate, 0) if wanted.fate else 0
        self.settles = wanted.settle and policy.action == Response.ALARM

    def inspect(self, region: Set, select: Selector, changed: Container[str] = ()) -> Inspection:
        """Runs the invariant on each class in the region. A loop is shown from a `changed` switch."""
        inspection = Inspection(region)
        for piece in self._network.engine.pieces(region & self.scope, self.suspicion):
            with closing(_native.Walk(self._network.engine, piece)) as walk:
                for graph in self._graphs(walk):
                    for violation in self._violations(graph):
                        self._note(inspection, violation, select, changed)
        return inspection

    def example(self, headers: Set) -> Match:
        return PacketSet._of_valid(headers).example(ttl_matters=self._network.engine.uses_ttl)

    def _graphs(self, walk: _native.Walk) -> Iterator[ForwardingGraph]:
        starts: dict[Set, list[int]] = {}
        for packets, start in walk.classify(_WANTED.index(self._fate)):
            starts.setdefault(packets, []).extend([start] if start else walk.starts())
        for packets, nodes in starts.items():
            steps = Steps(self._network, walk, packets.pick())
            yield ForwardingGraph(steps, nodes, PacketSet._of_valid(packets), self._fate == Fate.LOOP)

    def _violations(self, graph: ForwardingGraph) -> list[Violation]:
        """Certain ones come first, as a pair that is certain is not also reported as uncertain."""
        violations = list(self._function(graph, **self._arguments) or ())
        violations += [Violation(f"undecided: {path.cause}", path) for path in graph._undecided()]
        return sorted(violations, key=lambda violation: not violation.path.certain)

    def _note(
        self, inspection: Inspection, violation: Violation, select: Selector, changed: Container[str]
    ) -> None:
        path, certain = violation.path, violation.path.certain
        selected = []
        for hop, key, found in path._pairs():
            headers = found if certain else found - inspection.found[True].at(key)
            inspection.found[certain].add(key, headers)
            if chosen := select(key, headers, certain):
                selected.append((hop, key, chosen))
        if not selected:
            return
        best = next((one for one in selected if path.hops[one[0]].switch in changed), selected[0])
        sighting = inspection.sightings.get((violation.message, certain))
        if sighting is None:
            sighting = Sighting(violation.message, certain, self._witness(path, *best))
            inspection.sightings[violation.message, certain] = sighting
        elif sighting.witness.path[0].switch not in changed and path.hops[best[0]].switch in changed:
            sighting.witness = self._witness(path, *best)
        for _, key, chosen in selected:
            sighting.pairs.add(key, chosen)

    def _witness(self, path: Path, first: int, key: Key, headers: Set) -> Witness:
        steps, way = path._steps, [*path._way[first:], *path._way[:first]]
        example = self.example(headers)
        packet = Match(example.value, ALL_BITS).cube
        hops = tuple(traced_hop(steps, step, packet) for step in way)
        arriving = tuple(steps.header_at(step.node, packet) for step in way)
        return Witness(key, example, hops, arriving, comes_back_at(way))
