"""Keeps the engine's rules for one switch in step with its entries."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count

from veriproxy.model.records import add_record, as_delete
from veriproxy.p4.engine.rules import TOP, Compiler, Rule, salted
from veriproxy.p4.entries import Entry, EntryError, Item
from veriproxy.p4.switch import Edit, Switch

_GAP = 16  # between the ranks of priorities, where there is room

_Place = tuple[int, int, int, int]  # of a rule: its table, priority, value and mask


class Loader:
    """A rule's cookie is the key of its item in `items`."""

    def __init__(self, switch: Switch, compiler: Compiler) -> None:
        self.switch, self.compiler = switch, compiler
        self.items: dict[int, Item] = {}
        self._cookies: dict[Item, int] = {}
        self._serial = count(1)
        self._shared = {
            name for name, one in switch.tables.items() if one.table.prioritised or one.table.indirect
        }
        self._ranks: dict[str, dict[int, int]] = {}  # for tables whose priorities are too high for the engine
        self._records: dict[Item, list[tuple[_Place, bytes]]] = {}  # for tables where rules can coincide
        self._taken: set[_Place] = set()
        self._journal: list[tuple[Item, int, list[tuple[_Place, bytes]] | None, bool]] = []
        self._ranks_before: dict[str, dict[int, int]] | None = None

    def load(self, with_entries: bool = True) -> Iterator[bytes]:
        """The records of what the switch has at the start."""
        switch = self.switch
        for item in (*switch.groups.values(), *switch.sessions.values()):
            yield from self._add(item)
        for name, entries in switch.tables.items():
            if self.compiler.steers(name):
                if name in self._shared and any(entry.priority >= TOP for entry in entries):
                    self._rank(name)
                yield from self._add(entries.default)
                yield from self.load_entries(name, list(entries) if with_entries else [])
        self._journal.clear()

    def load_entries(self, table: str, entries: Sequence[Entry]) -> Iterator[bytes]:
        if table in self._shared:
            return chain.from_iterable(map(self._add, entries))
        first = next(self._serial)
        self._serial = count(first + len(entries))
        self.items.update(zip(count(first), entries))
        return self.compiler.records(table, entries, first)

    def change(self, edits: Sequence[Edit]) -> list[bytes]:
        """The records for edits that the switch has had. `end` must follow."""
        self._ranks_before = dict(self._ranks)
        if len(self._cookies) < len(self.items):  # most networks are only ever loaded
            self._cookies = {_key(item): cookie for cookie, item in self.items.items()}
        records: list[bytes] = []
        for index, (old, new) in enumerate(edits):
            try:
                records += self._edit(old, new)
            except EntryError as error:
                error.index = index
                raise
        return records

    def _edit(self, old: Item | None, new: Item | None) -> list[bytes]:
        records: list[bytes] = []
        if isinstance(new, Entry) and self.compiler.steers(new.table) and not self._has_rank(new):
            present = [one for one in self._cookies if isinstance(one, Entry) and one.table == new.table]
            records += [record for one in present for record in self._remove(one)]
            self._rank(new.table, [one.priority for one in (new, *present)])
            records += [record for one in present for record in self._add(one)]
        records += self._remove(old) if old is not None else []
        records += self._add(new) if new is not None else []
        return records

    def end(self, commit: bool) -> None:
        for item, cookie, kept, added in [] if commit else reversed(self._journal):
            self._note(item, cookie, kept, not added)
        for _, cookie, _, added in self._journal:
            if added != commit:
                self.items.pop(cookie, None)
        if not commit and self._ranks_before is not None:
            self._ranks = self._ranks_before
        self._journal, self._ranks_before = [], None

    def _has_rank(self, entry: Entry) -> bool:
        """Gives a new priority a rank between its neighbours', if there is one."""
        ranks = self._ranks.get(entry.table)
        if ranks is None or entry.priority in ranks:
            return ranks is not None or entry.priority < TOP
        below = max(rank for priority, rank in ranks.items() if priority < entry.priority)
        above = min((rank for priority, rank in ranks.items() if priority > entry.priority), default=TOP)
        if above - below > 1:
            self._ranks[entry.table] = ranks | {entry.priority: below + min((above - below) // 2, _GAP)}
        return above - below > 1

    def _rank(self, table: str, more: Iterable[int] = ()) -> None:
        priorities = sorted({0, *more, *(entry.priority for entry in self.switch.tables[table])})
        if len(priorities) > TOP:
            raise EntryError(f"{table} has over {TOP - 1:,} different priorities", "RESOURCE_EXHAUSTED")
        gap = min(TOP // len(priorities), _GAP)
        self._ranks[table] = {priority: at * gap for at, priority in enumerate(priorities)}

    def _rules(self, item: Item) -> list[Rule]:
        if not isinstance(item, Entry):
            return self.compiler.rules(item, 0)
        ranks = self._ranks.get(item.table)
        return self.compiler.rules(item, ranks[item.priority] if ranks else item.priority)

    def _add(self, item: Item) -> list[bytes]:
        if isinstance(item, Entry) and not self.compiler.steers(item.table):
            return []
        rules, cookie, switch_id = self._rules(item), next(self._serial), self.compiler.switch_id
        kept: list[tuple[_Place, bytes]] | None = None
        if isinstance(item, Entry) and item.table in self._shared:
            kept = []
            for rule in rules:
                free = next(one for salt in count() if (one := salted(rule, salt))[:4] not in self._taken)
                self._taken.add(free[:4])
                kept.append((free[:4], add_record(switch_id, *free, cookie)))
        self.items[cookie] = item
        self._note(item, cookie, kept, True)
        self._journal.append((item, cookie, kept, True))
        return (
            [add_record(switch_id, *rule, cookie) for rule in rules]
            if kept is None
            else [one for _, one in kept]
        )

    def _remove(self, item: Item) -> list[bytes]:
        if (cookie := self._cookies.get(_key(item))) is None:
            return []
        kept = self._records.get(item)
        self._note(item, cookie, kept, False)
        self._journal.append((item, cookie, kept, False))
        if kept is not None:
            return [as_delete(record, cookie) for _, record in kept]
        return [as_delete(add_record(self.compiler.switch_id, *rule), cookie) for rule in self._rules(item)]

    def _note(self, item: Item, cookie: int, kept: list[tuple[_Place, bytes]] | None, present: bool) -> None:
        if present:
            self._cookies[_key(item)] = cookie
        else:
            del self._cookies[_key(item)]
        if kept is not None and present:
            self._records[item] = kept
            self._taken.update(place for place, _ in kept)
        elif kept is not None:
            del self._records[item]
            self._taken.difference_update(place for place, _ in kept)


def _key(item: Item) -> Item:
    """As tuples, a group and a session can be equal."""
    return item if isinstance(item, Entry) else Entry(type(item).__name__, item.replicas, priority=item.id)
