"""The reference's values as the product's. Rules and groups cross over as text."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

from veriproxy.model import change as c
from veriproxy.model.match import Match
from veriproxy.model.rule import Group, Rule
from veriproxy.model.topology import Port, PortFlag, ReservedPort, Topology

from . import rules as r
from .network import Network

CHECK_OVERLAP = 2
ANY = int(ReservedPort.ANY)
_TAG_FIELDS = ("vlan_tci", "vlan_tci1", "vlan_tci2", "vlan_tci3")


@lru_cache(maxsize=4096)
def rule(flow: r.Flow) -> Rule:
    return replace(Rule.parse(str(replace(flow, table=0))), table=flow.table)


@lru_cache(maxsize=4096)
def group(value: r.Group) -> Group:
    return Group.parse(str(value))


@lru_cache(maxsize=4096)
def packet(value: r.Packet) -> Match:
    match = Match().with_field("dl_type", value.dl_type).with_field("dl_src", value.dl_src)
    for name, field in [("nw_dst", value.nw_dst), *zip(_TAG_FIELDS, value.tags, strict=False)]:
        match = match.with_field(name, field)
    return Match.packet(match.value)


def naive_packet(match: Match) -> r.Packet:
    tags = tuple(tag for name in _TAG_FIELDS if (tag := match.get(name)[0]))
    return r.Packet(*(match.get(name)[0] for name in ("dl_type", "nw_dst", "dl_src")), tags)


def change(edit: r.Edit) -> c.Change:
    match edit:
        case r.FlowEdit():
            flags = CHECK_OVERLAP if edit.check_overlap else 0
            return c.FlowMod(
                edit.switch,
                c.Command[edit.verb.name],
                replace(rule(edit.flow), flags=flags),
                cookie_mask=edit.cookie_mask,
                out_port=edit.out_port or ANY,
                out_group=edit.out_group or ANY,
            )
        case r.GroupEdit():
            return c.GroupMod(edit.switch, c.Command[f"GROUP_{edit.verb.name}"], group(edit.group))
        case r.PortEdit():
            return c.PortChange(edit.port, edit.flags)
        case r.LinkEdit():
            return c.LinkChange(edit.link, edit.present)
        case r.MissEdit():
            return c.MissChange(edit.switch, c.Miss[edit.miss.upper()], edit.table)


def topology(network: Network) -> Topology:
    links = tuple(sorted(network.links, key=str))
    return Topology(dict.fromkeys(network.switches), links, vlan_limit=network.vlan_limit)


def state(network: Network) -> Iterator[c.Change]:
    """The changes that take a new Verifier on `topology(network)` to this network."""
    for name, switch in network.switches.items():
        linked = {p.number for link in network.links for p in (link.source, link.target) if p.switch == name}
        ports = dict.fromkeys(sorted(linked), PortFlag(0)) | dict(switch.ports)
        edits = [
            *(r.PortEdit(Port(name, number), flags) for number, flags in ports.items()),
            *(r.MissEdit(name, table, miss) for table, miss in switch.misses.items()),
            *(r.GroupEdit(name, r.Verb.ADD, switch.groups[number]) for number in sorted(switch.groups)),
            *(r.FlowEdit(name, r.Verb.ADD, flow) for flow in switch.flows),
        ]
        yield from map(change, edits)
