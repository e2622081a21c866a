"""Reads a network from a folder that is laid out as an exercise of p4lang/tutorials."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from veriproxy.errors import InputError
from veriproxy.formats.config import CONFIG_NAME, Config, load_config
from veriproxy.formats.text import decode_text, excerpt, read_text
from veriproxy.model.topology import Topology
from veriproxy.p4.alike import cut_alike
from veriproxy.p4.bmv2 import read_program
from veriproxy.p4.code import DROP_PORT
from veriproxy.p4.files import parse_json, read_bytes, uncollected
from veriproxy.p4.network import Network
from veriproxy.p4.program import Program
from veriproxy.p4.runtime_json import RuntimeReader
from veriproxy.p4.switch import Switch
from veriproxy.p4.table_reader import refuse_misspelt
from veriproxy.p4.topology_json import read_topology

_TOPOLOGY = "topology.json"
_MAX_MAKEFILE = 1 << 22  # characters
_SWITCH_KEYS = ("runtime_json", "program", "cpu_port", "cli_input", "device_id")


def read_network(directory: Path, config: Path | None = None, *, entries: bool = True) -> Network:
    """`directory` may be a topology file. Without `entries`, switches have their programs alone."""
    path = _topology_file(directory)
    topology, settings = read_topology(path)
    folder = _Folder(path, directory if os.path.isdir(directory) else path.parent)
    if config is None:
        config = next(
            (one / CONFIG_NAME for one in folder.roots[:2] if os.path.exists(one / CONFIG_NAME)), None
        )
    configured = load_config(config, switches=topology.switches) if config else Config()
    # Mininet starts the switches in this order, which gives them their device ids.
    started = sorted(settings, key=lambda name: re.sub("[0-9]+", lambda digits: digits[0].zfill(200), name))
    ids = {name: index for index, name in enumerate(started)}
    with uncollected():
        switches = [folder.switch(name, settings[name], ids[name], entries) for name in started]
    topology = _joined(topology, configured.topology, str(config))
    return Network(topology, switches, replace(configured, topology=topology))


def lacks_topology(directory: Path) -> bool:
    """Whether the folder has a compiled program, but nothing that tells of a network."""
    if not os.path.isdir(directory) or _make_variable(directory, "TOPO"):
        return False
    told = [directory / _TOPOLOGY, directory / CONFIG_NAME, *directory.glob(f"*/{_TOPOLOGY}")]
    return bool(_compiled_in(directory)) and not any(map(os.path.lexists, told))


def find_program(directory: Path) -> Program:
    """The one compiled program in a folder's `build`."""
    found = _compiled_in(directory)
    if len(found) != 1:
        cause = "it has several compiled programs" if found else "it has no compiled program; run make"
        raise InputError(cause, str(directory / "build"))
    return read_program(found[0], _p4info_beside(found[0]))


def _compiled_in(directory: Path) -> list[Path]:
    return sorted(path for path in directory.glob("build/*.json") if "p4info" not in path.name.lower())


def _p4info_beside(program: Path) -> Path | None:
    beside = sorted(program.parent.glob("*")) if os.path.isdir(program.parent) else []
    return next(
        (one for one in beside if one.name.startswith(f"{program.stem}.") and "p4info" in one.name), None
    )


def _make_variable(directory: Path, name: str) -> str | None:
    text = read_text(directory / "Makefile", _MAX_MAKEFILE) if os.path.isfile(directory / "Makefile") else ""
    found = re.search(rf"^{name}[ \t]*[:?]?=[ \t]*(\S+)", text, re.MULTILINE)
    return found[1] if found else None


def _topology_file(directory: Path) -> Path:
    """An exercise with several topologies names the one that it runs in its Makefile."""
    if not os.path.isdir(directory):
        return directory
    if (named := _make_variable(directory, "TOPO")) and os.path.isfile(directory / named):
        return directory / named
    if os.path.lexists(directory / _TOPOLOGY):
        return directory / _TOPOLOGY
    found = sorted(directory.glob(f"*/{_TOPOLOGY}"))
    if len(found) != 1:
        choices = ", ".join(one.parent.name for one in found)
        cause = (
            f"it has several topologies; name the folder of one ({choices})"
            if found
            else f"it has no {_TOPOLOGY}"
        )
        raise InputError(cause, str(directory))
    return found[0]


def _joined(topology: Topology, configured: Topology, place: str) -> Topology:
    """The configuration may add hosts and links, and give a host other addresses."""
    for name in configured.switches.keys() - topology.switches.keys():
        raise InputError(f"{_TOPOLOGY} has no switch {excerpt(name)}", place)
    for host in (host for host in configured.hosts if host.vlan):
        raise InputError(f'a host of a P4 network has no "vlan", as {host.name} does; give a "match"', place)
    hosts = {host.name: host for host in (*topology.hosts, *configured.hosts)}
    links = {(link.source, link.target): link for link in (*configured.links, *topology.links)}
    for host in (host for host in hosts.values() for source, _ in links if source == host.at):
        raise InputError(f"{host.at} has both a link and the host {host.name}", place)
    return replace(topology, hosts=tuple(hosts.values()), links=tuple(links.values()))


class _Folder:
    """Paths in the files are from the exercise's folder, which may be above the topology's."""

    def __init__(self, topology: Path, given: Path) -> None:
        self._topology = topology
        above = topology.parent.parent if topology.parent.name not in ("", "..") else topology.parent / ".."
        self.roots = list(dict.fromkeys([given, topology.parent, above]))
        self._programs: dict[tuple[Path, Path | None], Program] = {}
        self._reader = RuntimeReader()

    def switch(self, name: str, settings: Mapping[str, Any], index: int, entries: bool) -> Switch:
        place = f"{self._topology}: switches.{name}"
        refuse_misspelt(settings, _SWITCH_KEYS, place)
        cpu_port, device_id = settings.get("cpu_port"), settings.get("device_id", index)
        if cpu_port is not None and not (
            re.fullmatch("[0-9]{1,3}", str(cpu_port)) and int(cpu_port) < DROP_PORT
        ):
            raise InputError(f"cpu_port must be a number from 0 to {DROP_PORT - 1}", place)
        if type(device_id) is not int or not 0 <= device_id < 1 << 64:
            raise InputError("device_id must be a whole number", place)
        if entries and settings.get("cli_input"):
            raise InputError("commands for simple_switch_CLI are not read; give a runtime_json", place)
        blank = partial(
            Switch, name, device_id=device_id, cpu_port=None if cpu_port is None else int(cpu_port)
        )
        if "runtime_json" in settings:
            path = self._find(settings, "runtime_json", place)
            text = decode_text(read_bytes(path), str(path))
            if entries and (cut := cut_alike(text)):
                with suppress(InputError):  # the plain way finds the place of a mistake
                    switch = blank(self._named_program(cut[0], path))
                    self._reader.fill(switch, cut[0], path, cut[1])
                    return switch
            data = parse_json(text, str(path))
            switch = blank(self._named_program(data, path))
            if entries:
                self._reader.fill(switch, data, path)
            return switch
        compiled = [self._find(settings, "program", place)] if "program" in settings else self._compiled()
        if len(compiled) != 1 and entries:
            several = ", ".join(one.name for one in compiled[:5])
            cause = f"there are several ({several})" if compiled else "there is none; run make"
            raise InputError(f'it names no "runtime_json" or "program", and in build {cause}', place)
        return blank(self._program(compiled[0], _p4info_beside(compiled[0])) if len(compiled) == 1 else None)

    def _named_program(self, data: Mapping[str, Any], path: Path) -> Program | None:
        if str(data.get("target", "bmv2")).lower() != "bmv2":
            raise InputError(
                f"the target {excerpt(str(data['target']))} is not supported, only bmv2", str(path)
            )
        return self._program(*(self._find(data, key, str(path)) for key in ("bmv2_json", "p4info")))

    def _compiled(self) -> list[Path]:
        """Of several, the Makefile names the one for switches that name none."""
        root = next(filter(_compiled_in, self.roots), self.roots[0])
        found, default = _compiled_in(root), _make_variable(root, "DEFAULT_PROG")
        return [one for one in found if default and one.stem == Path(default).stem] or found

    def _program(self, compiled: Path, p4info: Path | None = None) -> Program | None:
        key = compiled.resolve(), p4info.resolve() if p4info else None
        if key not in self._programs:
            self._programs[key] = read_program(compiled, p4info)
        return self._programs[key]

    def _find(self, settings: Mapping[str, Any], key: str, place: str) -> Path:
        """People copy one topology's folder out of an exercise, and p4c has renamed its P4Info's suffix."""
        text = settings.get(key)
        if not isinstance(text, str) or not text or not text.isprintable():
            raise InputError(f'it needs a file name for "{key}"', place)
        named = Path(text.replace("\\", "/"))
        choices = [root / named for root in self.roots] + [self._topology.parent / named.name]
        if key == "p4info" and (suffix := {".txt": ".txtpb", ".txtpb": ".txt"}.get(named.suffix)):
            choices += [one.with_suffix(suffix) for one in choices]
        if found := next(filter(os.path.isfile, choices), None):
            return found
        advice = "; run make" if key != "runtime_json" else ""
        raise InputError(f"there is no file {choices[0]}{advice}", f"{place}: {key}")
