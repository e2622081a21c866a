"""One pass over the rules that a switch has, which puts their tags right or takes them out.

It lists the rules and modifies those that need it, which keeps their counters, their age and their idle time.
It does restart a hard timeout, so a rule with one is modified only to remove its tag. A rule that a
controller has touched since the listing began is left for the next pass, as the modify would undo that.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from time import thread_time
from typing import TYPE_CHECKING, NamedTuple

from veriproxy._native import Decoder, Undecodable, compare_records
from veriproxy.audit.marks import listings, tags, wire
from veriproxy.audit.marks.tap import Tap
from veriproxy.model import records
from veriproxy.model.change import Command
from veriproxy.model.match import Match
from veriproxy.openflow import frames

if TYPE_CHECKING:
    from veriproxy.audit.marks.fitting import Fitting

CHUNK = 500  # modifies that the controller's messages may have to wait behind
_MOST_REGIONS = 64


class _Edit(NamedTuple):
    record: bytes
    message: bytes


class Sweep:
    """Unless it is `marking`, it removes the tags.

    Given the fields of `some` matches, it lists only the rules within those.
    """

    def __init__(
        self,
        fitting: Fitting,
        writer: Tap,
        *,
        marking: bool,
        some: Collection[bytes] = (),
    ) -> None:
        self.some = some
        self._unanswered = len(some) or 1
        self._fitting = fitting
        self._network = fitting.network
        self._writer = writer
        self.marking = marking
        self.started = self.progress = self._network.clock()
        self.holding = False  # the other connections must be still
        self.left: set[int] = set()  # the keys of the rules that it hasn't put right
        self.cost = 0.0  # seconds of the processor that its listing has taken
        self.again = False  # another pass might
        self._decoder = Decoder(fitting.switch.id or 0)
        self._edits: list[_Edit] = []
        self._keys: set[int] = set()  # of the rules that controllers have touched
        self._regions: list[Match] = []  # the same, for changes that aren't strict

    def start(self) -> None:
        self._after_barriers(self._fitting.taps.values(), self._ask)

    def _ask(self) -> None:
        for fields in self.some or [b""]:
            self._writer.list_flows(fields, self._listed)

    def touch(self, record: bytes | None) -> None:
        """A controller's change is on its way. None is one that can't be decoded."""
        command = records.command_of(record) if record else Command.DELETE
        if record and command in (Command.ADD, Command.MODIFY_STRICT, Command.DELETE_STRICT):
            self._keys.add(tags.key_of(record))
        elif command in (Command.MODIFY, Command.DELETE):
            self._regions.append(records.match_of(record) if record else Match())
            if len(self._regions) > _MOST_REGIONS:
                self._regions = [Match()]

    @property
    def _current(self) -> bool:
        return self._fitting.sweep is self

    def _after_barriers(self, taps: Iterable[Tap], then: Callable[[], None]) -> None:
        awaited = set(taps)

        def answered(tap: Tap) -> None:
            awaited.discard(tap)
            self.progress = self._network.clock()
            if not awaited and self._current:
                then()

        for tap in list(awaited):
            tap.barrier(lambda tap=tap: answered(tap))  # type: ignore[misc]

    def _listed(self, reply: bytes) -> None:
        if not self._current:
            return
        self.progress = self._network.clock()
        refused = frames.type_of(reply) is frames.Type.ERROR
        if refused and not self.some:
            self._fitting.cannot_list()
            return
        self.again |= refused
        self.cost -= thread_time()
        for entry, record in () if refused else self._decoded(reply, list(listings.entries(reply))):
            self._consider(entry, record)
        self.cost += thread_time()
        self._unanswered -= refused or listings.is_last(reply)
        if self._unanswered or not self._current:
            return
        if self.marking and self._edits:
            self._network.desk.submit(self._foreign, self._drop)
        else:
            self._next()

    def _decoded(self, reply: bytes, entries: list[listings.Entry]) -> list[tuple[listings.Entry, bytes]]:
        try:
            decoded = list(records.split(self._decoder.decode(listings.with_entries(reply, entries)) or b""))
        except Undecodable:
            decoded = []
        if len(decoded) == len(entries):
            return list(zip(entries, decoded, strict=True))
        if len(entries) == 1:
            return []  # it was never tagged
        return [pair for entry in entries for pair in self._decoded(reply, [entry])]

    def _consider(self, entry: listings.Entry, record: bytes) -> None:
        if self.marking and not (self._current and self._fitting.admits(record)):
            return
        tag = self._fitting.tag_for(record, len(entry.head) + len(entry.instructions))
        if tag == entry.tag:
            return
        if self.marking and not entry.tag and self._fitting.shares:  # it has been written by hand
            self._fitting.shares.restart(record)
        if records.hard_timeout_of(record) and self.marking:
            self.left.add(tags.key_of(record))
            return
        writer, version = self._writer, self._writer.version
        message = wire.flow_mod(
            *(version, writer.xid, Command.MODIFY_STRICT, records.table_of(record)),
            *(records.priority_of(record), entry.head[entry.fields]),
            wire.tagged(version, entry.instructions, tag) if tag else entry.instructions,
            cookie=entry.cookie,
        )
        self._edits.append(_Edit(record, message))

    def _foreign(self) -> set[bytes]:
        """A job. A rule that the model lacks gets no tag, so that it goes on showing."""
        assert self._fitting.switch.id is not None
        model = self._network.verifier._engine.rules(self._fitting.switch.id)
        return set(records.split(compare_records(model, b"".join([edit.record for edit in self._edits]))[1]))

    def _drop(self, foreign: set[bytes]) -> None:
        if self._current:
            self._edits = [edit for edit in self._edits if edit.record not in foreign]
            self._next()

    def _next(self) -> None:
        """With several connections, the order in which the switch takes their messages is not known."""
        taps = list(self._fitting.taps.values())
        if not self._edits:
            self._fitting.swept(self)
        elif len(taps) == 1:
            self._writer.barrier(lambda: self._mute(True))
            self._send_chunk()
            self._after_barriers(taps, self._end_chunk)
        else:
            self.holding = True
            self._after_barriers(taps, self._send_held_chunk)

    def _send_held_chunk(self) -> None:
        self._mute(True)
        self._send_chunk()
        self._after_barriers(
            [self._writer], lambda: self._after_barriers(self._fitting.taps.values(), self._end_chunk)
        )

    def _send_chunk(self) -> None:
        chunk, messages = self._edits[-CHUNK:], []
        del self._edits[-CHUNK:]
        for edit in chunk:
            key, match = tags.key_of(edit.record), records.match_of(edit.record) if self._regions else Match()
            if key in self._keys or any(region.overlaps(match) for region in self._regions):
                self.left.add(key)
                self.again = True
            else:
                messages.append(edit.message)
        self._writer.send_flow_mods(b"".join(messages))

    def _end_chunk(self) -> None:
        self._mute(False)
        self.holding = False
        self._fitting.release()
        if self._current:
            self._next()

    def _mute(self, muted: bool) -> None:
        for tap in self._fitting.taps.values():
            tap.muted = muted and self._current
