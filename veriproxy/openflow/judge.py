"""Decides on the messages that the loop in C can't pass: each is sent, refused or kept waiting."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from time import perf_counter_ns

from veriproxy.model import records
from veriproxy.openflow.commands import Outbox, Timer
from veriproxy.openflow.delivery import Delivery
from veriproxy.openflow.desk import Steps, job
from veriproxy.openflow.expiry import expiring_reasons
from veriproxy.openflow.follower import PATIENCE
from veriproxy.openflow.frames import Type
from veriproxy.openflow.hold import Hold, Refuse, Release, Wait, may_be_held
from veriproxy.openflow.mirror import Mirror
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Judgement, Origin
from veriproxy.openflow.queue import Message, Queue, Role, records_of
from veriproxy.openflow.window import SearchTooLong, find_refusals
from veriproxy.openflow.wipes import deletes_everything
from veriproxy.verify.verdict import Verdict

_SHORTEST_WAIT = 0.001  # seconds
_SMALLEST_RECORD = 48  # bytes


class _Overtaken(Exception):
    """The messages in hand have run over the budget, and have gone to the switch."""


class Judge:
    """Its steps run in turns at the model. While one is suspended, only `overtake` touches the queue."""

    def __init__(
        self, network: Network, mirror: Mirror, delivery: Delivery, out: Outbox, controller: str | None
    ) -> None:
        self._network = network
        self._mirror = mirror
        self._delivery = delivery
        self._out = out
        self._controller = controller
        self.queue = Queue(network.settings.limits.held)
        self.late: deque[Message] = deque()  # sent, and not yet verified
        self.late_size = 0
        self.hold: Hold | None = None  # of the head of the queue
        self._deleting = False  # or the head is a delete that would be blocked alone
        self._awaited: Sequence[str] = ()  # or it waits for these switches to be read
        self._staging: float | None = None  # or it is a commit, which waits for errors until then
        self._staged: Message | None = None
        self._overtaken = False
        self._closed = False

    @property
    def wants_more(self) -> bool:
        """Whether the head of the queue is to be judged with the messages that follow it."""
        return bool(self.hold) or (self._deleting and self.queue.tail.role is Role.JUDGED)

    @property
    def objects(self) -> bool:
        """Whether the head of the queue has been found to violate a policy. It then never goes out late."""
        return bool(self.hold or self._awaited)

    def close(self) -> None:
        self._closed = True
        self._set_hold(None)
        if self.late and self._mirror.switch:
            self._mirror.switch.unverified -= len(self.late)
            self.late.clear()

    def overtake(self) -> int:
        """Sends all that is in the queue, to be verified afterwards. Returns how many changes those are."""
        assert self._mirror.switch
        self._delivery.flush()
        self._overtaken, self._deleting, self._staging = True, False, None
        before = len(self.late)
        while self.queue:
            message = self.queue.pop()
            if message.role is Role.COMMIT:
                self._unwrap(message)
                if self._is_cut_short(message):
                    self._delivery.refuse_for_room(message)
                    continue
            self._delivery.send(message)
            if message.records:
                self.late.append(message)
                self.late_size += len(message.frame) + len(message.records)
                self._mirror.switch.unverified += 1
        return len(self.late) - before

    def step(self) -> Steps[bool]:
        """Deals with the first message, or the first window. False: nothing more can be done for now."""
        self._overtaken = False
        try:
            return (yield from self._step())
        except _Overtaken:
            return True

    def _step(self) -> Steps[bool]:
        if self._closed:
            return False
        if self.late:
            yield from self._verify_late()
            return True
        if not self.queue or self._mirror.waiting or self._awaits_readings():
            return False
        head = self.queue.head
        if self.hold:
            return (yield from self._follow(self.hold))
        if self._deleting:
            if not self.queue.window_is_complete(self._network.clock()):
                return False
            yield from self._judge_window()
        elif head.role is Role.COMMIT:
            return (yield from self._stage(head))
        elif head.role is Role.JUDGED:
            yield from self._judge_head(head)
        else:
            yield from self._conclude([head], (yield from self._apply([head], force=True)), force=True)
        return True

    def _verify_late(self) -> Steps[None]:
        message, switch = self.late[0], self._mirror.switch
        assert switch
        if not message.verified:
            verdict = yield from self._apply([message], force=True, late=True)
            yield from self._network.publish(self._judgement([message], verdict, force=True))
        self._network.changed()
        if self.late:
            self.late.popleft()
            self.late_size -= len(message.frame) + len(message.records)
            switch.unverified -= 1
        if not self.late:
            switch.follower.review()

    def _judge_head(self, head: Message) -> Steps[None]:
        if head.suspicion:
            self._set_hold(head.suspicion)
        elif (yield from self._overflows(head)):
            self._pass_the_limit(self.queue.pop())
        elif (verdict := (yield from self._apply([head]))).blocked and self._asks_switches([verdict]):
            pass
        elif verdict.held:
            self._set_hold(verdict)
        elif verdict.blocked and head.deletes:
            self._deleting = True
        else:
            yield from self._conclude([head], verdict)

    def _judge_window(self) -> Steps[None]:
        window = list(self.queue.window())
        verdict = yield from self._apply(window)
        if verdict.blocked and self._asks_switches([verdict]):
            return
        if may_be_held(verdict):
            self._deleting = False
            self._set_hold(verdict)
            return
        refusals: dict[Message, Verdict] = {}
        if verdict.blocked:
            verifier = self._network.verifier
            try:
                found = yield from job(lambda: find_refusals(verifier, window, self._controller))
            except SearchTooLong:
                self._check()
            else:
                self._check()
                if self._asks_switches(found.values()):
                    return
                refusals = {window[index]: each for index, each in found.items()}
                # In the order in which the model met them, so that a recording shows the same.
                yield from self._publish_refusals(refusals)
                self._check()
                verdict = yield from self._apply([one for one in window if one not in refusals])
        self._deleting = False
        yield from self._conclude_all(window, verdict, refusals)

    # Holds

    def _set_hold(self, reason: Verdict | None) -> None:
        self._network.held -= self.hold is not None
        self.hold = (
            Hold(self._network, self.queue, self._controller, reason) if reason and not self._closed else None
        )
        self._network.held += self.hold is not None
        self._watch()

    def _watch(self) -> None:
        self._network.watch(self._out.wake, self.objects and not self._closed)

    def _follow(self, hold: Hold) -> Steps[bool]:
        step, head = (yield from hold.step()), self.queue.head
        match step:
            case Wait():
                self._out.start_timer(Timer.HOLD, max(step.until - self._network.clock(), _SHORTEST_WAIT))
                return False
            case Release():
                self._set_hold(None)
                first = list(islice(self.queue, step.count))
                verdict = (yield from self._apply(first)) if step.together else Verdict(blocked=True)
                if hold.waited and not verdict.blocked:
                    waited = 1000 * (self._network.clock() - head.arrived)
                    change = next(self._network.verifier._network.unpack(head.records))
                    self._network.journal.note(
                        f"held for {waited:.0f} ms, then passed on {change.switch}: {change}"
                    )
                yield from self._conclude_all(first, verdict, {})
            case Refuse():
                if self._asks_switches(step.verdicts.values()):
                    return True
                self._set_hold(None)
                if step.note:
                    self._network.journal.note(step.note)
                self.queue.remove(step.verdicts)
                self._delivery.decided += step.verdicts.items()
                yield from self._publish_refusals(step.verdicts)
                self._delivery.flush()
        return True

    # What has to be known first

    def _asks_switches(self, refusals: Iterable[Verdict]) -> bool:
        """Has the switches read again whose rules with a timeout are the reason for a refusal."""
        head, switches = self.queue.head, self._network.switches
        names = expiring_reasons(self._network.verifier, refusals, head.records)
        self._awaited = [
            name
            for name in sorted(names - head.asked)
            if name in switches
            and switches[name].mains
            and switches[name].follower.last_number <= head.readings
        ]
        head.asked |= names
        for name in self._awaited:
            switches[name].follower.confirm(head.readings)
        self._watch()
        return bool(self._awaited)

    def _awaits_readings(self) -> bool:
        if self._awaited:
            switches = self._network.switches
            self._awaited = [
                name for name in self._awaited if name in switches and switches[name].follower.paused
            ]
            self._watch()
        return bool(self._awaited)

    def _stage(self, commit: Message) -> Steps[bool]:
        """A message that the switch rejects is not in the bundle, so a barrier brings in the errors first."""
        assert commit.bundle
        now = self._network.clock()
        if self._staging is None and commit.bundle.parts:
            self._staging = now + PATIENCE
            self._mirror.requests.ask(Type.BARRIER_REQUEST, lambda _: setattr(self, "_staged", commit))
            self._out.start_timer(Timer.BUNDLE, PATIENCE)
        if self._staging is not None and self._staged is not commit and now < self._staging:
            return False
        self._staging = self._staged = None
        self._unwrap(commit)
        commit.arrived, commit.deadline = now, now + self._network.settings.hold_timeout
        if self._is_cut_short(commit):
            self._delivery.refuse_for_room(self.queue.pop())
            return True
        verifier, each = self._network.verifier, records.split(commit.records)
        wipes = yield from job(lambda: all(deletes_everything(verifier, record) for record in each))
        self._check()
        commit.role, commit.last = Role.WIPE if wipes else Role.JUDGED, True
        return True

    def _unwrap(self, commit: Message) -> None:
        assert commit.bundle
        self._mirror.bundles.finish(commit.bundle)
        commit.records, commit.cause = commit.bundle.records, commit.bundle.cause

    def _is_cut_short(self, commit: Message) -> bool:
        """Whether the switch has been given only the bundle's first messages."""
        assert commit.bundle
        return commit.bundle.overflowed and not self._network.settings.observe

    def _overflows(self, message: Message) -> Steps[bool]:
        engine, limit = self._network.verifier._engine, self._network.settings.limits.rules
        before = engine.rule_count
        if not message.records or before + len(message.records) // _SMALLEST_RECORD <= limit:
            return False

        def count() -> int:
            with self._network.verifier._tentatively(message.records):
                return engine.rule_count

        after = yield from job(count)
        self._check()
        return after > max(before, limit)

    def _pass_the_limit(self, message: Message) -> None:
        settings = self._network.settings
        cause = f"the model has reached its limit of {settings.limits.rules:,} rules"
        if settings.observe:
            self._delivery.send(replace(message, records=b"", cause=cause))
        else:
            self._network.journal.warning("limit", f"{cause}, so more are refused; raise `limits.rules`")
            self._delivery.refuse_for_room(message)

    # Verdicts

    def _check(self) -> None:
        """After any job, since the budget may have run out during it."""
        if self._overtaken:
            raise _Overtaken

    def _apply(
        self, together: Sequence[Message], *, force: bool = False, late: bool = False
    ) -> Steps[Verdict]:
        packed, network = records_of(together), self._network
        if not packed:
            return Verdict()
        start, loud = perf_counter_ns(), together[0].loud
        verdict = yield from network.apply(packed, force=force, controller=self._controller, loud=loud)
        network.verifier._engine.add_latency(perf_counter_ns() - start)
        for message in together:
            message.verified = not verdict.blocked
        if self._overtaken and not late:
            if not verdict.blocked:
                yield from network.publish(self._judgement(together, verdict, force=True))
            raise _Overtaken
        return verdict

    def _judgement(self, together: Sequence[Message], verdict: Verdict, *, force: bool = False) -> Judgement:
        assert self._mirror.switch
        origin, packed = Origin.FORCED if force else Origin.CONTROLLER, records_of(together)
        count = sum(len(one.bundle.parts) if one.bundle else bool(one.records) for one in together)
        whole = (verdict.blocked and together[0].tried_with) or packed
        refused = packed if verdict.blocked else b""
        return Judgement(origin, self._mirror.switch.name, whole, verdict, self._controller, count, refused)

    def _publish_refusals(self, refusals: Mapping[Message, Verdict]) -> Steps[None]:
        for message, verdict in refusals.items():
            yield from self._network.publish(self._judgement([message], verdict))

    def _conclude_all(
        self, first: Sequence[Message], verdict: Verdict, refusals: Mapping[Message, Verdict]
    ) -> Steps[None]:
        """Ends the wait of the first messages. If the verdict on them is a block, each is judged alone."""
        if not verdict.blocked:
            yield from self._conclude(first, verdict, refusals)
            return
        for message in first:
            message.tried_with = b""
            yield from self._conclude([message], (yield from self._apply([message])))

    def _conclude(
        self,
        first: Sequence[Message],
        verdict: Verdict,
        refusals: Mapping[Message, Verdict] | None = None,
        *,
        force: bool = False,
    ) -> Steps[None]:
        """The report comes first, so that by the time a peer sees a refusal, its event is written."""
        refusals = refusals or {}
        self._delivery.decided += [(self.queue.pop(), refusals.get(one, verdict)) for one in first]
        if judged := [one for one in first if one.records and one not in refusals]:
            yield from self._network.publish(self._judgement(judged, verdict, force=force))
        self._delivery.flush()
        self._check()
