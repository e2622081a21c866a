"""A switch's answers to requests for statistics."""

import struct
from collections.abc import Callable

from veriproxy.errors import InputError
from veriproxy.explore.world import wire
from veriproxy.explore.world.messages import decode
from veriproxy.explore.world.switch import Turn, port_key
from veriproxy.explore.world.tables import Entry, groups_of
from veriproxy.model import records
from veriproxy.model.change import Command
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import ReservedPort
from veriproxy.openflow.encode import group_entry

COUNTED = ("flow", "aggregate", "port")  # the kinds of reply that hold counters
_ROOM = wire.LONGEST - 16


def answer_statistics(turn: Turn, request: bytes) -> bool:
    """False if the model keeps no such statistics."""
    kind, old = wire.statistics_kind(request), request[0] == wire.OF10
    if kind not in _ITEMS:
        return False
    if kind in COUNTED:
        turn.state = turn.state._replace(polls=turn.state.polls + 1)
        counters = turn.device.counters
        if (
            not (counters.ports if kind == "port" else counters.flows)
            and turn.device.layout.scenario.counters is None
        ):
            turn.doubt('the app asks for counters that were thought unused; set "counters: true"')
    try:
        items = _ITEMS[kind](turn, request[12 if old else 16 :])
    except InputError:  # a group with an action that has no encoding
        return False
    parts = [b""]
    for item in items:
        parts[-1:] = [parts[-1] + item] if len(parts[-1]) + len(item) <= _ROOM else [parts[-1], item]
    for index, part in enumerate(parts):
        more = (index + 1 < len(parts)).to_bytes(2)
        turn.reply(wire.reply(request, "stats_reply", request[8:10] + more + bytes(0 if old else 4) + part))
    return True


def _chosen(turn: Turn, body: bytes) -> list[Entry]:
    """The rules that a request is about are those that a delete with its filters would take."""
    version = turn.device.version
    if version == wire.OF10:
        match, table, port = struct.unpack_from("!40sBxH", body)
        delete = wire.flow_mod(version, Command.DELETE, match, out=(port, 0))
    else:
        table, port, group, cookies = struct.unpack_from("!B3xII4x16s", body)
        delete = wire.flow_mod(version, Command.DELETE, body[32:], b"", table, (port, group), cookies)
    keys = set(map(records.rule_key, turn.device.pipeline.edits(turn.state.tables, decode(delete))[1]))
    entries = [
        one for one in turn.state.tables.rules if one.key in keys and table in (ALL_TABLES, one.rule.table)
    ]
    return sorted(entries, key=lambda entry: (entry.rule.table, -entry.rule.priority))


def _flows(turn: Turn, body: bytes) -> list[bytes]:
    counts, items = dict(turn.state.counts), []
    for entry in _chosen(turn, body):
        rule, match = entry.rule, turn.listed_match(entry)
        middle = struct.pack(
            "!I4xHHHH4xQQQ",
            *(turn.state.polls, rule.priority, rule.idle_timeout, rule.hard_timeout),
            *(
                entry.flags if turn.device.version == wire.OF13 else 0,
                rule.cookie,
                *counts.get(entry.key, (0, 0)),
            ),
        )
        rest = (match + middle if turn.device.version == wire.OF10 else middle + match) + entry.actions
        items.append(struct.pack("!HBx", 4 + len(rest), rule.table) + rest)
    return items


def _aggregate(turn: Turn, body: bytes) -> list[bytes]:
    counts = dict(turn.state.counts)
    totals = [counts.get(entry.key, (0, 0)) for entry in _chosen(turn, body)]
    return [struct.pack("!QQI4x", sum(one[0] for one in totals), sum(one[1] for one in totals), len(totals))]


def _ports(turn: Turn, body: bytes) -> list[bytes]:
    old, counts, items = turn.device.version == wire.OF10, dict(turn.state.counts), []
    wanted = wire.widened(struct.unpack_from("!H", body)[0]) if old else struct.unpack_from("!I", body)[0]
    for number, _ in turn.state.tables.ports:
        if wanted in (number, ReservedPort.ANY):
            received, sent = (counts.get(port_key(way, number), (0, 0)) for way in ("rx", "tx"))
            numbers = struct.pack("!QQQQ64x", received[0], sent[0], received[1], sent[1])
            age = b"" if old else struct.pack("!I4x", turn.state.polls)
            items.append(
                (struct.pack("!H6x", number & 0xFFFF) if old else struct.pack("!I4x", number)) + numbers + age
            )
    return items


def _description(turn: Turn, body: bytes) -> list[bytes]:
    return [
        struct.pack(
            "!256s256s256s32s256s", b"veriproxy", b"model", b"explore", b"None", turn.device.name.encode()
        )
    ]


_ITEMS: dict[str, Callable[[Turn, bytes], list[bytes]]] = {
    "desc": _description,
    "flow": _flows,
    "aggregate": _aggregate,
    "port": _ports,
    "queue": lambda turn, body: [],
    "group_desc": lambda turn, body: [group_entry(group) for group in groups_of(turn.state.tables).values()],
    "port_desc": lambda turn, body: [turn.device.describe_port(*port) for port in turn.state.tables.ports],
}
