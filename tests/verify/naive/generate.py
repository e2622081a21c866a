"""Seeded random networks and changes, over a header space small enough to try every packet."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from random import Random

from veriproxy.model.topology import Link, Port, PortFlag, ReservedPort

from . import rules as r
from .network import Network
from .switch import Switch

HOME, ABROAD = 0x0A000000, 0xC0A80000  # rules name addresses near HOME; ABROAD stands for all the others
NOT_IP = 0x88B5
EXACT = 0xFFFFFFFF
VIDS = (1, 2)
# A rule never names or writes VID 3 or priority 5, so these stand for all the others.
TAGS = tuple(pcp << 13 | r.TAGGED | vid for vid in (*VIDS, 3) for pcp in (0, 5))
PORTS = (1, 2, 3, 4)
UP = PortFlag.PRESENT


@dataclass(frozen=True)
class Profile:
    """Which features a run draws from."""

    name: str
    address_bits: int = 2
    tables: int = 1
    prefixes_only: bool = False  # IPv4 prefixes, each with one output or none
    distinct_priorities: bool = False  # by prefix length, as in a routing table
    rewrites: bool = False
    vlans: bool = False
    stacking: bool = False  # push onto tagged packets too
    vlan_limit: int = 1
    action_sets: bool = False
    groups: bool = False
    resubmit: bool = False

    @property
    def uses_source(self) -> bool:
        return not self.prefixes_only and not self.vlans

    @cached_property
    def packets(self) -> tuple[r.Packet, ...]:
        """One packet from each class that this profile's rules can tell apart or produce."""
        bases = (HOME, ABROAD) if self.address_bits else (HOME,)
        addresses = [base | low for base in bases for low in range(1 << self.address_bits)]
        depths = range(self.vlan_limit + 1 if self.vlans else 1)
        return tuple(
            r.Packet(dl_type, address, source, tags)
            for dl_type, address in [(NOT_IP, 0), *((r.IP, address) for address in addresses)]
            for source in range(2 if self.uses_source else 1)
            for depth in depths
            for tags in product(TAGS, repeat=depth)
        )


class Generator:
    def __init__(self, profile: Profile, seed: int) -> None:
        self.profile = profile
        self.random = Random(f"{profile.name} {seed}")
        self.names = [f"s{n}" for n in range(1, self.random.choice((2, 2, 3, 3, 4)) + 1)]

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def network(self) -> Network:
        """A ring on ports 1 and 2, some of it one-way, with stray links; the other ports are edges."""
        links = set()
        for name, following in zip(self.names, [*self.names[1:], self.names[0]], strict=True):
            links.add(Link(Port(name, 1), Port(following, 2)))
            if self.chance(0.85):
                links.add(Link(Port(following, 2), Port(name, 1)))
        links.update(self.stray_link() for _ in range(self.random.choice((0, 0, 1, 3))))
        switches, circling = {}, self.chance(0.75)
        gap = self.random.choice([*self.names, None])
        for name in self.names:
            numbers = [*PORTS[:3], *(n for n in (PORTS[3], ReservedPort.LOCAL) if self.chance(0.3))]
            ports = {n: UP | PortFlag.LINK_DOWN if self.chance(0.05) else UP for n in numbers}
            switches[name] = Switch(ports, self.default_routes(3 if name == gap else 1) if circling else ())
        return Network(switches, frozenset(links), self.profile.vlan_limit)

    def default_routes(self, port: int) -> tuple[r.Flow, ...]:
        """Rules that send everything on. Round a ring with one gap, a later change often closes a loop."""
        pattern = frozenset([r.Test("dl_type", r.IP, 0xFFFF)] if self.profile.prefixes_only else [])
        priority, last = 16 if self.profile.distinct_priorities else 0, self.profile.tables - 1
        return tuple(
            r.Flow(table, priority, pattern, (r.Output(port) if table == last else r.Goto(table + 1),))
            for table in range(last + 1)
        )

    def stray_link(self) -> Link:
        return Link(
            *(Port(name, self.random.choice(PORTS[:3])) for name in self.random.sample(self.names, 2))
        )

    def transaction(self, network: Network) -> list[r.Edit]:
        edits = []
        for _ in range(self.random.choice((1, 1, 1, 1, 1, 2, 3, 5))):
            edits.append(self.edit(network))
            network = network.after(edits[-1])
        return edits

    def edit(self, network: Network) -> r.Edit:
        name = self.random.choice(self.names)
        switch = network.switches[name]
        if self.chance(0.07):
            oddities = (PortFlag.LINK_DOWN, PortFlag.ADMIN_DOWN, PortFlag.NO_FLOOD)
            flags = self.random.choice([UP] * 5 + [PortFlag(0)] + [UP | flag for flag in oddities])
            return r.PortEdit(Port(name, self.random.choice((*PORTS, ReservedPort.LOCAL))), flags)
        if self.chance(0.02):
            if network.links and self.chance(0.5):
                return r.LinkEdit(self.random.choice(sorted(network.links, key=str)), False)
            return r.LinkEdit(self.stray_link(), True)
        if self.chance(0.02):
            miss = self.random.choice(("drop", "controller", "continue"))
            return r.MissEdit(name, self.random.randrange(self.profile.tables), miss)
        if self.profile.groups and self.chance(0.2):
            return self.group_edit(name, switch)
        return self.flow_edit(name, switch)

    def flow_edit(self, name: str, switch: Switch) -> r.FlowEdit:
        verb = self.random.choices(list(r.Verb), (12, 2, 2, 1, 1 + len(switch.flows) / 3))[0]
        flow = self.flow_head()
        if switch.flows and self.chance(0.1 if verb is r.Verb.ADD else 0.7):
            flow = replace(self.random.choice(switch.flows), actions=())
        if verb in (r.Verb.DELETE, r.Verb.DELETE_STRICT):
            return r.FlowEdit(
                name,
                verb,
                replace(flow, table=r.ALL_TABLES) if self.chance(0.25) else flow,
                cookie_mask=self.random.choice((0, 0, 1, 3)),
                out_port=self.port() if self.chance(0.25) else None,
                out_group=self.random.randint(1, 3) if self.profile.groups and self.chance(0.1) else None,
            )
        flow = replace(flow, actions=self.instructions(switch, flow))
        if verb is r.Verb.ADD:
            return r.FlowEdit(name, verb, flow, check_overlap=self.chance(0.05))
        return r.FlowEdit(name, verb, flow, cookie_mask=self.random.choice((0, 0, 1, 3)))

    def flow_head(self) -> r.Flow:
        table = self.random.choice((0, *range(self.profile.tables)))
        pattern = self.prefix() if self.profile.prefixes_only else self.pattern(table)
        priority = self.random.randrange(5)
        if self.profile.distinct_priorities:
            priority = sum(test.mask.bit_count() for test in pattern)
        return r.Flow(table, priority, pattern, cookie=self.random.randrange(4))

    def prefix(self) -> r.Pattern:
        bits = self.profile.address_bits
        tests = [r.Test("dl_type", r.IP, 0xFFFF)]
        if self.chance(0.9):
            mask = EXACT << self.random.randint(0, bits) & EXACT
            tests.append(r.Test("nw_dst", (HOME | self.random.getrandbits(bits)) & mask, mask))
        return frozenset(tests)

    def masked(self, field: str, bits: int) -> r.Test:
        mask = self.random.randrange(1, 1 << bits)
        return r.Test(field, self.random.getrandbits(bits) & mask, mask)

    def address(self) -> r.Test:
        bits = self.profile.address_bits
        low = self.masked("nw_dst", bits)
        if self.chance(0.5):
            return low
        return r.Test("nw_dst", HOME | low.value, EXACT >> bits << bits | low.mask)

    def pattern(self, table: int) -> r.Pattern:
        tests = []
        if self.chance(0.65):
            tests.append(r.Test("dl_type", r.IP, 0xFFFF))
            if self.profile.address_bits and self.chance(0.75):
                tests.append(self.address())
        if self.chance(0.25):
            tests.append(r.Test("in_port", self.random.choice(PORTS[:3]), EXACT))
        if self.profile.uses_source and self.chance(0.25):
            tests.append(self.masked("dl_src", 1))
        if table and self.chance(0.35):
            tests.append(self.masked("metadata", 2))
        if self.profile.vlans and self.chance(0.55):
            by_vid = [(r.TAGGED | vid, 0x1FFF) for vid in VIDS]
            value, mask = self.random.choice([(0, r.TAGGED), (0, r.TAGGED), (r.TAGGED, r.TAGGED), *by_vid])
            tests.append(r.Test("vlan_tci", value, mask))
        return frozenset(tests)

    def port(self) -> int:
        if self.profile.prefixes_only or self.chance(0.8):
            return self.random.choices(PORTS, (12, 4, 3, 1))[0]
        reserved = ("IN_PORT", "IN_PORT", "FLOOD", "ALL", "CONTROLLER", "LOCAL")
        return ReservedPort[self.random.choice(reserved)]

    def rewrites(self, is_ip: bool, may_push: bool) -> list[r.Action]:
        actions: list[r.Action] = []
        if self.profile.rewrites and is_ip and self.chance(0.4):
            actions.append(r.SetField(*self.address()))
        if self.profile.rewrites and self.profile.uses_source and self.chance(0.2):
            actions.append(r.SetField(*self.masked("dl_src", 1)))
        if self.profile.vlans and self.chance(0.45):
            pop, push, vid = r.PopVlan(), r.PushVlan(), r.SetVid(self.random.choice(VIDS))
            options = [[pop], [pop], [vid], [pop, push, vid]]
            if may_push or self.profile.stacking:
                options += [[push, vid]] * 2
            actions += self.random.choice(options)
        return actions

    def final(self, groups: list[int], later_tables: range) -> r.Action:
        if groups and self.chance(0.4):
            return r.ToGroup(self.random.choice(groups))
        if self.profile.resubmit and later_tables and self.chance(0.35):
            return r.Resubmit(self.random.choice(later_tables), self.random.choice((None, None, None, 1, 2)))
        return r.Output(self.port())

    def instructions(self, switch: Switch, flow: r.Flow) -> tuple[r.Action, ...]:
        if self.chance(0.08):
            return ()
        if self.profile.prefixes_only:
            return (r.Output(self.port()),)
        is_ip = r.Test("dl_type", r.IP, 0xFFFF) in flow.pattern
        untagged = r.Test("vlan_tci", 0, r.TAGGED) in flow.pattern
        later = range(flow.table + 1, self.profile.tables)
        # Buckets may resubmit to the last table, so its rules use no group: that keeps pipelines finite.
        groups = sorted(switch.groups) if later or not self.profile.resubmit else []
        goes_on = bool(later) and self.chance(0.5)
        actions = self.rewrites(is_ip, may_push=untagged)
        for _ in range(self.random.choice((0, 0, 0, 1) if goes_on else (0, 1, 1, 1, 1, 1, 1, 2, 2))):
            actions += [self.final(groups, later), *(self.rewrites(is_ip, False) if self.chance(0.3) else ())]
        if self.profile.action_sets and self.chance(0.1):
            actions.append(r.ClearActions())
        if self.profile.action_sets and self.chance(0.35):
            written = [*self.rewrites(is_ip, False), *([self.final(groups, range(0))] * self.chance(0.8))]
            actions += [r.WriteActions(tuple(self.random.sample(written, len(written))))] * bool(written)
        if goes_on:
            if self.chance(0.5):
                actions.append(r.WriteMetadata(*self.masked("metadata", 2)[1:]))
            actions.append(r.Goto(self.random.choice(later)))
        return tuple(actions)

    def group_edit(self, name: str, switch: Switch) -> r.GroupEdit:
        """A group chains only to lower numbers, and is deleted only while no group chains to it."""
        number = self.random.randint(1, 3)
        chained = any(r.ToGroup(number) in b.actions for g in switch.groups.values() for b in g.buckets)
        if not chained and self.chance(0.15):
            return r.GroupEdit(name, r.Verb.DELETE, r.Group(number, "all", ()))
        kind = self.random.choice(("all", "select", "indirect", "ff"))
        count = 1 if kind == "indirect" else self.random.choice((0, 1, 2, 2, 2, 2, 3, 3))
        lower = [n for n in sorted(switch.groups) if n < number]
        group = r.Group(number, kind, tuple(self.bucket(kind, lower) for _ in range(count)))
        accepted = self.chance(0.9)
        return r.GroupEdit(
            name, r.Verb.MODIFY if (number in switch.groups) == accepted else r.Verb.ADD, group
        )

    def bucket(self, kind: str, groups: list[int]) -> r.Bucket:
        last_table = range(self.profile.tables - 1, self.profile.tables)
        actions = [*self.rewrites(True, False), *([self.final(groups, last_table)] * self.chance(0.95))]
        bucket = r.Bucket(tuple(self.random.sample(actions, len(actions))))
        if kind == "ff" and groups and self.chance(0.3):
            return replace(bucket, watch_group=self.random.choice(groups))
        if kind == "ff" or (kind == "select" and self.chance(0.3)):
            return replace(bucket, watch_port=self.random.choice(PORTS))
        return bucket
