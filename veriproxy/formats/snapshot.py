"""Reads a snapshot, a folder of dumps, its zip file or one dump, into the changes that build its network."""

import logging
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from veriproxy.errors import InputError, suggest
from veriproxy.formats.config import CONFIG_NAME, Config, check_name, load_config
from veriproxy.formats.dump import Line, Section, read_dump
from veriproxy.formats.names import PortNames
from veriproxy.formats.network import miss_changes, named_ports, topology_ports
from veriproxy.formats.ports import missing_port, port_number, split_port
from veriproxy.formats.state import read_state
from veriproxy.formats.text import excerpt
from veriproxy.formats.zipped import is_zipped, unzipped
from veriproxy.model.change import Change, Command, PortChange, parse_flow_mod, parse_group_mod
from veriproxy.model.topology import LinkKind, Port, PortFlag, ReservedPort, Topology

SUFFIXES = (".flows", ".groups", ".show")

_MISNAMED = re.compile(r"(?i)[^.].*\.(?:flow|group|(?:flows?|groups?|show)\.(?:txt|log|gz))")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Snapshot:
    """A saved network. `changes` take a Verifier that is made from `config` to the saved state."""

    config: Config
    names: PortNames
    changes: tuple[Change, ...]
    listed: frozenset[str]  # the switches whose ports were saved, rather than inferred

    def stand_in_ports(self) -> list[PortChange]:
        """Port 1 of each switch of which no port is known, since rules that no packet can reach all pass."""
        known = {change.switch for change in self.changes if isinstance(change, PortChange)}
        known |= self.listed | {s for s, ports in topology_ports(self.config.topology).items() if ports}
        closed = (switch for switch in self.config.topology.switches if switch not in known)
        return [PortChange(Port(switch, 1), PortFlag.PRESENT) for switch in closed]

    def require_port(self, port: Port) -> None:
        """Refuses a port that a policy names, if the switch has none such or it can't be told which it is."""
        ports = [c.port for c in self.changes if isinstance(c, PortChange) and c.port.switch == port.switch]
        if port not in ports:
            if port.switch in self.listed:
                raise missing_port(port, ports)
            _require_numbers(port, self.names)

    def find_port(self, text: str) -> Port:
        """Reads SWITCH:PORT or a host's name. With only one switch, PORT alone will do."""
        switches = self.config.topology.switches
        hosts = {host.name: host.at for host in self.config.topology.hosts}
        if text in hosts:
            return hosts[text]
        if ":" in text:
            switch, name = split_port(text)
        elif len(switches) == 1 and not suggest(text, hosts):
            switch, name = *switches, text
        else:
            raise InputError(f"{excerpt(text)} is neither SWITCH:PORT nor a host{suggest(text, hosts)}")
        if switch not in switches:
            longer = [known for known in switches if known.startswith(switch + ".")]  # br0.of13.flows
            if len(longer) != 1:
                hint = suggest(switch, switches) or f" (there is {', '.join(list(switches)[:5])})"
                raise InputError(f"no switch is named {excerpt(switch)}{hint}")
            [switch] = longer
        port = Port(switch, port_number(name) or self.names.number(switch, name, add=False))
        if not any(isinstance(c, PortChange) and c.port == port and c.flags for c in self.changes):
            if switch in self.listed:
                raise InputError(f"{switch} has no port {name}")
            _require_numbers(port, self.names)
        return port


def read_snapshot(path: Path, *, like: Snapshot | None = None) -> Snapshot:
    """`like` is a snapshot to be compared with this one, whose switches and ports are to line up with it."""
    if is_zipped(path):
        with unzipped(path) as folder:
            return read_snapshot(folder, like=like)
    if path.name == CONFIG_NAME and os.path.isfile(path):
        path = path.parent
    is_folder = os.path.isdir(path)
    switches = _folder(path) if is_folder else _file(path)
    if like and not is_folder and len(switches) == len(like.config.topology.switches) == 1:
        switches = dict(zip(like.config.topology.switches, switches.values(), strict=True))

    names = like.names.fresh() if like else PortNames()
    for switch, section in switches.items():
        if section.show.seen:
            names.list_ports(switch, section.show.names)
        for line in section.lines:
            names.scan(line.text)
    rules = {switch: _parse(switch, section.lines, names) for switch, section in switches.items()}

    config_path = path / CONFIG_NAME
    if is_folder and os.path.lexists(config_path):
        config = load_config(config_path, switches=switches, ports=names.number)
    else:
        config = Config(topology=Topology(dict.fromkeys(switches)))
        for file in _listing(path) if is_folder else ():
            if file.name.lower().removesuffix(".txt") in (CONFIG_NAME, "veriproxy.yml"):
                raise InputError(f"rename it to {CONFIG_NAME}, or it has no effect", str(file))
    try:
        changes = tuple(_changes(config, switches, rules, names))
    except InputError as error:
        raise error.at(str(config_path)) from None
    for file in _listing(path) if is_folder else ():
        if file.suffix.lower() == ".state" and file.stem in switches:
            changes += tuple(read_state(file, file.stem))
    links = tuple(
        replace(link, kind=names.link_kind(link.source, link.target)) if link.kind is LinkKind.AUTO else link
        for link in config.topology.links
    )
    listed = frozenset(switch for switch, section in switches.items() if section.show.seen)
    topology = replace(config.topology, links=links, port_names=names.by_switch(config.topology.switches))
    return Snapshot(replace(config, topology=topology), names, changes, listed)


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"can't read it: {error.strerror}", str(folder)) from None


def _folder(folder: Path) -> dict[str, Section]:
    files = []
    for file in _listing(folder):
        if file.suffix.lower() in SUFFIXES and file.name[0] != ".":
            files.append(file)
        elif _MISNAMED.fullmatch(file.name):
            _log.warning("passing over %s, since its name doesn't end in .flows, .groups or .show", file)
    switches: dict[str, Section] = {}
    for file in files:
        if file.suffix.lower() == ".flows":
            for switch, section in _sections(file, file.stem).items():
                if switches.setdefault(switch, section) is not section:
                    raise InputError(f"another file has the rules of {switch} too", str(file))
    if not switches:
        raise InputError("this is not a snapshot: it has no NAME.flows file", str(folder))
    for file in files:
        if file.suffix.lower() != ".flows":
            for name, section in _sections(file, file.stem).items():
                owners = [name] if name in switches else [s for s in switches if s.startswith(name + ".")]
                if not owners:
                    raise InputError(f"there is no {name}.flows{suggest(name, switches)}", str(file))
                for owner in owners:
                    _merge(switches[owner], section)
    return switches


def _file(file: Path) -> dict[str, Section]:
    """A single dump, with the NAME.groups and NAME.show beside it. "br0.of13.flows" takes "br0.show" too."""
    if file.suffix.lower() in SUFFIXES[1:]:
        raise InputError("a snapshot is a folder, or a dump of rules such as NAME.flows", str(file))
    switches = _sections(file, None)
    for suffix in SUFFIXES[1:] if file.suffix.lower() == ".flows" else ():
        stems = (file.stem, file.stem.rpartition(".")[0])
        for other in [f for s in stems if s and os.path.isfile(f := file.with_name(s + suffix))][:1]:
            for name, section in _sections(other, next(iter(switches))).items():
                if name in switches:
                    _merge(switches[name], section)
    return switches


def _sections(file: Path, only: str | None) -> dict[str, Section]:
    """The file's switches. A file with just one is about `only`, whatever its banner calls the switch."""
    sections = read_dump(file)
    if not sections and file.suffix.lower() != ".groups":
        _log.warning("%s holds nothing; a failed command leaves such a file too", file)
    sections = sections or {"": Section()}
    try:
        if len(sections) > 1:
            if "" in sections:
                raise InputError("it has several switches, and the first has no `*** NAME ---` line")
            return {check_name(name, "switch"): section for name, section in sections.items()}
        [(name, section)] = sections.items()
        if only is not None:
            return {check_name(only, "switch"): section}
        if not name or ":" in name or "/" in name:
            name = "_".join(file.stem.replace(":", " ").replace("\\", " ").split()).lstrip(".-#")
        return {check_name(name, "switch"): section}
    except InputError as error:
        raise error.at(str(file)) from None


def _merge(section: Section, more: Section) -> None:
    section.lines += more.lines
    if more.show.seen:
        section.show = more.show


def _parse(switch: str, lines: list[Line], names: PortNames) -> list[Change]:
    """Groups come before the rules that use them."""
    ports = names.of(switch)
    changes: list[Change] = []
    groups: dict[int, Line] = {}
    for line in sorted(lines, key=lambda line: not line.is_group):
        text = line.text.partition(" #")[0]
        try:
            if not line.is_group:
                changes.append(parse_flow_mod(switch, text, ports))
                continue
            change = parse_group_mod(switch, text, ports)
            if change.command == Command.GROUP_DELETE:
                groups.pop(change.group.id, None)
            elif change.command == Command.GROUP_ADD and groups.setdefault(change.group.id, line) is not line:
                raise InputError(f"group {change.group.id} is also at {groups[change.group.id].place}")
            changes.append(change)
        except InputError as error:
            raise error.at(line.place) from None
    return changes


def _changes(
    config: Config, switches: dict[str, Section], rules: dict[str, list[Change]], names: PortNames
) -> Iterator[Change]:
    configured = topology_ports(config.topology)
    for switch, datapath_id in config.topology.switches.items():
        if switch not in switches:
            raise InputError(f"there is no {switch}.flows; for a switch with no rules, leave an empty one")
        show = switches[switch].show
        if None not in (datapath_id, show.datapath_id) and datapath_id != show.datapath_id:
            raise InputError(
                f"{switch} has the datapath id {datapath_id:016x} here, "
                f"but {show.datapath_id:016x} in its .show file"
            )
        if show.seen:
            flags = dict(show.flags)
            if not flags:
                _log.warning("%s.show lists no ports, so no packet can reach the rules of %s", switch, switch)
            for number in sorted(configured[switch] - flags.keys()):
                _log.warning("%s is configured, but %s.show lacks that port", Port(switch, number), switch)
                flags[number] = PortFlag(0)
        else:
            numbers = {number for change in rules[switch] for number in named_ports(change)}
            numbers |= names.named(switch).keys()
            for number in sorted(configured[switch] - numbers):
                _require_numbers(Port(switch, number), names)
            flags = dict.fromkeys(sorted(numbers), PortFlag.PRESENT)
        yield from (PortChange(Port(switch, number), state) for number, state in flags.items())
    yield from miss_changes(config, switches)
    for changes in rules.values():
        yield from changes


def _require_numbers(port: Port, names: PortNames) -> None:
    """Refuses a number that no rule uses where rules use names, since it may be any one of those ports."""
    if port.number != ReservedPort.LOCAL and (unnumbered := names.unnumbered(port.switch)):
        raise InputError(
            f"the dump of {port.switch} has port names such as {excerpt(unnumbered[0])}, so it isn't known "
            f"which port is {port}: use the port's name, or add {port.switch}.show"
        )
