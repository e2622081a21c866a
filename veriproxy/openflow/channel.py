"""One switch's OpenFlow channel through the proxy, as a state machine: events in, commands out."""

from collections.abc import Callable
from dataclasses import dataclass

from veriproxy._native import skip_frames
from veriproxy.openflow import frames
from veriproxy.openflow.attachment import Peer
from veriproxy.openflow.commands import Close, Command, Outbox, Side, Timer
from veriproxy.openflow.frames import MalformedFrame, Type, Version
from veriproxy.openflow.gate import BACKLOG_LIMIT, Gate
from veriproxy.openflow.lane import Lane
from veriproxy.openflow.mirror import Mirror
from veriproxy.openflow.network import Network

_ECHOES = (Type.ECHO_REQUEST, Type.ECHO_REPLY)


@dataclass(frozen=True, slots=True)
class _Session:
    """What exists once both ends have said HELLO."""

    mirror: Mirror
    gate: Gate
    packet_types: int


class Channel:
    """The events are `receive`, `expire`, `attend`, `disconnect` and `abort`. Each returns commands.

    Only whole frames are sent, so the proxy's own messages never land inside another. `controller` names that
    end to invariants. The channel calls `wake` when it has something to do between events; the owner then
    calls `attend`, soon but not from within that call.
    """

    def __init__(self, network: Network, peer: Peer, controller: str, wake: Callable[[], None]) -> None:
        self._network = network
        self._peer = peer
        self._controller = controller
        self._out = Outbox(wake)
        self.lane = Lane(network, self._out)  # the owner may offer bytes to it first
        self._prepared = False
        self._from_switch = b""  # a frame that is still arriving, and before the session all that has come
        self._from_controller = b""  # what has come before the session
        self._withheld = bytearray()  # the switch's messages, until its connection is admitted
        self._offers: dict[Side, int] = {}
        self._session: _Session | None = None
        self._ending = ""  # why no more is taken from the controller
        self._closed = False

    @property
    def name(self) -> str:
        switch = self._session and self._session.mirror.switch
        return switch.name if switch else f"the switch at {self._peer}"

    @property
    def greeted(self) -> bool:
        """Whether both ends have said HELLO."""
        return self._session is not None

    @property
    def backlog(self) -> int:
        """The bytes from the controller that wait. The owner stops reading when they pass BACKLOG_LIMIT."""
        return self._session.gate.backlog if self._session else len(self._from_controller)

    def receive(self, side: Side, data: bytes) -> list[Command]:
        """Bytes have arrived, cut anywhere."""
        if self._closed or (self._ending and side is Side.CONTROLLER):
            return []
        self._begin_event()
        if self._session:
            return self._relay(self._session, side, data)
        try:
            if side is Side.SWITCH:
                self._from_switch = self._greet(side, self._from_switch + data)
            else:
                self._from_controller = self._greet(side, self._from_controller + data)
        except MalformedFrame as error:
            return self.abort(f"the {side} sent a malformed frame: {error}")
        if len(self._from_switch) > BACKLOG_LIMIT:
            return self.abort(f"it sent over {BACKLOG_LIMIT:,} bytes before the controller's HELLO")
        return self._begin() if len(self._offers) == len(Side) else self._out.take()

    def expire(self, timer: Timer) -> list[Command]:
        """A timer has run out."""
        if self._closed or self._session is None:
            return []
        self._begin_event()
        if timer is Timer.WINDOW:
            self._session.gate.end_window()
        elif timer is Timer.BUDGET:
            self._session.gate.review_budget()
        else:
            self._session.mirror.expire(timer)
        return self._commands(self._session)

    def attend(self) -> list[Command]:
        """The channel has called `wake`."""
        return self.expire(Timer.HOLD)

    def disconnect(self, side: Side) -> list[Command]:
        """A peer has gone. What a controller sent before it went is still judged and delivered."""
        reason = f"the {side} closed the connection"
        if side is Side.CONTROLLER and side not in self._offers and not self._closed:
            self._network.journal.note(
                f"the controller at {self._controller} hung up before its HELLO; if it speaks TLS, write ssl:"
            )
        if self._closed or self._session is None or side is Side.SWITCH:
            return self._close(reason)
        self._begin_event()
        self._ending = self._ending or reason
        return self._commands(self._session)

    def abort(self, reason: str) -> list[Command]:
        """Ends the channel now, and says why even if the switch has no name yet."""
        if not self._closed and not (self._session and self._session.mirror.switch):
            self._network.journal.note(f"{self.name} disconnected: {reason}")
        return self._close(reason)

    def stop(self) -> None:
        """The proxy is ending. Nothing more is judged, and the switch isn't reported as having gone."""
        if not self._closed and self._session:
            if (switch := self._session.mirror.switch) and switch.unverified:
                self._network.journal.note(
                    f"changes that went to {self.name} over the budget stay unverified"
                )
            self._drop_backlog(self._session)
        self._closed = True

    def _drop_backlog(self, session: _Session) -> None:
        if (backlog := session.gate.backlog) and session.mirror.switch:
            self._network.journal.note(
                f"{backlog:,} bytes of messages that waited for {self.name} were not delivered"
            )
        session.gate.close()

    def _begin_event(self) -> None:
        self._out.in_event = True
        self.lane.down = self.lane.up = False
        self._network.catch_up()

    def _greet(self, side: Side, buffer: bytes) -> bytes:
        """Passes a peer's HELLO on. What follows it waits for the other's, which settles the version."""
        if side in self._offers or len(buffer) < 2:
            return buffer
        if buffer[0] == 0 or buffer[1] != Type.HELLO:
            hint = ", but TLS" if buffer.startswith(b"\x16\x03") else ""
            raise MalformedFrame(f"its first message is not an OpenFlow HELLO{hint}")
        if hello := frames.frame_at(buffer, 0):
            self._offers[side] = frames.offered_versions(hello)
            self._out.send(Side.SWITCH if side is Side.CONTROLLER else Side.CONTROLLER, hello)
            return buffer[len(hello) :]
        return buffer

    def _begin(self) -> list[Command]:
        number = (self._offers[Side.SWITCH] & self._offers[Side.CONTROLLER]).bit_length() - 1
        if number < Version.OF10:
            return self.abort("the switch and the controller have no OpenFlow version in common")
        if number > Version.OF15:
            return self.abort(f"both ends speak wire version {number}, which is newer than OpenFlow 1.5")
        mirror = Mirror(self._network, Version(number), self._out, self._peer, self._controller)
        gate = Gate(self._network, mirror, self._out, self._controller)
        self._session = _Session(mirror, gate, frames.type_mask(number, Type.PACKET_IN, Type.EXPERIMENTER))
        mirror.admission.start()
        early = {Side.SWITCH: self._from_switch, Side.CONTROLLER: self._from_controller}
        self._from_switch = self._from_controller = b""
        return [command for side in Side for command in self.receive(side, early[side])]

    def _relay(self, session: _Session, side: Side, data: bytes) -> list[Command]:
        try:
            if side is Side.CONTROLLER:
                session.gate.receive(data)
            else:
                self._take_from_switch(session, data)
        except MalformedFrame as error:
            reason = f"the {side} sent a malformed frame: {error}"
            if side is Side.SWITCH:
                return self.abort(reason)
            self._ending = reason
        return self._commands(session, resume=side is Side.SWITCH)

    def _take_from_switch(self, session: _Session, data: bytes) -> None:
        mirror, buffer, offset = session.mirror, self._from_switch + data, 0
        tap = None
        while offset < len(buffer) and not mirror.dismissed:
            if tap is None and (tap := self._out.tap):  # one may be put in as a message is handled
                end = skip_frames(buffer, offset, 0)
                buffer, offset = tap.inbound(buffer[offset:end]) + buffer[end:], 0
            careful = session.gate.stalled or mirror.admission.withholding
            end = offset if careful else skip_frames(buffer, offset, mirror.stop_types)
            self._to_controller(session, buffer[offset:end])
            offset = end
            frame = frames.frame_at(buffer, offset)
            if frame is None:
                break
            offset += len(frame)
            if mirror.receive(frame):
                continue
            if frames.type_of(frame) not in _ECHOES:
                self._to_controller(session, frame)
                continue
            self._out.send(Side.CONTROLLER, frame)
            if session.gate.stalled and frames.type_of(frame) is Type.ECHO_REQUEST:
                # The controller's reply would lie behind changes for which there is no room.
                self._out.send(Side.SWITCH, bytes([frame[0], Type.ECHO_REPLY]) + frame[2:])
        self._from_switch = buffer[offset:]

    def _to_controller(self, session: _Session, data: bytes) -> None:
        if session.mirror.admission.withholding:
            self._withheld += data
            if len(self._withheld) > BACKLOG_LIMIT:
                session.mirror.dismiss(f"it sent over {BACKLOG_LIMIT:,} bytes before it was admitted")
            return
        if self._withheld:
            early, self._withheld = bytes(self._withheld), bytearray()
            data = (self._out.tap.inbound(early) if self._out.tap else early) + data
        self._out.send(Side.CONTROLLER, data)
        self._network.show_packets("packet_in", session.mirror.attachment, data, session.packet_types)

    def _commands(self, session: _Session, *, resume: bool = True) -> list[Command]:
        if self._withheld:
            self._to_controller(session, b"")
        if resume and not session.mirror.dismissed:
            session.gate.resume()
        if session.mirror.dismissed:
            return self._close(session.mirror.dismissed)
        if self._ending:
            session.gate.end_window()
            if not session.gate.busy:
                return self.abort(self._ending)
        session.mirror.send_barrier()
        if session.mirror.switch and not self._ending:
            self._open_lane(session.mirror, session.gate)
        return self._out.take()

    def _open_lane(self, mirror: Mirror, gate: Gate) -> None:
        if not self._prepared:
            self._prepared = True
            self.lane.prepare(mirror, gate.watched_types)
        self.lane.down, self.lane.up = gate.clear, not (self._from_switch or gate.stalled)
        self.lane.up_types = mirror.stop_types

    def _close(self, reason: str) -> list[Command]:
        if self._closed:
            return []
        self._closed = True
        self._begin_event()
        if self._session:
            self._drop_backlog(self._session)
            self._session.mirror.close(reason)
        return [*self._out.take(), Close()]
