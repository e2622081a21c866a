"""The way from the controller to the switch: which messages pass, which wait, and which are refused."""

from collections.abc import Sequence
from itertools import islice

from veriproxy._native import Undecodable, skip_frames
from veriproxy.model.change import Change, Command, FlowMod, GroupMod
from veriproxy.model.match import Match
from veriproxy.model.rule import ALL_GROUPS, ANY_GROUP
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import ReservedPort
from veriproxy.openflow import frames, messages
from veriproxy.openflow.commands import Outbox, Side, Timer
from veriproxy.openflow.frames import Effect, Type, Version
from veriproxy.openflow.hold import Hold, Refuse, Release, Wait, may_be_held
from veriproxy.openflow.mirror import Mirror
from veriproxy.openflow.network import Network
from veriproxy.openflow.queue import LONGEST_WINDOW, QUIET_GAP, Message, Queue, Role
from veriproxy.openflow.window import SearchTooLong, find_refusals
from veriproxy.verify.verdict import Verdict
from veriproxy.verify.verifier import Verifier

_ECHOES = (Type.ECHO_REQUEST, Type.ECHO_REPLY)
_REQUESTS = (Type.FEATURES_REQUEST, Type.MULTIPART_REQUEST)
_ROLES = {Effect.COMMIT: Role.COMMIT, Effect.METER_DELETE: Role.METER_DELETE}
_SHORTEST_WAIT = 0.001  # seconds


class Gate:
    """A message goes through up to three places, in order, and only echoes overtake.

    `_partial` has a frame that is still arriving. `_unread` has whole frames that wait for a reading of the
    switch, or for room in the queue, and haven't been looked at. `_queue` has decoded messages behind a
    delete that waits for its window, or behind a held change. While it is empty, the loop in C runs.
    """

    def __init__(
        self, network: Network, mirror: Mirror, version: Version, out: Outbox, controller: str | None
    ) -> None:
        self._network = network
        self._verifier = network.verifier
        self._mirror = mirror
        self._out = out
        self._controller = controller
        self._partial = b""
        self._unread = bytearray()
        self._queue = Queue()
        self._deleting = False  # the head of the queue is a delete that would be blocked alone
        self._hold: Hold | None = None  # or it is held
        self._paused = False  # the window's timer ran out during a reading
        watched = (Type.EXPERIMENTER, Type.METER_MOD, Type.BUNDLE_CONTROL, *_REQUESTS)
        self._watched_types = frames.type_mask(version, *watched)
        self._guarded_types = frames.type_mask(version, *watched, *frames.CHANGE_TYPES)
        self._echo_types = frames.type_mask(version, *_ECHOES)

    @property
    def backlog(self) -> int:
        """The bytes of the whole frames that wait."""
        return len(self._unread) + self._queue.size

    def receive(self, data: bytes) -> None:
        """Takes bytes from the controller. Raises MalformedFrame."""
        buffer, self._partial = self._partial + data, b""
        offset = 0 if self._unread else self._advance(buffer)
        if offset < len(buffer):
            self._partial = buffer[self._put_aside(buffer, offset) :]

    def resume(self) -> None:
        """Goes on with what has waited, as far as it can."""
        if self._mirror.reading:
            return
        if self._paused:
            self._paused = False
            self._extend_window()
        self._drain()
        if self._unread and not self._queue.full:
            del self._unread[: self._advance(bytes(self._unread))]

    def end_window(self) -> None:
        """No more changes are going to follow those that wait."""
        if self._mirror.reading:
            self._paused = True
        else:
            self._queue.end_window()
            self.resume()

    def close(self) -> None:
        """Forgets what waits."""
        self._set_hold(None)

    # Taking frames in

    def _advance(self, buffer: bytes) -> int:
        """Handles frames up to the first that is incomplete or can't be taken yet, and returns its offset."""
        offset, queued, holding = 0, False, None
        while offset < len(buffer):
            if not self._queue:
                end = self._pass_quiet(buffer, offset)
                self._out.send(Side.SWITCH, buffer[offset:end])
                offset = end
            frame = frames.frame_at(buffer, offset)
            if frame is None:
                break
            if frames.type_of(frame) in _ECHOES:
                self._out.send(Side.SWITCH, frame)
            elif self._take(frame):
                queued = True
                if self._hold and holding is None:
                    holding = self._network.clock()
            else:
                break
            offset += len(frame)
        if self._hold and holding is not None:
            self._hold.excuse(self._network.clock() - holding)
        if queued:
            if not self._queue.full:  # else it was drained as it filled, and `resume` takes in the rest
                self._drain()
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

    def _put_aside(self, buffer: bytes, offset: int) -> int:
        """Sends the echoes, keeps the other whole frames, and returns the offset of what is left."""
        while True:
            end = skip_frames(buffer, offset, self._echo_types)
            self._unread += buffer[offset:end]
            frame = frames.frame_at(buffer, end)
            if frame is None:
                return end
            if frames.type_of(frame) in _ECHOES:
                self._out.send(Side.SWITCH, frame)
            else:
                self._unread += frame
            offset = end + len(frame)

    def _take(self, frame: bytes) -> bool:
        """Handles a frame that the loop in C didn't. False: it has to wait for the reading, or for room."""
        kind, effect = frames.type_of(frame), frames.effect_of(frame)
        if self._queue.full or (self._mirror.reading and (self._queue or effect is not Effect.NONE)):
            return False
        if kind in _REQUESTS and not self._mirror.share_xid(frames.xid_of(frame)):
            return False
        # The loop in C stops at an extension without trying it.
        untried = effect is Effect.CHANGE and kind is Type.EXPERIMENTER
        if not self._queue and (effect is Effect.NONE or (untried and self._pass_quiet(frame, 0, 0))):
            self._out.send(Side.SWITCH, frame)
            return True
        message = self._decode(frame, effect)
        self._queue.append(message)
        if len(self._queue) == 1 or self._queue.full or (self._deleting and message.role is not Role.JUDGED):
            self._drain()
        return True

    def _decode(self, frame: bytes, effect: Effect) -> Message:
        network, now = self._network, self._network.clock()
        role = (
            Role.BARRIER if frames.type_of(frame) is Type.BARRIER_REQUEST else _ROLES.get(effect, Role.JUDGED)
        )
        message = Message(frame, role, (), now, network.revision, now + network.hold_timeout)
        if effect is Effect.CHANGE:
            try:
                message.changes = self._mirror.decode(frame)
            except Undecodable as error:
                message.role, message.cause = Role.UNDECODABLE, str(error)
            if any(deletes_everything(self._verifier, change) for change in message.changes):
                message.role = Role.WIPE
        return message

    def _extend_window(self) -> None:
        if self._queue:
            left = self._queue.head.arrived + LONGEST_WINDOW - self._network.clock()
            self._out.start_timer(Timer.WINDOW, left if 0 < left < QUIET_GAP else QUIET_GAP)

    # Letting them out

    def _drain(self) -> None:
        while self._queue and not self._mirror.reading:
            if self._hold:
                if not self._follow(self._hold):
                    return
            elif self._deleting:
                if not self._queue.window_is_complete(self._network.clock()):
                    return
                self._deleting = False
                self._judge_window()
            elif self._queue.head.role is Role.JUDGED:
                self._judge_head()
            else:
                self._pass_unjudged(self._queue.pop())

    def _judge_head(self) -> None:
        head = self._queue.head
        if head.suspicion:
            self._set_hold(head.suspicion)
        elif (verdict := self._apply([head])).held:
            self._set_hold(verdict)
        elif verdict.blocked and head.deletes:
            self._deleting = True
        else:
            self._conclude(self._queue.pop(), verdict)

    def _pass_unjudged(self, message: Message) -> None:
        self._conclude(message, self._apply([message], force=True))
        if message.role in (Role.BARRIER, Role.WIPE):
            return
        self._mirror.changed()
        if message.role is Role.UNDECODABLE:
            self._mirror.doubt(f"it was sent a change that can't be decoded: {message.cause}")
            return
        if message.role is Role.COMMIT:
            self._mirror.doubt("a bundle was committed, and its tables are being read", quietly=True)
        self._mirror.read()

    def _judge_window(self) -> None:
        window = list(self._queue.window())
        verdict = self._apply(window)
        if may_be_held(verdict):
            self._set_hold(verdict)
            return
        refusals: dict[int, Verdict] = {}
        if verdict.blocked:
            try:
                refusals = find_refusals(self._verifier, [one.changes for one in window], self._controller)
            except SearchTooLong:
                pass
            else:
                verdict = self._apply([one for index, one in enumerate(window) if index not in refusals])
        self._conclude_all(len(window), verdict, refusals)

    def _set_hold(self, reason: Verdict | None) -> None:
        self._hold = Hold(self._network, self._queue, self._controller, reason) if reason else None
        self._network.watch(self._out.wake, self._hold is not None)

    def _follow(self, hold: Hold) -> bool:
        """Takes the hold's next step. False: it goes on."""
        step, head = hold.step(), self._queue.head
        match step:
            case Wait():
                self._out.start_timer(Timer.HOLD, max(step.until - self._network.clock(), _SHORTEST_WAIT))
                return False
            case Release():
                self._set_hold(None)
                first = list(islice(self._queue, step.count))
                verdict = self._apply(first) if step.together else Verdict(blocked=True)
                if hold.waited and not verdict.blocked:
                    waited = 1000 * (self._network.clock() - head.arrived)
                    self._out.note(
                        f"held for {waited:.0f} ms, then passed on {self._mirror.switch}: {head.changes[0]}"
                    )
                self._conclude_all(step.count, verdict, {})
            case Refuse():
                self._set_hold(None)
                if step.note:
                    self._out.note(step.note)
                self._queue.remove(step.verdicts)
                for message, verdict in step.verdicts.items():
                    self._conclude(message, verdict)
        return True

    def _apply(self, together: Sequence[Message], *, force: bool = False) -> Verdict:
        changes = [change for message in together for change in message.changes]
        return (
            self._verifier.apply(*changes, force=force, controller=self._controller) if changes else Verdict()
        )

    def _conclude_all(self, count: int, verdict: Verdict, refusals: dict[int, Verdict]) -> None:
        """Ends the wait of the first messages. If the verdict on them is a block, each is judged alone."""
        if not verdict.blocked:
            self._out.report(verdict)
        for index in range(count):
            message = self._queue.pop()
            self._conclude(
                message, self._apply([message]) if verdict.blocked else refusals.get(index, Verdict())
            )

    def _conclude(self, message: Message, verdict: Verdict) -> None:
        self._out.report(verdict)
        if verdict.blocked:
            self._out.send(Side.CONTROLLER, messages.refusal(message.frame))
            return
        self._out.send(Side.SWITCH, message.frame)
        if message.changes:
            self._mirror.changed()


def deletes_everything(verifier: Verifier, change: Change) -> bool:
    """Whether a change wipes a switch's rules or groups, which is never refused."""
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
