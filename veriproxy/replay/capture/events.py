"""Reads one connection's messages for what they say of its switch, with each answer joined to its request.

The whole connection is known, so a change that is rejected later never enters the model, and a listing takes
effect where it was asked for: after the changes before the request, and before those behind it.
"""

from collections import defaultdict
from dataclasses import dataclass, field

from veriproxy._native import Decoder, Undecodable
from veriproxy.formats.pcap import Stamp
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.openflow import frames, messages
from veriproxy.openflow.frames import Effect, Type, Version, number_at
from veriproxy.openflow.messages import PortState
from veriproxy.replay.capture import peek
from veriproxy.replay.capture.connections import Connection, Message
from veriproxy.replay.capture.peek import Part

_SEARCHED = 4096  # of the changes with one xid, the latest that an error may answer
_OPEN_REQUEST, _DISCARD_REQUEST = 0, 6
_BAD_REQUEST, _BUFFER_CODES = 1, (7, 8)  # OFPBRC_BUFFER_EMPTY and OFPBRC_BUFFER_UNKNOWN
_TABLES = frozenset({Part.RULES, Part.GROUPS})


@dataclass(eq=False, slots=True)
class Sent:
    """A change, or the commit of a bundle."""

    stamp: Stamp
    frame: bytes
    records: bytes = b""
    undecodable: str = ""  # the cause
    members: list["Sent"] = field(default_factory=list)  # of a bundle
    rejected: bool = False
    confirmed: Stamp | None = None  # by the reply to a barrier, or to the commit


@dataclass(eq=False, slots=True)
class Listing:
    """A switch's whole answer about its rules, groups or ports."""

    stamp: Stamp
    part: Part
    scope: int | None  # the table that it lists all of, or ALL_TABLES; None if it lists only some entries
    narrow: bool = False  # it is OpenFlow 1.0's own, which leaves out the fields that 1.0 lacks
    records: list[bytes] = field(default_factory=list)
    ports: list[PortState] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Removed:
    stamp: Stamp
    records: bytes
    by_delete: bool


@dataclass(frozen=True, slots=True)
class PortReport:
    stamp: Stamp
    port: PortState


@dataclass(frozen=True, slots=True)
class Doubt:
    """From here on these parts of the model may differ from the switch."""

    stamp: Stamp
    parts: frozenset[Part]
    cause: str


@dataclass(frozen=True, slots=True)
class Probe:
    """A PacketOut or a PacketIn that may show a link."""

    stamp: Stamp
    frame: bytes
    inward: bool


Event = Sent | Listing | Removed | PortReport | Doubt | Probe


def read_events(connection: Connection, switch_id: int) -> list[Event]:
    """In the order of their packets."""
    reader = _Reader(switch_id)
    switch = connection.switch
    for message in connection.messages:
        (reader.from_switch if message.sender == switch else reader.from_controller)(message)
    return reader.finish()


class _Reader:
    def __init__(self, switch_id: int) -> None:
        self._decoder = Decoder(switch_id)
        self._events: list[Event | None] = []  # None holds the place of a listing that isn't complete
        self._changes: list[Sent] = []
        self._confirmed = 0  # how many of those
        self._by_xid: dict[int, list[tuple[bytes, Sent]]] = defaultdict(list)  # with what an error may quote
        self._barriers: dict[int, list[int]] = defaultdict(list)  # by xid: the changes before each
        self._bundles: dict[int, list[Sent]] = defaultdict(list)
        self._listings: dict[tuple[int, Part | None], list[tuple[int, Listing]]] = defaultdict(list)
        self._ambiguous: list[tuple[Stamp, list[Sent]]] = []

    def finish(self) -> list[Event]:
        for stamp, candidates in self._ambiguous:
            if not all(one.rejected for one in candidates):
                self._doubt(stamp, f"the error in packet {stamp.packet:,} may answer any of several changes")
        return sorted((event for event in self._events if event), key=lambda event: event.stamp)

    def _doubt(self, stamp: Stamp, cause: str, parts: frozenset[Part] = _TABLES) -> None:
        self._events.append(Doubt(stamp, parts, cause))

    def from_controller(self, message: Message) -> None:
        stamp, _, frame = message
        if not frame:
            self._doubt(stamp, f"the capture has a gap in what it was sent, at packet {stamp.packet:,}")
            return
        kind, xid = frames.type_of(frame), frames.xid_of(frame)
        if inner := peek.bundled(frame):
            if member := self._change(stamp, inner):
                self._bundles[peek.bundle_id(frame)].append(member)
                self._by_xid[xid].append((frame, member))
        elif (step := frames.bundle_step(frame)) in (_OPEN_REQUEST, _DISCARD_REQUEST):
            self._bundles.pop(peek.bundle_id(frame), None)
        elif sent := self._change(stamp, frame):
            if step == frames.COMMIT_REQUEST:
                sent.members = self._bundles.pop(peek.bundle_id(frame), [])
            self._changes.append(sent)
            self._events.append(sent)
        elif kind is Type.BARRIER_REQUEST:
            self._barriers[xid].append(len(self._changes))
        elif kind is Type.MULTIPART_REQUEST and (part := peek.listed_part(frame)):
            narrow = frame[0] == Version.OF10 and part is Part.RULES and not peek.is_nicira(frame)
            listing = Listing(stamp, part, peek.scope_of(frame), narrow)
            self._listings[xid, part].append((len(self._events), listing))
            self._events.append(None)
        elif kind is Type.PACKET_OUT:
            self._events.append(Probe(stamp, frame, inward=False))

    def _change(self, stamp: Stamp, frame: bytes) -> Sent | None:
        """None for a message that changes nothing."""
        effect, sent = frames.effect_of(frame), Sent(stamp, frame)
        if effect is Effect.NONE:
            return None
        if effect is Effect.CHANGE:
            try:
                sent.records = self._decoder.decode(frame) or b""
            except Undecodable as error:
                sent.undecodable = str(error)
            if not (sent.records or sent.undecodable):
                return None
        self._by_xid[frames.xid_of(frame)].append((frame, sent))
        return sent

    def from_switch(self, message: Message) -> None:
        stamp, _, frame = message
        if not frame:
            cause = f"the capture has a gap in what it sent, at packet {stamp.packet:,}"
            self._doubt(stamp, cause, frozenset(Part))
            self._listings.clear()
            return
        try:
            self._report(stamp, frame)
        except (messages.BadMessage, Undecodable) as error:
            self._doubt(
                stamp, f"its message in packet {stamp.packet:,} can't be decoded: {error}", frozenset(Part)
            )

    def _report(self, stamp: Stamp, frame: bytes) -> None:
        kind, xid = frames.type_of(frame), frames.xid_of(frame)
        if kind is Type.ERROR:
            self._error(stamp, frame)
        elif kind is Type.BARRIER_REPLY and self._barriers.get(xid):
            count = self._barriers[xid].pop(0)
            for sent in self._changes[self._confirmed : count]:
                sent.confirmed = stamp
            self._confirmed = max(self._confirmed, count)
        elif frames.bundle_step(frame) == frames.COMMIT_REPLY:
            for request, sent in self._by_xid.get(xid, [])[-_SEARCHED:]:
                if frames.bundle_step(request) == frames.COMMIT_REQUEST:
                    sent.confirmed = sent.confirmed or stamp
        elif kind is Type.MULTIPART_REPLY:
            self._reply(frame)
        elif kind is Type.FEATURES_REPLY and messages.lists_all_ports(frame):
            ports = messages.ports_in_features(frame)
            self._events.append(Listing(stamp, Part.PORTS, ALL_TABLES, ports=ports))
        elif kind is Type.PORT_STATUS:
            self._events.append(PortReport(stamp, messages.port_status(frame)))
        elif kind is Type.FLOW_REMOVED or (
            kind is Type.EXPERIMENTER and frames.extension_of(frame) == frames.NXT_FLOW_REMOVED
        ):
            records = self._decoder.decode(frame) or b""
            self._events.append(Removed(stamp, records, messages.follows_a_delete(frame)))
        elif peek.may_be_probe(frame):
            self._events.append(Probe(stamp, frame, inward=True))

    def _reply(self, frame: bytes) -> None:
        waiting = self._listings.get((frames.xid_of(frame), peek.listed_part(frame)))
        if not waiting:
            return  # without its request, nothing says what it leaves out
        place, listing = waiting[0] if peek.has_more(frame) else waiting.pop(0)
        scope, listing.scope = listing.scope, None  # as it stays if this part can't be decoded
        if listing.part is Part.PORTS:
            listing.ports += messages.ports_in_description(frame)
        else:
            listing.records.append(self._decoder.decode(frame) or b"")
        listing.scope = scope
        if not peek.has_more(frame):
            self._events[place] = listing

    def _error(self, stamp: Stamp, error: bytes) -> None:
        quote, xid = messages.quoted_request(error), frames.xid_of(error)
        if len(quote) >= frames.HEADER.size and frames.type_of(quote) is Type.MULTIPART_REQUEST:
            del self._listings[xid, peek.listed_part(quote)][:1]
            return
        earlier = self._by_xid.get(xid, [])
        quoted = [
            sent
            for frame, sent in earlier[-_SEARCHED:]
            if not sent.rejected and frame.startswith(quote[: len(frame)])
        ]
        # An error should come before the reply to a later barrier, but not every switch keeps to that.
        is_change = len(quote) >= frames.HEADER.size and frames.effect_of(quote) is not Effect.NONE
        candidates = [sent for sent in quoted if not sent.confirmed] or (quoted if is_change else [])
        if not candidates:
            if is_change and len(earlier) > _SEARCHED:
                self._doubt(stamp, f"the error in packet {stamp.packet:,} answers a change from long before")
            return
        if number_at(error, 8, 2) == _BAD_REQUEST and number_at(error, 10, 2) in _BUFFER_CODES:
            # Some switches install the rule all the same.
            self._doubt(stamp, f"it lacked the buffer that a change named, in packet {stamp.packet:,}")
            return
        candidates[-1].rejected = True
        if len({sent.frame for sent in candidates}) > 1:
            self._ambiguous.append((stamp, candidates))
