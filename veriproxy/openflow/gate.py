"""The way from the controller to the switch: which messages pass, which wait, and which are refused."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from veriproxy._native import Undecodable, skip_frames
from veriproxy.model.change import Change, Command, FlowMod, GroupMod
from veriproxy.model.match import Match
from veriproxy.model.rule import ALL_GROUPS, ANY_GROUP
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import ReservedPort
from veriproxy.openflow import frames, messages
from veriproxy.openflow.commands import Outbox, Side, Timer
from veriproxy.openflow.frames import Effect, Type, Version
from veriproxy.openflow.mirror import Mirror
from veriproxy.openflow.network import Network
from veriproxy.openflow.window import SearchTooLong, find_refusals
from veriproxy.verify.verdict import Verdict
from veriproxy.verify.verifier import Verifier

QUIET_GAP = 0.1  # seconds without a message that end a window
LONGEST_WINDOW = 1.0  # seconds
WINDOW_MESSAGES = 10_000

_ECHOES = (Type.ECHO_REQUEST, Type.ECHO_REPLY)
_REQUESTS = (Type.FEATURES_REQUEST, Type.MULTIPART_REQUEST)
_DELETES = (Command.DELETE, Command.DELETE_STRICT, Command.GROUP_DELETE, Command.GROUP_REMOVE_BUCKET)


@dataclass(frozen=True, slots=True)
class _Message:
    frame: bytes
    changes: Sequence[Change] = ()


@dataclass(slots=True)
class _Window:
    """A delete that would be blocked, and the messages since. None of them is in the model yet."""

    deadline: float
    messages: list[_Message] = field(default_factory=list)
    size: int = 0  # bytes


class Gate:
    """A message goes through up to three places, in order, and only echoes overtake.

    `_partial` has a frame that is still arriving. `_held` has whole frames that wait for a reading of the
    switch and haven't been looked at. `_window` has decoded messages that wait to be judged together.
    """

    def __init__(self, network: Network, mirror: Mirror, version: Version, out: Outbox) -> None:
        self._network = network
        self._verifier = network.verifier
        self._mirror = mirror
        self._out = out
        self._partial = b""
        self._held = bytearray()
        self._window: _Window | None = None
        self._paused = False  # the window's timer ran out during a reading
        watched = (Type.EXPERIMENTER, Type.METER_MOD, Type.BUNDLE_CONTROL, *_REQUESTS)
        self._watched_types = frames.type_mask(version, *watched)
        self._guarded_types = frames.type_mask(version, *watched, *frames.CHANGE_TYPES)
        self._echo_types = frames.type_mask(version, *_ECHOES)

    @property
    def backlog(self) -> int:
        """The bytes of the whole frames that wait."""
        return len(self._held) + (self._window.size if self._window else 0)

    def receive(self, data: bytes) -> None:
        """Takes bytes from the controller. Raises MalformedFrame."""
        buffer, self._partial = self._partial + data, b""
        offset = 0 if self._held else self._advance(buffer)
        if offset < len(buffer):
            self._partial = buffer[self._hold(buffer, offset) :]

    def resume(self) -> None:
        """Goes on with what has waited for a reading, if that is over."""
        if self._mirror.reading:
            return
        if self._paused:
            self._paused = False
            self._extend_window()
        if self._held:
            del self._held[: self._advance(bytes(self._held))]

    def end_window(self) -> None:
        """No more changes are going to follow the waiting delete."""
        if self._mirror.reading:
            self._paused = True
        elif self._window:
            window, self._window = self._window, None
            self._judge_together(window.messages)

    def _advance(self, buffer: bytes) -> int:
        """Handles frames up to the first that is incomplete or has to wait, and returns its offset."""
        offset, backlog = 0, self.backlog
        while offset < len(buffer):
            if self._window is None:
                end = self._pass_quiet(buffer, offset)
                self._out.send(Side.SWITCH, buffer[offset:end])
                offset = end
            frame = frames.frame_at(buffer, offset)
            if frame is None or not self._take(frame):
                break
            offset += len(frame)
        if self._window and self.backlog != backlog:
            self._extend_window()
        return offset

    def _pass_quiet(self, buffer: bytes, offset: int, stop_types: int | None = None) -> int:
        """The loop in C, which commits each change that wakes no invariant."""
        decoder = self._mirror.decoder
        if decoder is None or self._mirror.reading:
            return skip_frames(buffer, offset, self._guarded_types)
        passed = decoder.passed
        stop_types = self._watched_types if stop_types is None else stop_types
        end = decoder.relay(self._verifier._engine, buffer, offset, stop_types)
        if decoder.passed != passed:
            self._mirror.changed()
        return end

    def _hold(self, buffer: bytes, offset: int) -> int:
        """Sends the echoes, holds the other whole frames, and returns the offset of what is left."""
        while True:
            end = skip_frames(buffer, offset, self._echo_types)
            self._held += buffer[offset:end]
            frame = frames.frame_at(buffer, end)
            if frame is None:
                return end
            if frames.type_of(frame) in _ECHOES:
                self._out.send(Side.SWITCH, frame)
            else:
                self._held += frame
            offset = end + len(frame)

    def _take(self, frame: bytes) -> bool:
        """Handles a frame that the loop in C didn't. False: it has to wait for the reading."""
        kind, effect = frames.type_of(frame), frames.effect_of(frame)
        if kind in _ECHOES:
            self._out.send(Side.SWITCH, frame)
            return True
        if self._mirror.reading and (self._window or effect is not Effect.NONE):
            return False
        if kind in _REQUESTS and not self._mirror.share_xid(frames.xid_of(frame)):
            return False
        if effect is Effect.CHANGE:
            self._take_change(frame)
        elif self._window and effect is Effect.NONE and kind is not Type.BARRIER_REQUEST:
            self._join(self._window, _Message(frame))
        else:
            self.end_window()
            self._out.send(Side.SWITCH, frame)
            if effect is Effect.COMMIT:
                self._mirror.doubt("a bundle was committed, and its tables are being read", quietly=True)
            if effect is not Effect.NONE:
                self._mirror.changed()
                self._mirror.read()
        return True

    def _take_change(self, frame: bytes) -> None:
        extension = frames.type_of(frame) is Type.EXPERIMENTER  # the loop in C hasn't tried it yet
        if extension and self._window is None and self._pass_quiet(frame, 0, stop_types=0):
            self._out.send(Side.SWITCH, frame)
            return
        try:
            message = _Message(frame, self._mirror.decode(frame))
        except Undecodable as error:
            self.end_window()
            self._out.send(Side.SWITCH, frame)
            self._mirror.changed()
            self._mirror.doubt(f"it was sent a change that can't be decoded: {error}")
            return
        if any(deletes_everything(self._verifier, change) for change in message.changes):
            self.end_window()
            self._conclude(message, self._apply(message.changes, force=True))
        elif self._window:
            self._join(self._window, message)
        elif (verdict := self._apply(message.changes)).blocked and any(map(_deletes, message.changes)):
            self._window = _Window(self._network.clock() + LONGEST_WINDOW)
            self._join(self._window, message)
        else:
            self._conclude(message, verdict)

    def _apply(self, changes: Sequence[Change], *, force: bool = False) -> Verdict:
        return self._verifier.apply(*changes, force=force) if changes else Verdict()

    def _conclude(self, message: _Message, verdict: Verdict) -> None:
        self._out.report(verdict)
        if verdict.blocked:
            self._out.send(Side.CONTROLLER, messages.refusal(message.frame))
            return
        self._out.send(Side.SWITCH, message.frame)
        if message.changes:
            self._mirror.changed()

    def _join(self, window: _Window, message: _Message) -> None:
        window.messages.append(message)
        window.size += len(message.frame)
        if len(window.messages) >= WINDOW_MESSAGES:
            self.end_window()

    def _extend_window(self) -> None:
        if self._window:
            left = self._window.deadline - self._network.clock()
            if left > 0:
                self._out.start_timer(Timer.WINDOW, min(QUIET_GAP, left))
            else:
                self.end_window()

    def _judge_together(self, window: list[_Message]) -> None:
        refusals: dict[int, Verdict] = {}
        verdict = self._apply([change for message in window for change in message.changes])
        if verdict.blocked:
            try:
                refusals = find_refusals(self._verifier, [message.changes for message in window])
            except SearchTooLong:
                pass
            else:
                rest = [message for index, message in enumerate(window) if index not in refusals]
                verdict = self._apply([change for message in rest for change in message.changes])
        if verdict.blocked:
            for message in window:
                self._conclude(message, self._apply(message.changes))
            return
        self._out.report(verdict)
        for index, message in enumerate(window):
            self._conclude(message, refusals.get(index, Verdict()))


def _deletes(change: Change) -> bool:
    return isinstance(change, FlowMod | GroupMod) and change.command in _DELETES


def deletes_everything(verifier: Verifier, change: Change) -> bool:
    """Such a change is never blocked."""
    if isinstance(change, GroupMod):
        return change.command is Command.GROUP_DELETE and change.group.id == ALL_GROUPS
    if not isinstance(change, FlowMod) or change.command is not Command.DELETE:
        return False
    filters = (change.rule.match, change.cookie_mask, change.out_port, change.out_group)
    if filters != (Match(), 0, ReservedPort.ANY, ANY_GROUP):
        return False
    table = change.rule.table
    # A controller that uses one table wipes the switch by naming that one.
    return table == ALL_TABLES or (
        table == 0 and all(rule.table == 0 for rule in verifier.rules(change.switch))
    )
