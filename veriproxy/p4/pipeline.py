"""What simple_switch does with one packet, from its parser to its ports."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import lru_cache
from typing import Any, NamedTuple

from veriproxy.p4 import code
from veriproxy.p4.entries import Entry
from veriproxy.p4.interpreter import UNKNOWN, Packet, Undecided, joined
from veriproxy.p4.program import Program, Table
from veriproxy.p4.switch import Switch
from veriproxy.p4.wire import Wire

DROPPED, NO_GROUP = -1, -2  # in place of a port
_MAX_COPIES = 4096


class Copy(NamedTuple):
    """One copy as it leaves a switch, or ends there."""

    port: int
    entries: tuple[Entry, ...]
    frame: bytes
    unknown: bytes
    values: list[Any]


_Node = Callable[[Packet, Switch, list[Entry]], str | None]


class Pipeline(Wire):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._nodes: dict[str, _Node] = {name: self._table(table) for name, table in program.tables.items()}
        for name, one in program.conditionals.items():
            self._nodes[name] = self._conditional(one.condition, one.then, one.otherwise)
        self._spec, self._group, self._session, self._again, self._out, self._type = (
            self.index[var]
            for var in (
                *(code.EGRESS_SPEC, code.MCAST_GRP, code.CLONE_SESSION),
                *(code.AGAIN, code.EGRESS_PORT, code.INSTANCE_TYPE),
            )
        )

    def run(
        self, switch: Switch, port: int, frame: bytes, unknown: bytes, choose: Callable[[int], int]
    ) -> list[Copy]:
        """Raises Undecided where the model can't follow."""
        packet = self.parse(frame, unknown, port, choose)
        values = packet.values
        hits: list[Entry] = []
        self._control(self.program.ingress, packet, switch, hits)
        queue: list[tuple[int, Packet, list[Entry]]] = []
        copies: list[Copy] = []
        if values[self._session]:
            queue += self._clones(
                switch, packet, self.parse(frame, unknown, port, choose), code.INGRESS_CLONE, hits
            )
        if values[self._group]:
            values[self._type] = code.REPLICATION
            group = switch.groups.get(_known(values[self._group], "a multicast group"))
            queue += self._replicas(group.replicas if group else (), packet, hits)
            if not queue:
                copies.append(Copy(NO_GROUP, tuple(hits), frame, unknown, values))
        elif _known(values[self._spec], "a port") == code.DROP_PORT:
            copies.append(Copy(DROPPED, tuple(hits), frame, unknown, values))
        else:
            values[self._type] = 0
            queue.append((values[self._spec], packet, hits))
        for out, packet, hits in queue:
            values = packet.values
            values[self._out], values[self._spec], values[self._session] = out & code.DROP_PORT, 0, 0
            self._control(self.program.egress, packet, switch, hits)
            if values[self._session]:
                queue += self._clones(switch, packet, self._without_metadata(packet), code.EGRESS_CLONE, hits)
                if len(queue) > _MAX_COPIES:
                    raise Undecided("clones without end")
            if packet.holds(
                UNKNOWN if values[self._spec] is UNKNOWN else values[self._spec] == code.DROP_PORT
            ):
                copies.append(Copy(DROPPED, tuple(hits), frame, unknown, values))
            else:
                copies.append(Copy(out, tuple(hits), *self.deparse(packet), values))
        return copies

    def _control(self, name: str | None, packet: Packet, switch: Switch, hits: list[Entry]) -> None:
        nodes, packet.exited = self._nodes, False
        while name is not None and not packet.exited:
            name = nodes[name](packet, switch, hits)
        if packet.values[self._again]:
            raise Undecided("resubmit or recirculate")

    def _without_metadata(self, packet: Packet) -> Packet:
        clone = copy(packet)
        clone.values = self.blank.copy()
        for name, span in self.spans.items():
            if not self.program.headers[name].metadata:
                clone.values[span.start - 1 : span.stop] = packet.values[span.start - 1 : span.stop]
        clone.values[self._length] = packet.values[self._length]
        return clone

    def _clones(
        self, switch: Switch, packet: Packet, clone: Packet, kind: int, hits: list[Entry]
    ) -> list[tuple[int, Packet, list[Entry]]]:
        session = switch.sessions.get(_known(packet.values[self._session], "a clone session") & ~code.CLONING)
        for var in self.program.field_lists.get(packet.values[self.index[code.CLONE_LIST]], ()):
            clone.values[self.index[var]] = packet.values[self.index[var]]
        clone.values[self._type] = kind
        return self._replicas(session.replicas if session else (), clone, hits)

    def _replicas(
        self, replicas: tuple[tuple[int, int], ...], packet: Packet, hits: list[Entry]
    ) -> list[tuple[int, Packet, list[Entry]]]:
        queue = []
        for port, instance in replicas:
            replica = copy(packet)
            replica.values, replica.counts = packet.values.copy(), packet.counts.copy()
            replica.values[self.index[code.EGRESS_RID]] = instance
            queue.append((port, replica, hits.copy()))
        return queue

    def _conditional(self, condition: code.Expr, then: str | None, otherwise: str | None) -> _Node:
        holds = self.function([f"return {self.holds(condition)}"])
        return lambda packet, _switch, _hits: then if holds(packet) else otherwise

    def _table(self, table: Table) -> _Node:
        # A key from an invalid header is zero.
        lines = [
            f"k{at} = {self.source(key.var)} & {key.mask:#x} "
            f"if {self.source(code.valid(key.var.header))} else 0"
            for at, key in enumerate(table.keys)
        ]
        keys = [(f"k{at}", key.width) for at, key in enumerate(table.keys)]
        key_of = self.function(
            [*lines, "whole = 0", *joined(keys), f"return whole, [{', '.join(name for name, _ in keys)}]"]
        )
        bodies = {name: self.body(action.body) for name, action in table.actions.items()}
        after = [{name: table.after(name, hit) for name in ("", *table.actions)} for hit in (False, True)]
        name, shown = table.name, not table.hidden

        def apply(packet: Packet, switch: Switch, hits: list[Entry]) -> str | None:
            values, entries = packet.values, switch.tables[name]
            found: tuple[Entry, ...] = ()
            if entries.count:
                key, parts = key_of(packet)
                found = _candidates(switch, table, parts) if key is UNKNOWN else entries.look_up(key, parts)
            entry = (
                (found[packet.choose(len(found))] if len(found) > 1 else found[0])
                if found
                else entries.default
            )
            action, packet.arguments, hit = entry.action, entry.params, entry.match is not None
            if entry.others:
                action, packet.arguments = ((action, entry.params), *entry.others)[
                    packet.choose(len(entry.others) + 1)
                ]
            if shown:
                hits.append(entry)
            if hit and table.meter:
                values[self.index[table.meter]] = packet.choose(3)
            if action:
                bodies[action](packet)
            elif hit:
                raise Undecided(f"an action profile in {name}")
            return after[hit][action]

        return apply


def _candidates(switch: Switch, table: Table, parts: list[Any]) -> tuple[Entry, ...]:
    """All that a key with unknown parts may hit."""
    key = known = 0
    for part, one in zip(parts, table.keys, strict=True):
        key = key << one.width | (0 if part is UNKNOWN else part)
        known = known << one.width | (0 if part is UNKNOWN else (1 << one.width) - 1)
    entries = switch.tables[table.name]
    return (*entries.meeting(key, known), entries.default)


def _known(value: Any, what: str) -> int:
    if value is UNKNOWN:
        raise Undecided(f"{what} that the model can't know")
    return int(value)


@lru_cache(maxsize=64)
def pipeline_of(program: Program) -> Pipeline:
    return Pipeline(program)
