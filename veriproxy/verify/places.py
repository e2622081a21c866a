"""Options that name parts of the network."""

from dataclasses import dataclass

from veriproxy.errors import InputError, suggest
from veriproxy.model.syntax import parse_port
from veriproxy.model.topology import Host, Port, ReservedPort, Topology


@dataclass(frozen=True, slots=True)
class Place:
    """Edge ports, written as a host, a port, a switch (all its edge ports) or a list of them."""

    names: tuple[str, ...]  # as written
    ports: frozenset[Port]  # those named, and the hosts'
    switches: frozenset[str]  # those named as a whole
    hosts: tuple[Host, ...]  # those named

    def __contains__(self, port: object) -> bool:
        return isinstance(port, Port) and (port in self.ports or port.switch in self.switches)

    def __str__(self) -> str:
        return ", ".join(self.names)


class Switches(tuple[str, ...]):
    """Switches, written as a name or a list of names."""

    __slots__ = ()

    def __str__(self) -> str:
        return ", ".join(self)


def place_of(value: object, topology: Topology) -> Place:
    if isinstance(value, Place):
        return value
    names = _names(value, "a host, a port or a switch")
    hosts = {host.name: host for host in topology.hosts}
    named_hosts = tuple(hosts[name] for name in names if name in hosts)
    switches = frozenset(name for name in names if name not in hosts and name in topology.switches)
    ports = {_port(name, topology, hosts) for name in names if name not in hosts and name not in switches}
    return Place(names, frozenset(ports | {host.at for host in named_hosts}), switches, named_hosts)


def switches_of(value: object, topology: Topology) -> Switches:
    return Switches(_switch(name, topology) for name in _names(value, "a switch"))


def starts_of(value: Place | Switches) -> list[Port]:
    """The ports to walk from. ANY stands for a switch's edge ports, and CONTROLLER for no port at all."""
    if isinstance(value, Switches):
        return [Port(switch, ReservedPort.CONTROLLER) for switch in value]
    return sorted([*value.ports, *(Port(switch, ReservedPort.ANY) for switch in value.switches)])


def _names(value: object, expected: str) -> tuple[str, ...]:
    values = value if isinstance(value, list | tuple) else [value]
    if not values or not all(isinstance(one, str | Port) or type(one) is int for one in values):
        raise InputError(f"expected {expected}, or a list of them, not {value!r}")
    return tuple(dict.fromkeys(map(str, values)))


def _switch(name: str, topology: Topology) -> str:
    if name not in topology.switches:
        raise InputError(f'no switch is named "{name}"{suggest(name, topology.switches)}')
    return name


def _port(name: str, topology: Topology, hosts: dict[str, Host]) -> Port:
    switch, colon, text = name.partition(":")
    if not colon:
        raise InputError(f'no host or switch is named "{name}"{suggest(name, [*hosts, *topology.switches])}')
    port = Port(_switch(switch, topology), parse_port(text, topology.port_names.get(switch)))
    if port.number >= ReservedPort.UNSET and port.number != ReservedPort.LOCAL:
        raise InputError(f"{name} is not a port where packets enter or leave")
    if link := next((link for link in topology.links if link.source == port), None):
        raise InputError(f"{name} is not an edge port: a link leads from it to {link.target}")
    return port
