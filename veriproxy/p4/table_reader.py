"""Reads the entries of one table from a runtime file: one by one, or a column at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import filterfalse, repeat
from operator import itemgetter
from typing import Any

from veriproxy.errors import InputError, suggest
from veriproxy.formats.text import excerpt
from veriproxy.p4.alike import Alike, decoded
from veriproxy.p4.entries import Entry
from veriproxy.p4.program import Key, MatchKind, Table
from veriproxy.p4.tables import Entries, Place
from veriproxy.p4.values import read_value

_ENTRY_KEYS = {"table", "match", "default_action", "action_name", "action_params", "priority"}
_MAX_TEXTS = 1 << 18  # that are remembered for one column
_FORMS = {
    MatchKind.LPM: "[value, prefix length]",
    MatchKind.TERNARY: "[value, mask]",
    MatchKind.RANGE: "[lowest, highest]",
}


class _Memo(dict[Any, Any]):
    """The switches of a network repeat each other's addresses, so each is read and stored once."""

    def __init__(self, read: Callable[[Any], Any]) -> None:
        self.read = read

    def __missing__(self, given: Any) -> Any:
        self[given] = value = self.read(given)
        return value


def refuse_misspelt(node: Mapping[str, Any], known: Any, place: str = "") -> None:
    """Other tools add keys of their own, so only one that is nearly a known key is a mistake."""
    for key in node:
        if key not in known and (hint := suggest(key.lower(), [one for one in known if one not in node])):
            raise InputError(f"unknown key {excerpt(key)}{hint}", place)


class TableReader:
    def __init__(self, table: Table) -> None:
        self.table = table
        self._prioritised = table.prioritised
        self._keys = [(key, key.name, _Memo(partial(_pair, key))) for key in table.keys]
        self._actions = _Memo(self._action)
        self._texts: defaultdict[object, dict[str, Any]] = defaultdict(dict)  # what each was read as

    def fill(self, entries: Entries, nodes: list[Any]) -> bool:
        """Of nodes with one action and one size. False unless each gives every key and no more."""
        table = self.table
        wanted = {
            "table",
            "match",
            "action_name",
            "action_params",
            *(["priority"] if self._prioritised else []),
        }
        if nodes[0].keys() != wanted or table.constant or table.entries or not table.keys:
            return False
        action, memos = self._actions[nodes[0]["action_name"]]
        matches, given = (list(map(itemgetter(key), nodes)) for key in ("match", "action_params"))
        if set(map(len, matches)) != {len(table.keys)} or set(map(len, given)) != {len(memos)}:
            return False
        pairs = [_column(matches, name, memo) for _, name, memo in self._keys]
        values = [
            _column(given, one.name, memos[one.name], one.width) for one in table.actions[action].params
        ]
        priorities = list(map(itemgetter("priority"), nodes)) if self._prioritised else [0] * len(nodes)
        if self._prioritised and not (_all_fit(priorities, 31) and all(priorities)):
            return False
        entries.put_all(
            self._made(zip(*pairs, strict=True), action, values, priorities), entries.places(pairs)
        )
        return True

    def fill_alike(self, entries: Entries, alike: Alike) -> None:
        table, action = self.table, self.entry(alike.sample).action
        if table.constant or table.entries or not table.keys:
            raise InputError("its entries must be read one by one")

        def matches(nodes: list[Any]) -> Iterable[tuple[object, Place]]:
            if set(map(frozenset, nodes)) == {frozenset(name for _, name, _ in self._keys)}:
                pairs = [_column(nodes, name, memo) for _, name, memo in self._keys]
            else:
                read = [self.entry(alike.sample | {"match": node}).match or () for node in nodes]
                pairs = list(map(list, zip(*read, strict=True)))
            return zip(zip(*pairs, strict=True), entries.places(pairs), strict=False)

        try:
            placed = self._read("match", alike.matches, matches)
        except TypeError:
            raise InputError("a value is a list where it can't be") from None
        values = [
            self._read(one.width, alike.params[one.name], partial(_numbers, one.width))
            for one in table.actions[action].params
        ]
        priorities = decoded(alike.priorities) if alike.priorities else [0] * len(placed)
        if bool(alike.priorities) != self._prioritised or (
            self._prioritised and not (_all_fit(priorities, 31) and all(priorities))
        ):
            raise InputError("its priorities must be read one by one")
        made = self._made(map(itemgetter(0), placed), action, values, priorities)
        entries.put_all(made, map(itemgetter(1), placed))

    def _read(self, kind: object, texts: list[str], read: Callable[[list[Any]], Iterable[Any]]) -> list[Any]:
        known = self._texts[kind]
        if len(known) > _MAX_TEXTS:
            known.clear()
        with suppress(KeyError):
            return list(map(known.__getitem__, texts))
        new = list(dict.fromkeys(filterfalse(known.__contains__, texts)))
        known.update(zip(new, read(decoded(new)), strict=True))
        return list(map(known.__getitem__, texts))

    def _made(
        self, matches: Iterable[object], action: str, values: list[list[int]], priorities: list[int]
    ) -> Iterator[Entry]:
        params = zip(*values, strict=True) if values else repeat(())
        rows = zip(repeat(self.table.name), matches, repeat(action), params, priorities, repeat(()))
        return map(tuple.__new__, repeat(Entry), rows)

    def entry(self, node: dict[str, Any]) -> Entry:
        """An entry whose values all fit."""
        if not _ENTRY_KEYS.issuperset(node):
            refuse_misspelt(node, _ENTRY_KEYS)
        match, given = node.get("match") or {}, node.get("action_params") or {}
        if not isinstance(match, dict) or not isinstance(given, dict):
            raise InputError('"match" and "action_params" must be objects, in braces')
        try:
            action, memos = self._actions[node.get("action_name")]
            if len(given) != len(memos) or not given.keys() <= memos.keys():
                raise _wrong_names(action, "parameter", given, list(memos))
            params = tuple([memo[_frozen(given[name])] for name, memo in memos.items()])
            if node.get("default_action"):
                if match:
                    raise InputError("a default action takes no match")
                return Entry(self.table.name, None, action, params)
            pairs, left_out = [], 0
            for key, name, memo in self._keys:
                if name in match:
                    pairs.append(memo[_frozen(match[name])])
                else:
                    pairs.append(key.wildcard)
                    left_out += 1 if key.kind is not MatchKind.EXACT else len(self._keys) + 1
        except TypeError:
            raise InputError("a name or a value is a list or an object where it can't be") from None
        if len(match) + left_out != len(pairs):
            needed = [key.name for key in self.table.keys if key.kind is MatchKind.EXACT or key.name in match]
            raise _wrong_names(self.table.name, "key", match, needed, [key.name for key in self.table.keys])
        priority = read_value(node["priority"], 31, "the priority") if node.get("priority") else 0
        if bool(priority) != self._prioritised or (priority and str(node["priority"]).startswith("-")):
            needs = 'needs a "priority" above 0' if self._prioritised else 'takes no "priority"'
            raise InputError(f"an entry of {self.table.name} {needs}")
        return Entry(self.table.name, tuple(pairs), action, params, priority)

    def _action(self, name: object) -> tuple[str, dict[str, _Memo]]:
        if not isinstance(name, str):
            raise InputError('it needs an "action_name"')
        actions = self.table.actions
        found = (
            [actions[name]]
            if name in actions
            else [actions[one] for one in actions if one.endswith(f".{name}")]
        )
        if len(found) != 1:
            raise InputError(f"{self.table.name} has no action {excerpt(name)}{suggest(name, actions)}")
        params = found[0].params
        return found[0].name, {
            one.name: _Memo(partial(_value, width=one.width, name=one.name)) for one in params
        }


def _all_fit(values: list[Any], width: int) -> bool:
    return set(map(type, values)) == {int} and min(values) >= 0 and not max(values) >> width


def _numbers(width: int, given: list[Any]) -> list[int]:
    return given if _all_fit(given, width) else [read_value(one, width, "a value") for one in given]


def _column(nodes: list[Any], name: str, memo: _Memo, width: int = 0) -> list[Any]:
    """With a `width`, plain numbers stand for themselves."""
    given = list(map(itemgetter(name), nodes))
    if width and _all_fit(given, width):
        return given
    kinds = set(map(type, given))
    return list(
        map(memo.__getitem__, map(tuple if kinds == {list} else _frozen, given) if list in kinds else given)
    )


def _frozen(value: object) -> object:
    return tuple(value) if type(value) is list else value


def _value(given: object, width: int, name: str) -> int:
    return read_value(list(given) if isinstance(given, tuple) else given, width, name)


def _wrong_names(
    owner: str, noun: str, given: Mapping[str, object], needed: list[str], known: list[str] | None = None
) -> InputError:
    for name in given:
        if name not in (known or needed):
            return InputError(f"{owner} has no {noun} {excerpt(name)}{suggest(name, known or needed)}")
    return InputError(f"{owner} needs the {noun} {next(name for name in needed if name not in given)}")


def _pair(key: Key, given: object) -> tuple[int, int]:
    ones = (1 << key.width) - 1
    if key.kind not in _FORMS:
        return _value(given, key.width, key.name), ones
    if not isinstance(given, tuple) or len(given) != 2:
        raise InputError(f"{key.name} is matched as {key.kind}, so it needs {_FORMS[key.kind]}")
    first = read_value(given[0], key.width, key.name)
    if key.kind is not MatchKind.LPM:
        second = read_value(given[1], key.width, key.name)
    elif isinstance(given[1], int) and 0 <= given[1] <= key.width:
        second = ones ^ ones >> given[1]
    else:
        raise InputError(f"the prefix length of {key.name} must be a number from 0 to {key.width}")
    if key.kind is MatchKind.RANGE and first > second:
        raise InputError(f"the range of {key.name} ends before it starts")
    if key.kind is not MatchKind.RANGE and first & ~second:
        raise InputError(f"the value of {key.name} has bits outside its mask or prefix")
    return first, second
