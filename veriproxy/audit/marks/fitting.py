"""What one switch has been fitted with, and the steps that put it in and take it out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from enum import Enum, auto
from typing import TYPE_CHECKING

from veriproxy._native import Decoder, Undecodable
from veriproxy.audit.marks import cards, tags, wire
from veriproxy.audit.marks.hearing import Hearing
from veriproxy.audit.marks.installation import Installation
from veriproxy.audit.marks.shares import Shares
from veriproxy.audit.marks.sweep import Sweep
from veriproxy.audit.marks.tap import Tap
from veriproxy.errors import InputError
from veriproxy.model import records
from veriproxy.model.change import Command
from veriproxy.openflow import frames
from veriproxy.openflow.attachment import ControllerRole
from veriproxy.openflow.frames import Type, Version
from veriproxy.openflow.mirror import Mirror
from veriproxy.openflow.switch import Switch

if TYPE_CHECKING:
    from veriproxy.audit.marks.instruments import Instruments

# In seconds:
PATIENCE = 10.0  # for any step
LINGER = 2.0  # for cards that the datapath's cache still sends
_IN_USE = 1.0  # after a card or a probe, for which barriers are sent
_LEAST_REST = 1.0  # between two sweeps
_REST = 10  # times as long as a sweep took, if that is more
_REFUSED = 30.0  # before a switch that has refused a listing is asked again
MOST_WAYS = 1024
_MOST_DOUBTED = 64
_SHARE = 0.02  # of the processor, for looking at doubted rules on all switches
_UNFIT = (Version.OF11, Version.OF12)


class Stage(Enum):
    BARE = auto()  # nothing is being added
    SURVEY = auto()  # the model is being searched for a clash
    MARKED = auto()


class Fitting:
    """It lasts while the switch is connected, and has or is to get anything of the proxy's."""

    def __init__(self, instruments: Instruments, switch: Switch) -> None:
        self._instruments = instruments
        self.network = instruments.network
        self.switch = switch
        self.taps: dict[Mirror, Tap] = {}
        self.writer: Tap | None = None  # which sends the proxy's messages, and whose cards count
        self.stage = Stage.BARE
        self.clash = ""  # with what the controller uses
        self.obstacle = ""  # that, or any other reason to leave the switch alone
        self.soiled = False  # it may have rules or tags of the proxy's
        self.sweep: Sweep | None = None
        self.unmarked: frozenset[int] = frozenset()  # the keys of the model's rules that may lack their tag
        self.intakes = 0  # readings that have added rules to the model; either thread counts them
        self.ways: dict[int, set[tags.Outputs]] = {}
        self.open_ways: frozenset[int] = frozenset()
        self.changed = 0.0  # when it last began or ceased to report some packets
        self.marked_since = 0.0
        self.shares = Shares(self.network.clock)
        self.own = Installation(lambda version: instruments.own_rules(version, self.open_ways))
        self.hearing = Hearing(
            instruments.trial_frame,
            lambda: self._warn("it sends no PacketIn on this connection, as its controller may have asked"),
        )
        self._rested = self._calm = 0.0
        self._swept_intakes, self._sweeping_intakes = -1, -1
        self._untidy = False  # some tags could be better
        self._doubted: set[bytes] = set()  # the matches of rules that may have lost theirs
        self._evicting = False  # the controller waits until the marks are gone
        self._stuck = False  # the last sweep got no answer

    @property
    def wanted(self) -> bool:
        return self._instruments.wanted and not self.obstacle

    @property
    def ready(self) -> bool:
        return self.stage is Stage.MARKED and self.hearing.heard and self._swept_intakes == self.intakes

    @property
    def holding(self) -> bool:
        return self._evicting or bool(self.sweep and self.sweep.holding)

    @property
    def removing(self) -> bool:
        return self.soiled and self.writer is not None and not self._stuck

    # Its connections

    def attach(self, *, fresh: bool) -> None:
        """Taps those that are new, and forgets those that have ended."""
        self._abandon_sweep()
        connections = self.switch.connections
        self.taps = {mirror: tap for mirror, tap in self.taps.items() if mirror in connections}
        for mirror, attachment in connections.items():
            if mirror not in self.taps:
                self.taps[mirror] = Tap(self, mirror, attachment, fresh=fresh)
        self.review()

    def _choose_writer(self) -> None:
        able = [
            tap
            for tap in self.taps.values()
            if tap.attachment.role is not ControllerRole.SLAVE
            and not tap.attachment.auxiliary
            and tap.version != Version.OF11
        ]
        best = max(able, key=lambda tap: (tap.version, tap is self.writer), default=None)
        if best is not self.writer:
            self._abandon_sweep()
            self.writer, self.own.renewal = best, 0.0
            self.hearing.doubt()

    def doubt_hearing(self, tap: Tap) -> None:
        if tap is self.writer:
            self.hearing.doubt()

    def release(self) -> None:
        for tap in list(self.taps.values()):
            tap.release()

    # Its course

    def review(self) -> None:
        """Does what is due."""
        now = self.network.clock()
        self._choose_writer()
        if self.sweep and now > self.sweep.progress + PATIENCE:
            self._abandon_sweep()
            self._evicting, self._stuck = False, True
        if self.wanted and (unfit := [tap.version for tap in self.taps.values() if tap.version in _UNFIT]):
            self.give_up(f"it has a connection with {unfit[0]}")
        elif not self.wanted and self.stage is not Stage.BARE:
            self._withdraw()
        if self.writer is None:
            self._evicting = False
        elif self.wanted:
            self._advance(self.writer, now)
        elif self.soiled and not self.sweep and now >= self._rested:
            self.own.remove(self.writer)
            self._begin_sweep(Sweep(self, self.writer, marking=False))
        if not self.holding:
            self.release()

    def finished(self) -> bool:
        """Whether the taps are of no more use."""
        if self.soiled or self.wanted or self.network.clock() < self._calm:
            return False
        for tap in self.taps.values():
            tap.restore()
        return all(tap.idle for tap in self.taps.values())

    def _advance(self, writer: Tap, now: float) -> None:
        self.hearing.try_if_due(writer, now)
        if self.stage is Stage.BARE and self.hearing.heard and self.switch.follower.last_number:
            self.stage = Stage.SURVEY
            self.network.desk.submit(self._survey, self._surveyed)
        if self.stage is not Stage.MARKED:
            return
        self.install()
        if now < self._instruments.last_use + _IN_USE:
            self.hearing.beat_if_due(writer, now)
        whole = self._swept_intakes != self.intakes or self._untidy
        due = whole or (self._doubted and now >= self._instruments.next_remark)
        if due and not self.sweep and now >= self._rested:
            some, self._doubted = () if whole else self._doubted, set()
            self._untidy, self._sweeping_intakes = False, self.intakes
            self._begin_sweep(Sweep(self, writer, marking=True, some=some))

    def _survey(self) -> str:
        """A job."""
        assert self.switch.id is not None
        engine = self.network.verifier._engine
        held = records.split(engine.rules(self.switch.id) + engine.groups(self.switch.id))
        return next(filter(None, map(tags.clash_of, held)), "")

    def _surveyed(self, clash: str) -> None:
        if self.stage is not Stage.SURVEY:
            return
        if clash:
            self._clashes(clash)
        else:
            self._abandon_sweep()
            if self.soiled and self.writer:  # an earlier run may have followed other traffic
                self.own.remove(self.writer)
            self.stage, self.soiled = Stage.MARKED, True
            self._swept_intakes, self._rested = -1, 0.0
        self.review()

    def install(self) -> None:
        """Makes the proxy's own rules what they should be."""
        now = self.network.clock()
        if self.writer and self.stage is Stage.MARKED and self.own.update(self.writer, now):
            self.changed = now

    def _withdraw(self) -> None:
        self._abandon_sweep()
        self.stage, self._rested = Stage.BARE, 0.0
        if self.own and self.writer:
            self.own.remove(self.writer)

    def give_up(self, why: str) -> None:
        if self.wanted:
            self._warn(why)
        self.obstacle = self.obstacle or why
        if self.stage is not Stage.BARE:
            self._withdraw()

    def cannot_list(self) -> None:
        self.give_up("it refuses to list its flows")
        self._abandon_sweep()
        self._evicting, self._stuck, self._rested = False, True, self.network.clock() + _REFUSED

    def _warn(self, why: str) -> None:
        self.network.journal.warning("audit", f"postcards and probes leave {self.switch.name} out: {why}")

    def _clashes(self, clash: str) -> None:
        self.clash = clash
        self.give_up(f"{clash}, which clashes with what they reserve")
        self._abandon_sweep()

    def hurry(self) -> None:
        """The configuration has changed, so nothing waits for its time."""
        self._rested = 0.0

    def remark(self, doubted: Iterable[bytes] | None) -> None:
        """For the records of some rules, or for all."""
        try:
            self._doubted.update(wire.fields_of(records.match_of(record)) for record in doubted or ())
        except InputError:
            doubted = None
        if doubted is None or len(self._doubted) > _MOST_DOUBTED or b"" in self._doubted:
            self._doubted = {b""}

    def _begin_sweep(self, sweep: Sweep) -> None:
        self.sweep = sweep
        sweep.start()

    def _abandon_sweep(self) -> None:
        if self.sweep:
            self.sweep, self._untidy = None, True
            for tap in self.taps.values():
                tap.muted = False

    def swept(self, sweep: Sweep) -> None:
        now, self.sweep, self._stuck = self.network.clock(), None, False
        if sweep.marking:
            if sweep.some:
                sweep.left |= self.unmarked
                self._instruments.next_remark = max(self._instruments.next_remark, now) + sweep.cost / _SHARE
            if self._swept_intakes != self._sweeping_intakes or self.unmarked - sweep.left:
                self.marked_since = now
            self.unmarked, self._swept_intakes = frozenset(sweep.left), self._sweeping_intakes
            self._untidy |= sweep.again
            self._rested = now + max(_LEAST_REST, _REST * (now - sweep.started))
            return
        self.soiled, self._calm = sweep.again, now + LINGER
        self._evicting &= sweep.again
        self.release()

    # What the controllers send

    def admits(self, record: bytes | None) -> bool:
        """False if a change clashes, and has to wait until the marks are gone."""
        if not record or self.clash:
            return True
        if tags.ties(record) and self._instruments.wanted:
            self._instruments.note_tie(self.switch.name)
        if not (clash := tags.clash_of(record)):
            return True
        self._clashes(clash)
        self._evicting, self._rested = self.soiled and self.writer is not None, 0.0
        return not self._evicting

    def tag_for(self, record: bytes, size: int) -> int:
        """The tag for a rule that takes `size` bytes, or 0."""
        if self.stage is not Stage.MARKED:
            return 0
        traits = tags.traits(records.actions_of(record))
        if not traits.low:
            return 0
        if size > wire.LONGEST_TAGGED:
            self._leave_unmarked(record)
            return 0
        way = traits.low & tags.WAY
        if way > tags.CLOSING and traits.outputs and traits.outputs not in self.ways.get(way, ()):
            self._close_ways({way})
            if way in self.ways or len(self.ways) < MOST_WAYS:
                self.ways.setdefault(way, set()).add(traits.outputs)
        if records.command_of(record) == Command.MODIFY:
            self._untidy = True
            return traits.low
        return tags.key_of(record) << 32 | traits.low

    def _leave_unmarked(self, record: bytes) -> None:
        self.unmarked |= {tags.key_of(record)}
        if self.sweep:
            self.sweep.left.add(tags.key_of(record))

    def _close_ways(self, ways: set[int]) -> None:
        """Until the model has been asked again where they lead."""
        self._instruments.ways_changed()
        if ways & self.open_ways:
            self.open_ways -= ways
            self.install()

    def deliver(self, tap: Tap, frame: bytes, changes: Sequence[bytes | None]) -> None:
        """Sends a message that makes these changes. The proxy's own rules are as they were after it."""
        for record in changes:
            if self.sweep:
                self.sweep.touch(record)
            self.shares.change(record, keeps_counts=tap.version >= Version.OF12)
            if record and records.command_of(record) >= Command.GROUP_ADD:
                self._close_ways({way for way in self.open_ways if any(one.groups for one in self.ways[way])})
        self.own.shield(tap, frame, changes)

    # What the switch sends

    def take_card(self, tap: Tap, message: bytes) -> None:
        if tap is self.writer:  # every connection gets a copy
            self._instruments.take_card(self, cards.read_card(self.switch.name, message))

    def takes_packet(self, tap: Tap, message: bytes) -> bool:
        """Whether a PacketIn that isn't a card has the proxy's own packet."""
        if self._instruments.token not in message:
            return False
        if tap is self.writer and self._instruments.trial_frame in message:
            if tap.version == Version.OF10 and frames.type_of(message) is Type.PACKET_IN:
                self.hearing.hurry()  # the tap has now asked for the other form
            elif not self.hearing.heard:
                self.hearing.heard, self.changed = True, self.network.clock()
        elif tap is self.writer:
            self._instruments.take_punted(self, message)
        return True

    def refused(self, request: bytes) -> None:
        """The switch has rejected one of the proxy's own messages."""
        if frames.type_of(request) is Type.PACKET_OUT:
            if self.stage is Stage.BARE and not self.hearing.heard:
                self.give_up("it lacks Open vSwitch's actions")
        elif tags.COOKIE.to_bytes(8) in request:
            self.give_up("it has rejected a rule that they need")
        elif wire.instructions_at(request):
            decoder = Decoder(0)
            decoder.decode(wire.extension(Version.OF10, 15, 0, b"\1" + bytes(7)))
            with suppress(Undecodable):
                self._leave_unmarked(decoder.decode(request) or b"")
