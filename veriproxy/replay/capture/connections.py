"""Finds the OpenFlow connections in a capture, on any port, and tells which end of each is the switch."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from ipaddress import ip_address
from typing import NamedTuple

from dpkt.tcp import TH_ACK, TH_SYN

from veriproxy.formats.addresses import Address
from veriproxy.formats.pcap import Endpoint, Segment, Stamp
from veriproxy.formats.tcp import Stream
from veriproxy.openflow import frames, messages, packets
from veriproxy.openflow.frames import Effect, Type, Version
from veriproxy.replay.capture.framing import Framer
from veriproxy.replay.capture.peek import bundled, is_listing, may_be_probe

# The types that only one end sends, in OpenFlow 1.0 and in later versions.
_FROM_CONTROLLER = (
    {5, 7, 9, 13, 14, 15, 16, 18, 20},
    {5, 7, 9, 13, 14, 15, 16, 17, 18, 20, 22, 24, 26, 28, 29},
)
_FROM_SWITCH = ({6, 8, 10, 11, 12, 17, 19, 21}, {6, 8, 10, 11, 12, 19, 21, 23, 25, 27})
_PACKET_IN = 10


class Message(NamedTuple):
    stamp: Stamp
    sender: Endpoint
    frame: bytes  # empty for a gap


class Connection:
    """One TCP connection. It keeps only the messages that may bear on forwarding."""

    def __init__(self, first: Segment) -> None:
        self.ends = (first.source, first.target)
        self.first = self.last = first.stamp
        self.messages: list[Message] = []
        self.gaps: list[Stamp] = []
        self.missing = 0  # bytes
        self.name = ""  # of its switch
        self.datapath_id: int | None = None
        self._votes: Counter[Endpoint] = Counter()  # for being the switch
        self._heard: set[Endpoint] = set()
        self._framers = {
            end: Framer(partial(self._found, end), partial(self._lost, end)) for end in self.ends
        }
        self._streams = {end: Stream(framer) for end, framer in self._framers.items()}

    def __str__(self) -> str:
        return " and ".join(map(address, self.ends))

    @property
    def is_channel(self) -> bool:
        """Whether it has a message that only a switch or only a controller sends."""
        return bool(self._votes)

    @property
    def switch(self) -> Endpoint:
        return max(self.ends, key=self._votes.__getitem__)

    @property
    def controller(self) -> Endpoint:
        return min(reversed(self.ends), key=self._votes.__getitem__)

    @property
    def version(self) -> Version:
        return Version(min(framer.version or Version.OF15 for framer in self._framers.values()))

    @property
    def from_start(self) -> bool:
        """Whether the capture has what the controller sent first."""
        return self._framers[self.controller].greeted or self._streams[self.controller].from_start

    @property
    def one_sided(self) -> bool:
        return len(self._heard) < len(self.ends)

    @property
    def ended(self) -> bool:
        return any(stream.ended for stream in self._streams.values())

    @property
    def tls(self) -> bool:
        return any(framer.tls for framer in self._framers.values())

    @property
    def unreadable(self) -> bool:
        """For one that is no channel: whether it had more than greetings and echoes."""
        framers = self._framers.values()
        return bool(self.gaps) or any(framer.size and not framer.messages for framer in framers)

    @property
    def greeted(self) -> bool:
        return any(framer.greeted and framer.messages for framer in self._framers.values())

    def is_replaced_by(self, segment: Segment) -> bool:
        """Whether a segment opens a new connection between the same ports."""
        if segment.flags & (TH_SYN | TH_ACK) != TH_SYN:
            return False
        first = self._streams[segment.source].first_sequence
        return self.ended if first is None else first != (segment.sequence + 1) % (1 << 32)

    def add(self, segment: Segment) -> None:
        self.last = segment.stamp
        self._heard.add(segment.source)
        if not self._framers[segment.source].foreign:
            self._streams[segment.source].add(segment)
            if segment.flags & TH_ACK and segment.acknowledged:
                self._streams[segment.target].acknowledge(segment.stamp, segment.acknowledged)

    def finish(self) -> None:
        for end, framer in self._framers.items():
            if not framer.foreign:
                self._streams[end].finish()
                framer.finish()
        self.messages.sort(key=lambda message: message.stamp)
        self.gaps.sort()

    def _lost(self, sender: Endpoint, stamp: Stamp, size: int) -> None:
        self.missing += size
        self.gaps.append(stamp)
        self.messages.append(Message(stamp, sender, b""))

    def _found(self, sender: Endpoint, stamp: Stamp, frame: bytes) -> None:
        kind, later = frames.type_of(frame), frame[0] > Version.OF10
        if frame[1] in _FROM_SWITCH[later]:
            self._votes[sender] += 1
        elif (
            frame[1] in _FROM_CONTROLLER[later]
            or frames.effect_of(frame) is not Effect.NONE
            or bundled(frame)
        ):
            self._votes[sender] -= 1
        if kind is Type.FEATURES_REPLY and self.datapath_id is None:
            with suppress(messages.BadMessage):
                self.datapath_id = messages.datapath_id(frame)
        if frame[1] in (_PACKET_IN, Type.PACKET_OUT):
            wanted = may_be_probe(frame) or (kind is Type.PACKET_OUT and packets.is_buffered(frame))
        elif kind in (Type.MULTIPART_REQUEST, Type.MULTIPART_REPLY):
            wanted = is_listing(frame)
        else:
            wanted = kind not in (Type.HELLO, Type.ECHO_REQUEST, Type.ECHO_REPLY)
        if wanted:
            self.messages.append(Message(stamp, sender, frame))


def address(end: Endpoint) -> str:
    """As the configuration writes one."""
    return str(Address(str(ip_address(end.host)), end.port))


def read_connections(segments: Iterable[Segment]) -> list[Connection]:
    """All the TCP connections, in the order of their first packets."""
    found: list[Connection] = []
    current: dict[frozenset[Endpoint], Connection] = {}
    for segment in segments:
        ends = frozenset((segment.source, segment.target))
        if len(ends) < 2:
            continue
        if ends not in current or current[ends].is_replaced_by(segment):
            current[ends] = Connection(segment)
            found.append(current[ends])
        current[ends].add(segment)
    for connection in found:
        connection.finish()
    return found
