"""One switch's OpenFlow channel through the proxy, as a state machine: events in, commands out."""

from collections.abc import Callable
from dataclasses import dataclass

from veriproxy._native import skip_frames
from veriproxy.openflow import frames
from veriproxy.openflow.commands import Close, Command, Outbox, Side, Timer
from veriproxy.openflow.frames import MalformedFrame, Type, Version
from veriproxy.openflow.gate import Gate
from veriproxy.openflow.mirror import Mirror
from veriproxy.openflow.network import Network


@dataclass(frozen=True, slots=True)
class _Session:
    """What exists once both ends have said HELLO."""

    mirror: Mirror
    gate: Gate


class Channel:
    """The events are `receive`, `expire`, `attend`, `disconnect` and `abort`. Each returns commands.

    Only whole frames are sent, so the proxy's own messages never land inside another.
    `peer` names the switch in notes until its datapath id is known, and `controller` names the other end to
    invariants. The channel calls `wake` when another has news for it; the owner then calls `attend`, soon
    but not from within that call.
    """

    def __init__(self, network: Network, peer: str, controller: str, wake: Callable[[], None]) -> None:
        self._network = network
        self._peer = peer
        self._controller = controller
        self._out = Outbox(wake)
        self._unframed = dict.fromkeys(Side, b"")
        self._offers: dict[Side, int] = {}
        self._session: _Session | None = None
        self._ending = ""  # why no more is taken from the controller
        self._closed = False

    @property
    def name(self) -> str:
        return (self._session and self._session.mirror.switch) or f"the switch at {self._peer}"

    @property
    def backlog(self) -> int:
        """The bytes from the controller that wait. The owner stops reading when they are too many."""
        return self._session.gate.backlog if self._session else len(self._unframed[Side.CONTROLLER])

    def receive(self, side: Side, data: bytes) -> list[Command]:
        """Bytes have arrived, cut anywhere."""
        if self._closed or (self._ending and side is Side.CONTROLLER):
            return []
        if self._session:
            return self._relay(self._session, side, data)
        self._unframed[side] += data
        try:
            self._greet(side)
        except MalformedFrame as error:
            return self.abort(f"the {side} sent a malformed frame: {error}")
        return self._begin() if len(self._offers) == len(Side) else self._out.take()

    def expire(self, timer: Timer) -> list[Command]:
        """A timer has run out."""
        if self._closed or self._session is None:
            return []
        if timer is Timer.WINDOW:
            self._session.gate.end_window()
        else:
            if timer is not Timer.HOLD:
                self._session.mirror.expire(timer)
            self._session.gate.resume()
        return self._commands(self._session)

    def attend(self) -> list[Command]:
        """The model has changed or been confirmed, or a change held elsewhere needs a barrier here."""
        return self.expire(Timer.HOLD)

    def disconnect(self, side: Side) -> list[Command]:
        """A peer has gone. What a controller sent before it went is still judged and delivered."""
        reason = f"the {side} closed the connection"
        if self._closed or self._session is None or side is Side.SWITCH:
            return self._close(reason)
        self._ending = self._ending or reason
        return self._commands(self._session)

    def abort(self, reason: str) -> list[Command]:
        """Ends the channel now, and says why even if the switch has no name yet."""
        if not self._closed and not (self._session and self._session.mirror.switch):
            self._out.note(f"{self.name} disconnected: {reason}")
        return self._close(reason)

    def _greet(self, side: Side) -> None:
        """Passes a peer's HELLO on. What follows it waits for the other's, which settles the version."""
        buffer = self._unframed[side]
        if side in self._offers or len(buffer) < 2:
            return
        if buffer[0] == 0 or buffer[1] != Type.HELLO:
            hint = ", but TLS" if buffer.startswith(b"\x16\x03") else ""
            raise MalformedFrame(f"its first message is not an OpenFlow HELLO{hint}")
        if hello := frames.frame_at(buffer, 0):
            self._offers[side] = frames.offered_versions(hello)
            self._unframed[side] = buffer[len(hello) :]
            self._out.send(Side.SWITCH if side is Side.CONTROLLER else Side.CONTROLLER, hello)

    def _begin(self) -> list[Command]:
        number = (self._offers[Side.SWITCH] & self._offers[Side.CONTROLLER]).bit_length() - 1
        if number < Version.OF10:
            return self.abort("the switch and the controller have no OpenFlow version in common")
        if number > Version.OF15:
            return self.abort(f"both ends speak wire version {number}, which is newer than OpenFlow 1.5")
        mirror = Mirror(self._network, Version(number), self._out)
        self._session = _Session(
            mirror, Gate(self._network, mirror, Version(number), self._out, self._controller)
        )
        mirror.read()
        early, self._unframed = self._unframed, dict.fromkeys(Side, b"")
        return [command for side in Side for command in self.receive(side, early[side])]

    def _relay(self, session: _Session, side: Side, data: bytes) -> list[Command]:
        try:
            if side is Side.CONTROLLER:
                session.gate.receive(data)
            else:
                self._from_switch(session.mirror, data)
                session.gate.resume()
        except MalformedFrame as error:
            reason = f"the {side} sent a malformed frame: {error}"
            if side is Side.SWITCH:
                return self.abort(reason)
            self._ending = reason
        return self._commands(session)

    def _from_switch(self, mirror: Mirror, data: bytes) -> None:
        buffer, offset = self._unframed[Side.SWITCH] + data, 0
        while offset < len(buffer):
            end = skip_frames(buffer, offset, mirror.stop_types)
            self._out.send(Side.CONTROLLER, buffer[offset:end])
            offset = end
            frame = frames.frame_at(buffer, offset)
            if frame is None:
                break
            if not mirror.receive(frame):
                self._out.send(Side.CONTROLLER, frame)
            offset += len(frame)
        self._unframed[Side.SWITCH] = buffer[offset:]

    def _commands(self, session: _Session) -> list[Command]:
        if self._ending:
            session.gate.end_window()
            if session.gate.backlog == 0:
                return self.abort(self._ending)
        session.mirror.send_barrier()
        return self._out.take()

    def _close(self, reason: str) -> list[Command]:
        if self._closed:
            return []
        self._closed = True
        if self._session:
            if backlog := self._session.gate.backlog:
                self._out.note(
                    f"{backlog:,} bytes of messages that waited for {self.name} were not delivered"
                )
            self._session.gate.close()
            self._session.mirror.close(reason)
        return [*self._out.take(), Close()]
