"""Splits a set of packets by the entries that they hit, on an engine that has only those they can meet."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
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
from veriproxy.p4.engine.plan import Plan, Planner
from veriproxy.p4.entries import Entry
from veriproxy.p4.files import uncollected
from veriproxy.p4.switch import Switch
from veriproxy.p4.tables import Entries
from veriproxy.verify.graph import all_ways
from veriproxy.verify.network import Network
from veriproxy.verify.steps import FATES, Step, Steps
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
    network, bound = Network(topology), Match.from_cube(packets._set.bound())
    engine, loaders = network.engine, {}
    with uncollected():
        for name, switch in switches.items():
            loader = loaders[name] = loader_for(network, planner, switch)
            unseen = [network.pack([KnowledgeChange(name, Knowledge.UNSEEN)])]
            for batch in (
                batches(loader, partial(_meeting, loader.compiler.plan, bound)) if loader else unseen
            ):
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
