"""A host: it takes its steps of the scenario, and answers pings, ARP and TCP."""

import struct
from typing import NamedTuple

from veriproxy.audit.probes.frames import frame_of
from veriproxy.explore.world import frames
from veriproxy.explore.world.events import Event, Received, Sent
from veriproxy.explore.world.frames import ACK, ARP, BROADCAST, ICMP, IPV4, PSH, RST, SYN, TCP
from veriproxy.explore.world.layout import Layout
from veriproxy.explore.world.packets import Packet, header_bits
from veriproxy.explore.world.scenario import Connect, Discover, HostStep, Move, Ping, Send
from veriproxy.model.fields import ALL_BITS, FIELDS, VLAN_PRESENT
from veriproxy.model.match import Match
from veriproxy.model.topology import Port

_FIRST_PORT = 40000
_DATA = b"explored"


class Progress(NamedTuple):
    """Of one step."""

    sent: int = 0
    answered: int = 0  # pings, where the next waits for that; or 1 for an open connection
    repeated: bool = False  # the duplicate SYN has gone


class Datagram(NamedTuple):
    """An IPv4 packet that has no Ethernet header yet."""

    target: int
    id: str
    kind: str
    data: bytes


class HostState(NamedTuple):
    at: Port
    progress: tuple[Progress, ...]  # for each of its steps
    outstanding: int = 0  # counted only if bursts are limited
    neighbours: tuple[tuple[int, int], ...] = ()  # what ARP has taught it
    unresolved: tuple[Datagram, ...] = ()
    accepted: tuple[tuple[int, int, int], ...] = ()  # connections: the client's address and port, and ours


class Turn:
    """What a host does in one step."""

    def __init__(self, state: HostState) -> None:
        self.state = state
        self.events: list[Event] = []
        self.packets: list[Packet] = []


class Machine:
    """The behaviour of one host."""

    def __init__(self, layout: Layout, name: str) -> None:
        self.name, self._layout, self._scenario = name, layout, layout.scenario
        self._mac, self._ip, self._vlan = layout.macs[name], layout.ips[name], layout.hosts[name].vlan
        self._addresses = {self._ip, *layout.aliases.get(name, ())}
        self.steps: dict[int, HostStep] = {
            number: step
            for number, step in enumerate(self._scenario.steps)
            if isinstance(step, HostStep) and step.host == name
        }
        self._places = {number: place for place, number in enumerate(self.steps)}
        self.initial = HostState(layout.hosts[name].at, (Progress(),) * len(self.steps))

    def ready(self, state: HostState, phase: int) -> list[tuple[int, bool]]:
        """The steps that it can take, each with whether that is the duplicate SYN."""
        may_send = self._scenario.burst is None or state.outstanding < self._scenario.burst
        found = []
        for (number, step), (sent, answered, repeated) in zip(
            self.steps.items(), state.progress, strict=True
        ):
            if self._layout.phases[number] != phase or not (may_send or isinstance(step, Move)):
                continue
            if isinstance(step, Connect):
                more = not sent or (answered and sent <= step.data)
                found += [(number, True)] * bool(sent and step.duplicate_syn and not repeated)
            elif isinstance(step, Move):
                more = not sent
            else:
                more = sent < step.count and (
                    not isinstance(step, Ping) or step.concurrent or answered >= sent
                )
            found += [(number, False)] * bool(more)
        return found

    def unfinished(self, state: HostState, phase: int) -> bool:
        """Whether it may yet take a step before the next wait, perhaps after an answer."""
        hopeful = tuple(one._replace(answered=one.sent) for one in state.progress)
        return bool(self.ready(state._replace(progress=hopeful, outstanding=0), phase))

    def act(self, state: HostState, number: int, again: bool = False, frame: bytes = b"") -> Turn:
        """Takes a step. `frame` is the discovered one."""
        step, done = self.steps[number], state.progress[self._places[number]]
        turn = Turn(state)
        self._note(turn, number, done._replace(repeated=True) if again else done._replace(sent=done.sent + 1))
        if self._scenario.burst is not None and not isinstance(step, Move):
            turn.state = turn.state._replace(outstanding=state.outstanding + 1)
        id_ = f"{self.name}.{number + 1}." + ("again" if again else str(done.sent + 1))
        serial = number + 1 << 8 | (255 if again else done.sent + 1)
        match step:
            case Ping(to=to):
                echo = frames.echo(frames.ECHO_REQUEST, number + 1, done.sent + 1)
                self._send_ip(turn, id_, "ping", self._ip, self._layout.address_of(to), ICMP, serial, echo)
            case Connect(to=to):
                ports = self._source_port(number, step), step.port
                if again or not done.sent:
                    kind, segment = "syn", frames.tcp(*ports, SYN, 0, 0)
                else:
                    kind, segment = (
                        "data",
                        frames.tcp(*ports, PSH | ACK, 1 + (done.sent - 1) * len(_DATA), 1, _DATA),
                    )
                self._send_ip(turn, id_, kind, self._ip, self._layout.address_of(to), TCP, serial, segment)
            case Send(packet=packet):
                self._send(turn, id_, "packet", self._spelt(packet) if isinstance(packet, str) else packet)
            case Discover():
                self._send(turn, id_, "packet", frame)
            case Move(to=Port() as port):
                turn.state = turn.state._replace(at=port)
                if step.announce:
                    self._ask(turn, id_, self._ip)
        return turn

    def receive(self, state: HostState, packet: Packet) -> Turn:
        turn, target, tag = Turn(state), packet.get("dl_dst"), packet.get("vlan_tci") & 0xFFF
        accepted = (target == self._mac or bool(target >> 40 & 1)) and tag == (self._vlan or 0)
        turn.events.append(Received(self.name, packet, accepted))
        if not accepted:
            return turn
        if state.outstanding:
            turn.state = state._replace(outstanding=state.outstanding - 1)
        if packet.get("dl_type") == ARP:
            self._take_arp(turn, packet)
        elif (
            packet.get("dl_type") == IPV4
            and packet.get("nw_dst") in self._addresses
            and not packet.get("nw_frag")
        ):
            segment = frames.segment_of(packet.frame)
            if packet.get("nw_proto") == ICMP and len(segment) >= 8:
                self._take_icmp(turn, packet, segment)
            elif packet.get("nw_proto") == TCP and len(segment) >= 20:
                self._take_tcp(turn, packet, segment)
        return turn

    def _take_arp(self, turn: Turn, packet: Packet) -> None:
        mac, ip = packet.get("arp_sha"), packet.get("arp_spa")
        known, for_us = dict(turn.state.neighbours), packet.get("arp_tpa") == self._ip
        waiting = [one for one in turn.state.unresolved if one.target == ip]
        if waiting or ip in known or (for_us and self._scenario.arp):
            rest = tuple(one for one in turn.state.unresolved if one.target != ip)
            turn.state = turn.state._replace(
                neighbours=tuple(sorted((known | {ip: mac}).items())), unresolved=rest
            )
        if for_us and packet.get("arp_op") == frames.ARP_REQUEST and ip != self._ip:
            answer = frames.arp(frames.ARP_REPLY, self._mac, self._ip, mac, ip)
            self._send(turn, self._answer_id(packet), "arp reply", self._framed(mac, ARP, answer))
        for one in waiting:
            self._send(turn, one.id, one.kind, self._framed(mac, IPV4, one.data))

    def _take_icmp(self, turn: Turn, packet: Packet, segment: bytes) -> None:
        number = int.from_bytes(segment[4:6]) - 1
        if segment[0] == frames.ECHO_REQUEST:
            self._answer(turn, packet, "pong", ICMP, bytes(4) + segment[4:])
        elif segment[0] == frames.ECHO_REPLY and isinstance(step := self.steps.get(number), Ping):
            done = turn.state.progress[self._places[number]]
            if not step.concurrent and int.from_bytes(segment[6:8]) == done.sent:
                self._note(turn, number, done._replace(answered=done.sent))

    def _take_tcp(self, turn: Turn, packet: Packet, segment: bytes) -> None:
        theirs, ours, sequence, acknowledged, _, flags = struct.unpack_from("!HHIIBB", segment)
        peer, state = packet.get("nw_src"), turn.state
        for number, step in self.steps.items():
            if not isinstance(step, Connect) or not (done := state.progress[self._places[number]]).sent:
                continue
            if (self._layout.address_of(step.to), step.port, self._source_port(number, step)) == (
                peer,
                theirs,
                ours,
            ):
                if flags & (SYN | ACK | RST) == SYN | ACK and not done.answered:
                    self._note(turn, number, done._replace(answered=1))
                    self._answer(turn, packet, "ack", TCP, frames.tcp(ours, theirs, ACK, 1, 1))
                return
        if flags & (SYN | ACK | RST) == SYN:
            turn.state = state._replace(accepted=tuple(sorted({*state.accepted, (peer, theirs, ours)})))
            answer = frames.tcp(ours, theirs, SYN | ACK, 0, (sequence + 1) % 2**32)
            self._answer(turn, packet, "syn-ack", TCP, answer)
        elif not flags & RST and (peer, theirs, ours) not in state.accepted:
            self._answer(turn, packet, "reset", TCP, frames.tcp(ours, theirs, RST, acknowledged, 0))

    def _note(self, turn: Turn, number: int, done: Progress) -> None:
        place, progress = self._places[number], turn.state.progress
        turn.state = turn.state._replace(progress=(*progress[:place], done, *progress[place + 1 :]))

    def _source_port(self, number: int, step: Connect) -> int:
        return _FIRST_PORT + number if step.source_port is None else step.source_port

    def _answer_id(self, packet: Packet) -> str:
        return f"{packet.id}/{self.name}"

    def _answer(self, turn: Turn, packet: Packet, kind: str, protocol: int, segment: bytes) -> None:
        start = frames.network_start(packet.frame)
        serial = int.from_bytes(packet.frame[start + 4 : start + 6])
        addresses = packet.get("nw_dst"), packet.get("nw_src")
        mac = None if self._scenario.arp else packet.get("dl_src")
        self._send_ip(turn, self._answer_id(packet), kind, *addresses, protocol, serial, segment, mac)

    def _send_ip(
        self,
        turn: Turn,
        id_: str,
        kind: str,
        source: int,
        target: int,
        protocol: int,
        serial: int,
        segment: bytes,
        mac: int | None = None,
    ) -> None:
        data, state = frames.ipv4(source, target, protocol, serial, segment), turn.state
        if mac is None:
            mac = dict(state.neighbours).get(target, None if self._scenario.arp else self._mac_of(target))
        if mac is not None:
            self._send(turn, id_, kind, self._framed(mac, IPV4, data))
            return
        if (datagram := Datagram(target, id_, kind, data)) not in state.unresolved:
            turn.state = state._replace(unresolved=(*state.unresolved, datagram))
        if all(one.target != target for one in state.unresolved):
            self._ask(turn, f"{id_}/arp", target)

    def _ask(self, turn: Turn, id_: str, target: int) -> None:
        request = frames.arp(frames.ARP_REQUEST, self._mac, self._ip, 0, target)
        self._send(turn, id_, "arp request", self._framed(BROADCAST, ARP, request))

    def _mac_of(self, ip: int) -> int | None:
        return next((self._layout.macs[name] for name, one in self._layout.ips.items() if one == ip), None)

    def _framed(self, mac: int, kind: int, payload: bytes) -> bytes:
        return frames.ethernet(self._mac, mac, self._vlan, kind, payload)

    def _spelt(self, text: str) -> bytes:
        given = Match.parse(text)
        kind = given.get("dl_type")[0] or 0x88B5  # IEEE's type for experiments
        peer = self._mac_of(given.get("nw_dst")[0]) if kind == IPV4 else None
        defaults = {"dl_src": self._mac, "dl_dst": BROADCAST if peer is None else peer, "dl_type": kind}
        defaults |= {} if self._vlan is None else {"vlan_tci": self._vlan | VLAN_PRESENT}
        defaults |= {"nw_src": self._ip} if kind in (IPV4, ARP) else {}
        defaults |= {"arp_sha": self._mac, "arp_op": 1} if kind == ARP else {"nw_ttl": 64}
        header = given.value
        for name, value in defaults.items():
            header |= 0 if given.get(name)[1] else value << FIELDS[name].shift
        frame = frame_of(header)
        return frames.rewritten(frame, header_bits(frame), ALL_BITS)  # which repairs its checksum

    def _send(self, turn: Turn, id_: str, kind: str, frame: bytes) -> None:
        packet = Packet(id_, self.name, addressee(self._layout, frame, self.name), kind, frame, frame)
        turn.events.append(Sent(self.name, turn.state.at, packet))
        turn.packets.append(packet)


def addressee(layout: Layout, frame: bytes, sender: str) -> str | None:
    """The host with the frame's MAC address; or, for a unicast that goes by a router, with its IP address."""
    mac, header = int.from_bytes(frame[:6]), header_bits(frame)
    names = [name for name, one in layout.macs.items() if one == mac]
    if not names and not mac >> 40 & 1 and FIELDS["dl_type"].read(header) == IPV4:
        names = [name for name, one in layout.ips.items() if one == FIELDS["nw_dst"].read(header)]
    return names[0] if len(names) == 1 and names[0] != sender else None
