"""Reads veriproxy.yaml into a Config."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path
from typing import TypeVar

from veriproxy.errors import InputError, suggest
from veriproxy.formats import addresses, schema
from veriproxy.formats.addresses import Address as Address
from veriproxy.formats.addresses import parse_address as parse_address
from veriproxy.formats.audit_config import AuditConfig, read_audit
from veriproxy.formats.channels import Allowed, read_allow, read_channels
from veriproxy.formats.channels import Channel as Channel
from veriproxy.formats.document import Document
from veriproxy.formats.http import HttpAddress, parse_http
from veriproxy.formats.p4runtime import P4RuntimeConfig, read_p4runtime
from veriproxy.formats.ports import PortLookup, port_number, split_port
from veriproxy.formats.text import excerpt
from veriproxy.model.change import Miss
from veriproxy.model.topology import Host, Link, LinkKind, Port, Topology
from veriproxy.verify.options import blame
from veriproxy.verify.policy import DEFAULT_POLICIES, Policy, Response

CONFIG_NAME = "veriproxy.yaml"

_Choice = TypeVar("_Choice", bound=Enum)


class OverBudget(Enum):
    """What happens to a change whose check takes longer than the `budget`."""

    FORWARD = auto()
    WAIT = auto()


@dataclass(frozen=True, slots=True)
class Config:
    """A configuration that has been checked, but for the invariants' options."""

    channels: tuple[Channel, ...] = (Channel(),)
    events: Path | None = None
    topology: Topology = field(default_factory=Topology)
    policies: tuple[Policy, ...] = DEFAULT_POLICIES
    plugins: tuple[Path, ...] = ()
    settle: float = schema.DEFAULT_SETTLE  # seconds
    hold_timeout: float = schema.DEFAULT_HOLD_TIMEOUT  # seconds
    # For snapshots and traces. A live switch's table miss follows from its OpenFlow version.
    table_miss: Miss = Miss.DROP
    table_miss_of: Mapping[str, Miss] = field(default_factory=dict)  # the switches that differ
    allow: tuple[Allowed, ...] | None = None  # None lets every switch connect
    budget: float = schema.DEFAULT_BUDGET  # seconds
    over_budget: OverBudget = OverBudget.FORWARD
    limits: Mapping[str, int] = field(default_factory=dict)  # those that the file sets
    audit: AuditConfig = field(default_factory=AuditConfig)
    observe: bool = False
    discover_links: bool = True
    http: HttpAddress | None = field(default_factory=HttpAddress)  # None is off
    http_token_file: Path | None = None  # only the proxy reads it
    p4runtime: P4RuntimeConfig = field(default_factory=P4RuntimeConfig)


def load_config(
    path: Path | None, *, switches: Collection[str] = (), ports: PortLookup | None = None
) -> Config:
    """Reads `path`; for None, ./veriproxy.yaml if it exists, else the defaults.

    A snapshot passes the `switches` that it has dumps of, and `ports` to let the file name ports by name.
    """
    if path is None:
        path = Path(CONFIG_NAME)
        if not path.exists():
            return Config(topology=Topology(dict.fromkeys(switches)))
    return _Reader(path, switches, ports).config()


def datapath_ids(path: Path) -> dict[str, int | None]:
    """The file's `switches` alone."""
    return _Reader(path, (), None).datapath_ids()


def plugin_files(path: Path | None) -> tuple[Path, ...]:
    """The file's `plugins` alone. None is as for `load_config`."""
    if path is None and not Path(CONFIG_NAME).exists():
        return ()
    return _Reader(path or Path(CONFIG_NAME), (), None).plugins()


def with_known_controllers(config: Config) -> Config:
    """Spells each slice's `controller` as its channel does. One that no channel has would check nothing."""
    known = [str(channel.controller) for channel in config.channels]
    policies = []
    for policy in config.policies:
        if policy.check == "slice" and isinstance(text := policy.options.get("controller"), str):
            with blame(policy, "controller"):
                if (name := str(parse_address(text))) not in known:
                    raise InputError(f"no channel has the controller {name}{suggest(name, known)}")
            policy = replace(policy, options={**policy.options, "controller": name})
        policies.append(policy)
    return replace(config, policies=tuple(policies))


def check_name(name: str, kind: str) -> str:
    """A switch's or host's name, which has to fit into SWITCH:PORT, a line of a trace and a file name."""
    if not re.fullmatch(r"[^\s:/\\#.-][^\s:/\\]{0,199}", name) or not name.isprintable():
        raise InputError(
            f"{excerpt(name)} can't name a {kind}: a name has no spaces, colons or slashes, "
            'and doesn\'t start with ".", "-" or "#"'
        )
    return name


class _Reader:
    def __init__(self, path: Path, switches: Collection[str], ports: PortLookup | None) -> None:
        self._document = Document(path, verbatim=("switches", "allow"), sections=("audit", "limits", "ssl"))
        self._file = schema.validate(self._document)
        self._lookup = ports
        self._switches = self.datapath_ids()
        for name in switches:
            self._switches.setdefault(name, None)
        # With no list of switches to check a name against, naming a switch is what declares it.
        self._closed = bool(self._switches)

    def config(self) -> Config:
        file = self._file
        links = self._links()
        hosts = self._hosts(links)
        table_miss, table_miss_of = self._table_miss()
        with self._document.at("over_budget"):
            over_budget = _choice(file.over_budget, OverBudget)
        with self._document.at("http"):
            http = parse_http(file.http)
        token_file = file.http_token_file
        return Config(
            channels=read_channels(self._document, file),
            events=self._document.file(file.events, "events") if file.events else None,
            topology=Topology(self._switches, links, hosts, file.vlan_limit),
            policies=self._policies(),
            plugins=self.plugins(),
            settle=file.settle,
            hold_timeout=file.hold_timeout,
            table_miss=table_miss,
            table_miss_of=table_miss_of,
            allow=read_allow(self._document, file, self._switches),
            budget=file.budget,
            over_budget=over_budget,
            limits=file.limits.model_dump(exclude_none=True),
            audit=self._audit(),
            observe=file.observe,
            discover_links=file.discover_links,
            http=http,
            http_token_file=self._document.file(token_file, "http_token_file") if token_file else None,
            p4runtime=read_p4runtime(self._document, file.p4runtime),
        )

    def _audit(self) -> AuditConfig:
        try:
            return read_audit(self._document, self._file.audit, self._switch)
        except InputError as error:  # the other commands don't use the key, and open such a file as ever
            return AuditConfig(mistake=error)

    def datapath_ids(self) -> dict[str, int | None]:
        switches: dict[str, int | None] = {}
        owners: dict[int, str] = {}
        for name, text in self._file.switches.items():
            with self._document.at("switches", name):
                datapath_id = switches[check_name(name, "switch")] = (
                    addresses.datapath_id(text) if text else None
                )
                if datapath_id is not None and owners.setdefault(datapath_id, name) != name:
                    raise InputError(f"{owners[datapath_id]} has the datapath id {datapath_id:016x} too")
        return switches

    def _switch(self, name: str) -> str:
        if name not in self._switches:
            if self._closed:
                raise InputError(f"no switch is named {excerpt(name)}{suggest(name, self._switches)}")
            self._switches[check_name(name, "switch")] = None
        return name

    def _port(self, text: str) -> Port:
        switch, port = split_port(text)
        self._switch(switch)
        number = port_number(port)
        if number is not None:
            return Port(switch, number)
        if self._lookup is None:
            raise InputError(f"{excerpt(port)} is not a port number; port names work only in snapshots")
        return Port(switch, self._lookup(switch, port))

    def _links(self) -> tuple[Link, ...]:
        links: dict[tuple[Port, Port], Link] = {}
        for index, entry in enumerate(self._file.links):
            with self._document.at("links", index, "kind"):
                kind = _choice(entry.kind, LinkKind)
            with self._document.at("links", index):
                if len(entry.ports) != 2:
                    raise InputError(f"a link has two ports, as in [s1:2, s2:2], not {len(entry.ports)}")
                a, b = map(self._port, entry.ports)
                if a == b:
                    raise InputError(f"both ends are {a}")
                for ends in [(a, b)] if entry.one_way else [(a, b), (b, a)]:
                    if links.setdefault(ends, Link(*ends, kind)).kind != kind:
                        raise InputError("an earlier entry gives this link another kind")
        return tuple(links.values())

    def _hosts(self, links: tuple[Link, ...]) -> tuple[Host, ...]:
        peers = {link.source: link.target for link in links}
        hosts = []
        for name, entry in self._file.hosts.items():
            with self._document.at("hosts", name, "at"):
                at = self._port(entry.at)
                if at in peers:
                    raise InputError(f"{at} is linked to {peers[at]}, and a host needs an edge port")
            with self._document.at("hosts", name, "ip"):
                ip = None if entry.ip is None else addresses.ip_address(entry.ip)
            with self._document.at("hosts", name, "mac"):
                mac = None if entry.mac is None else addresses.mac_address(entry.mac)
            hosts.append(Host(name, at, ip, mac, entry.vlan))
        for host in hosts:
            with self._document.at("hosts", host.name):
                if check_name(host.name, "host") in self._switches:
                    raise InputError("a switch has this name too")
        return tuple(hosts)

    def _policies(self) -> tuple[Policy, ...]:
        with self._document.at("on_error"):
            default = _on_error(self._file.on_error)
        if self._file.invariants is None:
            return tuple(replace(policy, on_error=default) for policy in DEFAULT_POLICIES)
        policies, names = [], set()
        for index, entry in enumerate(self._file.invariants):
            with self._document.at("invariants", index, "action"):
                action = _choice(entry.action, Response)
            with self._document.at("invariants", index, "block_uncertain"):
                if entry.block_uncertain and action is Response.ALARM:
                    raise InputError('this needs "action: block" or "action: hold"')
            with self._document.at("invariants", index, "name"):
                if not entry.name.isprintable():
                    raise InputError(f"{excerpt(entry.name)} holds a control character")
                if entry.name and entry.name in names:
                    raise InputError(f"an earlier invariant is named {excerpt(entry.name)} too")
                names.add(entry.name)
            with self._document.at("invariants", index, "on_error"):
                on_error = default if entry.on_error is None else _on_error(entry.on_error)
            options = dict(entry.model_extra or {})
            keys = [*schema.InvariantEntry.model_fields, *options]
            places = {key: self._document.place(["invariants", index, key]) for key in keys}
            places[""] = self._document.place(["invariants", index])
            policies.append(
                Policy(entry.check, entry.name, action, options, entry.block_uncertain, places, on_error)
            )
        return tuple(policies)

    def plugins(self) -> tuple[Path, ...]:
        paths = tuple(
            self._document.file(text, "plugins", index) for index, text in enumerate(self._file.plugins)
        )
        for index, path in enumerate(paths):
            if not os.path.isfile(path):
                raise InputError(f"there is no file {path}", self._document.place(["plugins", index]))
        return paths

    def _table_miss(self) -> tuple[Miss, dict[str, Miss]]:
        value = self._file.table_miss
        if not isinstance(value, dict):
            with self._document.at("table_miss"):
                return Miss.DROP if value is None else _choice(value, Miss), {}
        misses = {}
        for name, word in value.items():
            with self._document.at("table_miss", name):
                misses[self._switch(name)] = _choice(word, Miss)
        return Miss.DROP, misses


def _choice(word: object, choices: type[_Choice]) -> _Choice:
    names = {choice.name.lower(): choice for choice in choices}
    if isinstance(word, str) and word.lower() in names:
        return names[word.lower()]
    *others, last = names
    hint = suggest(word.lower(), names) if isinstance(word, str) else ""
    raise InputError(f"expected {', '.join(others)} or {last}, not {schema.describe(word)}{hint}")


def _on_error(word: str) -> Response:
    words = (Response.ALARM, Response.BLOCK)
    if word not in words:
        raise InputError(f"expected alarm or block, not {excerpt(word)}{suggest(word, words)}")
    return Response(word)
