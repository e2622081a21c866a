"""The probes' share of one switch's counters, as far as cards tell, so that controllers can be spared it.

Where it is unclear whether a rule has kept its counters, its share is forgotten. That shows some probes,
whereas a share that is too large would hide real traffic.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Container
from dataclasses import dataclass
from itertools import islice

from veriproxy.audit.marks import tags
from veriproxy.model import records
from veriproxy.model.change import Command
from veriproxy.model.match import Match
from veriproxy.model.rule import FlowFlag
from veriproxy.model.syntax import ALL_TABLES

UNKNOWN = (1 << 64) - 1  # a counter that the switch doesn't keep
_MOST_DELETES = 256  # that are remembered
_RETIREMENT = 10.0  # seconds for which a flow-removed message is awaited

Pair = tuple[int, int]


@dataclass(slots=True)
class Share:
    """Of two counters that go together, such as packets and bytes."""

    first: int = 0
    second: int = 0
    _listed: int = 0
    _shown: Pair = (0, 0)

    def add(self, first: int, second: int) -> None:
        self.first += first
        self.second += second

    def deduct(self, first: int, second: int) -> Pair:
        """A counter may lag behind the cards or run ahead of them, and what is shown must not fall."""
        if first < self._listed:  # it has started again
            self.first, self.second, self._shown = 0, 0, (0, 0)
        self._listed = first
        self._shown = (
            first if first == UNKNOWN else max(first - self.first, self._shown[0]),
            second if second == UNKNOWN else max(second - self.second, self._shown[1]),
        )
        return self._shown


@dataclass(slots=True)
class _RuleShare(Share):
    record: bytes | None = None  # of the model's rule, if the probe was expected to match it
    deletes: int | None = 0  # how many loose ones there had been when it last stood; None once it is gone


class Shares:
    """It lives on the event loop. A rule is known by its table and its tag's key."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.received = defaultdict[int, Share](Share)  # by port: packets and bytes
        self.sent = defaultdict[int, Share](Share)
        self.tables = defaultdict[int, Share](Share)  # lookups and matches
        self._rules: dict[Pair, _RuleShare] = {}
        self._retired: dict[Pair, tuple[float, Share]] = {}  # of rules that were added anew; oldest first
        self._deletes: deque[tuple[int, Match]] = deque(maxlen=_MOST_DELETES)  # latest first
        self._delete_count = 0

    def __len__(self) -> int:
        return len(self._rules) + len(self._retired)

    def count(self, table: int, key: int, record: bytes | None, size: int) -> None:
        """A probe of so many bytes has matched a rule."""
        if (share := self._rules.get((table, key))) is None:
            share = self._rules[table, key] = _RuleShare(deletes=self._delete_count)
        share.record = record or share.record
        share.add(1, size)
        if table:
            self.tables[table].add(1, 1)

    def of_listed(self, table: int, key: int) -> Share | None:
        return self._rules.get((table, key))

    def of_removed(self, record: bytes) -> Share | None:
        """For the record of a flow-removed message, which may come after the rule has been added again."""
        name = records.table_of(record) % ALL_TABLES, tags.key_of(record)
        if (retired := self._retired.get(name)) and self._clock() < retired[0]:
            return retired[1]
        if share := self._rules.get(name):
            share.deletes = None
        return share

    def change(self, record: bytes, *, keeps_counts: bool) -> None:
        """A controller's, on its way. Since OpenFlow 1.2, an add `keeps_counts` of the rule it replaces."""
        command, table = records.command_of(record), records.table_of(record)
        if not self._rules or command not in (Command.ADD, Command.DELETE, Command.DELETE_STRICT):
            return
        if command == Command.DELETE or (command == Command.DELETE_STRICT and table == ALL_TABLES):
            self._deletes.appendleft((table, records.match_of(record)))
            self._delete_count += 1
        elif share := self._rules.get(name := (table % ALL_TABLES, tags.key_of(record))):
            if command == Command.DELETE_STRICT:
                share.deletes = None
            elif not self._stands(table, share):
                self._retire(name)
            elif keeps_counts and not records.flags_of(record) & FlowFlag.RESET_COUNTS:
                share.deletes = self._delete_count
            else:
                self._rules.pop(name, None)

    def prune(self, standing: Container[bytes]) -> None:
        """Forgets all but the rules with these `rule_key`s. A job may call it."""
        for name, share in list(self._rules.items()):
            if not (share.record and records.rule_key(share.record) in standing):
                self._rules.pop(name, None)

    def _stands(self, table: int, share: _RuleShare) -> bool:
        if share.deletes is None or share.record is None or records.hard_timeout_of(share.record):
            return False
        since, match = self._delete_count - share.deletes, records.match_of(share.record)
        return since <= _MOST_DELETES and not any(
            where in (table, ALL_TABLES) and deleted.covers(match)
            for where, deleted in islice(self._deletes, since)
        )

    def _retire(self, name: Pair) -> None:
        now = self._clock()
        self._retired.pop(name, None)
        while self._retired and next(iter(self._retired.values()))[0] <= now:
            del self._retired[next(iter(self._retired))]
        if share := self._rules.pop(name, None):
            self._retired[name] = now + _RETIREMENT, share
