"""The engine's rules for one switch: those of its program's decisions, and those of each entry."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from operator import itemgetter
from typing import Any

from veriproxy.model.cover import deep_recursion
from veriproxy.model.records import add_record, pack_cookie, pack_terms, packed_start
from veriproxy.p4 import code
from veriproxy.p4.code import Var
from veriproxy.p4.engine import bits, layout, slots
from veriproxy.p4.engine.blocks import Blocks, Case, Start, asks_oracles
from veriproxy.p4.engine.graph import PORT, Kind, Node
from veriproxy.p4.entries import CloneSession, Entry, EntryError, Item, Multicast
from veriproxy.p4.program import MatchKind, Table

TOP = 0xFFFF  # the engine's highest priority
_MAX_CUBES = 4096  # of one entry's ranges
_SALT_SHIFT = bits.runs(layout.SALT[::-1])[0][2]

Cube = tuple[int, int]
# A table, a priority, a value, a mask and the actions.
Rule = tuple[int, int, int, int, bytes]


class Compiler:
    """A decision's table is compiled when a rule first leads to it, and then waits in `static`."""

    def __init__(self, blocks: Blocks, switch_id: int) -> None:
        self.blocks, self.switch_id = blocks, switch_id
        self.plan = plan = blocks.plan
        self.static: list[bytes] = []
        self.outputs: set[int | None] = set()  # the ports that its rules so far may send to
        self._compiled: set[Node] = set()
        self._sites: dict[str, list[_Site]] = {}
        for node in plan.tables:
            if node.table and all(var in plan.homes for var in _key_vars(node)):
                self._sites.setdefault(node.table.name, []).append(_Site(self, node, node.table))
        self._replicators = [
            node
            for node in plan.tables
            if node.kind in (Kind.MULTICAST, Kind.CLONE) and node.target in plan.homes
        ]
        cases = self.blocks.cases(plan.start, Start.ARRIVAL)
        if prelude := asks_oracles(cases):
            oracles = slots.filled(slots.writes(dict.fromkeys(layout.ORACLES)), ())
            self.static.append(add_record(switch_id, 0, 0, 0, 0, oracles + slots.go_to(1)))
        self._decide(int(prelude), plan.start, Start.ARRIVAL)
        for node in self._replicators:
            self.static.append(add_record(switch_id, plan.tables[node], 0, 0, 0, self._replica(node.next[1])))

    def steers(self, table: str) -> bool:
        return table in self._sites

    def reach(self, case: Case) -> None:
        self.outputs.add(case.port)
        if (node := case.then) and node not in self._compiled and node.kind in (Kind.IF, Kind.CUT, Kind.SEND):
            self._compiled.add(node)
            with deep_recursion():  # one decision leads to the next
                self._decide(self.plan.tables[node], node, Start.DECISION)

    def _decide(self, table: int, node: Node, start: Start) -> None:
        priority = TOP
        for case in self.blocks.cases(node, start):
            actions = slots.filled(case.template, ())
            for cube in bits.cubes(case.outranked):
                self.static.append(add_record(self.switch_id, table, priority, *cube, actions))
            priority -= 1
            self.reach(case)

    def _replica(self, node: Node, values: dict[Var, int] | None = None) -> bytes:
        (case,) = self.blocks.cases(node, Start.REPLICA, values=values or {})
        self.reach(case)
        return slots.filled(case.template, ())

    def rules(self, item: Item, priority: int) -> list[Rule]:
        """`priority` is the engine's, for an entry of a table with priorities."""
        if isinstance(item, Entry):
            sites = self._sites.get(item.table, ())
            return [rule for site in sites for rule in site.rules(item, priority)]
        kind = Kind.MULTICAST if isinstance(item, Multicast) else Kind.CLONE
        return [self._replicating(node, item) for node in self._replicators if node.kind is kind]

    def records(self, table: str, entries: Sequence[Entry], first_cookie: int) -> Iterator[bytes]:
        """Quicker, for entries that have a match and no priority."""
        return chain.from_iterable(site.records(entries, first_cookie) for site in self._sites[table])

    def _replicating(self, node: Node, item: Multicast | CloneSession) -> Rule:
        copies = [
            self._replica(node.next[0], {PORT: min(port, (1 << PORT.width) - 1), code.EGRESS_RID: instance})
            for port, instance in item.replicas
        ]
        rest = self._replica(node.next[1]) if node.kind is Kind.CLONE or not copies else b""
        key = item.id | (code.CLONING if node.kind is Kind.CLONE else 0)
        cube = _placed(bits.runs(self.plan.homes[node.target]), key, (1 << node.target.width) - 1)
        return self.plan.tables[node], 1, *cube, b"".join(map(slots.branch_off, copies)) + rest


def salted(rule: Rule, salt: int) -> Rule:
    """The same rule, with a match that differs. The engine would let one replace another of its priority."""
    return *rule[:3], rule[3] | salt << _SALT_SHIFT, rule[4]


def _key_vars(node: Node) -> list[Var]:
    keys = [key.var for key in node.table.keys] if node.table else []
    return [*keys, *(one for one in node.guards if isinstance(one, Var))]


def _placed(runs: Iterable[tuple[int, int, int]], value: int, mask: int) -> Cube:
    placed_value = placed_mask = 0
    for shift, ones, to in runs:
        placed_value |= (value >> shift & ones) << to
        placed_mask |= (mask >> shift & ones) << to
    return placed_value, placed_mask


def _prefixes(low: int, high: int, width: int) -> Iterator[Cube]:
    while low <= high:
        size = min(low & -low or 1 << width, 1 << (high - low + 1).bit_length() - 1)
        yield low, (1 << width) - size
        low += size


def _meet(left: Sequence[Cube], right: Sequence[Cube]) -> list[Cube]:
    return [(a | b, m | n) for a, m in left for b, n in right if not (a ^ b) & m & n]


class _Site:
    """One place where the graph applies a table."""

    def __init__(self, compiler: Compiler, node: Node, table: Table) -> None:
        self._compiler, self._table, self._number = compiler, table, compiler.plan.tables[node]
        self._ways = dict(zip(node.outcomes, node.next, strict=True))
        homes = compiler.plan.homes
        self._keys = [
            (
                key,
                bits.runs(homes[key.var]),
                layout.mask_of(homes[guard]) if isinstance(guard, Var) else -guard,
            )
            for key, guard in zip(table.keys, node.guards, strict=True)
            if isinstance(guard, Var | int)
        ]
        self._matches: dict[object, Any] = compiler.plan.cache.setdefault(node, {})
        self._key_cubes: list[dict[Cube, list[Cube]]] = [{} for _ in table.keys]
        self._known = {var: value for var, value in node.known.items() if var in node.live}
        self._lpm = next((at for at, key in enumerate(table.keys) if key.kind is MatchKind.LPM), None)
        self._read = {
            outcome: sorted(one.index for one in way.live if isinstance(one, code.Argument))
            for outcome, way in self._ways.items()
        }
        self._needed: dict[tuple[str, bool], list[int]] = {outcome: [] for outcome in self._ways}
        self._templates: dict[object, list[tuple[int, int, slots.Template]]] = {}
        self._actions: dict[object, list[tuple[int, int, bytes]]] = {}

    def rules(self, entry: Entry, priority: int) -> list[Rule]:
        hit = entry.match is not None
        cubes = self._cubes(entry.match) if entry.match else [(0, 0)]
        priority = priority or self._priority(entry)
        return [
            (self._number, priority, value | more_value, mask | more, actions)
            for action, params in ((entry.action, entry.params), *entry.others)
            for more_value, more, actions in self._cases((action, hit), params)
            for value, mask in cubes
            if not (value ^ more_value) & mask & more
        ]

    def records(self, entries: Sequence[Entry], first_cookie: int) -> Iterator[bytes]:
        """Switches repeat each other's matches, so the plan keeps their terms."""
        switch_id, number, matches = self._compiler.switch_id, self._number, self._matches
        getters = {
            action: itemgetter(*read) if read else len for (action, hit), read in self._read.items() if hit
        }
        known: dict[object, tuple[list[tuple[int, int, bytes]], dict[object, Any], dict[object, bytes]]] = {}
        for cookie, (_, match, action, params, _, _) in enumerate(entries, first_cookie):
            found = known.get(key := (action, getters[action](params)))
            if found is None:
                cases = self._cases((action, True), params)
                found = known[key] = cases, matches.setdefault(tuple([one[:2] for one in cases]), {}), {}
            cases, known_terms, starts = found
            terms = known_terms.get(match)
            if terms is None:
                terms = known_terms[match] = self._terms(entries[cookie - first_cookie], cases)
            for kind, packed in terms:
                actions = cases[kind[0]][2]
                start = starts.get(kind)
                if start is None:
                    start = starts[kind] = packed_start(switch_id, number, kind[1], packed, actions)
                yield start + pack_cookie(cookie, 0) + packed + actions

    def _terms(
        self, entry: Entry, cases: list[tuple[int, int, bytes]]
    ) -> list[tuple[tuple[int, int, int], bytes]]:
        """Each with its case, its priority and its size, which decide how its record starts."""
        priority, cubes = self._priority(entry), self._cubes(entry.match or ())
        return [
            ((at, priority, len(packed := pack_terms(*cube))), packed)
            for at, (value, mask, _) in enumerate(cases)
            for cube in (_meet(cubes, [(value, mask)]) if mask else cubes)
        ]

    def _priority(self, entry: Entry) -> int:
        """In a table without priorities."""
        return 0 if not entry.match else 1 if self._lpm is None else 1 + entry.match[self._lpm][1].bit_count()

    def _cubes(self, match: Sequence[tuple[int, int]]) -> list[Cube]:
        cubes: list[Cube] = []
        for at, pair in enumerate(match):
            known = self._key_cubes[at]
            if pair not in known:
                if len(known) > _MAX_CUBES:
                    known.clear()
                known[pair] = self._cubes_of_key(at, *pair)
            if len(cubes) * len(known[pair]) > _MAX_CUBES:
                raise EntryError(
                    f"its ranges need over {_MAX_CUBES:,} rules of the model", "RESOURCE_EXHAUSTED"
                )
            cubes = _meet(cubes, known[pair]) if at else known[pair]
        return cubes

    def _cubes_of_key(self, at: int, first: int, second: int) -> list[Cube]:
        """A key from an invalid header is zero. `guard` is the header's bit, or -1 if it is always valid."""
        key, runs, guard = self._keys[at]
        pairs = (
            list(_prefixes(first, second, key.width)) if key.kind is MatchKind.RANGE else [(first, second)]
        )
        if pairs == [(0, 0)]:
            return pairs
        cubes = [_placed(runs, value, mask & key.mask) for value, mask in pairs if not value & ~key.mask]
        if guard < 0:
            return cubes
        return [(value | guard, mask | guard) for value, mask in cubes if guard] + (
            [] if first else [(0, guard)]
        )

    def _cases(self, outcome: tuple[str, bool], params: tuple[int, ...]) -> list[tuple[int, int, bytes]]:
        if outcome not in self._ways:  # the default entry of a table with an action profile
            return [(0, 0, slots.give_up(f"the action profile of {self._table.name}"))]
        key = outcome, *[params[at] for at in self._read[outcome]]
        found = self._actions.get(key)
        if found is None:
            if len(self._actions) > _MAX_CUBES:
                self._actions.clear()
            templates = self._templates_for(outcome, params)
            found = self._actions[key] = [
                (value, mask, slots.filled(one, params)) for value, mask, one in templates
            ]
        return found

    def _templates_for(
        self, outcome: tuple[str, bool], params: Sequence[int]
    ) -> list[tuple[int, int, slots.Template]]:
        needed = self._needed[outcome]
        while (key := (outcome, *[params[at] for at in needed])) not in self._templates:
            try:
                cases = self._compiler.blocks.cases(
                    self._ways[outcome], Start.ENTRY, {at: params[at] for at in needed}, self._known
                )
            except bits.Needs as needs:
                needed += needs.args
                continue
            self._templates[key] = [
                (*cube, case.template) for case in cases for cube in bits.cubes(case.headers)
            ]
            for case in cases:
                self._compiler.reach(case)
        return self._templates[key]
