"""Picks the namespaces to save, and makes a snapshot's files of them."""

import logging
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from veriproxy.errors import InputError, suggest
from veriproxy.formats.config import CONFIG_NAME, Config, check_name, load_config
from veriproxy.formats.linux.pipeline import Pipeline, peer_of
from veriproxy.formats.linux.router import Router
from veriproxy.formats.names import PortNames
from veriproxy.formats.save import format_config
from veriproxy.formats.show import format_show
from veriproxy.formats.text import excerpt
from veriproxy.model.change import Miss
from veriproxy.model.topology import Link, LinkKind, Port

NAMESPACES = Path("/var/run/netns")  # where `ip netns` keeps them

_TARGET = re.compile(r"(?:([^:=]+)=)?netns:(.*)", re.DOTALL)
_LISTED = 5
_log = logging.getLogger(__name__)


def is_namespace(target: str) -> bool:
    return bool(_TARGET.fullmatch(target))


def named_namespaces() -> list[str]:
    try:
        return sorted(os.listdir(NAMESPACES))
    except OSError:
        return []


def capture(targets: Sequence[str], config_path: Path | None, folder: Path) -> dict[str, str]:
    """The files of a snapshot in `folder`. A target is [NAME=]netns:NAMESPACE, or NAME=netns:PATH."""
    if sys.platform != "linux":
        raise InputError("only Linux has network namespaces")
    from veriproxy.formats.linux.kernel import read_routers

    paths: dict[str, Path] = {}
    for target in targets:
        name, path = _target(target)
        if paths.setdefault(name, path) != path:
            raise InputError(f"another namespace is named {name} too; use NAME=netns:NAMESPACE", target)
    return snapshot_files(read_routers(paths), config_path, folder)


def _target(text: str) -> tuple[str, Path]:
    found = _TARGET.fullmatch(text)
    if not found:
        raise InputError("a snapshot has switches or namespaces, not both; this lacks netns:", excerpt(text))
    name, place = found.groups()
    if "/" in place:
        if not name:
            raise InputError("a namespace that is given by its file needs a name, as in r1=netns:PATH", text)
        return check_name(name, "router"), Path(place)
    if place not in (known := named_namespaces()):
        raise InputError(f"no network namespace is named {excerpt(place)}{suggest(place, known)}")
    return check_name(name or place, "router"), NAMESPACES / place


def snapshot_files(routers: Mapping[str, Router], config_path: Path | None, folder: Path) -> dict[str, str]:
    owners = {
        address: router.name
        for router in routers.values()
        for interface in router.interfaces.values()
        for address in interface.addresses
    }
    pipelines = {name: Pipeline(router, routers, owners) for name, router in routers.items()}
    names, files = PortNames(), {}
    for name, pipeline in pipelines.items():
        ports = pipeline.ports()
        labels = {number: label for number, (label, _) in ports.items()}
        names.list_ports(name, labels)
        files[f"{name}.show"] = format_show(None, {number: port[1] for number, port in ports.items()}, labels)
        warnings = list(_warnings(routers[name], routers, pipeline))
        files[f"{name}.flows"] = "".join(
            f"{line}\n" for line in (*(f"# {w}" for w in warnings), *pipeline.flows)
        )
        if pipeline.groups:
            files[f"{name}.groups"] = "".join(f"{group}\n" for group in pipeline.groups)
        for warning in warnings:
            _log.warning("%s: %s", name, warning)

    config = load_config(config_path, switches=routers, ports=names.number) if config_path else Config()
    for name in config.topology.switches.keys() - routers.keys():
        raise InputError(f"it has the switch {name}, which is not among the namespaces", str(config_path))
    pairs = list(_links(routers, pipelines))
    peers = {link.source: link.target for link in pairs}
    for host in config.topology.hosts:
        if host.at in peers:
            cause = f"{host.name} is at {host.at}, which a veth pair joins to {peers[host.at].switch}"
            raise InputError(f"{cause}; a host in a saved namespace is at its LOCAL", str(config_path))
    own = [link for link in config.topology.links if peers.get(link.source) != link.target]
    topology = replace(config.topology, switches=dict.fromkeys(routers), links=(*pairs, *own))
    config = replace(config, topology=topology, table_miss=Miss.DROP, table_miss_of={})
    return {CONFIG_NAME: format_config(config, folder), **files}


def _links(routers: Mapping[str, Router], pipelines: Mapping[str, Pipeline]) -> Iterator[Link]:
    for name, router in routers.items():
        for interface in router.interfaces.values():
            if found := peer_of(interface, routers):
                other, peer = found
                source = Port(name, pipelines[name].numbers[interface.index])
                yield Link(source, Port(other.name, pipelines[other.name].numbers[peer.index]), LinkKind.WIRE)


def _warnings(router: Router, routers: Mapping[str, Router], pipeline: Pipeline) -> Iterator[str]:
    if pipeline.unmodelled:
        yield f"packets that meet these have an unknown fate: {_some(list(pipeline.unmodelled), '; ')}"
    if router.filters:
        yield f"only its routes are saved, and not what is dropped or altered by {', '.join(router.filters)}"
    veths = (one for one in router.interfaces.values() if one.kind == "veth")
    if leaving := [one.name for one in veths if not peer_of(one, routers)]:
        yield f"these lead to a namespace that isn't saved, and count as edge ports: {_some(leaving, ', ')}"


def _some(texts: Sequence[str], separator: str) -> str:
    more = [f"and {len(texts) - _LISTED:,} more"] if len(texts) > _LISTED else []
    return separator.join([*(excerpt(text, 200)[1:-1] for text in texts[:_LISTED]), *more])
