"""The proxy's own rules: the catches in table 0, and those of the reserved table."""

from collections.abc import Iterable
from functools import cache, partial
from typing import NamedTuple

from veriproxy.audit.marks import tags, wire
from veriproxy.audit.marks.cards import HOP_BITS, PROBE_SOURCE
from veriproxy.audit.marks.tags import CONFINED, OPEN, PROBE, STOPPED, TABLE, TRACED
from veriproxy.audit.marks.wire import ETH_SRC, REG13, REG15
from veriproxy.model.change import Command
from veriproxy.model.match import Match

LEASE = 15  # seconds for which a catch outlives a proxy that has been killed
CARD_LENGTH = 256  # bytes of a chosen packet that are asked for

_PREFIX = (1 << 48) - (1 << HOP_BITS)
_PROBES = Match().with_field("dl_src", int.from_bytes(PROBE_SOURCE), _PREFIX)
_LAST_HOP = 1 << HOP_BITS - 1
_SPENT = Match().with_field("dl_src", int.from_bytes(PROBE_SOURCE) | _LAST_HOP, _PREFIX | _LAST_HOP)
_SHORT, _WHOLE = wire.to_controller(CARD_LENGTH), wire.to_controller(0xFFFF)


class Own(NamedTuple):
    """One of those rules."""

    table: int
    priority: int
    match: Match
    actions: bytes

    def message(self, version: int, xid: int, command: Command) -> bytes:
        return wire.flow_mod(
            *(version, xid, command, self.table, self.priority, wire.fields_of(self.match)),
            wire.applying(version, self.actions) if command is Command.ADD else b"",
            cookie=tags.COOKIE,
            lease=0 if self.table else LEASE,
        )


def _when(way: int | None, state: int, *, unless: int = 0, header: Match | None = None) -> Match:
    match = (header or Match()).with_field("reg13", state | TRACED, state | TRACED | unless)
    return match if way is None else match.with_field("reg15", way, tags.WAY)


def own_rules(version: int, chosen: Match | None, probes: bool, open_ways: Iterable[int]) -> list[Own]:
    """In the order to add them. Probes pass the rules whose way is open, and stop at the others."""
    load, move = partial(wire.load, version), partial(wire.move, version)
    as_probe = load(REG13, PROBE.bit_length() - 1, 1, 1)
    stop = load(REG13, STOPPED.bit_length() - 1, 1, 1) + _WHOLE + wire.EXIT
    remember = move(REG15, 16, REG13, 16, 16) + move(REG15, 15, REG13, OPEN.bit_length() - 1, 1)
    count_hop = move(ETH_SRC, 0, ETH_SRC, 1, HOP_BITS - 1) + load(ETH_SRC, 0, 1, 1)
    rules = [
        Own(TABLE, 9, _when(tags.ARRIVAL, 0, header=_SPENT), as_probe + stop),
        Own(TABLE, 8, _when(tags.ARRIVAL, 0, header=_PROBES), as_probe + count_hop),
        Own(TABLE, 7, _when(tags.ARRIVAL, 0), _SHORT),
        Own(TABLE, 6, _when(tags.CLOSING, OPEN), _WHOLE),
        Own(TABLE, 5, _when(tags.CLOSING, 0), b""),
        Own(TABLE, 4, _when(tags.NOWHERE, PROBE), _WHOLE + remember),
        Own(TABLE, 2, _when(None, PROBE), stop),
        Own(TABLE, 1, _when(None, 0), _SHORT + remember),
    ]
    if probes:
        rules += [Own(TABLE, 3, _when(way, PROBE, unless=CONFINED), _WHOLE + remember) for way in open_ways]
    # The catches do the same, so it doesn't matter which of them gets a packet that both match.
    actions = load(REG13, 0, 32, TRACED | OPEN) + wire.call(version, tags.ARRIVAL) + _pipeline(version)
    caught = [match for match in (chosen, _PROBES if probes else None) if match is not None]
    return rules + [Own(0, tags.TOP, match.with_field("reg13", 0, TRACED), actions) for match in caught]


@cache
def probe_actions(version: int, *, confined: bool) -> bytes:
    """For the PacketOut that injects one."""
    return wire.load(version, REG13, 0, 32, TRACED | OPEN | PROBE | CONFINED * confined) + _pipeline(version)


def trial_actions(version: int) -> bytes:
    """For a PacketOut that comes back as a PacketIn, if the switch has the actions that are needed."""
    return wire.load(version, REG13, 0, 32, TRACED) + _WHOLE


def _pipeline(version: int) -> bytes:
    return wire.to_table(version) + wire.call(version, tags.CLOSING)
