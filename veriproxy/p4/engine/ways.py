"""Splits a set of packets by the entries that they hit, on an engine that has only those they can meet."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from veriproxy._native import Walk
from veriproxy.model import records
from veriproxy.model.change import Knowledge, KnowledgeChange
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port, Topology
from veriproxy.p4.engine.bits import runs
from veriproxy.p4.engine.loader import Loader
from veriproxy.p4.engine.model import batches, loader_for
from veriproxy.p4.engine.plan import Planner
from veriproxy.p4.entries import Entry, Item
from veriproxy.p4.switch import Switch
from veriproxy.verify.graph import all_ways
from veriproxy.verify.network import Network
from veriproxy.verify.steps import FATES, Step, Steps
from veriproxy.verify.verdict import Fate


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
    network, bound = Network(topology), Match.from_cube(packets._set.bound())
    engine, loaders = network.engine, {}
    for name, switch in switches.items():
        loader = loaders[name] = loader_for(network, planner, switch)
        unseen = [network.pack([KnowledgeChange(name, Knowledge.UNSEEN)])]
        for batch in batches(loader, _meeting(loader, bound)) if loader else unseen:
            engine.begin(batch)
            engine.end(True)
    for piece, _, _ in engine.pieces(packets._set, 0):
        with closing(Walk(engine, piece)) as walk:
            known: dict[tuple[int, int, int], WayHop] = {}
            for headers, _ in walk.classify(0, [(network.ids[at.switch], at.number)], False, True):
                steps, found = Steps(network, walk, headers.pick()), PacketSet._of_valid(headers)
                for way in all_ways(steps, walk.starts()[0]):
                    hops = tuple([_hop(steps, step, loaders, known) for step in way])
                    yield Way(found, FATES[way[-1].end], all(step.certain for step in way), hops)


def _hop(
    steps: Steps, step: Step, loaders: Mapping[str, Loader | None], known: dict[tuple[int, int, int], WayHop]
) -> WayHop:
    key = step.node, step.port, step.history
    if key not in known:
        switch, in_port = steps.place(step.node)
        loader, history = loaders[switch], records.split(steps.walk.history(step.history))
        items = [loader.items.get(records.cookie_of(one)) for one in history] if loader else []
        entries = tuple(item for item in reversed(items) if isinstance(item, Entry))
        known[key] = WayHop(switch, in_port, step.out_port, entries)
    return known[key]


def _meeting(loader: Loader, bound: Match) -> Iterator[Item]:
    """Leaves out the entries that need another value of a field that nothing rewrites."""
    switch, plan = loader.switch, loader.compiler.plan
    for name, entries in switch.tables.items():
        if not loader.compiler.steers(name):
            continue
        choices = []
        for key in entries.table.keys:
            stretches = runs(plan.homes[key.var]) if key.var in plan.steady else []
            value, known = (
                sum((one >> to & ones) << at for at, ones, to in stretches)
                for one in (bound.value, bound.mask)
            )
            # The key is zero if its header is invalid.
            choices.append({(value & key.mask, known, key.width), (0, known, key.width)})
        found: dict[Entry, None] = {entries.default: None}
        for parts in (
            product(*choices) if len(choices) < 8 else [[(0, 0, key.width) for key in entries.table.keys]]
        ):
            whole = whole_known = 0
            for value, known, width in parts:
                whole, whole_known = whole << width | value, whole_known << width | known
            found |= dict.fromkeys(entries.meeting(whole, whole_known))
        yield from found
    yield from (*switch.groups.values(), *switch.sessions.values())
