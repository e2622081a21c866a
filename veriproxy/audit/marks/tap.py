"""One connection's traffic while its switch is marked: tags go in on the way there, and out on the way back.

It lies between the channel and the switch's socket, so the model and the readings never see what it adds.
"""

from __future__ import annotations

import secrets
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from veriproxy._native import Decoder, Undecodable, skip_frames
from veriproxy.audit.marks import cards, listings, tags, wire
from veriproxy.audit.marks.listings import Subject
from veriproxy.model import records
from veriproxy.model.change import Command
from veriproxy.openflow import bundles, frames, messages
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.commands import Side
from veriproxy.openflow.frames import NICIRA, Type, Version, number_at
from veriproxy.openflow.mirror import Mirror

if TYPE_CHECKING:
    from veriproxy.audit.marks.fitting import Fitting

_SET_ASYNC, _CLOSE_REQUEST, _PORT_MODIFIED = 28, 2, 2
_TABLE_ID, _PACKET_IN_FORMAT = 15, 16  # NXT_*
_LISTENING = {(NICIRA, 19), (NICIRA, 20), (NICIRA, 27)}  # they choose the PacketIns that a connection gets
_CHANGES = (
    Type.FLOW_MOD,
    Type.GROUP_MOD,
    Type.METER_MOD,
    Type.EXPERIMENTER,
    Type.BUNDLE_ADD,
    Type.BUNDLE_CONTROL,
)
_NEWS = (
    Type.ERROR,
    Type.EXPERIMENTER,
    Type.PACKET_IN,
    Type.FLOW_REMOVED,
    Type.PORT_STATUS,
    Type.MULTIPART_REPLY,
    Type.BARRIER_REPLY,
)
_NOT_PERMITTED = (b"\0\1\0\5", b"\0\1\0\x0a")  # EPERM and IS_SLAVE: the role is changing
_MOST_AGGREGATES = 1024


class Tap:
    """A `fresh` connection is one on which the controller hasn't yet chosen anything."""

    def __init__(self, fitting: Fitting, mirror: Mirror, attachment: Attachment, *, fresh: bool) -> None:
        self._fitting = fitting
        self._out = mirror.out
        self.attachment = attachment
        self.version = version = mirror.version
        self.xid = secrets.randbits(31) | 1 << 31  # of all its own messages
        self.muted = False  # the rules that are being modified are the proxy's doing
        self._decoder = Decoder(0)
        self._names_tables = version == Version.OF10 and _names_tables(mirror.decoder)
        if self._names_tables:
            self._decoder.decode(self._table_ids(True))
        self._translating = False  # OpenFlow 1.0's PacketIn has no registers, so the switch sends another
        self._held = bytearray()
        self._barriers: deque[Callable[[], None]] = deque()
        self._listeners: deque[Callable[[bytes], None]] = deque()
        self._aggregates: dict[int, listings.Aggregate] = {}  # by xid
        self._staged: dict[int, list[bytes | None]] = {}  # the records of each open bundle
        self._outgoing = frames.type_mask(version, *_CHANGES, Type.MULTIPART_REQUEST) | 1 << _SET_ASYNC
        self._incoming = frames.type_mask(version, *_NEWS)
        self._out.divert(self)
        if fresh and version == Version.OF10:
            self._translate()

    @property
    def idle(self) -> bool:
        return not (self._held or self._barriers or self._listeners or self._aggregates)

    def restore(self) -> None:
        """Gives the connection its own settings back. It can be removed once it is idle again."""
        if self._translating and self.idle:
            self.send(self._format(0))
            self.barrier(self._restored)

    def _restored(self) -> None:
        self._translating = False

    def remove(self) -> None:
        self._out.divert(None)

    # The proxy's own messages, which are never held

    def send(self, data: bytes) -> None:
        self._out.put(Side.SWITCH, data)

    def send_flow_mods(self, data: bytes) -> None:
        if data and self.version == Version.OF10 and not self._names_tables:
            data = self._table_ids(True) + data + self._table_ids(False)
        self.send(data)

    def barrier(self, then: Callable[[], None]) -> None:
        self._barriers.append(then)
        self.send(frames.build(self.version, Type.BARRIER_REQUEST, self.xid))

    def list_flows(self, fields: bytes, listener: Callable[[bytes], None]) -> None:
        """`listener` gets each reply as it is, or the error."""
        self._listeners.append(listener)
        self.send(wire.flow_request(self.version, self.xid, fields))

    def _table_ids(self, on: bool) -> bytes:
        return wire.extension(self.version, _TABLE_ID, self.xid, bytes([on]) + bytes(7))

    def _format(self, number: int) -> bytes:
        return wire.extension(self.version, _PACKET_IN_FORMAT, self.xid, number.to_bytes(4))

    def _translate(self) -> None:
        self._translating = True
        self.send(self._format(1))

    # To the switch

    def outbound(self, data: bytes) -> None:
        """Sends whole frames of the channel's, unless they have to wait."""
        offset = 0
        while offset < len(data) and not (self._held or self._fitting.holding):
            end = skip_frames(data, offset, self._outgoing)
            self.send(data[offset:end])
            offset = end
            if (frame := frames.frame_at(data, offset)) is None or not self._forward(frame):
                break
            offset += len(frame)
        while frame := frames.frame_at(data, offset):
            offset += len(frame)
            if frame[1] in (Type.ECHO_REQUEST, Type.ECHO_REPLY):
                self.send(frame)
            else:
                self._held += frame

    def release(self) -> None:
        held, self._held = bytes(self._held), bytearray()
        self.outbound(held)

    def _forward(self, frame: bytes) -> bool:
        """False if it has to wait."""
        if frame[1] == Type.FLOW_MOD and frame[0] == self.version:
            return self._change(frame)
        kind = frames.type_of(frame)
        extension = frames.extension_of(frame) if kind is Type.EXPERIMENTER else None
        if frame[0] != self.version:
            self.send(frame)
        elif extension == frames.NXT_FLOW_MOD_TABLE_ID:
            self._record(frame)
            self._names_tables = bool(number_at(frame, 16, 1))
            self.send(frame)
        elif bundles.is_addition(frame):
            return self._stage(frame)
        elif frames.effect_of(frame) is frames.Effect.CHANGE:
            return self._change(frame)
        elif (step := frames.bundle_step(frame)) is not None:
            staged = self._staged.pop(_bundle_of(frame), []) if step != _CLOSE_REQUEST else []
            self._fitting.deliver(self, frame, staged if step == frames.COMMIT_REQUEST else [])
        elif kind is Type.MULTIPART_REQUEST:
            self.send(self._request(frame))
        elif extension == (NICIRA, _PACKET_IN_FORMAT) and self.version == Version.OF10:
            self.send(frame)
            if (wanted := number_at(frame, 16, 4)) == 0:
                self._translate()
            elif wanted <= 2:
                self._translating = False
        else:
            self.send(frame)
            if frames.effect_of(frame) is frames.Effect.METER_DELETE:
                self._fitting.shares.change(None, keeps_counts=False)
            elif frame[1] == _SET_ASYNC or extension in _LISTENING:
                self._fitting.doubt_hearing(self)
        return True

    def _change(self, frame: bytes) -> bool:
        record = self._record(frame)
        if admitted := self._fitting.admits(record):
            self._fitting.deliver(self, self._tagged(frame, record), [record])
        return admitted

    def _record(self, frame: bytes) -> bytes | None:
        try:
            return self._decoder.decode(frame)
        except Undecodable:
            return None

    def _tagged(self, frame: bytes, record: bytes | None) -> bytes:
        if not record or records.command_of(record) > Command.MODIFY_STRICT:
            return frame
        at, tag = wire.instructions_at(frame), self._fitting.tag_for(record, len(frame))
        return wire.framed(frame[:at] + wire.tagged(self.version, frame[at:], tag)) if at and tag else frame

    def _stage(self, frame: bytes) -> bool:
        start, end = wire.inner_span(frame)
        inner = frame[start:end]
        if len(inner) >= frames.HEADER.size and frames.effect_of(inner) is frames.Effect.CHANGE:
            record = self._record(inner)
            if not self._fitting.admits(record):
                return False
            self._staged.setdefault(_bundle_of(frame), []).append(record)
            if len(frame) <= wire.LONGEST_TAGGED:
                frame = wire.framed(frame[:start] + self._tagged(inner, record) + frame[end:])
        self.send(frame)
        return True

    def _request(self, frame: bytes) -> bytes:
        """No filter can leave the proxy's rules out of an aggregate, so it is made from a listing."""
        if listings.subject_of(frame) is not Subject.AGGREGATE or len(self._aggregates) >= _MOST_AGGREGATES:
            return frame
        self._aggregates[frames.xid_of(frame)] = listings.Aggregate()
        return listings.retyped(frame, Subject.FLOWS)

    # From the switch

    def inbound(self, data: bytes) -> bytes:
        """What the channel is to see of some whole frames."""
        parts, offset = [], 0
        while True:
            end = skip_frames(data, offset, self._incoming)
            parts.append(data[offset:end])
            if (frame := frames.frame_at(data, end)) is None:
                return b"".join(parts)
            offset = end + len(frame)
            parts.append(self._take(frame) if frame[0] == self.version else frame)

    def _take(self, frame: bytes) -> bytes:
        extension = frames.extension_of(frame) if frame[1] == Type.EXPERIMENTER else None
        if frame[1] == Type.FLOW_REMOVED or extension == frames.NXT_FLOW_REMOVED:
            return self._take_removed(frame)
        if frame[1] == Type.PORT_STATUS:
            if number_at(frame, 8, 1) != _PORT_MODIFIED:
                self._fitting.shares.forget_port(
                    number_at(frame, 16, 2 if self.version == Version.OF10 else 4)
                )
            return frame
        if frame[1] == Type.PACKET_IN or frame[1] == Type.EXPERIMENTER:
            return self._take_packet(frame)
        kind, own = frames.type_of(frame), frames.xid_of(frame) == self.xid
        if kind is Type.ERROR:
            return self._take_own_error(frame) if own else self._take_error(frame)
        if kind is Type.BARRIER_REPLY:
            if not (own and self._barriers):
                return frame
            self._barriers.popleft()()
        elif own and self._listeners:
            (self._listeners.popleft() if listings.is_last(frame) else self._listeners[0])(frame)
        else:
            return self._take_reply(frame)
        return b""

    def _take_removed(self, frame: bytes) -> bytes:
        shares = self._fitting.shares
        if not shares or not (record := self._record(frame)):
            return frame
        return listings.clean_removed(frame, shares.of_removed(record, listings.age_of_removed(frame)))

    def _take_packet(self, frame: bytes) -> bytes:
        if cards.is_card(frame):
            self._fitting.take_card(self, frame)
            return b""
        standard = self.version == Version.OF10 and frame[1] == Type.PACKET_IN
        if standard and not self._translating and self._fitting.wanted:
            self._translate()
        if self._fitting.takes_packet(self, frame):
            return b""
        if self._translating:
            return cards.as_standard(frame)
        return frame if self._fitting.clash else cards.without_state(frame)

    def _take_reply(self, reply: bytes) -> bytes:
        subject, xid = listings.subject_of(reply), frames.xid_of(reply)
        shares = self._fitting.shares
        if subject is Subject.FLOWS:
            clean = (
                listings.without_probes(reply, shares, self._key) if shares else listings.clean_flows(reply)
            )
            self._fitting.soiled |= len(clean) != len(reply)
            if xid not in self._aggregates:
                return clean
            aggregate = self._aggregates.pop(xid) if listings.is_last(reply) else self._aggregates[xid]
            return aggregate.add(clean)
        if subject is Subject.PORTS:
            return listings.clean_ports(reply, shares)
        if subject is Subject.UPDATES:
            return listings.clean_updates(reply, self.xid, muted=self.muted)
        if subject is Subject.TABLES and not self._fitting.clash:
            return listings.clean_tables(reply, self._fitting.own.catches, shares)
        return reply

    def _key(self, listing: bytes) -> int:
        return tags.key_of(record) if (record := self._record(listing)) else 0

    def _take_own_error(self, error: bytes) -> bytes:
        request = messages.quoted_request(error)
        kind = frames.type_of(request) if len(request) >= frames.HEADER.size else None
        if kind is Type.MULTIPART_REQUEST and self._listeners:
            self._listeners.popleft()(error)
        elif kind is Type.BARRIER_REQUEST and self._barriers:
            self._barriers.popleft()()
        elif kind and error[8:12] not in _NOT_PERMITTED:
            self._fitting.refused(request)
        return b""

    def _take_error(self, error: bytes) -> bytes:
        """It must quote what the controller has sent."""
        request = messages.quoted_request(error)
        if len(request) < frames.HEADER.size:
            return error
        if frames.type_of(request) is Type.MULTIPART_REQUEST:
            if self._aggregates.pop(frames.xid_of(error), None) is None:
                return error
            original = listings.retyped(request, Subject.AGGREGATE)
        elif bundles.is_addition(request):
            start, end = wire.inner_span(request)
            original = request[:start] + _as_sent(request[start:end]) + request[end:]
            original = request if len(original) == len(request) else wire.framed(original)
        else:
            original = _as_sent(request)
        return wire.framed(error[: -len(request)] + original)


def _as_sent(frame: bytes) -> bytes:
    """Open vSwitch quotes the whole message."""
    if len(frame) < frames.HEADER.size or (at := wire.instructions_at(frame)) is None:
        return frame
    instructions, tag = wire.untagged(frame[0], frame[at:], as_sent=True)
    return wire.framed(frame[:at] + instructions) if tag else frame


def _bundle_of(frame: bytes) -> int:
    return number_at(frame, 16 if frames.type_of(frame) is Type.EXPERIMENTER else 8, 4)


def _names_tables(decoder: Decoder) -> bool:
    """Whether an OpenFlow 1.0 controller has turned NXT_FLOW_MOD_TABLE_ID on."""
    try:
        decoder.decode(wire.flow_mod(Version.OF10, 0, Command.ADD, 1, 0, b"", cookie=0))
    except Undecodable:
        return False
    return True
