"""Decides when a held change may go to its switch, and when it is refused after all."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.desk import Steps, job
from veriproxy.openflow.network import Network
from veriproxy.openflow.queue import QUIET_GAP, Message, Queue, records_of
from veriproxy.openflow.window import SearchTooLong, blame, find_refusals
from veriproxy.verify.policy import Response
from veriproxy.verify.verdict import Verdict

_FEW = 16  # changes, which are cheap enough to try at each piece of news
_SHORT_SEARCH = 5_000  # changes tried, in a window where judging each alone can't strand a delete


@dataclass(frozen=True, slots=True)
class Wait:
    """Ask again at this time, or when the network or the queue has news."""

    until: float


@dataclass(frozen=True, slots=True)
class Release:
    """Judge the first messages of the queue for good: as one, or else each alone."""

    count: int
    together: bool = True


@dataclass(frozen=True, slots=True)
class Refuse:
    """Take these out of the queue."""

    verdicts: Mapping[Message, Verdict]
    note: str = ""


Step = Wait | Release | Refuse


@dataclass(frozen=True, slots=True)
class _Round:
    """The head of the queue passes on the model, and the switches are asked to confirm that model."""

    unit: int  # how many messages have to go together
    safe: int  # how many pass in all
    awaited: Mapping[Attachment, int]  # the revision that each has to confirm
    deadline: float


def may_be_held(verdict: Verdict) -> bool:
    """Whether a policy that holds is among those that stop a window."""
    return verdict.blocked and any(finding.action is Response.HOLD for finding in verdict.violations)


class Hold:
    """The wait of the message at the head of one connection's queue. It never changes the model.

    So no other change can pass on the strength of one that hasn't been sent, and a hold that is dropped
    leaves nothing to undo. It is over with the first step that isn't a `Wait`.
    """

    def __init__(self, network: Network, queue: Queue, controller: str | None, reason: Verdict) -> None:
        self._network = network
        self._queue = queue
        self._head = queue.head
        self._controller = controller
        self._reason = reason  # the latest verdict against the head
        self._doubted = set(network.doubted)  # at the time of that verdict
        self._round: _Round | None = None
        self._judged = 0  # the last revision on which the round's messages passed
        self._tried: tuple[int, int, bool] | None = None  # the state in which the last try failed
        self.waited = False
        self._rested = 0.0  # a try that took long isn't repeated at once
        self._next_full_try = network.clock() + QUIET_GAP
        self._partial = False  # the last try left the end of the window out

    def step(self) -> Steps[Step]:
        start = self._network.clock()
        step = yield from self._step()
        self.excuse(self._network.clock() - start)
        self.waited |= isinstance(step, Wait)
        return step

    def excuse(self, seconds: float) -> None:
        """The proxy was busy with this hold, and the repair may have lain in a socket. That time is free."""
        self._head.deadline += seconds

    def _step(self) -> Steps[Step]:
        now = self._network.clock()
        if self._round and (yield from self._still_passes(self._round)):
            return self._confirm(self._round, now)
        self._round = None
        expired = now >= self._head.deadline
        if blind := self._blind():
            return self._give_up(f"{blind} has become uncertain") if expired else Wait(self._head.deadline)
        if not expired and now < self._rested:
            return Wait(min(self._rested, self._head.deadline))
        full = expired or now >= self._next_full_try
        if expired or (full and self._partial) or not self._tried or self._tried != self._state(now):
            if step := (yield from self._try(now, expired, full)):
                return step
            end = self._network.clock()
            self._rested = end + (end - now)
            if full:
                self._next_full_try = end + max(QUIET_GAP, 4 * (end - now))
        return Wait(min(self._head.deadline, self._next_full_try) if self._partial else self._head.deadline)

    def _state(self, now: float) -> tuple[int, int, bool]:
        return self._network.revision, len(self._queue), self._queue.window_is_complete(now)

    def _blind(self) -> str:
        """The switches on the violation's path that have become uncertain. That hides it, unrepaired."""
        path = {hop.switch for finding in self._reason.violations for hop in finding.path}
        return ", ".join(sorted(path & self._network.doubted - self._doubted))

    def _try(self, now: float, expired: bool, full: bool) -> Steps[Step | None]:
        verdict, self._partial = Verdict(), False
        for changes, prefix in self._prefixes():
            if changes > _FEW and not (full or self._head.cleared):
                self._partial = True
                break
            verdict = yield from self._what_if(prefix)
            if not verdict.blocked:
                if self._head.cleared and prefix[-1].cleared:
                    return Release(len(prefix))
                return (yield from self._begin_round(len(prefix), now))
            if len(prefix) == 1:
                if not verdict.held and not self._head.deletes:
                    return Refuse({self._head: verdict})
                self._reason, self._doubted = verdict, set(self._network.doubted)
        self._head.cleared = False
        self._tried = self._state(now)
        if expired or (not (self._partial or may_be_held(verdict)) and self._queue.window_is_complete(now)):
            return (yield from self._refuse_culprits(now))
        return None

    def _prefixes(self) -> Iterator[tuple[int, list[Message]]]:
        """The window's first 1, 2, 4, ... changes, then all. Its end may wait for what waits for these."""
        prefix, changes, tried = [], 0, 0
        for message in self._queue.window():
            prefix.append(message)
            changes += bool(message.records)
            if changes >= max(2 * tried, 1):
                tried = changes
                yield changes, prefix
        if changes > tried:
            yield changes, prefix

    def _begin_round(self, unit: int, now: float) -> Steps[Step]:
        # The messages behind may be waiting for other changes, which this round's barriers don't cover.
        waiting = list(self._queue)
        safe, unsafe = unit, len(waiting)
        if safe < unsafe and (verdict := (yield from self._what_if(waiting))).blocked:
            while unsafe - safe > 1:
                middle = (safe + unsafe) // 2
                if (found := (yield from self._what_if(waiting[:middle]))).blocked:
                    unsafe, verdict = middle, found
                else:
                    safe = middle
            waiting[safe].suspicion = verdict
        else:
            safe = len(waiting)
        awaited = self._network.request_confirmation(self._head.revision)
        self._round = _Round(
            unit, safe, awaited, max(self._head.deadline, now + self._network.settings.hold_timeout)
        )
        self._judged = self._network.revision
        return self._confirm(self._round, now)

    def _still_passes(self, current: _Round) -> Steps[bool]:
        if self._judged == self._network.revision:
            return True
        self._judged = self._network.revision
        return not (
            self._blind() or (yield from self._what_if(list(islice(self._queue, current.unit)))).blocked
        )

    def _confirm(self, current: _Round, now: float) -> Step:
        silent = {each: revision for each, revision in current.awaited.items() if each.confirmed < revision}
        if silent and now < current.deadline:
            return Wait(current.deadline)
        # A switch that has had no change since the head arrived isn't what has made it safe.
        needed = sorted({each.switch for each, revision in silent.items() if revision > self._head.revision})
        if needed and self._reason.blocked:
            return self._give_up(f"{', '.join(needed)} didn't confirm the changes that would make it safe")
        for message in islice(self._queue, current.safe):
            message.cleared = True
        # A long update that is getting on isn't cut off: the next that has to wait gets the whole time-out.
        for message in islice(self._queue, current.safe, current.safe + 1):
            if message.suspicion:
                message.deadline = now + self._network.settings.hold_timeout
        return Release(current.unit)

    def _give_up(self, why: str) -> Step:
        verifier = self._network.verifier
        switch = next(verifier._network.unpack(self._head.records)).switch
        refusal = blame(verifier, self._reason, self._head)
        return Refuse({self._head: refusal}, f"a change held for {switch} is refused: {why}")

    def _refuse_culprits(self, now: float) -> Steps[Step]:
        window = list(self._queue.window())
        budget = None if any(one.deletes for one in window) else _SHORT_SEARCH
        try:
            found = yield from job(
                lambda: find_refusals(self._network.verifier, window, self._controller, budget)
            )
        except SearchTooLong:
            found = {}
        # One search settles many messages, or a stream of bad ones would cost a search each.
        soon = now + self._network.settings.hold_timeout / 2
        if not found:
            return Release(max(1, sum(one.deadline <= soon for one in window)), together=False)
        culprits = {window[index]: verdict for index, verdict in found.items()}
        due = {one: verdict for one, verdict in culprits.items() if not verdict.held or one.deadline <= soon}
        if not due:
            self._head.deadline = min(one.deadline for one in culprits)
            return Wait(self._head.deadline)
        # What is left may pass only thanks to changes that haven't been confirmed.
        if following := next((one for one in self._queue if one.records and one not in due), None):
            following.suspicion = following.suspicion or Verdict()
        return Refuse(due)

    def _what_if(self, messages: Sequence[Message]) -> Steps[Verdict]:
        verifier, records = self._network.verifier, records_of(messages)
        return job(lambda: verifier._transact(records, (), False, False, self._controller))
