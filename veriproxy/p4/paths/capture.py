"""Compares the paths of the packets in a capture with the model."""

from collections import Counter
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path

from veriproxy.errors import InputError, suggest
from veriproxy.formats.pcap import PcapFile
from veriproxy.formats.ports import missing_port, port_number, split_port
from veriproxy.formats.text import excerpt
from veriproxy.model.topology import Host, Port, Topology
from veriproxy.p4.paths.compare import Agreement, compare
from veriproxy.p4.paths.faults import Faults
from veriproxy.p4.paths.reading import Reader
from veriproxy.p4.paths.records import Skipped, Trail, read_trail
from veriproxy.p4.paths.rewrites import Rewrites

ETHERNET = 1  # the link type


@dataclass(slots=True)
class Route:
    """The packets that agree with the model on one sequence of switches."""

    records: list[dict[str, int]]  # those of the first, oldest first
    count: int = 0


class Comparison:
    """Of packets that were seen at one port, going either way."""

    def __init__(self, reader: Reader, at: Port) -> None:
        self._reader, self._at = reader, at
        self._leaves = {at, reader.peers.get(at, at)}
        self._entries: dict[bytes, list[Port]] = {}
        for host in reader.network.topology.hosts:
            if address := address_of(host):
                self._entries.setdefault(address.packed, []).append(host.at)
        self.rewrites = Rewrites(reader)
        self.faults = Faults(reader, "capture")
        self.packets = 0
        self.partial = 0  # agreeing packets that crossed a switch which added no record
        self.skipped: Counter[Skipped] = Counter()
        self.routes: dict[tuple[str, ...], Route] = {}
        self.notes: list[str] = []
        self.damaged = False  # the rest of the file can't be read

    @property
    def compared(self) -> int:
        return self.packets - self.skipped.total()

    def read(self, path: Path) -> None:
        capture, links = PcapFile(path), set()
        for link, frame in capture.frames():
            if link != ETHERNET:
                links.add(link)
            self.add(frame if link == ETHERNET else None)
        if capture.cut_off:
            self.packets += 1
            self.skipped[Skipped.CUT_OFF] += 1
        if capture.damage:
            self.damaged = True
            self.notes.append(
                f"The capture can't be read past packet {capture.last.packet}: {capture.damage}."
            )
        if links:
            self.notes.append(
                f"Link type {min(links)} is not Ethernet: capture on one interface, not on `any`."
            )
        if self.skipped[Skipped.UNCERTAIN] and (fields := self.rewrites.ambiguous):
            self.notes.append(
                f"Switches rewrite and decide by {', '.join(fields)}, so a capture doesn't tell what was "
                "sent. `p4 probe` knows what it sends."
            )

    def add(self, frame: bytes | None) -> None:
        """None stands for a frame that isn't Ethernet."""
        self.packets += 1
        trail = Skipped.FOREIGN if frame is None else read_trail(frame, self._reader.layout)
        skipped = trail if isinstance(trail, Skipped) else self._compare(trail)
        if skipped:
            self.skipped[skipped] += 1

    def _compare(self, trail: Trail) -> Skipped | None:
        reader, entries = self._reader, self._entries.get(trail.source)
        if not entries:
            return Skipped.UNKNOWN_SOURCE
        if not trail.records and self._at in entries:
            return Skipped.NO_RECORDS
        sent = trail.as_sent(reader.layout)
        predictions = [one for entry in entries for one in reader.network.predict(entry, sent)]
        result = compare(reader, predictions, trail.records, self._leaves)
        if isinstance(result, Agreement):
            if not trail.records:
                return Skipped.NO_RECORDS
            first = result.steps[0].hop
            wrong = self.rewrites.of_captured(result, trail, Port(first.switch, first.in_port), sent)
            if wrong is None:
                self._agree(result, trail)
                return None
            result = wrong
        if result is None or self.rewrites.ambiguous:
            return Skipped.UNCERTAIN
        if result.elsewhere:
            return Skipped.ELSEWHERE
        self.faults.add(result, trail, self._leaves)
        return None

    def _agree(self, agreement: Agreement, trail: Trail) -> None:
        switches = tuple(step.hop.switch for step in agreement.steps)
        if switches not in self.routes:
            values = self._reader.layout.values
            self.routes[switches] = Route([values(one) for one in trail.records if one is not None])
        self.routes[switches].count += 1
        self.partial += not agreement.whole or None in trail.records


def address_of(host: Host) -> IPv4Address | None:
    try:
        return IPv4Address((host.ip or "").partition("/")[0])
    except ValueError:
        return None


def find_place(topology: Topology, text: str) -> Port:
    """SWITCH:PORT, or a host for the port that it is at."""
    hosts = {host.name: host.at for host in topology.hosts}
    if text in hosts:
        return hosts[text]
    switch, name = split_port(text)
    if switch not in topology.switches:
        raise InputError(f"no switch is named {excerpt(switch)}{suggest(switch, topology.switches)}")
    number = port_number(name)
    if number is None:
        raise InputError(f"{excerpt(name)} is not the number of a port")
    ports = {*hosts.values(), *(end for link in topology.links for end in (link.source, link.target))}
    if Port(switch, number) not in ports:
        raise missing_port(Port(switch, number), sorted(one for one in ports if one.switch == switch))
    return Port(switch, number)
