"""Reads the entries in a switch's runtime JSON, as the tutorials' controller would write them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from veriproxy.errors import InputError, suggest
from veriproxy.formats.text import excerpt
from veriproxy.p4.alike import Alike
from veriproxy.p4.entries import CloneSession, Multicast
from veriproxy.p4.files import uncollected
from veriproxy.p4.program import Table
from veriproxy.p4.switch import Switch
from veriproxy.p4.table_reader import TableReader, refuse_misspelt
from veriproxy.p4.tables import Entries
from veriproxy.p4.values import read_value

KEYS = ("target", "p4info", "bmv2_json", "table_entries", "multicast_group_entries", "clone_session_entries")


class RuntimeReader:
    """Reads the files of one network."""

    def __init__(self) -> None:
        self._tables: dict[object, TableReader] = {}

    def fill(self, switch: Switch, data: Mapping[str, Any], path: Path, cut: Iterable[Alike] = ()) -> None:
        """`cut` is what was cut out of `data`. With it, an InputError's place may be wrong."""
        refuse_misspelt(data, KEYS, str(path))
        with uncollected():
            if not self._fill_by_columns(switch, data.get("table_entries")):
                with _each(data, "table_entries", path) as nodes:
                    for node in nodes:
                        switch.add(self._reader(switch, node.get("table")).entry(node))
            for alike in cut:
                reader = self._reader(switch, alike.sample["table"])
                reader.fill_alike(switch.tables[reader.table.name], alike)
        for kind, key in (Multicast, "multicast_group"), (CloneSession, "clone_session"):
            with _each(data, f"{key}_entries", path) as nodes:
                for node in nodes:
                    switch.add(kind(_field(node, f"{key}_id", 32), _replicas(node.get("replicas"))))

    def _reader(self, switch: Switch, name: object) -> TableReader:
        if not isinstance(name, str):
            raise InputError('it needs a "table"')
        if (switch.program, name) not in self._tables:
            self._tables[switch.program, name] = TableReader(_table(switch, name))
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
