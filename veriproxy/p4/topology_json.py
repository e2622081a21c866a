"""Reads the tutorials' topology.json, in today's form and in the one from before links had ports."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from veriproxy.errors import InputError, suggest
from veriproxy.formats import addresses
from veriproxy.formats.config import check_name
from veriproxy.formats.text import excerpt
from veriproxy.model.topology import Host, Link, LinkKind, Port, Topology
from veriproxy.p4.code import DROP_PORT
from veriproxy.p4.files import read_json

_End = tuple[str, int | None]  # a host or a switch, and its port if the file gives one


def read_topology(path: Path) -> tuple[Topology, dict[str, dict[str, Any]]]:
    """The topology, and what the file says of each switch."""
    data = read_json(path)
    switches, hosts = _named(data, "switches", "switch", path), _named(data, "hosts", "host", path)
    if not switches:
        raise InputError('it has no "switches"', str(path))
    for name in hosts.keys() & switches.keys():
        raise InputError("a switch has this name too", f"{path}: hosts.{name}")
    if not isinstance(data.get("links"), list):
        raise InputError('it needs a list of "links"', str(path))
    pairs: list[tuple[int, _End, _End]] = []
    for index, link in enumerate(data["links"]):
        with _at(f"{path}: links[{index}]"):
            if not isinstance(link, list) or len(link) < 2:
                raise InputError('expected two ends, as in ["h1", "s1-p1"]')
            ends = (_end(one, switches, hosts) for one in link[:2])
            one, other = sorted(ends, key=lambda end: (end[0] in switches, end[0]))
            pairs.append((index, one, other))
    # Where links name no ports, the tutorials number them in this order.
    pairs.sort(key=lambda pair: (pair[1][0] in switches, pair[1][0] + pair[2][0]))
    counts: Counter[str] = Counter()
    used: set[Port] = set()

    def port(end: _End) -> Port:
        counts[end[0]] += 1
        found = Port(end[0], counts[end[0]] if end[1] is None else end[1])
        if found in used:
            raise InputError(f"another link has port {found.number} of {found.switch} too")
        used.add(found)
        return found

    links, placed = [], {}
    for index, one, other in pairs:
        with _at(f"{path}: links[{index}]"):
            if other[0] in hosts:
                raise InputError("a host must be linked to a switch")
            if one[0] in placed:
                raise InputError(f"{one[0]} has another link, and a host can have only one")
            if one[0] in hosts:
                placed[one[0]] = port(other)
            else:
                a, b = port(one), port(other)
                links += [Link(a, b, LinkKind.WIRE), Link(b, a, LinkKind.WIRE)]
    found = []
    for name in (name for name in hosts if name in placed):
        with _at(f"{path}: hosts.{name}"):
            found.append(_host(name, placed[name], hosts[name] if isinstance(data["hosts"], dict) else None))
    return Topology(dict.fromkeys(switches), tuple(links), tuple(found)), switches


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.at(place) from None


def _named(data: Mapping[str, Any], key: str, kind: str, path: Path) -> dict[str, dict[str, Any]]:
    given = data.get(key) or {}
    if isinstance(given, list) and all(isinstance(name, str) for name in given):
        given = dict.fromkeys(given)
    with _at(f"{path}: {key}"):
        if not isinstance(given, dict) or not all(isinstance(one or {}, dict) for one in given.values()):
            raise InputError("expected a list of names, or an object for each name")
        return {check_name(name, kind): settings or {} for name, settings in given.items()}


def _end(text: object, switches: Mapping[str, object], hosts: Mapping[str, object]) -> _End:
    name, number = str(text).strip(), None
    if name not in switches and name not in hosts and (found := re.fullmatch(r"(.+)-[pP]([0-9]{1,9})", name)):
        name, number = found[1], int(found[2])
    if name not in switches and name not in hosts:
        raise InputError(f"no host or switch is named {excerpt(name)}{suggest(name, [*switches, *hosts])}")
    if number is not None and number >= DROP_PORT:
        raise InputError(f"{name} can have no port {number}: the highest is {DROP_PORT - 1}")
    return name, number


def _host(name: str, at: Port, settings: Mapping[str, Any] | None) -> Host:
    if settings is None:  # the older form derives the addresses from the names
        numbers = [int(one[1:]) for one in (at.switch, name) if re.fullmatch(r".[0-9]{1,3}", one)]
        if len(numbers) < 2 or max(numbers) > 255:
            return Host(name, at)
        return Host(name, at, "10.0.{}.{}".format(*numbers), "00:00:00:00:{:02x}:{:02x}".format(*numbers))
    ip, mac = settings.get("ip"), settings.get("mac")
    return Host(
        name,
        at,
        addresses.ip_address(str(ip).partition("/")[0]) if ip else None,
        addresses.mac_address(str(mac)) if mac else None,
    )
