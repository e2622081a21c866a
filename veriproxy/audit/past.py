"""The model as it lately was, since evidence comes late and a switch takes time to install a change.

A second engine trails the model. A change enters it only some seconds after the switch has answered a barrier
that followed the change. The changes in between lead from it through every state that the switch has had.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from veriproxy import _native
from veriproxy.model import records
from veriproxy.model.change import PortChange
from veriproxy.model.fields import ALL_BITS, HEADER_BITS
from veriproxy.model.match import Match
from veriproxy.model.topology import Port, PortFlag
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.desk import Steps, job
from veriproxy.openflow.mirror import IN_FLIGHT
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Judgement, Observer, Origin

KEEP = 8.0  # seconds for which a change that is installed can still be told from the state before it
MOST_STATES = 64  # for one packet; past that, nothing is said
_TICK = 0.2  # seconds between barriers, at least
_PATIENCE = 60.0  # seconds without an answer to a barrier, after which the changes are taken to be installed
_MOST_BYTES = 64 << 20  # of changes that are kept
_SIZE = HEADER_BITS // 8


@dataclass(slots=True)
class _Batch:
    """The changes to one switch between two ticks."""

    records: bytes
    sent: float
    awaited: dict[Attachment, int]  # the revision that must be flushed on each connection
    installed: float = math.inf  # by when, at the latest


@dataclass(slots=True)
class _Doubt:
    """Rules that the switch said were removed, and that a controller may have added again meanwhile."""

    reading: int  # any later one settles it
    records: list[bytes] = field(default_factory=list)
    settled: float = math.inf


@dataclass(slots=True)
class _Log:
    fresh: list[bytes] = field(default_factory=list)
    batches: deque[_Batch] = field(default_factory=deque)
    doubts: deque[_Doubt] = field(default_factory=deque)


class Past(Observer):
    """`configure` and `tick` are for the event loop, and the rest for a job."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._engine: _native.Engine | None = None
        self._switches = 0  # that it has
        self._logs: defaultdict[int, _Log] = defaultdict(_Log)  # by switch id
        self._horizons: dict[int, float] = {}  # when the last change that it has taken in was installed
        self._wanted = False
        self._next_tick = -math.inf

    def configure(self, wanted: bool) -> None:
        if wanted != self._wanted:
            self._wanted = wanted
            self._network.desk.submit(lambda: self._reset(wanted))

    def _reset(self, wanted: bool) -> None:
        self._engine, self._switches, self._horizons = None, 0, {}
        self._logs.clear()
        if wanted:
            model = self._network.verifier._network
            self._engine = _native.Engine(model.topology.vlan_limit)
            self._take(_native.setup_records(model.engine))
            for name, number in model.ids.items():
                ports = model.engine.ports(number)
                changes = (PortChange(Port(name, port), PortFlag(flags)) for port, flags in ports)
                self._take(model.pack(changes) + model.engine.groups(number) + model.engine.rules(number))
                if name in self._network.switches:
                    self._horizons[number] = self._network.clock()

    def _trailing(self) -> _native.Engine:
        assert self._engine
        while self._switches < len(self._network.verifier._network.names):
            self._switches = self._engine.add_switch() + 1
        return self._engine

    def _take(self, packed: bytes) -> None:
        engine = self._trailing()
        engine.begin(packed)
        engine.end(True)

    # Following the model

    def passed(self, switch: str, packed: bytes, count: int, controller: str | None) -> None:
        if self._engine and packed:
            self._logs[records.switch_of(packed)].fresh.append(packed)

    def judged(self, judgement: Judgement) -> None:
        if self._engine and judgement.records and not judgement.verdict.blocked:
            for part in [judgement.records] if judgement.switch else records.split(judgement.records):
                self._logs[records.switch_of(part)].fresh.append(part)
            if may_have_crossed(self._network, judgement):
                doubts = self._logs[records.switch_of(judgement.records)].doubts
                if not doubts or doubts[-1].reading != self._network.readings:
                    doubts.append(_Doubt(self._network.readings))
                doubts[-1].records.append(judgement.records)

    def tick(self) -> None:
        if self._logs and self._network.clock() >= self._next_tick:
            self._next_tick = math.inf
            self._network.desk.perform(self._advance())

    def _advance(self) -> Steps[None]:
        now, due = self._network.clock(), []
        self._next_tick = now + _TICK
        for number, log in self._logs.items():
            self._confirm(number, log, now)
        size = sum(len(batch.records) for log in self._logs.values() for batch in log.batches)
        for number, log in list(self._logs.items()):
            while log.batches and (log.batches[0].installed < now - KEEP or size > _MOST_BYTES):
                batch = log.batches.popleft()
                self._horizons[number] = min(batch.installed, now + KEEP)
                size -= len(batch.records)
                due.append(batch.records)
            while log.doubts and log.doubts[0].settled < now - KEEP:
                log.doubts.popleft()
            if not log.batches and not log.doubts:
                del self._logs[number]
        if due:
            yield from job(lambda: self._take(b"".join(due)))

    def _confirm(self, number: int, log: _Log, now: float) -> None:
        switch = self._network.switches.get(self._network.verifier._network.names[number])
        attachments = switch.attachments if switch else []
        for doubt in log.doubts:
            if not switch or not attachments or switch.follower.last_number > doubt.reading:
                doubt.settled = min(doubt.settled, now)
            else:
                switch.follower.check_soon()
        if log.fresh:
            awaited = {each: each.sent for each in attachments if each.sent > each.flushed}
            log.batches.append(_Batch(b"".join(log.fresh), now, awaited))
            log.fresh = []
            for each in awaited:
                each.wanted = each.sent
                each.wake()
        for batch in log.batches:
            if batch.installed > now:
                late = (one.flushed < sent and one in attachments for one, sent in batch.awaited.items())
                if any(late) and now < batch.sent + _PATIENCE:
                    break
                batch.installed = now

    # Questions. `since` is by the network's clock, and the bits that `header` leaves open may be anything.

    def changed(self, switch: str, header: Match, since: float) -> bool:
        """Whether the switch may have treated the packet otherwise than the model now does, expiry aside."""
        changes = self._changes(switch, header, since)
        return changes is None or bool(changes[1])

    def engines(
        self, switch: str, in_port: int, header: Match, since: float
    ) -> Iterator[_native.Engine | None]:
        """An engine in each state that the switch may have been in, for this packet. None if that is unknown.

        Each is valid until the next step. Other switches are in it as they were at some earlier time.
        """
        changes = self._changes(switch, header, since)
        if changes is None or len(changes[1]) >= MOST_STATES:
            yield None
            return
        (before, recent), engine = changes, self._trailing()
        question = self._network.verifier._network.ids[switch], in_port, *words_of(header)
        # The model may not know yet that a rule has timed out. `waiting` has each state less such rules.
        waiting = [(count, frozenset[bytes]()) for count in range(len(recent), -1, -1)]
        seen = set(waiting)
        while waiting and len(seen) <= 4 * MOST_STATES:
            count, expired = waiting.pop()
            engine.begin(b"".join([before, *recent[:count], *expired]))
            try:
                yield engine
                matched = records.split(_native.packet_rules(engine, *question))
                further = {
                    (count, expired | {records.as_delete(one)}) for one in matched if _native.timeouts(one)
                }
            finally:
                engine.end(False)
            waiting += further - seen
            seen |= further
        if waiting:
            yield None

    def _changes(self, switch: str, header: Match, since: float) -> tuple[bytes, list[bytes]] | None:
        """Of those that concern the packet: the ones that were installed by then, and the others."""
        model = self._network.verifier._network
        number = model.ids[switch]
        if not self._engine or since <= self._horizons.get(number, -math.inf):
            return None
        log, words = self._logs.get(number) or _Log(), words_of(header)
        doubted = b"".join(one for doubt in log.doubts if doubt.settled >= since for one in doubt.records)
        if doubted and _native.packet_changes(model.engine, doubted, *words):
            return None
        old = b"".join(batch.records for batch in log.batches if batch.installed < since)
        new = b"".join([*(batch.records for batch in log.batches if batch.installed >= since), *log.fresh])
        before, recent = (_native.packet_changes(model.engine, part, *words) for part in (old, new))
        return b"".join(before), recent


def may_have_crossed(network: Network, judgement: Judgement) -> bool:
    """Whether it is the report of a removed rule, which a controller's change may have passed on the way.

    The model may then lack a rule that the switch has, until the next reading.
    """
    switch = network.switches.get(judgement.switch or "")
    if judgement.origin is not Origin.REPORT or not switch or not records.is_about_tables(judgement.records):
        return False
    since = network.clock() - IN_FLIGHT
    return any(each.last_change > since for each in switch.attachments)


def words_of(header: Match) -> tuple[bytes, bytes]:
    """A packet as the engine's questions take it: its header, and the bits that are unknown."""
    return header.value.to_bytes(_SIZE), (header.mask ^ ALL_BITS).to_bytes(_SIZE)
