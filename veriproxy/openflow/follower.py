"""Keeps the model of one switch equal to the switch: when its tables are read, and what waits meanwhile.

A reading begins with a barrier on every connection that has changes in flight, so it shows all that was sent
before it. Where the model is known to be in doubt, later changes wait for it. Otherwise they go on, and the
rules that they touch are left out of the comparison.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from veriproxy._native import timeouts
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.commands import Timer
from veriproxy.openflow.desk import Steps, job
from veriproxy.openflow.frames import Version
from veriproxy.openflow.observer import Difference, Origin
from veriproxy.openflow.reading import Part
from veriproxy.openflow.snapshot import Since, Snapshot

if TYPE_CHECKING:
    from veriproxy.openflow.mirror import Mirror
    from veriproxy.openflow.switch import Switch

# In seconds:
PATIENCE = 5.0  # without an answer, after which changes stop waiting for a reading
LONG_PATIENCE = 60.0  # the same, before a reading that nothing waits for makes the switch uncertain
FLUSH_WAIT = 1.0  # for the barriers on the switch's other connections
CONFIRM_DELAY = 1.0  # between readings that nothing waits for; a switch also gets this long to expire a rule
_REST = 10  # times as long as a reading took, if that is more
_SLOT, _SLOT_PER_RULE = 0.005, 0.00002  # that a reading at the interval keeps those of other switches away
_LONGEST_LOG = 32 << 20  # bytes of changes that may cross one reading
_NEVER = math.inf


@dataclass(eq=False, slots=True)
class _Round:
    """One reading, from its first barrier until the model has taken it in."""

    reader: Mirror
    number: int
    started: float
    awaited: bool  # changes wait for it
    sent: Mapping[Attachment, int]  # the revision that it covers, on each connection
    since: Since = field(default_factory=Since)
    unsettled: bool = False  # it may show that changes before it have not taken effect
    replies: Mapping[Part, Sequence[bytes]] = field(default_factory=dict)
    asked: bool = False
    listed: bool = False  # the switch has answered
    spoiled: bool = False  # something has happened since that the model can't follow


class Follower:
    """While `paused` is true, no change may be judged or sent."""

    def __init__(self, switch: Switch) -> None:
        self._switch = switch
        self._network = switch.network
        self.paused = False
        self.last_number = 0  # of the last reading that was taken in
        self._round: _Round | None = None
        self._wanted = False  # a reading for which changes wait, as soon as there can be one
        self._unsettled = False
        self._patience = PATIENCE
        self._heard = 0.0  # when the wait for a reading began, or last got on
        self._answered = -_NEVER  # when it last finished a reading for which changes waited
        self._rested = -_NEVER  # when the switch may be read again without need
        self._soon = _NEVER  # when there is a reason to read it
        self._expiries: list[int] = []  # a heap of the seconds by which a rule may have timed out
        self._expiring: set[int] = set()
        self._last = 0.0  # when it was last read
        self._slot: float | None = None  # its place among the readings of all switches at the interval
        self._rules = 0
        self._version: Version | None = None  # that the table misses were last set for
        self._alarm = _NEVER  # when the timer runs out

    @property
    def last_awaited(self) -> float:
        """The latest time at which changes were waiting for the switch itself, and not for the model."""
        asking = self.paused and self._round and not self._round.listed
        return self._network.clock() if asking else self._answered

    # Causes

    def read(self, *, anew: bool = False) -> None:
        """The model may be wrong. Unless `anew`, a reading that has begun after the last change will do."""
        if not self._switch.mains:  # it is read when it connects
            return
        now = self._round
        if anew or not (now and now.awaited and not (now.listed or now.spoiled or now.since.size)):
            self._wanted = True
        if not self.paused and not (now and now.reader.overdue):
            self.paused, self._heard = True, self._network.clock()
        self.review()

    def doubt_changes(self) -> None:
        """Some of the latest changes may not have taken effect."""
        self._unsettled = True
        if self._round:
            self._round.unsettled = True

    def confirm(self, after: int) -> None:
        """Has changes wait for a reading whose number is above `after`."""
        if self._round and self._round.awaited and self._round.number > after:
            return
        self.read(anew=True)

    def check_soon(self) -> None:
        """The model is probably right, so no change waits."""
        if (time := self._network.clock() + CONFIRM_DELAY) < self._soon:
            self._soon = time
            self.review()

    def lose_track(self, cause: str, *, quietly: bool = False) -> None:
        """Something is happening in the switch that the model can't follow."""
        if self._round:
            self._round.spoiled = True
        self._switch.mistrust(cause, quietly=quietly)
        self.check_soon()

    def changed(self, records: bytes) -> None:
        """These changes are on their way to the switch."""
        if current := self._round:
            current.since.size += len(records)
            if current.since.size <= _LONGEST_LOG:
                current.since.changes.append(records)
            else:
                current.spoiled = True
        if found := timeouts(records):
            now = math.ceil(self._network.clock() + CONFIRM_DELAY)
            if new := {now + seconds for seconds in found} - self._expiring:
                self._expiring |= new
                for second in new:
                    heapq.heappush(self._expiries, second)
                self.review()

    def reported(self, through: Mirror, part: Part, records: bytes) -> None:
        """The switch has told of a port or a removed rule. That may be newer than the reading's `part`."""
        current = self._round
        if current and (current.listed or through is not current.reader or through.has_listed(part)):
            current.since.reports.append(records)

    def lose(self, mirror: Mirror, attachment: Attachment) -> None:
        """A connection has ended. What was on its way there may or may not have arrived."""
        self._alarm = _NEVER  # the timer may have been that connection's
        if self._round and (self._round.reader is mirror or not self._switch.mains):
            self._round.replies = {}  # its turn may be long in coming
        if not self._switch.mains:
            self._round, self._wanted, self._patience = None, False, PATIENCE
            self._resume()
            return
        if self._round and self._round.reader is mirror:
            self._wanted |= self._round.awaited
            self._unsettled |= self._round.unsettled
            self._round = None
        if attachment.sent > attachment.confirmed:
            self.doubt_changes()
            self.read(anew=True)
        self.check_soon()  # a table miss may follow another version now
        self.review()

    def reschedule(self) -> None:
        self._slot = None
        self.review()

    # The course of a reading

    def expire(self) -> None:
        self._alarm = _NEVER
        self.review()

    def review(self) -> None:
        """Does what is due, and sets the timer for what is next."""
        switch, now = self._switch, self._network.clock()
        if switch.id is None or not (mains := switch.mains):
            return
        if not self._round and not switch.unverified and (self._wanted or now >= self._due(now)):
            self._begin(now)
        if current := self._round:
            time = self._attend(current, now)
        else:
            time = _NEVER if switch.unverified else self._due(now)
        if time < self._alarm:
            self._alarm = time
            mains[0].start_timer(Timer.FOLLOW, max(time - now, 0.001))

    def _due(self, now: float) -> float:
        interval = self._network.settings.tables
        regular = _NEVER if interval is None else self._last + interval
        if regular <= now and self._slot is None:
            self._slot = max(now, self._network.next_reading)
            self._network.next_reading = self._slot + _SLOT + _SLOT_PER_RULE * self._rules
        reason = min(self._soon, self._expiries[0] if self._expiries else _NEVER)
        return min(regular if self._slot is None else self._slot, max(reason, self._rested))

    def _begin(self, now: float) -> None:
        switch, network = self._switch, self._network
        network.readings += 1
        sent = {each: each.sent for each in (*switch.attachments, *switch.orphans)}
        self._round = _Round(self._reader(), network.readings, now, self._wanted, sent)
        self._round.unsettled, self._unsettled = self._unsettled, False
        self._wanted, self._soon, self._heard = False, _NEVER, now
        while self._expiries and self._expiries[0] <= now:
            self._expiring.remove(heapq.heappop(self._expiries))
        for mirror, each in switch.connections.items():
            if mirror is not self._round.reader and each.sent > each.flushed:
                each.wanted = each.sent
                each.wake()

    def _reader(self) -> Mirror:
        """A newer version shows more. A newcomer from another address or certificate is never asked."""
        connections, mains = self._switch.connections, self._switch.mains
        own = (one for one in mains if connections[one].peer.is_like(connections[mains[0]].peer))
        return max(own, key=lambda one: (not one.listing, connections[one].version))

    def _attend(self, current: _Round, now: float) -> float:
        """Returns when to look again."""
        if current.listed:
            return _NEVER
        if not current.asked and not current.reader.listing:
            others = (each for one, each in self._switch.connections.items() if one is not current.reader)
            if any(each.flushed < current.sent.get(each, 0) for each in others):
                if now < current.started + FLUSH_WAIT:
                    return current.started + FLUSH_WAIT
                current.sent = {}
                self.doubt_changes()
                self._soon = now + CONFIRM_DELAY
            current.asked = True
            current.reader.list_tables()
        patience = self._patience if self.paused else max(self._patience, LONG_PATIENCE)
        if now < self._heard + patience:
            return self._heard + patience
        current.reader.overdue = True
        self._switch.mistrust(f"it didn't list its tables within {patience:g} s")
        self._patience, self._heard = min(2 * self._patience, LONG_PATIENCE), now
        self._resume()
        if self._reader() is not current.reader:
            self._round, self._soon = None, now
            return now
        return now + LONG_PATIENCE

    def progress(self) -> None:
        """The switch has answered a part."""
        self._heard = self._network.clock()

    def listed(self, reader: Mirror, replies: Mapping[Part, Sequence[bytes]]) -> None:
        current = self._round
        if current and current.reader is reader and current.asked:
            self._answered, current.listed = self.last_awaited, True
            current.replies = replies
            self._network.desk.perform(self._take_in(current))
        else:
            self.review()

    def _take_in(self, current: _Round) -> Steps[None]:
        try:
            if current is self._round:
                yield from self._compare(current, current.replies)
        except Exception as error:
            self._network.journal.failure(f"reading {self._switch.name}", error)
            self._switch.mistrust("its tables could not be taken in")
        if current is self._round:
            now = self._network.clock()
            self._round, self._slot, self._last, self._patience = None, None, now, PATIENCE
            self._rested = now + max(CONFIRM_DELAY, min(_REST * (now - current.started), LONG_PATIENCE))
            if self._wanted:
                self.paused = True
            else:
                self._resume()
            self.review()

    def _compare(self, current: _Round, replies: Mapping[Part, Sequence[bytes]]) -> Steps[None]:
        switch, network = self._switch, self._network
        version = min(each.version for each in switch.attachments)
        news = version if version != self._version or Part.TABLES in replies else None
        snapshot = Snapshot(network.verifier, switch.name, replies, network.settings.limits.rules)
        since = current.since.copy()
        if current.spoiled or not (yield from job(lambda: snapshot.compare(news, since))):
            self._wanted = True
            self._unsettled |= current.unsettled
            return
        if current is not self._round:
            return
        explained = bool(switch.doubt or snapshot.doubt) or not self.last_number
        difference = Difference(switch.name, snapshot.missing, snapshot.foreign, explained, current.unsettled)
        if snapshot.missing or snapshot.foreign:
            yield from job(lambda: network.tell("differs", difference))
        else:
            network.tell("differs", difference)
        if not snapshot.differs and self.last_number:
            if snapshot.doubt != switch.doubt:
                switch.set_doubt(snapshot.doubt)
                network.doubts.mark(switch, snapshot.doubt)
        else:
            switch.set_doubt(snapshot.doubt)
            network.verifier._note_doubts([snapshot.knowledge])
            yield from network.take_in(Origin.READING, switch.name, snapshot.records, snapshot.doubt)
        self._rules, self._version, self.last_number = snapshot.rule_count, version, current.number
        switch.port_names = snapshot.port_names
        if snapshot.timeouts:  # how long such a rule has left, only the switch knows
            self._soon = min(self._soon, network.clock() + max(min(snapshot.timeouts) / 4, CONFIRM_DELAY))
        for each, revision in current.sent.items():
            each.flushed, each.confirmed = max(each.flushed, revision), max(each.confirmed, revision)
            if each in switch.orphans and each.confirmed >= each.sent:
                switch.orphans.remove(each)
        network.wake_watchers()

    def _resume(self) -> None:
        if self.paused:
            self.paused = False
            for each in self._switch.attachments:
                each.wake()
            self._network.wake_watchers()
