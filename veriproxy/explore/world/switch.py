"""A switch's state, and what it does with packets, timeouts and its ports."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy as shallow_copy
from hashlib import blake2b
from typing import NamedTuple

from veriproxy import _native
from veriproxy.explore.world import events, frames, wire
from veriproxy.explore.world.copies import hides_rewrite, punt_of, without_skipped
from veriproxy.explore.world.events import Event, Loss
from veriproxy.explore.world.layout import Layout
from veriproxy.explore.world.messages import Message
from veriproxy.explore.world.packets import Packet, header_bits
from veriproxy.explore.world.tables import TO_TABLE, Branch, Copy, Entry, Pipeline, Tables, rule_of
from veriproxy.explore.world.wire import Punt
from veriproxy.model import records
from veriproxy.model.change import Miss
from veriproxy.model.rule import FlowFlag
from veriproxy.model.topology import Port, PortFlag, ReservedPort, port_name
from veriproxy.verify.steps import End

REASONS = ("idle", "hard", "delete", "group")  # in the order of OpenFlow's numbers
_MODIFIED = 2  # OFPPR_MODIFY
_LOCAL = (PortFlag.PRESENT | PortFlag.ADMIN_DOWN | PortFlag.LINK_DOWN).value  # as Open vSwitch starts it
_LOSSES = {
    "a rule on {switch} drops": Loss.RULE,
    "no rule on": Loss.MISS,
    "{switch} sends them only": Loss.INGRESS,
    "{switch} has no port": Loss.DEAD_PORT,
    "port {switch}": Loss.DEAD_PORT,
    "a group on": Loss.DEAD_PORT,
}


class Counters(NamedTuple):
    """Which are kept. Each one multiplies the states, so those that the app never asks for are not."""

    flows: bool
    ports: bool


class SwitchState(NamedTuple):
    tables: Tables
    hosts: tuple[tuple[int, str], ...]  # the port and the name of each that is plugged in
    buffers: tuple[tuple[int, int, Packet], ...] = ()  # each one's id, ingress port and packet
    counts: tuple[tuple[bytes, tuple[int, int]], ...] = ()  # packets and bytes, by rule key or port_key
    miss_send_len: int = 128
    meters: tuple[int, ...] = ()
    wanted: tuple[int, int, int] = (-1, -1, -1)  # the reasons for packet-ins, port status and flow-removed
    polls: int = 0  # the counters' age in seconds is the number of times that they have been read


def port_key(direction: str, number: int) -> bytes:
    return b"\xff%s%d" % (direction.encode(), number)  # no rule is in table 255


class Device:
    """What never changes of one switch."""

    def __init__(self, layout: Layout, name: str, version: int, counters: Counters) -> None:
        self.layout, self.name, self.version, self.counters = layout, name, version, counters
        self.datapath_id = layout.topology.switches[name] or 0
        self.pipeline = Pipeline(layout.topology.vlan_limit)
        ports = sorted(
            (port.number, int(flags)) for port, flags in layout.ports.items() if port.switch == name
        )
        ports += [(ReservedPort.LOCAL.value, _LOCAL)] * (ReservedPort.LOCAL not in dict(ports))
        hosts = sorted(
            (host.at.number, host.name) for host in layout.hosts.values() if host.at.switch == name
        )
        miss = Miss.CONTROLLER if version == wire.OF10 else Miss.DROP
        self.initial = SwitchState(Tables(tuple(ports), int(miss)), tuple(hosts))

    def describe_port(self, number: int, flags: int) -> bytes:
        return wire.port(self.version, self.name, self.datapath_id, number, flags)


class Turn:
    """What a switch does in one step. Where it has a choice, a method returns a turn for each way."""

    def __init__(self, device: Device, state: SwitchState) -> None:
        self.device, self.state = device, state
        self.events: list[Event] = []
        self.packets: list[tuple[Port | str, Packet]] = []  # for another switch's port, or for a host
        self.messages: list[Message] = []

    def receive(self, port: int, packet: Packet) -> list[Turn]:
        name = self.device.name
        packet, looped = packet.arriving(name, port)
        self.events.append(events.Arrived(name, port, packet))
        if dict(self.state.tables.ports)[port] & PortFlag.ADMIN_DOWN.value:
            self.events.append(events.Dropped(name, packet, Loss.DEAD_PORT, f"port {name}:{port} is down"))
        elif looped:
            self.events.append(events.Looped(name, port, packet))
        else:
            if self.device.counters.ports:
                self._count(port_key("rx", port), packet)
            return self.look_up(port, packet)
        return [self]

    def look_up(self, port: int, packet: Packet) -> list[Turn]:
        pipeline, tables, header = self.device.pipeline, self.state.tables, header_bits(packet.frame)
        branches, turns = pipeline.look_up(tables, port, header), []
        for turn, branch in self._forks(branches):
            if self.device.counters.flows:
                certain = len(branches) == 1
                rules = (
                    pipeline.matched(tables, port, header)
                    if certain
                    else [r for c in branch for r in c.rules]
                )
                for key in set(map(records.rule_key, rules)):
                    turn._count(key, packet)
            turns += turn._follow(branch, port, packet, True)
        return turns

    def run(self, port: int, packet: Packet, record: bytes) -> list[Turn]:
        """Applies a packet-out's actions."""
        if not rule_of(record).actions:
            self.events.append(
                events.Dropped(self.device.name, packet, Loss.DISCARDED, "the packet-out has no actions")
            )
            return [self]
        branches = self.device.pipeline.run(self.state.tables, port, header_bits(packet.frame), record)
        return [
            last
            for turn, branch in self._forks(branches)
            for last in turn._follow(branch, port, packet, False)
        ]

    def expirable(self, idle: bool) -> list[tuple[Entry, str]]:
        """The rules that can time out, and how."""
        found = []
        for entry in self.state.tables.rules:
            soft, hard = records.idle_timeout_of(entry.record), records.hard_timeout_of(entry.record)
            found += [(entry, "idle")] * bool(idle and soft and not 0 < hard <= soft)
            found += [(entry, "hard")] * bool(hard)
        return found

    def remove(self, entry: Entry, reason: str) -> None:
        state, counts = self.state, dict(self.state.counts)
        totals = counts.pop(entry.key, (0, 0))
        rules = tuple(one for one in state.tables.rules if one != entry)
        self.state = state._replace(tables=state.tables._replace(rules=rules), counts=tuple(counts.items()))
        self.events.append(events.RuleRemoved(self.device.name, entry.rule, reason))
        if entry.rule.flags & FlowFlag.SEND_FLOW_REM and state.wanted[2] >> REASONS.index(reason) & 1:
            match = self.listed_match(entry)
            self.reply(
                wire.flow_removed(self.device.version, entry.rule, match, REASONS.index(reason), totals)
            )

    def listed_match(self, entry: Entry) -> bytes:
        if not entry.match:
            self.doubt("it reports a rule that came in a Nicira FlowMod")
        return entry.match or wire.ANY_MATCH[self.device.version]

    def set_port(self, number: int, flags: int, mask: int) -> None:
        ports = dict(self.state.tables.ports)
        if (new := ports[number] & ~mask | flags & mask) != ports[number]:
            tables = self.state.tables._replace(ports=tuple((ports | {number: new}).items()))
            self.state = self.state._replace(tables=tables)
            if self.state.wanted[1] >> _MODIFIED & 1:
                body = bytes([_MODIFIED]) + bytes(7) + self.device.describe_port(number, new)
                self.reply(wire.build(self.device.version, "port_status", body))

    def plug(self, host: str, port: int, present: bool, carrier: bool) -> None:
        hosts = set(self.state.hosts) - {(port, host)} | ({(port, host)} if present else set())
        self.state = self.state._replace(hosts=tuple(sorted(hosts)))
        if present or (carrier and port not in dict(hosts)):
            self.set_port(port, 0 if present else -1, PortFlag.LINK_DOWN.value)

    def reply(self, data: bytes) -> None:
        self.messages.append(Message(data))
        self.events.append(events.Replied(self.device.name, self.messages[-1]))

    def doubt(self, cause: str) -> None:
        if (event := events.Undecided(self.device.name, cause)) not in self.events:
            self.events.append(event)

    def _forks(self, branches: list[Branch]) -> Iterator[tuple[Turn, Branch]]:
        for branch in branches:
            turn = shallow_copy(self) if len(branches) > 1 else self
            turn.events, turn.packets, turn.messages = self.events[:], self.packets[:], self.messages[:]
            yield turn, branch

    def _follow(self, branch: Branch, port: int, packet: Packet, from_table: bool) -> list[Turn]:
        turns, header = [self], header_bits(packet.frame)
        for copy in without_skipped(branch):
            if hides_rewrite(copy, header):
                self.doubt("it rewrites a packet's IP header and then covers that with an MPLS label")
            sent = packet
            if copy.end in (End.EXIT, End.CONTROLLER) or copy.port == TO_TABLE:
                same = not (copy.header ^ header) & copy.known
                new = copy.header | header & ~copy.known
                sent = packet if same else packet.with_frame(frames.rewritten(packet.frame, new, copy.known))
            if copy.port == TO_TABLE:
                turns = [last for turn in turns for last in turn.look_up(port, sent)]
                continue
            for turn in turns:
                turn._end(copy, port, sent, from_table)
        return turns

    def _end(self, copy: Copy, port: int, packet: Packet, from_table: bool) -> None:
        name = self.device.name

        def say(cause: int) -> str:
            text = _native.CAUSES[cause].format(switch=name, port=port_name(copy.port), target=name, why="")
            return text.replace(" them", " it").replace("they came", "it came")

        if copy.doubt or copy.end == End.UNKNOWN:
            self.doubt(say(copy.doubt or copy.cause))
        if copy.end == End.EXIT:
            self._output(copy.port, packet)
        elif copy.end == End.CONTROLLER:
            self._punt(copy, port, packet, from_table)
        elif copy.end == End.LOOP:
            self.events.append(events.Looped(name, port, packet))
        elif copy.end != End.UNKNOWN and not copy.doubt:
            text = _native.CAUSES[copy.cause]
            loss = next((loss for start, loss in _LOSSES.items() if text.startswith(start)), Loss.OTHER)
            self.events.append(events.Dropped(name, packet, loss, say(copy.cause)))

    def _output(self, number: int, packet: Packet) -> None:
        name = self.device.name
        if self.device.counters.ports:
            self._count(port_key("tx", number), packet)
        targets: list[Port | str] = [host for port, host in self.state.hosts if port == number]
        targets += self.device.layout.peers.get(Port(name, number), ())
        for target in targets:
            self.packets.append((target, packet))
            self.events.append(events.Forwarded(name, number, packet, getattr(target, "switch", str(target))))
        if not targets:
            self.events.append(
                events.Dropped(name, packet, Loss.NO_HOST, f"nothing is on port {name}:{number}")
            )

    def _punt(self, copy: Copy, port: int, packet: Packet, from_table: bool) -> None:
        device, state = self.device, self.state
        punt = punt_of(copy, state.tables, device.version, from_table) or Punt(state.miss_send_len)
        if not state.wanted[0] >> punt.reason & 1:
            self.events.append(
                events.Dropped(device.name, packet, Loss.OTHER, "the app wants no such packet-ins")
            )
            return
        room, buffer_id = len(state.buffers) < device.layout.scenario.buffers, None
        if room and (device.version == wire.OF10 or punt.size != wire.WHOLE):
            buffer_id = self._buffer(port, packet)
        self.messages.append(
            Message(wire.packet_in(device.version, port, packet.frame, punt, buffer_id), packet)
        )
        self.events.append(events.PacketIn(device.name, port, packet, buffer_id, not punt.reason))

    def _buffer(self, port: int, packet: Packet) -> int:
        """The id comes from the packet: arrival order leaves no trace, and a stale id frees nothing."""
        seed = f"{self.device.name} {port} {packet.id} {len(packet.hops)}".encode()
        number, taken = (
            int.from_bytes(blake2b(seed, digest_size=3).digest()),
            {one[0] for one in self.state.buffers},
        )
        while number in taken:
            number += 1
        self.state = self.state._replace(buffers=tuple(sorted([*self.state.buffers, (number, port, packet)])))
        return number

    def _count(self, key: bytes, packet: Packet) -> None:
        counts = dict(self.state.counts)
        packets, size = counts.get(key, (0, 0))
        counts[key] = packets + 1, size + len(packet.frame)
        self.state = self.state._replace(counts=tuple(sorted(counts.items())))
