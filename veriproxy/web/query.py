"""Reads what a request asks for: its parameters, a search of a table, and where a packet enters."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace

from veriproxy.errors import InputError, suggest
from veriproxy.formats.ports import split_port
from veriproxy.formats.text import excerpt
from veriproxy.model.actions import Output, parse_actions
from veriproxy.model.change import Command, FlowMod
from veriproxy.model.match import Match
from veriproxy.model.rule import _ACTIONS_KEY, FlowText, _split_at, parse_group_id
from veriproxy.model.syntax import ALL_TABLES, Item, PortNames, items, parse_mask, parse_port
from veriproxy.model.topology import Port, ReservedPort, Topology, port_name
from veriproxy.verify.browse import Query
from veriproxy.verify.verifier import Verifier

_ADDRESSES = (
    (r"\d+(?:\.\d+){3}(?:/[\d.]+)?", ("nw_dst", "nw_src")),
    (r"(?i)[0-9a-f]{2}(?::[0-9a-f]{2}){5}(?:/[0-9a-f:]+)?", ("dl_dst", "dl_src")),
    (r"(?i)[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*(?:/\d+)?", ("ipv6_dst", "ipv6_src")),
)
# What a match may have left out. The first group that makes sense of it is used.
_PROTOCOLS = (("",), ("ip", "ipv6", "arp"), ("tcp", "udp", "tcp6", "udp6"), ("icmp", "icmp6", "mpls"))


@contextmanager
def parameter(name: str) -> Iterator[None]:
    """Says which parameter an InputError is about."""
    try:
        yield
    except InputError as error:
        raise error.at(name) from None


class Parameters:
    """A query string. A parameter that is unknown, or is given twice, is an error."""

    def __init__(self, pairs: Iterable[tuple[str, str]], *known: str) -> None:
        self._values: dict[str, str] = {}
        for name, value in pairs:
            if name not in known:
                hint = suggest(name[:80], known) or f" (this path takes {', '.join(known) or 'none'})"
                raise InputError(f"no parameter is named {excerpt(name)}{hint}")
            if name in self._values:
                raise InputError("it is given twice", name)
            self._values[name] = value.strip()

    def text(self, name: str, default: str | None = None) -> str:
        value = self._values.get(name, default)
        if value is None:
            raise InputError("this parameter is missing", name)
        return value

    def number(self, name: str, default: int, least: int, most: int) -> int:
        text = self.text(name, str(default))
        if not (re.fullmatch(r"[0-9]{1,18}", text) and least <= int(text) <= most):
            raise InputError(f"expected a whole number from {least} to {most}, not {excerpt(text)}", name)
        return int(text)

    def flag(self, name: str) -> bool:
        text = self.text(name, "false").lower()
        if text not in ("", "true", "1", "false", "0"):
            raise InputError(f"expected true or false, not {excerpt(text)}", name)
        return text not in ("false", "0")

    def cursor(self, name: str) -> bytes:
        text = self.text(name, "")
        if not re.fullmatch(r"(?:[0-9a-f]{2}){0,700}", text):
            raise InputError("expected the `next` of an earlier answer", name)
        return bytes.fromhex(text)


def entry_port(text: str, verifier: Verifier, topology: Topology, names: Callable[[str], PortNames]) -> Port:
    """Reads SWITCH:PORT or a host's name. `names` gives a switch's ports by name."""
    hosts = {host.name: host.at for host in topology.hosts}
    if text in hosts:
        return hosts[text]
    if ":" not in text:
        raise InputError(f"{excerpt(text)} is neither SWITCH:PORT nor a host{suggest(text[:80], hosts)}")
    switch, name = split_port(text)
    ports = verifier.ports(switch)
    if (number := parse_port(name, names(switch))) not in ports:
        known = ", ".join(map(port_name, list(ports)[:20])) or "none"
        raise InputError(f"{switch} has no port {port_name(number)} (it has {known})")
    return Port(switch, number)


def parse_packet(text: str, port: Port) -> Match:
    packet = Match.parse(text)
    in_port, is_given = packet.get("in_port")
    if is_given and in_port != port.number:
        raise InputError(f"its in_port is not {port}")
    return packet


def parse_search(switch: str, text: str, ports: PortNames = None) -> Query:
    """Reads any parts of a rule as ovs-ofctl spells them, and one bare address."""
    head, *actions = _split_at(_ACTIONS_KEY, text)
    words, addresses = _take_address(head)
    fields: list[str] = []
    for item in items(",".join(words)):
        (actions if _is_action(item, ports) else fields).append(item.text)
    readings = [parts for address in addresses for parts in _readings(",".join((*fields, address)), ports)]
    wanted = parse_actions(",".join(actions), ports) if actions else ()
    delete = _filter(switch, readings[0], ports)
    # As a filter, a port also finds an enqueue and any form of the controller action.
    output = next((action for action in wanted if isinstance(action, Output)), None)
    if output and delete.out_port == ReservedPort.ANY:
        delete = replace(delete, out_port=output.port)
        wanted = tuple(action for action in wanted if action is not output)
    drops = any(action.strip().lower() == "drop" for action in actions)
    matches = tuple(dict.fromkeys(parts.match for parts in readings))[:4]
    return Query(replace(delete, rule=replace(delete.rule, actions=wanted)), matches, drops)


def _take_address(text: str) -> tuple[list[str], list[str]]:
    """The other words, and the address as a destination and as a source."""
    words: list[str] = []
    addresses = [""]
    for word in text.replace(",", " ").split():
        if re.fullmatch(
            r"\d+\.(?:\d+\.?(?:(?<=\.)\d+\.?)?)?", word
        ):  # the start of an address, as it is typed
            octets = word.rstrip(".").split(".")
            word = ".".join([*octets, "0", "0", "0"][:4]) + f"/{8 * len(octets)}"
        names = next((names for pattern, names in _ADDRESSES if re.fullmatch(pattern, word)), None)
        if names is None:
            words.append(word)
        elif addresses == [""]:
            addresses = [f"{name}={word}" for name in names]
        else:
            raise InputError(f"with two addresses, name their fields, as in {names[0]}={word}")
    return words, addresses


def _is_action(item: Item, ports: PortNames) -> bool:
    if "=" in item.text.partition("(")[0] or (item.key.lower() in ("table", "in_port") and item.value):
        return False
    with suppress(InputError):
        parse_actions(item.text, ports)
        return True
    return item.key.lower() == "output"  # so that the error is about its port


def _readings(text: str, ports: PortNames) -> list[FlowText]:
    errors = []
    for protocols in _PROTOCOLS:
        found = []
        for protocol in protocols:
            try:
                found.append(FlowText(f"{protocol},{text}", ports))
            except InputError as error:
                errors.append(error)
        if found:
            return found
    raise errors[0]


def _filter(switch: str, parts: FlowText, ports: PortNames) -> FlowMod:
    given: Mapping[str, str] = parts.settings
    cookie, masked, mask = given.get("cookie", "0/0").partition("/")
    return FlowMod(
        switch,
        Command.DELETE_STRICT if "priority" in given else Command.DELETE,
        parts.rule(ALL_TABLES, parse_mask(cookie, 64, "cookie")),
        parse_mask(mask if masked else "-1", 64, "the cookie's mask"),
        parse_port(given.get("out_port", "any"), ports),
        parse_group_id(given.get("out_group", "any")),
    )
