"""What a switch does with each of the controller's messages. It takes them in order, so barriers are free."""

import struct
from collections.abc import Callable, Iterable

from veriproxy import _native
from veriproxy.explore.world import events, wire
from veriproxy.explore.world.messages import Message, decode
from veriproxy.explore.world.packets import Packet
from veriproxy.explore.world.statistics import answer_statistics
from veriproxy.explore.world.switch import Turn
from veriproxy.explore.world.tables import Entry, change_of, flattened, groups_of, rule_of
from veriproxy.explore.world.wire import Error
from veriproxy.model import records
from veriproxy.model.actions import Action, kinds
from veriproxy.model.change import Command, GroupMod, PortChange
from veriproxy.model.fields import FIELDS, VLAN_PRESENT
from veriproxy.model.rule import FlowFlag, Rule
from veriproxy.model.topology import ReservedPort

_LISTED_FLAGS = 0x1F
_ALL_METERS = 0xFFFFFFFF
_EQUAL, _SLAVE = 1, 3
_NICIRA_SET_FLOW_FORMAT = struct.pack("!II", 0x2320, 12)
# By a word of the decoder's cause.
_ERRORS = {"prerequisite": Error.BAD_PREREQUISITE, "match": Error.BAD_FIELD, "goto": Error.BAD_TABLE}
_ERRORS |= {"action": Error.BAD_ARGUMENT, "roup": Error.INVALID_GROUP, "Port": Error.BAD_PORT}


class _Refusal(Exception):
    def __init__(self, error: Error, cause: str) -> None:
        self.error, self.cause = error, cause


def obey(turn: Turn, message: Message) -> list[Turn]:
    device, data = turn.device, message.data
    turn.events.append(events.Applied(device.name, message))
    try:
        if message.kind == "unknown" or data[0] != device.version:
            raise _Refusal(Error.BAD_TYPE, "it is no message of this OpenFlow version")
        return _HANDLERS.get(message.kind, _unmodelled)(turn, message) or [turn]
    except _Refusal as refusal:
        error, cause = refusal.error, refusal.cause
    except struct.error:
        error, cause = Error.BAD_LENGTH, "it is cut short"
    except _native.Undecodable as failure:
        cause = str(failure)
        error = next((error for word, error in _ERRORS.items() if word in cause), Error.BAD_FLOW_MOD)
        if "model" in cause:  # a real switch may accept it
            turn.doubt(cause)
    turn.events.append(events.Refused(device.name, message, cause))
    turn.reply(wire.error(device.version, data, error))
    return [turn]


def _flow_mod(turn: Turn, message: Message) -> list[Turn] | None:
    record, parts = decode(message.data), wire.flow_mod_parts(message.data)
    command, rule = records.command_of(record), rule_of(record)
    if turn.device.version == wire.OF13:
        _check_consistency(rule)
    added, removed, _ = turn.device.pipeline.edits(turn.state.tables, record)
    if added or command == Command.ADD:
        _check_actions(turn, rule.actions, False)
    if command == Command.ADD and not added:
        raise _Refusal(Error.OVERLAP, "it overlaps a rule of the same priority")
    entries = {entry.key: entry for entry in turn.state.tables.rules}
    if command in (Command.DELETE, Command.DELETE_STRICT):
        for key in sorted(map(records.rule_key, removed)):
            turn.remove(entries[key], "delete")
        return None
    counts = dict(turn.state.counts)
    for one in sorted(added):
        key = records.rule_key(one)
        old = entries.get(key) if command != Command.ADD else None
        new = Entry(one, parts.match, parts.actions, rule.flags & _LISTED_FLAGS)
        entries[key] = old._replace(record=one, actions=parts.actions) if old else new
        turn.events.append(events.RuleAdded(turn.device.name, rule_of(one)))
        if rule.flags & FlowFlag.RESET_COUNTS or (command == Command.ADD and message.data[0] == wire.OF10):
            counts.pop(key, None)
    tables = turn.state.tables._replace(rules=tuple(sorted(entries.values())))
    turn.state = turn.state._replace(tables=tables, counts=tuple(counts.items()))
    if parts.buffer_id == wire.NO_BUFFER:
        return None
    return turn.look_up(*_unbuffer(turn, parts.buffer_id))


def _packet_out(turn: Turn, message: Message) -> list[Turn]:
    parts = wire.packet_out(message.data)
    record = decode(parts.as_flow_mod)
    _check_actions(turn, rule_of(record).actions, True)
    packet = message.packet if parts.buffer_id == wire.NO_BUFFER else _unbuffer(turn, parts.buffer_id)[1]
    if packet is None:
        raise _Refusal(Error.BAD_PACKET, "it has neither a buffer id nor a whole Ethernet header")
    return turn.run(parts.in_port, packet, record)


def _unbuffer(turn: Turn, buffer_id: int) -> tuple[int, Packet]:
    for one in turn.state.buffers:
        if one[0] == buffer_id:
            turn.state = turn.state._replace(
                buffers=tuple(other for other in turn.state.buffers if other != one)
            )
            return one[1:]
    raise _Refusal(Error.BUFFER_UNKNOWN, f"no packet is in buffer {buffer_id}")


def _check_actions(turn: Turn, actions: Iterable[Action], in_packet_out: bool) -> None:
    for action in flattened(tuple(actions)):
        match action:
            case kinds.ToGroup(group) if group not in groups_of(turn.state.tables):
                raise _Refusal(Error.BAD_OUT_GROUP, f"there is no group {group}")
            case kinds.Meter(meter) if meter not in turn.state.meters:
                raise _Refusal(Error.UNKNOWN_METER, f"there is no meter {meter}")
            case kinds.Output(ReservedPort.TABLE) if not in_packet_out:
                raise _Refusal(Error.BAD_OUT_PORT, "only a packet-out may output to TABLE")
            case kinds.Learn() | kinds.Ct():
                turn.doubt("what a switch learns or tracks by itself is not explored")


def _check_consistency(rule: Rule) -> None:
    """As in Open vSwitch, an action may touch only what the match, or an earlier action, makes sure of."""
    match, tags = rule.match, int(bool(rule.match.get("vlan_tci")[0] & VLAN_PRESENT))
    for action in rule.actions:
        match action:
            case kinds.PushVlan():
                tags += 1
            case kinds.PopVlan():
                tags -= 1
            case kinds.PushMpls(kind) | kinds.PopMpls(kind):
                match = match.with_field("dl_type", kind)
        field = FIELDS["nw_ttl"] if isinstance(action, kinds.DecTtl) else None
        field = action.field if isinstance(action, kinds.SetField) else field
        if field in (FIELDS["vlan_vid"], FIELDS["vlan_pcp"]):
            sure = tags > 0
        else:
            sure = tags >= 0 and (field is None or field.exists_in(match.value, match.mask))
        if not sure:
            raise _Refusal(Error.INCONSISTENT, f"the match doesn't make sure that {action} applies")


def _group_mod(turn: Turn, message: Message) -> None:
    record = decode(message.data)
    change = change_of(record)
    assert isinstance(change, GroupMod)
    exists = change.group.id in groups_of(turn.state.tables)
    if change.command == Command.GROUP_ADD and exists:
        raise _Refusal(Error.GROUP_EXISTS, f"group {change.group.id} exists")
    if change.command == Command.GROUP_MODIFY and not exists:
        raise _Refusal(Error.UNKNOWN_GROUP, f"there is no group {change.group.id}")
    _check_actions(turn, (action for bucket in change.group.buckets for action in bucket.actions), False)
    _, removed, groups = turn.device.pipeline.edits(turn.state.tables, record)
    keys = set(map(records.rule_key, removed))
    for entry in turn.state.tables.rules:
        if entry.key in keys:
            turn.remove(entry, "group")
    turn.state = turn.state._replace(tables=turn.state.tables._replace(groups=groups))


def _meter_mod(turn: Turn, message: Message) -> None:
    """Meters exist, but no packet is ever over their rates."""
    command, meter = struct.unpack_from("!H2xI", message.data, 8)
    meters = set(turn.state.meters)
    if command == 0 and meter in meters:
        raise _Refusal(Error.METER_EXISTS, f"meter {meter} exists")
    if command == 1 and meter not in meters:
        raise _Refusal(Error.UNKNOWN_METER, f"there is no meter {meter}")
    meters = meters | {meter} if command < 2 else set() if meter == _ALL_METERS else meters - {meter}
    turn.state = turn.state._replace(meters=tuple(sorted(meters)))
    for entry in turn.state.tables.rules:
        if any(isinstance(one, kinds.Meter) and one.meter not in meters for one in entry.rule.actions):
            turn.remove(entry, "delete")


def _port_mod(turn: Turn, message: Message) -> None:
    change = change_of(decode(message.data))
    assert isinstance(change, PortChange)
    number, start = change.port.number, 10 if message.data[0] == wire.OF10 else 16
    if number not in dict(turn.state.tables.ports):
        raise _Refusal(Error.BAD_PORT, f"there is no port {number}")
    if message.data[start : start + 6] != wire.port_address(turn.device.datapath_id, number):
        raise _Refusal(Error.BAD_HARDWARE_ADDRESS, f"port {number} has another hardware address")
    turn.set_port(number, int(change.flags), int(change.mask))


def _features(turn: Turn, message: Message) -> None:
    device = turn.device
    ports = [device.describe_port(*port) for port in turn.state.tables.ports]
    turn.reply(wire.features(message.data, device.datapath_id, device.layout.scenario.buffers, ports))


def _set_config(turn: Turn, message: Message) -> None:
    turn.state = turn.state._replace(miss_send_len=struct.unpack_from("!H", message.data, 10)[0])


def _set_async(turn: Turn, message: Message) -> None:
    packets, ports, flows = struct.unpack_from("!I4xI4xI", message.data, 8)
    turn.state = turn.state._replace(wanted=(packets, ports, flows))


def _role(turn: Turn, message: Message) -> None:
    role, generation = struct.unpack_from("!I4xQ", message.data, 8)
    if role == _SLAVE:
        turn.doubt("the app takes the slave's role, and no other controller is modelled")
    turn.reply(wire.reply(message.data, "role_reply", struct.pack("!I4xQ", role or _EQUAL, generation)))


def _statistics(turn: Turn, message: Message) -> None:
    if not answer_statistics(turn, message.data):
        turn.doubt(f"it has no answer to a {message}")
        raise _Refusal(Error.BAD_STATISTICS, "the model doesn't keep these statistics")


def _unmodelled(turn: Turn, message: Message) -> None:
    if message.data[8:16] != _NICIRA_SET_FLOW_FORMAT:
        turn.doubt(f"the message {message} is not modelled")


def _answer(kind: str, body: Callable[[Turn, bytes], bytes]) -> Callable[[Turn, Message], None]:
    return lambda turn, message: turn.reply(wire.reply(message.data, kind, body(turn, message.data)))


_HANDLERS: dict[str, Callable[[Turn, Message], list[Turn] | None]] = {
    "flow_mod": _flow_mod,
    "packet_out": _packet_out,
    "group_mod": _group_mod,
    "meter_mod": _meter_mod,
    "port_mod": _port_mod,
    "features_request": _features,
    "set_config": _set_config,
    "set_async": _set_async,
    "role_request": _role,
    "stats_request": _statistics,
    "barrier_request": _answer("barrier_reply", lambda turn, data: b""),
    "echo_request": _answer("echo_reply", lambda turn, data: data[8:]),
    "get_config_request": _answer(
        "get_config_reply", lambda turn, data: turn.state.miss_send_len.to_bytes(4)
    ),
    **dict.fromkeys(("hello", "error", "echo_reply", "table_mod"), lambda turn, message: None),
}
