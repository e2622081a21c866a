"""Matches the discovery frames that switches receive with those that controllers have sent.

Each controller encodes its frames its own way, so they are compared and never decoded. A *probe* is a frame
of the controller's own that has lately left by one port and no other. Only a probe can show a link.
"""

from collections import OrderedDict
from dataclasses import dataclass
from itertools import islice

from sortedcontainers import SortedList

from veriproxy.discovery.ethernet import untagged
from veriproxy.discovery.recent import Recent
from veriproxy.model.topology import Port, ReservedPort
from veriproxy.openflow.packets import NO_BUFFER, PacketIn, PacketOut

WINDOW = 2.0  # seconds in which a frame must arrive
MIXED = 10.0  # seconds for which a frame shows no link, once it has left by another port too
REACTION = 0.5  # seconds in which a controller passes on a frame that it is shown
MEMORY = 20.0  # seconds for which a frame is remembered
MAX_FRAMES = 50_000
COMPARED = 256  # bytes of a frame
_ALIKE = 64  # frames that start as a truncated one does; with more it is not followed up
_NEVER = float("-inf")


@dataclass(slots=True)
class _Frame:
    used: float
    start: bytes  # as it was last sent, up to its first VLAN tag's end
    source: Port | None = None  # where the controller last sent it as its own
    sent: float = _NEVER  # from there
    mixed: float = _NEVER  # when it last left by any other port, or may have
    shown: float = _NEVER  # its last arrival, for as long as it seems to be another sender's


@dataclass(frozen=True, slots=True)
class Arrival:
    """A frame that the controller sent from `source` has come in somewhere."""

    source: Port
    start: bytes  # of the frame as it was sent
    proves: bool  # it is a probe, and in time


class Probes:
    """The discovery frames of the last MEMORY seconds."""

    def __init__(self) -> None:
        self._frames: OrderedDict[bytes, _Frame] = OrderedDict()  # the longest unused first
        self._sorted = SortedList()  # the same keys, to look up a truncated frame
        self._buffers: Recent[tuple[str, int], list[bytes]] = Recent(MIXED, MAX_FRAMES)

    def __len__(self) -> int:
        return len(self._frames)

    def sent(self, switch: str, packet: PacketOut, now: float) -> Port | None:
        """Notes a discovery frame or any buffered one. Returns its port if it is a probe."""
        if not packet.ports:
            return None
        if packet.buffer_id != NO_BUFFER:
            for key in self._buffers.get((switch, packet.buffer_id)) or ():
                self._use(key, now).mixed = now
            return None
        frame = self._use(_key(packet.data), now)
        number = packet.ports[0]
        passed_on = 0 < packet.in_port < ReservedPort.UNSET or now - frame.shown < REACTION
        if passed_on or number >= ReservedPort.UNSET or len(set(packet.ports)) > 1:
            frame.mixed = now
            return None
        source = Port(switch, number)
        if source != frame.source:
            frame.mixed = max(frame.mixed, frame.sent)
        frame.source, frame.sent, frame.shown, frame.start = source, now, _NEVER, packet.data[:18]
        return source if now - frame.mixed > MIXED else None

    def arrived(self, switch: str, packet: PacketIn, now: float) -> Arrival | None:
        """Notes a discovery frame. None unless the controller sent it, and from a port that is known."""
        keys = self._keys_for(packet)
        if packet.buffer_id != NO_BUFFER:
            self._buffers.put((switch, packet.buffer_id), keys)
        frames = [self._use(key, now) for key in keys]
        for frame in frames:
            if frame.source is None:
                frame.shown = now
        sources = {frame.source for frame in frames}
        if len(sources) != 1 or len(keys) > _ALIKE or (source := sources.pop()) is None:
            return None
        last = max(frames, key=lambda frame: frame.sent)
        proves = now - last.sent <= WINDOW and all(now - frame.mixed > MIXED for frame in frames)
        return Arrival(source, last.start, proves)

    def age(self, now: float) -> None:
        self._buffers.age(now)
        while self._frames and now - next(iter(self._frames.values())).used > MEMORY:
            self._forget_one()

    def _keys_for(self, packet: PacketIn) -> list[bytes]:
        start = untagged(packet.data)
        if packet.length <= len(packet.data) or len(start) >= COMPARED:
            return [_key(start)]
        # A key lacks its last zeros, so the frame is either all there or has a longer one.
        longer = islice(self._sorted.irange(start), _ALIKE + 1)
        keys = [key for key in longer if key.startswith(start) and key != _key(start)]
        return keys + [_key(start)] * (_key(start) in self._frames)

    def _use(self, key: bytes, now: float) -> _Frame:
        frame = self._frames.get(key)
        if frame is None:
            if len(self._frames) >= MAX_FRAMES:
                self._forget_one()
            frame = self._frames[key] = _Frame(now, b"")
            self._sorted.add(key)
        else:
            frame.used = now
            self._frames.move_to_end(key)
        return frame

    def _forget_one(self) -> None:
        self._sorted.remove(self._frames.popitem(last=False)[0])


def _key(frame: bytes) -> bytes:
    """What stays the same on a link: all but the tags and the padding."""
    return untagged(frame)[:COMPARED].rstrip(b"\0")
