"""Packet filters among the Route Views rules: their cost, the order of their fields, and conflicts."""

import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import permutations

from bench.baseline import yardstick
from bench.common import SEED, Settings, Timing, time_updates
from bench.results import Table, Target
from bench.route_views import fib_changes, full_size, open_route_views
from veriproxy import Command, FlowMod, Match, Policy, Rule, Verifier
from veriproxy.formats.batch import Batch
from veriproxy.formats.bgp import Prefix
from veriproxy.formats.mrt import MrtFile, Route
from veriproxy.model.records import pack, transactions, unpack
from veriproxy.replay.fib import prefix_match
from veriproxy.replay.run import start_verifier

_ABOVE_ROUTES = 1000  # a route's priority is its prefix's length
_TAGGED = 0x1000
_CONFLICT_CHANGES = 100_000
_ORDERED = {
    "DS": "dl_src=02:00:00:00:00:01",
    "DD": "dl_dst=02:00:00:00:00:02",
    "NS": "ip,nw_src=192.0.2.1",
    "ND": "ip,nw_dst=192.0.2.2",
}


class Workload:
    """The table and its updates, with filters to add to them."""

    def __init__(self, settings: Settings, size: float = 1) -> None:
        self.trace, self.config = open_route_views(settings, size)
        self.changes = list(fib_changes(self.trace, settings))
        self.switch_id = {name: number for number, name in enumerate(self.trace.switches)}.__getitem__
        # The table is a sample. Were the filters on it alone, most updates would meet none.
        self._in_table = {prefix for prefix, _ in self.trace.rib}
        routes = (event for event in MrtFile(self.trace.files[-1].path) if isinstance(event, Route))
        updated = {route.prefix for route, _ in zip(routes, range(self.trace.bgp_updates), strict=False)}
        self._prefixes = sorted(prefix for prefix in self._in_table | updated if prefix.bits == 32)

    def filter_count(self, percent: int) -> int:
        return len(self._prefixes) * len(self.trace.switches) * percent // 100

    def filters(self, fields: int, percent: int) -> Iterator[bytes]:
        """Drop rules on 3 or 6 fields, each for a random router and prefix."""
        chance = random.Random(SEED)
        family = cache(lambda prefix: prefix_match(prefix).with_field("nw_proto", 6))
        routers = list(zip(self.trace.switches, self.trace.igp.routers, strict=True))
        count = self.filter_count(percent)
        for start in range(0, count, 4096):
            records = []
            for prefix in chance.choices(self._prefixes, k=min(4096, count - start)):
                switch, router = chance.choice(routers)
                match = family(prefix).with_field("tp_src", chance.getrandbits(16))
                match = match.with_field("tp_dst", chance.getrandbits(16))
                if fields == 6:
                    in_port = chance.randint(1, len(self.trace.igp.port_names[router]))
                    match = match.with_field("in_port", in_port)
                    match = match.with_field("vlan_vid", _TAGGED | chance.randint(1, 4094))
                    match = match.with_field("nw_src", chance.getrandbits(16) << 16, -1 << 16)
                rule = Rule(match, (), _ABOVE_ROUTES + prefix.length)
                records.append(pack(FlowMod(switch, Command.ADD, rule), self.switch_id))
            yield b"".join(records)

    def narrowed(self) -> list[Batch]:
        """The changes, with a random /12 of sources for each prefix that isn't in the table.

        Those in the table stay as they are, so that a change still replaces or deletes the table's rule.
        """

        @cache
        def narrow(unswitched: bytes) -> bytes:
            (change,) = unpack(bytes(4) + unswitched, str)
            assert isinstance(change, FlowMod)
            match = change.rule.match
            address, mask = match.get("nw_dst")
            prefix = Prefix(address, mask.bit_count(), 32)
            if prefix in self._in_table or match != prefix_match(prefix):
                return unswitched
            match = match.with_field("nw_src", random.Random(str(prefix)).getrandbits(12) << 20, -1 << 20)
            return pack(replace(change, rule=replace(change.rule, match=match)), int)[4:]

        return [  # a record's first four bytes are its switch
            replace(batch, records=b"".join(one[:4] + narrow(one[4:]) for one in transactions(batch.records)))
            for batch in self.changes
        ]

    def table(self) -> Iterator[bytes]:
        yield b"".join(pack(change, self.switch_id) for change in self.trace.start())
        yield from (batch.records for batch in self.trace.table(self.switch_id))

    def run(self, extra: Iterable[bytes], changes: Sequence[Batch], patience: float) -> tuple[int, Timing]:
        """How many rules the table and the extra records make, and the time of the changes to them."""
        verifier = start_verifier(self.trace, self.config)
        verifier._load_records(extra)
        return verifier.rule_count, time_updates(verifier, changes, patience)


def filters(settings: Settings) -> Table:
    """Route Views with 3- and 6-field packet filters."""
    work, base = Workload(settings), yardstick(settings)
    columns = ("Filters", "Updates match", "Rules", "FIB changes", "Mean µs", "Over baseline", "Over none")
    table = Table(f"Loops and black holes. The baseline took {base:.2f} µs.", columns)
    plain = None
    for fields, percent, narrow in ((0, 0, 0), (3, 10, 0), (6, 10, 0), (6, 20, 0), (6, 10, 1)):
        changes = work.narrowed() if narrow else work.changes
        rules, timing = work.run(work.filters(fields, percent), changes, settings.patience)
        plain = plain or timing
        name = f"{fields} fields, {percent}%" if fields else "none"
        matched, ratio = "source and destination" if narrow else "destination", timing.mean / plain.mean
        table.rows.append((name, matched, rules, timing.count, timing.mean, timing.mean / base, ratio))
        if fields == 6:
            whole = timing.whole and plain.whole and settings.scale == 1 and full_size(work.trace, rules)
            table.targets.append(Target(f"Filters: {name}, by {matched}, over none", ratio, 5, whole=whole))
    return table


def field_order(settings: Settings) -> Table:
    """Four fields first appear in each of the paper's 12 orders."""
    work = Workload(replace(settings, scale=settings.scale / 10))
    records, changes = [*work.table(), *work.filters(6, 10)], work.narrowed()
    orders = [one for one in permutations(_ORDERED) if one.index("DS") < one.index("DD")]
    best: dict[tuple[str, ...], Timing] = {}
    for order in orders * min(settings.rounds, 2):
        verifier = Verifier(work.config.topology)
        rules = [Rule(Match.parse(_ORDERED[field]), (), _ABOVE_ROUTES * 2) for field in order]
        adds, deletes = (
            [pack(FlowMod(work.trace.switches[0], command, rule), work.switch_id) for rule in rules]
            for command in (Command.ADD, Command.DELETE_STRICT)
        )
        verifier._load_records([*adds, *records, *deletes])
        timing = time_updates(verifier, changes, settings.patience)
        best[order] = min(timing, best.get(order, timing), key=lambda one: one.mean)
    fastest = min(timing.mean for timing in best.values())
    return Table(
        "Loops and black holes. DS is dl_src, DD dl_dst, NS nw_src and ND nw_dst.",
        ("Order", "FIB changes", "Mean µs", "Over the fastest"),
        [("-".join(order), one.count, one.mean, one.mean / fastest) for order, one in best.items()],
    )


def conflicts(settings: Settings) -> Table:
    """The invariant `overlap` on Route Views with 6-field filters."""
    work, base = Workload(settings), yardstick(settings)
    columns = ("Filters", "Rules", "FIB changes", "Mean µs", "Over baseline", "99% µs", "Reports")
    table = Table(f"`overlap` alone. The baseline took {base:.2f} µs.", columns)
    del work.changes[settings.scaled(_CONFLICT_CHANGES) // work.changes[0].updates + 1 :]
    changes = work.narrowed()
    for percent in (10, 20):
        verifier = Verifier(work.config.topology, [Policy("overlap")])
        # Loading as usual would call the invariant for each of millions of rules, and isn't what is timed.
        for source in (work.table(), work.filters(6, percent)):
            for records in source:
                verifier._engine.begin(records)
                verifier._engine.end(True)
        rules, timing = verifier.rule_count, time_updates(verifier, changes, settings.patience)
        row = (rules, timing.count, timing.mean, timing.mean / base, timing.p99, timing.reports)
        table.rows.append((f"6 fields, {percent}%", *row))
    return table
