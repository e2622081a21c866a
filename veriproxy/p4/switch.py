"""One P4 switch: its program and what has been written to it, with P4Runtime's rules for updates."""

from collections.abc import Iterable, Iterator, Sequence

from veriproxy.errors import suggest
from veriproxy.p4.code import CLONING
from veriproxy.p4.entries import CloneSession, Entry, EntryError, Item, Multicast, Update, UpdateKind
from veriproxy.p4.files import uncollected
from veriproxy.p4.program import Key, MatchKind, Program
from veriproxy.p4.tables import Entries
from veriproxy.p4.values import prefix_length, spell_value

Edit = tuple[Item | None, Item | None]  # what was in a place, and what is there now


class Switch:
    """A switch with no program is one of which nothing is known. Change it only through its Network."""

    def __init__(
        self,
        name: str,
        program: Program | None,
        items: Iterable[Item] = (),
        *,
        device_id: int = 0,
        cpu_port: int | None = None,
    ) -> None:
        self.name, self.program, self.device_id, self.cpu_port = name, program, device_id, cpu_port
        self.tables = {name: Entries(table) for name, table in program.tables.items()} if program else {}
        self.groups: dict[int, Multicast | CloneSession] = {}
        self.sessions: dict[int, Multicast | CloneSession] = {}
        with uncollected():
            for item in items:
                self.add(item)

    def add(self, item: Item) -> None:
        """Takes in what a switch has at the start. A reading of a device lists the program's own too."""
        if not isinstance(item, Entry):
            self.edit([Update(UpdateKind.INSERT, item)])
            return
        entries = self._entries(item)
        if item.match is None or entries.table.entries:
            if item == entries.table.default or (entries.table.constant and item.match is not None):
                return
            self.edit([Update(UpdateKind.MODIFY if entries.get(item) else UpdateKind.INSERT, item)])
        else:
            entries.check_match(item)
            entries.check_action(item)
            entries.put(item)

    def items(self) -> Iterator[Item]:
        """All that has been written, and the program's own entries. A default entry counts once changed."""
        for entries in self.tables.values():
            if entries.default != entries.table.default:
                yield entries.default
            yield from entries
        yield from self.groups.values()
        yield from self.sessions.values()

    @property
    def entry_count(self) -> int:
        shown = [one for one in self.tables.values() if not one.table.hidden]
        changed = sum(one.default != one.table.default for one in shown)
        return sum(one.count for one in shown) + changed + len(self.groups) + len(self.sessions)

    def edit(self, updates: Sequence[Update]) -> list[Edit]:
        """Makes all the updates, or raises EntryError and makes none."""
        edits: list[Edit] = []
        for index, update in enumerate(updates):
            try:
                edits.append(self._edit_for(update))
            except EntryError as error:
                self.undo(edits)
                error.index = index
                raise
            self._swap(*edits[-1])
        return edits

    def undo(self, edits: Sequence[Edit]) -> None:
        for old, new in reversed(edits):
            self._swap(new, old)

    def _edit_for(self, update: Update) -> Edit:
        kind, item = update
        old: Item | None
        if isinstance(item, Entry):
            entries = self._entries(item)
            entries.check_match(item)
            if item.match is None and kind is not UpdateKind.MODIFY:
                raise EntryError("a default entry can only be modified")
            if item.match is None and not item.action:
                item = entries.table.default
            elif kind is not UpdateKind.DELETE:
                entries.check_action(item)
            old, what = entries.get(item), f"entry of {item.table} with this match"
        else:
            what = _title(item)
            if not (0 < item.id < 1 << 16 if isinstance(item, Multicast) else 0 <= item.id < CLONING):
                raise EntryError(f"there can be no {what}")
            if not all(0 <= port < 1 << 32 and 0 <= instance < 1 << 16 for port, instance in item.replicas):
                raise EntryError(f"a port or an instance of {what} is out of range")
            old = self._home(item).get(item.id)
        if old is not None and kind is UpdateKind.INSERT:
            raise EntryError(f"the {what} exists already", "ALREADY_EXISTS")
        if old is None and kind is not UpdateKind.INSERT:
            raise EntryError(f"there is no {what}", "NOT_FOUND")
        return old, None if kind is UpdateKind.DELETE else item

    def _swap(self, old: Item | None, new: Item | None) -> None:
        if isinstance(old, Entry):
            if old.match is not None:
                self.tables[old.table].remove(old)
        elif old is not None:
            del self._home(old)[old.id]
        if isinstance(new, Entry):
            self.tables[new.table].put(new)
        elif new is not None:
            self._home(new)[new.id] = new

    def _home(self, item: Multicast | CloneSession) -> dict[int, Multicast | CloneSession]:
        return self.groups if isinstance(item, Multicast) else self.sessions

    def _entries(self, entry: Entry) -> Entries:
        if entry.table not in self.tables:
            raise EntryError(f'{self.name} has no table "{entry.table}"{suggest(entry.table, self.tables)}')
        return self.tables[entry.table]

    def describe(self, item: Item) -> str:
        """As in "MyIngress.acl: hdr.tcp.dstPort=22 priority=5 => MyIngress.drop()"."""
        if not isinstance(item, Entry):
            return f"{_title(item)} => ports {', '.join(str(port) for port, _ in item.replicas) or '(none)'}"
        table = self.tables[item.table].table
        pairs = zip(table.keys, item.match or (), strict=False)
        match = ", ".join(f"{key.name}={_spell(key, *pair)}" for key, pair in pairs if pair != key.wildcard)
        text = f"{item.table}: {'(default)' if item.match is None else match or '(any)'}"
        calls = []
        for name, values in ((item.action, item.params), *item.others):
            if action := table.actions.get(name):
                given = zip(action.params, values, strict=False)
                params = (f"{one.name}={spell_value(value, one.width, one.name)}" for one, value in given)
                calls.append(f"{name}({', '.join(params)})")
        text += f" priority={item.priority}" if item.priority else ""
        return f"{text} => {' or '.join(calls)}" if calls else text


def _title(item: Multicast | CloneSession) -> str:
    return f"{'multicast group' if isinstance(item, Multicast) else 'clone session'} {item.id}"


def _spell(key: Key, first: int, second: int) -> str:
    value, other = (spell_value(one, key.width, key.name) for one in (first, second))
    if key.kind is MatchKind.RANGE:
        return f"{value}..{other}"
    if key.kind is MatchKind.LPM:
        return f"{value}/{prefix_length(second, key.width)}"
    return (
        value if second == (1 << key.width) - 1 else f"{value}&&&{hex(second) if other.isdigit() else other}"
    )
