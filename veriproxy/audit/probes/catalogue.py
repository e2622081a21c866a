"""The model's rules, kept in the forms that planning and coverage need, and in step with it."""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from itertools import count

from veriproxy._native import compare_records
from veriproxy.model import records
from veriproxy.model.change import Command
from veriproxy.model.match import Match
from veriproxy.openflow.observer import Judgement, Observer
from veriproxy.verify.network import Network

_MOST_NEWS = 1 << 22  # bytes of changes that wait; past that, every switch is compared anew
_REST = 20  # times as long as the comparison of a switch took, before the next


@dataclass(slots=True, eq=False)
class Family:
    """The rules, in any switch, that have one match. One packet can test several of them on its way."""

    match: Match
    members: dict[Entry, None] = field(default_factory=dict)
    turns: int = 0  # how many packets have been drawn from it


@dataclass(slots=True, eq=False)
class Entry:
    """One rule. A changed rule is a new entry."""

    record: bytes
    switch: int
    family: Family
    serial: int
    by_traffic: int = 0  # the period in which it was last covered so, or 0
    by_probes: int = 0
    unreachable: bool = False  # the last search for a probe found none
    rest: float = 0.0  # seconds from that search to the next
    searched: float = 0.0  # when it was
    noticed: bool = False  # traffic has covered it since its last turn
    excused: bool = False  # so that turn was left out
    promised: float = 0.0  # when a probe was planned for it, unless one has covered it since


class Listener:
    def added(self, entry: Entry) -> None:
        """It is in its family."""

    def removed(self, entry: Entry) -> None:
        """It has left its family."""


class Catalogue(Observer):
    """All of it is used only while nothing else uses the model. It hears of changes, and works later."""

    def __init__(self, network: Network, clock: Callable[[], float]) -> None:
        self._network = network
        self._clock = clock
        self.listeners: list[Listener] = []
        self.tables: dict[int, dict[bytes, Entry]] = {}  # by switch and by rule key
        self.families: OrderedDict[bytes, Family] = OrderedDict()  # by their terms
        self._serials = count()
        self._news: deque[bytes] = deque()
        self._news_size = 0
        self._stale: dict[int, None] = {}  # the switches that have to be compared with the model
        self._rested = 0.0
        self._work: Iterator[None] | None = None

    def passed(self, switch: str, records: bytes, count: int, controller: str | None) -> None:
        self._hear(records)

    def judged(self, judgement: Judgement) -> None:
        if not judgement.verdict.blocked:
            self._hear(judgement.records)

    def _hear(self, changes: bytes) -> None:
        self._news.append(changes)
        self._news_size += len(changes)
        if self._news_size > _MOST_NEWS:
            self._news, self._news_size = deque(), 0
            self._stale |= dict.fromkeys(self.tables)

    def find(self, record: bytes) -> Entry | None:
        """The entry of a rule of the model, unless that is too new or has changed since."""
        table = self.tables.get(records.switch_of(record))
        entry = table.get(records.rule_key(record)) if table else None
        return entry if entry and (entry.record == record or _same_actions(entry.record, record)) else None

    def catch_up(self, ready: Container[str], more_time: Callable[[], bool]) -> bool:
        """A switch is taken in when it is first `ready`. Returns whether there is more to do."""
        for name, number in self._network.ids.items():
            if number not in self.tables and name in ready:
                self.tables[number] = {}
                self._stale[number] = None
        if self._work is None and (self._news or self._stale):
            self._work = self._steps()
        for _ in self._work or ():
            if not more_time():
                return True
        self._work = None
        return bool(self._stale) and self._clock() >= self._rested

    def forget_gone(self) -> None:
        """The switches that a reload has removed."""
        present = set(self._network.ids.values())
        self._stale |= {
            number: None for number, table in self.tables.items() if table and number not in present
        }

    def _steps(self) -> Iterator[None]:
        for _ in range(len(self._news)):
            if not self._news:
                break
            changes = self._news.popleft()
            self._news_size -= len(changes)
            for record in records.split(changes):
                self._take(record)
                yield
        if self._stale and self._clock() >= self._rested:
            yield from self._compare(next(iter(self._stale)))

    def _take(self, record: bytes) -> None:
        switch, command = records.switch_of(record), records.command_of(record)
        if switch not in self.tables or not records.is_about_tables(record):
            return
        if command >= Command.GROUP_ADD and command != Command.GROUP_DELETE:  # which takes rules with it
            return
        if not records.decides_one_rule(record):
            self._stale[switch] = None
        elif command == Command.ADD:
            self._add(record)
        else:
            self._remove(record)

    def _compare(self, switch: int) -> Iterator[None]:
        """Changes that are still to be heard are in the model already, and do no harm when they come."""
        del self._stale[switch]
        start, known = self._clock(), b"".join([entry.record for entry in self.tables[switch].values()])
        gone, new, _ = compare_records(known, self._network.engine.rules(switch))
        now = self._clock()
        self._rested = now + min(1.0, _REST * (now - start)) * bool(known)
        for change, some in ((self._remove, gone), (self._add, new)):
            for record in records.split(some):
                change(record)
                yield

    def _add(self, record: bytes) -> None:
        switch, key = records.switch_of(record), records.rule_key(record)
        table = self.tables[switch]
        if key in table:
            self._remove(record)
        if (family := self.families.get(key[3:])) is None:
            family = self.families[key[3:]] = Family(records.match_of(record))
        entry = table[key] = Entry(record, switch, family, next(self._serials))
        family.members[entry] = None
        for listener in self.listeners:
            listener.added(entry)

    def _remove(self, record: bytes) -> None:
        key = records.rule_key(record)
        if (entry := self.tables[records.switch_of(record)].pop(key, None)) is None:
            return
        del entry.family.members[entry]
        if not entry.family.members:
            del self.families[key[3:]]
        for listener in self.listeners:
            listener.removed(entry)


def _same_actions(one: bytes, other: bytes) -> bool:
    return records.actions_of(one) == records.actions_of(other)
