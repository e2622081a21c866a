"""Seeded random pipelines for three switches, as ovs-ofctl commands, and frames to send through them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from random import Random

from veriproxy.model.topology import Link, LinkKind, Port, Topology

from . import frames
from .actions import PCPS, VALUES, VIDS, Feature, Known, Scope, Writer

SWITCHES = {"s1": 1, "s2": 2, "s3": 3}
PLAIN_PORTS = (1, 2, 3, 4)
PATCH = (Port("s1", 5), Port("s2", 5))
TUNNEL = (Port("s2", 6), Port("s3", 6))
_LINKS = (
    Link(Port("s1", 3), Port("s2", 4), LinkKind.WIRE),
    Link(Port("s1", 4), Port("s3", 4), LinkKind.WIRE),
    Link(Port("s2", 3), Port("s3", 4), LinkKind.WIRE),
    Link(Port("s2", 3), Port("s3", 2), LinkKind.WIRE),
    Link(*PATCH, LinkKind.PATCH),
    Link(*reversed(PATCH), LinkKind.PATCH),
    Link(*TUNNEL, LinkKind.TUNNEL),
)
_WAY_BACK = Link(Port("s3", 3), Port("s1", 2), LinkKind.WIRE)
_PORTS = (*PLAIN_PORTS * 3, 3, 5, 5, 5, 6, 6, 9, "IN_PORT", "IN_PORT", "FLOOD", "ALL", "CONTROLLER", "LOCAL")
_KEPT = 0x10  # a cookie bit on the rules that no later change may select


@dataclass(frozen=True)
class Command:
    """An ovs-ofctl command. `lines` go in a file, whose name is the last argument."""

    switch: str
    name: str
    arguments: tuple[str, ...] = ()
    lines: tuple[str, ...] = ()
    refusal: str = ""  # an error that the switch may answer with


class Pipelines:
    """The seed picks the OpenFlow version and the VLAN limit in turn, and all else at random."""

    def __init__(self, seed: int) -> None:
        self.random = random = Random(seed)
        self.minor, vlan_limit = seed % 6, 1 + seed // 6 % 2
        self.features = {f for f in Feature if random.random() < 0.55} | {Feature.TABLES, Feature.MPLS_POP}
        # Open vSwitch 3.1 recirculates for the first two. With a long action set it then aborts, and inside a
        # clone it forgets the actions that follow the clone.
        recirculating, apart = {Feature.SELECT, Feature.MPLS_POP}, {Feature.ACTION_SETS, Feature.CLONE}
        self.features -= apart if random.random() < 0.4 else recirculating
        extended = self.minor > 1 or (self.minor == 0 and seed // 6 % 4 != 1)
        if self.minor == 0 and not extended:
            self.features &= {Feature.VLANS, Feature.PORT_MODS, Feature.METERS_AND_QUEUES}
        if self.minor == 0:
            self.features -= {Feature.ACTION_SETS}
        if not extended:
            self.features -= {Feature.CONJUNCTION}
        # Recirculation parses a frame anew, which would hide a tag past the limit in mid-pipeline.
        recirculates = bool(self.features & {Feature.MPLS, Feature.SELECT})
        self.writer = Writer(random, self.minor, self.features, extended, vlan_limit == 2 or not recirculates)
        # A cycle is closed only where headers can't count up or down around it.
        counts = self.features & {Feature.VLANS, Feature.MPLS, Feature.TTL}
        self.topology = Topology(SWITCHES, _LINKS if counts else (*_LINKS, _WAY_BACK), (), vlan_limit)
        self.tables = (0, 1, 2, 7) if Feature.TABLES in self.features else (0,)
        # Patched bridges share one dp_hash, so only one of them gets a select group.
        self.selecting = {random.choice(("s1", "s2")), "s3"} if Feature.SELECT in self.features else set()
        self.down = {
            Port(name, number): random.choice(("config", "link"))
            for name in SWITCHES
            for number in PLAIN_PORTS
            if self.writer.chance(0.12, Feature.PORT_MODS)
        }
        self.commands = [command for name in SWITCHES for command in self._commands(name)]
        # A refusal makes the proxy read the switch again, and in 1.1 it can't read back a miss setting.
        unreadable = {c.switch for c in self.commands if c.name == "mod-table" and self.minor == 1}
        self.commands = [c for c in self.commands if not (c.refusal and c.switch in unreadable)]

    def _commands(self, switch: str) -> Iterator[Command]:
        chance = self.writer.chance
        for number in PLAIN_PORTS:
            if self.down.get(Port(switch, number)) == "config":
                yield Command(switch, "mod-port", (str(number), "down"))
        for number in (*PLAIN_PORTS, *([5] if switch != "s3" else [])):
            if chance(0.15, Feature.PORT_MODS):
                flag = self.random.choice(("no-flood", "no-forward", "no-receive", "no-packet-in"))
                if flag == "no-packet-in" and self.minor in (1, 2):
                    # Open vSwitch heeds the flag only in tables that a TableMod has set.
                    yield Command(switch, "mod-table", ("all", "controller"))
                elif flag == "no-packet-in" and self.minor == 0:
                    continue
                yield Command(switch, "mod-port", (str(number), flag))
        if self.minor in (1, 2):
            for table in self.tables:
                if chance(0.3):
                    yield Command(switch, "mod-table", (str(table), self.random.choice(("continue", "drop"))))
        if self._has_meters:
            yield Command(switch, "add-meter", ("meter=1,kbps,band=type=drop,rate=1000",))
        groups = self._groups(switch)
        if groups:
            yield Command(switch, "add-groups", lines=tuple(groups))
        flows = tuple(self._flows(switch, range(1, len(groups) + 1)))
        yield Command(switch, "add-flows", lines=flows)
        yield from self._group_changes(switch, groups)
        # Open vSwitch 3.1 aborts when it deletes a group that one rule names twice.
        if groups and chance(0.2) and all(flow.count(f"group:{len(groups)}") < 2 for flow in flows):
            yield Command(switch, "del-groups", (f"group_id={len(groups)}",))
        for _ in range(2):
            terms, _ = self.writer.match(PLAIN_PORTS, later_table=False)
            rule = ",".join(["check_overlap", "priority=500", *terms, "dl_dst=03:00:00:00:a0:03"])
            if "dl_dst" not in ",".join(terms):
                yield Command(switch, "add-flow", (f"{rule},actions=output:2",), refusal="OFPFMFC_OVERLAP")

    @property
    def _has_meters(self) -> bool:
        return self.minor >= 3 and Feature.METERS_AND_QUEUES in self.features

    def _bucket(self, kind: str, lower: range) -> str:
        """A bucket may chain to a lower group, or resubmit to the last table, which uses no group."""
        known = Known(self.random.choice(("", "ip", "ip")), tags=int(self.writer.chance(0.3, Feature.VLANS)))
        actions = self.writer.action_set(known, Scope(_PORTS, lower, self.tables[1:][-1:]))
        watch = ""
        if kind == "ff" and lower and self.writer.chance(0.3):
            watch = f"watch_group:{self.random.choice(lower)},"
        elif kind == "ff" or (kind == "select" and self.writer.chance(0.3)):
            watch = f"watch_port:{self.random.choice((*PLAIN_PORTS, 9))},"
        weight = f"weight:{self.random.choice((0, 1, 1, 1, 2))}," if kind == "select" else ""
        return f"bucket={weight}{watch}actions={actions or 'drop'}"

    def _group(self, number: int, kind: str) -> str:
        count = 1 if kind == "indirect" else self.random.choice((0, 1, 2, 2, 2, 3, 3))
        buckets = [self._bucket(kind, range(1, number)) for _ in range(count)]
        return ",".join([f"group_id={number}", f"type={kind}", *buckets])

    def _groups(self, switch: str) -> list[str]:
        kinds = self.random.choices(("all", "indirect", "ff"), k=4) if Feature.GROUPS in self.features else []
        if switch in self.selecting:
            kinds.insert(self.random.randint(0, len(kinds)), "select")
        return [self._group(number, kind) for number, kind in enumerate(kinds, 1)]

    def _group_changes(self, switch: str, groups: list[str]) -> Iterator[Command]:
        chance = self.writer.chance
        for number, group in enumerate(groups, 1):
            kind = group.split(",")[1].removeprefix("type=")
            if chance(0.15):
                yield Command(switch, "mod-group", (self._group(number, kind),))
            elif chance(0.05):
                yield Command(switch, "add-group", (self._group(number, kind),), refusal="GROUP_EXISTS")
            elif self.minor == 5 and kind == "all" and "bucket" in group and chance(0.7):
                head = f"group_id={number},command_bucket_id={self.random.choice(('first', 'last', 0))}"
                bucket = self._bucket(kind, range(1, number)).replace("bucket=", "bucket=bucket_id:9,", 1)
                inserts = Command(switch, "insert-buckets", (f"{head},{bucket}",))
                yield inserts if chance(0.5) else Command(switch, "remove-buckets", (head,))

    def _flows(self, switch: str, groups: range) -> Iterator[str]:
        """No two rules that overlap have one priority, since a switch may then take either."""
        if switch == "s1":
            yield from self._end_patch_returns()
        rules = []
        for table in self.tables:
            later = [t for t in self.tables if t > table]
            scope = Scope(_PORTS, groups if later or len(self.tables) == 1 else (), later)
            priorities = self.random.sample(range(1, 100), self.random.randint(5, 11))
            if self.writer.chance(0.6, Feature.CONJUNCTION):
                yield from self._conjunction(table, priorities.pop(), priorities.pop(), scope)
            for priority in [*priorities, *([0] if self.writer.chance(0.7) else [])]:
                terms, known = self.writer.match(range(1, 7), table > 0) if priority else ([], Known())
                head = ",".join([*([f"table={table}"] if table else []), f"priority={priority}", *terms])
                rules.append((head, known, scope))
                cookie = self.random.randrange(4)
                yield f"add cookie={cookie},{head},actions={self._instructions(known, scope)}"
        for head, known, scope in self.random.sample(rules, 3):
            verb = self.random.choice(("modify_strict", "delete_strict", "modify", "delete"))
            if "strict" not in verb:
                if not self.writer.extended and self.minor == 0:
                    continue
                head = re.sub(r"priority=\d+", f"cookie={self.random.randrange(2)}/{_KEPT | 1}", head)
            if verb.startswith("modify"):
                table = "" if "table=" in head or len(self.tables) == 1 else "table=0,"
                yield f"{verb} {table}{head},actions={self._instructions(known, scope)}"
            else:
                yield f"{verb} {head}" + (",out_port=1" if self.writer.chance(0.3) else "")

    def _end_patch_returns(self) -> Iterator[str]:
        """What comes back over the patch leaves at once: a cycle there would only hit a depth limit."""
        scope = Scope((1, 2, "CONTROLLER"), dynamic_outputs=False)
        for priority in range(1000, 1005):
            terms, known = self.writer.match((), later_table=True) if priority > 1000 else ([], Known())
            actions, _ = self.writer.action_list(known, scope, 1)
            head = ",".join([f"cookie={_KEPT}", f"priority={priority}", "in_port=5", *terms])
            yield f"add {head},actions={','.join(actions)}"

    def _conjunction(self, table: int, priority: int, other_priority: int, scope: Scope) -> Iterator[str]:
        head = f"add cookie={_KEPT},table={table}"
        dimensions = self.random.sample(("dl_src", "dl_dst", "nw_dst", "reg0"), self.random.choice((2, 2, 3)))
        for clause, field in enumerate(dimensions, 1):
            for term in sorted({self.writer.test(field) for _ in range(2)}):
                action = f"conjunction(7,{clause}/{len(dimensions)})"
                yield f"{head},priority={priority},ip,{term},actions={action}"
        priority = self.random.choice((priority, priority, other_priority))
        yield f"{head},priority={priority},conj_id=7,ip,actions={self._instructions(Known('ip'), scope)}"

    def _instructions(self, known: Known, scope: Scope) -> str:
        chance = self.writer.chance
        if chance(0.03):
            return "drop"
        goes_on = bool(scope.tables) and chance(0.55)
        finals = self.random.choice((0, 0, 0, 1) if goes_on else (1, 1, 1, 2, 2, 3))
        actions, known = self.writer.action_list(known, scope, finals)
        if self._has_meters and chance(0.1):
            actions.insert(0, "meter:1")
        if chance(0.1, Feature.ACTION_SETS):
            actions.append("clear_actions")
        if chance(0.4, Feature.ACTION_SETS):
            written = self.writer.action_set(known, replace(scope, tables=scope.tables[-1:]))
            actions += [f"write_actions({written})"] if written else []
        if goes_on and self.minor and chance(0.4, Feature.REGISTERS):
            actions.append(f"write_metadata:{self.writer.value('metadata', True)}")
        if goes_on:
            actions.append(f"goto_table:{self.random.choice(scope.tables)}")
        return ",".join(actions) or "drop"

    def frame(self) -> frames.Frame:
        random, mpls = self.random, Feature.MPLS in self.features
        frame = frames.Frame()
        for field in ("dl_src", "dl_dst", "nw_src", "nw_dst", "ip_dscp", "nw_ecn", "nw_ttl"):
            frame = frame.set(field, random.choice(VALUES[field]))
        others = [frames.MPLS] * 3 if mpls else [frames.IPV6, frames.ARP, frames.ARP, 0x88B5]
        kind = random.choice([frames.IPV4] * 5 + others)
        protocol = random.choice((frames.TCP, frames.TCP, frames.UDP, frames.SCTP, frames.ICMP, 89))
        frame = frame.set("dl_type", kind).set("nw_proto", protocol)
        if kind == frames.IPV4 and random.random() < 0.06:
            frame = frame.set("nw_frag", random.choice((frames.FRAGMENT, frames.FRAGMENT | frames.LATER)))
        for field in frames.carried_fields(frame.fields):
            if field in VALUES:
                frame = frame.set(field, random.choice(VALUES[field]))
        depth = random.choice((0, 0, 1, self.topology.vlan_limit)) if Feature.VLANS in self.features else 0
        tags = [random.choice(PCPS) << 13 | frames.TAGGED | random.choice(VIDS) for _ in range(depth)]
        count = random.choice((1, 1, 1, 2, 2, 3)) if kind == frames.MPLS else 0
        labels = [self._label(bottom=n == count - 1) for n in range(count)]
        return replace(frames.frame_of(frame.fields), tags=tuple(tags), labels=tuple(labels))

    def _label(self, bottom: bool) -> int:
        values = {field: self.random.choice(VALUES[field]) for field in ("mpls_label", "mpls_tc", "mpls_ttl")}
        return frames.label_entry(mpls_bos=bottom, **values)
