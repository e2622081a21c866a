"""What one device holds, in P4Runtime's terms, and what a change to that means for the model.

The model knows no action profiles, so an entry that names a member or a group is given its actions here.
"""

from collections.abc import Iterable, Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple

from veriproxy.p4.entries import CloneSession, Entry, Item, Multicast, Update, UpdateKind
from veriproxy.p4.program import Program

Pairs = tuple[tuple[int, int], ...]

_OPPOSITES = sorted([UpdateKind.INSERT, UpdateKind.DELETE])  # which succeed in one order only


class Kind(Enum):
    ENTRY = auto()
    MEMBER = auto()
    GROUP = auto()
    MULTICAST = auto()
    CLONE = auto()


class Key(NamedTuple):
    kind: Kind
    number: int  # an entry's priority; otherwise the id
    owner: str = ""  # an entry's table; the id of a member's or a group's action profile
    match: Pairs | None = None  # None for a default entry


class Call(NamedTuple):
    action: str
    params: tuple[int, ...]


class Value(NamedTuple):
    calls: tuple[Call, ...] = ()  # the device chooses one of these, or of the referred ones
    refers: tuple[Key, ...] = ()  # members and groups
    replicas: Pairs = ()


class Edit(NamedTuple):
    """One update. A deleted entity, and a default entry that is the program's, have no value."""

    kind: UpdateKind
    key: Key
    value: Value | None


class Store:
    def __init__(self, program: Program, edits: Iterable[Edit] = (), digest: bytes = b"") -> None:
        self.program = program
        self.digest = digest  # of the reading that gave the values, until they change
        self.values = {edit.key: edit.value for edit in edits if edit.value is not None}

    def items(self) -> Iterator[Item]:
        return filter(None, (self._item(key, {}) for key in self.values))

    def expects(self, edit: Edit) -> bool:
        """Whether the entity exists, or doesn't, as the update needs."""
        default = edit.key.kind is Kind.ENTRY and edit.key.match is None
        return default or (edit.key in self.values) != (edit.kind is UpdateKind.INSERT)

    def explains(self, edits: Iterable[Edit]) -> bool:
        """Whether the device can have accepted all of these, and with only one result."""
        by_key: dict[Key, list[Edit]] = {}
        for edit in edits:
            by_key.setdefault(edit.key, []).append(edit)
        return all(
            self.expects(first) and (not rest or sorted(each.kind for each in (first, *rest)) == _OPPOSITES)
            for first, *rest in by_key.values()
        )

    def updates(self, edits: Iterable[Edit]) -> list[Update]:
        """Their net effect, if the device accepts them all."""
        after = {edit.key: edit.value for edit in edits}
        keys = dict.fromkeys(after)
        if any(key.kind in (Kind.MEMBER, Kind.GROUP) for key in after):
            for kind in (Kind.GROUP, Kind.ENTRY):
                for key, value in self.values.items():
                    if key.kind is kind and any(referred in keys for referred in value.refers):
                        keys[key] = None
        updates = []
        for key in keys:
            old, new = self._item(key, {}), self._item(key, after)
            if old == new:
                continue
            if key.kind is Kind.ENTRY and key.match is None:
                updates.append(Update(UpdateKind.MODIFY, new or Entry(key.owner, None)))
            elif new:
                updates.append(Update(UpdateKind.MODIFY if old else UpdateKind.INSERT, new))
            elif old:
                updates.append(Update(UpdateKind.DELETE, old))
        return updates

    def commit(self, edits: Iterable[Edit]) -> None:
        self.digest = b""
        for edit in edits:
            if edit.value is None:
                self.values.pop(edit.key, None)
            else:
                self.values[edit.key] = edit.value

    def _item(self, key: Key, after: Mapping[Key, Value | None]) -> Item | None:
        value = after[key] if key in after else self.values.get(key)
        if value is None or key.kind in (Kind.MEMBER, Kind.GROUP):
            return None
        if key.kind is not Kind.ENTRY:
            return (Multicast if key.kind is Kind.MULTICAST else CloneSession)(key.number, value.replicas)
        calls = list(dict.fromkeys(self._calls(value, after)))
        if not calls or not all(call.action in self.program.tables[key.owner].actions for call in calls):
            return Entry(key.owner, key.match, priority=key.number)  # what it does is uncertain
        return Entry(key.owner, key.match, *calls[0], key.number, tuple(calls[1:]))

    def _calls(self, value: Value, after: Mapping[Key, Value | None]) -> Iterator[Call]:
        yield from value.calls
        for key in value.refers:
            referred = after[key] if key in after else self.values.get(key)
            yield from self._calls(referred, after) if referred else [Call("", ())]
