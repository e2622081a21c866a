"""The way from the controller to the switch: which messages pass at once, and which go to the judge."""

from veriproxy._native import Undecodable, skip_frames
from veriproxy.openflow import frames
from veriproxy.openflow.bundles import is_addition
from veriproxy.openflow.commands import Outbox, Side, Timer
from veriproxy.openflow.delivery import Delivery
from veriproxy.openflow.desk import Steps, job
from veriproxy.openflow.frames import Effect, Type
from veriproxy.openflow.judge import Judge
from veriproxy.openflow.mirror import Mirror
from veriproxy.openflow.network import Network
from veriproxy.openflow.queue import LONGEST_WINDOW, QUIET_GAP, Message, Role
from veriproxy.openflow.wipes import deletes_everything

BACKLOG_LIMIT = 4 << 20  # bytes that may wait in the proxy for one peer, before it stops reading
MOST_LATE = 64 << 20  # bytes of changes that one connection may have sent ahead of their checks
_STEPS_AT_ONCE = 256  # after which a turn lets the event loop run, even if none of them had a job
_ECHOES = (Type.ECHO_REQUEST, Type.ECHO_REPLY)
_REQUESTS = (Type.FEATURES_REQUEST, Type.MULTIPART_REQUEST)
_WATCHED = (
    Type.EXPERIMENTER,
    Type.METER_MOD,
    Type.BUNDLE_CONTROL,
    Type.BUNDLE_ADD,
    Type.ROLE_REQUEST,
    *_REQUESTS,
)


class Gate:
    """A message goes through up to three places, in order, and only echoes overtake.

    `_partial` has a frame that is still arriving. `_unread` has whole frames that haven't been looked at.
    The judge's queue has the change in hand, and those that are judged with it. While that is empty and the
    model is free, the loop in C runs.
    """

    def __init__(self, network: Network, mirror: Mirror, out: Outbox, controller: str | None) -> None:
        self._network = network
        self._desk = network.desk
        self._engine = network.verifier._engine
        self._mirror = mirror
        self._decoder = mirror.decoder
        self._out = out
        self._delivery = Delivery(network, mirror, out)
        self._judge = Judge(network, mirror, self._delivery, out, controller)
        self._partial = b""
        self._unread = bytearray()
        self._unread_since = 0.0
        self._readings = 0  # how many had begun when the last bytes arrived
        self.clear = False  # nothing waits here, and changes are judged, so the lane may open
        self.stalled = False  # so much waits that the controller isn't being read
        self._turn = False  # one has been asked for, and isn't over
        self._parked = False  # the last one ended to wait for a peer or a timer
        self._gap_open = False  # messages have joined the queue, and the timer for a quiet gap isn't running
        self._timed_budget = 0.0  # the budget for which the timer is running, if it is
        self._oldest_late: tuple[Message | None, float] = None, 0.0  # and since when it has been that
        self._overran = -1.0  # when the last wait began that was counted as over the budget
        self.watched_types = frames.type_mask(mirror.version, *_WATCHED)
        self._guarded_types = frames.type_mask(mirror.version, *_WATCHED, *frames.CHANGE_TYPES)
        self._echo_types = frames.type_mask(mirror.version, *_ECHOES)

    @property
    def backlog(self) -> int:
        """The bytes of the whole frames that wait."""
        decided = sum(len(message.frame) for message, _ in self._delivery.decided)
        return len(self._unread) + self._judge.queue.size + decided

    @property
    def busy(self) -> bool:
        """Whether any message has yet to be sent, or to be verified."""
        return bool(self.backlog or self._judge.late)

    def receive(self, data: bytes) -> None:
        """Takes bytes from the controller. Raises MalformedFrame."""
        buffer = self._partial + data
        end = skip_frames(buffer, 0, 0)
        self._partial = buffer[end:]
        if not self._unread:
            self._unread_since = self._network.clock()
            if not self._judge.queue:
                self._delivery.progress = self._unread_since
        self._unread += buffer[:end]
        self._readings = self._network.readings
        self.resume()
        if self._unread:
            self._send_echoes(max(len(self._unread) - end, 0))
        frames.frame_at(self._partial, 0)

    def resume(self) -> None:
        """Goes on with what waits, as far as it can."""
        judge = self._judge
        if self._unread and self._desk.idle:
            self._desk.use(lambda: self._advance(free=True))
        elif self._unread:
            self._advance(free=False)
        if not self._turn and (judge.late or ((judge.queue or self._unread) and not self._mirror.waiting)):
            if self._parked:
                self._delivery.progress = self._network.clock()
            self._turn, self._parked = True, False
            self._desk.perform(self._take_turn())
        if self._unread and judge.late and self._is_stuck():
            self._overtake()
        waits = self._unread or judge.queue or self._delivery.decided
        self.clear = self._judges() and not (waits or self._partial or self._turn or judge.late)
        self.stalled = bool(waits) and self.backlog > BACKLOG_LIMIT
        if waits and self._timed_budget != self._network.settings.budget:
            self._timed_budget = self._network.settings.budget
            self._out.start_timer(Timer.BUDGET, self._network.settings.budget)

    def end_window(self) -> None:
        """No more changes are going to follow those that wait."""
        if self._mirror.waiting or self._unread:
            self._gap_open = True
        else:
            self._judge.queue.end_window()
        self.resume()

    def close(self) -> None:
        """Forgets what waits."""
        self._unread.clear()
        self._judge.close()

    def _take_turn(self) -> Steps[None]:
        judge, out = self._judge, self._out
        try:
            judge.queue.room = self._network.settings.limits.held
            steps = 0
            while True:
                self._advance(free=True)
                if not (yield from judge.step()):
                    self._parked = True
                    break
                if (steps := steps + 1) % _STEPS_AT_ONCE == 0:
                    yield from job(lambda: None)
                if self._desk.in_demand:
                    out.wake()
                    break
            if self._gap_open and judge.queue and not self._mirror.waiting:
                self._gap_open = False
                left = judge.queue.head.arrived + LONGEST_WINDOW - self._network.clock()
                out.start_timer(Timer.WINDOW, left if 0 < left < QUIET_GAP else QUIET_GAP)
        except Exception as error:
            # The model may no longer match what was sent. The switch connects again, and is read again.
            self._network.journal.failure("verifying a change", error)
            self.close()
            self._mirror.dismiss("an internal error")
        finally:
            self._turn = False
            if not out.in_event:
                out.wake()

    # The time budget

    def review_budget(self) -> None:
        """For the timer. Only time in which nothing got on here, for want of the model, counts."""
        network, judge, switch = self._network, self._judge, self._mirror.switch
        self._timed_budget = 0.0
        if not self.backlog or self._desk.idle or not switch or judge.objects:
            return
        if self._parked and not self._mirror.waiting:
            return
        since = max(self._delivery.progress, self._desk.busy_since, switch.follower.last_awaited)
        left = network.settings.budget - (network.clock() - since)
        if left >= 0.001:
            self._timed_budget = network.settings.budget
            self._out.start_timer(Timer.BUDGET, left)
            return
        over = f"checks have kept {switch.name} waiting for over {network.settings.budget:g} s"
        if network.settings.forward_late and judge.late_size < MOST_LATE:
            self._overtake()
            network.journal.note(f"{over}, so its changes go out and are verified afterwards")
        elif self._overran != self._delivery.progress:
            self._overran = self._delivery.progress
            network.overruns += 1
            network.journal.note(f"{over}, and its changes go on waiting")

    def _is_stuck(self) -> bool:
        """Whether a second budget has passed since changes went out, and still none has been verified."""
        (oldest, since), settings = self._oldest_late, self._network.settings
        stuck = self._judge.late[0] is oldest and self._network.clock() - since >= settings.budget
        return stuck and settings.forward_late and self._judge.late_size < MOST_LATE

    def _overtake(self) -> None:
        network, judge, switch = self._network, self._judge, self._mirror.switch
        assert switch
        network.overruns += judge.overtake()
        while self._unread and judge.late_size < MOST_LATE and self._advance(free=False, late=True):
            network.overruns += judge.overtake()
        if judge.late and judge.late[0] is not self._oldest_late[0]:
            self._oldest_late = judge.late[0], network.clock()
        switch.follower.doubt_changes()  # they may be verified in another order than they were sent
        switch.follower.check_soon()

    # Taking frames in

    def _advance(self, *, free: bool, late: bool = False) -> bool:
        """Takes unread frames up to the first that has to stay there. `free` says that the model is.

        With `late`, changes are queued although they can't be judged now. Returns whether it took any.
        """
        judge, mirror, buffer = self._judge, self._mirror, self._unread
        free = free and not (judge.late or mirror.waiting)
        offset, start = 0, self._network.clock()
        while offset < len(buffer):
            first = not (judge.queue or self._delivery.decided)
            if first:
                offset = self._pass_run(offset, free)
            elif judge.queue.full or not (late or (free and judge.wants_more)):
                break
            frame = frames.frame_at(buffer, offset)
            if frame is None or not self._take(frame, first, free, late):
                break
            offset += len(frame)
        del buffer[:offset]
        if judge.hold and offset:
            judge.hold.excuse(self._network.clock() - start)
        return offset > 0

    def _judges(self) -> bool:
        switch = self._mirror.switch
        return switch is not None and switch.id is not None and not self._mirror.roles.rejected

    def _pass_run(self, offset: int, free: bool) -> int:
        """The loop in C, which commits each change that wakes no invariant."""
        if free and self._judges():
            end = self._decoder.relay(self._engine, self._unread, offset, self.watched_types)
        else:
            end = skip_frames(self._unread, offset, self._guarded_types)
        if end > offset:
            self._pass(bytes(memoryview(self._unread)[offset:end]))
        return end

    def _pass(self, data: bytes) -> None:
        self._delivery.forward(data)
        if records := self._decoder.take():
            self._network.passed(self._mirror, records)
        self._delivery.progress = self._network.clock()

    def _send_echoes(self, offset: int) -> None:
        while frame := frames.frame_at(
            self._unread, offset := skip_frames(self._unread, offset, self._echo_types)
        ):
            self._out.send(Side.SWITCH, frame)
            del self._unread[offset : offset + len(frame)]

    def _take(self, frame: bytes, first: bool, free: bool, late: bool) -> bool:
        """Handles a frame that the loop in C didn't. False: it has to wait."""
        mirror, settings = self._mirror, self._network.settings
        kind, effect = frames.type_of(frame), frames.effect_of(frame)
        if kind in _ECHOES:
            self._out.send(Side.SWITCH, frame)
            return True
        if effect is not Effect.NONE and not (free or late):
            return False
        if kind in _REQUESTS and not mirror.share_xid(frames.xid_of(frame)):
            return False
        if effect is Effect.NONE and kind in _WATCHED:
            if mirror.waiting and not (mirror.switch and mirror.switch.id is not None) and is_addition(frame):
                return False
            mirror.roles.sent(frame)
            if error := mirror.bundles.stage(
                frame, settings.limits.bundle_bytes, strict=not settings.observe
            ):
                self._network.journal.warning("limit", "a bundle is refused, as it passes a limit on bundles")
                self._out.send(Side.CONTROLLER, error)
                return True
        # The loop in C stops at an extension without trying it.
        untried = first and free and effect is Effect.CHANGE and kind is Type.EXPERIMENTER and self._judges()
        if first and (effect is Effect.NONE or (untried and self._decoder.relay(self._engine, frame, 0, 0))):
            self._pass(frame)
        else:
            self._judge.queue.append(self._decode(frame, effect, first, free))
            self._gap_open = True
        return True

    def _decode(self, frame: bytes, effect: Effect, first: bool, free: bool) -> Message:
        network, mirror, now = self._network, self._mirror, self._network.clock()
        role = Role.BARRIER if frames.type_of(frame) is Type.BARRIER_REQUEST else Role.JUDGED
        # It belongs to the window that was open when it came, however long the model was busy since.
        arrived = now if first else max(self._unread_since, self._judge.queue.tail.arrived)
        deadline = now + network.settings.hold_timeout
        message = Message(frame, role, b"", arrived, network.revision, deadline, self._readings)
        if effect is Effect.COMMIT:
            message.role, message.bundle = Role.COMMIT, mirror.bundles.commit(frame)
        elif effect is Effect.METER_DELETE:
            message.role, message.cause = (
                Role.METER_DELETE,
                "a meter was deleted, and its tables are being read",
            )
        elif effect is Effect.CHANGE:
            try:
                message.records, message.loud = mirror.decode(frame), first and free
            except Undecodable as error:
                message.role, message.cause = (
                    Role.UNDECODABLE,
                    f"it was sent a change that can't be decoded: {error}",
                )
            if message.records and free and deletes_everything(network.verifier, message.records):
                message.role = Role.WIPE
        if effect is not Effect.NONE and (mirror.roles.rejected or not mirror.switch):
            if message.bundle:
                mirror.bundles.finish(message.bundle)
            message.role, message.records, message.cause, message.bundle = Role.UNJUDGED, b"", "", None
        return message
