"""Reads the entries in a switch's runtime JSON, as the tutorials' controller would write them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import repeat
from operator import itemgetter
from pathlib import Path
from typing import Any

from veriproxy.errors import InputError, suggest
from veriproxy.formats.text import excerpt
from veriproxy.p4.entries import CloneSession, Entry, Multicast
from veriproxy.p4.files import uncollected
from veriproxy.p4.program import Key, MatchKind, Table
from veriproxy.p4.switch import Switch
from veriproxy.p4.tables import Entries
from veriproxy.p4.values import read_value

KEYS = ("target", "p4info", "bmv2_json", "table_entries", "multicast_group_entries", "clone_session_entries")
_ENTRY_KEYS = {"table", "match", "default_action", "action_name", "action_params", "priority"}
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


class RuntimeReader:
    """Reads the files of one network."""

    def __init__(self) -> None:
        self._tables: dict[object, _TableReader] = {}

    def fill(self, switch: Switch, data: Mapping[str, Any], path: Path) -> None:
        refuse_misspelt(data, KEYS, str(path))
        with uncollected():
            if not self._fill_by_columns(switch, data.get("table_entries")):
                with _each(data, "table_entries", path) as nodes:
                    for node in nodes:
                        switch.add(self._reader(switch, node.get("table")).entry(node))
        for kind, key in (Multicast, "multicast_group"), (CloneSession, "clone_session"):
            with _each(data, f"{key}_entries", path) as nodes:
                for node in nodes:
                    switch.add(kind(_field(node, f"{key}_id", 32), _replicas(node.get("replicas"))))

    def _reader(self, switch: Switch, name: object) -> "_TableReader":
        if not isinstance(name, str):
            raise InputError('it needs a "table"')
        if (switch.program, name) not in self._tables:
            self._tables[switch.program, name] = _TableReader(_table(switch, name))
        return self._tables[switch.program, name]

    def _fill_by_columns(self, switch: Switch, nodes: Any) -> bool:
        """Reads like entries a column at a time, several times faster. After a mistake, nothing is kept."""
        try:
            alike: defaultdict[object, list[Any]] = defaultdict(list)
            for node in nodes:
                alike[node["table"], node["action_name"], len(node)].append(node)
            for run in alike.values():
                reader = self._reader(switch, run[0]["table"])
                entries = switch.tables[reader.table.name]
                if not reader.fill(entries, run):
                    for node in run:
                        if (
                            entry := reader.entry(node)
                        ).match is None and entries.default != reader.table.default:
                            raise LookupError  # the last default counts, so the order matters
                        switch.add(entry)
        except (InputError, LookupError, TypeError, AttributeError):
            switch.tables = {name: Entries(one.table) for name, one in switch.tables.items()}
            return False
        return True


def refuse_misspelt(node: Mapping[str, Any], known: Any, place: str = "") -> None:
    """Other tools add keys of their own, so only one that is nearly a known key is a mistake."""
    for key in node:
        if key not in known and (hint := suggest(key.lower(), [one for one in known if one not in node])):
            raise InputError(f"unknown key {excerpt(key)}{hint}", place)


@contextmanager
def _each(data: Mapping[str, Any], key: str, path: Path) -> Iterator[Iterator[dict[str, Any]]]:
    """The objects of a list. An InputError gets the place of the one under way."""
    nodes, index = data.get(key) or [], 0
    if not isinstance(nodes, list):
        raise InputError("expected a list", f"{path}: {key}")

    def each() -> Iterator[dict[str, Any]]:
        nonlocal index
        for index, node in enumerate(nodes):  # noqa: B007
            if not isinstance(node, dict):
                raise InputError("expected an object, in braces")
            yield node

    try:
        yield each()
    except InputError as error:
        raise error.at(f"{path}: {key}[{index}]") from None


def _field(node: object, key: str, width: int) -> int:
    if not isinstance(node, dict) or key not in node:
        raise InputError(f'the key "{key}" is missing')
    return read_value(node[key], width, key)


def _replicas(nodes: object) -> tuple[tuple[int, int], ...]:
    if not isinstance(nodes, list):
        raise InputError('it needs a list of "replicas"')
    return tuple(
        (_field(one, "egress_port", 32), _field({"instance": 0} | one, "instance", 16)) for one in nodes
    )


def _table(switch: Switch, name: str) -> Table:
    tables = {one.table.name: one.table for one in switch.tables.values() if one.table.id}
    found = tables.get(name) or next((one for one in tables.values() if one.alias == name), None)
    if found is None:
        raise InputError(f"the P4Info has no table {excerpt(name)}{suggest(name, tables)}")
    return found


class _TableReader:
    def __init__(self, table: Table) -> None:
        self.table = table
        self._prioritised = table.prioritised
        self._keys = [(key, key.name, _Memo(partial(_pair, key))) for key in table.keys]
        self._actions = _Memo(self._action)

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
        rows = zip(
            repeat(table.name),
            zip(*pairs, strict=True),
            repeat(action),
            zip(*values, strict=True) if values else repeat(()),
            priorities,
            repeat(()),
        )
        entries.put_all(list(map(tuple.__new__, repeat(Entry), rows)), pairs)
        return True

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
