"""Splits a set of packets by the entries that they hit, on an engine that has only those they can meet."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from veriproxy._native import Walk
from veriproxy.model import records
from veriproxy.model.change import Knowledge, KnowledgeChange
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port, ReservedPort, Topology
from veriproxy.p4.code import DROP_PORT, INGRESS_PORT
from veriproxy.p4.engine.bits import runs
from veriproxy.p4.engine.layout import ARRIVAL
from veriproxy.p4.engine.loader import Loader
from veriproxy.p4.engine.model import batches, loader_for
from veriproxy.p4.engine.plan import Plan, Planner
from veriproxy.p4.entries import Entry
from veriproxy.p4.files import uncollected
from veriproxy.p4.program import MatchKind
from veriproxy.p4.switch import Switch
from veriproxy.p4.tables import Entries
from veriproxy.verify.graph import all_ways
from veriproxy.verify.network import Network
from veriproxy.verify.steps import FATES, End, Steps
from veriproxy.verify.verdict import Fate

_MAX_KEYS = 8  # of a table whose entries are sifted, since each doubles the work


class WayHop(NamedTuple):
    switch: str
    in_port: int
    out_port: int | None
    entries: tuple[Entry, ...]  # of the tables that steer


@dataclass(frozen=True, slots=True)
class Way:
    """What one copy of each of some packets does."""

    packets: PacketSet
    fate: Fate
    certain: bool
    hops: tuple[WayHop, ...]


def ways(
    topology: Topology, switches: Mapping[str, Switch], planner: Planner, at: Port, packets: PacketSet
) -> Iterator[Way]:
    if not packets:
        return
    network = Network(topology)
    engine, loaders = (
        network.engine,
        {name: loader_for(network, planner, one) for name, one in switches.items()},
    )
    with uncollected():
        for batch in _records(network, loaders, at, Match.from_cube(packets._set.bound())):
            engine.begin(batch)
            engine.end(True)
    for piece, _, _ in engine.pieces(packets._set, 0):
        with closing(Walk(engine, piece)) as walk:  # no set is collected while it is open
            found = list(_Reading(network, walk, loaders).ways(at))
        yield from found


class _Reading:
    """Of one walk. Its classes share most of their hops."""

    def __init__(self, network: Network, walk: Walk, loaders: Mapping[str, Loader | None]) -> None:
        self._network, self._walk, self._loaders = network, walk, loaders
        self._hops: dict[tuple[int, int, int], WayHop] = {}

    def ways(self, at: Port) -> Iterator[Way]:
        classes = self._walk.classify(0, [(self._network.ids[at.switch], at.number)], False, True)
        for headers, _ in classes:
            start, packet, found = self._walk.starts()[0], headers.pick(), PacketSet._of_valid(headers)
            if only := self._only_way(start, packet, found):
                yield only
                continue
            for way in all_ways(Steps(self._network, self._walk, packet), start):
                hops = tuple([self._hop(step.node, step.port, step.history) for step in way])
                yield Way(found, FATES[way[-1].end], all(step.certain for step in way), hops)

    def _only_way(self, node: int, packet: bytes, packets: PacketSet) -> Way | None:
        """Quicker, where each switch surely makes one copy and none is passed twice."""
        hops: dict[int, WayHop] = {}
        while node not in hops:
            branches = self._walk.branches(node, packet)
            if len(branches) != 1 or len(branches[0][1]) != 1:
                break
            end, port, following, _, _, _, doubt, _, history = branches[0][1][0]
            if doubt:
                break
            hops[node] = self._hop(node, port, history)
            if not following:
                return Way(packets, FATES[end], end != End.UNKNOWN, tuple(hops.values()))
            node = following
        return None

    def _hop(self, node: int, port: int, history: int) -> WayHop:
        hop = self._hops.get(key := (node, port, history))
        if hop is None:
            number, in_port, _, _ = self._walk.place(node)
            loader, entries = self._loaders[switch := self._network.names[number]], []
            if loader:
                items = map(loader.items.get, records.cookies_in(self._walk.history(history)))
                entries = [item for item in items if isinstance(item, Entry)]
            out_port = None if port == ReservedPort.ANY else port
            hop = self._hops[key] = WayHop(switch, in_port, out_port, tuple(entries[::-1]))
        return hop


def _records(
    network: Network, loaders: Mapping[str, Loader | None], at: Port, bound: Match
) -> Iterator[bytes]:
    """Goes from port to port, so that an entry for an ingress port that nothing sends to is left out."""
    waiting: dict[str, dict[tuple[str, int | None], list[Entry]]] = {}
    reached = [at]
    for port in reached:
        if (loader := loaders[port.switch]) is None:
            yield network.pack([KnowledgeChange(port.switch, Knowledge.UNSEEN)])
            continue
        if port.switch not in waiting:
            waiting[port.switch] = _by_port(loader, bound)
            yield from batches(loader, loader.load(with_entries=False))
        left = waiting[port.switch]
        for table, number in [key for key in left if key[1] in (None, port.number)]:
            yield from batches(loader, loader.load_entries(table, left.pop((table, number))))
        for link in network.topology.links:
            sent = link.source.switch == port.switch and link.source.number in loader.compiler.outputs
            reached += [link.target] if sent and link.target not in reached else []


def _by_port(loader: Loader, bound: Match) -> dict[tuple[str, int | None], list[Entry]]:
    """Each table's entries, by the one ingress port that they need, if any."""
    plan, found = loader.compiler.plan, dict[tuple[str, int | None], list[Entry]]()
    steady = plan.homes.get(INGRESS_PORT) == ARRIVAL  # no statement writes it
    for name, entries in loader.switch.tables.items():
        if loader.compiler.steers(name):
            keys = enumerate(entries.table.keys if steady else ())
            whole = (
                at
                for at, key in keys
                if key.var == INGRESS_PORT and key.mask == DROP_PORT and key.kind is MatchKind.EXACT
            )
            column = next(whole, None)
            ports = defaultdict[int, list[Entry]](list)
            for entry in _meeting(plan, bound, entries):
                ports[entry.match[column][0] if column is not None and entry.match else 0].append(entry)
            # An egress clone has zeros for metadata.
            found |= {(name, port or None): some for port, some in ports.items()}
    return found


def _meeting(plan: Plan, bound: Match, entries: Entries) -> Iterable[Entry]:
    """Leaves out the entries that need another value of a field that nothing rewrites."""
    choices = []
    for key in entries.table.keys:
        stretches = runs(plan.homes[key.var]) if key.var in plan.steady else []
        value, known = (
            sum((one >> to & ones) << at for at, ones, to in stretches) for one in (bound.value, bound.mask)
        )
        choices.append(
            {(value & key.mask, known, key.width), (0, known, key.width)}
        )  # or its header is invalid
    if len(choices) > _MAX_KEYS or not any(known for one in choices for _, known, _ in one):
        return entries
    found: dict[int, Entry] = {}
    for parts in product(*choices):
        whole = whole_known = 0
        for value, known, width in parts:
            whole, whole_known = whole << width | value, whole_known << width | known
        found |= {id(entry): entry for entry in entries.meeting(whole, whole_known)}
    return found.values()
