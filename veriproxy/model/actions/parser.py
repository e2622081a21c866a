"""Reads a list of actions and instructions, as ovs-ofctl spells them in any OpenFlow version."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass

from veriproxy.errors import InputError
from veriproxy.model.actions import kinds, stateful
from veriproxy.model.actions.kinds import MAX_NESTING, WHOLE_PACKET, Action
from veriproxy.model.fields import DSCP_BITS, FIELDS, VLAN_PRESENT, Field, Subfield
from veriproxy.model.syntax import (
    ALL_TABLES,
    Item,
    PortNames,
    is_port,
    items,
    nearest,
    parse_mask,
    parse_number,
    parse_port,
    parse_table,
    quote,
)
from veriproxy.model.topology import ReservedPort, port_name
from veriproxy.model.values import (
    UnmodelledFieldError,
    find_action_field,
    names_field,
    parse_subfield,
    parse_value,
)

_CONJUNCTION = re.compile(r"([^,]*),([^/]*)/(.*)")
_INSTRUCTIONS = (kinds.ClearActions, kinds.WriteActions, kinds.WriteMetadata, kinds.GotoTable)

# Actions of Open vSwitch and OpenFlow that the model doesn't cover.
_UNMODELLED = (
    *("bundle", "bundle_load", "check_pkt_larger", "debug_recirc", "debug_slow", "dec_nsh_ttl", "decap"),
    *("delete_field", "encap", "fin_timeout", "multipath", "pop_pbb", "push_pbb", "sample"),
)
_PLAIN: dict[str, Action] = {
    "pop_vlan": kinds.PopVlan(),
    "strip_vlan": kinds.PopVlan(),
    "dec_mpls_ttl": kinds.DecMplsTtl(),
    "copy_ttl_in": kinds.CopyTtlIn(),
    "copy_ttl_out": kinds.CopyTtlOut(),
    "pop_queue": kinds.PopQueue(),
    "exit": kinds.Exit(),
    "ct_clear": kinds.CtClear(),
    "clear_actions": kinds.ClearActions(),
}
# Actions of one number, with its width in bits.
_NUMBERED: dict[str, tuple[int, Callable[[int], Action]]] = {
    "group": (32, kinds.ToGroup),
    "set_queue": (32, kinds.SetQueue),
    "meter": (32, kinds.Meter),
    "push_vlan": (16, kinds.PushVlan),
    "push_mpls": (16, kinds.PushMpls),
    "pop_mpls": (16, kinds.PopMpls),
    "mod_vlan_vid": (12, kinds.SetVlanVid),
    "mod_vlan_pcp": (3, kinds.SetVlanPcp),
    "set_vlan_vid": (12, lambda vid: kinds.SetVlanVid(vid, push_if_needed=False)),
    "set_vlan_pcp": (3, lambda pcp: kinds.SetVlanPcp(pcp, push_if_needed=False)),
}
_ETHERTYPES = {"push_vlan": (0x8100, 0x88A8), "push_mpls": (0x8847, 0x8848)}
# Older spellings of set_field.
_SETTERS = {
    **{f"mod_{name}": name for name in ("dl_src", "dl_dst", "nw_src", "nw_dst", "tp_src", "tp_dst")},
    **{f"mod_{name}": name for name in ("nw_tos", "nw_ecn", "nw_ttl")},
    **{f"set_{name}": name for name in ("nw_ttl", "mpls_label", "mpls_tc", "mpls_ttl")},
    "set_tunnel": "tun_id",
    "set_tunnel64": "tun_id",
}


def parse_actions(text: str, ports: PortNames = None) -> tuple[Action, ...]:
    """What follows "actions=", with the port names in `ports`. Raises InputError."""
    actions = _Reader(ports, depth=0).actions(text)
    used = {type(action) for action in actions}
    if kinds.Conjunction in used and used - {kinds.Conjunction, kinds.Note}:
        raise InputError("conjunction can't go with actions other than note")
    stage = -1
    for action in actions:
        if type(action) in _INSTRUCTIONS and _INSTRUCTIONS.index(type(action)) > stage:
            stage = _INSTRUCTIONS.index(type(action))
        elif stage >= 0:
            raise InputError(
                f"{quote(str(action))} is out of order: actions come first, then at most one each of"
                " clear_actions, write_actions, write_metadata and goto_table"
            )
    return actions


def parse_action_set(text: str, ports: PortNames = None) -> tuple[Action, ...]:
    """The actions of a bucket, which has no instructions."""
    return _Reader(ports, depth=0).nested(text, "a bucket")


@dataclass(frozen=True, slots=True)
class _Reader:
    """Reads one level of a list of actions. A method named _read_NAME reads the argument of NAME."""

    ports: PortNames
    depth: int
    in_ct: bool = False

    def actions(self, text: str) -> tuple[Action, ...]:
        found: list[Action] = []
        drop = False
        for item in items(text):
            if item.text.lower() == "drop":
                drop = True
                continue
            try:
                found += self._item(item)
            except (UnmodelledFieldError, stateful.UnmodelledOptionError):
                found.append(_unknown(item))
        if drop and found:
            raise InputError('"drop" can\'t go with other actions')
        for action in found:
            if self.in_ct and not (_writes_connection(action) or isinstance(action, kinds.Unknown)):
                raise InputError(f"exec may only write ct_mark and ct_label, unlike {quote(str(action))}")
            if not self.in_ct and _writes_connection(action):
                raise InputError(f"{quote(str(action))} belongs inside ct(commit,exec(...))")
        return tuple(found)

    def nested(self, text: str, owner: str) -> tuple[Action, ...]:
        if self.depth >= MAX_NESTING:
            raise InputError(f"actions are nested deeper than the limit of {MAX_NESTING}")
        actions = _Reader(self.ports, self.depth + 1, in_ct=owner == "exec").actions(text)
        for action in actions:
            if isinstance(action, (*_INSTRUCTIONS, kinds.Conjunction)):
                raise InputError(f"{quote(str(action))} can't be inside {owner}")
        return actions

    def _item(self, item: Item) -> list[Action]:
        name, text = item.key.lower(), item.value
        if name in _PLAIN:
            if text:
                raise InputError(f"{name} takes no argument, but has one in {quote(item.text)}")
            return [_PLAIN[name]]
        if name in _NUMBERED:
            bits, make = _NUMBERED[name]
            number, allowed = parse_number(text, bits, name), _ETHERTYPES.get(name)
            if allowed and number not in allowed:
                raise InputError(f"{name} takes {allowed[0]:#x} or {allowed[1]:#x}, not {number:#x}")
            return [make(number)]
        if name in _SETTERS:
            field = FIELDS[_SETTERS[name]]
            value, mask = parse_value(field, text)
            if mask != field.ones:
                raise InputError(f"{name} takes no mask; set_field does")
            if name == "mod_nw_tos":
                if value & ~DSCP_BITS:
                    raise InputError(f"mod_nw_tos:{value} sets ECN bits, which is for mod_nw_ecn to do")
                field, value = FIELDS["ip_dscp"], value >> 2
            return _write(field, value, mask)
        if name in _READERS:
            return _READERS[name](self, text)
        if name in _UNMODELLED:
            return [_unknown(item)]
        if not text and is_port(item.key, self.ports):
            return [_output(parse_port(item.key, self.ports), max_len=0)]
        known = [*_PLAIN, *_NUMBERED, *_SETTERS, *_READERS, *_UNMODELLED, "drop", "normal", "flood", "local"]
        raise InputError(f"no action is named {quote(item.key)}{nearest(name, known)}")

    def _read_output(self, text: str) -> list[Action]:
        if text[:1] != '"' and "=" in text:  # output(port=1,max_len=100) cuts the packet short
            raise stateful.UnmodelledOptionError
        if ("[" in text or names_field(text)) and text[0] != '"' and text.lower() != "in_port":
            return [kinds.OutputField(_kept(parse_subfield(text)))]
        return [_output(parse_port(text, self.ports))]

    def _read_enqueue(self, text: str) -> list[Action]:
        found = re.fullmatch(r"(.+)[:q,]\s{0,9}(\w{1,12})", text)
        if not found:
            raise InputError(f"expected enqueue:PORT:QUEUE, not {quote(text)}")
        return [kinds.Enqueue(parse_port(found[1], self.ports), parse_number(found[2], 32, "enqueue"))]

    def _read_controller(self, text: str) -> list[Action]:
        return [stateful.parse_controller(text)]

    def _read_set_field(self, text: str) -> list[Action]:
        source, target = _arrow(text, "set_field:VALUE->FIELD")
        if target.lower() == "dl_vlan":
            return [kinds.SetVlanVid(parse_number(source, 12, "dl_vlan"))]
        if target.lower() == "dl_vlan_pcp":
            return [kinds.SetVlanPcp(parse_number(source, 3, "dl_vlan_pcp"))]
        field = find_action_field(target)
        value, mask = parse_value(field, source, self.ports)
        if field.name == "vlan_vid" and mask == field.ones:  # older releases print no present bit
            value |= VLAN_PRESENT
        return _write(field, value, mask)

    def _read_load(self, text: str) -> list[Action]:
        source, target = _arrow(text, "load:VALUE->FIELD[]")
        bits = parse_subfield(target)
        return _write(bits.field, parse_number(source, bits.width, "load") << bits.offset, bits.mask)

    def _read_move(self, text: str) -> list[Action]:
        source, target = map(parse_subfield, _arrow(text, "move:FIELD[]->FIELD[]"))
        if source.width != target.width:
            raise InputError(f"move:{text} copies {source.width} bits into {target.width}")
        # The bits of arp_op and ct_state that the header doesn't keep are zero.
        width = min(_kept(source).width, _kept(target).width)
        moved = kinds.Move(
            Subfield(source.field, source.offset, width), Subfield(target.field, target.offset, width)
        )
        return [moved, *_write(target.field, 0, target.mask ^ moved.target.mask)]

    def _read_push(self, text: str) -> list[Action]:
        return [kinds.StackPush(_kept(parse_subfield(text)))]

    def _read_pop(self, text: str) -> list[Action]:
        return [kinds.StackPop(_kept(parse_subfield(text)))]

    def _read_dec_ttl(self, text: str) -> list[Action]:
        for controller in items(text):  # those to tell of an expiry, which changes no path
            parse_number(controller.text, 16, "dec_ttl")
        return [kinds.DecTtl()]

    def _read_note(self, text: str) -> list[Action]:
        data = stateful.parse_bytes(text, "note")
        return [kinds.Note(data + bytes((6 - len(data)) % 8))]  # padded as it is on the wire

    def _read_resubmit(self, text: str) -> list[Action]:
        port, table, *more = [part.strip() for part in (text + ",").split(",")]
        if any(more):
            if [option.lower() for option in more if option] == ["ct"]:
                raise stateful.UnmodelledOptionError
            raise InputError(f"expected resubmit(PORT,TABLE), not {quote(text)}")
        action = kinds.Resubmit(
            parse_port(port, self.ports) if port else ReservedPort.IN_PORT,
            parse_table(table) if table else ALL_TABLES,
        )
        if action == kinds.Resubmit():
            raise InputError("resubmit needs a port or a table")
        return [action]

    def _read_clone(self, text: str) -> list[Action]:
        return [kinds.Clone(self.nested(text, "clone"))]

    def _read_conjunction(self, text: str) -> list[Action]:
        found = _CONJUNCTION.fullmatch(text)
        if not found:
            raise InputError(f"expected conjunction(ID,CLAUSE/CLAUSES), not {quote(text)}")
        number, clause, clauses = (parse_number(part, 32, "conjunction") for part in found.groups())
        if not 2 <= clauses <= 64 or not 1 <= clause <= clauses:
            raise InputError(f"a conjunction has 2 to 64 clauses, counted from 1, unlike {clause}/{clauses}")
        return [kinds.Conjunction(number, clause, clauses)]

    def _read_ct(self, text: str) -> list[Action]:
        return [stateful.parse_ct(text, lambda inner: self.nested(inner, "exec"))]

    def _read_learn(self, text: str) -> list[Action]:
        return [stateful.parse_learn(text, self.ports)]

    def _read_write_actions(self, text: str) -> list[Action]:
        actions = self.nested(text, "write_actions")
        return [kinds.WriteActions(actions)] if actions else []

    def _read_write_metadata(self, text: str) -> list[Action]:
        value, slash, mask_text = text.partition("/")
        mask = parse_mask(mask_text if slash else "-1", 64, "write_metadata")
        return [kinds.WriteMetadata(parse_number(value, 64, "write_metadata") & mask, mask)]

    def _read_goto_table(self, text: str) -> list[Action]:
        table = parse_table(text)
        if table == ALL_TABLES:
            raise InputError(f"goto_table needs a table below {ALL_TABLES}")
        return [kinds.GotoTable(table)]

    def _read_unknown(self, text: str) -> list[Action]:
        """Our own spelling of an action that came on the wire and has none in ovs-ofctl."""
        try:
            name = json.loads(text) if text.startswith('"') else None
        except ValueError:
            name = None
        if not isinstance(name, str):
            raise InputError(f'expected unknown("TEXT"), not {quote(text)}')
        return [kinds.Unknown(name)]


_READERS: dict[str, Callable[[_Reader, str], list[Action]]] = {
    name.removeprefix("_read_"): method for name, method in vars(_Reader).items() if name.startswith("_read_")
}


def _writes_connection(action: Action) -> bool:
    match action:
        case kinds.SetField(field) | kinds.Move(_, Subfield(field)):
            return field.name in ("ct_mark", "ct_label")
    return False


def _unknown(item: Item) -> Action:
    if not item.text.isprintable():
        raise InputError(f"{quote(item.text)} has a control character")
    return kinds.Unknown(item.text)


def _output(port: int, max_len: int = WHOLE_PACKET) -> Action:
    if port in (ReservedPort.ANY, ReservedPort.UNSET):
        raise InputError(f"a packet can't be sent to the port {port_name(port)}")
    return kinds.Output(port, max_len if port == ReservedPort.CONTROLLER else 0)


def _arrow(text: str, form: str) -> tuple[str, str]:
    source, arrow, target = text.rpartition("->")
    if not (source and arrow and target):
        raise InputError(f"expected {form}, not {quote(text)}")
    return source, target


def _write(field: Field, value: int, mask: int) -> list[Action]:
    mask &= DSCP_BITS if field.name == "nw_tos" else field.ones
    return [kinds.SetField(field, value & mask, mask)] if mask else []


def _kept(bits: Subfield) -> Subfield:
    """The part of a range that the header keeps."""
    if bits.offset >= bits.field.width:
        raise stateful.UnmodelledOptionError
    return Subfield(bits.field, bits.offset, min(bits.width, bits.field.width - bits.offset))
