"""What one rule's own actions make of the packets that it matches."""

from collections.abc import Iterable, Iterator
from functools import reduce

from veriproxy.model import actions as a
from veriproxy.model.fields import FIELDS, VLAN_PRESENT
from veriproxy.model.match import Match
from veriproxy.model.rule import Rule

_PASSING_ON = (a.Output, a.OutputField, a.Enqueue, a.Controller, a.ToGroup, a.Resubmit, a.GotoTable)
_ADDRESSES = ("nw_src", "nw_dst", "ipv6_src", "ipv6_dst", "tp_src", "tp_dst")
_VID = 0xFFF


def headers_sent(rule: Rule) -> Iterator[Match]:
    """The header wherever the rule passes a packet on. Bits that can't be known are open."""
    written = [one for action in rule.actions if isinstance(action, a.WriteActions) for one in action.actions]
    waiting: list[tuple[Match, Iterable[a.Action]]] = [(rule.match, rule.actions)]
    while waiting:
        header, actions = waiting.pop()
        for action in actions:
            if isinstance(action, a.Clone):
                waiting.append((header, action.actions))
            header = _after(header, action)
            if isinstance(action, (*_PASSING_ON, a.Ct, a.Unknown)):
                yield header
        if written:  # the action set runs last, and changes tags before fields
            written.sort(key=lambda one: (not isinstance(one, a.PopVlan), not isinstance(one, a.PushVlan)))
            yield reduce(_after, written, header)
            written = []


def _after(header: Match, action: a.Action) -> Match:
    match action:
        case a.SetField(field, value, mask):
            return _write(header, field.name, value, mask)
        case a.SetVlanVid(vid):
            return _write(header, "vlan_tci", VLAN_PRESENT | vid, VLAN_PRESENT | _VID)
        case a.SetVlanPcp(pcp):
            if header.get("vlan_tci")[0] & VLAN_PRESENT == 0 and header.get("vlan_tci")[1] & VLAN_PRESENT:
                header = header.with_field("vlan_tci", 0)
            return _write(header, "vlan_tci", VLAN_PRESENT | pcp << 13, 0xF000)
        case a.PushVlan():
            return header.with_field("vlan_tci1", *header.get("vlan_tci")).with_field(
                "vlan_tci", VLAN_PRESENT
            )
        case a.PopVlan():  # taken to be the only tag, unless the rule knows of another
            inner, mask = header.get("vlan_tci1")
            return _open(header, "vlan_tci1").with_field("vlan_tci", inner, mask if inner else -1)
        case a.PushMpls(ethertype) | a.PopMpls(ethertype):
            return _open(header, "mpls_label", "mpls_tc", "mpls_bos").with_field("dl_type", ethertype)
        case a.Move(_, target) | a.StackPop(target):
            return _open(header, target.field.name)
        case a.Ct() if any(isinstance(one, a.Nat) for one in action.actions):
            return _open(header, *_ADDRESSES)
        case a.Unknown():
            return Match()
    return header


def _write(header: Match, name: str, value: int, mask: int) -> Match:
    old, known = header.get(name)
    return header.with_field(name, old & ~mask | value & mask, known | mask)


def _open(header: Match, *names: str) -> Match:
    return Match(header.value, header.mask & ~sum(FIELDS[name].bits for name in names))
