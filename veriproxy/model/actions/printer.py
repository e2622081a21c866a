"""Prints actions and instructions as ovs-ofctl does for OpenFlow 1.3."""

import json
from collections.abc import Iterable

from veriproxy.errors import InputError
from veriproxy.model.actions import kinds, stateful
from veriproxy.model.actions.kinds import Action
from veriproxy.model.actions.parser import parse_actions
from veriproxy.model.fields import DSCP_BITS, Subfield
from veriproxy.model.syntax import ALL_TABLES, format_hex
from veriproxy.model.topology import ReservedPort, port_name
from veriproxy.model.values import action_field_name, format_subfield, format_value, named_width

_PLAIN: dict[type[Action], str] = {
    kinds.PopVlan: "pop_vlan",
    kinds.DecTtl: "dec_ttl",
    kinds.DecMplsTtl: "dec_mpls_ttl",
    kinds.CopyTtlIn: "copy_ttl_in",
    kinds.CopyTtlOut: "copy_ttl_out",
    kinds.PopQueue: "pop_queue",
    kinds.Exit: "exit",
    kinds.CtClear: "ct_clear",
    kinds.ClearActions: "clear_actions",
}
# Fields that OpenFlow 1.3 sets with an action of their own, or that only such an action can name.
_SETTERS = {
    "nw_ttl": "mod_nw_ttl:{}",
    "mpls_ttl": "set_mpls_ttl({})",
    "tp_src": "mod_tp_src:{}",
    "tp_dst": "mod_tp_dst:{}",
}


def format_actions(actions: Iterable[Action]) -> str:
    """What follows "actions="."""
    return ",".join(map(_format, actions)) or "drop"


def _format(action: Action) -> str:
    match action:
        case kinds.Output(ReservedPort.CONTROLLER, max_len):
            return f"CONTROLLER:{max_len}"
        case kinds.Output(port):
            return port_name(port) if port >= ReservedPort.UNSET else f"output:{port}"
        case kinds.OutputField(source):
            return f"output:{format_subfield(source)}"
        case kinds.Enqueue(port, queue):
            return f"enqueue:{port_name(port)}:{queue}"
        case kinds.Controller():
            return stateful.format_controller(action)
        case kinds.ToGroup(group):
            return f"group:{group}"
        case kinds.SetField():
            return _format_set_field(action)
        case kinds.Move(source, target):
            return f"move:{format_subfield(source)}->{format_subfield(target)}"
        case kinds.StackPush(source):
            return f"push:{format_subfield(source)}"
        case kinds.StackPop(target):
            return f"pop:{format_subfield(target)}"
        case kinds.PushVlan(ethertype):
            return f"push_vlan:0x{ethertype:04x}"
        case kinds.SetVlanVid(vid, push):
            return f"{'mod' if push else 'set'}_vlan_vid:{vid}"
        case kinds.SetVlanPcp(pcp, push):
            return f"{'mod' if push else 'set'}_vlan_pcp:{pcp}"
        case kinds.PushMpls(ethertype):
            return f"push_mpls:0x{ethertype:04x}"
        case kinds.PopMpls(ethertype):
            return f"pop_mpls:0x{ethertype:04x}"
        case kinds.SetQueue(queue):
            return f"set_queue:{queue}"
        case kinds.Meter(meter):
            return f"meter:{meter}"
        case kinds.Note(data):
            return f"note:{data.hex('.')}"
        case kinds.Resubmit(port, table):
            if table == ALL_TABLES:
                return f"resubmit:{port_name(port)}"
            return f"resubmit({'' if port == ReservedPort.IN_PORT else port_name(port)},{table})"
        case kinds.Clone(actions):
            return f"clone({format_actions(actions)})"
        case kinds.Conjunction(number, clause, clauses):
            return f"conjunction({number},{clause}/{clauses})"
        case kinds.Ct():
            return stateful.format_ct(action, format_actions)
        case kinds.Nat():
            return stateful.format_nat(action)
        case kinds.Learn():
            return stateful.format_learn(action)
        case kinds.LearnMatch() | kinds.LearnLoad() | kinds.LearnOutput():
            return stateful.format_learn_spec(action)
        case kinds.WriteActions(actions):
            return f"write_actions({format_actions(actions)})"
        case kinds.WriteMetadata(value, mask):
            whole = mask == kinds.WriteMetadata(value).mask
            return f"write_metadata:{format_hex(value)}" + ("" if whole else f"/{format_hex(mask)}")
        case kinds.GotoTable(table):
            return f"goto_table:{table}"
        case kinds.Unknown(text):
            return text if _reads_back(action) else f"unknown({json.dumps(text)})"
    return _PLAIN[type(action)]


def _format_set_field(action: kinds.SetField) -> str:
    field, value, mask = action.field, action.value, action.mask
    if field.name == "nw_tos" and mask == DSCP_BITS:
        mask = field.ones
    if mask == field.ones and field.name in _SETTERS:
        return _SETTERS[field.name].format(value)
    offset = max((mask & -mask).bit_length() - 1, 0)
    run = Subfield(field, offset, mask.bit_count())
    if mask and mask != field.ones and run.mask == mask and mask.bit_length() <= named_width(field):
        return f"load:{format_hex(value >> offset)}->{format_subfield(run)}"
    # OpenFlow 1.3 would split a mask with gaps into several loads; this is OpenFlow 1.5's spelling.
    return f"set_field:{format_value(field, value, mask)}->{action_field_name(field)}"


def _reads_back(action: kinds.Unknown) -> bool:
    try:
        return parse_actions(action.text) == (action,)
    except InputError:
        return False
