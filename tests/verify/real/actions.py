"""Random matches and actions, as ovs-ofctl text that a switch accepts in the given OpenFlow version."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from ipaddress import IPv4Address, IPv6Address
from random import Random

from veriproxy.model.fields import FIELDS


class Feature(Enum):
    """Each network draws some of these, so that each meets each other without drowning in the rest."""

    ACTION_SETS = auto()
    CLONE = auto()
    CONJUNCTION = auto()
    EXIT = auto()
    GROUPS = auto()
    IN_PORT_WRITES = auto()
    METERS_AND_QUEUES = auto()
    MOVE = auto()
    MPLS = auto()
    MPLS_POP = auto()
    OUTPUT_TO_FIELD = auto()
    PORT_MODS = auto()
    REGISTERS = auto()
    RESUBMIT = auto()
    SELECT = auto()
    STACK = auto()
    TABLES = auto()
    TTL = auto()
    VLANS = auto()


_MACS = (0x020000000001, 0x020000000002, 0x03000000A003)
_IPV4S = (0x0A000001, 0x0A000002, 0x0A000103, 0xC0A80001)
_IPV6S = (0x20010DB8 << 96 | 1, 0x20010DB8 << 96 | 1 << 64 | 2, 0xFE80 << 112 | 3)
_SMALL = (0, 0, 1, 2, 3)
# Packets, matches and rewrites draw on the same few values, so that they meet often.
VALUES = {
    **dict.fromkeys(("dl_src", "dl_dst", "arp_sha", "arp_tha"), _MACS),
    **dict.fromkeys(("nw_src", "nw_dst", "arp_spa", "arp_tpa"), _IPV4S),
    **dict.fromkeys(("ipv6_src", "ipv6_dst"), _IPV6S),
    **dict.fromkeys(("tp_src", "tp_dst"), (1, 80, 443)),
    **dict.fromkeys(("reg0", "reg1", "reg15", "metadata", "tun_id", "pkt_mark"), _SMALL),
    **dict.fromkeys(("nw_ecn", "icmp_code", "ipv6_label", "mpls_tc"), (0, 1, 3)),
    **dict.fromkeys(("nw_ttl", "mpls_ttl"), (0, 1, 2, 3, 64, 64, 64, 64)),
    "xreg0": (0, 1, 1 << 32, 2 << 32 | 1),
    "xxreg0": (0, 1 << 96, 1 << 64),
    "ip_dscp": (0, 10, 46),
    "icmp_type": (0, 8, 3),
    "arp_op": (1, 2),
    "tcp_flags": (0x02, 0x10, 0x12),
    "mpls_label": (0, 16, 17),
}
VIDS, PCPS = (0, 1, 2, 100), (0, 0, 5)
REGISTERS = ("reg0", "reg0", "reg1", "reg15", "xreg0", "xxreg0", "metadata", "tun_id", "pkt_mark")
_IP = ("ip_dscp", "nw_ecn", "nw_ttl")
_LAYER_3 = {
    "": (),
    "ip": ("nw_src", "nw_dst", "nw_dst", *_IP),
    "ipv6": ("ipv6_src", "ipv6_dst", "ipv6_label", *_IP),
    "arp": ("arp_spa", "arp_tpa", "arp_sha", "arp_tha"),
    "mpls": ("mpls_label", "mpls_tc", "mpls_ttl"),
}
_PROTOCOLS = {"tcp": 6, "udp": 17, "sctp": 132, "icmp": 1}
# What a match can hold without Open vSwitch's extensions, before OpenFlow 1.2.
_FIXED_FIELDS = {
    "dl_src",
    "dl_dst",
    "nw_src",
    "nw_dst",
    "ip_dscp",
    "tp_src",
    "tp_dst",
    "icmp_type",
    "icmp_code",
}
_FIXED_FIELDS_1_1 = _FIXED_FIELDS | {"metadata", "mpls_label", "mpls_tc"}


def spell(field: str, value: int) -> str:
    values = VALUES[field]
    if values is _MACS:
        return value.to_bytes(6).hex(":")
    if values is _IPV4S or values is _IPV6S:
        return str(IPv4Address(value) if values is _IPV4S else IPv6Address(value))
    return hex(value)


@dataclass(frozen=True)
class Known:
    """What a rule's match and its actions so far say of the packet. A switch checks actions against this."""

    kind: str = ""
    protocol: str = ""
    tags: int = 0  # at least this many
    bottom: tuple[bool, ...] = ()  # each known label's bottom-of-stack bit; a resubmit may change them

    @property
    def fields(self) -> list[str]:
        names = ["dl_src", "dl_dst", *_LAYER_3[self.kind]]
        if self.protocol == "icmp":
            return [*names, "icmp_type", "icmp_code"]
        return [*names, "tp_src", "tp_dst"] if self.protocol else names

    def name(self, field: str) -> str:
        """An action must name a transport field by its protocol."""
        return field.replace("tp_", f"{self.protocol}_")


@dataclass(frozen=True)
class Scope:
    """Where actions may send a packet."""

    ports: Sequence[int | str]
    groups: Sequence[int] = ()
    tables: Sequence[int] = ()  # for resubmit
    dynamic_outputs: bool = True


class Writer:
    def __init__(self, random: Random, minor: int, features: set[Feature], extended: bool, pushes: bool):
        """Without `extended`, matches keep to the version's fixed fields. `pushes` allows push_vlan."""
        self.random, self.minor, self.features = random, minor, features
        self.extended, self.pushes = extended, pushes

    def chance(self, probability: float, feature: Feature | None = None) -> bool:
        return (feature is None or feature in self.features) and self.random.random() < probability

    def value(self, field: str, maskable: bool) -> str:
        value, width = self.random.choice(VALUES[field]), FIELDS[field].width
        if not (maskable and FIELDS[field].maskable and self.chance(0.4)):
            return spell(field, value)
        ones = (1 << width) - 1
        # ovs-ofctl takes an IPv6 mask that starts with a digit for a prefix length.
        scattered = self.random.getrandbits(width) | 3 << width - 2
        mask = self.random.choice((1, 2, 3, ones ^ 3, ones >> 9 << 9, scattered))
        return f"{spell(field, value & mask)}/{spell(field, mask)}"

    def test(self, field: str) -> str:
        if self.minor == 0 and not self.extended and field in ("nw_src", "nw_dst"):
            return f"{field}={self.value(field, False)}/{self.random.choice((8, 24, 31, 32))}"
        maskable = self.extended or (self.minor == 1 and not field.startswith("tp_"))
        return f"{field}={self.value(field, maskable)}"

    def match(self, in_ports: Sequence[int | str], later_table: bool) -> tuple[list[str], Known]:
        known, terms = self._protocol_terms()
        if in_ports and self.chance(0.2):
            terms.append(f"in_port={self.random.choice(in_ports)}")
        if self.chance(0.4, Feature.VLANS):
            tagged = [f"dl_vlan={self.random.choice(VIDS)}", f"dl_vlan_pcp={self.random.choice(PCPS)}"]
            term = self.random.choice(
                [*tagged, *["vlan_tci=0x1000/0x1000"] * 3 * self.extended, "dl_vlan=0xffff"]
            )
            terms.append(term)
            known = replace(known, tags=int(term != "dl_vlan=0xffff"))
        fields = {
            *known.fields,
            *(["tcp_flags"] * (known.protocol == "tcp")),
            *(["arp_op"] * (known.kind == "arp")),
        }
        if self.chance(0.7 if later_table else 0.3, Feature.REGISTERS):
            fields = {self.random.choice(REGISTERS), self.random.choice(sorted(fields))}
        if not self.extended:
            fields &= _FIXED_FIELDS_1_1 if self.minor else _FIXED_FIELDS
        count = min(len(fields), self.random.choice((0, 0, 1, 1, 1, 2)))
        terms += map(self.test, self.random.sample(sorted(fields), count))
        if self.extended and later_table and self.chance(0.05, Feature.ACTION_SETS):
            terms.append(f"actset_output={self.random.choice((1, 2, 'UNSET'))}")
        return terms, known

    def _protocol_terms(self) -> tuple[Known, list[str]]:
        kinds = ["", "", "ip", "ip", "ip"]
        kinds += ["mpls"] * 3 if Feature.MPLS in self.features else ["arp", *["ipv6"] * self.extended]
        known = Known(self.random.choice(kinds))
        terms = [known.kind] if known.kind else []
        if known.kind in ("ip", "ipv6") and self.chance(0.35):
            names = ["tcp", "tcp", "udp", *["sctp"] * self.extended, *["icmp"] * (known.kind == "ip")]
            known = replace(known, protocol=self.random.choice(names))
            terms.append(f"nw_proto={_PROTOCOLS[known.protocol]}")
        elif known.kind == "ip" and self.extended and self.chance(0.05):
            terms.append(f"nw_frag={self.random.choice(('no', 'yes', 'first', 'later', 'not_later'))}")
        elif known.kind == "mpls" and self.extended and self.chance(0.7):
            known = replace(known, bottom=(self.chance(0.6),))
            terms.append(f"mpls_bos={known.bottom[0]:d}")
        return known, terms

    def bits(self, known: Known, width: int, writing: bool) -> str:
        """Some `width` bits, at most 3, of a field that the packet has. Low bits are the likeliest."""
        fields = [f for f in known.fields if FIELDS[f].width >= width]
        fields += REGISTERS if Feature.REGISTERS in self.features else ["reg0"]
        fields += ["vlan_tci"] * 2 if known.tags or not writing else []
        field = self.random.choice(fields)
        room = 12 if field == "vlan_tci" else FIELDS[field].width
        low = self.random.choice((0, 0, 0, self.random.randint(0, room - width)))
        return f"{known.name(field)}[{low}..{low + width - 1}]"

    def move(self, known: Known) -> str:
        twins = [(a, b) for a in known.fields for b in known.fields if a != b and VALUES[a] is VALUES[b]]
        if self.chance(0.4):
            source, target = self.random.choice(twins)
            if FIELDS[source].width == FIELDS[target].width:
                return f"move:{known.name(source)}[]->{known.name(target)}[]"
        width = self.random.randint(1, 3)
        return f"move:{self.bits(known, width, False)}->{self.bits(known, width, True)}"

    def edit(self, known: Known) -> tuple[str, Known]:
        """An action that changes the packet, and that an action set may hold."""
        if self.chance(0.3, Feature.VLANS):
            return self._vlan_edit(known)
        if self.chance(0.3, Feature.MPLS):
            if known.bottom and self.chance(0.7, Feature.MPLS_POP):
                kind, ethertype = ("ip", 0x0800) if known.bottom[0] else ("mpls", 0x8847)
                return f"pop_mpls:{ethertype:#x}", replace(known, kind=kind, bottom=known.bottom[1:])
            return "push_mpls:0x8847", replace(known, kind="mpls", protocol="", bottom=())
        if known.kind in ("ip", "ipv6", "mpls") and self.chance(0.3, Feature.TTL):
            return "dec_mpls_ttl" if known.kind == "mpls" else "dec_ttl", known
        if self.chance(0.25, Feature.MOVE):
            return self.move(known), known
        if self.chance(0.1, Feature.IN_PORT_WRITES):
            return f"load:{self.random.randrange(4)}->NXM_OF_IN_PORT[]", known
        if self.chance(0.1, Feature.METERS_AND_QUEUES):
            return "set_queue:1", known
        field = self.random.choice(REGISTERS if self.chance(0.45, Feature.REGISTERS) else known.fields)
        if self.chance(0.15) or not (self.extended or field in _FIXED_FIELDS):
            return f"load:{self.random.choice(VALUES[field]):#x}->{known.name(field)}[]", known
        return f"set_field:{self.value(field, self.extended)}->{known.name(field)}", known

    def _vlan_edit(self, known: Known) -> tuple[str, Known]:
        vid, pcp = self.random.choice(VIDS), self.random.choice(PCPS)
        options = []
        if self.pushes and known.tags < 2 and self.minor:
            options += [(f"push_vlan:{self.random.choice(('0x8100', '0x88a8'))}", known.tags + 1)] * 3
        if known.tags or not self.minor:
            options += [("pop_vlan", max(known.tags - 1, 0))] * 2
        may_set = self.pushes or self.minor != 1  # for 1.1, ovs-ofctl may put a push before a set_field
        if may_set:
            options += [(f"set_field:{0x1000 | pcp << 13 | vid}->vlan_tci", max(known.tags, 1))]
        if self.pushes or not self.minor:  # from 1.1 on, ovs-ofctl may put a push before these
            options += [
                (f"mod_vlan_vid:{vid}", max(known.tags, 1)),
                (f"mod_vlan_pcp:{pcp}", max(known.tags, 1)),
            ]
        if known.tags and may_set:
            options += [(f"set_field:{0x1000 | vid}->vlan_vid", known.tags)]
        action, tags = self.random.choice(options or [("set_queue:1", 0)])
        return action, replace(known, tags=tags)

    def final(self, scope: Scope) -> str:
        """An action that sends the packet on, and that an action set may hold."""
        if scope.groups and self.chance(0.35):
            return f"group:{self.random.choice(scope.groups)}"
        if scope.tables and self.chance(0.35, Feature.RESUBMIT):
            return f"resubmit({self.random.choice(('', '', '', 1, 2))},{self.random.choice(scope.tables)})"
        return f"output:{self.random.choice(scope.ports)}"

    def action_set(self, known: Known, scope: Scope) -> str:
        """Labels are never popped here, as it isn't known what lies under them when the set runs."""
        actions = []
        for _ in range(self.random.choice((0, 1, 1, 2, 3))):
            action, known = self.edit(replace(known, bottom=()))
            actions.append(action)
        for _ in range(self.random.choice((0, 1, 1, 1, 1, 1, 1, 2))):
            actions.insert(self.random.randint(0, len(actions)), self.final(scope))
        return ",".join(actions)

    def action_list(self, known: Known, scope: Scope, finals: int, depth: int = 0) -> tuple[list[str], Known]:
        actions = []
        for remaining in range(finals, -1, -1):
            for _ in range(self.random.choice((0, 1, 1, 2, 3)) if remaining or not finals else 0):
                if self.chance(0.35, Feature.STACK):
                    pops = self.chance(0.5)
                    actions.append(
                        f"{'pop' if pops else 'push'}:{self.bits(known, self.random.randint(1, 3), pops)}"
                    )
                else:
                    action, known = self.edit(known)
                    actions.append(action)
            if remaining:
                actions.append(self._send(known, scope, depth))
                known = replace(known, bottom=()) if "resubmit" in actions[-1] else known
            if self.chance(0.04, Feature.EXIT):
                actions.append("exit")
        return actions, known

    def _send(self, known: Known, scope: Scope, depth: int) -> str:
        if depth < 2 and self.chance(0.25, Feature.CLONE):
            body, _ = self.action_list(known, scope, self.random.randint(1, 2), depth + 1)
            return f"clone({','.join(body)})"
        if scope.dynamic_outputs and self.chance(0.2, Feature.OUTPUT_TO_FIELD):
            if self.chance(0.3):
                port = self.random.choice((1, 3, 0xFFF8, 0xFFFB, 0xFFFD, 0xFFFE, 0x10001))
                return f"load:{port}->reg2[],output:reg2[]"
            return f"output:{self.bits(known, self.random.randint(2, 3), False)}"
        if self.chance(0.1, Feature.METERS_AND_QUEUES):
            return self.random.choice(
                ("enqueue:2:1", "pop_queue,output:1", "note:01.02,controller(id=0,userdata=01)")
            )
        return self.final(scope)
