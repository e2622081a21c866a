"""Short ways to a Verifier for programs that use it as a library, and its reports as text."""

import ipaddress
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.config import Config, check_name, load_config
from veriproxy.formats.network import miss_changes
from veriproxy.formats.ports import port_number, split_port
from veriproxy.formats.snapshot import read_snapshot
from veriproxy.model.topology import Host, Link, Port, Topology
from veriproxy.report.text import format_finding, format_outcomes, format_resolved
from veriproxy.verify.policy import Policy
from veriproxy.verify.verdict import Finding, Outcome, Verdict
from veriproxy.verify.verifier import Verifier


def build_topology(
    links: Iterable[tuple[str, str]] = (),
    hosts: Mapping[str, str | tuple[str, str]] | None = None,
    *,
    switches: Iterable[str] = (),
) -> Topology:
    """A topology from text. It has each switch that is named in any of the arguments.

    Args:
        links: Pairs of ports, such as ("s1:2", "s2:1"). Each is a link in both directions.
        hosts: By name, a port, or a port and an IP address.
        switches: Those that have neither links nor hosts.
    """
    if isinstance(switches, str):
        raise InputError(f'expected a list of names, as in ["{switches}"]', "switches")
    both_ways = [link for pair in links for link in _links(pair)]
    peers = {link.source: link.target for link in both_ways}
    placed = [_host(name, where, peers) for name, where in (hosts or {}).items()]
    ports = [*peers, *(host.at for host in placed)]
    names = [check_name(name, "switch") for name in (*switches, *(port.switch for port in ports))]
    for host in placed:
        if host.name in names:
            raise InputError("a switch has this name too", f"the host {host.name}")
    return Topology(dict.fromkeys(names), tuple(dict.fromkeys(both_ways)), tuple(placed))


def verifier_from_config(path: str | PathLike[str], policies: Sequence[Policy] | None = None) -> Verifier:
    """The network of a veriproxy.yaml, with no rules yet. `policies` take the place of its invariants."""
    config = load_config(Path(path))
    verifier = _verifier(config, policies)
    if misses := list(miss_changes(config, config.topology.switches)):
        verifier.apply(*misses, force=True)
    return verifier


def verifier_from_snapshot(path: str | PathLike[str], policies: Sequence[Policy] | None = None) -> Verifier:
    """A saved network, checked as by `veriproxy check`. `policies` take the place of its invariants."""
    snapshot = read_snapshot(Path(path))
    config = snapshot.config
    names = {switch: dict(snapshot.names.of(switch, add=False)) for switch in config.topology.switches}
    verifier = _verifier(replace(config, topology=replace(config.topology, port_names=names)), policies)
    verifier.load([*snapshot.changes, *snapshot.stand_in_ports()])
    return verifier


def describe(result: Verdict | Finding | Outcome) -> str:
    """The report that the commands print, for a person to read. Empty for a verdict that says nothing."""
    if isinstance(result, Finding):
        return format_finding(result)
    if isinstance(result, Outcome):
        return format_outcomes([result])
    reports = [format_finding(finding, result.blocked) for finding in result.violations]
    return "\n\n".join([*reports, *map(format_resolved, result.resolved)])


def _verifier(config: Config, policies: Sequence[Policy] | None) -> Verifier:
    chosen = config.policies if policies is None else policies
    return Verifier(config.topology, chosen, plugins=config.plugins)


def _port(text: str) -> Port:
    switch, name = split_port(text)
    number = port_number(name)
    if number is None:
        raise InputError(f"{text} has no port number")
    return Port(switch, number)


def _links(pair: tuple[str, str]) -> tuple[Link, Link]:
    if isinstance(pair, str) or len(pair) != 2:
        raise InputError(f'a link is a pair of ports, as in ("s1:2", "s2:1"), not {pair!r}')
    one, other = map(_port, pair)
    if one == other:
        raise InputError(f"both ends of a link are {one}")
    return Link(one, other), Link(other, one)


def _host(name: str, where: str | tuple[str, str], peers: Mapping[Port, Port]) -> Host:
    check_name(name, "host")
    try:
        if isinstance(where, str):
            host = Host(name, _port(where))
        elif isinstance(where, tuple | list) and len(where) == 2:
            host = Host(name, _port(where[0]), str(ipaddress.ip_address(where[1])))
        else:
            raise InputError(f"expected a port, or a port and an IP address, not {where!r}")
        if host.at in peers:
            raise InputError(f"{host.at} is linked to {peers[host.at]}, and a host needs an edge port")
    except ValueError as error:
        raise InputError(str(error), f"the host {name}") from None
    return host
