"""Reads running switches with Open vSwitch's own tools, into the files of a snapshot. It changes nothing."""

import json
import logging
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from veriproxy.errors import InputError
from veriproxy.formats.addresses import parse_plain_address
from veriproxy.formats.config import CONFIG_NAME, Config, check_name, datapath_ids, load_config
from veriproxy.formats.names import PortNames
from veriproxy.formats.save import format_config
from veriproxy.formats.show import ShowReader
from veriproxy.formats.text import excerpt
from veriproxy.model.change import Miss
from veriproxy.model.topology import Link, LinkKind, Port

_VERSIONS = ",".join(f"OpenFlow1{minor}" for minor in range(6))  # the newest that the switch allows is used
_CONNECT_SECONDS = 10
_DUMP_SECONDS = 600
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _Switch:
    target: str
    given_name: str
    show: ShowReader
    show_text: str

    @property
    def is_bridge(self) -> bool:
        return ":" not in self.target

    @property
    def misses_to_controller(self) -> bool:
        """Before OpenFlow 1.3 it does, and the reply says which version is the switch's newest."""
        return not re.match(r"\S+ \(OF1\.[3-5]\)", self.show_text)


def capture(targets: Sequence[str], config_path: Path | None, folder: Path) -> dict[str, str]:
    """The files of a snapshot in `folder`. A target is [NAME=]TARGET; with none, every local bridge."""
    targets = targets or _run("ovs-vsctl", _CONNECT_SECONDS, "list-br").split()
    if not targets:
        raise InputError("Open vSwitch has no bridges here; name a switch, as in tcp:IP:PORT")
    found = [_connect(*target) for target in [_target(text) for text in targets]]
    switches = _name(found, config_path)
    names = PortNames()
    for name, switch in switches.items():
        names.list_ports(name, switch.show.names)
    config = load_config(config_path, switches=switches, ports=names.number) if config_path else Config()
    for name, datapath_id in config.topology.switches.items():
        if name not in switches:
            raise InputError(f"it has the switch {name}, which is not among the targets", str(config_path))
        if datapath_id not in (None, switches[name].show.datapath_id):
            raise InputError(f"{switches[name].target} doesn't have {name}'s datapath id", str(config_path))

    files = {CONFIG_NAME: format_config(_complete(config, switches), folder)}
    for name, switch in switches.items():
        files[f"{name}.show"] = switch.show_text
        files[f"{name}.flows"] = _ofctl(_DUMP_SECONDS, "dump-flows", switch.target)
        if groups := _groups(switch):
            files[f"{name}.groups"] = groups
    return files


def _target(text: str) -> tuple[str, str]:
    """The target, and the name that it was given, if any."""
    name, target = ("", text)
    if found := re.fullmatch(r"([^:=]+)=(.*)", text):
        name, target = check_name(found[1], "switch"), found[2]
    if target.startswith("unix:"):
        return target, name
    return (str(parse_plain_address(target)) if ":" in target else check_name(target, "bridge")), name


def _connect(target: str, name: str) -> _Switch:
    text = _ofctl(_CONNECT_SECONDS, "show", target)
    show = ShowReader()
    for line in text.splitlines():
        show.read(line.strip())
    if show.datapath_id is None:
        raise InputError(f"it didn't answer as a switch does: {excerpt(text)}", target)
    return _Switch(target, name, show, text)


def _name(found: list[_Switch], config_path: Path | None) -> dict[str, _Switch]:
    """By the name given, else the configuration's for the datapath id, else the bridge's, else the id."""
    configured = datapath_ids(config_path) if config_path else {}
    by_id = {datapath_id: name for name, datapath_id in configured.items()}
    switches: dict[str, _Switch] = {}
    targets: dict[int | None, str] = {}
    for switch in found:
        datapath_id = switch.show.datapath_id
        if datapath_id in targets:
            raise InputError(f"it has the same datapath id as {targets[datapath_id]}", switch.target)
        targets[datapath_id] = switch.target
        own = switch.target if switch.is_bridge else f"{datapath_id:016x}"
        name = switch.given_name or by_id.get(datapath_id) or own
        if switches.setdefault(name, switch) is not switch:
            raise InputError(f"{switches[name].target} is named {name} too; use NAME=TARGET", switch.target)
    return switches


def _groups(switch: _Switch) -> str:
    try:
        text = _ofctl(_DUMP_SECONDS, "dump-groups", switch.target)
    except InputError as error:
        if "OFPBRC_" not in error.cause:
            raise
        return ""  # the switch doesn't know the request, so it has no groups
    return text if "group_id=" in text else ""


def _complete(config: Config, switches: dict[str, _Switch]) -> Config:
    """Adds what the switches say about themselves to what is configured."""
    topology = replace(config.topology, switches={n: s.show.datapath_id for n, s in switches.items()})
    bridges = {switch.target: name for name, switch in switches.items() if switch.is_bridge}
    if bridges:
        try:
            patches, vlan_limit = _read_database(bridges)
        except InputError as error:
            _log.warning("links between patch ports are left out: %s", error)
        else:
            used = {link.source for link in topology.links} | {host.at for host in topology.hosts}
            patches = [link for link in patches if not used & {link.source, link.target}]
            vlan_limit = max(vlan_limit, topology.vlan_limit)
            topology = replace(topology, links=(*topology.links, *patches), vlan_limit=vlan_limit)
    misses = {name: Miss.CONTROLLER for name, switch in switches.items() if switch.misses_to_controller}
    if config.table_miss is not Miss.DROP:
        misses = {}
    return replace(config, topology=topology, table_miss_of={**misses, **config.table_miss_of})


def _read_database(bridges: dict[str, str]) -> tuple[list[Link], int]:
    """The links between the patch ports of these bridges, and how many VLAN tags they match."""
    tables = {
        "Bridge": "name,ports",
        "Port": "_uuid,interfaces",
        "Interface": "_uuid,name,type,ofport,options",
        "Open_vSwitch": "other_config",
    }
    query = [
        word for table, columns in tables.items() for word in ("--", f"--columns={columns}", "list", table)
    ]
    output = _run("ovs-vsctl", _CONNECT_SECONDS, "--format=json", *query)
    bridge_rows, port_rows, interface_rows, settings = (
        json.loads(row)["data"] for row in output.splitlines()
    )

    port_owner = {port: bridges.get(name) for name, ports in bridge_rows for port in _uuids(ports)}
    owner = {i: port_owner.get(uuid[1]) for uuid, interfaces in port_rows for i in _uuids(interfaces)}
    ends = {
        name: (Port(switch, number), dict(options[1]).get("peer"))
        for uuid, name, kind, number, options in interface_rows
        if kind == "patch" and isinstance(number, int) and number > 0 and (switch := owner.get(uuid[1]))
    }
    links = [
        Link(port, ends[peer][0], LinkKind.PATCH)
        for name, (port, peer) in sorted(ends.items())
        if peer in ends and peer != name and ends[peer][1] == name
    ]
    limits = [dict(row[0][1]).get("vlan-limit", "1") for row in settings]
    return links, 1 if limits in ([], ["1"]) else 2  # 0 means as many as it can


def _uuids(column: list[Any]) -> list[str]:
    """OVSDB writes a set of one as that one."""
    return [uuid for _, uuid in (column[1] if column[0] == "set" else [column])]


def _ofctl(seconds: int, command: str, target: str) -> str:
    try:
        text = _run("ovs-ofctl", seconds, f"--protocols={_VERSIONS}", "--no-names", "--", command, target)
    except InputError as error:
        raise error.at(target) from None
    if refusal := re.search(r"(?m)^OFPT_ERROR.*", text):
        raise InputError(f"the switch refused {command}: {refusal[0]}", target)
    return text


def _run(program: str, seconds: int, *arguments: str) -> str:
    try:
        done = subprocess.run(
            [program, "-vsyslog:off", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=seconds,
        )
    except FileNotFoundError:
        raise InputError(f"{program} is not installed; it comes with Open vSwitch") from None
    except OSError as error:
        raise InputError(f"can't run {program}: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise InputError(f"{program} had no answer in {seconds} s") from None
    if done.returncode:
        complaints = [line for line in done.stderr.splitlines() if line.startswith(program)]
        raise InputError(complaints[-1] if complaints else f"{program} ended with status {done.returncode}")
    return done.stdout
