"""A rule's match as a condition on a discovered packet, so that rules tell packets apart as branches do."""

from veriproxy.explore.concolic import frames
from veriproxy.explore.concolic.frames import Layout
from veriproxy.explore.concolic.terms import (
    Op,
    Operand,
    Term,
    all_of,
    any_of,
    apply,
    choose,
    equal,
    join,
    less,
)
from veriproxy.model.match import Match

_SAME = ("eth_type", "eth_dst", "eth_src", "ipv6_dst", "ipv6_src", "ipv6_label", "tcp_flags")


def condition(layout: Layout, match: Match) -> Term:
    """It leaves out what a host can't choose, such as the ingress port and metadata."""
    conditions = []
    for name, field in _fields(layout).items():
        value, mask = match.get(name)
        if mask:
            whole = mask & (mask + 1) == 0 and mask >= field.high
            conditions.append(equal(field if whole else apply(Op.AND, field, mask), value))
    return all_of(conditions)


def _fields(layout: Layout) -> dict[str, Term]:
    """As a switch reads them, which has one field for several protocols."""
    f, is_arp = layout.fields, layout.has_type(frames.ARP)
    protocol = choose(layout.has_type(frames.IPV6), f["ipv6_next"], f["ip_proto"])
    is_icmp, is_icmpv6 = layout.has_protocol(frames.ICMP), layout.has_protocol(frames.ICMPV6)
    tag: list[Operand] = [join([f["vlan_pcp"], 1], 2), f["vlan_vid"]]
    later = less(0, f["ip_offset"])
    fragment = choose(later, 3, apply(Op.AND, f["ip_flags"], 1))
    return {name: f[name] for name in (*_SAME, "arp_sha", "arp_tha")} | {
        "vlan_tci": choose(layout.is_tagged, join(tag, 1 << 12), 0),
        "nw_dst": choose(is_arp, f["arp_tpa"], f["ipv4_dst"]),
        "nw_src": choose(is_arp, f["arp_spa"], f["ipv4_src"]),
        "nw_proto": choose(is_arp, f["arp_op"], protocol),
        "nw_tos": f["ip_tos"],
        "nw_ecn": apply(Op.AND, f["ip_tos"], 3),
        "nw_ttl": f["ip_ttl"],
        "nw_frag": choose(layout.has_type(frames.IPV4), fragment, 0),
        "tp_src": choose(is_icmp, f["icmp_type"], choose(is_icmpv6, f["icmpv6_type"], f["tp_src"])),
        "tp_dst": choose(any_of([is_icmp, is_icmpv6]), f["icmp_code"], f["tp_dst"]),
    }
