"""The probes' share of one switch's counters, as far as cards tell, so that controllers can be spared it.

Where it is unclear whether a rule has kept its counters, its share is forgotten. That shows some probes,
whereas a share that is too large would hide real traffic.
"""

from collections import OrderedDict, defaultdict, deque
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
# In seconds:
_MEMORY = 10.0  # for which flow-removed messages and cards about a rule's earlier life are awaited
_CROSSING = 1.0  # by which a probe may overtake a change
_ROUNDING = 0.005  # of the switch's clock and the event loop's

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
    deletes: int | None = 0  # how many loose ones there had been when it last stood; None if it may be gone


class Shares:
    """It lives on the event loop. A rule is known by its table and its tag's key."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.received = defaultdict[int, Share](Share)  # by port: packets and bytes
        self.sent = defaultdict[int, Share](Share)
        self.tables = defaultdict[int, Share](Share)  # lookups and matches
        self._rules: dict[Pair, _RuleShare] = {}
        # When a rule's counters may have started again of late, and its share until then; oldest first.
        self._restarts = OrderedDict[Pair, tuple[float, Share | None]]()
        self._deletes: deque[tuple[int, Match]] = deque(maxlen=_MOST_DELETES)  # latest first
        self._delete_count = 0
        self._last_delete = float("-inf")

    def __len__(self) -> int:
        return len(self._rules)

    def __bool__(self) -> bool:
        return bool(self._rules or self._restarts)

    def count(self, table: int, key: int, record: bytes | None, size: int, sent: float) -> None:
        """A probe of so many bytes has matched a rule. It was not `sent` earlier than that."""
        if table:
            self.tables[table].add(1, 1)
        restart = self._recent_restart((table, key))
        if restart and sent <= restart[0]:
            return
        if (share := self._rules.get((table, key))) is None:
            share = self._rules[table, key] = _RuleShare(deletes=self._delete_count)
        elif share.deletes is not None and sent > self._last_delete + _CROSSING:
            share.deletes = self._delete_count
        share.record = share.record or record
        share.add(1, size)

    def of_listed(self, table: int, key: int) -> Share | None:
        return self._rules.get((table, key))

    def of_removed(self, record: bytes, age: float) -> Share | None:
        """For a flow-removed message, which may come after the rule has been added again."""
        name = _name(record)
        if (restart := self._recent_restart(name)) and self._clock() - age < restart[0] - _ROUNDING:
            return restart[1]
        self.doubt(record)
        return self._rules.get(name)

    def change(self, record: bytes | None, *, keeps_counts: bool) -> None:
        """A controller's, on its way. None is one that may remove any rule.

        Since OpenFlow 1.2, an add `keeps_counts` of the rule that it replaces, and a modify adds no rule.
        """
        if not self:
            return
        command = records.command_of(record) if record else Command.GROUP_DELETE
        if not record or command == Command.GROUP_DELETE:
            self._note_delete(ALL_TABLES, Match())
        elif command in (Command.DELETE, Command.DELETE_STRICT):
            if command == Command.DELETE or records.table_of(record) == ALL_TABLES:
                self._note_delete(records.table_of(record), records.match_of(record))
            else:
                self.doubt(record)
        elif command == Command.ADD:
            self._add(record, keeps_counts and not records.flags_of(record) & FlowFlag.RESET_COUNTS)
        elif command in (Command.MODIFY, Command.MODIFY_STRICT):
            if records.flags_of(record) & FlowFlag.RESET_COUNTS:
                self._reset(record)
            elif not keeps_counts and not self._stands(_name(record)):
                self.restart(record)

    def doubt(self, record: bytes) -> None:
        """A rule may be gone. A job may call it."""
        if share := self._rules.get(_name(record)):
            share.deletes = None

    def restart(self, record: bytes) -> None:
        """A rule's counters may have started again."""
        self._restart(_name(record))

    def forget_port(self, port: int) -> None:
        """It has been added or removed."""
        self.received.pop(port, None)
        self.sent.pop(port, None)

    def prune(self, standing: Container[bytes]) -> None:
        """Forgets all but the rules with these `rule_key`s. A job may call it."""
        for name, share in list(self._rules.items()):
            if not (share.record and records.rule_key(share.record) in standing):
                self._rules.pop(name, None)

    def _note_delete(self, table: int, match: Match) -> None:
        self._deletes.appendleft((table, match))
        self._delete_count += 1
        self._last_delete = self._clock()

    def _add(self, record: bytes, keeps_counts: bool) -> None:
        name = _name(record)
        if keeps_counts and (share := self._rules.get(name)) and self._stands(name):
            share.record, share.deletes = record, self._delete_count  # it may now have a timeout
        else:
            self._restart(name)

    def _reset(self, modify: bytes) -> None:
        table = records.table_of(modify)
        if records.command_of(modify) == Command.MODIFY_STRICT and table != ALL_TABLES:
            self.restart(modify)
            return
        overlaps = records.sieve((), records.match_of(modify))
        for name, share in list(self._rules.items()):
            if table in (name[0], ALL_TABLES) and (not share.record or overlaps(share.record)):
                self._restart(name)

    def _stands(self, name: Pair) -> bool:
        share = self._rules.get(name)
        if share is None or share.deletes is None or share.record is None:
            return False
        if records.hard_timeout_of(share.record) or records.idle_timeout_of(share.record):
            return False
        since, match = self._delete_count - share.deletes, records.match_of(share.record)
        return since <= _MOST_DELETES and not any(
            where in (name[0], ALL_TABLES) and deleted.covers(match)
            for where, deleted in islice(self._deletes, since)
        )

    def _recent_restart(self, name: Pair) -> tuple[float, Share | None] | None:
        restart = self._restarts.get(name)
        return restart if restart and self._clock() < restart[0] + _MEMORY else None

    def _restart(self, name: Pair) -> None:
        now = self._clock()
        self._restarts.pop(name, None)
        while self._restarts and next(iter(self._restarts.values()))[0] + _MEMORY <= now:
            self._restarts.popitem(last=False)
        self._restarts[name] = now, self._rules.pop(name, None)


def _name(record: bytes) -> Pair:
    return records.table_of(record) % ALL_TABLES, tags.key_of(record)
